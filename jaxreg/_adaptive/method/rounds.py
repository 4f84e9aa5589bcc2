"""Which boxes wait for the next round of fits: second attempts on a level, or else its children."""

import jax
import numpy as np
from jax import Array

from jaxreg._adaptive.method import overlap, split
from jaxreg._adaptive.method.ladder import supported_terms
from jaxreg._adaptive.method.state import Box, Fit, Goal, State
from jaxreg._adaptive.run.plan import LOOKAHEAD, Plan
from jaxreg._adaptive.samples.source import Source, ranges
from jaxreg._core.convert import namespace
from jaxreg._core.ragged import count, indices, pick, select

_MAX_ATTEMPTS = 5
# Proportions of the degrees that change by this factor are worth another attempt.
_NEW_SHAPE = 1.5
# Fewer boxes than this do not repay compiling a size class for short grid axes.
_MANY_BOXES = 32


def size_class(classes: tuple[int, ...], wanted: Array) -> Array:
    """The first class that is large enough, or the last."""
    return count(wanted[:, None] > np.array(classes[:-1], np.int32)[None], axis=1)


def grid_class(plan: Plan, source: Source, windows: Array, chosen: Array) -> Array:
    """The size class of each window on a grid. It changes the cost of a fit, not the fit."""
    xp = namespace(windows)
    number = size_class(plan.classes, ranges(source, windows[:, 0], windows[:, 1])[1].max(axis=1))
    return xp.where(count(chosen & (number == 0)) < _MANY_BOXES, len(plan.classes) - 1, number)


def queue(plan: Plan, source: Source, state: State, chosen: Array) -> State:
    """Make the ``chosen`` boxes wait for a fit."""
    xp = namespace(chosen)
    boxes = state.boxes
    if plan.grid:
        number = grid_class(plan, source, boxes.window, chosen)
    else:
        number = size_class(plan.classes, boxes.terms)
        boxes = boxes._replace(terms=pick(xp.array(plan.classes, np.int32), number))
    return state._replace(boxes=boxes, pending=xp.where(chosen, number, -1))


def start(source: Source, *, plan: Plan) -> State:
    """A search with the root waiting. It first tries a part of the terms, to learn its shape."""
    xp = namespace(source)
    zero, real, no = (xp.zeros((), dtype) for dtype in (np.int32, source.y.dtype, bool))
    zeros, ones = xp.zeros(plan.dim, np.int32), xp.ones(plan.dim, real.dtype)
    place = {"window": source.outer, "bare": no}
    root = Box(
        **place,
        **dict.fromkeys(("parent", "child", "depth", "trials"), zero),
        bounds=source.domain,
        shape=ones,
        terms=xp.int32(plan.classes[-2:][0]),
        halved=zeros > 0,
        halvings=zeros,
    )
    unfitted = Fit(
        **place,
        **dict.fromkeys(("size", "own", "checked"), zero),
        **dict.fromkeys(("error", "risk", "loss", "variance", "weight"), real),
        **dict.fromkeys(("passed", "outside", "rough", "white"), no),
        degrees=zeros,
        caps=zeros,
        prior=xp.zeros(1 + plan.dim, real.dtype),
        samples=xp.int32(plan.samples),
        needed=ones,
        filled=ones,
    )
    boxes, fits = jax.tree.map(
        lambda a: xp.broadcast_to(a, (plan.boxes, *a.shape)), (root, unfitted)
    )
    state = State(boxes, fits, indices(plan.boxes, xp), indices(2, xp), zero, no)
    return queue(plan, source, state, indices(plan.boxes, xp) == 0)


def _retries(plan: Plan, state: State, goal: Goal) -> tuple[Array, Array]:
    """Which failed boxes may pass with other terms or more overlap, and which without overlap."""
    xp = namespace(state)
    boxes, fits = state.boxes, state.fits
    failed = ~fits.passed & ~fits.white & ~boxes.bare & (fits.samples > 0)
    # The overlap may reach past a kink on a face. Too few samples could not check that.
    bare = failed & goal.validated & (boxes.depth > 0)
    bare &= fits.own >= (LOOKAHEAD + 2) ** min(plan.dim, 3)
    if plan.grid:
        return xp.zeros_like(failed), bare
    growth = (split.next_shape(plan, fits) + 1) / (boxes.shape + 1)
    reshaped = growth.max(axis=1) > _NEW_SHAPE * growth.min(axis=1)
    reshaped &= ~fits.rough | (boxes.depth == 0)
    room = xp.where(fits.rough, split.affordable(plan, fits.samples), supported_terms(fits.samples))
    larger = xp.minimum(room, plan.terms) > boxes.terms
    # The overlap was sized for an even share of the parent's samples, and this box got far fewer.
    sparse = 3 * plan.fanout * fits.own < pick(fits.own, boxes.parent)
    sparse &= (state.attempt == 0) & goal.validated
    again = failed & (larger | reshaped | sparse) & (state.attempt < _MAX_ATTEMPTS)
    # Large dense fits are costly, so those that merely need more terms leave it to their children.
    return again, bare & ~again & (fits.rough | (boxes.terms <= plan.classes[0]))


def advance(state: State, source: Source, goal: Goal, *, plan: Plan) -> State:
    """Queue the next round of fits. A level is split only once none of its boxes is tried again."""
    xp = namespace(state)
    boxes, fits, number = state.boxes, state.fits, indices(len(state.pending), xp)
    level = (number >= state.level[0]) & (number < state.level[1])
    again, bare = (level & mask for mask in _retries(plan, state, goal))
    retrying = (again | bare).any()
    terms = xp.minimum(boxes.terms + 1, supported_terms(fits.samples))  # the next size class
    changed = boxes._replace(shape=split.next_shape(plan, fits), terms=terms)
    boxes = select(again, changed, boxes._replace(bare=boxes.bare | bare))
    deeper, new = split.next_level(
        plan, source, goal, state._replace(boxes=boxes), level & ~retrying
    )

    boxes, chosen = deeper.boxes, again | bare | new
    own = xp.where(new, pick(fits.own, boxes.parent) // plan.fanout, fits.own)
    within = pick(fits.window, boxes.parent)
    window = overlap.windows(plan, source, boxes.bounds, own, goal.validated & ~bare, within)
    state = deeper._replace(
        boxes=boxes._replace(window=select(chosen, window, boxes.window)),
        level=xp.where(retrying, state.level, deeper.level),
        attempt=xp.where(retrying, state.attempt + 1, 0),
    )
    return queue(plan, source, state, chosen)
