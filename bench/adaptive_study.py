"""What each rule of the adaptive search is worth, and how two versions of the search compare.

python -m bench.adaptive_study [--against CHECKOUT] [--without [RULE ...]] [--keep FOLDER]

`--without` alone switches off every rule of `adaptive_rules.py` in turn. With `--keep`, the records
of each run are written to FOLDER, and a run that is already there is not repeated.
"""

import argparse
import hashlib
import json
import subprocess
import sys
import time
import warnings
from pathlib import Path

import jax
import numpy as np

if "--child" in sys.argv:  # It runs another checkout's search on this one's cases.
    sys.path.insert(0, sys.argv[-1])
    import jaxreg

    sys.path.pop(0)

import jaxreg
from bench import common
from tests.cases import families

# Design, dimension, samples and tolerance. Few sizes, since each is compiled separately.
SETTINGS = [
    ("uniform", 1, 500, 1e-6),
    ("uniform", 1, 300, 1e-3),
    ("clusters", 1, 500, 1e-4),
    ("skewed", 1, 500, 1e-4),
    ("grid", 2, 64**2, 1e-5),
    ("uniform", 2, 1000, 1e-3),
    ("clusters", 2, 1000, 1e-2),
    ("grid", 3, 16**3, 1e-2),
    ("uniform", 3, 500, 1e-2),
    ("uniform", 6, 500, 1e-1),
]


def large_cases():
    """Enough scattered samples to converge with many terms, where the size classes matter."""
    chosen = (
        families.product_peak,
        families.gaussian,
        families.front,
        families.kinks_on_faces,
        families.spike,
    )
    return [(families.draw(family, "uniform", 2, 10_000), 1e-6) for family in chosen]


def small_cases(settings=SETTINGS):
    """Pairs of a case and its tolerance: each family clean with one, and noisy without."""
    for design, dim, count, tol in settings:
        for number, family in enumerate(families.FAMILIES):
            yield families.draw(family, design, dim, count), tol
            if dim <= 2 or number % 2:
                noise = (0.03, 0.1, 0.3)[(number + count // 100) % 3]
                yield families.draw(family, design, dim, count, noise), None


def fewer_cases():
    """Every other case of each setting and kind, since each is fitted once for each rule."""
    for number, setting in enumerate(SETTINGS):
        for with_tol in True, False:
            chosen = [pair for pair in small_cases([setting]) if (pair[1] is not None) == with_tol]
            yield from chosen[(number + with_tol) % 2 :: 2]
    yield from large_cases()


def measure(case, tol):
    """The record of one fit. It has no time if anything had to be traced or compiled."""
    x, y = case.x, case.y
    if case.axes:
        x = jaxreg.Grid(*case.axes)
        y = y.reshape(x.shape)
    traced = []

    def listener(event, duration, **_):
        traced.append(event)

    jax.monitoring.register_event_duration_secs_listener(listener)
    start = time.process_time()
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = jaxreg.fit_adaptive(x, y, tol)
    seconds = time.process_time() - start
    jax.monitoring.unregister_event_duration_listener(listener)

    tree, pool = jax.device_get((model._tree, model._pool))
    leaves = tree.child == 0
    errors = families.piecewise_values(tree, pool, case.new) - case.f(case.new)
    in_domain = ((case.new >= tree.bounds[0, 0]) & (case.new <= tree.bounds[0, 1])).all(axis=1)
    partition = tree.bounds[leaves].tobytes() + tree.degrees[leaves].tobytes()
    return {
        "tol": tol,
        "converged": not any(warning.category is jaxreg.FitWarning for warning in caught),
        "leaves": int(leaves.sum()),
        "coefficients": int(tree.size.sum()),
        "partition": hashlib.sha256(partition).hexdigest()[:12],
        "largest": float(np.abs(errors[in_domain]).max()),
        "rms": float(np.sqrt(np.square(errors).mean())),
        "rms in domain": float(np.sqrt(np.square(errors[in_domain]).mean())),
        "seconds": None if traced else seconds,
    }


def run():
    return {case.name: measure(case, tol) for case, tol in [*small_cases(), *large_cases()]}


def run_without(names):
    """The records of the whole search under "", and of that without each rule under its name."""
    from tests.cases.adaptive_rules import Switchboard  # Other checkouts have other rules.

    records = {name: {} for name in ["", *names]}
    with Switchboard() as board:
        for case, tol in fewer_cases():
            print(case.name, file=sys.stderr)
            board.forget()
            for name in records:
                board.off = name
                records[name][case.name] = measure(case, tol)
    return records


def ratios(records, reference, key, with_tol, converged=False):
    """Of the cases with or without a tolerance; perhaps only of those where both converged."""
    pairs = [(records[name], reference[name]) for name in reference]
    return np.array(
        [
            new[key] / old[key]
            for new, old in pairs
            if (new["tol"] is not None) == with_tol and new[key] and old[key]
            if not converged or (new["converged"] and old["converged"])
        ]
    )


def describe(values):
    """The geometric mean of some ratios, and the largest."""
    return f"{np.exp(np.log(values).mean()):.2f} ({values.max():.2g})"


HEADER = [
    "Partitions changed",
    "Converged",
    "Beyond 5 tol",
    "Coefficients",
    "Error, tol missed",
    "Error on noise",
    "Likewise, in the domain",
    "Coefficients on noise",
]


def compare(records, reference):
    """One row of the table."""
    claims = [r for r in records.values() if r["tol"] and r["converged"]]
    missed = {name: r for name, r in reference.items() if not r["converged"]}
    return [
        sum(records[name]["partition"] != r["partition"] for name, r in reference.items()),
        len(claims),
        sum(r["largest"] > 5 * r["tol"] for r in claims),
        describe(ratios(records, reference, "coefficients", True, converged=True)),
        describe(ratios(records, missed, "rms in domain", True)),
        describe(ratios(records, reference, "rms", False)),
        describe(ratios(records, reference, "rms in domain", False)),
        describe(ratios(records, reference, "coefficients", False)),
    ]


def kept(folder, name, compute):
    """The result of `compute`, or that which an earlier call left in the folder."""
    if folder is None:
        return compute()
    path = folder / f"{name}.json"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(compute()))
    return json.loads(path.read_text())


def print_versions(checkout, folder):
    def in_checkout():
        command = [sys.executable, "-m", "bench.adaptive_study", "--child", checkout]
        return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)

    theirs = kept(folder, "other", in_checkout)
    ours = kept(folder, "this", run)
    rows = []
    for name, records in ("the other", theirs), ("this", ours):
        times = [describe(ratios(records, theirs, "seconds", tol)) for tol in (True, False)]
        rows.append([name, *compare(records, theirs), *times])
    print(common.table(["Checkout", *HEADER, "Time with tol", "Time without"], rows))


def print_rules(names, folder):
    from tests.cases.adaptive_rules import RULES

    records = kept(folder, "-".join(["rules", *names]), lambda: run_without(names or RULES))
    rows = [
        [f"`{name}`" if name else "none", *compare(records[name], records[""])] for name in records
    ]
    print(common.table(["Switched off", *HEADER], rows))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", metavar="CHECKOUT")
    parser.add_argument("--without", metavar="RULE", nargs="*")
    parser.add_argument("--keep", metavar="FOLDER", type=Path)
    options = parser.parse_args()
    if options.against is None and options.without is None:
        parser.error("give --against, --without or both")
    print(common.machine(), end="\n\n")
    if options.against is not None:
        print_versions(options.against, options.keep)
    if options.without is not None:
        print_rules(options.without, options.keep)


if __name__ == "__main__":
    if "--child" in sys.argv:
        print(json.dumps(run()))
    else:
        main()
