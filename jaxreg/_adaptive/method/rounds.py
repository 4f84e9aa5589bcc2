"""The queue of a search. A round fits a level's boxes, or those of them that are retried."""

import jax
import numpy as np
from jax import Array

from jaxreg._adaptive.base.plan import Plan
from jaxreg._adaptive.base.state import Box, Fit, Goal, State
from jaxreg._adaptive.box.ladder import supported_terms
from jaxreg._adaptive.method import overlap, retry, split
from jaxreg._adaptive.samples.source import Source, ranges
from jaxreg._core.convert import namespace
from jaxreg._core.ragged import count, indices, pick, select

# Empirical. Fewer boxes than this do not repay compiling a size class for short grid axes.
_MANY_BOXES = 32


def size_class(classes: tuple[int, ...], wanted: Array) -> Array:
    """The first class that is large enough, or the last."""
    return count(wanted[:, None] > np.array(classes[:-1], np.int32)[None], axis=1)


def grid_class(plan: Plan, source: Source, windows: Array, chosen: Array) -> Array:
    """The size class of each window on a grid. It changes the cost of a fit, not the fit."""
    xp = namespace(windows)
    _, lines, _ = ranges(source, windows[:, 0], windows[:, 1])
    number = size_class(plan.classes, lines.max(axis=1))
    few_are_short = count(chosen & (number == 0)) < _MANY_BOXES
    return xp.where(few_are_short, len(plan.classes) - 1, number)


def queue(plan: Plan, source: Source, state: State, chosen: Array) -> State:
    """Make the ``chosen`` boxes wait for a fit. A scattered one tries all terms of its class."""
    xp = namespace(chosen)
    boxes = state.boxes
    if plan.grid:
        number = grid_class(plan, source, boxes.window, chosen)
    else:
        number = size_class(plan.classes, boxes.terms)
        boxes = boxes._replace(terms=pick(xp.array(plan.classes, np.int32), number))
    return state._replace(boxes=boxes, pending=xp.where(chosen, number, -1))


def start(source: Source, *, plan: Plan) -> State:
    """A search with the root waiting."""
    xp = namespace(source)
    no = xp.zeros((), bool)
    zero = xp.zeros((), np.int32)
    zeros = xp.zeros(plan.dim, np.int32)
    real = xp.zeros((), source.y.dtype)
    ones = xp.ones(plan.dim, real.dtype)
    # The largest class is costly, so the one below it first finds the proportions of the degrees.
    first_class = plan.classes[max(len(plan.classes) - 2, 0)]
    root = Box(
        bounds=source.domain,
        window=source.outer,
        bare=no,
        aim=ones,
        terms=xp.int32(first_class),
        halved=zeros > 0,
        halvings=zeros,
        **dict.fromkeys(("parent", "child", "depth", "noisy_splits"), zero),
    )
    unfitted = Fit(
        degrees=zeros,
        caps=zeros,
        prior=xp.zeros(1 + plan.dim, real.dtype),
        window=source.outer,
        samples=xp.int32(plan.samples),
        needed=ones,
        filled=ones,
        **dict.fromkeys(("size", "own", "size_with_lookahead"), zero),
        weight=xp.zeros_like(source.w[0]),
        **dict.fromkeys(("risk", "loss"), xp.zeros_like(source.y[0])),
        **dict.fromkeys(("error", "variance"), real),
        **dict.fromkeys(("bare", "passed", "outside", "rough", "white"), no),
    )
    boxes, fits = jax.tree.map(
        lambda a: xp.broadcast_to(a, (plan.boxes, *a.shape)), (root, unfitted)
    )
    number = indices(plan.boxes, xp)
    state = State(boxes, fits, pending=number, level=indices(2, xp), attempt=zero, exhausted=no)
    return queue(plan, source, state, number == 0)


def with_fits(state: State, new: Fit, *, plan: Plan) -> State:
    """Take the ``new`` fits, except retries without overlap that gained little."""
    discarded = new.bare & (state.attempt > 0) & ~retry.overlap_did_harm(state.fits, new)
    return state._replace(fits=select(discarded, state.fits, new))


def advance(state: State, source: Source, goal: Goal, *, plan: Plan) -> State:
    """Queue the next round: the retries of the deepest level or, if it has none, its children."""
    xp = namespace(state)
    boxes = state.boxes
    fits = state.fits
    number = indices(len(state.pending), xp)
    level = (number >= state.level[0]) & (number < state.level[1])

    other_terms, bare = (level & mask for mask in retry.retries(plan, state, goal))
    retrying = (other_terms | bare).any()
    # `queue` rounds the terms up to a size class, so one more term means the next class.
    more_terms = xp.minimum(boxes.terms + 1, supported_terms(fits.samples))
    boxes = boxes._replace(
        aim=select(other_terms, split.next_aim(plan, fits), boxes.aim),
        terms=xp.where(other_terms, more_terms, boxes.terms),
        bare=boxes.bare | bare,
    )

    settled = level & ~retrying
    deeper, children = split.next_level(plan, source, goal, state._replace(boxes=boxes), settled)
    boxes = deeper.boxes

    waiting = other_terms | bare | children
    parent_own, parent_window = pick((fits.own, fits.window), boxes.parent)
    own = xp.where(children, parent_own // plan.fanout, fits.own)  # for a child, a guess
    window = overlap.windows(
        plan, source, boxes.bounds, own, overlap=goal.validated & ~bare, within=parent_window
    )
    state = deeper._replace(
        boxes=boxes._replace(window=select(waiting, window, boxes.window)),
        level=xp.where(retrying, state.level, deeper.level),
        attempt=xp.where(retrying, state.attempt + 1, 0),
    )
    return queue(plan, source, state, waiting)
