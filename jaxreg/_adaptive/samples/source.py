"""The samples, indexed so that a box finds its own without reading the others.

On a grid, a window is a range on each sorted axis. Scattered samples are ordered along a Z-curve
and cut into cells, and a window reads only the cells whose bounding boxes it meets.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypedDict, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._adaptive.base.plan import Plan
from jaxreg._core.chunks import chunk_rows, largest
from jaxreg._core.convert import AnyArray, namespace
from jaxreg._core.linalg import next_above, take
from jaxreg._core.ragged import count, indices, owner, pick, put, running_sum, search_sorted
from jaxreg._input.copies import merge_copies
from jaxreg._model.tree import open_ended
from jaxreg._space.domain import from_reference, to_reference
from jaxreg._space.grid import Grid

T = TypeVar("T")

_BEYOND_DOMAIN = 0.05  # in widths of the domain
_CELL = 32  # samples in a cell
_FLOATS_PER_GRID_SAMPLE = 2**11  # of working space, which sizes the tiles


class Source(NamedTuple):
    """Finite samples. Code that fits a box sees one group of outputs: y ``(N, M)``, w ``(N,)``."""

    x: Array  # (N, dim)
    y: Array  # (N, G, M), at most 1 in size
    w: Array  # (N, G)
    domain: Array
    outer: Array  # the window of the root
    axes: Array  # (dim, L): the coordinates on each axis, ascending and padded with infinity
    distinct: Array  # (dim, L): how many distinct values there are up to each of those
    order: Array  # a grid's (dim, L) shares of a row number, or (cells, _CELL) rows; -1 is none
    cells: Array | None  # (cells, 2, dim): their bounding boxes
    hull: Array | None


class SampleIndex(TypedDict):
    """The fields of a `Source` that find the samples in a window."""

    axes: Array
    distinct: Array
    order: Array
    cells: Array | None


class Selection(NamedTuple):
    """The samples in a window."""

    size: Array
    start: Array  # (dim,): where the window begins on each of the sorted axes
    length: Array  # (dim,)
    distinct: Array  # (dim,): values in those ranges, which the exponents must stay below
    rows: Array | None  # of scattered samples, first in a list of N


class WindowStats(NamedTuple):
    """What a window holds of one group of outputs."""

    samples: Array
    weight: Array
    own: Array  # the samples within the bounds
    own_weight: Array
    centre: Array  # (dim,): the mean of the points
    filled: Array  # (dim,): the share of each side of the bounds that the points span
    middle: Array  # (M,): of the range of the values
    span: Array  # (M,)


def reach(domain: Array) -> Array:
    """The box of the samples that count. Boxes at the boundary take those just beyond it."""
    margin = _BEYOND_DOMAIN * (domain[1] - domain[0])
    return namespace(domain).stack([domain[0] - margin, domain[1] + margin])


def inside(points: Array, lower: Array, upper: Array) -> Array:
    """Which of the ``(n, dim)`` points lie in a closed box."""
    return ((points >= lower[None]) & (points <= upper[None])).all(axis=1)


def along(table: Array, place: Array) -> Array:
    """``table[i, place[..., i]]`` for each axis i."""
    xp = namespace(table, place)
    return pick(table, (xp.broadcast_to(indices(len(table), xp), place.shape), place))


def search_axes(axes: Array, values: Array) -> Array:
    """For ``(..., dim)`` values, how many entries of each axis lie below them."""
    xp = namespace(axes, values)
    places = [search_sorted(axis, values[..., i], "left") for i, axis in enumerate(axes)]
    return xp.stack(places, axis=-1)


def _sort_axes(axes: Array) -> tuple[Array, Array, Array]:
    """Each row ascending, the count of distinct values up to each entry, and the old places."""
    xp = namespace(axes)
    places = xp.argsort(axes, axis=1, stable=True).astype(np.int32)
    axes = xp.take_along_axis(axes, places, axis=1)
    is_new = xp.pad(axes[:, 1:] > axes[:, :-1], [(0, 0), (1, 0)], constant_values=True)
    return axes, xp.cumsum(is_new, axis=1, dtype=np.int32), places


def index_grid(grid: Grid, lengths: AnyArray | None) -> SampleIndex:
    """The index of a `Source`, for a grid with that many real lines on each axis."""
    xp = namespace(grid)
    longest = max(grid.shape)
    real = np.array(grid.shape, np.int32) if lengths is None else lengths
    axes = xp.stack([xp.pad(axis, (0, longest - len(axis))) for axis in grid.axes])
    axes = xp.where(indices(longest, xp)[None] < real[:, None], axes, np.inf)
    axes, distinct, places = _sort_axes(axes)
    strides = np.array([math.prod(grid.shape[i + 1 :]) for i in range(grid.dim)], np.int32)
    order = xp.where(axes < np.inf, places, 0) * strides[:, None]
    return {"axes": axes, "distinct": distinct, "order": order, "cells": None}


def _z_curve(axes: Array, distinct: Array, places: Array) -> Array:
    """Each sample's place on the curve: the interleaved leading bits of its ranks on the axes.

    Ranks, unlike coordinates, even out any clustering.
    """
    xp = namespace(axes)
    dim = len(axes)
    bits = min(30 // dim, 10)
    ranks = put(xp.zeros_like(places), (indices(dim, xp)[:, None], places), distinct - 1)
    values = xp.where(axes < np.inf, distinct, 1).max(axis=1, keepdims=True)
    levels = (ranks.astype(np.float32) / values.astype(np.float32) * 2**bits).astype(np.int32)
    shifts = np.arange(bits * dim, dtype=np.int32).reshape(bits, dim, 1)
    return count(count((levels[None] >> shifts // dim & 1) << shifts, axis=0), axis=0)


def in_use(x: Array, w: Array, domain: Array) -> Array:
    """The samples that have weight, and lie within `reach`."""
    return inside(x, *reach(domain)) & (w > 0).any(axis=1)


def index_points(x: Array, used: Array) -> SampleIndex:
    """The index of a `Source`, for the ``used`` ones of some scattered samples."""
    xp = namespace(x, used)
    size, dim = x.shape
    axes, distinct, places = _sort_axes(xp.where(used[None], x.T, np.inf))
    key = xp.where(used, _z_curve(axes, distinct, places), 2**30)
    rows = xp.argsort(key, stable=True).astype(np.int32) if dim > 1 else places[0]
    rows = xp.where(pick(used, rows), rows, -1)
    order = xp.pad(rows, (0, -size % _CELL), constant_values=-1).reshape(-1, _CELL)
    points = pick(x, xp.maximum(order, 0))
    real = order[..., None] >= 0
    lower = xp.where(real, points, np.inf).min(axis=1)
    upper = xp.where(real, points, -np.inf).max(axis=1)
    cells = xp.stack([lower, upper], axis=1)
    return {"axes": axes, "distinct": distinct, "order": order, "cells": cells}


def without_copies(source: Source, *, plan: Plan) -> Source:
    """The source in which the first of several equal rows has the weight of them all.

    Least squares is the same on it. But a copy is no evidence that a fit predicts its original.
    """
    if plan.grid:
        return source
    xp = namespace(source)
    row_weights = source.w.max(axis=1)
    # Rows are equal only if their groups of outputs share the row's weight alike.
    shares = source.w / xp.where(row_weights > 0, row_weights, 1)[:, None]
    values = xp.concatenate([source.y.reshape(len(shares), -1), shares], axis=1)
    merged = merge_copies(source.x, values, row_weights)
    merged *= row_weights.sum() / merged.sum()  # The priors refer to the weights as they came.
    w = merged[:, None] * shares
    return source._replace(w=w, **index_points(source.x, in_use(source.x, w, source.domain)))


def _list_rows(source: Source, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The rows of the scattered samples in a box, along the Z-curve, and their number."""
    assert source.cells is not None
    met = ((source.cells[:, 0] <= upper[None]) & (source.cells[:, 1] >= lower[None])).all(axis=1)
    ends = running_sum(met)
    group = min(chunk_rows(2**14, minimum=1), len(met))

    def add(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        position = number * group + indices(group)
        cells = take(source.order, owner(ends, position)[0])
        rows = jnp.where((position < ends[-1])[:, None], cells, -1).ravel()
        keep = (rows >= 0) & inside(take(source.x, jnp.maximum(rows, 0)), lower, upper)
        filled = carry[1] + running_sum(keep)
        target = jnp.where(keep, filled - 1, len(source.x))
        return carry[0].at[target].set(rows, mode="drop"), filled[-1]

    nothing = jnp.zeros(len(source.x), jnp.int32), jnp.int32(0)
    return lax.fori_loop(jnp.int32(0), largest(-(-ends[-1] // group)), add, nothing)


def ranges(source: Source, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """For ``(..., dim)`` intervals: their start on the axes, entries and distinct values."""
    xp = namespace(lower)
    # One search serves both ends: no coordinate lies between a float and the next.
    start, stop = search_axes(source.axes, xp.stack([lower, next_above(upper)]))
    last = source.axes.shape[1] - 1
    ends = along(source.distinct, xp.clip(xp.stack([start, stop - 1]), 0, last))
    return start, stop - start, xp.where(stop > start, ends[1] - ends[0] + 1, 0)


def select_window(source: Source, window: Array) -> Selection:
    """Find the samples in a window."""
    lower, upper = open_ended(window, source.outer, reach(source.domain))
    start, length, distinct = ranges(source, lower, upper)
    if source.cells is None:
        return Selection(length.prod(dtype=jnp.int32), start, length, distinct, None)
    rows, size = _list_rows(source, lower, upper)
    return Selection(size, start, length, distinct, rows)


def rows_at(source: Source, selection: Selection, place: Array) -> tuple[Array, Array]:
    """The rows at some places in a selection, and which of those places it has."""
    real = place < selection.size
    place = jnp.where(real, place, 0)
    if selection.rows is not None:
        return take(selection.rows, place), real
    sizes = jnp.maximum(selection.length, 1)
    steps = place[:, None] // (jnp.cumprod(sizes, dtype=jnp.int32) // sizes)[None] % sizes[None]
    lines = jnp.minimum(selection.start[None] + steps, source.axes.shape[1] - 1)
    return count(along(source.order, lines), axis=1), real


def tile_size(plan: Plan, terms: int) -> int:
    """Samples per step of a loop, for a box with that many terms."""
    wanted = max(2 ** round(math.log2(terms)), 256 // plan.dim, 64)
    return min(wanted * (1 + chunk_rows(2**20, 0) // 2), chunk_rows(512), plan.samples)


def tile_shape(plan: Plan, side: int) -> np.ndarray:
    """The same on a grid: lines of each axis, for a box with exponents below ``side``."""
    assert plan.grid
    wanted = max(side, round(chunk_rows(_FLOATS_PER_GRID_SAMPLE) ** (1 / plan.dim)))
    return np.minimum(plan.grid, wanted).astype(np.int32)


def count_tiles(selection: Selection, size: int) -> Array:
    """How many tiles of ``size`` samples hold a selection; in a batch, the largest."""
    return largest(-(-selection.size // size))


def read_tile(
    source: Source, selection: Selection, size: int, number: Array
) -> tuple[Array, Array, Array]:
    """x, y and w of one tile of ``size`` samples. Padding has weight 0."""
    rows, real = rows_at(source, selection, number * size + indices(size))
    return take(source.x, rows), take(source.y, rows), jnp.where(real, take(source.w, rows), 0)


def fold_samples(
    f: Callable[[T, Array, Array, Array], T],
    initial: T,
    source: Source,
    selection: Selection,
    size: int,
) -> T:
    """Fold ``f(carry, x, y, w)`` over tiles of ``size`` samples, with y as ``(M, size)``."""

    def step(number: Array, carry: T) -> T:
        x, y, w = read_tile(source, selection, size, number)
        return f(carry, x, y.T, w)

    return lax.fori_loop(jnp.int32(0), count_tiles(selection, size), step, initial)


def is_own(source: Source, bounds: Array, x: Array) -> Array:
    """Which coordinates of ``(n, dim)`` points lie within the bounds; faces count for one side."""
    lower, upper = open_ended(bounds, source.domain)
    return (x >= lower[None]) & (x < upper[None])


def window_stats(plan: Plan, source: Source, selection: Selection, bounds: Array) -> WindowStats:
    """Count the samples of a window, and find their range."""
    dtype = source.y.dtype
    dim = plan.dim

    # One pass gathers all sums in one array, and all maxima in another. Coordinates and values
    # are within [-1, 1], and their minima are the maxima of their negatives.
    def add(totals: tuple[Array, Array], x: Array, y: Array, w: Array) -> tuple[Array, Array]:
        real = (w > 0).astype(dtype)
        own = is_own(source, bounds, x).all(axis=1).astype(dtype)
        t = jnp.where(w[None] > 0, to_reference(x, bounds).T, 0)
        summands = jnp.concatenate([jnp.stack([real, w, own * real, own * w]), t])
        both = jnp.concatenate([jnp.clip(t, -1, 1), y])
        signed = jnp.where(w[None, None] > 0, jnp.stack([-both, both]), -1)
        return totals[0] + summands.sum(axis=1), jnp.maximum(totals[1], signed.max(axis=2))

    zeros = jnp.zeros(4 + dim, dtype), jnp.full((2, dim + source.y.shape[1]), -1, dtype)
    sums, (negated, upper) = fold_samples(add, zeros, source, selection, tile_size(plan, 256))
    samples, weight, own, own_weight = sums[:4]
    span = jnp.maximum(upper + negated, 0)
    return WindowStats(
        samples=samples,
        weight=weight,
        own=own,
        own_weight=own_weight,
        centre=from_reference(sums[4:] / jnp.maximum(samples, 1), bounds),
        filled=span[:dim] / 2,
        middle=(upper - negated)[dim:] / 2,
        span=span[dim:],
    )
