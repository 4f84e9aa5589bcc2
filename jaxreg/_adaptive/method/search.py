"""From samples to a tree. `search` is the whole method, and each of its steps has a file.

1. Level by level, fit each box (`ladder`, `score`, `choose`), fit some again (`retry`), and halve
   those whose children may do better (`split`).
2. Where no partition meets the tolerance, fit the boxes anew for prediction (`shrink`).
3. Keep the splits that paid (`prune`).
4. Solve for the leaves' coefficients, and check that neighbours agree (`faces`).
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxreg._adaptive.base.plan import Plan, size_classes
from jaxreg._adaptive.base.state import Box, Fit, Goal, State
from jaxreg._adaptive.box import choose, ladder, literal, shrink
from jaxreg._adaptive.method import faces, leaves, prune, rounds, split
from jaxreg._adaptive.method.leaves import Solved
from jaxreg._adaptive.run.steps import Runner, working_space
from jaxreg._adaptive.samples.request import Request, Setting, prepare
from jaxreg._adaptive.samples.source import Source, without_copies
from jaxreg._core.control import while_loop
from jaxreg._core.convert import namespace
from jaxreg._core.ragged import count, pick
from jaxreg._model.tree import Tree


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
    exhausted: Array  # whether room ran out
    too_shallow: Array  # whether max_depth kept some samples from being resolved


def search(run: Runner, request: Request) -> tuple[Found, Measured]:
    """Grow a tree towards the tolerance; where that fails, seek the least error of prediction."""
    given = set_up(run, request)
    source = run.only_if(given.goal.predictive, without_copies, given.source)
    setting = given._replace(source=source)

    root = run.keep_books(rounds.start, source)
    state = _grow(run, setting, root)
    too_shallow = run.keep_books(_too_shallow, state, source, setting.goal)
    pruned = run.keep_books(prune.prune, state, setting.goal)
    if run.needs(pruned.unresolved):
        classes = run.keep_books(_classes_to_shrink, state.fits, pruned.unresolved)
        state = shrink_boxes(run, source, setting.goal, state, classes)
        pruned = run.keep_books(prune.prune, state, setting.goal)
    tree, fits, exhausted = run.keep_books(prune.pack, state, pruned, too_shallow)
    tree = prune.with_terms(run, tree, fits.caps)

    rows = _lstsq_rows(run, source, fits.samples, tree.child == 0)
    found = solve_leaves(run, setting, tree, rows)
    measured = Measured(fits, check_faces(run, found, fits), exhausted, too_shallow.any())
    # Merging copies left the leaves' equations as they were, so each copy keeps its derivative.
    return found._replace(setting=given), measured


def set_up(run: Runner, request: Request) -> Setting:
    """Index the samples, and leave them on the device."""
    return run.on_device(run.keep_books(prepare, request))


def _grow(run: Runner, setting: Setting, root: State) -> State:
    """Fit and split from the root down, until no box waits."""

    def next_round(state: State) -> State:
        state = fit_boxes(run, setting, run.begin_round(state))
        return run.keep_books(rounds.advance, state, setting.source, setting.goal)

    return while_loop(lambda state: (state.pending >= 0).any(), next_round, root)


def fit_boxes(run: Runner, setting: Setting, state: State) -> State:
    """Give each waiting box its least-squares fit."""
    plan = run.plan
    source = setting.source
    classes = [(size, working_space(plan, source, size, bool(plan.grid))) for size in plan.classes]
    parent_samples = pick(state.fits.samples, state.boxes.parent)
    rows = _lstsq_rows(run, source, parent_samples, state.pending >= 0)
    work = state.boxes, state.pending, classes
    fits = run.by_class(_fit_box, state.fits, *work, source, setting.goal, rows=rows)
    return run.keep_books(rounds.with_fits, state, fits)


def _fit_box(box: Box, source: Source, goal: Goal, *, plan: Plan, kind: int, rows: int) -> Fit:
    if plan.literal:
        climb = partial(literal.climb, plan, kind, rows)
    else:
        climb = partial(ladder.climb, plan, kind, goal)
    return choose.fit_box(plan, kind, climb, source, goal, box)


def _lstsq_rows(run: Runner, source: Source, samples: Array, chosen: Array) -> int:
    """The rows that ``solver="lstsq"`` pads the matrices of the ``chosen`` boxes to."""
    if not run.plan.literal:
        return 0
    # ``samples`` counts those of one group, and a matrix has the rows of all groups.
    groups = source.w.shape[-1]
    most = (samples * chosen.astype(np.int32)).max().astype(np.float32) * groups
    return run.room_for(most.clip(max=run.plan.samples), size_classes(run.plan.samples))


def _too_shallow(state: State, source: Source, goal: Goal, *, plan: Plan) -> Array:
    """The boxes that hold samples which ``max_depth`` kept from being resolved."""
    stopped = split.stopped_by_depth(plan, source, state) & goal.predictive
    return prune.in_any_descendant(state.boxes, stopped)


def _classes_to_shrink(fits: Fit, unresolved: Array, *, plan: Plan) -> Array:
    """The size class of each box's penalised fit; -1 where it needs none, or is too large."""
    chosen = unresolved & (fits.size <= plan.shrunk_classes[-1]) & (fits.samples > 0)
    number = rounds.size_class(plan.shrunk_classes, shrink.wanted_terms(plan, fits))
    return namespace(fits).where(chosen, number, -1)


def shrink_boxes(run: Runner, source: Source, goal: Goal, state: State, numbers: Array) -> State:
    """Give penalised fits to the boxes whose size class is not -1."""
    classes = [(size, working_space(run.plan, source, size)) for size in run.plan.shrunk_classes]
    work = (state.boxes, state.fits), numbers, classes
    return state._replace(fits=run.by_class(_shrink_box, state.fits, *work, source, goal))


def _shrink_box(
    item: tuple[Box, Fit], source: Source, goal: Goal, *, plan: Plan, kind: int, rows: int
) -> Fit:
    return shrink.shrink_box(plan, kind, source, goal, *item)


def solve_leaves(run: Runner, setting: Setting, tree: Tree, rows: int = 0) -> Found:
    """The coefficients of a finished tree. A search keeps none, as it drops most of its boxes."""
    solved = leaves.solve(run, setting.source, tree, rows=rows)
    donors = namespace(solved).zeros_like(solved.empty, np.int32)
    if run.needs(solved.empty):
        donors = run.call(leaves.donors, tree, solved.empty)
    return Found(setting, tree, solved, donors)


def check_faces(run: Runner, found: Found, fits: Fit) -> Array:
    """The errors that show on the faces of leaves which may have extrapolated to them."""
    setting = found.setting
    tree = found.tree
    chosen = tree.bare
    if not run.plan.grid:
        # A gap among scattered samples can leave any overlap empty. That matters for a claim.
        leaf = (tree.child == 0) & ~fits.outside
        would_converge = (fits.passed | ~leaf).all() & setting.goal.validated
        chosen = chosen | leaf & would_converge & (count(leaf) > 1)
    if not run.needs(chosen):
        return namespace(tree).zeros_like(tree.error)
    return run.call(faces.face_errors, tree, found.solved.pool, setting.source.hull, chosen)
