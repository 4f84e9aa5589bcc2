"""What the jobs of `jobs.py` should give, from NumPy and SciPy in float64. Domains are [-1, 1]."""

import numpy as np
import scipy.linalg
import scipy.optimize
from numpy.polynomial import Chebyshev, chebyshev, legendre

import jaxreg

CELLS = (np.arange(20_000) + 0.5) / 10_000 - 1


def exponents(dim, degree):
    return jaxreg.index_set(dim, degree).exponents


def matrix(x, degree, family=chebyshev.chebvander):
    """The terms of a Euclidean degree at points ``(N, dim)``."""
    columns = zip(x.T, exponents(x.shape[1], degree).T, strict=True)
    return np.prod([family(axis, degree)[:, powers] for axis, powers in columns], axis=0)


def solve(a, b):
    return scipy.linalg.lstsq(a, b, cond=1e-10, lapack_driver="gelsy")[0]


def fit(x, y, degree):
    return solve(matrix(x, degree), y)


def fitted(x, y, degree):
    return matrix(x, degree) @ fit(x, y, degree)


def huber(x, y, degree):
    """By reweighting, with the scale from the median residual."""
    a, root = matrix(x, degree), np.ones(len(y))
    for _ in range(200):
        series = solve(a * root[:, None], y * root)
        sizes = np.abs(y - a @ series)
        root = np.sqrt(np.minimum(1, 1.345 * np.median(sizes) / 0.6745 / sizes))
    return series


def slope_matrix(t, degree):
    return chebyshev.chebval(t, chebyshev.chebder(np.eye(degree + 1))).T


def rising(x, y, degree):
    """The best fit that rises at many points, by non-negative least squares on its dual."""
    q, r = np.linalg.qr(matrix(x, degree))
    normals = scipy.linalg.solve_triangular(r, slope_matrix(np.r_[-1, CELLS, 1], degree).T, trans=1)
    multipliers = scipy.optimize.nnls(normals, -q.T @ y)[0]
    return scipy.linalg.solve_triangular(r, q.T @ y + normals @ multipliers)


def with_slopes_through_zero(x, y, slopes, degree):
    rows = np.vstack([matrix(x, degree), slope_matrix(x[:, 0], degree)])
    free = scipy.linalg.null_space(matrix(np.zeros((1, 1)), degree))
    return free @ solve(rows @ free, np.r_[y, slopes])


def roots_and_extremes(series):
    """The sum of the roots within the domain, and the least and the greatest value."""
    poly = Chebyshev(series)
    roots, turns = (
        z.real[(z.imag == 0) & (abs(z) <= 1)] for z in map(Chebyshev.roots, (poly, poly.deriv()))
    )
    values = poly(np.r_[-1, turns, 1])
    return roots.sum(), values.min(), values.max()


def dense(series, degree):
    """A series in two variables as NumPy holds it."""
    square = np.zeros((degree + 1, degree + 1))
    square[tuple(exponents(2, degree).T)] = series
    return square


def minimum(series, degree):
    square, axis = dense(series, degree), np.linspace(-1, 1, 201)
    start = np.unravel_index(chebyshev.chebgrid2d(axis, axis, square).argmin(), (201, 201))
    options = {"bounds": [(-1, 1)] * 2, "tol": 1e-14}
    value = lambda x: chebyshev.chebval2d(*x, square)  # noqa: E731
    return scipy.optimize.minimize(value, axis[list(start)], **options).fun


def calculus(x, series, degree):
    """A derivative, an antiderivative, the square, the integral, the moments, a Sobol index."""
    square = dense(series, degree)
    nodes, weights = legendre.leggauss(degree + 1)
    values, weights = chebyshev.chebgrid2d(nodes, nodes, square), weights / 2
    mean = weights @ values @ weights
    variance = weights @ (values - mean) ** 2 @ weights
    return (
        chebyshev.chebval2d(*x.T, chebyshev.chebder(square)),
        chebyshev.chebval2d(*x.T, chebyshev.chebint(square, lbnd=-1)),
        chebyshev.chebval2d(*x.T, square) ** 2,
        solve(matrix(x, degree, legendre.legvander), matrix(x, degree) @ series),
        4 * mean,
        mean,
        variance,
        weights @ (values @ weights - mean) ** 2 / variance,
    )


def leave_one_out(x, y, degree):
    """The leverages, and the errors."""
    q = np.linalg.qr(matrix(x, degree))[0]
    leverages = np.square(q).sum(axis=1)
    return leverages, (y - q @ (q.T @ y)) / (1 - leverages)


def uncertainty(x, y, degree):
    a = matrix(x, degree)
    noise = np.square(y - fitted(x, y, degree)).sum() / (len(a) - a.shape[1])
    leverages, errors = leave_one_out(x, y, degree)
    curve = [np.sqrt(np.mean(leave_one_out(x, y, n)[1] ** 2)) for n in range(degree + 1)]
    covariance = noise * np.linalg.inv(a.T @ a)
    return leverages, errors, np.array(curve), covariance, np.sqrt(noise * leverages)


def ridge_fit(x, y, weights, ridge, degree):
    """The coefficients, and the Gram matrix. The ridge is one number, or one for each term."""
    a = matrix(x, degree)
    gram = a.T * weights @ a + ridge * np.eye(a.shape[1])
    return np.linalg.solve(gram, a.T * weights @ y), gram


def error_bars(x, y, weights, degree):
    """The standard error of a weighted fit at its own points."""
    a = matrix(x, degree)
    series, gram = ridge_fit(x, y, weights, 0, degree)
    variance = weights @ (y - a @ series) ** 2 / (np.count_nonzero(weights) - len(series))
    return np.sqrt(variance * np.einsum("nk,kn->n", a, np.linalg.solve(gram, a.T)))


def stability(x, degree):
    """In one variable. The samples' values are x itself, and the interpolation error is 1."""
    nodes = np.cos(np.pi * np.arange(degree + 1) / degree)[:, None]
    to_lagrange = np.linalg.inv(matrix(nodes, degree))
    a = matrix(x, degree) @ to_lagrange
    constant = np.abs(matrix(CELLS[:, None], degree) @ to_lagrange).sum(axis=1).max()
    factor = constant * np.linalg.norm(np.linalg.pinv(a), np.inf)
    return np.linalg.cond(a), np.abs(a).sum(axis=1), constant, factor, 1 + factor
