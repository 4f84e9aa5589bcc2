"""What each rule of the Bayesian search is worth: ``python -m bench.bayes_study [RULE ...]``.

With ``--against CHECKOUT``, it also compares with the version of jaxreg there.
"""

import argparse
import itertools
import json
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

import jaxreg
from bench import cases, common

SIZES = [(1, 10), (1, 80), (2, 120), (3, 120), (6, 100)]  # dim and N


def draw(number):
    """Case `number`: every family at every size, with designs and noise in turn."""
    (dim, count), family = list(itertools.product(SIZES, cases.FAMILIES))[number % 50]
    turn = number + number // 10
    design = list(cases.DESIGNS)[turn % 4]
    design = "uniform" if design == "grid" and dim > 3 else design
    return cases.draw(family, design, dim, count, noise=[0, 0.05, 0][turn % 3], seed=number)


def measure(case):
    """The relative rms error at new points, and the share of them that 95% bands cover."""
    poly, posterior = jaxreg.fit_bayesian(case.x, case.y, full=True)
    new = case.new[:1000]
    lower, upper = jax.device_get(poly._box)
    table = np.polynomial.chebyshev.chebvander(
        (2 * new - lower - upper) / (upper - lower), max(poly.index_set.degrees)
    )
    design = table[:, np.arange(poly.dim), poly.index_set.exponents].prod(axis=2)
    errors = np.abs(design @ np.asarray(poly.chebyshev) - case.f(new))
    error = np.sqrt(np.mean(errors**2)) / max(case.f(new).std(), 1e-3)
    return max(error, 1e-12), np.mean(errors < 1.96 * np.asarray(posterior.std(new)))


def measure_all():
    return np.array([measure(draw(number)) for number in range(len(SIZES) * len(cases.FAMILIES))])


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
    from bench.bayes_rules import RULES, switched_off  # which other versions lack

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
