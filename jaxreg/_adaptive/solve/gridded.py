"""The gridded route: a window's design matrix is a Kronecker product of one small matrix per axis.

So is its factor, in which every downward-closed set of terms can be fitted alone. It is the
`Kronecker` of `separable.py` too, but that file keeps the Q of each axis, which needs a number of
lines that is known in advance; a window's is traced, so here tiles are reduced to a triangle.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._adaptive.base.plan import Plan, grid_terms
from jaxreg._adaptive.samples.source import Selection, Source, along, is_own, tile_shape
from jaxreg._adaptive.solve.problem import BoxProblem, Tile
from jaxreg._basis.evaluate import contract_axes, from_dense, to_dense
from jaxreg._basis.recurrence import chebyshev
from jaxreg._core.chunks import largest
from jaxreg._core.lapack import invert_triangular, qr_triangle
from jaxreg._core.linalg import take
from jaxreg._core.ragged import indices
from jaxreg._least_squares.condition import inverse_norms
from jaxreg._least_squares.factor import Inverted, Kronecker, kronecker_conditions
from jaxreg._least_squares.fold import Sequential
from jaxreg._space.domain import to_reference

# With factors from QR, a refinement step shrinks the error by eps * condition times this margin.
_MARGIN = 50


def terms(plan: Plan, side: int) -> np.ndarray:
    """The terms of a size class, which has exponents below ``side``."""
    assert plan.grid
    return grid_terms(tuple(min(lines, side) for lines in plan.grid), plan.top, plan.p)


class _GridDesign(NamedTuple):
    """A `Design` on a small grid, whose samples are listed with the last axis fastest."""

    exponents: np.ndarray
    tables: list[Array]  # for each axis, (its terms, its lines)

    def apply(self, coefficients: Array) -> Array:
        dense = to_dense(self.exponents, coefficients)
        values = contract_axes([table.T for table in self.tables], dense)
        return values.reshape(-1, coefficients.shape[1])

    def adjoint(self, values: Array) -> Array:
        on_grid = values.reshape(*(table.shape[1] for table in self.tables), -1)
        return from_dense(self.exponents, contract_axes(self.tables, on_grid))


class _GridFactor(NamedTuple):
    """A `RatedFactor` of a list of terms, from that of their whole box."""

    exponents: np.ndarray
    box: Kronecker
    rate: Array

    def forward(self, values: Array) -> Array:
        return from_dense(self.exponents, self.box.forward(to_dense(self.exponents, values)))

    def backward(self, values: Array) -> Array:
        return from_dense(self.exponents, self.box.backward(to_dense(self.exponents, values)))


def _factor(exponents: np.ndarray, triangles: Array, lengths: Array) -> _GridFactor:
    """From the QR triangles ``(dim, side, side)`` of axes with that many lines."""
    unit = _MARGIN * jnp.finfo(triangles.dtype).eps
    inverses = invert_triangular(triangles, lower=False).swapaxes(1, 2)
    # No term exceeds 1, so the constant has the longest column, the root of the number of lines.
    norms = jnp.sqrt(jnp.maximum(lengths, 1).astype(triangles.dtype))
    conditions = norms[:, None] * inverse_norms(jnp.square(inverses).sum(axis=2).T).high.T
    inverses = jnp.where(unit * conditions[..., None] < 1, inverses, 0)
    axes = [Inverted(inverses[i, :n, :n]) for i, n in enumerate(exponents.max(axis=0) + 1)]
    rate = unit * kronecker_conditions(list(conditions), list(exponents.T))
    return _GridFactor(exponents, Kronecker(axes), rate)


def _outer(operation: Callable[[Array, Array], Array], parts: list[Array]) -> Array:
    """Combine one part of each axis in all ways, the last axis fastest."""
    return reduce(lambda a, b: operation(a[:, None], b[None]).ravel(), parts)


class _Lines(NamedTuple):
    """Some grid lines of each axis, as ``(dim, lines)``."""

    offsets: Array  # what each adds to the row of a sample
    real: Array  # false for padding
    own: Array
    table: Array  # (side, dim, lines); 0 on padding


def problem(
    plan: Plan, side: int, source: Source, selection: Selection, box: tuple[Array, Array]
) -> BoxProblem:
    """The problem of a size class, in a ``box`` of bounds and window."""
    assert plan.grid
    bounds, window = box
    dtype = source.y.dtype
    exponents = terms(plan, side)
    sides = exponents.max(axis=0) + 1
    shape = tile_shape(plan, side)
    tiles = jnp.maximum(largest(-(-selection.length // shape)), 1)  # along each axis
    strides = jnp.cumprod(tiles, dtype=jnp.int32) // tiles

    def read_lines(number: Array) -> _Lines:
        """Those of tile ``number[i]`` on each axis i."""
        within = indices(shape.max())[:, None]
        steps = number[None] * shape[None] + within
        real = (steps < selection.length[None]) & (within < shape[None])
        place = jnp.where(real, selection.start[None] + steps, 0)
        x = along(source.axes, place)
        table = chebyshev(side - 1, jnp.where(real, to_reference(x, window), 0).T)
        own = is_own(source, bounds, x)
        return _Lines(
            along(source.order, place).T, real.T, own.T, jnp.where(real.T[None], table, 0)
        )

    def read_tile(number: Array) -> Tile[_GridDesign]:
        lines = read_lines(number // strides % tiles)
        offsets, real, own = ([part[i, :n] for i, n in enumerate(shape)] for part in lines[:3])
        tables = [lines.table[: sides[i], i, :n] for i, n in enumerate(shape)]
        return Tile(
            _GridDesign(exponents, tables),
            y=take(source.y, _outer(jnp.add, offsets)),
            w=_outer(jnp.logical_and, real).astype(dtype),
            own=_outer(jnp.logical_and, own),
        )

    def add_lines(number: Array, triangles: Array) -> Array:
        table = read_lines(jnp.broadcast_to(number, plan.dim)).table.transpose(1, 2, 0)
        return qr_triangle(jnp.concatenate([triangles, table], axis=1))

    def factor(_: Array) -> _GridFactor:
        # Starting from eps * I keeps the inverse finite past the degrees that an axis supports.
        start = jnp.tile(jnp.finfo(dtype).eps * jnp.eye(side, dtype=dtype), (plan.dim, 1, 1))
        triangles = lax.fori_loop(jnp.int32(0), tiles.max(), add_lines, start)
        return _factor(exponents, triangles, selection.length)

    present = (selection.distinct[None] > exponents).all(axis=1)
    # XLA would spend seconds on folding what follows from constant exponents, and log complaints.
    opaque = lax.optimization_barrier(jnp.asarray(exponents))
    return BoxProblem(opaque, present, factor, Sequential(tiles.prod(dtype=jnp.int32), read_tile))
