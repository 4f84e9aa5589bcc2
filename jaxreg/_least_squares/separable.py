"""Exact least squares on a tensor grid, from one small QR factorisation per axis.

On a downward-closed set the products of the axes' orthonormal columns are orthonormal too. The
fit is therefore: project along each axis, drop what lies outside the set, and back-substitute
along each axis.
"""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._basis.evaluate import axis_tables, contract_axes
from jaxreg._core.convert import AnyArray
from jaxreg._core.lapack import qr
from jaxreg._core.linalg import take
from jaxreg._least_squares.condition import rank_cutoff
from jaxreg._least_squares.factor import Kronecker, Triangular, kronecker_conditions
from jaxreg._space.grid import Grid
from jaxreg._space.index_set import IndexSet


def _factor_axis(table: Array) -> tuple[Array, Triangular, Array]:
    """Q, the factor and the condition number of each of its leading blocks."""
    q, r = qr(lax.stop_gradient(table.T))
    conditions = Triangular(r.T).leading_conditions().low
    # Columns that the axis cannot resolve are swapped for independent ones, whose coefficients
    # are dropped later. That keeps the factor invertible and the derivative of QR finite.
    usable = conditions * rank_cutoff(r.dtype) < 1
    q, r = qr(jnp.where(usable[None], table.T, q))
    return q, Triangular(r.T), conditions


class GridQR(NamedTuple):
    """The QR factorisations of the axes. Their columns span a box of terms, held densely."""

    qs: tuple[Array, ...]
    factor: Kronecker
    kept: Array  # over the box: the terms of the index set that the grid resolves
    condition: Array
    finite: Array

    def project(self, y: Array) -> Array:
        """The orthonormal coefficients of values ``(*grid.shape, M)``, over the box."""
        return contract_axes([q.T for q in self.qs], y)

    def leverages(self, members: Array) -> Array:
        """Those of the fit of the terms marked in the box: ``(*grid.shape, 1)``.

        The sum of squares in `nested.leverages` separates too, as each entry of Q is a product.
        """
        marks = members.astype(self.qs[0].dtype)[..., None]
        return jnp.where(self.finite, contract_axes([q * q for q in self.qs], marks), jnp.nan)


def in_box(indices: IndexSet, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Whether each term lies in a dense box of this shape, and its flat position there."""
    position = np.ravel_multi_index(tuple(indices.exponents.T), shape, mode="clip")
    return (indices.exponents < np.array(shape)).min(axis=1), position.astype(np.int32)


def real_samples(shape: tuple[int, ...], lengths: AnyArray | None) -> Array:
    """Which samples of a grid are not padding, where each axis has ``lengths`` real lines."""
    if lengths is None:
        return jnp.ones(shape, bool)
    lines = [jnp.arange(size, dtype=jnp.int32) < lengths[i] for i, size in enumerate(shape)]
    return reduce(jnp.logical_and, jnp.meshgrid(*lines, indexing="ij", sparse=True))


def factor_grid(
    indices: IndexSet, grid: Grid, box: Array, lengths: AnyArray | None = None
) -> GridQR:
    """Factor each axis, up to its degree or its number of lines; those past ``lengths`` are 0."""
    shape = tuple(min(n + 1, size) for n, size in zip(indices.degrees, grid.shape, strict=True))
    tables = axis_tables([size - 1 for size in shape], box, grid)
    if lengths is not None:
        real = [real_samples((size,), lengths[i, None]) for i, size in enumerate(grid.shape)]
        tables = [jnp.where(r[None], table, 0) for r, table in zip(real, tables, strict=True)]
    qs, factors, conditions = zip(*map(_factor_axis, tables), strict=True)
    finite = jnp.stack([jnp.isfinite(table).all() for table in tables]).all()
    inside, position = in_box(indices, shape)
    member = np.zeros(shape, bool)
    member.flat[position[inside]] = True
    condition = kronecker_conditions(conditions, np.indices(shape, np.int32, sparse=True))
    kept = jnp.asarray(member) & (condition * rank_cutoff(box.dtype) < 1)
    worst = jnp.where(member, condition, 1).max() * (1 if inside.all() else np.inf)
    return GridQR(qs, Kronecker(factors), kept, worst, finite)


def solve_grid(indices: IndexSet, axes: GridQR, y: Array) -> Array:
    """Coefficients ``(K, M)`` for values ``(*grid.shape, M)``; 0 for terms that are not kept."""
    dense = axes.factor.backward(jnp.where(axes.kept[..., None], axes.project(y), 0))
    inside, position = in_box(indices, axes.kept.shape)
    coefficients = jnp.where(inside[:, None], take(dense.reshape(-1, y.shape[-1]), position), 0)
    return jnp.where(axes.finite, coefficients, jnp.nan)
