"""Score: how good some steps of a ladder are, at the samples and between them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._adaptive.base.plan import Plan
from jaxreg._adaptive.base.state import Goal
from jaxreg._adaptive.box.checks import Checks, overshoot
from jaxreg._adaptive.box.ladder import Ladder
from jaxreg._adaptive.samples.groups import max_groups
from jaxreg._adaptive.samples.source import WindowStats
from jaxreg._adaptive.solve.problem import Tile
from jaxreg._core.convert import namespace
from jaxreg._core.linalg import take
from jaxreg._least_squares.design import Design

# Empirical. The error estimate is at most this many times the change to a higher step.
_LONGEST_TAIL = 3
# Derived. In standard errors, how far the residuals' statistics may be from Gaussian noise's.
_SIGNIFICANT = 3


class Scores(NamedTuple):
    """For each step. All groups of outputs agree on those that have no axis of outputs."""

    step: Array
    error: Array  # the estimated largest error
    risk: Array  # (M,): the estimated squared error of prediction, summed over the own samples
    overshoot: Array  # (M,): the squared excess over the range of the samples, summed likewise
    white: Array  # whether the residuals look like independent Gaussian noise


class _Sums(NamedTuple):
    """For each step, sums over the weighted and balanced residuals r of all outputs."""

    own_squares: Array  # (M,): r^2 of each output, at the samples within the bounds
    squares: Array  # r^2
    fourth_powers: Array  # r^4
    lagged: Array  # r times the next sample's r, which is a neighbour's


def ratio(numerator: Array, denominator: Array) -> Array:
    """A quotient of sums of squares, in which 0 / 0 is 0."""
    return numerator / namespace(denominator).maximum(denominator, jnp.finfo(numerator.dtype).tiny)


def inflation(size: Array, samples: Array) -> Array:
    """``(1 - K / N)^-2``, which turns squared residuals into generalised cross-validation."""
    return jnp.square(samples / jnp.maximum(samples - size.astype(samples.dtype), 0.5))


def _residuals(ladder: Ladder, series: Array, unit: Array) -> tuple[Array, _Sums]:
    """For each fit its largest residual, and sums in its own ``unit``, so r^4 cannot underflow."""

    units = unit[:, None] / ladder.balance[None]

    def add(totals: tuple[Array, Array], tile: Tile[Design]) -> tuple[Array, Array]:
        fitted = tile.design.apply(series.reshape(len(series), -1)).T
        residual = fitted.reshape(*series.shape[1:], -1) - tile.y.T[None]
        worst = jnp.where(tile.w[None, None] > 0, jnp.abs(residual), 0).max(axis=(1, 2))
        r = residual * jnp.sqrt(tile.w)[None, None] / units[..., None]
        parts = _Sums(
            jnp.where(tile.own[None, None], r**2, 0), r**2, r**4, r[..., 1:] * r[..., :-1]
        )
        sums = jnp.stack([part.sum(axis=2) for part in parts])
        return jnp.maximum(totals[0], worst), totals[1] + sums

    zeros = jnp.zeros_like(unit), jnp.zeros((4, *units.shape), unit.dtype)
    largest, sums = ladder.problem.samples.scan(add, zeros)
    return largest, _Sums(sums[0], *sums[1:].sum(axis=2))


def _are_uncorrelated(sums: _Sums, size: Array, samples: Array) -> Array:
    """Whether neighbours' residuals are unrelated. The standard error is ``1 / sqrt(N)``."""
    # Fitting K terms itself makes neighbours' residuals correlate by about -K / N. That is rough
    # where samples are uneven, so twice as much is allowed, which is empirical.
    by_fitting = 2 * ratio(size.astype(samples.dtype), samples)
    by_chance = _SIGNIFICANT / jnp.sqrt(jnp.maximum(samples, 1))
    return jnp.abs(ratio(sums.lagged, sums.squares)) < by_chance + by_fitting


def none_stand_out(sums: _Sums, seen: WindowStats) -> Array:
    """Whether the kurtosis is a Gaussian's: 3, with the standard error ``sqrt(24 / N)``."""
    outputs = jnp.maximum((seen.span > 0).sum(dtype=seen.samples.dtype), 1)
    kurtosis = ratio(sums.fourth_powers * seen.samples, sums.squares**2) * outputs
    return kurtosis < 3 + _SIGNIFICANT * jnp.sqrt(24 / jnp.maximum(seen.samples, 1))


def tail_factor(squares: Array, squares_ahead: Array) -> Array:
    """The whole error over the change to a higher step, which is large if errors fall slowly.

    A change that removes the share s of the squares is about ``sqrt(s)`` of the whole error.
    """
    return jnp.sqrt(jnp.clip(ratio(squares, squares - squares_ahead), 1, _LONGEST_TAIL**2))


def unconfirmed_overshoot(seen: WindowStats, values: Array, change: Array) -> Array:
    """A fit may leave the range of its samples only as far as higher degrees confirm it.

    With ``criterion="residual"``, nothing else keeps a fit from swinging between its samples.
    """
    return jnp.minimum(overshoot(seen, values), jnp.abs(change).max(axis=2))


def risk_between_samples(checks: Checks, change: Array) -> Array:
    """The mean square of the change over the box: what residuals cannot show of a gap."""
    return (jnp.square(change) * checks.shares[None, None]).sum(axis=2)


def score(
    plan: Plan, ladder: Ladder, checks: Checks, seen: WindowStats, goal: Goal, steps: Array
) -> Scores:
    """Measure each step by its residuals, and by its change to a step with higher degrees.

    Where those are unstable, the change from lower degrees stands in. For residuals r and change d,

        error = max(max |r|, unconfirmed overshoot, tail factor * max |d|),
        risk = sum(r^2) / (1 - K / N)^2 + N mean(d^2).

    With ``criterion="residual"``, the last part of the error is left out.
    """
    high = jnp.minimum(steps + plan.steps_ahead, ladder.stable)
    low = jnp.minimum(steps, high - plan.steps_ahead)
    series, changes = ladder.series(steps, low, high)
    both = jnp.stack([series, changes], axis=1)
    in_hull, in_box = checks.values(both.reshape(len(both), -1))
    _, change_in_hull = in_hull.reshape(*both.shape[1:], -1)
    fit_in_box, change_in_box = in_box.reshape(*both.shape[1:], -1)

    squares = take(ladder.squares, steps)
    unit = jnp.maximum(jnp.sqrt(ratio(squares, seen.weight)), jnp.finfo(squares.dtype).eps)
    residual, sums = _residuals(ladder, series, unit)

    tail = tail_factor(squares, take(ladder.squares, jnp.maximum(high, 0)))
    between = jnp.where(low == steps, tail, 1) * jnp.abs(change_in_hull).max(axis=(1, 2))
    between = jnp.where(low >= 0, between, jnp.inf)  # There is no step to compare with.
    excess = unconfirmed_overshoot(seen, fit_in_box, change_in_box)
    error = jnp.maximum(residual, excess.max(axis=1))
    error = jnp.maximum(error, jnp.where(goal.validated, between, 0))
    error = jnp.where(steps <= jnp.minimum(ladder.last, ladder.stable), error, jnp.inf)

    size = take(ladder.size, steps)
    own_squares = sums.own_squares * jnp.square(unit[:, None] / ladder.balance[None])
    risk = inflation(size, seen.samples)[:, None] * own_squares
    risk += seen.own_weight * risk_between_samples(checks, change_in_hull)
    white = _are_uncorrelated(sums, size, seen.samples) & none_stand_out(sums, seen)

    # Groups without samples in this box have no say.
    has_samples = seen.samples > 0
    worst = max_groups(jnp.where(has_samples, error, 0))
    has_structure = ~white & (error > goal.tol) & has_samples
    return Scores(
        step=steps,
        error=jnp.where(max_groups(has_samples), worst, jnp.inf),
        risk=risk,
        overshoot=seen.own_weight * excess**2,
        white=~max_groups(has_structure),
    )
