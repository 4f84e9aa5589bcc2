"""Derivatives of the leaves' coefficients in the samples, with the tree held fixed.

Each leaf satisfies ``R^T W (y - R c) - penalties * c = 0``, which is differentiated implicitly.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._adaptive.method.shrink import penalties
from jaxreg._adaptive.request import Observations
from jaxreg._adaptive.run.plan import Plan
from jaxreg._adaptive.run.steps import Traced
from jaxreg._adaptive.samples.source import Source, rows_at, select_window
from jaxreg._adaptive.solve import dense, leaves
from jaxreg._basis import listed
from jaxreg._core.chunks import chunk_rows, largest
from jaxreg._core.kernel import per_platform, with_derivative
from jaxreg._core.linalg import nan_unless, take
from jaxreg._core.ragged import indices, owner, pick, put, running_sum
from jaxreg._model.tree import Tree, read, slots
from jaxreg._solve.implicit import inverse_of, solution_tangent

_TILE = 64


@per_platform
def _tiles(source: Source, tree: Tree, *, plan: Plan) -> tuple[Array, Array, Array]:
    """The samples of all leaves in tiles: the leaves, rows (-1 for none), and whether all fit."""
    most = (
        min(2**plan.dim + 1, 32, plan.extent.leaves) * plan.samples // _TILE
        + plan.extent.leaves
        + 1
    )
    most = min(most, (2**31 - 1) // _TILE)
    ends, group = running_sum(tree.child == 0), min(chunk_rows(2**15, minimum=1), most)

    def add_leaf(number: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        leaf, used = owner(ends, number)[0], carry[2]
        selection = select_window(source, take(tree.window, leaf))
        tiles = -(-selection.size // _TILE)

        def add(step: Array, lists: tuple[Array, Array]) -> tuple[Array, Array]:
            tile = step * group + indices(group)
            rows, real = rows_at(source, selection, step * group * _TILE + indices(group * _TILE))
            rows = jnp.where(real, rows, -1).reshape(group, _TILE)
            return put(lists, jnp.where(tile < tiles, used + tile, most), (leaf + 0 * tile, rows))

        holders, rows = lax.fori_loop(jnp.int32(0), largest(-(-tiles // group)), add, carry[:2])
        return holders, rows, jnp.minimum(used + tiles, most + 1)

    nothing = jnp.zeros(most, jnp.int32), jnp.full((most, _TILE), -1, jnp.int32), jnp.int32(0)
    leaf, rows, used = lax.fori_loop(jnp.int32(0), ends[-1], add_leaf, nothing)
    return leaf, rows, used <= most


@per_platform
def _normal_residual(
    data: Observations, pool: Array, tree: Tree, tiles: tuple[Array, Array, Array], *, plan: Plan
) -> Array:
    """``R^T W (y - R c) - penalties * c`` of every leaf, laid out like the pool.

    Reverse mode needs a loop of fixed length, so it runs over as many tiles as there can be, and
    skips the steps that hold none.
    """
    terms, columns = plan.extent.terms, pool[0].size

    def one(leaf: Array, real: Array, x: Array, y: Array, w: Array, series: Array) -> Array:
        exponents, w = (
            read(tree.exponents, slots(tree, leaf, terms)),
            jnp.where(real[:, None], w, 0),
        )
        table = dense.table_at(plan.max_degree, take(tree.window, leaf), x, w.max(axis=1))
        fitted = listed.apply(table, exponents, series.reshape(terms, columns)).T.reshape(y.shape)
        weighted = (w[..., None] * (y - fitted)).reshape(_TILE, columns)
        return listed.adjoint(table, exponents, weighted.T).reshape(series.shape)

    @jax.checkpoint
    def part(items: tuple[Array, ...]) -> Array:
        return lax.cond(
            items[1].any(), lambda: jax.vmap(one)(*items), lambda: jnp.zeros_like(items[-1])
        )

    def step(total: Array, items: tuple[Array, ...]) -> tuple[Array, None]:
        place = jax.vmap(lambda leaf: slots(tree, leaf, terms))(items[0])
        return total.at[place].add(part((*items, read(pool, place))), mode="drop"), None

    leaf, rows, complete = tiles
    group = min(len(leaf), chunk_rows(terms * (columns + _TILE // 4), minimum=4))
    padding = -len(leaf) % group
    leaf = jnp.pad(leaf, (0, padding)).reshape(-1, group)
    rows = jnp.pad(rows, [(0, padding), (0, 0)], constant_values=-1).reshape(-1, group, _TILE)
    holder = owner(tree.offset + tree.size, indices(len(pool)))[0]
    penalty = jax.vmap(penalties)(take(tree.prior, holder), tree.exponents[:, None])
    items = leaf, rows >= 0, *pick(data, jnp.maximum(rows, 0))
    return nan_unless(complete, lax.scan(step, -penalty[..., None] * pool, items)[0])


@per_platform
def _solve(source: Source, tree: Tree, rhs: Array, *, plan: Plan) -> Array:
    """Apply each leaf's inverse matrix. Factors are made anew: storing them costs K^2 each."""
    return leaves.solve(Traced(plan), source, tree, rhs).pool


def _tangent(
    pool: Array,
    args: tuple[Observations, tuple[Source, Tree, Array]],
    tangents: tuple[Observations, object],
    *,
    plan: Plan,
) -> Array:
    data, (source, tree, _) = args
    residual = partial(_normal_residual, plan=plan)
    tiles = _tiles(source, tree, plan=plan)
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
