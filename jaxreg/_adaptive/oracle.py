"""The decisions: which degree a box gets, and whether halving it pays."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxreg._adaptive.box import Measures
from jaxreg._adaptive.plan import MIN_SAMPLES, Plan
from jaxreg._adaptive.state import Fit, Goal, State, indices
from jaxreg._core.chunks import side_by_side
from jaxreg._core.linalg import take

# Errors that fall by less than this factor per degree are not those of a resolved function.
_ROUGH_RHO = 1.15


def predict_degree(degrees: Array, errors: Array, used: Array, tol: Array) -> tuple[Array, Array]:
    """Fit ``c * rho ** -degree`` to the ``used`` errors: where it reaches ``tol``, and rho."""
    weight, k = used.astype(errors.dtype), degrees.astype(errors.dtype)
    logs = jnp.where(used, jnp.log(jnp.maximum(errors / tol, 1e-3)), 0)
    mean_k, mean_log = ((weight * a).sum() / jnp.maximum(weight.sum(), 1) for a in (k, logs))
    spread = (weight * (k - mean_k) ** 2).sum()
    slope = (weight * (k - mean_k) * (logs - mean_log)).sum() / jnp.maximum(spread, 1e-3)
    return jnp.where(slope < 0, jnp.ceil(mean_k - mean_log / slope), jnp.inf), jnp.exp(-slope)


def _best_candidate(
    plan: Plan, goal: Goal, degrees: Array, measures: Measures
) -> tuple[Array, ...]:
    """For one group: which candidates pass, and the first of them or else that of least loss."""
    allowed = (degrees <= jnp.minimum(measures.stable, plan.max_degree)) & measures.tame
    passes = allowed & (measures.residual <= goal.tol) & (measures.load < 1)
    passes &= ~goal.validated | (measures.change <= goal.tol)
    loss = jnp.where(allowed & ~jnp.isnan(measures.loss), measures.loss, jnp.inf)
    return passes, jnp.where(passes.any(), jnp.argmax(passes), jnp.argmin(loss)).astype(jnp.int32)


def _forecast(plan: Plan, goal: Goal, degrees: Array, measures: Measures) -> tuple[Array, Array]:
    """For one group that failed: the coefficients that it would need, and its rate of decay."""
    # Residuals say little about the function once a fit comes close to interpolating.
    last = ((degrees <= measures.stable) & (measures.load <= 0.5)).sum(dtype=jnp.int32) - 1
    recent = (degrees <= last) & (2 * degrees >= last - 1)
    needed, rho = predict_degree(degrees, measures.residual, recent, goal.tol)
    tried = jnp.minimum(measures.stable, plan.max_degree).astype(needed.dtype)
    growth = (jnp.maximum(needed, tried + 1) + 1) / (plan.terms.top + 1)
    return float(len(plan.terms)) * growth**plan.dim, rho


def choose(plan: Plan, goal: Goal, degrees: Array, groups: Measures) -> tuple[Array, Fit]:
    """A candidate for each group of outputs: the box's degree, if the group passes at it."""
    passes, choice = side_by_side(partial(_best_candidate, plan, goal, degrees), groups)
    guess, rho = side_by_side(partial(_forecast, plan, goal, degrees), groups)
    passed, choice = passes.any(axis=1), jnp.where(passes[:, choice.max()], choice.max(), choice)
    fit = _report(goal, degrees, groups, choice)
    size = plan.terms.size(fit.degree).astype(guess.dtype)
    predicted, rough = jnp.where(passed, size, guess).max(), (~passed & (rho < _ROUGH_RHO)).any()
    return choice, fit._replace(passed=passed.all(), predicted=predicted, rough=rough)


def hold(goal: Goal, degrees: Array, groups: Measures, wanted: Array) -> tuple[Array, Fit]:
    """Pick the ``wanted`` degree, or the highest stable one if the samples do not support it."""
    held = jnp.minimum(wanted, groups.stable)
    choice = jnp.maximum(held - degrees[0], 0)
    fit = _report(goal, degrees, groups, choice)
    error = jnp.where((held < wanted).any(), jnp.inf, fit.error)
    return choice, fit._replace(degree=held.max(), degrees=held, error=error)


def _report(goal: Goal, degrees: Array, groups: Measures, choice: Array) -> Fit:
    """The record of a box, from the chosen candidate of each group."""
    chosen, empty, no = (indices(len(choice)), choice), groups.stable < 0, jnp.bool_(False)
    errors = jnp.maximum(groups.residual, jnp.where(goal.validated, groups.change, 0))
    error = jnp.where(empty, jnp.inf, take(errors, chosen)).max()
    loss = jnp.where(empty, 0, take(groups.loss, chosen)).sum()
    held = jnp.where(empty, -1, take(degrees, choice))
    return Fit(held.max(), held, no, error, jnp.zeros_like(error), no, loss, groups.own.max())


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
