"""The few operations that differ between NumPy and JAX, so that the statistics are written once.

A search for terms changes its shapes at every stage, so plain calls run in NumPy, in float64, and
compile nothing. Traced calls run the same code in JAX.

The host code avoids ``scipy.linalg``. SciPy's wheels bring a second BLAS, and where calls alternate
between the two, their spinning threads make them ten times slower.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxreg._basis import recurrence
from jaxreg._core import lapack, linalg
from jaxreg._core.convert import AnyArray, namespace

State = TypeVar("State")

# Up to this condition number of a Gram matrix with unit diagonal, Cholesky keeps five digits.
_MAX_GRAM_CONDITION = 1e11


def matmul(left: AnyArray, right: AnyArray) -> AnyArray:
    """The matrix product, at full precision."""
    return left @ right if namespace(left, right) is np else linalg.matmul(left, right)


def chebyshev(degree: int, t: AnyArray) -> AnyArray:
    """``T[0..degree]`` at points ``(N, dim)``, as ``(dim, degree + 1, N)``."""
    if namespace(t) is np:
        return np.polynomial.chebyshev.chebvander(t.T, degree).swapaxes(1, 2)
    return recurrence.chebyshev(degree, t.T).swapaxes(0, 1)


def select(condition: AnyArray, chosen: State, other: State) -> State:
    """One of two pytrees."""
    if namespace(condition) is np:
        return chosen if condition else other
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


class RidgeFactor(NamedTuple):
    """From the QR factorisation of a matrix B above the identity, whose ``R^T R = B^T B + I``."""

    basis: AnyArray  # B R^-1, the upper block of Q
    inverse: AnyArray  # R^-1, the lower block of Q
    log_determinant: AnyArray  # of R


def factor_ridge(matrix: AnyArray) -> RidgeFactor:
    """Factor ``matrix`` above the identity. Its entries may be as large as 1 / eps."""
    xp, (count, size) = namespace(matrix), matrix.shape
    if xp is np and (quick := factor_gram(np.eye(size) + np.asarray(matrix.T @ matrix))):
        upper, inverse = quick  # three times as fast as QR
        return RidgeFactor(matrix @ inverse, inverse, np.log(np.diagonal(upper)).sum())
    stack = xp.concatenate([matrix, xp.eye(size, dtype=matrix.dtype)])
    q, r = np.linalg.qr(stack) if xp is np else lapack.qr(stack)
    return RidgeFactor(q[:count], q[count:], xp.log(xp.abs(xp.diagonal(r))).sum())


def invert_upper(upper: np.ndarray) -> np.ndarray:
    """The inverse of an upper triangular matrix, by halves."""
    half = len(upper) // 2
    if half <= 16:
        return np.linalg.inv(upper)
    inverse = np.zeros(upper.shape)
    first = inverse[:half, :half] = invert_upper(upper[:half, :half])
    second = inverse[half:, half:] = invert_upper(upper[half:, half:])
    inverse[:half, half:] = -first @ upper[:half, half:] @ second
    return inverse


def factor_gram(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The upper Cholesky factor and its inverse, unless they would lose too many digits."""
    try:
        upper = np.linalg.cholesky(gram).T
    except np.linalg.LinAlgError:
        return None
    with np.errstate(over="ignore", invalid="ignore"):
        inverse = invert_upper(upper)
        condition = np.diagonal(gram) @ np.square(inverse).sum(axis=1)
    return (upper, inverse) if condition <= _MAX_GRAM_CONDITION else None
