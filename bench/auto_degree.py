"""How near ``degree="auto"`` comes to the best single degree: ``python -m bench.auto_degree``.

Errors are at new points from the same source, some of which lie beyond the samples.
"""

import itertools
import warnings

import numpy as np
import scipy.linalg
from numpy.polynomial.chebyshev import chebvander

import jaxreg
from bench import common

FUNCTIONS = {
    "Runge": lambda x: common.runge(2 * x),
    "wave": lambda x: np.sin(4 * x.sum(axis=-1)),
    "kink": lambda x: np.abs(x[..., 0] - 0.2) ** 3 + x[..., -1],
    "front": lambda x: np.tanh(4 * x[..., 0]) * (1 + 0.3 * x[..., -1]),
    "uneven": lambda x: np.exp(x @ 3.0 ** -np.arange(x.shape[-1])) * np.cos(2 * x[..., 0]),
}
# The kind of points, the dimension, and the number of samples or of lines per axis.
DESIGNS = [
    ("random", 1, 30),
    ("random", 1, 150),
    ("random", 2, 100),
    ("random", 2, 700),
    ("random", 3, 400),
    ("random", 6, 300),
    ("disc", 2, 400),
    ("grid", 1, 60),
    ("grid", 2, 26),
    ("grid", 3, 9),
]
NOISES = [0, 1e-3, 0.1]


def draw(kind, dim, count, rng):
    x = rng.uniform(-1, 1, (4 * count, dim))
    return (x[np.square(x).sum(axis=1) < 1] if kind == "disc" else x)[:count]


def cases(seed=0):
    """The samples as `jaxreg.fit` takes them, and as rows; new points and the truth there."""
    rng = np.random.default_rng(seed)
    for (kind, dim, count), f, noise in itertools.product(DESIGNS, FUNCTIONS.values(), NOISES):
        x = rows = draw(kind, dim, count, rng)
        if kind == "grid":
            axes = [np.linspace(-1, 1, count)] * dim
            x, rows = jaxreg.Grid(*axes), np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        y = f(rows) + noise * rng.normal(size=rows.shape[:-1])
        rows, new = rows.reshape(-1, dim), draw(kind, dim, 4000, rng)
        yield (kind, dim, count), x, y, rows, new, f(new)


def error_of(exponents, rows, y, new, truth):
    """The rms error of SciPy's least-squares fit on these terms; rounding counts as 1e-14."""

    def matrix(x):
        tables = chebvander(x.T, exponents.max())
        return np.prod([t[:, powers] for t, powers in zip(tables, exponents.T, strict=True)], 0)

    series = scipy.linalg.lstsq(matrix(rows), y.ravel(), lapack_driver="gelsy")[0]
    return max(1e-14, np.sqrt(np.mean((matrix(new) @ series - truth) ** 2)))


def best_single_degree(rows, y, new, truth):
    sets = (jaxreg.index_set(rows.shape[1], degree).exponents for degree in range(80))
    affordable = itertools.takewhile(lambda exponents: len(exponents) < len(rows), sets)
    return min(error_of(exponents, rows, y, new, truth) for exponents in affordable)


def main():
    warnings.simplefilter("ignore", jaxreg.FitWarning)
    ratios = {design: [] for design in DESIGNS}
    for design, x, y, *problem in cases():
        chosen = jaxreg.fit(x, y, "auto").index_set.exponents
        problem.insert(1, y)
        ratios[design].append(error_of(chosen, *problem) / best_single_degree(*problem))
    ratios["all", "", ""] = np.concatenate(list(ratios.values()))
    rows = [
        [*design, f"{np.exp(np.log(r).mean()):.2f}", f"{np.median(r):.2f}", f"{max(r):.1f}"]
        for design, r in ratios.items()
    ]
    print(common.machine(), "\n\nError over that of the best single degree, known in hindsight:\n")
    print(common.table(["Points", "dim", "Size", "Geometric mean", "Median", "Worst"], rows))
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (10_000, 2))
    y = FUNCTIONS["Runge"](x) + rng.normal(0, 0.01, len(x))
    seconds = common.warm(lambda: jaxreg.fit(x, y, "auto"))[1]
    print(f"10,000 noisy points in 2-D, warm: {common.seconds(seconds)}")


if __name__ == "__main__":
    main()
