"""Reduce samples to a triangle in NumPy, for searches whose shapes change at every stage.

On the host a branch costs nothing, so the Gram matrix is tried first, and QR only if that fails.
"""

from collections.abc import Callable

import numpy as np

from jaxreg._core.convert import AnyArray
from jaxreg._core.lapack import cholesky
from jaxreg._core.linalg import safe_sqrt
from jaxreg._solve.condition import inverse_norms
from jaxreg._solve.design import Dense
from jaxreg._solve.factor import Inverted, Triangular, solve_gram
from jaxreg._solve.fold import Chunk, Sequential
from jaxreg._solve.qr import Triangle, as_rows, merge, weighted_rows
from jaxreg._solve.refine import improve

_CHUNK_ENTRIES = 2**21
# Up to this condition number of a Gram matrix with unit diagonal, Cholesky keeps five digits.
_MAX_GRAM_CONDITION = 1e11


def try_cholesky(gram: np.ndarray) -> tuple[Triangular, Inverted] | None:
    """The factor of a Gram matrix and its inverse, unless they would lose too many digits."""
    factor = Triangular(cholesky(gram))
    if np.isnan(factor.lower[:1, :1]).any():
        return None
    with np.errstate(over="ignore", invalid="ignore"):
        inverted = factor.inverted()
        # Cholesky does not mind the scale of a term, so each is measured in its own norm.
        norms = inverse_norms(np.square(inverted.inverse) @ np.diagonal(gram)).high
    return (factor, inverted) if (norms <= _MAX_GRAM_CONDITION**0.5).all() else None


def reduce_samples(
    terms_at: Callable[[np.ndarray], AnyArray],
    size: int,
    t: AnyArray,
    y: AnyArray,
    weights: AnyArray,
) -> Triangle:
    """The triangle of ``size`` terms and values ``(N, M)``, in bounded memory.

    ``terms_at`` gives the terms ``(size, n)`` at points ``(n, dim)``. With fewer samples than
    terms, the triangle has only that many rows.
    """

    def in_chunks(shortest: int) -> Sequential[Chunk]:
        length = max(shortest, _CHUNK_ENTRIES // max(size, 16 * t.shape[1]))

        def read(number: int) -> Chunk:
            rows = slice(number * length, (number + 1) * length)
            # With the weights inside, the Gram matrix is a symmetric product, at half the cost.
            root = np.sqrt(weights[rows])
            terms = terms_at(np.asarray(t[rows])) * root[None]
            return Chunk(Dense(terms), y[rows] * root[:, None], None)

        return Sequential(-(-len(y) // length), read)

    if len(y) > 2 * size and (triangle := _by_cholesky(in_chunks(256))) is not None:
        return triangle
    empty = as_rows(np.zeros((0, size)), y[:0])
    return in_chunks(4 * size).scan(lambda done, chunk: merge(done, weighted_rows(chunk)), empty)


def _by_cholesky(fold: Sequential[Chunk]) -> Triangle | None:
    """The triangle from the Gram matrix, four times as fast, if that is well conditioned."""
    gram, rhs = fold.sum(lambda chunk: (chunk.design.gram(None), chunk.design.adjoint(chunk.y)))
    if (factors := try_cholesky(gram)) is None:
        return None
    factor, inverted = factors
    fit = improve(inverted, fold, solve_gram(inverted, rhs))
    upper = factor.lower.T
    rest = safe_sqrt(fit.squares.clip(0))
    return as_rows(upper, upper @ fit.coefficients)._replace(rest=rest)
