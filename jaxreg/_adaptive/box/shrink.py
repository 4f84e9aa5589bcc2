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

from jaxreg._adaptive.base.plan import LOOKAHEAD, Plan
from jaxreg._adaptive.base.state import Box, Fit, Goal, of_all_groups
from jaxreg._adaptive.box import checks, choose
from jaxreg._adaptive.box.choose import FEWEST_TO_JUDGE
from jaxreg._adaptive.box.score import ratio
from jaxreg._adaptive.samples.groups import max_groups, over_groups, sum_groups
from jaxreg._adaptive.samples.source import (
    Selection,
    Source,
    WindowStats,
    along,
    select_window,
    window_stats,
)
from jaxreg._adaptive.solve import dense
from jaxreg._adaptive.solve.problem import Tile
from jaxreg._basis import listed
from jaxreg._core.convert import namespace
from jaxreg._core.lapack import cholesky, solve_triangular
from jaxreg._core.linalg import matmul
from jaxreg._core.ragged import count, indices, pick
from jaxreg._least_squares import nested
from jaxreg._least_squares.factor import Inverted
from jaxreg._least_squares.fold import Sequential
from jaxreg._least_squares.refine import improve
from jaxreg._model.tree import open_ended

# Empirical. So many of the outermost samples tell how far beyond them new ones fall. Of evenly
# spread samples, a new one that does fall beyond goes further with the chance exp(-8).
_OUTERMOST = 8
# Empirical. A tail is long if those samples span this many interquartile ranges. Among 100
# samples they span about 1 if normal, 2.5 if exponential and 5 if log-normal.
_LONG_TAIL = 4
# Empirical: Newton steps on the prior, their largest rms change of the log penalties, and the
# curvature that is added to keep them short where the likelihood is flat.
_NEWTON_STEPS = 3
_LARGEST_STEP = 2
_DAMPING = 0.2
# Derived: exp(60) is far beyond 1 / eps, and finite in float32.
_LOG_RANGE = 60.0
_LEAST_RATE = 0.01
# Empirical. A term with fewer effective degrees of freedom than this is dropped.
_LEAST_DOF = 0.01
# Shrinking makes higher degrees useful than least squares bears. These shares of them are tried.
_GROWTH = np.array([0, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1], np.float32)


class _Ridge(NamedTuple):
    """The posterior under one prior."""

    series: Array  # (K, M)
    inverse: Array  # L^-1, for L L^T = R^T W R + penalties
    noise: Array  # (M,): the likeliest variance
    dof: Array  # (K,): effective degrees of freedom, the share of each term that the data decide


def _decay(prior: Array, exponents: Array) -> Array:
    return jnp.linalg.norm(prior[None, 1:] * exponents.astype(prior.dtype), axis=1)


def penalties(prior: Array, exponents: Array) -> Array:
    """The penalty of each term; none for the constant, or where the strength is 0."""
    logs = jnp.minimum(jnp.log(prior[0]) + _decay(prior, exponents), _LOG_RANGE)
    return jnp.where(exponents.any(axis=1), jnp.exp(logs), 0)


def wanted_terms(plan: Plan, fits: Fit) -> Array:
    """About how many terms the penalised fits of some boxes could use."""
    xp = namespace(fits)
    # A ball fills about 3/4 of its box for each axis after the first.
    in_ball = (2 * fits.degrees.astype(np.float32) + 4).prod(axis=1) * 0.75 ** (plan.dim - 1)
    supported = 0.75 * fits.samples.astype(np.float32)
    return xp.maximum(xp.minimum(in_ball, supported).astype(np.int32), fits.size)


def widest_degrees(plan: Plan, size: int, degrees: Array, caps: Array) -> Array:
    """The degrees up to ``2 * degrees + 3`` whose terms fit in ``size``."""
    extra = (_GROWTH[:, None] * (degrees.astype(jnp.float32) + 3)[None]).astype(jnp.int32)
    # Exponents stay below the caps. A ball that passes them a little keeps more mixed terms.
    highest = jnp.minimum(jnp.where(plan.isotropic, plan.top, caps + 1), plan.max_degree)[None]
    options = jnp.maximum(jnp.minimum(degrees[None] + extra, highest), degrees[None])
    sizes = jax.vmap(lambda n: listed.list_ball(plan.shares, n, caps, size)[1])(options)
    return pick(options, jnp.maximum(count(sizes <= size) - 1, 0))


def _tails(plan: Plan, source: Source) -> tuple[Array, Array, Array]:
    """At each end of each axis, ``(2, dim)``: the last sample, a few inward, and the quartile."""
    entries = count(source.axes < np.inf, axis=1)
    # An entry of a grid's axis is a whole line of samples.
    samples_each = entries.prod(dtype=jnp.int32) // entries if plan.grid else 1
    last = jnp.maximum(entries - 1, 0)

    def inward(steps: Array) -> Array:
        return along(source.axes, jnp.stack([steps, last - steps]))

    few = jnp.minimum(-(-_OUTERMOST // samples_each), last // 2)
    return inward(jnp.zeros_like(last)), inward(few), inward(last // 4)


def past_the_ends(plan: Plan, source: Source, selection: Selection, window: Array) -> Array:
    """The window, widened where the samples end to where new ones may fall.

    The prior bounds a polynomial only within its window. So that reaches past the last sample by
    the span of the outermost few, and at least by the spacing of the samples in the window.
    """
    across = (
        selection.length if plan.grid else selection.size.astype(window.dtype) ** (1 / plan.dim)
    )
    spacing = (window[1] - window[0]) / jnp.maximum(across.astype(window.dtype), 4)
    end, inner, _ = _tails(plan, source)
    mirrored = end + (end - inner)
    lower = jnp.fmin(window[0] - spacing, mirrored[0])
    upper = jnp.fmax(window[1] + spacing, mirrored[1])
    return jnp.stack(open_ended(window, source.outer, jnp.stack([lower, upper])))


def ends_in_long_tail(plan: Plan, source: Source, bounds: Array) -> Array:
    """The axes on which a box holds the end of a long tail, so that its fit must be linear.

    There a new sample may fall many times as far out as the last one, past any window. So the
    outermost few must also span most of their distance from the bulk. Ties or a cluster make the
    bulk narrow, however sharply the other samples end.
    """
    end, inner, quartile = _tails(plan, source)
    bulk = quartile[1] - quartile[0]
    is_long = jnp.abs(end - inner) > jnp.maximum(_LONG_TAIL * bulk[None], jnp.abs(inner - quartile))
    holds_end = jnp.stack([bounds[0] <= source.domain[0], bounds[1] >= source.domain[1]])
    return (is_long & holds_end).any(axis=0)


def _first_prior(plan: Plan, seen: WindowStats, goal: Goal, fit: Fit) -> Array:
    """A prior that falls from the size of the values to the noise at the least-squares degrees."""
    samples = max_groups(seen.samples)
    smoothing = ratio(samples, choose.effective_sample_size(plan, samples, goal))
    strength = jnp.minimum(smoothing * fit.variance, 0.5)
    # A term is half silenced where its penalty reaches the samples' weight.
    fall = jnp.log(jnp.maximum(max_groups(seen.weight), 1) / strength)
    return jnp.r_[strength, fall / (fit.degrees + 1).astype(fall.dtype)]


def _ridge(
    samples: Sequential[Tile[dense.Listed]],
    gram: Array,
    present: Array,
    penalty: Array,
    series: Array,
    readings: Array,
) -> _Ridge:
    """One step of refinement from ``series``, which keeps small noise from drowning in rounding."""
    factor, shift = dense.shifted_cholesky(gram + jnp.diag(penalty), present)
    inverse = jnp.where(present[:, None], factor.inverted().inverse, 0)
    start = jnp.where(present[:, None], series, 0)
    fit = improve(Inverted(inverse), samples, start, penalty=penalty)
    noise = fit.squares / readings
    dof = 1 - (penalty + shift) * jnp.square(inverse).sum(axis=0)
    return _Ridge(
        series=fit.coefficients,
        inverse=inverse,
        noise=jnp.maximum(noise, jnp.finfo(gram.dtype).eps ** 2),
        dof=jnp.where(present, jnp.clip(dof, 0, 1), 0),
    )


def _log_penalty_slopes(prior: Array, exponents: Array) -> Array:
    """The derivatives ``(K, 1 + dim)`` of each log penalty, in the log strength and the rates."""
    squares = exponents.astype(prior.dtype) ** 2
    in_rates = ratio(prior[None, 1:] * squares, _decay(prior, exponents)[:, None])
    return jnp.c_[jnp.ones(len(exponents), prior.dtype), in_rates]


def _likelier_prior(
    prior: Array, exponents: Array, fit: _Ridge, seen: WindowStats, readings: Array
) -> Array:
    """A Newton step on the log likelihood, with the average information as its curvature.

    In log penalty(a), the slope is ``(dof(a) - penalty(a) * c(a)^2 / noise) / 2``: what the
    prior expects of a term, less what the fit uses. Both are kept here without the 1/2.
    """
    varies = (seen.span > 0).astype(prior.dtype)  # A constant output says nothing.
    slopes = _log_penalty_slopes(prior, exponents)
    penalty = penalties(prior, exponents)
    scaled = fit.series * (varies / jnp.sqrt(fit.noise))[None]
    used = penalty[:, None] * scaled**2
    expected = jnp.where(exponents.any(axis=1), fit.dof, 0) * varies.sum()

    # The curvature at fixed coefficients and noise, less what those two absorb by moving.
    weights = used.sum(axis=1) + _DAMPING * ratio(expected, expected.sum())
    pulls = (penalty[:, None] * scaled)[..., None] * slopes[:, None]
    by_coefficients = matmul(fit.inverse, pulls.reshape(len(pulls), -1)).reshape(-1, len(prior))
    by_noise = matmul(used.T, slopes) / jnp.sqrt(readings)
    absorbed = jnp.concatenate([by_coefficients, by_noise])
    information = matmul(slopes.T * weights[None], slopes) - matmul(absorbed.T, absorbed)
    gradient = matmul(slopes.T, expected - used.sum(axis=1))

    gradient, information, expected = sum_groups((gradient, information, expected))
    lower = cholesky(information + jnp.diag(1e-3 * (jnp.abs(jnp.diag(information)) + 1e-3)))
    half = solve_triangular(lower, gradient[:, None], lower=True)
    step = solve_triangular(lower, half, lower=True, transpose=True)[:, 0]
    length = jnp.sqrt(ratio(matmul(expected, matmul(slopes, step) ** 2), expected.sum()))
    # Rounding can make the information indefinite where the likelihood is flat.
    step = jnp.where(jnp.isfinite(length), step / jnp.maximum(length / _LARGEST_STEP, 1), 0)

    strength = jnp.exp(jnp.clip(jnp.log(prior[0]) + step[0], -_LOG_RANGE - 20, _LOG_RANGE))
    rates = jnp.clip(prior[1:] + step[1:], prior[1:] / 3, 3 * prior[1:])
    return jnp.r_[strength, jnp.clip(rates, _LEAST_RATE, _LOG_RANGE)]


def effective_degrees(plan: Plan, exponents: Array, degrees: Array, fit: _Ridge) -> Array:
    """The degrees without those that the prior has silenced."""
    highest = jnp.where(max_groups(fit.dof)[:, None] > _LEAST_DOF, exponents, 0).max(axis=0)
    return jnp.minimum((highest.max() if plan.isotropic else highest) + 1, degrees)


def runs_wild(plan: Plan, box: Box, exponents: Array, fit: _Ridge, seen: WindowStats) -> Array:
    """Whether the fit leaves the range of its samples by far, somewhere in the box."""
    excess = checks.overshoot(seen, checks.over_box(plan, box, exponents, fit.series)).max()
    excess = max_groups(jnp.where(seen.samples > 0, excess, 0))
    return excess > jnp.finfo(excess.dtype).eps ** 0.5


def _left_out(samples: Sequential[Tile[dense.Listed]], fit: _Ridge) -> tuple[Array, Array]:
    """The largest of the own samples' residuals ``r / (1 - h)``, and each output's squares."""

    def add(totals: tuple[Array, Array], tile: Tile[dense.Listed]) -> tuple[Array, Array]:
        design = tile.design.dense()
        leverage = nested.leverages(Inverted(fit.inverse).forward(design.terms), tile.w)
        # Unlike in `nested.left_out` they stay finite, so that the losses of boxes still compare.
        slack = jnp.maximum(1 - leverage, jnp.finfo(leverage.dtype).eps ** 0.5)
        errors = (tile.y - design.apply(fit.series)) / slack[:, None]
        errors = jnp.where((tile.own & (tile.w > 0))[:, None], errors, 0)
        worst, squares = totals
        squares += tile.weigh(errors**2).sum(axis=0)
        return jnp.maximum(worst, jnp.abs(errors).max()), squares

    zeros = jnp.zeros_like(fit.noise)
    return samples.scan(add, (zeros[0], zeros))


def shrink_box(plan: Plan, size: int, source: Source, goal: Goal, box: Box, fit: Fit) -> Fit:
    """Replace a box's least-squares ``fit`` by a penalised one. A refit keeps degrees and prior."""
    selection = select_window(source, fit.window)
    if plan.refit:
        # Its degrees may be more than least squares supports, and leave-one-out must judge alone.
        unjudged = jnp.isinf(fit.error) & (fit.own >= FEWEST_TO_JUDGE)
        fit = fit._replace(error=jnp.where(unjudged, 0, fit.error))
        widest = fit.degrees
    else:
        # The prior fills in between the values of an axis, unless it is a mere category.
        caps = jnp.where(fit.caps > LOOKAHEAD + 1, plan.top, fit.caps)
        linear = ends_in_long_tail(plan, source, box.bounds) & goal.predictive
        caps = jnp.where(linear, jnp.minimum(caps, 2), caps)
        fit = fit._replace(caps=caps, window=past_the_ends(plan, source, selection, fit.window))
        widest = widest_degrees(plan, size, fit.degrees, caps)
    box = box._replace(window=fit.window)
    exponents, number = listed.list_ball(plan.shares, widest, fit.caps, size)
    present = indices(size) < number
    # All turns share one loop, so that their code is compiled once. The first improve the prior,
    # the next settles the degrees, and the last only fits. A refit takes just that one.
    turns = 1 if plan.refit else _NEWTON_STEPS + 2

    def group(source: Source) -> Fit:
        seen = window_stats(plan, source, selection, box.bounds)
        # The samples that tell the noise. The constant has no prior, and takes one.
        readings = jnp.maximum(choose.effective_sample_size(plan, seen.samples - 1, goal), 1)
        gram = dense.gram_matrix(plan, source, selection, box.window, exponents)
        samples = dense.tiles(plan, source, selection, (box.bounds, box.window), exponents)

        def update(turn: Array, carry: tuple[Array, Array, _Ridge]) -> tuple[Array, Array, _Ridge]:
            prior, degrees, last = carry
            kept = present & listed.in_ball(plan.shares, degrees, exponents)
            ridge = _ridge(samples, gram, kept, penalties(prior, exponents), last.series, readings)
            likelier = _likelier_prior(prior, exponents, ridge, seen, readings)
            wild = runs_wild(plan, box, exponents, ridge, seen)
            useful = jnp.where(wild, 0, effective_degrees(plan, exponents, degrees, ridge))
            prior = jnp.where(turn < turns - 2, likelier, prior)
            degrees = jnp.where(turn == turns - 2, useful, degrees)
            return prior, degrees, ridge

        zeros = jnp.zeros((size, len(seen.span)), gram.dtype)
        unfitted = _Ridge(zeros, jnp.zeros_like(gram), zeros[0], zeros[:, 0])
        prior = fit.prior if plan.refit else _first_prior(plan, seen, goal, fit)
        prior, degrees, ridge = lax.fori_loop(0, turns, update, (prior, widest, unfitted))
        worst, risk = _left_out(samples, ridge)
        loss = risk + choose.complexity_penalty(ridge.noise)
        return fit._replace(
            degrees=degrees,
            size=count(present & listed.in_ball(plan.shares, degrees, exponents)),
            prior=prior,
            error=jnp.maximum(fit.error, max_groups(worst)),
            risk=risk,
            loss=jnp.where(seen.samples >= FEWEST_TO_JUDGE, loss, jnp.inf),
            weight=seen.own_weight,
        )

    return of_all_groups(over_groups(group, source))
