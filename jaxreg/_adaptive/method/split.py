"""Split: which boxes to halve, along which axes, and what their children are to try."""

import numpy as np
from jax import Array

from jaxreg._adaptive.method.ladder import supported_terms
from jaxreg._adaptive.method.state import Box, Fit, Goal, State
from jaxreg._adaptive.run.plan import MIN_SAMPLES, Plan
from jaxreg._adaptive.samples.source import Source, ranges
from jaxreg._core.convert import namespace
from jaxreg._core.ragged import count, indices, owner, pick, running_sum, select, sum_by
from jaxreg._model.tree import child_strides, middle

# In eps times its coordinates, the shortest side that is halved.
_SHORTEST_SIDE = 64


def next_shape(plan: Plan, fits: Fit) -> Array:
    """The proportions of the degrees to try after these fits."""
    xp = namespace(fits)
    return xp.ones_like(fits.needed) if plan.isotropic else xp.minimum(fits.needed, plan.max_degree)


def affordable(plan: Plan, samples: Array) -> Array:
    """The terms to make room for. Splitting is cheaper than a class that would be nearly empty."""
    terms = supported_terms(samples)
    return terms if plan.isotropic else terms - terms // 4


def _axes_to_halve(plan: Plan, source: Source, boxes: Box, fits: Fit) -> Array:
    """The axis that needs the highest degree or, among equals, the one halved least."""
    xp = namespace(boxes)
    lower, upper = boxes.bounds[:, 0], boxes.bounds[:, 1]
    resolution = (
        _SHORTEST_SIDE * np.finfo(lower.dtype).eps * xp.maximum(xp.abs(lower), xp.abs(upper))
    )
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


def _worth_halving(plan: Plan, goal: Goal, state: State, level: Array) -> tuple[Array, Array]:
    """The paper's oracle: go on below a box that failed, or whose children need fewer terms.

    The second result marks boxes that gave no reason to go on, and do so only on trial.
    """
    xp = namespace(state)
    boxes, fits, above = state.boxes, state.fits, pick(state.fits, state.boxes.parent)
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


def _with_children(plan: Plan, state: State, halved: Array, on_trial: Array) -> tuple[State, Array]:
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
    high = ((place % plan.fanout)[:, None] & child_strides(box.halved)) > 0
    lower = xp.where(high, middle(box.bounds), box.bounds[:, 0])
    upper = xp.where(box.halved & ~high, middle(box.bounds), box.bounds[:, 1])
    terms = xp.where(fit.passed | fit.white, fit.checked, box.terms)
    children = box._replace(
        bounds=xp.stack([lower, upper], axis=1),
        bare=fit.bare,
        shape=next_shape(plan, fit),
        terms=xp.minimum(terms, affordable(plan, fit.samples // plan.fanout)),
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


def next_level(
    plan: Plan, source: Source, goal: Goal, state: State, level: Array
) -> tuple[State, Array]:
    """Halve the boxes of a ``level`` that are worth it. The second result marks the children."""
    worth, on_trial = _worth_halving(plan, goal, state, level)
    halved = _axes_to_halve(plan, source, state.boxes, state.fits) & worth[:, None]
    return _with_children(plan, state, halved, on_trial)
