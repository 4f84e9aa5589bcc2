"""Choose: the lowest step of a box's ladder that meets the tolerance, or else the best one."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._adaptive.base.plan import LOOKAHEAD, Plan, steps_per_pass
from jaxreg._adaptive.base.state import Box, Fit, Goal, of_all_groups
from jaxreg._adaptive.box import checks
from jaxreg._adaptive.box.ladder import Ladder
from jaxreg._adaptive.box.score import Scores, inflation, ratio, score
from jaxreg._adaptive.samples.groups import max_groups, over_groups, sum_groups
from jaxreg._adaptive.samples.hull import is_outside
from jaxreg._adaptive.samples.source import (
    Selection,
    Source,
    WindowStats,
    select_window,
    window_stats,
)
from jaxreg._core.linalg import take
from jaxreg._core.ragged import count, indices, pick, select

Climb = Callable[[Source, Selection, WindowStats, Box], Ladder]

# Empirical. In noise variances, the penalty on a leaf: the best of many partitions is picked.
_COMPLEXITY_PENALTY = 6
# Derived. A constant and the lookahead that checks it take three samples, and leave no residual.
FEWEST_TO_JUDGE = LOOKAHEAD + 2
# Empirical. A fit with fewer samples per term may have made its residuals look like noise.
_SAMPLES_PER_TERM = 16


class _Guess(NamedTuple):
    """The step that should predict best, and its mean squared error."""

    step: Array
    variance: Array


def complexity_penalty(noise: Array) -> Array:
    """What each leaf adds to the loss, so that a split must gain more than chance would."""
    return _COMPLEXITY_PENALTY * noise


def terms_with_lookahead(exponents: Array) -> Array:
    """For each term, 1 and the terms that the lookahead adds to the lines that start at it."""
    return 1 + LOOKAHEAD * count(exponents == 0, axis=1)


def effective_sample_size(plan: Plan, samples: Array, goal: Goal) -> Array:
    """With smoothing s, samples count as 1 / s as many, each with s times the noise.

    Two for each term of a plane are always left, since fewer could not tell a slope from noise.
    """
    return jnp.maximum(samples / goal.smoothing, jnp.minimum(samples, 2 * (1 + plan.dim)))


def _cross_validated(plan: Plan, ladder: Ladder, seen: WindowStats, goal: Goal) -> _Guess:
    """The step of least generalised cross-validation, ``squares / (1 - K / N)^2``."""
    readings = jnp.minimum(effective_sample_size(plan, seen.samples, goal), seen.samples)
    curve = sum_groups(ladder.squares * inflation(ladder.size, readings))
    usable = indices(len(curve)) <= jnp.maximum(max_groups(ladder.stable), 0)
    usable &= 4 * ladder.size < 3 * max_groups(readings).astype(jnp.int32)
    step = jnp.argmin(jnp.where(usable, curve, jnp.inf)).astype(jnp.int32)
    return _Guess(step, ratio(take(curve, step), sum_groups(seen.weight) * len(seen.span)))


def _best(
    scores_of: Callable[[Array], Scores],
    ladder: Ladder,
    seen: WindowStats,
    goal: Goal,
    guess: Array,
) -> Scores:
    """The lowest step that passes. If none does, that of least loss among those scored.

    Steps are scored in batches, from the first that can pass up to the last. If all fail, a
    closing batch is spread over the steps from half of ``guess`` up to it.
    """
    batch = steps_per_pass()
    last = jnp.maximum(ladder.last, 0)
    closing_steps = jnp.minimum(guess, last) * (batch + indices(batch) + 1) // (2 * batch)
    # The largest residual is at least their root mean square, which rules out the lowest steps.
    first = max_groups(count(ladder.squares > seen.weight * len(seen.span) * goal.tol**2))

    def badness(scores: Scores) -> Array:
        """Negative for steps that pass, in their order; the loss for the others."""
        losses = scores.risk + scores.overshoot
        loss = sum_groups((losses * jnp.broadcast_to(ladder.balance**2, losses.shape)).sum(axis=-1))
        loss = jnp.nan_to_num(loss, nan=jnp.inf, posinf=jnp.inf)
        order = (scores.step - len(ladder.size)).astype(loss.dtype)
        return jnp.where(scores.error <= goal.tol, order, loss)

    def score_batch(carry: tuple[Array, Scores]) -> tuple[Array, Scores]:
        start, best = carry
        closing = start > last
        next_steps = jnp.minimum(start + indices(batch), last)
        scores = scores_of(jnp.where(closing, closing_steps, next_steps))
        found = pick(scores, jnp.argmin(badness(scores)))
        best = select((best.step < 0) | (badness(found) < badness(best)), found, best)
        done = closing | (best.error <= goal.tol)
        return jnp.where(done, -1, start + batch), best

    zeros = jnp.zeros_like(seen.span)
    nothing = Scores(jnp.int32(-1), zeros[0], zeros, zeros, jnp.bool_(False))
    return lax.while_loop(lambda carry: carry[0] >= 0, score_batch, (first, nothing))[1]


def _exhausted_axes(ladder: Ladder, step: Array) -> tuple[Array, Array]:
    """The axes on which a step uses about all exponents tried, and the highest that it uses."""
    degrees = take(ladder.degrees, step)
    explains = sum_groups(ladder.energy)[:, None] > 0
    highest = jnp.where(explains, ladder.problem.exponents, 0).max(axis=0)
    return (degrees >= highest - 1) & (degrees > 0), jnp.minimum(degrees, highest)


def forecast(ladder: Ladder, seen: WindowStats, goal: Goal, step: Array) -> Array:
    """The degrees that ``tol`` needs, from how fast the coefficients fall up to a ``step``.

    Chebyshev coefficients of an analytic function fall geometrically (Bernstein). So along each
    axis, with E(k) the energy of the exponents from k on, ``L(k) = log(1 + E(k) / target)`` is a
    straight line until it nears 0, where the tolerance is met. Through exponents a < b, that line
    reaches 0 after ``L(b) (b - a) / (L(a) - L(b))`` further degrees.
    """
    exhausted, reached = _exhausted_axes(ladder, step)
    energy = sum_groups(ladder.energy)[:, None]
    target = sum_groups(seen.weight) * (goal.tol / 10) ** 2  # An rms error is below the largest.

    def log_energy_from(k: Array) -> Array:
        rest = jnp.where(ladder.problem.exponents >= k[None], energy, 0).sum(axis=0)
        return jnp.log(1 + ratio(rest, target))

    a = jnp.maximum(reached // 2, 1)
    b = jnp.maximum(reached - 1, 1)
    early, late = log_energy_from(a), log_energy_from(b)
    further = ratio(late * (b - a).astype(late.dtype), early - late)
    # The line is trusted up to thrice the degree. Without two exponents to draw it, double that.
    reached = reached.astype(late.dtype)
    further = jnp.where(b > a, jnp.minimum(further, 2 * reached + 2), reached + 2)
    growth = jnp.where(exhausted, 1 + further / jnp.maximum(reached, 1), 1).max()

    # The other axes sank below the error of the fit, so their decay is hidden. They grow too, but
    # the less the lower their degree, since those are likely done.
    degrees = jnp.where(exhausted, reached, take(ladder.degrees, step).astype(late.dtype))
    share = jnp.where(exhausted, 1, jnp.square(degrees / jnp.maximum(degrees.max(), 1)))
    return degrees * growth**share


def is_rough(ladder: Ladder, goal: Goal, step: Array, error: Array) -> Array:
    """Whether, at the rate of the last half of the steps, even thrice as many would not pass.

    If that half took the squares down by the factor q, four more take the error down by q^2.
    """
    squares = sum_groups(ladder.squares)
    q = ratio(take(squares, step), take(squares, step // 2))
    return error * jnp.square(q) > goal.tol


def can_tell_noise(ladder: Ladder, step: Array, terms: Array, samples: Array) -> Array:
    """Whether residuals that look white are noise: no more terms would help, and few were used."""
    exhausted, _ = _exhausted_axes(ladder, step)
    return ~exhausted.any() & (_SAMPLES_PER_TERM * terms < samples)


def _describe(
    ladder: Ladder, seen: WindowStats, goal: Goal, box: Box, best: Scores, guess: _Guess
) -> Fit:
    """The chosen step, with what splitting and pruning need to know of the box.

    Where no step passes, ``best`` may be a low one that merely swings least. What the samples would
    need, and how their residuals fall, is therefore read at the cross-validated ``guess``.
    """
    passed = best.error <= goal.tol
    samples = max_groups(seen.samples).astype(jnp.int32)
    degrees = take(ladder.degrees, best.step)
    terms = take(ladder.size, best.step)
    held = (ladder.entry <= best.step) & ladder.problem.present
    needed = forecast(ladder, seen, goal, guess.step)
    loss = best.risk + best.overshoot + complexity_penalty(guess.variance / ladder.balance**2)
    signal = max_groups((seen.span * ladder.balance).max() / 4) ** 2  # of the clearest output
    rounding = jnp.finfo(loss.dtype).eps ** 2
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
        loss=jnp.where(seen.samples >= FEWEST_TO_JUDGE, loss, jnp.inf),
        variance=jnp.maximum(guess.variance, rounding) / jnp.maximum(signal, rounding),
        samples=samples,
        own=max_groups(seen.own).astype(jnp.int32),
        weight=seen.own_weight,
        filled=max_groups(seen.filled),
        outside=jnp.bool_(False),
        needed=jnp.where(passed, degrees.astype(needed.dtype), needed),
        size_with_lookahead=count(
            jnp.where(held, terms_with_lookahead(ladder.problem.exponents), 0)
        ),
        rough=is_rough(ladder, goal, guess.step, best.error),
        white=~passed & best.white & can_tell_noise(ladder, guess.step, terms, samples),
    )


def _beyond_hull(fit: Fit) -> Fit:
    """Nothing is claimed beyond the hull of the samples, so a constant will do there."""
    return fit._replace(
        degrees=jnp.zeros_like(fit.degrees),
        size=jnp.int32(1),
        outside=jnp.bool_(True),
        passed=jnp.bool_(True),
        error=jnp.full_like(fit.error, jnp.inf),
        loss=jnp.zeros_like(fit.loss),
    )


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
        guess = _cross_validated(plan, ladder, seen, goal)
        if plan.refit:
            step = box.aim.max() if plan.isotropic else box.aim.sum()
            best = pick(scores_of(step.astype(jnp.int32)[None]), 0)
        else:
            best = _best(scores_of, ladder, seen, goal, guess.step)
        return _describe(ladder, seen, goal, box, best, guess)

    fit = of_all_groups(over_groups(group, source))._replace(caps=selection.distinct)
    return select(is_outside(source.hull, source.domain, box.bounds), _beyond_hull(fit), fit)
