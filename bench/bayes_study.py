"""What each rule of the Bayesian search is worth: ``python -m bench.bayes_study [RULE ...]``.

With ``--against CHECKOUT``, it also compares with the version of jaxreg there.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

import numpy as np

from bench import common
from tests.cases import families
from tests.cases.bayes_problems import SIZES, draw, measure


def measure_all():
    return np.array(
        [measure(draw(number)) for number in range(len(SIZES) * len(families.FAMILIES))]
    )


def row(name, other, ours):
    ratios = other[:, 0] / ours[:, 0]
    noisy = np.array([draw(number).noise > 0 for number in range(len(ours))])
    means = [f"{np.exp(np.log(ratios[chosen]).mean()):.3g}" for chosen in (~noisy, noisy)]
    # A fit that is no better than the mean with all rules shows nothing about one of them.
    telling = np.where(ours[:, 0] < 1, ratios, 0)
    worst = f"{telling.max():.2g} (case {telling.argmax()})"
    return [name, *means, worst, f"{ratios.min():.2g}", f"{other[:, 1].mean():.0%}"]


def measure_at(checkout, module="bench.bayes_study"):
    """The `measure_all` of a module, with jaxreg from the checkout."""
    code = (
        f"import json, sys, jaxreg; sys.path.insert(0, {str(Path(__file__).parents[1])!r}); "
        f"from {module} import measure_all; print(json.dumps(measure_all().tolist()))"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=checkout, stdout=subprocess.PIPE, check=True
    )
    return np.array(json.loads(done.stdout))


def main():
    from tests.cases.bayes_rules import RULES, switched_off  # which other versions lack

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rules", nargs="*")
    parser.add_argument("--against", metavar="CHECKOUT")
    arguments = parser.parse_args()
    ours = measure_all()
    header = ["Without", "Error, clean", "Error on noise", "Worst", "Best", "Covered"]
    print(common.table(header, [row("nothing", ours, ours)]), end="", flush=True)
    if arguments.against:
        print("|", " | ".join(row(arguments.against, measure_at(arguments.against), ours)), "|")
    for name in arguments.rules or RULES:
        with switched_off(name):
            print("|", " | ".join(row(name, measure_all(), ours)), "|", flush=True)


if __name__ == "__main__":
    main()
