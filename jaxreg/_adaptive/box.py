"""Fit one box at many degrees from one factorisation, and measure each fit."""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._adaptive.plan import LOOKAHEAD
from jaxreg._adaptive.state import Boxes, Goal
from jaxreg._adaptive.tiles import Operator, Tile
from jaxreg._basis.evaluate import contract_axes
from jaxreg._basis.ranked import Terms
from jaxreg._basis.recurrence import chebyshev
from jaxreg._core.chunks import largest
from jaxreg._core.linalg import take
from jaxreg._space.domain import from_reference, to_reference

# A degree is stable in a box if refinement converges there at least this fast.
_SLOWEST_RATE = 0.2
_EXTRA_STEP_RATES = (1e-8, 1e-5, 1e-3, 0.01, 0.04, 0.1)
# The price of a coefficient, in noise variances. Mallows' 2 would be unbiased for one comparison,
# but the best of very many partitions is picked.
_PENALTY = 4
# The error estimate is at least this share of the geometric series of all further changes, and at
# most this many times the first of them.
_TAIL_SHARE = 0.4
_LONGEST_TAIL = 3


class Measures(NamedTuple):
    """How good the fit of each candidate degree is."""

    stable: Array  # (): the highest stable degree, or -1 without samples
    own: Array  # (): samples within the bounds
    load: Array  # coefficients per sample in the window
    residual: Array  # the largest on the window's samples
    change: Array  # the largest difference to neighbouring degrees, anywhere within the bounds
    tame: Array  # whether the fit stays near the range of its samples
    loss: Array


def stable_degree(operator: Operator, terms: Terms, limit: Array) -> Array:
    """The highest degree up to ``limit`` that the samples determine well."""
    good = take(operator.rate, terms.sizes - 1) < _SLOWEST_RATE
    return jnp.minimum(good.sum(dtype=jnp.int32) - 1, limit)


def project(operator: Operator, terms: Terms, degree: Array, rhs: Array, data: float) -> Array:
    """``L^-1 (rhs + data * R^T W y)`` on the terms up to ``degree``, refined on the samples.

    These are coefficients in an orthonormal basis, so a lower degree's are the leading ones.
    """
    active = ((terms.degree <= degree) & (operator.spare >= 0))[:, None]
    rate = jnp.where(active[:, 0], operator.rate, 0).max()
    steps = 2 + (rate > np.array(_EXTRA_STEP_RATES, rate.dtype)).sum(dtype=jnp.int32)

    def add(total: Array, tile: Tile) -> Array:
        return total + tile.adjoint(tile.w[:, None] * (data * tile.y - tile.fitted))

    def refine(_: Array, z: Array) -> Array:
        return z + jnp.where(active, operator.half(operator.sweep(operator.back(z), add, rhs)), 0)

    return lax.fori_loop(jnp.int32(0), largest(steps), refine, jnp.zeros_like(rhs))


def _check_values(terms: Terms, box: Boxes, series: Array) -> Array:
    """Values on a Chebyshev-Lobatto grid of the bounds, faces included: ``(points, columns)``."""
    nodes = np.cos(np.linspace(0, np.pi, terms.top + 2))
    spread = jnp.asarray(np.repeat(nodes[:, None], terms.indices.dim, axis=1), series.dtype)
    table = chebyshev(terms.top, from_reference(spread, to_reference(box.bounds, box.window)))
    values = contract_axes(list(table.transpose(2, 1, 0)), terms.to_dense(series))
    return values.reshape(-1, series.shape[1])


def _check_weights(terms: Terms, dtype: np.dtype) -> np.ndarray:
    """The share of the box that each point of `_check_values` stands for."""
    edges = np.clip((np.arange(terms.top + 3) - 0.5) / (terms.top + 1), 0, 1)
    shares = -np.diff(np.cos(np.pi * edges)) / 2
    return reduce(np.kron, [shares] * terms.indices.dim).astype(dtype)


def _past_the_ends(box: Boxes) -> Boxes:
    """The box, half a grid spacing wider on the outer faces, where its window ends too."""
    gaps = jnp.maximum(box.length - 1, 1).astype(box.bounds.dtype)
    margin = (box.window[1] - box.window[0]) / (2 * gaps)
    outwards = jnp.where(box.bounds == box.window, jnp.stack([-margin, margin]), 0)
    return box._replace(bounds=box.bounds + outwards)


def measure(
    operator: Operator,
    terms: Terms,
    box: Boxes,
    degrees: Array,
    outputs: int,
    goal: Goal,
) -> tuple[Array, Measures]:
    """The coefficients ``(K, D, M)`` and measures of the fits of D consecutive ``degrees``."""
    dtype, count = operator.rate.dtype, len(degrees)
    stable = stable_degree(operator, terms, box.limit)
    z = project(operator, terms, stable, jnp.zeros((len(terms), outputs), dtype), 1.0)
    resolved = (operator.spare >= 0) & (terms.degree <= stable)
    fringe = resolved & (operator.spare < LOOKAHEAD)
    members = (terms.degree[:, None] <= degrees[None]) & resolved[:, None]
    parts = jnp.c_[members, fringe]
    expanded = operator.back(jnp.where(parts[..., None], z[:, None], 0).reshape(len(terms), -1))
    series = expanded[:, : count * outputs]

    def gather(totals: tuple[Array, ...], tile: Tile) -> tuple[Array, ...]:
        worst, squares, extremes, sums = totals
        real = tile.w > 0
        residual = tile.fitted.T.reshape(count, outputs, -1) - tile.y.T[None]
        residual = jnp.where(real[None, None], jnp.abs(residual), 0)
        signed = jnp.where(real[None, None], jnp.stack([-tile.y.T, tile.y.T]), -jnp.inf)
        parts = jnp.stack([real.astype(dtype), tile.w])
        return (
            jnp.maximum(worst, residual.max(axis=(1, 2))),
            squares + (jnp.square(residual / goal.scale) * tile.w[None, None]).sum(axis=(1, 2)),
            jnp.maximum(extremes, signed.max(axis=2)),
            sums + jnp.concatenate([parts, jnp.where(tile.own[None], parts, 0)]).sum(axis=1),
        )

    zeros, lowest = jnp.zeros(count, dtype), jnp.full((2, outputs), -jnp.inf, dtype)
    totals = zeros, zeros, lowest, jnp.zeros(4, dtype)
    residual, squares, extremes, sums = operator.sweep(series, gather, totals)
    samples, weight, own, own_weight = sums

    def check(region: Boxes) -> tuple[Array, Array]:
        checked = _check_values(terms, region, expanded).T.reshape(count + 1, outputs, -1)
        return checked[:count], checked[count]

    def difference(values: Array, others: Array) -> Array:
        return jnp.abs(take(values, jnp.clip(others - degrees[0], 0, count - 1)) - values)

    values, last_terms = check(box)
    # Each degree is compared with those above it or, where they are unstable, those below.
    ahead = degrees + LOOKAHEAD <= stable
    distant = degrees + jnp.where(ahead, LOOKAHEAD, -LOOKAHEAD).astype(jnp.int32)
    adjacent = jnp.where(degrees < stable, degrees + 1, degrees - 1)
    far, near = difference(values, distant), difference(values, adjacent)
    change = jnp.maximum(far, near).max(axis=(1, 2))
    # Where changes shrink by a ratio q near 1, the error is the sum of many more of them.
    earlier = jnp.concatenate([jnp.full(LOOKAHEAD, jnp.inf, dtype), change[:-LOOKAHEAD]])
    q = jnp.where(ahead & (earlier > 0), change / earlier, 0)
    change *= jnp.maximum(_TAIL_SHARE / jnp.maximum(1 - q, _TAIL_SHARE / _LONGEST_TAIL), 1)
    change = jnp.where(ahead | (degrees >= LOOKAHEAD), change, jnp.inf)
    # Higher degrees add nothing along an axis that is used up; its last terms must vanish.
    blind = (members & fringe[:, None]).any(axis=0)
    change = jnp.maximum(change, jnp.where(blind, jnp.abs(last_terms).max(), 0))

    def mean_square(values: Array) -> Array:
        shares = _check_weights(terms, dtype)[None, None]
        return (jnp.square(values / goal.scale) * shares).sum(axis=(1, 2))

    if operator.fine_grid:
        # A sample stands for its whole cell, and using up an axis has a price. On a coarse grid
        # both would cost more accuracy inside the domain than they gain around it.
        values_beyond, last_beyond = check(_past_the_ends(box))
        drift = mean_square(difference(values_beyond, adjacent))
        drift += jnp.where(blind, mean_square(last_beyond[None]), 0)
    else:
        drift = mean_square(near)

    middle, span = (extremes[1] - extremes[0]) / 2, extremes[1] + extremes[0]
    reach = jnp.abs(values - middle[None, :, None]) - 1.5 * span[None, :, None]
    tame = (reach.max(axis=(1, 2)) <= goal.tol) | (change <= goal.tol) | (degrees == 0)

    size = members.sum(axis=0, dtype=dtype)
    inflation = jnp.where(samples > size, 1 + _PENALTY * size / (samples - size), jnp.nan)
    loss = own_weight * (inflation * squares / weight + drift)
    measures = Measures(stable, own.astype(jnp.int32), size / samples, residual, change, tame, loss)
    return series.reshape(len(terms), count, outputs), measures
