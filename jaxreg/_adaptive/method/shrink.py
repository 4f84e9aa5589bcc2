"""For a box that cannot reach the tolerance: the fit with the least error of prediction.

Chebyshev coefficient a gets a Gaussian prior whose variance is that of the noise over

    penalty(a) = strength * exp(|rates * a|),

and the strength and one rate per axis maximise the marginal likelihood. The posterior mean is a
ridge regression, which is judged by the leave-one-out residuals of the box's own samples.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._adaptive.method import checks
from jaxreg._adaptive.method.choose import FEWEST_TO_JUDGE, LEAF_PENALTY
from jaxreg._adaptive.method.score import ratio
from jaxreg._adaptive.method.state import Box, Fit
from jaxreg._adaptive.run.groups import max_groups, over_groups, sum_groups
from jaxreg._adaptive.run.plan import LOOKAHEAD, Plan
from jaxreg._adaptive.samples.source import (
    Selection,
    Source,
    WindowStats,
    fold_samples,
    is_own,
    select_window,
    tile_size,
    window_stats,
)
from jaxreg._adaptive.solve import dense
from jaxreg._adaptive.solve.problem import Problem, normal_residual
from jaxreg._basis import listed
from jaxreg._core.convert import namespace
from jaxreg._core.lapack import cholesky, solve_triangular
from jaxreg._core.linalg import matmul
from jaxreg._core.ragged import count, indices, pick
from jaxreg._model.tree import open_ended

_ITERATIONS = 4
_LARGEST_STEP = 2  # in the logarithm of the penalties
_DAMPING = 0.2
_LOG_RANGE = 60.0
_LEAST_RATE = 0.01
# The data decide less than this share of a term that is dropped.
_IDLE = 0.01
# Shrinking makes higher degrees useful than least squares bears. These shares of them are tried.
_GROWTH = np.array([0, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1], np.float32)


class _Posterior(NamedTuple):
    series: Array  # (K, M)
    inverse: Array  # L^-1, for L L^T = R^T W R + penalties
    noise: Array  # (M,): the likeliest variance
    decided: Array  # (K,): the share of each term that the data decide, rather than the prior


def _decay(prior: Array, exponents: Array) -> Array:
    return jnp.linalg.norm(prior[None, 1:] * exponents.astype(prior.dtype), axis=1)


def penalties(prior: Array, exponents: Array) -> Array:
    """The penalty of each term; none for the constant, or where the strength is 0."""
    logs = jnp.minimum(jnp.log(prior[0]) + _decay(prior, exponents), _LOG_RANGE)
    return jnp.where(exponents.any(axis=1), jnp.exp(logs), 0)


def wanted_terms(plan: Plan, fits: Fit) -> Array:
    """About how many terms the penalised fits of some boxes could use."""
    xp = namespace(fits)
    volume = (2 * fits.degrees.astype(np.float32) + 4).prod(axis=1) * 0.75 ** (plan.dim - 1)
    return xp.maximum(
        xp.minimum(volume, 0.75 * fits.samples.astype(np.float32)).astype(np.int32), fits.size
    )


def _widest_degrees(plan: Plan, size: int, degrees: Array, caps: Array) -> Array:
    """The degrees up to ``2 * degrees + 3`` whose terms fit in ``size``."""
    extra = (_GROWTH[:, None] * (degrees.astype(jnp.float32) + 3)[None]).astype(jnp.int32)
    highest = jnp.minimum(jnp.where(plan.isotropic, plan.top, caps + 1), plan.max_degree)[None]
    options = jnp.maximum(jnp.minimum(degrees[None] + extra, highest), degrees[None])
    sizes = jax.vmap(lambda n: listed.list_ball(plan.shares, n, caps, size)[1])(options)
    return pick(options, jnp.maximum(count(sizes <= size) - 1, 0))


def _past_the_ends(plan: Plan, source: Source, selection: Selection, window: Array) -> Array:
    """The window, one spacing wider where the samples end. The prior holds only within it."""
    across = (
        selection.length if plan.grid else selection.size.astype(window.dtype) ** (1 / plan.dim)
    )
    margin = (window[1] - window[0]) / jnp.maximum(across.astype(window.dtype), 4)
    return jnp.stack(open_ended(window, source.outer, window + jnp.stack([-margin, margin])))


def _first_prior(seen: WindowStats, fit: Fit) -> Array:
    """A prior that falls from the size of the values to the noise at the least-squares degrees."""
    eps = jnp.finfo(fit.variance.dtype).eps
    noise = jnp.maximum(fit.variance, eps**2)
    strength = jnp.minimum(noise / jnp.maximum(max_groups(seen.span.max() / 4) ** 2, eps**2), 0.5)
    fall = jnp.log(jnp.maximum(max_groups(seen.weight), 1) / strength)
    return jnp.r_[strength, fall / (fit.degrees + 1).astype(fall.dtype)]


def _posterior(
    problem: Problem, gram: Array, penalty: Array, series: Array, seen: WindowStats
) -> _Posterior:
    """One step of refinement from ``series``, which keeps small noise from drowning in rounding."""
    lower, shift = dense.shifted_cholesky(gram + jnp.diag(penalty), problem.present)
    inverse = solve_triangular(lower, jnp.eye(len(gram), dtype=gram.dtype), lower=True)
    inverse, series = (jnp.where(problem.present[:, None], a, 0) for a in (inverse, series))
    gradient, squares = normal_residual(problem, series)
    step = matmul(inverse, gradient - penalty[:, None] * series)
    objective = squares + (penalty[:, None] * series**2 - step**2).sum(axis=0)
    noise = jnp.maximum(
        objective / jnp.maximum(seen.samples - 1, 1), jnp.finfo(gram.dtype).eps ** 2
    )
    decided = jnp.clip(1 - (penalty + shift) * jnp.square(inverse).sum(axis=0), 0, 1)
    return _Posterior(
        series + matmul(inverse.T, step), inverse, noise, jnp.where(problem.present, decided, 0)
    )


def _likelier_prior(
    prior: Array, exponents: Array, posterior: _Posterior, seen: WindowStats
) -> Array:
    """A Newton step on the log likelihood, with the average information as its curvature.

    In log penalty(a), the slope is ``(decided(a) - penalty(a) * c(a)^2 / noise) / 2``.
    """
    varies, dtype = (seen.span > 0).astype(prior.dtype), prior.dtype
    # The derivatives of log penalty(a) in the logarithm of the strength, and in the rates.
    tilt = ratio(prior[None, 1:] * exponents.astype(dtype) ** 2, _decay(prior, exponents)[:, None])
    features, penalty = jnp.c_[jnp.ones(len(tilt), dtype), tilt], penalties(prior, exponents)
    scaled = posterior.series * (varies / jnp.sqrt(posterior.noise))[None]
    used = penalty[:, None] * scaled**2
    expected = jnp.where(exponents.any(axis=1), posterior.decided, 0) * varies.sum()

    pulls = (penalty[:, None] * scaled)[..., None] * features[:, None]
    absorbed = matmul(posterior.inverse, pulls.reshape(len(pulls), -1)).reshape(-1, len(prior))
    through_noise = matmul(used.T, features) / jnp.sqrt(jnp.maximum(seen.samples - 1, 1))
    lost = jnp.concatenate([absorbed, through_noise])
    weights = used.sum(axis=1) + _DAMPING * ratio(expected, expected.sum())
    information = matmul(features.T * weights[None], features) - matmul(lost.T, lost)
    slope, information, expected = sum_groups((expected - used.sum(axis=1), information, expected))
    lower = cholesky(information + jnp.diag(1e-3 * (jnp.abs(jnp.diag(information)) + 1e-3)))
    half = solve_triangular(lower, matmul(features.T, slope[:, None]), lower=True)
    step = solve_triangular(lower, half, lower=True, transpose=True)[:, 0]
    length = jnp.sqrt(ratio(matmul(expected, matmul(features, step) ** 2), expected.sum()))
    # Rounding can make the information indefinite where the likelihood is flat.
    step = jnp.where(jnp.isfinite(length), step / jnp.maximum(length / _LARGEST_STEP, 1), 0)
    strength = jnp.exp(jnp.clip(jnp.log(prior[0]) + step[0], -_LOG_RANGE - 20, _LOG_RANGE))
    rates = jnp.clip(prior[1:] + step[1:], prior[1:] / 3, 3 * prior[1:])
    return jnp.r_[strength, jnp.clip(rates, _LEAST_RATE, _LOG_RANGE)]


def _useful_degrees(
    plan: Plan, box: Box, exponents: Array, degrees: Array, fit: _Posterior, seen: WindowStats
) -> Array:
    """The degrees without those that the prior has silenced; 0 if the fit runs wild in the box."""
    busy = jnp.where(max_groups(fit.decided)[:, None] > _IDLE, exponents, 0).max(axis=0)
    busy = jnp.minimum((busy.max() if plan.isotropic else busy) + 1, degrees)
    excess = checks.overshoot(seen, checks.over_box(plan, box, exponents, fit.series))
    excess = max_groups(jnp.where(seen.samples > 0, excess, 0))
    return jnp.where(excess > jnp.finfo(excess.dtype).eps ** 0.5, 0, busy)


def _left_out(
    plan: Plan, source: Source, selection: Selection, box: Box, exponents: Array, fit: _Posterior
) -> tuple[Array, Array]:
    """The largest of the own samples' residuals ``r / (1 - h)``, and their sum of squares."""

    def add(totals: tuple[Array, Array], x: Array, y: Array, w: Array) -> tuple[Array, Array]:
        rows = listed.design(dense.table_at(plan.top, box.window, x, w), exponents)
        leverage = w * jnp.square(matmul(fit.inverse, rows)).sum(axis=0)
        slack = jnp.maximum(1 - leverage, jnp.finfo(w.dtype).eps ** 0.5)
        own = is_own(source, box.bounds, x).all(axis=1) & (w > 0)
        errors = jnp.where(own[None], (y - matmul(fit.series.T, rows)) / slack[None], 0)
        return jnp.maximum(totals[0], jnp.abs(errors).max()), totals[1] + (
            w[None] * errors**2
        ).sum()

    zero = jnp.zeros((), source.y.dtype)
    return fold_samples(add, (zero, zero), source, selection, tile_size(plan, len(exponents)))


def shrink_box(plan: Plan, size: int, source: Source, box: Box, fit: Fit) -> Fit:
    """Replace a box's least-squares ``fit`` by a penalised one. A refit keeps degrees and prior."""
    selection = select_window(source, fit.window)
    if not plan.refit:
        # The prior fills in between the values of an axis, unless it is a mere category.
        caps = jnp.where(fit.caps > LOOKAHEAD + 1, plan.top, fit.caps)
        widest = _widest_degrees(plan, size, fit.degrees, caps)
        fit = fit._replace(caps=caps, window=_past_the_ends(plan, source, selection, fit.window))
    else:
        # Its degrees may be more than least squares supports, and leave-one-out must judge alone.
        unjudged = jnp.isinf(fit.error) & (fit.own >= FEWEST_TO_JUDGE)
        widest, fit = fit.degrees, fit._replace(error=jnp.where(unjudged, 0, fit.error))
    box = box._replace(window=fit.window)
    exponents, number = listed.list_ball(plan.shares, widest, fit.caps, size)
    present = indices(size) < number
    rounds = 1 if plan.refit else _ITERATIONS + 1

    def group(source: Source) -> Fit:
        seen = window_stats(plan, source, selection, box.bounds)
        gram = dense.gram_matrix(plan, source, selection, box.window, exponents)
        place = box.bounds, box.window

        def update(done: Array, carry: tuple[Array, Array, _Posterior]) -> tuple:
            prior, degrees, last = carry
            kept = present & listed.in_ball(plan.shares, degrees, exponents)
            problem = dense.problem(plan, source, selection, place, exponents, kept, gram)
            posterior = _posterior(problem, gram, penalties(prior, exponents), last.series, seen)
            likelier = _likelier_prior(prior, exponents, posterior, seen)
            useful = _useful_degrees(plan, box, exponents, degrees, posterior, seen)
            # The last round drops the idle degrees, and only measures.
            prior = jnp.where(done < rounds - 2, likelier, prior)
            return prior, jnp.where(done == rounds - 2, useful, degrees), posterior

        zeros = jnp.zeros((size, len(seen.span)), gram.dtype)
        prior = fit.prior if plan.refit else _first_prior(seen, fit)
        carry = prior, widest, _Posterior(zeros, 0 * gram, zeros[0], zeros[:, 0])
        prior, degrees, posterior = lax.fori_loop(0, rounds, update, carry)
        worst, risk = _left_out(plan, source, selection, box, exponents, posterior)
        loss = sum_groups(risk + LEAF_PENALTY * posterior.noise.sum())
        return fit._replace(
            degrees=degrees,
            size=count(present & listed.in_ball(plan.shares, degrees, exponents)),
            prior=prior,
            error=jnp.maximum(fit.error, max_groups(worst)),
            risk=sum_groups(risk),
            loss=jnp.where(fit.samples >= FEWEST_TO_JUDGE, loss, jnp.inf),
        )

    return pick(over_groups(group, source), 0)
