"""From samples to a tree: fit, score and choose in each box, split, and at last prune."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxreg._adaptive.method import choose, faces, ladder, prune, rounds, shrink
from jaxreg._adaptive.method.score import ratio
from jaxreg._adaptive.method.state import Box, Fit, Goal, State
from jaxreg._adaptive.request import (
    FINEST_TOL,
    Observations,
    Request,
    Setting,
    finite_data,
    prepare,
)
from jaxreg._adaptive.run.plan import LOOKAHEAD, Plan, size_classes
from jaxreg._adaptive.run.steps import Host, Runner, Traced, working_space
from jaxreg._adaptive.samples.source import Source
from jaxreg._adaptive.solve import derivative, leaves, literal
from jaxreg._adaptive.solve.leaves import Solved
from jaxreg._core.control import while_loop
from jaxreg._core.convert import namespace
from jaxreg._core.kernel import per_platform
from jaxreg._core.linalg import nan_unless
from jaxreg._core.ragged import count, indices, max_by, owner, pick, put, running_sum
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
    on_faces: Array  # (C,): from `faces.face_errors`
    exhausted: Array


class Outcome(NamedTuple):
    """The model's arrays, and what a warning needs to name a cause."""

    tree: Tree
    pool: Array  # (P, columns)
    measured: Measured  # with `on_faces` in the units of y
    whole: Array  # (C,): whether the samples determine the leaf's terms
    finest: Array
    covered: Array  # whether every output has samples in the domain


def _fit_box(box: Box, source: Source, goal: Goal, *, plan: Plan, kind: int, rows: int) -> Fit:
    """Fit, score and choose in one box of a size class."""
    climb = (
        partial(literal.climb, plan, kind, rows)
        if plan.literal
        else partial(ladder.climb, plan, kind, goal)
    )
    return choose.fit_box(plan, kind, climb, source, goal, box)


def _keep_fits(attempt: Array, fits: Fit, boxes: Array, new: Fit) -> Fit:
    """An attempt without overlap counts only if it passes, and shows that the overlap did harm."""
    xp, nowhere = namespace(fits, new), len(fits.size)
    old = pick(fits, xp.minimum(boxes, nowhere - 1))
    harmed = (old.error / 10 > new.error) | (old.size >= 2 * new.size)
    in_vain = new.bare & ~(new.passed & harmed) & (attempt > 0)
    return put(fits, xp.where(in_vain, nowhere, boxes), new)


def _lstsq_rows(run: Runner, samples: Array, chosen: Array) -> int:
    """The rows that ``solver="lstsq"`` pads the matrices of the ``chosen`` boxes to."""
    if not run.plan.literal:
        return 0
    return run.room_for((samples * chosen.astype(np.int32)).max(), size_classes(run.plan.samples))


def _set_up(run: Runner, request: Request) -> Setting:
    return run.on_device(run.keep_books(prepare, request))


def _round_of_fits(run: Runner, setting: Setting, state: State) -> State:
    plan, source = run.plan, setting.source
    classes = [(size, working_space(plan, source, size, bool(plan.grid))) for size in plan.classes]
    rows = _lstsq_rows(run, pick(state.fits.samples, state.boxes.parent), state.pending >= 0)
    store, work = partial(_keep_fits, state.attempt), (state.boxes, state.pending, classes)
    fits = run.by_class(_fit_box, store, state.fits, *work, source, setting.goal, rows=rows)
    return state._replace(fits=fits)


def _shrink_box(item: tuple[Box, Fit], source: Source, *, plan: Plan, kind: int, rows: int) -> Fit:
    return shrink.shrink_box(plan, kind, source, *item)


def _shrink(run: Runner, source: Source, state: State, numbers: Array) -> State:
    classes = [(size, working_space(run.plan, source, size)) for size in run.plan.shrunk_classes]
    work = (state.boxes, state.fits), numbers, classes
    return state._replace(fits=run.by_class(_shrink_box, put, state.fits, *work, source))


def _prune(state: State, *, plan: Plan) -> tuple[prune.Pruned, Array]:
    """The pruning, and the class of each box that is to be shrunk, or -1."""
    xp = namespace(state)
    pruned, fits, classes = prune.prune(state), state.fits, plan.shrunk_classes
    chosen = pruned.unresolved & (fits.size <= classes[-1]) & (fits.samples > 0)
    return pruned, xp.where(chosen, rounds.size_class(classes, shrink.wanted_terms(plan, fits)), -1)


def _solve(run: Runner, setting: Setting, tree: Tree, rows: int = 0) -> Found:
    solved = leaves.solve(run, setting.source, tree, rows=rows)
    donors = namespace(solved).zeros_like(solved.empty, np.int32)
    if run.needs(solved.empty):
        donors = run.call(leaves.donors, tree, solved.empty)
    return Found(setting, tree, solved, donors)


def _on_faces(run: Runner, found: Found, fits: Fit) -> Array:
    """Check the faces of bare leaves. A gap in scattered samples can leave an overlap empty too."""
    setting, tree = found.setting, found.tree
    leaf = (tree.child == 0) & ~fits.outside
    doubted = (fits.passed | ~leaf).all() & (count(leaf) > 1) & setting.goal.validated
    chosen = tree.bare | leaf & (doubted & (not run.plan.grid))
    if not run.needs(chosen):
        return namespace(tree).zeros_like(tree.error)
    return run.call(faces.face_errors, tree, found.solved.pool, setting.source.hull, chosen)


def search(run: Runner, request: Request) -> tuple[Found, Measured]:
    """Grow a tree towards the tolerance; where that fails, seek the least error of prediction."""
    setting = _set_up(run, request)
    state = run.keep_books(rounds.start, setting.source)

    def next_round(state: State) -> State:
        state = _round_of_fits(run, setting, run.begin_round(state))
        return run.keep_books(rounds.advance, state, setting.source, setting.goal)

    state = while_loop(lambda state: (state.pending >= 0).any(), next_round, state)
    pruned, numbers = run.keep_books(_prune, state)
    if run.needs(pruned.unresolved):
        state = _shrink(run, setting.source, state, numbers)
        pruned = run.keep_books(_prune, state)[0]
    tree, fits, exhausted = run.keep_books(prune.pack, state, pruned)
    tree = prune.with_terms(run, tree, fits.caps)
    found = _solve(run, setting, tree, _lstsq_rows(run, fits.samples, tree.child == 0))
    return found, Measured(fits, _on_faces(run, found, fits), exhausted)


def _leaves_as_boxes(source: Source, tree: Tree, *, plan: Plan) -> State:
    """A search in which the leaves of a tree wait to be measured."""
    xp = namespace(tree)
    state = rounds.start(source, plan=plan)
    ends = xp.pad(running_sum(1 + LOOKAHEAD * count(tree.exponents == 0, axis=1)), (1, 0))
    terms = pick(ends, tree.offset + tree.size) - pick(ends, tree.offset)  # as `Fit.checked`
    shape = tree.degrees.astype(source.y.dtype)
    boxes = state.boxes._replace(bounds=tree.bounds, window=tree.window, shape=shape, terms=terms)
    return rounds.queue(plan, source, state._replace(boxes=boxes), tree.child == 0)


def _with_priors(state: State, tree: Tree, *, plan: Plan) -> tuple[State, Array]:
    """The fits with the terms and priors of a tree, and the classes of those that are shrunk."""
    xp = namespace(tree)
    holder = owner(tree.offset + tree.size, indices(plan.pool, xp))[0]
    caps = max_by(holder, tree.exponents + 1, plan.boxes)
    fits = state.fits._replace(degrees=tree.degrees, caps=caps, prior=tree.prior)
    numbers = rounds.size_class(plan.shrunk_classes, tree.size)
    return state._replace(fits=fits), xp.where(tree.prior[:, 0] > 0, numbers, -1)


def solve_again(run: Runner, request: Request) -> Found:
    """The first half of a refit."""
    assert request.fixed is not None
    return _solve(run, _set_up(run, request), request.fixed)


def measure_again(run: Runner, found: Found) -> Measured:
    """The second half, which a traced program drops if it does not use the errors."""
    source = found.setting.source
    state = _round_of_fits(run, found.setting, run.keep_books(_leaves_as_boxes, source, found.tree))
    if run.plan.shrunk:
        state = _shrink(run, source, *run.keep_books(_with_priors, state, found.tree))
    return Measured(state.fits, _on_faces(run, found, state.fits), state.exhausted)


def _errors(found: Found, measured: Measured) -> Tree:
    """The tree with the error of each leaf, in the units of y."""
    (source, goal, _, unit, spoilt), tree, fits = found.setting, found.tree, measured.fits
    xp, leaf, columns = namespace(found), tree.child == 0, source.y.shape[2]
    largest = xp.maximum(fits.error, measured.on_faces)
    known = (found.solved.whole & ~found.solved.empty).all(axis=1) & ~fits.outside
    rms = xp.sqrt(ratio(fits.risk, fits.weight * columns))
    error = xp.where(
        goal.predictive,
        xp.where(fits.weight > 0, rms, np.inf),
        xp.where(known, largest, np.inf),
    )
    error = unit * xp.maximum(error, _LEAST_ERROR * np.finfo(unit.dtype).eps)
    weight = xp.where(leaf, fits.weight, 0)
    return tree._replace(
        error=xp.where(leaf, xp.where(spoilt.any(), np.nan, xp.maximum(error, tree.error)), 0),
        share=ratio(weight, weight.sum()),
        outside=leaf & fits.outside,
    )


def _conclude(
    found: Found, measured: Measured, data: Observations | None, *, plan: Plan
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
        measured._replace(on_faces=measured.on_faces * setting.unit),
        (solved.whole & ~solved.empty).all(axis=1),
        FINEST_TOL * np.finfo(pool.dtype).eps * setting.unit,
        covered.all(),
    )


@compiled("plan")
def run_traced(request: Request, *, plan: Plan) -> Outcome:
    """A search or a refit as one differentiable program."""
    run, constant = Traced(plan), lax.stop_gradient(request)
    if plan.refit:  # Refits of different values share most of their work.
        found = per_platform(partial(solve_again, run))(constant)
        measured = per_platform(partial(measure_again, run))(found)
    else:  # Searches of different data share none.
        one_by_one = jax.custom_batching.sequential_vmap(lambda request: search(run, request))
        found, measured = per_platform(one_by_one)(constant)
    data = finite_data(request.samples, found.setting.source.domain[0])[0]
    return _conclude(found, measured, data, plan=plan)


def run_on_host(request: Request, plan: Plan, on_round: Callable[[int, int], None]) -> Outcome:
    """A search or a refit, step by step."""
    run = Host(plan, on_round)
    if plan.refit:
        found = solve_again(run, request)
        measured = measure_again(run, found)
    else:
        found, measured = search(run, request)
    return run.keep_books(_conclude, found, measured, None)
