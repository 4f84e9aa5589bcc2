"""Evaluate Chebyshev series at scattered points and on grids."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._basis.products import best_split
from jaxreg._basis.recurrence import chebyshev
from jaxreg._core.chunks import chunk_rows, map_rows
from jaxreg._core.convert import AnyArray, namespace
from jaxreg._core.linalg import contract_first, take
from jaxreg._space.domain import to_reference
from jaxreg._space.grid import Grid, as_rows, shape_of
from jaxreg._space.index_set import IndexSet


def evaluate(indices: IndexSet, coefficients: Array, box: Array, points: Array | Grid) -> Array:
    """Values ``(..., M)`` of the series with real ``coefficients`` ``(K, M)``."""
    shape = shape_of(points)
    columns = coefficients.shape[1]
    if isinstance(points, Grid):
        # The dense box of coefficients is only worth building where it is not vastly larger.
        known = [1 if jax.export.is_symbolic_dim(size) else size for size in shape]
        sizes = zip(indices.degrees, known, strict=True)
        largest = math.prod(max(degree + 1, size) for degree, size in sizes)
        if largest <= 16 * max(len(indices), math.prod(known)):
            tables = axis_tables(indices.degrees, box, points)
            return contract_axes(
                [table.T for table in tables], to_dense(indices.exponents, coefficients)
            )
    split = best_split(indices, columns)
    degree = max(indices.degrees)

    def chunk(rows: Array) -> Array:
        table = chebyshev(degree, to_reference(rows, box).T)
        values = split.apply(split.factors(table), coefficients)
        return jnp.where(jnp.isnan(table[0]).any(axis=0)[:, None], jnp.nan, values)

    size = chunk_rows(split.floats_per_row(columns) + (degree + 1) * indices.dim)
    return map_rows(chunk, as_rows(points), size).reshape(*shape, columns)


def axis_tables(degrees: Sequence[int], box: Array, grid: Grid) -> list[Array]:
    """For each axis, the Chebyshev polynomials at its coordinates: ``(degree + 1, size)``."""
    return [
        chebyshev(degree, to_reference(jnp.asarray(axis), box[:, number]))
        for number, (degree, axis) in enumerate(zip(degrees, grid.axes, strict=True))
    ]


def to_dense(exponents: np.ndarray, coefficients: Array) -> Array:
    """Spread ``(K, M)`` coefficients over their bounding box, with zeros elsewhere."""
    source = np.full(exponents.max(axis=0) + 1, len(exponents), np.int32)
    source[tuple(exponents.T)] = np.arange(len(exponents))
    return take(jnp.pad(coefficients, [(0, 1), (0, 0)]), source)


def from_dense(exponents: np.ndarray, dense: Array) -> Array:
    """Undo `to_dense`."""
    position = np.ravel_multi_index(tuple(exponents.T), dense.shape[:-1])
    return take(dense.reshape(-1, dense.shape[-1]), position.astype(np.int32))


def contract_axes(matrices: Sequence[AnyArray], tensor: AnyArray) -> Array:
    """Multiply ``tensor`` along its axis i by ``matrices[i]``; its last axis is left alone."""
    for matrix in matrices:
        tensor = contract_first(tensor, matrix)
    return namespace(tensor).moveaxis(tensor, 0, -1)
