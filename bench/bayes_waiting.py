"""Plain calls of `fit_bayesian` on many curves and on a real table, beside another version.

python -m bench.bayes_waiting [--against CHECKOUT]

These calls compile nothing, so a first call is like any other. Errors are rms at new points,
relative to the spread of the values there.
"""

import argparse

import numpy as np

import jaxreg
from bench import common
from bench.bayes_study import measure_at
from tests.cases.real_tables import TABLES

POINTS, CURVES, NOISE = 200, 256, 0.05
# Of points x in [0, 1], and two numbers in [0, 1] for each curve.
FAMILIES = {
    "smooth": lambda x, a, b: np.sin((2 + 8 * a) * x + 6 * b),
    "peaked": lambda x, a, b: 1 / (1 + (10 + 90 * a) * (x - b) ** 2),
    "wavy": lambda x, a, b: np.sin((20 + 30 * a) * x + 6 * b),
}


def relative_error(poly, x, truth):
    return float(np.sqrt(np.mean((np.asarray(poly(x)) - truth) ** 2)) / truth.std())


def curves(family):
    rng = np.random.default_rng(0)
    x = rng.uniform(size=POINTS)
    new = rng.uniform(x.min(), x.max(), 1000)
    a, b = rng.uniform(size=(2, CURVES))
    y = family(x[:, None], a, b) + rng.normal(0, NOISE, (POINTS, CURVES))
    poly, seconds = common.once(lambda: jaxreg.fit_bayesian(x, y))
    return seconds, relative_error(poly, new, family(new[:, None], a, b))


def sacramento():
    """The time is for all rows. The error is that of a second fit, on the fifth it did not see."""
    x, y = next(table for table in TABLES if table.name == "Sacramento").read()
    seconds = common.once(lambda: jaxreg.fit_bayesian(x, y))[1]
    held = np.arange(len(y)) % 5 == 0
    return seconds, relative_error(jaxreg.fit_bayesian(x[~held], y[~held]), x[held], y[held])


def measure_all():
    jaxreg.fit_bayesian([0, 1, 2], [0, 1, 3])  # starts the backend
    return np.array([*map(curves, FAMILIES.values()), sacramento()])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", metavar="CHECKOUT")
    checkout = parser.parse_args().against
    names = [f"{CURVES} {name} curves of {POINTS} shared points" for name in FAMILIES]
    names.append("`Sacramento`, 932 rows of 5 columns")
    ours = measure_all()
    header = ["Case", "Time", "Error"]
    rows = [[n, common.seconds(t), f"{e:.3g}"] for n, (t, e) in zip(names, ours, strict=True)]
    if checkout:
        header += ["Their time", "Their error", "Ratio of times"]
        theirs = measure_at(checkout, "bench.bayes_waiting")
        for row, (time, _), (other, error) in zip(rows, ours, theirs, strict=True):
            row += [common.seconds(other), f"{error:.3g}", f"{time / other:.2f}"]
    print(common.machine() + "\n")
    print(common.table(header, rows))


if __name__ == "__main__":
    main()
