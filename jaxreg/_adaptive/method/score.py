"""Score: how good some steps of a ladder are, at the samples and between them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._adaptive.method.checks import Checks, overshoot
from jaxreg._adaptive.method.ladder import Ladder
from jaxreg._adaptive.method.state import Goal
from jaxreg._adaptive.run.groups import max_groups, sum_groups
from jaxreg._adaptive.run.plan import Plan
from jaxreg._adaptive.samples.source import WindowStats
from jaxreg._adaptive.solve.problem import Tile
from jaxreg._core.convert import namespace
from jaxreg._core.linalg import take

# The error estimate is at most this many times the change to a higher step.
_LONGEST_TAIL = 3
# In standard errors, how far the residuals' statistics may be from those of Gaussian noise.
_SIGNIFICANT = 3


class Scores(NamedTuple):
    """For each step, over all groups of outputs."""

    step: Array
    error: Array  # the estimated largest error
    risk: Array  # the estimated squared error of prediction, summed over the own samples
    overshoot: Array  # the squared excess over the range of the samples, summed likewise
    white: Array  # whether the residuals look like independent Gaussian noise


def ratio(numerator: Array, denominator: Array) -> Array:
    """A quotient of sums of squares, in which 0 / 0 is 0."""
    return numerator / namespace(denominator).maximum(denominator, jnp.finfo(numerator.dtype).tiny)


def inflation(size: Array, samples: Array) -> Array:
    """``(1 - K / N)^-2``, which turns squared residuals into generalised cross-validation."""
    return jnp.square(samples / jnp.maximum(samples - size.astype(samples.dtype), 0.5))


def _residuals(ladder: Ladder, series: Array, unit: Array) -> tuple[Array, Array]:
    """For each fit its largest residual, and sums of weighted residuals r in its own ``unit``.

    These are of r^2 on the own samples, of r^2, of r^4, and of r times the next sample's r.
    """

    def add(totals: tuple[Array, Array], tile: Tile) -> tuple[Array, Array]:
        residual = tile.fitted.reshape(*series.shape[1:], -1) - tile.y[None]
        worst = jnp.where(tile.w[None, None] > 0, jnp.abs(residual), 0).max(axis=(1, 2))
        r = residual * jnp.sqrt(tile.w)[None, None] / unit[:, None, None]
        parts = jnp.where(tile.own[None, None], r**2, 0), r**2, r**4, r[..., 1:] * r[..., :-1]
        sums = jnp.stack([part.sum(axis=(1, 2)) for part in parts])
        return jnp.maximum(totals[0], worst), totals[1] + sums

    zeros = jnp.zeros_like(unit), jnp.zeros((4, len(unit)), unit.dtype)
    return ladder.problem.sweep(series.reshape(len(series), -1), add, zeros)


def _is_white(sums: Array, size: Array, samples: Array, outputs: Array) -> Array:
    """Whether neighbours' residuals are unrelated, and none stand out, as in Gaussian noise."""
    _, squares, fourth, lagged = sums
    error = _SIGNIFICANT / jnp.sqrt(jnp.maximum(samples, 1))
    # Fitting K terms itself makes neighbours' residuals correlate by about -K / N.
    allowed = error + 2 * ratio(size.astype(sums.dtype), samples)
    # A Gaussian has the kurtosis 3, with the standard error sqrt(24 / N).
    kurtosis = ratio(fourth * samples, squares**2) * outputs
    return (jnp.abs(ratio(lagged, squares)) < allowed) & (kurtosis < 3 + 24**0.5 * error)


def score(
    plan: Plan, ladder: Ladder, checks: Checks, seen: WindowStats, goal: Goal, steps: Array
) -> Scores:
    """Measure each step by its residuals, and by its change to a step with higher degrees.

    Where those are unstable, the change from lower degrees stands in. For residuals r and change d,

        error = max(max |r|, max |d|),    risk = sum(r^2) / (1 - K / N)^2 + N mean(d^2).
    """
    ahead = plan.steps_ahead
    high = jnp.minimum(steps + ahead, ladder.stable)
    low, dtype = jnp.minimum(steps, high - ahead), seen.weight.dtype
    series, changes = ladder.series(steps, low, high)
    both = jnp.stack([series, changes], axis=1)
    within, whole = (
        a.reshape(*both.shape[1:], -1) for a in checks.values(both.reshape(len(both), -1))
    )
    squares, later = take(ladder.squares, steps), take(ladder.squares, jnp.maximum(high, 0))
    unit = jnp.maximum(jnp.sqrt(ratio(squares, seen.weight)), jnp.finfo(dtype).eps)
    residual, sums = _residuals(ladder, series, unit)

    # A change that removes only a share s of the squares is about sqrt(s) of the whole error.
    tail = jnp.sqrt(jnp.clip(ratio(squares, squares - later), 1, _LONGEST_TAIL**2))
    change = jnp.where(low == steps, tail, 1) * jnp.abs(within[1]).max(axis=(1, 2))
    change = jnp.where(low >= 0, change, jnp.inf)
    # A fit may leave the range of its samples only as far as higher degrees confirm it.
    excess = jnp.minimum(overshoot(seen, whole[0]), jnp.abs(whole[1]).max(axis=(1, 2)))
    error = jnp.maximum(jnp.maximum(residual, excess), jnp.where(goal.validated, change, 0))
    error = jnp.where(steps <= jnp.minimum(ladder.last, ladder.stable), error, jnp.inf)

    size = take(ladder.size, steps)
    drift = (jnp.square(within[1]) * checks.shares[None, None]).sum(axis=(1, 2))
    risk = inflation(size, seen.samples) * sums[0] * unit**2 + seen.own_weight * drift
    white = _is_white(sums, size, seen.samples, jnp.maximum((seen.span > 0).sum(dtype=dtype), 1))
    has_samples = seen.samples > 0
    return Scores(
        steps,
        jnp.where(max_groups(has_samples), max_groups(jnp.where(has_samples, error, 0)), jnp.inf),
        sum_groups(risk),
        sum_groups(seen.own_weight * excess**2),
        ~max_groups(~white & (error > goal.tol) & has_samples),
    )
