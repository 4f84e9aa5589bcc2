"""The gridded route: a window's design matrix is a Kronecker product of one small matrix per axis.

So is its factor, in which every downward-closed set of terms can be fitted alone.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._adaptive.run.plan import Plan, grid_terms
from jaxreg._adaptive.samples.source import Selection, Source, along, is_own
from jaxreg._adaptive.solve.problem import Problem, Tile
from jaxreg._basis.evaluate import contract_axes, to_dense
from jaxreg._basis.recurrence import chebyshev
from jaxreg._core.chunks import chunk_rows, largest
from jaxreg._core.lapack import qr_triangle, solve_triangular
from jaxreg._core.linalg import take
from jaxreg._core.ragged import indices
from jaxreg._space.domain import to_reference

T = TypeVar("T")

# With factors from QR, a refinement step shrinks the error by eps * condition times this margin.
_MARGIN = 50


def terms(plan: Plan, side: int) -> np.ndarray:
    """The terms of a size class, which has exponents below ``side``."""
    assert plan.grid
    return grid_terms(tuple(min(lines, side) for lines in plan.grid), plan.top, plan.p)


def _from_dense(exponents: np.ndarray, dense: Array) -> Array:
    position = np.ravel_multi_index(tuple(exponents.T), dense.shape[:-1])
    return take(dense.reshape(-1, dense.shape[-1]), position.astype(np.int32))


def _outer(operation: Callable[[Array, Array], Array], parts: list[Array]) -> Array:
    """Combine one part of each axis in all ways, the last axis fastest."""
    return reduce(lambda a, b: operation(a[:, None], b[None]).ravel(), parts)


class Kronecker(NamedTuple):
    """A `Factor`, as one ``L^-1`` for each axis."""

    exponents: np.ndarray
    inverses: list[Array]
    rate: Array

    def _apply(self, matrices: list[Array], values: Array) -> Array:
        dense = contract_axes(matrices, to_dense(self.exponents, values))
        return _from_dense(self.exponents, dense)

    def forward(self, values: Array) -> Array:
        return self._apply(self.inverses, values)

    def backward(self, values: Array) -> Array:
        return self._apply([inverse.T for inverse in self.inverses], values)


def _factor(exponents: np.ndarray, triangles: Array, length: Array) -> Kronecker:
    dtype, sides = triangles.dtype, exponents.max(axis=0) + 1
    identity = jnp.broadcast_to(jnp.eye(triangles.shape[1], dtype=dtype), triangles.shape)
    inverses = solve_triangular(triangles, identity, lower=False).swapaxes(1, 2)
    # A term's condition is the product over the axes of those of their leading blocks.
    norms = jnp.square(inverses).sum(axis=2) * jnp.maximum(length, 1)[:, None].astype(dtype)
    conditions, unit = jnp.sqrt(jnp.cumsum(norms, axis=1)), _MARGIN * jnp.finfo(dtype).eps
    inverses = jnp.where(unit * conditions[..., None] < 1, inverses, 0)
    rate = unit * math.prod(take(conditions[i], a) for i, a in enumerate(exponents.T))
    return Kronecker(exponents, [inverses[i, :n, :n] for i, n in enumerate(sides)], rate)


def problem(
    plan: Plan, side: int, source: Source, selection: Selection, box: tuple[Array, Array]
) -> Problem:
    """The problem of a size class, in a ``box`` of bounds and window."""
    assert plan.grid
    (bounds, window), exponents, dtype = box, terms(plan, side), source.y.dtype
    sides, wanted = exponents.max(axis=0) + 1, max(side, round(chunk_rows(2**11) ** (1 / plan.dim)))
    lines = np.minimum(plan.grid, wanted).astype(np.int32)  # of a tile
    tiles = jnp.maximum(largest(-(-selection.length // lines)), 1)

    def read(number: Array) -> tuple[Array, ...]:
        """Tile ``number[i]`` of each axis i, as ``(dim, lines)``. The table is 0 on padding."""
        within = indices(lines.max())[:, None]
        steps = number[None] * lines[None] + within
        real = (steps < selection.length[None]) & (within < lines[None])
        place = jnp.where(real, selection.start[None] + steps, 0)
        x = along(source.axes, place)
        table = chebyshev(side - 1, jnp.where(real, to_reference(x, window), 0).T)
        rows, own = along(source.order, place), is_own(source, bounds, x)
        return rows.T, real.T, own.T, jnp.where(real.T[None], table, 0)

    def add_rows(number: Array, triangles: Array) -> Array:
        table = read(jnp.broadcast_to(number, plan.dim))[3].transpose(1, 2, 0)
        return qr_triangle(jnp.concatenate([triangles, table], axis=1))

    def factor(_: Array) -> Kronecker:
        # Starting from eps * I keeps the inverse finite past the degrees that an axis supports.
        start = jnp.tile(jnp.finfo(dtype).eps * jnp.eye(side, dtype=dtype), (plan.dim, 1, 1))
        triangles = lax.fori_loop(jnp.int32(0), tiles.max(), add_rows, start)
        return _factor(exponents, triangles, selection.length)

    def sweep(series: Array, f: Callable[[T, Tile], T], initial: T) -> T:
        dense, strides = to_dense(exponents, series), jnp.cumprod(tiles, dtype=jnp.int32) // tiles

        def step(number: Array, carry: T) -> T:
            *parts, table = read(number // strides % tiles)
            rows, real, own = ([part[i, :n] for i, n in enumerate(lines)] for part in parts)
            tables = [table[: sides[i], i, :n] for i, n in enumerate(lines)]

            def adjoint(values: Array) -> Array:
                return _from_dense(exponents, contract_axes(tables, values.T.reshape(*lines, -1)))

            fitted = contract_axes([a.T for a in tables], dense).reshape(lines.prod(), -1).T
            y, w = take(source.y, _outer(jnp.add, rows)).T, _outer(jnp.logical_and, real)
            return f(carry, Tile(y, w.astype(dtype), _outer(jnp.logical_and, own), fitted, adjoint))

        return lax.fori_loop(jnp.int32(0), tiles.prod(dtype=jnp.int32), step, initial)

    present = (selection.distinct[None] > exponents).all(axis=1)
    # XLA would spend seconds on folding what follows from constant exponents, and log complaints.
    return Problem(lax.optimization_barrier(jnp.asarray(exponents)), present, factor, sweep)
