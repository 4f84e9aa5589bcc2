"""A tensor grid as a source for boxes.

A window is a range on each sorted axis, and its design matrix is a Kronecker product of small
ones. Boxes therefore need no sample lists and no K x K factorisation.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._adaptive.plan import Plan
from jaxreg._adaptive.state import Boxes, State, indices
from jaxreg._adaptive.tiles import Operator, Tile, open_ended, reach
from jaxreg._basis.evaluate import contract_axes
from jaxreg._basis.ranked import Terms
from jaxreg._basis.recurrence import chebyshev
from jaxreg._core.chunks import largest
from jaxreg._core.lapack import qr_triangle, solve_triangular
from jaxreg._core.linalg import take
from jaxreg._space.domain import to_reference

# In sample spacings: how near a face counts as on it, and how far a window reaches past its
# last sample, so that the sample stays inside when a refit moves it a little.
_ON_FACE = 1e-3
_CLEARANCE = 1 / 32
# With factors from QR, a refinement step shrinks the error by eps * condition times this margin.
_MARGIN = 50
# From this many values on an axis, half a spacing is about 1% of the domain or less.
_FINE = 50


def sort_axes(axes: tuple[Array, ...]) -> tuple[Array, Array]:
    """The sorted axes, padded with infinity, and each entry's share of a row number."""
    length, sizes = max(map(len, axes)), [len(axis) for axis in axes]
    padded = jnp.stack([jnp.pad(a, (0, length - len(a)), constant_values=np.inf) for a in axes])
    order = jnp.broadcast_to(indices(length)[None], padded.shape)
    ascending, order = lax.sort((padded, order), num_keys=1)
    strides = np.array([math.prod(sizes[i + 1 :]) for i in range(len(axes))], np.int32)
    return ascending, order * strides[:, None]


def _outer(operation: Any, parts: Array) -> Array:
    """Combine ``(dim, n)`` parts over all ``n ** dim`` combinations, the last axis fastest."""
    result = parts[0]
    for part in parts[1:]:
        result = operation(result[:, None], part[None]).ravel()
    return result


def _along(table: Array, place: Array) -> Array:
    """``table[i, place[..., i]]`` for each axis i."""
    offsets = jnp.broadcast_to(indices(len(table)) * table.shape[1], place.shape)
    return take(table.ravel(), place + offsets)


class Gridded(NamedTuple):
    """Finite samples on a grid, without weights. The methods are those of `Scattered`."""

    axes: Array  # (dim, length), from `sort_axes`
    strides: Array
    y: Array  # (N, 1, M)
    w: None
    domain: Array
    outer: Array

    def _search(self, plan: Plan, values: Array) -> Array:
        search = jax.vmap(jnp.searchsorted, (0, -1), -1)
        sizes = np.broadcast_to(np.array(plan.grid, np.int32), values.shape)
        return jnp.minimum(search(self.axes, values).astype(jnp.int32), sizes)

    def _ranges(self, plan: Plan, windows: Array) -> tuple[Array, Array]:
        lower, upper = open_ended(windows, self.outer, reach(self.domain))
        # One search serves both ends: no coordinate lies between a float and the next.
        ends = self._search(plan, jnp.stack([lower, jnp.nextafter(upper, jnp.inf)]))
        return ends[0], ends[1] - ends[0]

    def root(self, plan: Plan) -> tuple[Array, Array, Array]:
        return indices(0), *self._ranges(plan, self.outer)

    def widen(self, plan: Plan, bounds: Array, parent_own: Array) -> Array:
        """Windows out to the second grid line on or beyond each face.

        With the first, nothing is extrapolated. The second keeps the end of the window, where a
        fit to evenly spaced samples is worst, outside the box.
        """
        last = np.broadcast_to(np.array(plan.grid, np.int32) - 1, bounds.shape)
        after = jnp.clip(self._search(plan, bounds), np.minimum(1, last), last)
        below, above = _along(self.axes, jnp.maximum(after - 1, 0)), _along(self.axes, after)
        spacing = above - below
        first = jnp.where(above - bounds <= _ON_FACE * spacing, after, after - 1) - 1
        final = jnp.where(bounds - below <= _ON_FACE * spacing, after - 1, after) + 1
        lower = _along(self.axes, jnp.clip(first, 0, last)) - _CLEARANCE * spacing
        upper = _along(self.axes, jnp.clip(final, 0, last)) + _CLEARANCE * spacing
        return jnp.stack(
            [jnp.minimum(lower[:, 0], bounds[:, 0]), jnp.maximum(upper[:, 1], bounds[:, 1])], axis=1
        )

    def assign(self, plan: Plan, state: State, new: Array) -> tuple[State, Array]:
        start, length = self._ranges(plan, state.boxes.window)
        boxes = state.boxes._replace(start=start, length=length)
        return state._replace(boxes=boxes), jnp.ones_like(new)

    def supported_degree(self, plan: Plan, count: Array) -> Array:
        return jnp.minimum(count.max(axis=1) + 1, plan.terms.top)

    def listed(self, plan: Plan, rows: Array, box: Boxes, place: Array) -> tuple[Array, Array]:
        sizes = jnp.maximum(box.length, 1)
        strides = jnp.cumprod(sizes, dtype=jnp.int32) // sizes
        steps = place[:, None] // strides[None] % sizes[None]
        last = np.array(plan.grid, np.int32)[None] - 1
        row = _along(self.strides, jnp.minimum(box.start[None] + steps, last))
        return row.sum(axis=1, dtype=jnp.int32), place < box.length.prod(dtype=jnp.int32)

    def _side(self, plan: Plan, terms: Terms) -> int:
        wanted = 128 if plan.dim == 1 else terms.top + 1
        return min(wanted, self.axes.shape[1])

    def floats_per_box(self, plan: Plan, terms: Terms) -> int:
        return 2 * (terms.top + 1) * self._side(plan, terms) ** plan.dim

    def operator(self, plan: Plan, terms: Terms, rows: Array, box: Boxes) -> Operator:
        side, dtype = self._side(plan, terms), self.axes.dtype
        tiles = jnp.maximum(largest(-(-box.length // side)), 1)
        strides = jnp.cumprod(tiles, dtype=jnp.int32) // tiles
        lower, upper = open_ended(box.bounds, self.domain)

        def read(number: Array) -> tuple[Array, Array, Array, Array]:
            """Tile ``number[i]`` of each axis i. The table is zero on padding."""
            steps = number[None] * side + indices(side)[:, None]
            real = steps < box.length[None]
            place = jnp.where(real, box.start[None] + steps, 0)
            x = _along(self.axes, place)
            table = chebyshev(terms.top, jnp.where(real, to_reference(x, box.window), 0).T)
            own = (x >= lower[None]) & (x <= upper[None])
            return _along(self.strides, place).T, real.T, own.T, jnp.where(real.T[None], table, 0)

        def add_rows(number: Array, triangle: Array) -> Array:
            table = read(jnp.broadcast_to(number, plan.dim))[3].transpose(1, 2, 0)
            return qr_triangle(jnp.concatenate([triangle, table], axis=1))

        def sweep(coefficients: Array, f: Any, initial: Any) -> Any:
            dense = terms.to_dense(coefficients)

            def step(number: Array, carry: Any) -> Any:
                row, real, own, table = read(number // strides % tiles)
                fitted = contract_axes(list(table.transpose(1, 2, 0)), dense)

                def adjoint(values: Array) -> Array:
                    block = values.reshape(*fitted.shape[:-1], -1)
                    return terms.from_dense(contract_axes(list(table.swapaxes(0, 1)), block))

                y, w = take(self.y, _outer(jnp.add, row)), _outer(jnp.logical_and, real)
                own = _outer(jnp.logical_and, own)
                return f(carry, Tile(y, w.astype(dtype), own, fitted.reshape(len(y), -1), adjoint))

            return lax.fori_loop(jnp.int32(0), tiles.prod(dtype=jnp.int32), step, initial)

        identity = jnp.tile(jnp.eye(terms.top + 1, dtype=dtype), (plan.dim, 1, 1))
        eps = jnp.finfo(dtype).eps
        # Starting from eps * I keeps the inverse finite past the degrees that an axis supports.
        triangle = lax.fori_loop(jnp.int32(0), tiles.max(), add_rows, eps * identity)
        inverse = solve_triangular(triangle, identity, lower=False).swapaxes(1, 2)
        rows = jnp.square(inverse).sum(axis=2) * box.length[:, None].astype(dtype)
        norms = math.prod(take(rows[axis], terms.exponents[:, axis]) for axis in range(plan.dim))
        spare = (box.length[None] - 1 - terms.exponents).min(axis=1)
        resolved = spare >= 0
        rate = _MARGIN * eps * jnp.sqrt(jnp.cumsum(jnp.where(resolved, norms, 0)))
        rate = jnp.where(resolved[0], rate, jnp.inf)

        def apply(matrices: Array) -> Any:
            return lambda v: terms.from_dense(contract_axes(list(matrices), terms.to_dense(v)))

        fine = bool(np.array(plan.grid).min() >= _FINE)
        return Operator(apply(inverse), apply(inverse.swapaxes(1, 2)), rate, sweep, spare, fine)
