"""Solve for the coefficients of a tree's leaves, whose boxes, degrees and priors are fixed."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._adaptive.base.plan import Plan, size_classes
from jaxreg._adaptive.box import literal
from jaxreg._adaptive.box.ladder import first_step_with
from jaxreg._adaptive.box.shrink import penalties
from jaxreg._adaptive.method.rounds import grid_class, size_class
from jaxreg._adaptive.run.blocks import Slotted, in_blocks, most_per_block
from jaxreg._adaptive.run.steps import Runner, working_space
from jaxreg._adaptive.samples.groups import over_groups
from jaxreg._adaptive.samples.source import Source, select_window
from jaxreg._adaptive.solve import dense, gridded
from jaxreg._adaptive.solve.problem import STABLE_RATE, BoxProblem, Tile, fit_terms
from jaxreg._basis import listed
from jaxreg._core.convert import namespace
from jaxreg._core.linalg import take
from jaxreg._core.ragged import count, indices, pick, put
from jaxreg._least_squares.design import Design
from jaxreg._least_squares.fold import Sequential
from jaxreg._model.tree import Tree, middle, read, slots

# The search measured the rate with the terms in another order, so here it gets some slack.
_SOLVABLE_RATE = 4 * STABLE_RATE


class LeafClass(NamedTuple):
    """How a leaf is solved, and in what size."""

    gridded: bool
    size: int


class Solved(NamedTuple):
    """The leaves' polynomials."""

    pool: Array  # (P, G, M)
    whole: Array  # (C, G): whether the samples determine all terms that their axes allow
    empty: Array  # (C, G): whether there are no samples


def _leaf_classes(plan: Plan) -> tuple[LeafClass, ...]:
    """All classes that the leaves may fall in."""
    if not plan.grid:
        return tuple(LeafClass(False, size) for size in size_classes(plan.extent.terms))
    dense_classes = [LeafClass(False, size) for size in plan.shrunk_classes if plan.shrunk]
    return *(LeafClass(True, side) for side in plan.classes), *dense_classes


def _class_numbers(plan: Plan, source: Source, tree: Tree) -> Array:
    """For each leaf, which of the `_leaf_classes` it takes; -1 for other boxes."""
    xp = namespace(tree)
    leaf = tree.child == 0
    if not plan.grid:
        return xp.where(leaf, size_class(size_classes(plan.extent.terms), tree.size), -1)
    shrunk = tree.prior[:, 0] > 0
    dense_number = len(plan.classes) + size_class(plan.shrunk_classes, tree.size)
    number = xp.where(shrunk, dense_number, grid_class(plan, source, tree.window, leaf & ~shrunk))
    return xp.where(leaf, number, -1)


def _unsolved(source: Source, tree: Tree, *, plan: Plan) -> tuple[Solved, Array]:
    """Room for the results, and each leaf's class."""
    xp = namespace(tree)
    flags = xp.zeros((plan.boxes, source.y.shape[1]), bool)
    pool = xp.zeros((plan.pool, *source.y.shape[1:]), source.y.dtype)
    return Solved(pool, flags, flags), _class_numbers(plan, source, tree)


def _entry_steps(plan: Plan, degrees: Array, exponents: Array) -> Array:
    """The first of the steps ``ceil(degrees * t / max(degrees))`` that holds each term."""
    steps = -(-indices(plan.top + 1)[:, None] * degrees[None] // jnp.maximum(degrees.max(), 1))
    shares = take(plan.shares, (jnp.minimum(steps, degrees[None])[:, None], exponents[None]))
    return count(count(shares, axis=2) > listed.BUDGET, axis=0)


def _without_values(samples: Sequential[Tile[Design]]) -> Sequential[Tile[Design]]:
    """The same samples with y = 0, so that the right-hand side is only what is given."""

    def read(number: Array) -> Tile[Design]:
        tile = samples.read(number)
        return replace(tile, y=jnp.zeros_like(tile.y))

    return samples._replace(read=read)


def _solve_problem(
    problem: BoxProblem, entry: Array, columns: int, penalty: Array | None, rhs: Array | None
) -> tuple[Array, Array, Array]:
    """The fit, or else ``G^-1 rhs``, and the flags of `Solved`.

    Steps that the samples cannot determine stay 0. A penalty determines them all.
    """
    factor = problem.factor(entry)
    unstable = problem.present & ~(factor.rate < _SOLVABLE_RATE)
    if penalty is not None:
        unstable &= ~penalty.any()
    active = problem.present & (entry < first_step_with(entry, unstable))
    samples = problem.samples if rhs is None else _without_values(problem.samples)
    fit = fit_terms(samples, factor, active, columns, penalty=penalty, rhs=rhs)
    return fit.coefficients, ~unstable.any(), ~active.any()


def _in_grid_order(plan: Plan, side: int, place: Array, exponents: Array) -> tuple[Array, Array]:
    """The terms of a grid's size class, and the slot of each if the leaf has it."""
    terms = gridded.terms(plan, side)
    nowhere = jnp.full(terms.max(axis=0) + 1, plan.pool, jnp.int32)
    places = nowhere.at[tuple(exponents.T)].min(place, mode="drop")
    return take(places, tuple(terms.T)), jnp.asarray(terms)


def _solve_leaf(
    leaf: Array,
    source: Source,
    tree: Tree,
    rhs: Array | None,
    *,
    plan: Plan,
    kind: LeafClass,
    rows: int,
) -> Solved:
    """One leaf's share of the results."""
    window = take(tree.window, leaf)
    box = take(tree.bounds, leaf), window
    selection = select_window(source, window)
    place = slots(tree, leaf, plan.extent.terms if kind.gridded else kind.size)
    exponents = read(tree.exponents, place)
    if kind.gridded:
        place, exponents = _in_grid_order(plan, kind.size, place, exponents)
    member = place < plan.pool
    resolved = (exponents < selection.distinct[None]).all(axis=1)
    present = member & (resolved | (take(tree.prior, leaf)[0] > 0))
    entry = _entry_steps(plan, take(tree.degrees, leaf), exponents)
    columns = source.y.shape[-1]

    def group(source: Source, rhs: Array | None = None) -> tuple[Array, Array, Array]:
        if kind.gridded:
            problem = gridded.problem(plan, kind.size, source, selection, box)
            return _solve_problem(problem._replace(present=present), entry, columns, None, rhs)
        penalty = penalties(take(tree.prior, leaf), exponents)
        if plan.literal and rhs is None:
            terms = exponents, present, penalty
            return literal.solve(plan, rows, source, selection, window, terms)
        gram = dense.gram_matrix(plan, source, selection, window, exponents)
        held = present & (gram[0, 0] > 0)  # A group may have no samples here.
        ridged = gram + jnp.diag(penalty)
        problem = dense.problem(plan, source, selection, box, exponents, held, ridged)
        return _solve_problem(problem, entry, columns, penalty, rhs)

    given = () if rhs is None else (read(rhs, place),)
    series, whole, empty = over_groups(group, source, *given)
    return Solved(Slotted(place, series.swapaxes(0, 1)), whole, empty)  # type: ignore[arg-type]


def solve(
    run: Runner, source: Source, tree: Tree, rhs: Array | None = None, rows: int = 0
) -> Solved:
    """Solve all leaves for the samples' values, or for a right-hand side laid out like the pool."""
    plan = run.plan
    classes = [
        (way, working_space(plan, source, way.size, way.gridded)) for way in _leaf_classes(plan)
    ]
    solved, numbers = run.keep_books(_unsolved, source, tree)
    boxes = indices(plan.boxes, namespace(numbers))
    shared = (source, tree, rhs)
    return run.by_class(_solve_leaf, solved, boxes, numbers, classes, *shared, rows=rows)


def _nearest(centre: Array, centres: Array, sides: Array, has_samples: Array) -> Array:
    distance = jnp.square((centres - centre[None]) / sides).sum(axis=1, keepdims=True)
    return jnp.argmin(jnp.where(has_samples, distance, jnp.inf), 0).astype(jnp.int32)


def donors(tree: Tree, empty: Array, *, plan: Plan) -> Array:
    """For each leaf and group without samples, the nearest leaf that has some."""
    centres = middle(tree.bounds)
    sides = jnp.diff(tree.bounds[0], axis=0)
    has_samples = (tree.child == 0)[:, None] & ~empty
    size = most_per_block(empty.size * plan.dim, plan.extent.leaves)
    work = jnp.zeros(empty.shape, jnp.int32), empty.any(axis=1), centres
    return in_blocks(_nearest, size, *work, centres, sides, has_samples)


def fill_empty(tree: Tree, pool: Array, empty: Array, donor: Array) -> Array:
    """Make each empty leaf a constant: the first coefficient, or mean level, of its donor."""
    xp = namespace(pool)
    groups = xp.broadcast_to(indices(pool.shape[1], xp), empty.shape)
    levels = pick(pool, (pick(tree.offset, donor), groups))
    return put(pool, (xp.where(empty, tree.offset[:, None], len(pool)), groups), levels)
