"""Choose: the lowest step of a box's ladder that meets the tolerance, or else the best one."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._adaptive.method import checks
from jaxreg._adaptive.method.ladder import Ladder
from jaxreg._adaptive.method.score import Scores, inflation, ratio, score
from jaxreg._adaptive.method.state import Box, Fit, Goal
from jaxreg._adaptive.run.groups import max_groups, over_groups, sum_groups
from jaxreg._adaptive.run.plan import LOOKAHEAD, Plan
from jaxreg._adaptive.samples.hull import is_outside
from jaxreg._adaptive.samples.source import (
    Selection,
    Source,
    WindowStats,
    select_window,
    window_stats,
)
from jaxreg._core.linalg import take
from jaxreg._core.platform import settings
from jaxreg._core.ragged import count, indices, pick, select

Climb = Callable[[Source, Selection, WindowStats, Box], Ladder]

_BATCH = 6  # steps that are scored in one pass over the samples
# In noise variances, the price of a leaf: the best of very many partitions is picked.
LEAF_PENALTY = 6
# With fewer samples a box cannot judge its own error.
FEWEST_TO_JUDGE = 4
# A fit with fewer samples per term may have made its residuals look like noise.
_SAMPLES_PER_TERM = 16


class _Guess(NamedTuple):
    """The step that should predict best, and its mean squared error."""

    step: Array
    variance: Array


def _cross_validated(ladder: Ladder, seen: WindowStats) -> _Guess:
    """The step of least generalised cross-validation, ``squares / (1 - K / N)^2``."""
    # The terms were ordered by their energy, so each costs more than one degree of freedom.
    curve = sum_groups(ladder.squares * inflation(ladder.size + ladder.size // 3, seen.samples))
    usable = indices(len(curve)) <= jnp.maximum(max_groups(ladder.stable), 0)
    usable &= 4 * ladder.size < 3 * max_groups(seen.samples).astype(jnp.int32)
    step = jnp.argmin(jnp.where(usable, curve, jnp.inf)).astype(jnp.int32)
    return _Guess(step, ratio(take(curve, step), sum_groups(seen.weight) * len(seen.span)))


def _best(
    scores_of: Callable[[Array], Scores],
    ladder: Ladder,
    seen: WindowStats,
    goal: Goal,
    guess: Array,
) -> Scores:
    """Score from the first step that can pass until one does, or else some up to ``guess``."""
    batch = _BATCH * (4 if settings().accelerator else 1)
    last = jnp.maximum(ladder.last, 0)
    spread = jnp.minimum(guess, last) * (batch + indices(batch) + 1) // (2 * batch)
    # The largest residual is at least their root mean square.
    too_low = max_groups(count(ladder.squares > seen.weight * len(seen.span) * goal.tol**2))

    def merit(scores: Scores) -> Array:
        """Lower is better: steps that pass, in their order, and then the others by their loss."""
        loss = jnp.nan_to_num(scores.risk + scores.overshoot, nan=jnp.inf, posinf=jnp.inf)
        return jnp.where(
            scores.error <= goal.tol, (scores.step - len(ladder.size)).astype(loss.dtype), loss
        )

    def try_steps(carry: tuple[Array, Scores]) -> tuple[Array, Scores]:
        start, best = carry
        closing = start > last
        scores = scores_of(jnp.where(closing, spread, jnp.minimum(start + indices(batch), last)))
        found = pick(scores, jnp.argmin(merit(scores)))
        best = select((best.step < 0) | (merit(found) < merit(best)), found, best)
        return jnp.where(closing | (best.error <= goal.tol), -1, start + batch), best

    zero = jnp.zeros_like(goal.tol)
    nothing = Scores(jnp.int32(-1), zero, zero, zero, jnp.bool_(False))
    return lax.while_loop(lambda carry: carry[0] >= 0, try_steps, (too_low, nothing))[1]


def _forecast(ladder: Ladder, seen: WindowStats, goal: Goal, step: Array) -> tuple[Array, Array]:
    """The degrees that ``tol`` needs, and whether any axis has used all the exponents it had.

    Along such an axis the energy from exponent k on is taken to fall as ``rho ** -k``.
    """
    exponents, degrees = ladder.problem.exponents, take(ladder.degrees, step)
    energy = sum_groups(ladder.energy)[:, None]
    highest = jnp.where(energy > 0, exponents, 0).max(axis=0)
    reached = jnp.minimum(degrees, highest)
    cut_short = (degrees >= highest - 1) & (degrees > 0)
    middle, end = jnp.maximum(reached // 2, 1), jnp.maximum(reached - 1, 1)
    target = sum_groups(seen.weight) * goal.tol**2 / 100
    # The logarithms of the energy left from two exponents on; a line through them reaches 0.
    early, late = (
        jnp.log(1 + ratio(jnp.where(exponents >= k[None], energy, 0).sum(axis=0), target))
        for k in (middle, end)
    )
    further = ratio(late * (end - middle).astype(late.dtype), early - late)
    reached = reached.astype(late.dtype)
    further = jnp.where(end > middle, jnp.minimum(further, 2 * reached + 2), reached + 2)
    growth = jnp.where(cut_short, 1 + further / jnp.maximum(reached, 1), 1).max()
    # The other axes sank below the error of the fit. Those with much lower degrees are likely done.
    degrees = jnp.where(cut_short, reached, degrees.astype(late.dtype))
    share = jnp.where(cut_short, 1, jnp.square(degrees / jnp.maximum(degrees.max(), 1)))
    return degrees * growth**share, cut_short.any()


def _is_rough(ladder: Ladder, goal: Goal, step: Array, error: Array) -> Array:
    """Whether, at the rate of the last half of the steps, even thrice as many would not pass."""
    squares = sum_groups(ladder.squares)
    return error * jnp.square(ratio(take(squares, step), take(squares, step // 2))) > goal.tol


def _describe(
    ladder: Ladder, seen: WindowStats, goal: Goal, box: Box, best: Scores, guess: _Guess
) -> Fit:
    """The chosen step, with what splitting and pruning need to know of the box."""
    passed, samples = best.error <= goal.tol, max_groups(seen.samples).astype(jnp.int32)
    degrees, terms = take(ladder.degrees, best.step), take(ladder.size, best.step)
    needed, cut_short = _forecast(ladder, seen, goal, guess.step)
    loss = best.risk + best.overshoot + LEAF_PENALTY * guess.variance * len(seen.span)
    # Each line of terms along an axis starts at exponent 0, and the lookahead extends it.
    chosen = (ladder.rank <= best.step) & ladder.problem.present
    lines = count(chosen[:, None] & (ladder.problem.exponents == 0))
    return Fit(
        degrees=degrees,
        caps=jnp.zeros_like(degrees),
        size=jnp.maximum(terms, 1),
        prior=jnp.zeros(1 + len(degrees), loss.dtype),
        window=box.window,
        bare=box.bare,
        passed=passed,
        error=best.error,
        risk=best.risk,
        loss=jnp.where(samples >= FEWEST_TO_JUDGE, loss, jnp.inf),
        variance=guess.variance,
        samples=samples,
        own=max_groups(seen.own).astype(jnp.int32),
        weight=sum_groups(seen.own_weight),
        filled=max_groups(seen.filled),
        outside=jnp.bool_(False),
        needed=jnp.where(passed, degrees.astype(needed.dtype), needed),
        checked=terms + LOOKAHEAD * lines,
        rough=_is_rough(ladder, goal, guess.step, best.error),
        white=~passed & best.white & ~cut_short & (_SAMPLES_PER_TERM * terms < samples),
    )


def _beyond_hull(fit: Fit) -> Fit:
    """Nothing is claimed beyond the hull of the samples, so a constant will do there."""
    yes, nothing = jnp.bool_(True), jnp.zeros_like(fit.loss)
    constant = fit._replace(degrees=0 * fit.degrees, size=jnp.int32(1))
    return constant._replace(outside=yes, passed=yes, error=nothing + jnp.inf, loss=nothing)


def fit_box(plan: Plan, size: int, climb: Climb, source: Source, goal: Goal, box: Box) -> Fit:
    """Fit, score and choose in one box of a size class. A refit keeps the box's degrees."""
    selection = select_window(source, box.window)

    def group(source: Source) -> Fit:
        seen = window_stats(plan, source, selection, box.bounds)
        ladder = climb(source, selection, seen, box)
        if plan.grid:
            points = checks.on_grid(plan, size, box)
        else:
            points = checks.scattered(plan, source, seen, box, ladder.problem.exponents)
        scores_of = partial(score, plan, ladder, points, seen, goal)
        guess = _cross_validated(ladder, seen)
        if plan.refit:
            step = box.shape.max() if plan.isotropic else box.shape.sum()
            best = pick(scores_of(step.astype(jnp.int32)[None]), 0)
        else:
            best = _best(scores_of, ladder, seen, goal, guess.step)
        return _describe(ladder, seen, goal, box, best, guess)

    fit = pick(over_groups(group, source), 0)._replace(caps=selection.distinct)
    return select(is_outside(source.hull, source.domain, box.bounds), _beyond_hull(fit), fit)
