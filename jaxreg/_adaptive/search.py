"""From samples to a tree: fit, score and choose in each box, split, and at last prune."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._adaptive import choose, derivative, ladder, leaves, literal, prune, shrink, split
from jaxreg._adaptive.blocks import Span, in_blocks
from jaxreg._adaptive.leaves import Solved
from jaxreg._adaptive.plan import LOOKAHEAD, Plan
from jaxreg._adaptive.request import FINEST_TOL, Request, Setting, finite_data, prepare
from jaxreg._adaptive.score import ratio
from jaxreg._adaptive.source import Source
from jaxreg._adaptive.state import Box, Fit, Goal, State
from jaxreg._adaptive.steps import Runner, working_space
from jaxreg._core.convert import namespace
from jaxreg._core.kernel import per_platform
from jaxreg._core.linalg import nan_unless
from jaxreg._core.ragged import count, indices, pick, put, running_sum
from jaxreg._core.sharding import compiled
from jaxreg._model.tree import Tree

# In eps times the largest value, the least error that a leaf claims.
_LEAST_ERROR = 2


class Found(NamedTuple):
    """A tree with the polynomials of its leaves."""

    setting: Setting
    tree: Tree
    solved: Solved
    donors: Array  # (C, G): from `leaves.donors`


class Measured(NamedTuple):
    """How good the leaves of a tree are."""

    fits: Fit
    gaps: Array  # (C,): from `leaves.face_gaps`
    exhausted: Array


class Outcome(NamedTuple):
    """The model's arrays, and what a warning needs to name a cause."""

    tree: Tree
    pool: Array  # (P, columns)
    measured: Measured  # with its gaps in the units of y
    whole: Array  # (C,): whether the samples determine the leaf's terms
    spoilt: Array  # (columns,)
    finest: Array
    covered: Array  # whether every output has samples in the domain


def _fit_boxes(
    fits: Fit,
    chosen: Array,
    span: Span,
    boxes: Box,
    attempt: Array,
    source: Source,
    goal: Goal,
    *,
    plan: Plan,
    kind: int,
    block: int,
    rows: int,
) -> Fit:
    """Fit, score and choose in the ``chosen`` boxes of one size class."""
    climb = (
        partial(literal.climb, plan, kind, rows)
        if plan.literal
        else partial(ladder.climb, plan, kind, goal)
    )

    def fit(index: Array) -> Fit:
        return choose.fit_box(plan, kind, climb, source, goal, pick(boxes, index))

    def store(fits: Fit, index: Array, new: Fit) -> Fit:
        # An attempt without overlap counts only if it passes, and shows that the overlap did harm.
        old = pick(fits, jnp.minimum(index, plan.boxes - 1))
        harmed = (old.error > 10 * new.error) | (old.size >= 2 * new.size)
        in_vain = new.bare & ~(new.passed & harmed) & (attempt > 0)
        return put(fits, jnp.where(in_vain, plan.boxes, index), new)

    return in_blocks(fit, store, fits, chosen, block, span)


def _shrink_boxes(
    fits: Fit,
    chosen: Array,
    span: Span,
    state: State,
    source: Source,
    *,
    plan: Plan,
    kind: int,
    block: int,
    rows: int,
) -> Fit:
    def fit(index: Array) -> Fit:
        return shrink.shrink_box(plan, kind, source, *pick((state.boxes, state.fits), index))

    return in_blocks(fit, put, fits, chosen, block, span)


def _round_of_fits(run: Runner, setting: Setting, state: State) -> State:
    plan, source = run.plan, setting.source
    classes = [(size, working_space(plan, source, size, bool(plan.grid))) for size in plan.classes]
    rows = run.rows(state.fits.samples, state.boxes.parent, state.pending)
    rest = state.boxes, state.attempt, source, setting.goal
    return state._replace(
        fits=run.by_class(_fit_boxes, state.fits, state.pending, classes, *rest, rows=rows)
    )


def _shrink(run: Runner, source: Source, state: State, numbers: Array) -> State:
    classes = [(size, working_space(run.plan, source, size)) for size in run.plan.shrunk_classes]
    return state._replace(
        fits=run.by_class(_shrink_boxes, state.fits, numbers, classes, state, source)
    )


def _prune(state: State, *, plan: Plan) -> tuple[prune.Pruned, Array]:
    """The pruning, and the class of each box that is to be shrunk, or -1."""
    xp = namespace(state)
    pruned, fits, classes = prune.prune(state, plan=plan), state.fits, plan.shrunk_classes
    chosen = pruned.unresolved & (fits.size <= classes[-1]) & (fits.samples > 0)
    return pruned, xp.where(chosen, split.size_class(classes, shrink.wanted_terms(plan, fits)), -1)


def _solve(run: Runner, setting: Setting, tree: Tree, rows: int = 0) -> Found:
    solved = leaves.solve(run, setting.source, tree, rows=rows)
    if not run.needs(solved.empty):
        return Found(setting, tree, solved, jax.device_put(np.zeros(solved.empty.shape, np.int32)))
    return Found(setting, tree, solved, run.call(leaves.donors, tree, solved.empty))


def _gaps(run: Runner, found: Found) -> Array:
    if not run.needs(found.tree.bare):
        return jax.device_put(np.zeros(run.plan.boxes, found.tree.error.dtype))
    return run.call(leaves.face_gaps, found.tree, found.solved.pool)


def search(run: Runner, request: Request) -> tuple[Found, Measured]:
    """Grow a tree towards the tolerance; where that fails, seek the least error of prediction."""
    setting = run.call(prepare, request)
    state = run.keep_books(split.start, setting.source)

    def next_round(state: State) -> State:
        run.announce(state)
        state = _round_of_fits(run, setting, state)
        return run.on_live_boxes(split.advance, state, setting.source, setting.goal)

    state = run.repeat(lambda state: (run.at_hand(state.pending) >= 0).any(), next_round, state)
    pruned, numbers = run.keep_books(_prune, state)
    if run.needs(pruned.unresolved):
        state = _shrink(run, setting.source, state, numbers)
        pruned = run.keep_books(_prune, state)[0]
    tree, fits, exhausted = run.keep_books(prune.pack, state, pruned)
    found = _solve(
        run, setting, tree, run.rows(fits.samples, indices(run.plan.boxes, np), tree.size, 1)
    )
    return found, Measured(fits, _gaps(run, found), exhausted)


def _leaves_as_boxes(source: Source, tree: Tree, *, plan: Plan) -> State:
    """A search in which the leaves of a tree wait to be measured."""
    xp = namespace(tree)
    state = split.start(source, plan=plan)
    ends = xp.pad(running_sum(1 + LOOKAHEAD * count(tree.exponents == 0, axis=1)), (1, 0))
    terms = pick(ends, tree.offset + tree.size) - pick(ends, tree.offset)  # as `Fit.checked`
    shape = tree.degrees.astype(source.y.dtype)
    boxes = state.boxes._replace(bounds=tree.bounds, window=tree.window, shape=shape, terms=terms)
    return split.queue(plan, source, state._replace(boxes=boxes), tree.child == 0)


def _with_priors(state: State, tree: Tree, *, plan: Plan) -> tuple[State, Array]:
    """The fits with the terms and priors of a tree, and the classes of those that are shrunk."""
    holder = jnp.searchsorted(tree.offset + tree.size, indices(plan.pool), side="right")
    caps = jnp.zeros_like(tree.degrees).at[holder].max(tree.exponents + 1, mode="drop")
    fits = state.fits._replace(degrees=tree.degrees, caps=caps, prior=tree.prior)
    numbers = split.size_class(plan.shrunk_classes, tree.size)
    return state._replace(fits=fits), jnp.where(tree.prior[:, 0] > 0, numbers, -1)


def solve_again(run: Runner, request: Request) -> Found:
    """The first half of a refit."""
    assert request.fixed is not None
    return _solve(run, run.call(prepare, request), request.fixed)


def measure_again(run: Runner, found: Found) -> Measured:
    """The second half, which a traced program drops if it does not use the errors."""
    source = found.setting.source
    state = _round_of_fits(run, found.setting, run.keep_books(_leaves_as_boxes, source, found.tree))
    if run.plan.shrunk:
        state = _shrink(run, source, *run.call(_with_priors, state, found.tree))
    return Measured(state.fits, _gaps(run, found), state.exhausted)


def _errors(found: Found, measured: Measured) -> Tree:
    """The tree with the error of each leaf, in the units of y."""
    (source, goal, _, unit, spoilt), tree, fits = found.setting, found.tree, measured.fits
    leaf, columns = tree.child == 0, source.y.shape[2]
    # Where neighbours disagree on a face, one of them is off by at least half the gap.
    largest = jnp.maximum(fits.error, measured.gaps / 2)
    known = (found.solved.whole & ~found.solved.empty).all(axis=1) & ~fits.outside
    rms = jnp.sqrt(ratio(fits.risk, fits.weight * columns))
    error = jnp.where(
        goal.predictive,
        jnp.where(fits.weight > 0, rms, jnp.inf),
        jnp.where(known, largest, jnp.inf),
    )
    error = unit * jnp.maximum(error, _LEAST_ERROR * jnp.finfo(unit.dtype).eps)
    weight = jnp.where(leaf, fits.weight, 0)
    return tree._replace(
        error=jnp.where(leaf, jnp.where(spoilt.any(), jnp.nan, jnp.maximum(error, tree.error)), 0),
        share=ratio(weight, weight.sum()),
        outside=leaf & fits.outside,
    )


def _conclude(
    found: Found, measured: Measured, data: derivative.Data | None, *, plan: Plan
) -> Outcome:
    """Scale back, fill the empty leaves, and mark spoilt outputs. With ``data``, differentiably."""
    setting, tree, solved, donors = found
    pool = solved.pool * setting.scale
    if data is not None:
        pool = derivative.coefficients(data, (setting.source, tree, pool), plan=plan)
    covered = ((tree.child == 0)[:, None] & ~solved.empty).any(axis=0)
    setting = setting._replace(spoilt=setting.spoilt | ~covered[:, None])
    pool = nan_unless(~setting.spoilt, leaves.fill_empty(tree, pool, solved.empty, donors))
    return Outcome(
        _errors(found._replace(setting=setting), measured),
        pool.reshape(plan.pool, setting.spoilt.size),
        measured._replace(gaps=measured.gaps * setting.unit),
        (solved.whole & ~solved.empty).all(axis=1),
        setting.spoilt.ravel(),
        FINEST_TOL * jnp.finfo(pool.dtype).eps * setting.unit,
        covered.all(),
    )


@compiled("plan")
def run_traced(request: Request, *, plan: Plan) -> Outcome:
    """A search or a refit as one differentiable program."""
    run, constant = Runner(plan), lax.stop_gradient(request)
    if plan.refit:  # Refits of different values share most of their work.
        found = per_platform(partial(solve_again, run))(constant)
        measured = per_platform(partial(measure_again, run))(found)
    else:  # Searches of different data share none.
        one_by_one = jax.custom_batching.sequential_vmap(lambda request: search(run, request))
        found, measured = per_platform(one_by_one)(constant)
    data = finite_data(request.samples, found.setting.source.domain[0])[0]
    return _conclude(found, measured, data, plan=plan)


def run_plain(request: Request, plan: Plan, listener: Callable[[int, int], None]) -> Outcome:
    """A search or a refit, step by step."""
    run = Runner(plan, listener)
    if plan.refit:
        found = solve_again(run, request)
        measured = measure_again(run, found)
    else:
        found, measured = search(run, request)
    return run.call(_conclude, found, measured, None)
