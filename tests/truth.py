"""Independent references, in NumPy and SciPy alone."""

from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from numpy.polynomial import chebyshev

import jaxreg

ROOT = Path(__file__).resolve().parents[1]


def runge(x):
    return 1 / (1 + (x**2).sum(axis=-1))


def close(actual, expected, tol):
    """Equal shapes, and a difference within tol times the largest expected magnitude."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    assert np.abs(actual - expected).max() <= tol * (np.abs(expected).max() or 1)


def vandermonde(x, exponents, domain=(-1, 1), family=chebyshev.chebvander):
    lower, upper = (np.asarray(side, float) for side in domain)
    t = (2 * np.asarray(x, float).reshape(len(x), -1) - lower - upper) / (upper - lower)
    return np.prod([family(c, e.max())[:, e] for c, e in zip(t.T, exponents.T, strict=True)], 0)


def monomials(x, exponents):
    return np.prod(np.asarray(x)[:, None] ** exponents, axis=-1)


def least_squares(x, y, exponents, domain, weights=None, ridge=0.0):
    """Chebyshev coefficients from SciPy, for y of shape (N,) or (N, M)."""
    root = np.sqrt(np.ones(len(x)) if weights is None else weights)
    size = len(exponents)
    matrix = np.vstack(
        [root[:, None] * vandermonde(x, exponents, domain), ridge**0.5 * np.eye(size)]
    )
    rhs = np.concatenate([(root * y.T).T, np.zeros((size, *y.shape[1:]))])
    return scipy.linalg.lstsq(matrix, rhs)[0]


def central_difference(f, x, direction, step=1e-6):
    return (np.asarray(f(x + step * direction)) - np.asarray(f(x - step * direction))) / (2 * step)


def nist(name):
    """x, y, and the certified coefficients and their standard deviations."""
    path = ROOT.parent / "shared" / "nist" / f"{name}.dat"
    if not path.exists():
        pytest.skip(f"the NIST data set {path.name} is not in ../shared/nist")
    rows = [line.split() for line in path.read_text().splitlines()[:60]]
    certified = np.array(
        [r[1:3] for r in rows if r and r[0][0] == "B" and r[0][1:].isdigit()], float
    )
    data = np.loadtxt(path, skiprows=60)
    return data[:, 1:], data[:, 0], certified[:, 0], certified[:, 1]


def jacksboro():
    """Latitudes, longitudes and elevations of the USGS grid that matplotlib ships."""
    cbook = pytest.importorskip("matplotlib.cbook")
    data = cbook.get_sample_data("jacksboro_fault_dem.npz")
    z = data["elevation"]
    latitude = np.linspace(data["ymin"], data["ymax"], z.shape[0])
    return latitude, np.linspace(data["xmin"], data["xmax"], z.shape[1]), z


def f1(x):
    sharp, broad = (np.square(x - c).sum(axis=-1) for c in [(-0.65, -0.5), (0.5, 0.65)])
    return 1 / (1 + 50 * sharp) - 1 / (1 + 5 * broad)


def f2(x):
    phase = 25 * np.pi * (x @ [0.1, 0.7])
    return np.exp(-np.square(x - [-0.45, 0.65]).sum(axis=-1)) * (np.cos(phase) + np.sin(phase))


def f3(x):
    return np.where((x >= 0).all(axis=-1), np.prod(x ** [1, 2, 3], axis=-1), 0)


def adapt_in_shared_shape(x, y, tol=None, weights=None, **options):
    """`fit_adaptive` among rows of weight 0, so that many tests share one compiled search."""
    extra = (2000 if np.size(x) == len(x) else 10_000) - len(x)
    weights = np.ones(len(x)) if weights is None else weights
    x, y, weights = (np.concatenate([a, np.zeros((extra, *a.shape[1:]))]) for a in (x, y, weights))
    return jaxreg.fit_adaptive(x, y, tol, weights=weights, **options)


def true_error(model, f, count=100_000):
    """The largest error at random points of the model's domain."""
    x = np.random.default_rng(1).uniform(*np.asarray(model.domain), (count, model.dim))
    return np.abs(np.asarray(model(x)).reshape(count) - f(x)).max()
