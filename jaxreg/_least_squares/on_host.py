"""Cholesky in NumPy, where it is safe.

On the host a branch costs nothing, so the Gram matrix is tried first, and QR only if that fails.
"""

import numpy as np

from jaxreg._core.convert import AnyArray
from jaxreg._core.lapack import cholesky
from jaxreg._core.linalg import safe_sqrt
from jaxreg._least_squares.condition import scaled_gram_condition
from jaxreg._least_squares.design import Dense
from jaxreg._least_squares.factor import Inverted, Triangular, solve_gram
from jaxreg._least_squares.fold import Chunk, Sequential
from jaxreg._least_squares.refine import improve
from jaxreg._least_squares.triangle import Triangle, as_rows

# Up to this condition number of a Gram matrix with unit diagonal, Cholesky keeps five digits.
_MAX_GRAM_CONDITION = 1e11


def try_cholesky(gram: AnyArray) -> tuple[Triangular, Inverted] | None:
    """The factor of a Gram matrix and its inverse, unless they would lose too many digits."""
    factor = Triangular(cholesky(gram))
    if np.isnan(factor.lower[:1, :1]).any():
        return None
    with np.errstate(over="ignore", invalid="ignore"):
        inverted = factor.inverted()
        condition = scaled_gram_condition(gram, inverted.inverse)
    return (factor, inverted) if condition <= _MAX_GRAM_CONDITION else None


def triangle_by_cholesky(fold: Sequential[Chunk[Dense]]) -> Triangle | None:
    """The triangle from the Gram matrix, four times as fast, if that is well conditioned."""
    gram, rhs = fold.sum(lambda chunk: (chunk.design.gram(None), chunk.design.adjoint(chunk.y)))
    if (factors := try_cholesky(gram)) is None:
        return None
    factor, inverted = factors
    fit = improve(inverted, fold, solve_gram(inverted, rhs))
    upper = factor.lower.T
    rest = safe_sqrt(fit.squares.clip(0))
    return as_rows(upper, upper @ fit.coefficients)._replace(rest=rest)
