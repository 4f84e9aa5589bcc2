"""Retry: which boxes that failed are fitted again before they are split, and how.

Each rule takes the arrays of all boxes and gives a mask. `docs/heuristics.md` has what it is worth.
"""

import numpy as np
from jax import Array

from jaxreg._adaptive.base.plan import MIN_SAMPLES, Plan
from jaxreg._adaptive.base.state import Fit, Goal, State
from jaxreg._adaptive.box.ladder import supported_terms
from jaxreg._adaptive.method import split
from jaxreg._core.convert import namespace
from jaxreg._core.ragged import pick

# Empirical. Overlap did harm if giving it up divides the error or the terms by this much.
_LESS_ERROR = 10
_FEWER_TERMS = 2
# Empirical. Degrees have new proportions if one grew by this factor more than another.
_NEW_PROPORTIONS = 1.5
_MAX_ATTEMPTS = 5  # since the proportions need not settle


def has_room_for_more_terms(plan: Plan, state: State) -> Array:
    """Scattered boxes begin in a small size class, and their samples may support a larger one.

    More terms help a rough fit little, so it gets them only if they would fill that class well.
    """
    xp = namespace(state)
    fits = state.fits
    supported = xp.where(
        fits.rough, split.affordable(plan, fits.samples), supported_terms(fits.samples)
    )
    return xp.minimum(supported, plan.terms) > state.boxes.terms


def tried_wrong_proportions(plan: Plan, state: State) -> Array:
    """The fit spent its terms on other axes than those that turned out to need them.

    In many variables, only a few degrees fit on each axis until the idle ones are known. Learning
    that by splitting would use up the samples. A rough box below the root gains too little.
    """
    boxes = state.boxes
    fits = state.fits
    growth = (split.next_aim(plan, fits) + 1) / (boxes.aim + 1)
    changed = growth.max(axis=1) > _NEW_PROPORTIONS * growth.min(axis=1)
    return changed & (~fits.rough | (boxes.depth == 0)) & (state.attempt < _MAX_ATTEMPTS)


def had_too_little_overlap(plan: Plan, state: State, goal: Goal) -> Array:
    """The overlap was sized for an even share of the parent's samples, and it got far fewer."""
    # The factor is empirical.
    sparse = 3 * plan.fanout * state.fits.own < pick(state.fits.own, state.boxes.parent)
    return sparse & (state.attempt == 0) & goal.validated


def may_have_kink_on_face(plan: Plan, state: State, goal: Goal) -> Array:
    """Overlap that reaches past a kink on a face spoils a fit that would otherwise be exact."""
    boxes = state.boxes
    fits = state.fits
    has_overlap = goal.validated & (boxes.depth > 0)
    checkable = fits.own >= MIN_SAMPLES ** min(plan.dim, 3)
    # A large dense fit is costly, so one that merely needs more terms leaves it to its children.
    cheap = np.bool_(bool(plan.grid)) | (boxes.terms <= plan.classes[0])
    return has_overlap & checkable & (fits.rough | cheap)


def overlap_did_harm(overlapping: Fit, bare: Fit) -> Array:
    """Whether a fit without overlap replaces that with. It extrapolates, so it must gain much."""
    more_accurate = overlapping.error / _LESS_ERROR > bare.error
    smaller = overlapping.size >= _FEWER_TERMS * bare.size
    return bare.passed & (more_accurate | smaller)


def retries(plan: Plan, state: State, goal: Goal) -> tuple[Array, Array]:
    """The boxes to fit again with new terms and a new window, and those to fit without overlap."""
    xp = namespace(state)
    fits = state.fits
    # Nothing fits noise, and the attempt without overlap is a box's last.
    hopeful = ~fits.passed & ~fits.white & ~state.boxes.bare & (fits.samples > 0)
    if plan.grid:  # Its first fit has tried all terms.
        other_terms = xp.zeros_like(hopeful)
    else:  # This ends: the size classes run out, and the other two rules count the attempts.
        may_pass = (
            has_room_for_more_terms(plan, state)
            | tried_wrong_proportions(plan, state)
            | had_too_little_overlap(plan, state, goal)
        )
        other_terms = hopeful & may_pass
    bare = hopeful & ~other_terms & may_have_kink_on_face(plan, state, goal)
    return other_terms, bare
