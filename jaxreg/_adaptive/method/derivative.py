"""Derivatives of the leaves' coefficients in the samples, with the tree held fixed.

Each leaf satisfies ``R^T W (y - R c) - penalties * c = 0``, which `jaxreg._least_squares.implicit`
differentiates.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._adaptive.base.plan import Plan
from jaxreg._adaptive.box.shrink import penalties
from jaxreg._adaptive.method import leaves
from jaxreg._adaptive.run.steps import Traced
from jaxreg._adaptive.samples.request import Observations
from jaxreg._adaptive.samples.source import Selection, Source, rows_at, select_window
from jaxreg._adaptive.solve import dense
from jaxreg._core.chunks import chunk_rows, largest
from jaxreg._core.kernel import per_platform, with_derivative
from jaxreg._core.limits import MAX_INT32
from jaxreg._core.linalg import nan_unless, take
from jaxreg._core.ragged import count, indices, owner, pick, put, running_sum
from jaxreg._least_squares.fold import Chunk, Whole
from jaxreg._least_squares.implicit import inverse_of, solution_tangent
from jaxreg._least_squares.refine import misfit
from jaxreg._model.tree import Tree, read, slots

_TILE = 64  # samples
_MOST_WINDOWS = 32  # that a sample is in, on average


class _Tiles(NamedTuple):
    """The samples of the leaves in tiles, of which one pass takes a fixed number T."""

    leaf: Array  # (T,)
    rows: Array  # (T, _TILE); -1 for padding


def _passes(plan: Plan) -> tuple[int, int]:
    """The most passes, and the tiles of each.

    One pass has room for each sample in the windows that meet at a corner, and a spare tile per
    leaf. That is usually all. But the windows of every level may reach into a cluster.
    """
    leaves = plan.extent.leaves
    windows = min(2**plan.dim + 1, _MOST_WINDOWS, leaves)
    tiles = min(windows * plan.samples // _TILE + leaves + 1, MAX_INT32 // _TILE)
    return min(-(-leaves // windows), plan.extent.depth + 1, MAX_INT32 // tiles), tiles


def _nth_leaf(source: Source, tree: Tree, number: Array) -> tuple[Array, Selection]:
    leaf = owner(running_sum(tree.child == 0), number)[0]
    return leaf, select_window(source, take(tree.window, leaf))


@per_platform
def _count_tiles(source: Source, tree: Tree, *, plan: Plan) -> Array:
    """For each leaf in turn, the number of its tiles and of all before them."""

    def add_leaf(number: Array, tiles: Array) -> Array:
        return tiles.at[number].set(-(-_nth_leaf(source, tree, number)[1].size // _TILE))

    none = jnp.zeros(plan.extent.leaves, jnp.int32)
    return running_sum(lax.fori_loop(jnp.int32(0), count(tree.child == 0), add_leaf, none))


def _list_tiles(plan: Plan, source: Source, tree: Tree, ends: Array, first: Array) -> _Tiles:
    """The tiles of one pass, from the ``first`` on."""
    most = _passes(plan)[1]
    at_once = min(chunk_rows(2**15, minimum=1), most)

    def add_leaf(number: Array, found: _Tiles) -> _Tiles:
        leaf, selection = _nth_leaf(source, tree, number)
        needed = -(-selection.size // _TILE)
        start = take(ends, number) - needed - first

        def add_tiles(step: Array, found: _Tiles) -> _Tiles:
            tile = step * at_once + indices(at_once)
            rows, real = rows_at(source, selection, tile[0] * _TILE + indices(at_once * _TILE))
            rows = jnp.where(real, rows, -1).reshape(at_once, _TILE)
            place = jnp.where((tile < needed) & (start + tile >= 0), start + tile, most)
            return put(found, place, _Tiles(jnp.full_like(tile, leaf), rows))

        return lax.fori_loop(jnp.int32(0), largest(-(-needed // at_once)), add_tiles, found)

    empty = _Tiles(jnp.zeros(most, jnp.int32), jnp.full((most, _TILE), -1, jnp.int32))
    lowest, highest = owner(ends, jnp.stack([first, jnp.minimum(first + most, ends[-1]) - 1]))[0]
    return lax.fori_loop(lowest, highest + 1, add_leaf, empty)


def _tile_residual(
    plan: Plan, tree: Tree, leaf: Array, real: Array, samples: Observations, series: Array
) -> Array:
    """One tile's share of its leaf's normal residual, shaped like the ``series``, ``(K, G, M)``."""
    x, y, w = samples
    w = jnp.where(real[:, None], w, 0)
    exponents = read(tree.exponents, slots(tree, leaf, len(series)))
    table = dense.table_at(plan.max_degree, take(tree.window, leaf), x, w.max(axis=1))
    # All groups go side by side, as columns with weights of their own.
    y, w = (jnp.broadcast_to(a, y.shape).reshape(_TILE, -1) for a in (y, w[..., None]))
    chunk = Chunk(dense.Listed(table, exponents), y, w)
    return misfit(Whole(chunk), series.reshape(len(series), -1)).normal.reshape(series.shape)


def _pass_residual(plan: Plan, data: Observations, pool: Array, tree: Tree, tiles: _Tiles) -> Array:
    """What some tiles add to ``R^T W (y - R c)`` of their leaves, laid out like the pool.

    Reverse mode needs a loop of fixed length, so it runs over as many tiles as there can be, and
    skips the steps that hold none.
    """
    terms = plan.extent.terms

    @jax.checkpoint
    def shares(leaf: Array, real: Array, samples: Observations, series: Array) -> Array:
        def compute() -> Array:
            return jax.vmap(partial(_tile_residual, plan, tree))(leaf, real, samples, series)

        return lax.cond(real.any(), compute, lambda: jnp.zeros_like(series))

    def add(total: Array, block: tuple[Array, Array, Observations]) -> tuple[Array, None]:
        place = jax.vmap(lambda leaf: slots(tree, leaf, terms))(block[0])
        return total.at[place].add(shares(*block, read(pool, place)), mode="drop"), None

    at_once = min(len(tiles.leaf), chunk_rows(terms * (pool[0].size + _TILE // 4), minimum=4))
    padding = -len(tiles.leaf) % at_once
    leaf = jnp.pad(tiles.leaf, (0, padding)).reshape(-1, at_once)
    rows = jnp.pad(tiles.rows, [(0, padding), (0, 0)], constant_values=-1)
    rows = rows.reshape(-1, at_once, _TILE)
    blocks = leaf, rows >= 0, pick(data, jnp.maximum(rows, 0))
    return lax.scan(add, jnp.zeros_like(pool), blocks)[0]


@per_platform
def _normal_residual(
    data: Observations, pool: Array, source: Source, tree: Tree, ends: Array, *, plan: Plan
) -> Array:
    """``R^T W (y - R c) - penalties * c`` of every leaf. Passes without tiles are skipped."""
    passes, most = _passes(plan)

    @jax.checkpoint
    def one_pass(first: Array, data: Observations, pool: Array) -> Array:
        def compute() -> Array:
            tiles = _list_tiles(plan, source, tree, ends, first)
            return _pass_residual(plan, data, pool, tree, tiles)

        return lax.cond(first < largest(ends[-1]), compute, lambda: jnp.zeros_like(pool))

    def add(total: Array, first: Array) -> tuple[Array, None]:
        return total + one_pass(first, data, pool), None

    holder = owner(tree.offset + tree.size, indices(len(pool)))[0]
    penalty = jax.vmap(penalties)(take(tree.prior, holder), tree.exponents[:, None])
    total = lax.scan(add, -penalty[..., None] * pool, most * indices(passes))[0]
    return nan_unless(ends[-1] <= passes * most, total)


@per_platform
def _solve(source: Source, tree: Tree, rhs: Array, *, plan: Plan) -> Array:
    """Apply each leaf's inverse matrix. Factors are made anew: storing them costs K^2 each."""
    return leaves.solve(Traced(plan, same_boxes=True), source, tree, rhs).pool


def _tangent(
    pool: Array,
    args: tuple[Observations, tuple[Source, Tree, Array]],
    tangents: tuple[Observations, object],
    *,
    plan: Plan,
) -> Array:
    data, (source, tree, _) = args
    residual = partial(_normal_residual, plan=plan)
    ends = _count_tiles(source, tree, plan=plan)
    # Where y is 0, the normal residual of c is -G c.
    homogeneous = data[0], jnp.zeros_like(data[1]), data[2]
    inverse = inverse_of(
        lambda pool: -residual(homogeneous, pool, source, tree, ends),
        partial(_solve, source, tree, plan=plan),
    )
    return solution_tangent(
        lambda data: residual(data, pool, source, tree, ends), inverse, data, tangents[0]
    )


@with_derivative(_tangent)
def coefficients(data: Observations, found: tuple[Source, Tree, Array], *, plan: Plan) -> Array:
    """The pool that was ``found``, as a function of the ``data``."""
    return found[2]
