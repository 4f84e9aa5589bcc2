"""Derivatives of the leaves' coefficients in the samples, with the partition held fixed."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._adaptive.box import project
from jaxreg._adaptive.levels import Source, block_size, over_groups, size_class
from jaxreg._adaptive.plan import Plan
from jaxreg._adaptive.state import State, in_blocks, indices, owner, pick, running_sum
from jaxreg._basis.ranked import Terms, ranked_terms
from jaxreg._basis.recurrence import chebyshev
from jaxreg._core.chunks import chunk_rows, side_by_side
from jaxreg._core.kernel import with_derivative
from jaxreg._core.linalg import nan_unless, take
from jaxreg._solve.implicit import solution_tangent
from jaxreg._space.domain import to_reference

Data = tuple[Array, Array, Array | None]  # points (N, dim), values (N, G, M), weights (N, G)

_TILE = 64


def _entries(plan: Plan, terms: Terms, state: State, box: Array) -> tuple[Array, Array]:
    """An index ``(K, G)`` of one box's coefficients in the pool; past its end for absent terms."""
    place, degrees = take(state.offset, box) + indices(len(terms)), take(state.fits.degrees, box)
    rows = jnp.where(terms.degree[:, None] <= degrees[None], place[:, None], plan.pool)
    return rows, jnp.broadcast_to(indices(len(degrees))[None], rows.shape)


def _read(pool: Array, entries: tuple[Array, Array]) -> Array:
    return pool.at[entries].get(mode="fill", fill_value=0)


def _normal_residual(
    plan: Plan, source: Source, state: State, leaves: Array, data: Data, pool: Array
) -> Array:
    """``R^T W (y - R c)`` of every leaf, laid out like the pool.

    Reverse mode needs a loop of fixed length, so the leaves' samples are cut into as many tiles as
    there can be, and the steps that hold none are skipped.
    """
    terms = ranked_terms(plan.dim, plan.max_degree, plan.p)
    split = terms.split(pool.shape[2])
    count = state.boxes.length.reshape(plan.boxes, -1).prod(axis=1, dtype=jnp.int32)
    ends = running_sum(jnp.where(leaves, -(-count // _TILE), 0))
    most = min(plan.fanout + 1, 32) * plan.samples // _TILE + plan.boxes + 1
    group = min(most, chunk_rows(_TILE * split.floats_per_row(math.prod(pool.shape[1:])), 4))
    number = indices(-(-most // group) * group)
    box, tile = owner(ends, number)

    def rows_of(box: Array, tile: Array) -> tuple[Array, Array]:
        return source.listed(
            plan, state.rows, pick(state.boxes, box), tile * _TILE + indices(_TILE)
        )

    def one(box: Array, real: Array, x: Array, y: Array, w: Array | None) -> Array:
        t = jnp.where(real[:, None], to_reference(x, take(state.boxes.window, box)), 0)
        factors = split.factors(chebyshev(terms.top, t.T))
        series = _read(pool, _entries(plan, terms, state, box))
        residual = y - split.apply(factors, series.reshape(len(terms), -1)).reshape(y.shape)
        weighted = jnp.where(real[:, None, None], residual * (1 if w is None else w[..., None]), 0)
        return split.adjoint(factors, weighted.reshape(_TILE, -1)).reshape(series.shape)

    @jax.checkpoint
    def part(tiles: Any) -> Array:
        nothing = jnp.zeros((group, len(terms), *pool.shape[1:]), pool.dtype)
        return lax.cond(tiles[1].any(), lambda: jax.vmap(one)(*tiles), lambda: nothing)

    def step(total: Array, tiles: Any) -> tuple[Array, None]:
        entries = jax.vmap(partial(_entries, plan, terms, state))(tiles[0])
        return total.at[entries].add(part(tiles), mode="drop"), None

    row, real = jax.vmap(rows_of)(box, tile)
    tiles = box, real & (number < ends[-1])[:, None], *pick(data, row)
    tiles = jax.tree.map(lambda a: a.reshape(-1, group, *a.shape[1:]), tiles)
    total = lax.scan(step, jnp.zeros_like(pool), tiles)[0]
    return nan_unless(ends[-1] <= len(number), total)


def _solve(plan: Plan, source: Source, state: State, leaves: Array, rhs: Array) -> Array:
    """Apply each leaf's inverse Gram matrix. Factors are made anew: storing them costs K^2 each."""
    result, classes = jnp.zeros_like(rhs), size_class(plan, state.fits.degree)

    def step(terms: Terms, boxes: Array, _: Array, result: Array) -> Array:
        def one(index: Array) -> tuple[tuple[Array, Array], Array]:
            def group(source: Source, b: Array, degree: Array) -> Array:
                operator = source.operator(plan, terms, state.rows, pick(state.boxes, index))
                return operator.back(project(operator, terms, degree[0], b, 0.0))

            entries, degrees = _entries(plan, terms, state, index), take(state.fits.degrees, index)
            return entries, over_groups(group, source, _read(rhs, entries), degrees[None]).swapaxes(
                0, 1
            )

        entries, solved = side_by_side(one, boxes)
        return result.at[entries].set(solved, mode="drop")

    for number, top in enumerate(plan.classes):
        terms = ranked_terms(plan.dim, min(top, plan.max_degree), plan.p)
        size = block_size(plan, source, terms)
        result = in_blocks(leaves & (classes == number), size, partial(step, terms), result)
    return result


def _tangent(pool: Array, args: Any, tangents: Any, *, plan: Plan) -> Array:
    data, (source, state, leaves) = args
    leaves = leaves & (state.fits.degree >= 0) & (state.offset >= 0)
    residual = partial(_normal_residual, plan, source, state, leaves)
    homogeneous = data[0], jnp.zeros_like(data[1]), data[2]
    return solution_tangent(
        lambda data: residual(data, pool),
        lambda pool: -residual(homogeneous, pool),
        partial(_solve, plan, source, state, leaves),
        data,
        tangents[0],
    )


@with_derivative(_tangent)
def coefficients(data: Data, found: tuple[Source, State, Array], *, plan: Plan) -> Array:
    """The pool of a finished search, as a function of ``data``. The array marks the leaves."""
    return found[1].pool
