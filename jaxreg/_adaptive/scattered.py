"""Scattered samples as a source for boxes.

Each box has a list of the rows in its window, filtered from its parent's list. All lists share
one buffer, and are read in tiles of fixed size, so a box costs what its own samples cost.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._adaptive.plan import MAX_OVERLAP, Plan
from jaxreg._adaptive.state import Boxes, State, indices, owner, running_sum
from jaxreg._adaptive.tiles import Operator, Tile, open_ended, reach
from jaxreg._basis.ranked import Terms
from jaxreg._basis.recurrence import chebyshev
from jaxreg._core.chunks import chunk_rows, largest
from jaxreg._core.lapack import cholesky, solve_triangular
from jaxreg._core.linalg import take
from jaxreg._solve.gram import gram_plan
from jaxreg._space.domain import to_reference

_FILTER_TILE = 16
_PROBES = 8
_FEW_VALUES = 12
# Shifting the diagonal by this many eps lets Cholesky run on past the degrees that a box
# supports. The fits of those it does support are unharmed, once refined.
_SHIFT = 4
_SHIFT_RETRIES = 8


def _inside(points: Array, lower: Array, upper: Array) -> Array:
    return ((points >= lower[..., None, :]) & (points <= upper[..., None, :])).all(axis=-1)


def _shifted_cholesky(gram: Array, resolved: Array) -> tuple[Array, Array]:
    """A finite factor of a Gram matrix that may be singular, and the shift that it took.

    Terms that are not ``resolved`` are cut loose from the others.
    """
    unit = jnp.finfo(gram.dtype).eps * jnp.where(gram[0, 0] > 0, gram[0, 0], 1)

    def attempt(carry: Any) -> Any:
        _, shift, failed, tries = carry
        shift = jnp.where(failed, shift * _SHIFT, shift)
        shifted = jnp.where(resolved[:, None] & resolved[None], gram.T, 0)
        shifted += jnp.diag(jnp.where(resolved, shift, gram[0, 0]))
        factor = cholesky(shifted)
        return factor, shift, jnp.isnan(factor[0, 0]), tries + 1

    def again(carry: tuple[Array, ...]) -> Array:
        return (largest(carry[2].astype(jnp.int32)) > 0) & (carry[3] <= _SHIFT_RETRIES)

    factor, shift, *_ = lax.while_loop(again, attempt, (gram, unit, jnp.bool_(True), jnp.int32(0)))
    return factor, shift


def _spare_values(terms: Terms, gram: Array) -> Array:
    """For each term, how many more distinct values its axes have than it needs; large if many.

    On an axis with n values, the polynomial of degree n abruptly depends on the lower ones.
    """
    exponents, count = terms.exponents, min(terms.top + 1, _FEW_VALUES)
    on_axis = exponents.sum(axis=1) == exponents.T
    pure = np.stack([np.flatnonzero(row)[:count] for row in on_axis]).astype(np.int32)
    identity = jnp.tile(jnp.eye(count, dtype=gram.dtype), (len(pure), 1, 1))
    shift = 16 * _SHIFT * jnp.finfo(gram.dtype).eps * gram[0, 0]
    blocks = take(gram, (pure[:, :, None], pure[:, None])) + shift * identity
    factor = cholesky(blocks)
    rate = shift * jnp.square(solve_triangular(factor, identity, lower=True)).sum(axis=2)
    abrupt = (rate[:, 1:] > 0.2) & (rate[:, :-1] < 2e-3)
    values = jnp.where(abrupt, indices(count)[None, 1:], 2**30).min(axis=1)
    return (values[None] - 1 - exponents).min(axis=1)


class Scattered(NamedTuple):
    """Finite samples. Methods that fit a box see one group of outputs: y ``(N, M)``, w ``(N,)``."""

    x: Array  # (N, dim)
    y: Array  # (N, G, M)
    w: Array | None  # (N, G)
    domain: Array
    outer: Array  # the window of the root

    def root(self, plan: Plan) -> tuple[Array, Array, Array]:
        """The list of rows, and the root's start and count."""
        used = _inside(self.x, *reach(self.domain))
        used &= True if self.w is None else (self.w > 0).any(axis=1)
        ends = running_sum(used)
        rows = jnp.zeros(plan.rows, jnp.int32)
        rows = rows.at[jnp.where(used, ends - 1, plan.rows)].set(indices(len(used)), mode="drop")
        return rows, jnp.int32(0), ends[-1]

    def widen(self, plan: Plan, bounds: Array, parent_own: Array) -> Array:
        """Windows that reach a little beyond ``bounds``, by the spacing in the parent."""
        own = jnp.maximum(parent_own, 1).astype(bounds.dtype)
        share = jnp.minimum(2 * plan.overlap * own ** (-1 / plan.dim), MAX_OVERLAP)
        margin = share[:, None] * (bounds[:, 1] - bounds[:, 0])
        return jnp.stack([bounds[:, 0] - margin, bounds[:, 1] + margin], axis=1)

    def assign(self, plan: Plan, state: State, new: Array) -> tuple[State, Array]:
        """List the samples of the ``new`` boxes, and say which lists had room."""
        boxes, group = state.boxes, chunk_rows(64 * _FILTER_TILE, minimum=1)
        start, count = take(boxes.start, boxes.parent), take(boxes.length, boxes.parent)
        ends = running_sum(jnp.where(new, -(-count // _FILTER_TILE), 0))
        lower, upper = open_ended(boxes.window, self.outer, reach(self.domain))

        def step(number: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            rows, used, counts = carry
            box, tile = owner(ends, number * group + indices(group))
            place = tile[:, None] * _FILTER_TILE + indices(_FILTER_TILE)[None]
            row = rows.at[take(start, box)[:, None] + place].get(mode="clip")
            keep = _inside(take(self.x, row), take(lower, box), take(upper, box))
            keep &= (place < take(count, box)[:, None]) & take(new, box)[:, None]
            filled = used + running_sum(keep.ravel())
            target = jnp.where(keep.ravel(), filled - 1, plan.rows)
            rows = rows.at[target].set(row.ravel(), mode="drop")
            counts = counts.at[box].add(keep.sum(axis=1, dtype=jnp.int32))
            return rows, jnp.minimum(filled[-1], plan.rows), counts

        carry = state.rows, state.rows_used, jnp.zeros_like(count)
        rows, used, counts = lax.fori_loop(jnp.int32(0), -(-ends[-1] // group), step, carry)
        stops = state.rows_used + running_sum(counts)
        boxes = boxes._replace(
            start=jnp.where(new, stops - counts, boxes.start),
            length=jnp.where(new, counts, boxes.length),
        )
        return state._replace(boxes=boxes, rows=rows, rows_used=used), stops <= plan.rows

    def supported_degree(self, plan: Plan, count: Array) -> Array:
        """The highest degree with enough samples per coefficient to have a chance."""
        room = jnp.maximum(count - count // 3, jnp.minimum(count, 12))
        return (plan.terms.sizes[None] <= room[:, None]).sum(axis=1, dtype=jnp.int32) - 1

    def listed(self, plan: Plan, rows: Array, box: Boxes, place: Array) -> tuple[Array, Array]:
        """The rows at ``place`` in one box's list, and whether each is real and in its window."""
        row = rows.at[box.start + jnp.minimum(place, jnp.maximum(box.length - 1, 0))].get(
            mode="clip"
        )
        inside = _inside(take(self.x, row), *open_ended(box.window, self.outer, reach(self.domain)))
        return row, inside & (place < box.length)

    def tile_size(self, plan: Plan, terms: Terms) -> int:
        """Samples per tile: about the fewest that a box of this class holds."""
        wanted = int(np.clip(2 ** round(np.log2(len(terms))), 64, chunk_rows(512)))
        return min(max(wanted, 256 // plan.dim**2), plan.samples)

    def floats_per_box(self, plan: Plan, terms: Terms) -> int:
        """The working space of one box."""
        return 2 * len(terms) ** 2 + 8 * self.tile_size(plan, terms) * (terms.top + 1)

    def operator(self, plan: Plan, terms: Terms, rows: Array, box: Boxes) -> Operator:
        """Factor one box's Gram matrix, which comes from the moments of its samples."""
        size, dtype = self.tile_size(plan, terms), self.x.dtype
        tiles, moments = largest(-(-box.length // size)), gram_plan(terms.indices, 4 * len(terms))

        def read(number: Array, degree: int) -> tuple[Array, Array, Array]:
            row, real = self.listed(plan, rows, box, number * size + indices(size))
            t = jnp.where(real[:, None], to_reference(take(self.x, row), box.window), 0)
            w = real.astype(dtype) if self.w is None else jnp.where(real, take(self.w, row), 0)
            return row, w, chebyshev(degree, t.T)

        def add_moments(number: Array, total: Array) -> Array:
            _, w, table = read(number, moments.degree)
            return total + moments.accumulate(table, w)

        def sweep(coefficients: Array, f: Any, initial: Any) -> Any:
            split = terms.split(coefficients.shape[1])

            def step(number: Array, carry: Any) -> Any:
                row, w, table = read(number, terms.top)
                factors = split.factors(table)
                own = _inside(take(self.x, row), *open_ended(box.bounds, self.domain))
                fitted = split.apply(factors, coefficients)
                return f(
                    carry, Tile(take(self.y, row), w, own, fitted, partial(split.adjoint, factors))
                )

            return lax.fori_loop(jnp.int32(0), tiles, step, initial)

        total = lax.fori_loop(jnp.int32(0), tiles, add_moments, jnp.zeros(moments.shape, dtype))
        gram = moments.finish(total, terms.order)
        spare = _spare_values(terms, gram)
        resolved = spare >= 0
        factor, shift = _shifted_cholesky(gram, resolved)
        half = partial(solve_triangular, factor, lower=True)
        # Row norms of L^-1, estimated from random probes and bounded below by the pivots.
        probes = np.random.default_rng(0).standard_normal((len(terms), _PROBES)).astype(dtype)
        norms = jnp.maximum(
            jnp.square(half(jnp.asarray(probes))).mean(axis=1), jnp.diagonal(factor) ** -2
        )
        back, rate = partial(half, transpose=True), shift * jnp.cumsum(norms)
        return Operator(half, back, rate, sweep, spare)
