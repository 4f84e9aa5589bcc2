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
from jaxreg._adaptive.outcome import Outcome
from jaxreg._adaptive.request import Observations, Request, finite_data, root_box
from jaxreg._adaptive.run.plan import Plan
from jaxreg._adaptive.samples.source import in_use, index_points, search_axes
from jaxreg._core.kernel import per_platform
from jaxreg._core.linalg import from_columns, take
from jaxreg._core.ragged import count, indices
from jaxreg._core.sharding import compiled, quickly_compiled
from jaxreg._model import pieces
from jaxreg._model.tree import Tree, locate
from jaxreg._solve.huber import HUBER_K

# Empirical. The first fit is to values without spikes. Two steps from there are within the noise.
_FITS = 3
_NORMAL_MEAN = math.sqrt(2 / math.pi)  # the mean of |e| for a standard normal e
_NEIGHBOURS = 9  # Their median withstands four outliers.
_ADJACENT = 4  # the nearest of those: two on each side of a line, or one on each side in a plane
_CANDIDATES = 25  # samples along the Z-curve, among which the neighbours are sought
# Empirical. A value is a spike if it is this many times further out than the samples beside it.
# A smooth peak is not, down to a Gaussian whose standard deviation is 0.6 sample spacings.
_SPIKE = 4
# Empirical. So is one this many ranges of the running median away from it, as -9999 is. No smooth
# peak is that either, since it raises the median.
_ABSURD = 100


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


def _neighbours(x: Array, used: Array) -> Array:
    """For each of the ``used`` points, itself and the rows nearest to it in ranks, in order."""
    index = index_points(x, used)
    curve = index["order"].ravel()[: len(x)]  # Unused rows come last, as -1.
    ranks = search_axes(index["axes"], x)
    place = indices(len(x))
    first = jnp.maximum(jnp.minimum(place - _CANDIDATES // 2, count(used) - _CANDIDATES), 0)
    others = curve.at[first[:, None] + indices(_CANDIDATES)[None]].get(mode="fill", fill_value=-1)
    own = jnp.maximum(curve, 0)[:, None]
    # With too few candidates, a point stands in for the missing ones.
    rows = jnp.where(others >= 0, others, own)
    distances = count(jnp.abs(take(ranks, rows) - take(ranks, own)), axis=2).astype(jnp.float32)
    distances = jnp.where(others >= 0, jnp.where(others == own, -1, distances), jnp.inf)
    nearest = jnp.take_along_axis(rows, lax.top_k(-distances, _NEIGHBOURS)[1], axis=1)
    return (
        jnp.zeros_like(nearest).at[jnp.where(curve >= 0, curve, len(x))].set(nearest, mode="drop")
    )


def _without_spikes(y: Array, used: Array, neighbours: Array) -> Array:
    """Values ``(N, M)`` with each spike replaced by the median of its neighbours.

    A peak or a jump is no spike, since two of the adjacent samples are far from that median too.
    """
    around = take(y, neighbours)
    median = jnp.sort(around, axis=1)[:, _NEIGHBOURS // 2]
    distances = jnp.abs(around - median[:, None])
    second_largest = jnp.sort(distances[:, 1 : 1 + _ADJACENT], axis=1)[:, -2]
    span = jnp.ptp(jnp.where(used[:, None], median, median[used.argmax()][None]), axis=0)
    plausible = jnp.minimum(_SPIKE * second_largest, _ABSURD * span[None])
    return jnp.where(distances[:, 0] > plausible, median, y)


@per_platform
def first_values(request: Request) -> Array:
    """What the first fit is to. A fit to a gross outlier would be wrong everywhere."""
    x, y, w = _observations(request)

    def of_group(group: tuple[Array, Array]) -> Array:
        y, used = group
        neighbours = _neighbours(lax.stop_gradient(x), used)
        # An outlier between two others passes for part of a peak until they are gone.
        return lax.fori_loop(0, 2, lambda _, y: _without_spikes(y, used, neighbours), y)

    groups = lax.map(of_group, (y.swapaxes(0, 1), (w > 0).T))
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
