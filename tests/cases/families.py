"""Seeded functions and designs on the unit cube, for studies of the automatic searches.

The first six families are those of A. Genz, "Testing multidimensional integration routines" (1984).
This module does not import jaxreg, so a study can give the same cases to two versions of it.
"""

import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# Each family takes points x (N, dim), a sharpness a (dim,) for each axis, and a place u (dim,).


def oscillatory(x, a, u):
    return np.cos(2 * np.pi * u[0] + 2 * x @ a)


def product_peak(x, a, u):
    return (1 / (1 + (a * (x - u)) ** 2)).prod(axis=1)


def corner_peak(x, a, u):
    return (1 + x @ a / len(a)) ** -(len(a) + 1.0)


def gaussian(x, a, u):
    return np.exp(-np.square(a * (x - u)).sum(axis=1))


def kinks(x, a, u):
    """Genz's "continuous" family."""
    return np.exp(-np.abs(x - u) @ a / 2)


def jump(x, a, u):
    """Genz's "discontinuous" family."""
    return np.exp((x - u) @ a / a.sum()) * (x[:, :2] <= u[:2]).all(axis=1)


def kinks_on_faces(x, a, u):
    """Kinks where boxes are halved."""
    return kinks(x, a, np.round(4 * u) / 4)


def front(x, a, u):
    return np.tanh((x - u) @ a)


def root(x, a, u):
    """Singular on one face of the cube."""
    return np.sqrt(x[:, 0]) * np.cos(x[:, -1] + u[0])


def spike(x, a, u):
    """A small feature on a smooth background."""
    return np.sin(x.sum(axis=1)) + 0.3 * gaussian(x, 6 * a, u)


FAMILIES = (
    oscillatory,
    product_peak,
    corner_peak,
    gaussian,
    kinks,
    jump,
    kinks_on_faces,
    front,
    root,
    spike,
)

# By dimension, the sum of the sharpnesses: about what a few thousand samples resolve.
SHARPNESS = {1: 20, 2: 8, 3: 4, 4: 3, 5: 2.5, 6: 2}

# Each design gives a source: a function that draws any number of points.


def uniform(dim, rng):
    return lambda count: rng.random((count, dim))


def skewed(dim, rng):
    """Dense near one corner, with long thin tails."""
    return lambda count: rng.beta(1, 5, (count, dim))


def clusters(dim, rng):
    """Four clusters of different widths hold 90% of the points, and the rest lie anywhere."""
    centres = rng.uniform(0.15, 0.85, (4, dim))
    widths = np.array([0.01, 0.02, 0.05, 0.1])

    def draw(count):
        member = rng.integers(4, size=count)
        near = centres[member] + widths[member, None] * rng.normal(size=(count, dim))
        stray = (rng.random(count) < 0.1) | ((near < 0) | (near > 1)).any(axis=1)
        return np.where(stray[:, None], rng.random((count, dim)), near)

    return draw


DESIGNS = {"grid": uniform, "uniform": uniform, "skewed": skewed, "clusters": clusters}


class Case(NamedTuple):
    """Samples of a function, and new points from the same source to judge a fit at."""

    name: str
    f: Callable
    axes: list | None  # of a grid, whose last axis runs fastest in x and y
    x: np.ndarray  # (N, dim)
    y: np.ndarray  # (N,)
    noise: float  # its standard deviation
    new: np.ndarray  # (n, dim)


def draw(family, design, dim, count, noise=0.0, seed=0):
    """The case of about `count` samples, with `noise` as a share of the function's spread."""
    name = f"{family.__name__}, {design}, {dim}-D, N={count}, noise={noise:g}, seed={seed}"
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    sharpness = SHARPNESS[dim] * rng.uniform(0.5, 1.5) * rng.dirichlet(np.full(dim, 2))
    place = rng.uniform(0.2, 0.8, dim)

    def f(x):
        return family(x, sharpness, place)

    source = DESIGNS[design](dim, rng)
    if design == "grid":
        axes = [np.linspace(0, 1, round(count ** (1 / dim)))] * dim
        x = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, dim)
    else:
        axes = None
        x = source(count)
    deviation = noise * f(x).std()
    y = f(x) + deviation * rng.normal(size=len(x))
    return Case(name, f, axes, x, y, deviation, source(4000))


def piecewise_values(tree, pool, x):
    """An adaptive model's values, in NumPy: its own would be compiled for each size of tree."""
    lower, upper = tree.bounds[0]
    nearest = np.clip(x, lower, np.nextafter(upper, lower))
    values = np.zeros(len(x))
    for leaf in np.flatnonzero(tree.child == 0):
        rows = ((nearest >= tree.bounds[leaf, 0]) & (nearest < tree.bounds[leaf, 1])).all(axis=1)
        terms = slice(tree.offset[leaf], tree.offset[leaf] + tree.size[leaf])
        start, end = tree.window[leaf]
        t = 2 * (x[rows] - start) / (end - start) - 1
        table = np.polynomial.chebyshev.chebvander(t, tree.exponents[terms].max())
        design = table[:, np.arange(x.shape[1]), tree.exponents[terms]].prod(axis=2)
        values[rows] = design @ pool[terms]
    return values
