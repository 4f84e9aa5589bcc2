"""Derivatives of the leaves' coefficients in the samples, with the tree held fixed.

Each leaf satisfies ``R^T W (y - R c) - penalties * c = 0``, which `jaxreg._solve.implicit`
differentiates.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._adaptive.method.shrink import penalties
from jaxreg._adaptive.request import Observations
from jaxreg._adaptive.run.plan import Plan
from jaxreg._adaptive.run.steps import Traced
from jaxreg._adaptive.samples.source import Source, rows_at, select_window
from jaxreg._adaptive.solve import dense, leaves
from jaxreg._core.chunks import chunk_rows, largest
from jaxreg._core.kernel import per_platform, with_derivative
from jaxreg._core.limits import MAX_INT32
from jaxreg._core.linalg import nan_unless, take
from jaxreg._core.ragged import indices, owner, pick, put, running_sum
from jaxreg._model.tree import Tree, read, slots
from jaxreg._solve.fold import Chunk, Whole
from jaxreg._solve.implicit import inverse_of, solution_tangent
from jaxreg._solve.refine import misfit

_TILE = 64  # samples
_MOST_WINDOWS = 32  # that a sample is in, on average


class _Tiles(NamedTuple):
    """The samples of all leaves, in a fixed number T of tiles."""

    leaf: Array  # (T,)
    rows: Array  # (T, _TILE); -1 for padding
    used: Array  # how many tiles that takes; above T if they did not fit


def _most_tiles(plan: Plan) -> int:
    """Room for each sample in the windows that meet at a corner, and a spare tile per leaf."""
    windows = min(2**plan.dim + 1, _MOST_WINDOWS, plan.extent.leaves)
    return min(windows * plan.samples // _TILE + plan.extent.leaves + 1, MAX_INT32 // _TILE)


@per_platform
def _list_tiles(source: Source, tree: Tree, *, plan: Plan) -> _Tiles:
    most = _most_tiles(plan)
    ends = running_sum(tree.child == 0)
    at_once = min(chunk_rows(2**15, minimum=1), most)

    def add_leaf(number: Array, found: _Tiles) -> _Tiles:
        leaf = owner(ends, number)[0]
        selection = select_window(source, take(tree.window, leaf))
        needed = -(-selection.size // _TILE)

        def add_tiles(step: Array, lists: tuple[Array, Array]) -> tuple[Array, Array]:
            tile = step * at_once + indices(at_once)
            rows, real = rows_at(source, selection, tile[0] * _TILE + indices(at_once * _TILE))
            rows = jnp.where(real, rows, -1).reshape(at_once, _TILE)
            place = jnp.where(tile < needed, found.used + tile, most)
            return put(lists, place, (jnp.full_like(tile, leaf), rows))

        lists = lax.fori_loop(jnp.int32(0), largest(-(-needed // at_once)), add_tiles, found[:2])
        return _Tiles(lists[0], lists[1], jnp.minimum(found.used + needed, most + 1))

    empty = _Tiles(jnp.zeros(most, jnp.int32), jnp.full((most, _TILE), -1, jnp.int32), jnp.int32(0))
    return lax.fori_loop(jnp.int32(0), ends[-1], add_leaf, empty)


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


@per_platform
def _normal_residual(
    data: Observations, pool: Array, tree: Tree, tiles: _Tiles, *, plan: Plan
) -> Array:
    """``R^T W (y - R c) - penalties * c`` of every leaf, laid out like the pool.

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

    holder = owner(tree.offset + tree.size, indices(len(pool)))[0]
    penalty = jax.vmap(penalties)(take(tree.prior, holder), tree.exponents[:, None])
    total = lax.scan(add, -penalty[..., None] * pool, blocks)[0]
    return nan_unless(tiles.used <= len(tiles.leaf), total)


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
    tiles = _list_tiles(source, tree, plan=plan)
    # Where y is 0, the normal residual of c is -G c.
    homogeneous = data[0], jnp.zeros_like(data[1]), data[2]
    inverse = inverse_of(
        lambda pool: -residual(homogeneous, pool, tree, tiles),
        partial(_solve, source, tree, plan=plan),
    )
    return solution_tangent(
        lambda data: residual(data, pool, tree, tiles), inverse, data, tangents[0]
    )


@with_derivative(_tangent)
def coefficients(data: Observations, found: tuple[Source, Tree, Array], *, plan: Plan) -> Array:
    """The pool that was ``found``, as a function of the ``data``."""
    return found[2]
