"""The decisions: which degree a box gets, and whether halving it pays."""

import jax.numpy as jnp
from jax import Array

from jaxreg._adaptive.box import Measures
from jaxreg._adaptive.plan import MIN_SAMPLES, Plan
from jaxreg._adaptive.state import Fit, Goal, State
from jaxreg._core.linalg import take

# Errors that fall by less than this factor per degree are not those of a resolved function.
_ROUGH_RHO = 1.15


def merge_groups(groups: Measures) -> Measures:
    """The measures of a box, from those of its groups of outputs."""
    return Measures(
        groups.stable.min(axis=0),
        groups.own.max(axis=0),
        groups.load.max(axis=0),
        groups.residual.max(axis=0),
        groups.change.max(axis=0),
        groups.tame.all(axis=0),
        groups.loss.sum(axis=0),
    )


def predict_degree(degrees: Array, errors: Array, used: Array, tol: Array) -> tuple[Array, Array]:
    """Fit ``c * rho ** -degree`` to the ``used`` errors: where it reaches ``tol``, and rho."""
    weight, k = used.astype(errors.dtype), degrees.astype(errors.dtype)
    logs = jnp.where(used, jnp.log(jnp.maximum(errors / tol, 1e-3)), 0)
    mean_k, mean_log = ((weight * a).sum() / jnp.maximum(weight.sum(), 1) for a in (k, logs))
    spread = (weight * (k - mean_k) ** 2).sum()
    slope = (weight * (k - mean_k) * (logs - mean_log)).sum() / jnp.maximum(spread, 1e-3)
    return jnp.where(slope < 0, jnp.ceil(mean_k - mean_log / slope), jnp.inf), jnp.exp(-slope)


def choose(plan: Plan, goal: Goal, degrees: Array, measures: Measures) -> tuple[Array, Fit]:
    """Pick a candidate: the lowest degree that passes or, if none does, the one of least loss."""
    sizes, dtype = plan.terms.size(degrees), goal.tol.dtype
    highest = jnp.minimum(measures.stable, plan.max_degree)
    allowed = (degrees <= highest) & measures.tame
    passes = allowed & (measures.residual <= goal.tol) & (measures.load < 1)
    passes &= ~goal.validated | (measures.change <= goal.tol)
    loss = jnp.where(allowed & ~jnp.isnan(measures.loss), measures.loss, jnp.inf)
    choice = jnp.where(passes.any(), jnp.argmax(passes), jnp.argmin(loss)).astype(jnp.int32)

    # Residuals say little about the function once a fit comes close to interpolating.
    last = ((degrees <= measures.stable) & (measures.load <= 0.5)).sum(dtype=jnp.int32) - 1
    recent = (degrees <= last) & (2 * degrees >= last - 1)
    needed, rho = predict_degree(degrees, measures.residual, recent, goal.tol)
    needed = jnp.maximum(needed, (highest + 1).astype(dtype))
    guess = float(len(plan.terms)) * ((needed + 1) / (plan.terms.top + 1)) ** plan.dim
    fit = _report(goal, degrees, measures, choice)
    predicted = jnp.where(passes.any(), take(sizes, choice).astype(dtype), guess)
    return choice, fit._replace(passed=passes.any(), predicted=predicted, rough=rho < _ROUGH_RHO)


def hold(goal: Goal, degrees: Array, measures: Measures, wanted: Array) -> tuple[Array, Fit]:
    """Pick the ``wanted`` degree, or the highest stable one if the samples do not support it."""
    degree = jnp.minimum(wanted, measures.stable)
    choice = jnp.maximum(degree - degrees[0], 0)
    fit = _report(goal, degrees, measures, choice)
    return choice, fit._replace(degree=degree, error=jnp.where(degree < wanted, jnp.inf, fit.error))


def _report(goal: Goal, degrees: Array, measures: Measures, choice: Array) -> Fit:
    """The record of one candidate."""
    error = jnp.maximum(measures.residual, jnp.where(goal.validated, measures.change, 0))
    empty, no = measures.stable < 0, jnp.bool_(False)
    error = jnp.where(empty, jnp.inf, take(error, choice))
    degree, loss = jnp.where(empty, -1, take(degrees, choice)), take(measures.loss, choice)
    return Fit(degree, no, error, jnp.zeros_like(error), no, loss, measures.own)


def worth_halving(plan: Plan, state: State, level: Array) -> Array:
    """Which boxes of the deepest ``level`` get children.

    A box is open if its parent failed, or if the oracle expects it and its siblings to need fewer
    coefficients than the parent. An open box is halved unless that cannot help.
    """
    boxes, fits = state.boxes, state.fits
    family = (
        jnp.zeros_like(fits.predicted).at[boxes.parent].add(jnp.where(level, fits.predicted, 0))
    )
    pays = ~fits.passed | (family < fits.predicted)
    is_open = level & ((boxes.depth == 0) | take(pays, boxes.parent)) & (state.offset >= 0)
    lower, upper = boxes.bounds[:, 0], boxes.bounds[:, 1]
    resolution = 64 * jnp.finfo(lower.dtype).eps * jnp.maximum(jnp.abs(lower), jnp.abs(upper))
    divisible = (boxes.depth < plan.max_depth) & (upper - lower > resolution).all(axis=1)
    could_gain = ~fits.passed | (fits.predicted > plan.fanout)
    return is_open & divisible & could_gain & (fits.own >= MIN_SAMPLES * plan.fanout)
