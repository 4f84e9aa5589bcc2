"""Reduce samples to at most one row per term."""

from collections.abc import Callable, Iterator

import numpy as np

from jaxreg._bayes.backend import factor_gram
from jaxreg._bayes.basis import design, factors_of
from jaxreg._bayes.data import Data
from jaxreg._bayes.evidence import Rows
from jaxreg._core.convert import AnyArray, namespace

_CHUNK_ENTRIES = 2**21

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


def _chunks(
    data: Data, terms: Terms, size: int, least: int = 256
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Weighted terms ``(K, n)`` and values ``(n,)``, a few samples at a time."""
    step = max(least, _CHUNK_ENTRIES // max(size, 16 * data.t.shape[1]))
    for start in range(0, len(data.y), step):
        t, y, weights = (np.asarray(a[start : start + step]) for a in data[:3])
        yield np.asarray(terms(t)) * np.sqrt(weights), y * np.sqrt(weights)


def upper_factor(matrix: np.ndarray) -> np.ndarray:
    """R of the QR factorisation."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def triangularise(data: Data, terms: Terms, size: int) -> np.ndarray:
    """The triangular factor of the weighted columns ``[terms, y]``, in bounded memory."""
    if len(data.y) > 2 * size and (quick := _by_cholesky(data, terms, size)) is not None:
        return quick
    triangle = np.zeros((0, size + 1))
    for chunk in _chunks(data, terms, size, least=4 * size):
        triangle = upper_factor(np.vstack([triangle, np.vstack(chunk).T]))
    return triangle


def _by_cholesky(data: Data, terms: Terms, size: int) -> np.ndarray | None:
    """The same from the Gram matrix, four times as fast, if that is well conditioned."""
    gram, moments = np.zeros((size, size)), np.zeros(size)
    for matrix, y in _chunks(data, terms, size):
        gram += matrix @ matrix.T
        moments += matrix @ y
    if (factors := factor_gram(gram)) is None:
        return None
    # The sum of squares must come from true residuals, which also refine the solution once.
    upper, inverse = factors
    solution, squares, moments = inverse @ (moments @ inverse), 0.0, np.zeros(size)
    for matrix, y in _chunks(data, terms, size):
        residual = y - solution @ matrix
        squares += residual @ residual
        moments += matrix @ residual
    correction = moments @ inverse
    rest = np.sqrt(max(squares - correction @ correction, 0))
    return np.block([[upper, (upper @ solution + correction)[:, None]], [np.zeros(size), rest]])
