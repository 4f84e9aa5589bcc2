"""Condition numbers of a triangular factor L, which are those of the weighted matrix R.

`estimate_condition` is of the whole, and takes two solves; `condition_from_inverse` does as well in
a shorter program, where the inverse is at hand. Both err low. `inverse_norms` bounds every leading
block at once, from both sides.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.convert import AnyArray, namespace
from jaxreg._core.lapack import solve_triangular
from jaxreg._core.linalg import matmul, running_max, sum_together

_PROBES = 3


def rank_cutoff(dtype: np.dtype) -> float:
    """Singular values below this share of the largest are rounding noise.

    It does not grow with the number of samples, which would leave nothing in float32.
    """
    return 32 * float(jnp.finfo(dtype).eps)


def probes(size: int, count: int, dtype: np.dtype) -> np.ndarray:
    """Fixed vectors ``(size, count)`` of unit variance that favour no direction."""
    return np.random.default_rng(0).standard_normal((size, count)).astype(dtype)


def as_condition(estimate: Array) -> Array:
    """An estimate brought within [1, inf]. NaN comes of a singular factor, and becomes infinite."""
    return jnp.where(jnp.isnan(estimate), jnp.inf, jnp.maximum(estimate, 1))


def estimate_condition(lower: Array) -> Array:
    """The 2-norm condition number of L, from below; infinite where L is singular.

    One step of power iteration gives the largest singular value, starting from the constant
    term, which dominates it; one step of inverse iteration gives the smallest.
    """
    largest = jnp.maximum(jnp.linalg.norm(lower[:, 0]), jnp.abs(jnp.diagonal(lower)).max())
    half = solve_triangular(lower, largest * probes(len(lower), _PROBES, lower.dtype), lower=True)
    half = half / jnp.linalg.norm(half, axis=0, keepdims=True)
    full = solve_triangular(lower, largest * half, lower=True, transpose=True)
    return as_condition(jnp.linalg.norm(full, axis=0).max())


def condition_from_inverse(gram: Array, inverse: Array) -> Array:
    """The same, from G and ``L^-1``: ``|A v|^2 / (v^T A v)`` bounds an eigenvalue of A from below.

    For G, v is the constant term. For its inverse, both sides are summed over all unit vectors.
    """
    unit = gram[0, 0]
    diagonal = np.eye(len(gram), dtype=bool)
    first_column = jnp.square(gram / unit) * diagonal[:1].astype(gram.dtype)
    scaled = matmul(inverse.T, inverse) * unit
    parts = [first_column, jnp.square(scaled), jnp.where(diagonal, scaled, 0)]
    largest, squares, trace = sum_together(parts, (0, 1))
    return as_condition(jnp.sqrt(largest * squares / trace))


class Interval(NamedTuple):
    """A number for each leading block, from below and from above."""

    low: Array
    high: Array


def inverse_norms(row_squares: AnyArray) -> Interval:
    """The 2-norm of each leading block of ``L^-1``, from the squared norms of its rows.

    The leading block of the inverse is the inverse of the leading block. Its norm is at least that
    of its longest row, and at most its Frobenius norm.
    """
    xp = namespace(row_squares)
    return Interval(xp.sqrt(running_max(row_squares)), xp.sqrt(xp.cumsum(row_squares, axis=0)))
