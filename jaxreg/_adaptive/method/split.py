"""Split: which boxes to halve, along which axes, and what their children are to try.

A split here only explores. `prune.py` later keeps those that paid. Each rule takes the arrays of
all boxes, and `docs/heuristics.md` has what it is worth.
"""

import numpy as np
from jax import Array

from jaxreg._adaptive.base.plan import MIN_SAMPLES, Plan
from jaxreg._adaptive.base.state import Fit, Goal, State
from jaxreg._adaptive.box.ladder import supported_terms
from jaxreg._adaptive.samples.source import Source, along, ranges
from jaxreg._core.convert import namespace
from jaxreg._core.ragged import count, indices, owner, pick, running_sum, select, sum_by
from jaxreg._model.tree import child_strides, middle

# Derived. In eps times the coordinates, the shortest length that is more than their rounding.
_SHORTEST = 64
# Empirical. Samples within this share of a side are bunched: the highest default degree, 32,
# has about one oscillation to spend on them.
_BUNCHED = 1 / 16


# Whether to halve


def _last_split_saved_no_terms(state: State, level: Array) -> Array:
    """Whether a box's parent passed, with no more terms than its children together.

    This is what the paper calls the oracle: go on splitting only while that saves coefficients.
    """
    xp = namespace(state)
    boxes = state.boxes
    fits = state.fits
    parent_passed, parent_size = pick((fits.passed, fits.size), boxes.parent)
    # A child that failed counts as much as its parent.
    sizes = xp.where(fits.passed, fits.size, parent_size)
    of_siblings = pick(sum_by(boxes.parent, xp.where(level, sizes, 0)), boxes.parent)
    return (boxes.depth > 0) & parent_passed & (of_siblings >= parent_size)


def noise_may_hide_a_feature(plan: Plan, state: State) -> Array:
    """A small feature stands out only in a small box, so noisy boxes are halved on trial.

    That ends after two trials in a row, or one that halves all axes. The numbers are empirical.
    """
    return state.boxes.noisy_splits < (1 if plan.isotropic else 2)


def _fewest_samples(plan: Plan) -> int:
    """To halve a box. Its children need a line on each axis or, with one degree for all, on one."""
    return MIN_SAMPLES * plan.fanout * (1 if plan.isotropic else plan.dim)


def too_small_to_predict(plan: Plan, goal: Goal, state: State) -> Array:
    """Tiny boxes may help to meet a tolerance, but not to predict. The factor is empirical."""
    return goal.predictive & (state.fits.own < 3 * _fewest_samples(plan)) & (plan.dim > 1)


def _worth_halving(plan: Plan, goal: Goal, state: State, level: Array) -> Array:
    """Whether the children of a box may pass where it failed, or pass with fewer terms."""
    fits = state.fits
    may_save_terms = fits.passed & (fits.size > plan.fanout)  # Each child takes one at least.
    may_fit_better = ~fits.passed & (~fits.white | noise_may_hide_a_feature(plan, state))
    has_samples = (fits.own >= _fewest_samples(plan)) & ~too_small_to_predict(plan, goal, state)
    promising = (may_save_terms | may_fit_better) & ~_last_split_saved_no_terms(state, level)
    return level & promising & has_samples


# Along which axis


def _resolution(bounds: Array) -> Array:
    """For each axis, the shortest length that counts."""
    return _SHORTEST * np.finfo(bounds.dtype).eps * abs(bounds).max(axis=1)


def bunched_axes(plan: Plan, source: Source, state: State) -> Array:
    """The axes on which most samples of a box take up a sliver of it, as beside a far outlier.

    No polynomial on the box can resolve them, so its fit says nothing of what they need. Halving
    such an axis only closes in on them. It comes first, is no trial, and without a tolerance does
    not count towards ``max_depth``.
    """
    xp = namespace(state)
    bounds = state.boxes.bounds
    fits = state.fits
    side = bounds[:, 1] - bounds[:, 0]
    # The sorted axes give quartiles of all samples in the box's range, so most must be its own.
    start, entries, _ = ranges(source, bounds[:, 0], bounds[:, 1])
    places = xp.stack([start + entries // 4, start + entries - 1 - entries // 4])
    lower, upper = along(source.axes, xp.clip(places, 0, source.axes.shape[1] - 1))
    representative = (fits.own[:, None] >= entries // 2) & (upper - lower > _resolution(bounds))
    spread = fits.filled * side
    spread = xp.where(representative, xp.minimum(spread, 2 * (upper - lower)), spread)
    bunched = (spread > _resolution(bounds)) & (spread < _BUNCHED * side)
    return bunched & ~fits.passed[:, None]


def favour_unfilled_sides(need: Array, filled: Array, divisible: Array) -> Array:
    """Where the samples span under half of a side, halving it leaves them in a tighter box.

    There a fit has less empty space to run wild in. The emptier the side, the sooner it is halved.
    """
    return namespace(need).where(divisible & (filled < 0.5), (need + 1) / (filled + 0.01), need)


def _within_depth(plan: Plan, state: State) -> Array:
    """The axes that ``max_depth`` allows to be halved."""
    boxes = state.boxes
    return (boxes.halvings < plan.max_depth) & (boxes.depth < plan.extent.depth)[:, None]


def _axes_to_halve(plan: Plan, source: Source, state: State, bunched: Array) -> Array:
    """A bunched axis, or else that which needs the highest degree; among equals, that halved least.

    On a side that is under half filled, that degree counts for more.
    """
    xp = namespace(state)
    boxes = state.boxes
    fits = state.fits
    lower, upper = boxes.bounds[:, 0], boxes.bounds[:, 1]
    divisible = _within_depth(plan, state) & (upper - lower > _resolution(boxes.bounds))
    if plan.isotropic:
        return divisible & divisible.all(axis=1, keepdims=True)
    _, _, distinct = ranges(source, lower, upper)
    divisible &= distinct > 1
    tie_break = 1 / (2 + boxes.halvings.astype(lower.dtype))
    need = favour_unfilled_sides(fits.needed + tie_break, fits.filled, divisible)
    need = xp.where(bunched & divisible, need + need.max(axis=1, keepdims=True), need)
    axis = xp.argmax(xp.where(divisible, need, 0), axis=1).astype(np.int32)
    return (indices(plan.dim, xp)[None] == axis[:, None]) & divisible


def stopped_by_depth(plan: Plan, source: Source, state: State) -> Array:
    """The boxes that ``max_depth`` kept from closing in on bunched samples that are not noise."""
    fits = state.fits
    blocked = bunched_axes(plan, source, state) & ~_within_depth(plan, state)
    return blocked.any(axis=1) & ~fits.white & (fits.own >= _fewest_samples(plan))


# What the children try


def next_aim(plan: Plan, fits: Fit) -> Array:
    """The degrees in whose proportions terms are tried after these fits."""
    xp = namespace(fits)
    return xp.ones_like(fits.needed) if plan.isotropic else xp.minimum(fits.needed, plan.max_degree)


def affordable(plan: Plan, samples: Array) -> Array:
    """The terms to make room for. Splitting is cheaper than a class that would be nearly empty.

    The share is empirical.
    """
    terms = supported_terms(samples)
    return terms if plan.isotropic else terms - terms // 4


def _halves(bounds: Array, halved: Array, sibling: Array) -> Array:
    """The bounds of one child of each box. The bits of its number say which halves it takes."""
    xp = namespace(bounds)
    is_upper = (sibling[:, None] & child_strides(halved)) > 0
    lower = xp.where(is_upper, middle(bounds), bounds[:, 0])
    upper = xp.where(halved & ~is_upper, middle(bounds), bounds[:, 1])
    return xp.stack([lower, upper], axis=1)


def _with_children(
    plan: Plan, state: State, halved: Array, counted: Array, on_trial: Array
) -> tuple[State, Array]:
    """Append the children of the boxes with ``halved`` axes, as far as there is room."""
    xp = namespace(state)
    first = state.level[1]  # the first free row
    wanted = halved.any(axis=1)
    ends = running_sum(wanted)
    split = wanted & (ends <= (len(halved) - first) // plan.fanout)
    boxes = state.boxes._replace(
        child=xp.where(split, first + (ends - 1) * plan.fanout, state.boxes.child),
        halved=select(split, halved, state.boxes.halved),
    )

    # Every row is worked out as if it were a child, and only the new ones are kept.
    place = indices(len(halved), xp) - first
    parent, _ = owner(ends, place // plan.fanout)
    box, fit = pick((boxes, state.fits), parent)
    # A child of a box that passed, or found only noise, needs no more terms than that did.
    terms = xp.where(fit.passed | fit.white, fit.size_with_lookahead, box.terms)
    children = box._replace(
        bounds=_halves(box.bounds, box.halved, place % plan.fanout),
        bare=fit.bare,
        aim=next_aim(plan, fit),
        terms=xp.minimum(terms, affordable(plan, fit.samples // plan.fanout)),
        parent=parent,
        child=xp.zeros_like(parent),
        halved=xp.zeros_like(halved),
        halvings=box.halvings + pick(counted, parent).astype(np.int32),
        depth=box.depth + 1,
        noisy_splits=xp.where(pick(on_trial, parent), box.noisy_splits + 1, 0),
    )
    added = count(split) * plan.fanout
    new = (place >= 0) & (place < added)
    state = state._replace(
        boxes=select(new, children, boxes),
        level=xp.stack([first, first + added]),
        exhausted=state.exhausted | (wanted & ~split).any(),
    )
    return state, new


def next_level(
    plan: Plan, source: Source, goal: Goal, state: State, level: Array
) -> tuple[State, Array]:
    """Halve the boxes of a ``level`` that are worth it. The second result marks the children."""
    worth = _worth_halving(plan, goal, state, level)
    bunched = bunched_axes(plan, source, state)
    halved = _axes_to_halve(plan, source, state, bunched) & worth[:, None]
    closing_in = (halved & bunched).any(axis=1)
    counted = halved & ~(closing_in & goal.predictive)[:, None]
    on_trial = state.fits.white & ~closing_in
    return _with_children(plan, state, halved, counted, on_trial)
