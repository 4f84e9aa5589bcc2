"""Reduce samples to at most one row per term."""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg
from scipy.linalg.lapack import dpotrf, dtpqrt, dtrcon

from jaxreg._core.convert import AnyArray
from jaxreg._solve.learning.backend import namespace
from jaxreg._solve.learning.basis import design, factors_of
from jaxreg._solve.learning.data import Data
from jaxreg._solve.learning.evidence import Rows

_CHUNK_ENTRIES = 2**21
# Below this condition number, for columns of unit length, the Gram matrix is accurate enough.
_MAX_CONDITION = 1e5

Terms = Callable[[np.ndarray], AnyArray]  # from points (n, dim) to values (K, n)


def rows_of(triangle: AnyArray, data: Data) -> Rows:
    """Read the triangular factor of the weighted columns ``[1, terms, y]``."""
    xp, size = namespace(triangle), triangle.shape[1] - 1
    means, rest = triangle[0, 1:] / triangle[0, 0], xp.square(triangle[size:, -1]).sum()
    terms, values = triangle[1:size, 1:-1].T, triangle[1:size, -1]
    return Rows(terms, values, rest + data.rounding, data.freedom, means[:-1], means[-1])


def reduce_rows(data: Data, basis: np.ndarray, exponents: np.ndarray) -> Rows:
    """The rows of concrete data, for terms other than the constant.

    With the terms in order of falling variance the rows fall in size too, which lets Cholesky
    factor their covariance even where there is next to no noise.
    """
    factors = factors_of(np.pad(exponents, [(1, 0), (0, 0)]))
    triangle = triangularise(data, lambda t: design(basis, factors, t), 1 + len(exponents))
    return rows_of(triangle, data)


def _chunks(data: Data, terms: Terms, size: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Weighted terms ``(K, n)`` and values ``(n,)``, a few samples at a time."""
    step = max(256, _CHUNK_ENTRIES // max(size, 16 * data.t.shape[1]))
    for start in range(0, len(data.y), step):
        t, y, weights = (np.asarray(a[start : start + step]) for a in data[:3])
        yield np.asarray(terms(t)) * np.sqrt(weights), y * np.sqrt(weights)


def triangularise(data: Data, terms: Terms, size: int) -> np.ndarray:
    """The triangular factor of the weighted columns ``[terms, y]``, in bounded memory."""
    if len(data.y) <= 2 * size:
        columns = np.hstack([np.vstack(chunk) for chunk in _chunks(data, terms, size)]).T
        return scipy.linalg.qr(columns, mode="r", overwrite_a=True)[0][: size + 1]
    triangle = _by_cholesky(data, terms, size)
    if triangle is None:
        triangle = np.zeros((size + 1, size + 1), order="F")
        for chunk in _chunks(data, terms, size):
            triangle = dtpqrt(0, min(32, size), triangle, np.vstack(chunk).T, overwrite_a=True)[0]
    return triangle


def _by_cholesky(data: Data, terms: Terms, size: int) -> np.ndarray | None:
    """The same from the Gram matrix, four times as fast, if that is well conditioned."""
    gram, moments = np.zeros((size, size)), np.zeros(size)
    for matrix, y in _chunks(data, terms, size):
        gram += matrix @ matrix.T
        moments += matrix @ y
    upper, failed = dpotrf(gram.T)
    if failed or dtrcon(upper / np.sqrt(np.diagonal(gram)))[0] * _MAX_CONDITION < 1:
        return None
    # The sum of squares must come from true residuals, which also refine the solution once.
    solution, squares = scipy.linalg.cho_solve((upper, False), moments), 0.0
    moments = np.zeros(size)
    for matrix, y in _chunks(data, terms, size):
        residual = y - solution @ matrix
        squares += residual @ residual
        moments += matrix @ residual
    correction = scipy.linalg.solve_triangular(upper, moments, trans="T")
    rest = np.sqrt(max(squares - correction @ correction, 0))
    return np.block([[upper, (upper @ solution + correction)[:, None]], [np.zeros(size), rest]])
