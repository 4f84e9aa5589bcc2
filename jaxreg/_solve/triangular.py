"""What all routes do with a triangular factor ``L`` of the Gram matrix ``L L^T``."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core.chunks import count_lanes
from jaxreg._core.lapack import one_at_a_time, solve_triangular

_PROBES = 3


def substitute(factor: Array, rhs: Array, *, transpose: bool = False) -> Array:
    """Solve with ``L`` or ``L^T``, without gathering columns that are sharded over devices.

    The compiler splits a triangular solve only along batch axes, so lanes of columns become one.
    """
    lanes = count_lanes(rhs, axis=1)
    if lanes == 1:
        return solve_triangular(factor, rhs, lower=True, transpose=transpose)
    factors = jnp.broadcast_to(factor, (lanes, *factor.shape))
    blocks = rhs.reshape(len(rhs), lanes, -1).swapaxes(0, 1)
    solved = solve_triangular(factors, blocks, lower=True, transpose=transpose)
    return solved.swapaxes(0, 1).reshape(rhs.shape)


@one_at_a_time
def solve_gram(factor: Array, rhs: Array) -> Array:
    """Solve ``L L^T z = rhs``."""
    return substitute(factor, substitute(factor, rhs), transpose=True)


def probes(size: int, dtype: np.dtype) -> np.ndarray:
    """A few fixed vectors of unit variance that favour no direction."""
    return np.random.default_rng(0).standard_normal((size, _PROBES)).astype(dtype)


def estimate_condition(factor: Array) -> Array:
    """The 2-norm condition number of ``L``, from below; infinite where ``L`` is singular.

    One step of power iteration gives the largest singular value, starting from the constant
    term, which dominates it; one step of inverse iteration gives the smallest.
    """
    largest = jnp.maximum(jnp.linalg.norm(factor[:, 0]), jnp.abs(jnp.diagonal(factor)).max())
    half = solve_triangular(factor, largest * probes(len(factor), factor.dtype), lower=True)
    half = half / jnp.linalg.norm(half, axis=0, keepdims=True)
    full = solve_triangular(factor, largest * half, lower=True, transpose=True)
    estimate = jnp.linalg.norm(full, axis=0).max()
    return jnp.where(jnp.isnan(estimate), jnp.inf, jnp.maximum(estimate, 1))


def leading_conditions(upper: Array) -> Array:
    """The condition number of each leading block of a triangle, estimated by column norms.

    It is infinite from the first negligible pivot on. Those columns are swapped for the identity's
    before inverting: a solver may work on whole blocks, where one overflow spoils every column.
    """
    identity = jnp.eye(len(upper), dtype=upper.dtype)
    sizes = lax.cummax(jnp.linalg.norm(jnp.triu(upper), axis=0))
    negligible = ~(jnp.abs(jnp.diagonal(upper)) > rank_cutoff(upper.dtype) * sizes)
    lost = lax.cummax(negligible.astype(jnp.int32)) > 0
    inverse = solve_triangular(jnp.where(lost[None], identity, upper), identity, lower=False)
    conditions = sizes * lax.cummax(jnp.linalg.norm(jnp.triu(inverse), axis=0))
    return jnp.where(lost | jnp.isnan(conditions), jnp.inf, conditions)


def rank_cutoff(dtype: np.dtype) -> float:
    """Singular values below this share of the largest are rounding noise.

    It does not grow with the number of samples, which would leave nothing in float32.
    """
    return 32 * float(jnp.finfo(dtype).eps)
