"""The few operations that differ between NumPy and JAX, so that the statistics are written once.

A search for terms changes its shapes at every stage, so plain calls run in NumPy, in float64, and
compile nothing. Traced calls run the same code in JAX.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array, lax
from scipy.linalg.blas import dtrmm
from scipy.linalg.lapack import dpotrf, dtrtri

from jaxreg._basis import recurrence
from jaxreg._core import lapack, linalg
from jaxreg._core.convert import AnyArray

State = TypeVar("State")

# Up to this condition number of a Gram matrix with unit diagonal, Cholesky keeps five digits.
_MAX_GRAM_CONDITION = 1e11


def namespace(*trees: object) -> ModuleType:
    """``jax.numpy`` if any leaf is a JAX array, and otherwise ``numpy``."""
    return jnp if any(isinstance(leaf, Array) for leaf in jax.tree.leaves(trees)) else np


def matmul(left: AnyArray, right: AnyArray) -> AnyArray:
    """The matrix product, at full precision."""
    return left @ right if namespace(left, right) is np else linalg.matmul(left, right)


def constant(value: AnyArray) -> AnyArray:
    """``value``, without a derivative."""
    return value if namespace(value) is np else lax.stop_gradient(value)


def chebyshev(degree: int, t: AnyArray) -> AnyArray:
    """``T[0..degree]`` at points ``(N, dim)``, as ``(dim, degree + 1, N)``."""
    if namespace(t) is np:
        return np.polynomial.chebyshev.chebvander(t.T, degree).swapaxes(1, 2)
    return recurrence.chebyshev(degree, t.T).swapaxes(0, 1)


def while_loop(
    going: Callable[[State], AnyArray], step: Callable[[State], State], state: State
) -> State:
    """Apply ``step`` for as long as ``going`` holds."""
    if namespace(state) is jnp:
        return lax.while_loop(going, step, state)
    while going(state):
        state = step(state)
    return state


def scan(step: Callable[[State], tuple[State, AnyArray]], state: State, length: int) -> AnyArray:
    """Stack the outputs of ``length`` steps."""
    if namespace(state) is jnp:
        return lax.scan(lambda carry, _: step(carry), state, length=length)[1]
    outputs = []
    for _ in range(length):
        state, output = step(state)
        outputs.append(output)
    return np.stack(outputs)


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
    if xp is np and (quick := _by_cholesky(np.asarray(matrix))):
        return quick
    stack = xp.concatenate([matrix, xp.eye(size, dtype=matrix.dtype)])
    q, r = scipy.linalg.qr(stack, mode="economic") if xp is np else lapack.qr(stack)
    return RidgeFactor(q[:count], q[count:], xp.log(xp.abs(xp.diagonal(r))).sum())


def _by_cholesky(matrix: np.ndarray) -> RidgeFactor | None:
    """The same factors, four times as fast, unless forming ``B^T B`` loses too many digits."""
    if not matrix.size:
        return RidgeFactor(matrix, np.eye(matrix.shape[1]), np.zeros(()))
    gram = matrix.T @ matrix + np.eye(matrix.shape[1])
    upper, failed = dpotrf(gram.T)
    if failed:
        return None
    inverse = dtrtri(upper)[0]
    if np.diagonal(gram) @ np.square(inverse).sum(axis=1) > _MAX_GRAM_CONDITION:
        return None
    basis = dtrmm(1.0, inverse, matrix.T, trans_a=True).T
    return RidgeFactor(basis, inverse, np.log(np.diagonal(upper)).sum())
