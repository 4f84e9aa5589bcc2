"""Split: after a round of fits, give some boxes another attempt, or else start the next level."""

import jax
import numpy as np
from jax import Array

from jaxreg._adaptive.ladder import supported_terms
from jaxreg._adaptive.plan import LOOKAHEAD, MIN_SAMPLES, Plan
from jaxreg._adaptive.source import Source, along, ranges, search_axes
from jaxreg._adaptive.state import Box, Fit, Goal, State
from jaxreg._core.convert import namespace
from jaxreg._core.ragged import count, indices, owner, pick, running_sum, select, sum_by
from jaxreg._model.tree import child_strides, middle, open_ended

# In widths of a box, how far its window of scattered samples may reach beyond a face.
_MAX_OVERLAP = 0.5
# In grid spacings: how near a face counts as on it, and how far a window reaches past its last
# line, so that the line stays inside when a refit moves it a little.
_ON_FACE, _CLEARANCE = 1e-3, 1 / 32
_MAX_ATTEMPTS = 5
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


def _grid_overlap(source: Source, bounds: Array) -> Array:
    """Windows out to the second grid line on or beyond each face.

    With the first, nothing is extrapolated. The second keeps the end of the window, where a fit
    to evenly spaced samples is worst, outside the box.
    """
    xp = namespace(bounds)
    last = xp.broadcast_to(count(source.axes < np.inf, axis=1) - 1, bounds.shape)
    after = xp.clip(search_axes(source.axes, bounds), xp.minimum(1, last), last)
    below, above = along(source.axes, xp.maximum(after - 1, 0)), along(source.axes, after)
    spacing = above - below
    first = xp.where(above - bounds <= _ON_FACE * spacing, after, after - 1) - 1
    final = xp.where(bounds - below <= _ON_FACE * spacing, after - 1, after) + 1
    lower = along(source.axes, xp.clip(first, 0, last)) - _CLEARANCE * spacing
    upper = along(source.axes, xp.clip(final, 0, last)) + _CLEARANCE * spacing
    return xp.stack([lower[:, 0], upper[:, 1]], axis=1)


def _widened(bounds: Array, share: Array) -> Array:
    xp = namespace(bounds)
    margin = share[:, None] * (bounds[:, 1] - bounds[:, 0])
    return xp.stack([bounds[:, 0] - margin, bounds[:, 1] + margin], axis=1)


def _windows(
    plan: Plan, source: Source, bounds: Array, own: Array, overlap: Array, within: Array
) -> Array:
    """Windows for boxes with about ``own`` samples; at the domain's faces, as far as ``within``."""
    xp = namespace(bounds)
    if plan.grid:
        wide = _grid_overlap(source, bounds)
    else:
        spacing = xp.maximum(own, 1).astype(bounds.dtype) ** (-1 / plan.dim)
        wide = _widened(bounds, xp.minimum(min(2.5, 10 / plan.dim**2) * spacing, _MAX_OVERLAP))
    # Even without overlap, there is room for the rounding of samples that lie on a face.
    wanted = select(overlap, wide, _widened(bounds, xp.full(len(bounds), 1e-5, bounds.dtype)))
    lower, upper = open_ended(bounds, source.domain)
    lower = xp.maximum(xp.minimum(wanted[:, 0], lower), within[:, 0])
    return xp.stack([lower, xp.minimum(xp.maximum(wanted[:, 1], upper), within[:, 1])], axis=1)


def _next_shape(plan: Plan, fits: Fit) -> Array:
    xp = namespace(fits)
    return xp.ones_like(fits.needed) if plan.isotropic else xp.minimum(fits.needed, plan.max_degree)


def _retries(plan: Plan, state: State, above: Fit, goal: Goal) -> tuple[Array, Array]:
    """Which failed boxes may pass with other terms or more overlap, and which without overlap."""
    xp = namespace(state)
    boxes, fits = state.boxes, state.fits
    failed = ~fits.passed & ~fits.white & ~boxes.bare & (fits.samples > 0)
    # The overlap may reach past a kink on a face. Too few samples could not check that.
    bare = failed & goal.validated & (boxes.depth > 0)
    bare &= fits.own >= (LOOKAHEAD + 2) ** min(plan.dim, 3)
    if plan.grid:
        return xp.zeros_like(failed), bare
    growth = (_next_shape(plan, fits) + 1) / (boxes.shape + 1)
    reshaped = growth.max(axis=1) > _NEW_SHAPE * growth.min(axis=1)
    reshaped &= ~fits.rough | (boxes.depth == 0)
    room = xp.where(fits.rough, _affordable(plan, fits.samples), supported_terms(fits.samples))
    larger = xp.minimum(room, plan.terms) > boxes.terms
    sparse = (state.attempt == 0) & (3 * plan.fanout * fits.own < above.own) & goal.validated
    again = failed & (larger | reshaped | sparse) & (state.attempt < _MAX_ATTEMPTS)
    # Large dense fits are costly, so those that merely need more terms leave it to their children.
    return again, bare & ~again & (fits.rough | (boxes.terms <= plan.classes[0]))


def _affordable(plan: Plan, samples: Array) -> Array:
    """The terms to make room for. Splitting is cheaper than a class that would be nearly empty."""
    terms = supported_terms(samples)
    return terms if plan.isotropic else terms - terms // 4


def _axes_to_halve(plan: Plan, source: Source, boxes: Box, fits: Fit) -> Array:
    """The axis that needs the highest degree or, among equals, the one halved least."""
    xp = namespace(boxes)
    lower, upper = boxes.bounds[:, 0], boxes.bounds[:, 1]
    resolution = 64 * np.finfo(lower.dtype).eps * xp.maximum(xp.abs(lower), xp.abs(upper))
    divisible = (boxes.halvings < plan.max_depth) & (upper - lower > resolution)
    if plan.isotropic:
        return divisible & divisible.all(axis=1, keepdims=True)
    divisible &= ranges(source, lower, upper)[2] > 1
    need = fits.needed + 1 / (2 + boxes.halvings.astype(lower.dtype))
    # Where the samples span little of a side, halving it leaves them together in a tighter box.
    need = xp.where(divisible & (fits.filled < 0.5), (need + 1) / (fits.filled + 0.01), need)
    axis = xp.argmax(xp.where(divisible, need, 0), axis=1).astype(np.int32)
    # Where the axis that matters cannot be halved, halving one that hardly does is no help.
    matters = 2 * need >= need.max(axis=1, keepdims=True)
    return (indices(plan.dim, xp)[None] == axis[:, None]) & divisible & matters


def _worth_halving(
    plan: Plan, goal: Goal, state: State, above: Fit, level: Array
) -> tuple[Array, Array]:
    """The paper's oracle: go on below a box that failed, or whose children need fewer terms.

    The second result marks boxes that gave no reason to go on, and do so only on trial.
    """
    xp = namespace(state)
    boxes, fits = state.boxes, state.fits
    sizes = xp.where(level, xp.where(fits.passed, fits.size, above.size), 0)
    family = pick(sum_by(boxes.parent, sizes), boxes.parent)
    costly = (boxes.depth > 0) & above.passed & (family >= above.size)
    # Halving one axis may pay only together with halving the next.
    close = (boxes.trials == 0) & (family < above.size + above.size // 4)
    pays = ~costly | close & (not plan.isotropic and plan.dim > 1)
    # Noise may hide a small feature, so the search looks a little below the first noisy box.
    patient = ~fits.white | (boxes.trials < (1 if plan.isotropic else 2))
    could_gain = xp.where(fits.passed, fits.size > plan.fanout, patient)
    fewest = MIN_SAMPLES * plan.fanout * (1 if plan.isotropic else plan.dim)
    # Tiny boxes may help to meet a tolerance, but not to predict.
    tiny = goal.predictive & (fits.own < 3 * fewest) & (plan.dim > 1)
    crowded = (fits.own >= fewest) & ~tiny
    return level & pays & could_gain & crowded, costly | fits.white


def _halve(plan: Plan, state: State, halved: Array, on_trial: Array) -> tuple[State, Array]:
    """Append the children of the boxes with ``halved`` axes, as far as there is room."""
    xp = namespace(state)
    boxes, number, first = state.boxes, indices(len(halved), xp), state.level[1]
    wanted = halved.any(axis=1)
    ends = running_sum(wanted)
    split = wanted & (ends <= (len(halved) - first) // plan.fanout)
    end, place = first + count(split) * plan.fanout, number - first
    boxes = boxes._replace(
        child=xp.where(split, first + (ends - 1) * plan.fanout, boxes.child),
        halved=select(split, halved, boxes.halved),
    )
    parent = owner(ends, place // plan.fanout)[0]
    box, fit = pick((boxes, state.fits), parent)
    high = place[:, None] % plan.fanout & child_strides(box.halved) > 0
    lower = xp.where(high, middle(box.bounds), box.bounds[:, 0])
    upper = xp.where(box.halved & ~high, middle(box.bounds), box.bounds[:, 1])
    terms = xp.where(fit.passed | fit.white, fit.checked, box.terms)
    children = box._replace(
        bounds=xp.stack([lower, upper], axis=1),
        bare=fit.bare,
        shape=_next_shape(plan, fit),
        terms=xp.minimum(terms, _affordable(plan, fit.samples // plan.fanout)),
        parent=parent,
        child=0 * parent,
        halved=xp.zeros_like(halved),
        halvings=box.halvings + box.halved.astype(np.int32),
        depth=box.depth + 1,
        trials=xp.where(pick(on_trial, parent), box.trials + 1, 0),
    )
    new, exhausted = (number >= first) & (number < end), state.exhausted | (wanted & ~split).any()
    level = xp.stack([first, end])
    return state._replace(boxes=select(new, children, boxes), level=level, exhausted=exhausted), new


def advance(state: State, source: Source, goal: Goal, *, plan: Plan) -> State:
    """Queue the next round of fits."""
    xp = namespace(state)
    boxes, fits, number = state.boxes, state.fits, indices(len(state.pending), xp)
    level, above = (number >= state.level[0]) & (number < state.level[1]), pick(fits, boxes.parent)
    again, bare = (level & mask for mask in _retries(plan, state, above, goal))
    retrying = (again | bare).any()
    terms = xp.minimum(boxes.terms + 1, supported_terms(fits.samples))
    changed = boxes._replace(shape=_next_shape(plan, fits), terms=terms)
    boxes = select(again, changed, boxes._replace(bare=boxes.bare | bare))
    split, on_trial = _worth_halving(plan, goal, state, above, level)
    halved = _axes_to_halve(plan, source, boxes, fits) & (split & ~retrying)[:, None]
    deeper, new = _halve(plan, state._replace(boxes=boxes), halved, on_trial)

    boxes, chosen = deeper.boxes, again | bare | new
    own = xp.where(new, pick(fits.own, boxes.parent) // plan.fanout, fits.own)
    within = pick(fits.window, boxes.parent)
    window = _windows(plan, source, boxes.bounds, own, goal.validated & ~bare, within)
    state = deeper._replace(
        boxes=boxes._replace(window=select(chosen, window, boxes.window)),
        level=xp.where(retrying, state.level, deeper.level),
        attempt=xp.where(retrying, state.attempt + 1, 0),
    )
    return queue(plan, source, state, chosen)
