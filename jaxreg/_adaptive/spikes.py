"""Take gross outliers out of the values before any fit, and leave true peaks and jumps in them.

A *spike* stands out from the samples around it. *Dropouts*, such as -9999, may stand so close
together that they hide each other, and are known by their common value.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._adaptive.samples.source import index_points, search_axes
from jaxreg._core.linalg import take
from jaxreg._core.ragged import count, indices, put
from jaxreg._input.copies import hash_rows

_NEIGHBOURS = 9  # Their median withstands four outliers.
_ADJACENT = 4  # the nearest of those: two on each side of a line, or one on each side in a plane
_CANDIDATES = 25  # samples along the Z-curve, among which the neighbours are sought
# Empirical. A value is a spike if it is this many times further out than the samples beside it.
# A smooth peak is not, down to a Gaussian whose standard deviation is 0.6 sample spacings.
# It is no whole number, which rounded readings would meet exactly, or not, by their last bit.
_SPIKE = 4.01
# Empirical. A value is absurd this many ranges of the others away from them, as -9999 is.
ABSURD = 100
_PEAK = 4  # Empirical. The fewest samples of a peak of any height, on a flat background.
_MARKS = 3  # Empirical. So many different values may mark dropouts.
_LEVEL = 10  # Empirical. A value whose runs hold more than one in so many samples is a true level.


class _Furthest(NamedTuple):
    """The `_MARKS` values of each output that lie furthest from its median."""

    shares: Array  # (_MARKS, N, M): the samples that have such a value
    gap: Array  # (_MARKS, M): its distance from the median, in ranges of all nearer values


def _by_row(curve: Array, values: Array) -> Array:
    """Values along the ``curve``, in the order of the rows."""
    return put(jnp.zeros_like(values), jnp.where(curve >= 0, curve, len(curve)), values)


def _neighbours(ranks: Array, curve: Array, used: Array) -> Array:
    """For each of the ``used`` points, itself and the rows nearest to it in ``ranks``, in order."""
    place = indices(len(curve))
    first = jnp.maximum(jnp.minimum(place - _CANDIDATES // 2, count(used) - _CANDIDATES), 0)
    others = curve.at[first[:, None] + indices(_CANDIDATES)[None]].get(mode="fill", fill_value=-1)
    own = jnp.maximum(curve, 0)[:, None]
    # With too few candidates, a point stands in for the missing ones.
    rows = jnp.where(others >= 0, others, own)
    distances = count(jnp.abs(take(ranks, rows) - take(ranks, own)), axis=2).astype(jnp.float32)
    distances = jnp.where(others >= 0, jnp.where(others == own, -1, distances), jnp.inf)
    nearest = jnp.take_along_axis(rows, lax.top_k(-distances, _NEIGHBOURS)[1], axis=1)
    return _by_row(curve, nearest)


def _furthest_values(y: Array, used: Array) -> _Furthest:
    """Values count as one if they differ by a negligible share of their distance."""
    ordered = jnp.sort(jnp.where(used[:, None], y, jnp.inf), axis=0)
    offsets = jnp.where(used[:, None], y - take(ordered, count(used) // 2)[None], 0)

    def peel(left: Array, _: None) -> tuple[Array, _Furthest]:
        furthest = jnp.take_along_axis(left, jnp.abs(left).argmax(axis=0)[None], axis=0)
        shares = jnp.abs(left - furthest) < jnp.abs(furthest) / ABSURD
        left = jnp.where(shares, 0, left)
        span = jnp.ptp(left, axis=0)
        # Among a few levels, as of coarsely rounded readings, nothing tells how far is far.
        return left, _Furthest(shares, jnp.abs(furthest[0]) / jnp.where(span > 0, span, jnp.inf))

    return lax.scan(peel, offsets, length=_MARKS)[1]


def _has_signal(y: Array, median: Array, counted: Array) -> Array:
    """Whether the running ``median`` mostly varies by more than the values do about it."""
    number = counted.sum(axis=0, dtype=y.dtype)
    mean = jnp.where(counted, median / jnp.maximum(number, 1)[None], 0).sum(axis=0)
    varies = counted & (jnp.abs(median - mean[None]) > jnp.abs(y - median))
    return 2 * count(varies, axis=0) > count(counted, axis=0)


def _spikes(around: Array, median: Array, far: _Furthest, used: Array, signal: Array) -> Array:
    """Which values stand out from the ``median`` of those ``around`` them, ``(N, 9, M)``.

    A peak or a jump does not, since two of the adjacent samples are far from that median too. But
    no smooth peak has an absurd height, as it raises the median. Without a ``signal`` any height
    would seem absurd, so there four samples that stand out together, or alike, are believed.
    """
    distances = jnp.abs(around - median[:, None])
    as_far = _SPIKE * distances[:, 1:] >= distances[:, :1]
    alone = count(as_far[:, :_ADJACENT], axis=1) < 2
    span = jnp.ptp(jnp.where(used[:, None], median, median[used.argmax()][None]), axis=0)
    absurd = distances[:, 0] > ABSURD * span[None]
    together = 1 + count(as_far, axis=1) >= _PEAK
    alike = (far.shares & (count(far.shares, axis=1) >= _PEAK)[:, None]).any(axis=0)
    return used[:, None] & (alone | absurd & (signal[None] | ~(together | alike)))


def _dropouts(
    y: Array, far: _Furthest, neighbours: Array, used: Array, spikes: Array, signal: Array
) -> Array:
    """The samples ``(N, M)`` whose value marks them as no data.

    Such a value lies apart from the readings, and mingles with them more often than it fills a
    run. An absurd one need not mingle where there is a ``signal``. If it repeats exactly, as no
    reading of that would, its runs may even be long.
    """
    around = far.shares[:, neighbours[:, 1:]]
    enclosed = around[:, :, :_ADJACENT].all(axis=2) & used[None, :, None]
    in_runs = count(far.shares & enclosed, axis=1)
    alone = count(far.shares & spikes[None] & ~around.any(axis=2), axis=1)
    # A few may be the rim of a peak, where the curve hides their true neighbours.
    mingled = jnp.where(alone >= _PEAK, alone, 0) + count(~far.shares & enclosed, axis=1)
    apart = lax.cummax(far.gap, reverse=True) > _SPIKE  # One mark may hide the gap of another.
    scattered = apart & (mingled > in_runs)

    furthest = far.shares[0]
    exact = ~(furthest & (y < jnp.where(furthest, y, -jnp.inf).max(axis=0)[None])).any(axis=0)
    longest = jnp.where(exact, count(used) // _LEVEL, 0)
    absurd = signal & (far.gap[0] > ABSURD) & (in_runs[0] <= longest)
    return (far.shares & scattered[:, None]).any(axis=0) | furthest & absurd[None]


def _bridged(y: Array, holes: Array, curve: Array) -> Array:
    """Values with the ``holes`` filled linearly, between the nearest others along the ``curve``."""
    values, is_hole = (take(a, jnp.maximum(curve, 0)) for a in (y, holes))
    known = ~is_hole & (curve >= 0)[:, None]
    place = indices(len(y))[:, None]
    before = lax.cummax(jnp.where(known, place, -1))
    after = lax.cummin(jnp.where(known, place, len(y)), reverse=True)
    before, after = jnp.where(before < 0, after, before), jnp.where(after == len(y), before, after)
    first, last = (jnp.take_along_axis(values, a, axis=0, mode="clip") for a in (before, after))
    share = (place - before).astype(y.dtype) / jnp.maximum(after - before, 1).astype(y.dtype)
    return jnp.where(holes, _by_row(curve, first + share * (last - first)), y)


def _cleaned(y: Array, used: Array, neighbours: Array, curve: Array) -> Array:
    """Values with each spike replaced by the median of its neighbours, and dropouts bridged."""
    around = take(y, neighbours)
    median = jnp.sort(around, axis=1)[:, _NEIGHBOURS // 2]
    far = _furthest_values(lax.stop_gradient(y), used)
    signal = _has_signal(y, median, used[:, None] & ~take(far.shares[0], neighbours).any(axis=1))
    spikes = _spikes(around, median, far, used, signal)
    dropouts = _dropouts(y, far, neighbours, used, spikes, signal)
    # Among dropouts, it is the true reading that looks like a spike.
    spikes &= ~take(dropouts, neighbours).any(axis=1)
    return _bridged(jnp.where(spikes, median, y), dropouts, curve)


def _shuffled(x: Array, y: Array, used: Array) -> Array:
    """An order of the rows that looks random, and depends on neither their order nor any unit.

    It decides which of many samples at one point are neighbours.
    """
    y = jnp.where(used[:, None], y, y[used.argmax()][None])
    mean = jnp.where(used[:, None], y / used.sum(dtype=y.dtype), 0).sum(axis=0)
    upright = jnp.where((y.max(axis=0) - mean > mean - y.min(axis=0))[None], y, -y)
    columns = jnp.where(used[:, None], upright, jnp.inf).T
    ranks = jax.vmap(jnp.searchsorted)(jnp.sort(columns), columns).astype(jnp.int32)
    order = jnp.lexsort((*x.T, count(ranks, axis=0))).astype(jnp.int32)  # Unused rows come last.
    return take(order, jnp.argsort(hash_rows(indices(len(x))[:, None])).astype(jnp.int32))


def without_outliers(x: Array, y: Array, used: Array) -> Array:
    """The values ``(N, M)`` of the ``used`` points, with spikes and dropouts replaced."""
    rows = _shuffled(x, lax.stop_gradient(y), used)
    index = index_points(take(x, rows), take(used, rows))
    places = index["order"].ravel()[: len(x)]  # Unused rows come last, as -1.
    curve = jnp.where(places >= 0, take(rows, jnp.maximum(places, 0)), -1)
    neighbours = _neighbours(search_axes(index["axes"], x), curve, used)
    # Dropouts hide the spikes beside them. And a spike between two others passes for part of a
    # peak until they are gone.
    return lax.fori_loop(0, 2, lambda _, y: _cleaned(y, used, neighbours, curve), y)
