"""A regularised fit that stands in for the unknown function when degrees are compared.

Let the Chebyshev coefficients be random, with a spread that decays with the degree, and let the
data choose that decay and the noise level by their marginal likelihood. The expected squared error
of any fit is then its squared distance from the posterior mean, plus a constant. Unlike
leave-one-out, this sees the gaps between the samples. It is small, concrete work, done in NumPy.
"""

from collections.abc import Iterator

import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy.linalg import solve_triangular, svd

from jaxreg._basis.ranked import Terms
from jaxreg._solve.qr import Triangle

MAX_TERMS = 1_000  # each decay costs one SVD
_NOISE_LEVELS = 10 ** -np.arange(0, 16.1, 0.25)  # relative to the largest singular value


def _decays(radius: np.ndarray) -> Iterator[np.ndarray]:
    """Spreads for functions with kinks, with poles, and with neither."""
    for power in (1.0, 2.0, 3.0, 5.0):
        yield (1 + radius) ** -power
    for drop in (3, 6, 10, 15, 22, 32, 45, 65):
        for bend in (1, 1.6):
            yield np.exp(-drop * (radius / radius.max()) ** bend)


def _posterior_mean(exponents: np.ndarray, triangle: Triangle, count: int) -> np.ndarray:
    # The first row only fixes the constant, which is left free so that offsets do not matter.
    matrix, rhs, rest = triangle.matrix[1:, 1:], triangle.rhs[1:], triangle.rest
    mean, least = np.zeros(rhs.shape), np.full(rhs.shape[1], np.inf)
    for spread in _decays(np.linalg.norm(exponents[1:], axis=1)):
        u, s, vt = svd(matrix * spread)
        projected, noise = u.T @ rhs, np.square(s[0] * _NOISE_LEVELS)[:, None]
        variance = noise + s**2
        misfit = (1 / variance) @ projected**2 + rest**2 / noise + np.finfo(float).tiny
        volume = np.log(variance).sum(axis=1)[:, None] + (count - len(exponents)) * np.log(noise)
        surprise = (count - 1) * np.log(misfit) + volume
        fitted = spread[:, None] * (vt.T @ ((s / variance[surprise.argmin(axis=0)]).T * projected))
        mean = np.where(surprise.min(axis=0) < least, fitted, mean)
        least = np.minimum(least, surprise.min(axis=0))
    constant = (triangle.rhs[0] - triangle.matrix[0, 1:] @ mean) / triangle.matrix[0, 0]
    return np.vstack([constant, mean])


def _mean_products(exponents: np.ndarray) -> np.ndarray:
    """The mean over the domain of the product of any two terms."""
    nodes, weights = legendre.leggauss(exponents.max() + 1)
    values = chebyshev.chebvander(nodes, exponents.max())
    along, result = values.T @ (weights[:, None] / 2 * values), np.ones((1, 1))
    for axis in exponents.T:
        result = result * along[np.ix_(axis, axis)]
    return result


def distances(terms: Terms, triangle: Triangle, count: int, last: int) -> np.ndarray:
    """The rms distance ``(last + 1, M)`` of each degree's fit from the reference.

    ``triangle`` holds ``count`` samples on the ranked ``terms``.
    """
    size = max(k for k in terms.sizes[: last + 1 + max(4, last // 2)] if k <= MAX_TERMS)
    matrix, rhs, rest = (np.asarray(a, np.float64) for a in triangle)
    unit = np.maximum(np.abs(rhs).max(axis=0), rest) + np.finfo(float).tiny
    rest = np.linalg.norm(np.vstack([rest, rhs[size:]]) / unit, axis=0)
    exponents, matrix, rhs = terms.exponents[:size], matrix[:size, :size], rhs[:size] / unit
    mean = _posterior_mean(exponents, Triangle(matrix, rhs, rest), count)  # type: ignore[arg-type]
    products, squares = _mean_products(exponents), []
    for k in terms.sizes[: last + 1]:
        gap = mean.copy()
        gap[:k] -= solve_triangular(matrix[:k, :k], rhs[:k])
        squares.append((gap * (products @ gap)).sum(axis=0))
    return unit * np.sqrt(np.abs(squares))
