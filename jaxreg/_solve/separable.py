"""Exact least squares on a tensor grid, from one small QR factorisation per axis.

On a downward-closed set the products of the axes' orthonormal columns are orthonormal too. The
fit is therefore: project along each axis, drop what lies outside the set, and back-substitute
along each axis.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._basis.evaluate import axis_tables, contract_axes
from jaxreg._core.linalg import solve_triangular, take
from jaxreg._solve.triangular import rank_cutoff
from jaxreg._space.grid import Grid
from jaxreg._space.index_set import IndexSet

_MAX_AXIS_ENTRIES = 2**24


def suits(indices: IndexSet, grid: Grid) -> bool:
    """Whether each axis's matrix is small enough to factor whole."""
    sizes = zip(indices.degrees, grid.shape, strict=True)
    return all((degree + 1) * size <= _MAX_AXIS_ENTRIES for degree, size in sizes)


def _factor_axis(table: Array) -> tuple[Array, Array, Array]:
    """Q, R and the condition number of each leading block of R."""
    q, r = jnp.linalg.qr(lax.stop_gradient(table.T))
    inverse = solve_triangular(r, jnp.eye(len(r), dtype=r.dtype), lower=False)

    def leading_norms(matrix: Array) -> Array:
        return lax.cummax(jnp.linalg.norm(jnp.triu(matrix), axis=0))

    condition = leading_norms(r) * leading_norms(inverse)
    condition = jnp.where(jnp.isnan(condition), jnp.inf, condition)
    # Columns that the axis cannot resolve are swapped for independent ones, whose coefficients
    # are dropped later. That keeps R invertible and the derivative of QR finite.
    usable = condition * rank_cutoff(r.dtype) < 1
    q, r = jnp.linalg.qr(jnp.where(usable[None], table.T, q))
    return q, r, condition


def solve_grid(indices: IndexSet, grid: Grid, y: Array, box: Array) -> tuple[Array, Array, Array]:
    """Coefficients ``(K, M)``, rank and condition estimate for values ``(*grid.shape, M)``.

    Terms that the grid cannot resolve get coefficient zero.
    """
    shape = tuple(min(n + 1, size) for n, size in zip(indices.degrees, grid.shape, strict=True))
    tables = axis_tables([size - 1 for size in shape], box, grid)
    qs, rs, conditions = zip(*map(_factor_axis, tables), strict=True)

    inside = (indices.exponents < np.array(shape)).all(axis=1)
    position = np.ravel_multi_index(tuple(indices.exponents.T), shape, mode="clip").astype(np.int32)
    member = np.zeros(math.prod(shape), bool)
    member[position[inside]] = True
    condition = math.prod(jnp.meshgrid(*conditions, indexing="ij", sparse=True)).ravel()  # type: ignore[attr-defined]
    kept = member & (condition * rank_cutoff(y.dtype) < 1)

    columns = y.shape[-1]
    dense = contract_axes([q.T for q in qs], y)
    dense = jnp.where(kept.reshape(*shape, 1), dense, 0)
    for axis, r in enumerate(rs):
        moved = jnp.moveaxis(dense, axis, 0)
        solved = solve_triangular(r, moved.reshape(len(r), moved.size // len(r)), lower=False)
        dense = jnp.moveaxis(solved.reshape(moved.shape), 0, axis)
    coefficients = jnp.where(inside[:, None], take(dense.reshape(len(kept), columns), position), 0)
    finite = jnp.stack([jnp.isfinite(table).all() for table in tables]).all()
    worst = jnp.where(member, condition, 1).max() if inside.all() else jnp.asarray(np.inf, y.dtype)
    return jnp.where(finite, coefficients, jnp.nan), kept.sum(dtype=jnp.int32), worst
