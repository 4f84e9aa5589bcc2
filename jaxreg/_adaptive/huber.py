"""Huber's loss for an adaptive fit, as a few ordinary fits to pseudo-values.

With the residuals ``e = sqrt(w) (y - f)`` of the last fit f, the next one is to

    f + clip(e, -k scale, k scale) / (sqrt(w) * the share of the residuals that are not clipped).

That is a Newton step towards Huber's estimate. To the search these values look like clean samples
with the right noise, so it chooses boxes and shrinkage as usual. Smaller weights would not do: the
weighted square of a gross outlier is still huge, and a grid with weights is no longer separable.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._adaptive import outcome
from jaxreg._adaptive.base.plan import Plan
from jaxreg._adaptive.outcome import Outcome
from jaxreg._adaptive.samples.request import Observations, Request, finite_data, root_box
from jaxreg._adaptive.samples.source import in_use
from jaxreg._adaptive.spikes import ABSURD, without_outliers
from jaxreg._core.kernel import per_platform
from jaxreg._core.linalg import from_columns, take
from jaxreg._core.sharding import compiled, quickly_compiled
from jaxreg._fit.huber import HUBER_K
from jaxreg._model import pieces
from jaxreg._model.tree import Tree, locate

# Empirical. The first fit is to values without spikes. Two steps from there are within the noise.
_FITS = 3
_NORMAL_MEAN = math.sqrt(2 / math.pi)  # the mean of |e| for a standard normal e


def _observations(request: Request) -> Observations:
    """Finite samples, in which those that no box reads have weight 0, and lie in the domain."""
    samples = request.samples
    domain, _ = root_box(lax.stop_gradient(request))
    (x, y, w), _ = finite_data(samples, domain[0])
    used = in_use(x, w, domain)
    if samples.lengths is not None:  # a padded grid
        lines = jnp.indices(samples.shape, jnp.int32).reshape(samples.dim, -1)
        used &= (lines < samples.lengths[:, None]).all(axis=0)
    return jnp.where(used[:, None], x, domain[:1]), y, jnp.where(used[:, None], w, 0)


def _as_values(request: Request, new: Array, used: Array) -> Array:
    """The request's y, with the ``new`` values ``(N, G, M)`` where used. Faults stay in it."""
    samples = request.samples
    _, given, _ = samples.grouped()
    columns = jnp.where(used[..., None] & jnp.isfinite(given), new, given)
    return from_columns(columns.reshape(*samples.shape, -1), samples.y, len(samples.shape))


@per_platform
def first_values(request: Request) -> Array:
    """What the first fit is to. A fit to a gross outlier would be wrong everywhere."""
    x, y, w = _observations(request)
    clean = partial(without_outliers, lax.stop_gradient(x))
    groups = lax.map(lambda group: clean(*group), (y.swapaxes(0, 1), (w > 0).T))
    return _as_values(request, groups.swapaxes(0, 1), w > 0)


def next_values(request: Request, last: Request, tree: Tree, pool: Array, *, plan: Plan) -> Array:
    """The pseudo-values that follow a fit to those of the ``last`` request.

    Each leaf and output has its own scale, so that a noisy stretch or a jump is not taken for
    outliers. It comes from the last values, which hold none.
    """
    x, y, w = _observations(request)
    used = w > 0
    orders = ((0,) * plan.dim,)
    fitted = pieces.at_points(pool, tree, None, x, extent=plan.extent, orders=orders)
    fitted = fitted.reshape(y.shape)
    leaf = locate(tree, plan.extent.depth, x)

    def mean_in_leaf(values: Array) -> Array:
        counted = jnp.broadcast_to(used[..., None], y.shape).astype(y.dtype)
        total, number = (
            jax.ops.segment_sum(a, leaf, plan.boxes) for a in (counted * values, counted)
        )
        return take(total / jnp.maximum(number, 1), leaf)

    root = jnp.sqrt(jnp.where(used, w, 1))[..., None]
    _, last_values, _ = _observations(last)
    scale = mean_in_leaf(root * jnp.abs(last_values - fitted)) / _NORMAL_MEAN
    residuals = root * (y - fitted)
    within = jnp.abs(residuals) <= HUBER_K * scale
    clipped = jnp.where(within, residuals, jnp.sign(residuals) * HUBER_K * scale)
    # Absurd values do not pull at all. Side by side, they would drag the fit further at each step.
    span = jnp.ptp(jnp.where(used[..., None], last_values, fitted), axis=0, keepdims=True)
    clipped = jnp.where(jnp.abs(y - fitted) > ABSURD * span, 0, clipped)
    # Where most residuals are clipped, Newton's step would overshoot.
    share = jnp.maximum(mean_in_leaf(within.astype(y.dtype)), 0.5)
    return _as_values(request, fitted + clipped / (root * share), used)


def _with_values(request: Request, y: Array) -> Request:
    return request._replace(samples=dataclasses.replace(request.samples, y=y))


def on_host(request: Request, plan: Plan, on_round: Callable[[int, int], None]) -> Outcome:
    """`outcome.on_host` under Huber's loss."""
    step = partial(quickly_compiled(next_values, "plan"), request, plan=plan)
    last = _with_values(request, quickly_compiled(first_values)(request))
    for _ in range(_FITS - 1):
        fit = outcome.on_host(last, plan, on_round)
        last = _with_values(request, step(last, fit.tree, fit.pool))
    return outcome.on_host(last, plan, on_round)


@compiled("plan")
def traced(request: Request, *, plan: Plan) -> Outcome:
    """`outcome.traced` under Huber's loss. Derivatives pass through all the fits."""

    def step(y: Array, _: None) -> tuple[Array, Outcome]:
        last = _with_values(request, y)
        fit = outcome.traced(last, plan=plan)
        return next_values(request, last, fit.tree, fit.pool, plan=plan), fit

    _, fits = lax.scan(step, first_values(request), length=_FITS)
    return jax.tree.map(lambda a: a[-1], fits)
