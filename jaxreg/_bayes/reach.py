"""How far beyond the samples new ones from the same source may fall.

A polynomial of high degree explodes just outside the interval on which it is held tame. So that
interval must not end at the outermost sample, but where new samples become very rare.

Arrays ``(2, ..., dim)`` hold both ends of each axis. The lower end is mirrored, so that outwards is
upwards for both.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxreg._bayes.data import Data
from jaxreg._core.convert import AnyArray, namespace

# Derived: among random points, the gap beyond the last one exceeds c times the widest of the m
# gaps before it with probability 1 / binomial(m + c, c). These numbers make that 1 in 2,000.
_OUTER_GAPS = 32
_WIDEST_GAPS = 2.5
# Derived: an exponential excess has that same chance of passing this many times its mean.
_MEAN_EXCESSES = math.log(2000)
# Uniform samples end sqrt(3) standard deviations from their mean. What lies past this is a tail.
_TAIL_START = 2
# A tail is followed as far as this many times as many samples would go.
_MORE_SAMPLES = 100
# A tail with a higher index has no mean. Estimates past that say little.
_MAX_TAIL_INDEX = 1


def _outermost_first(data: Data) -> AnyArray:
    """The sorted coordinates ``(2, N, dim)``. Samples that do not count repeat the innermost."""
    xp = namespace(data.t)
    outwards = xp.stack([-data.t, data.t])
    counted = data.originals[None, :, None]
    innermost = xp.where(counted, outwards, np.inf).min(axis=1, keepdims=True)
    return -xp.sort(-xp.where(counted, outwards, innermost), axis=1)


def _outer_gaps(ordered: AnyArray) -> AnyArray:
    """The distances ``(2, m, dim)`` between the outermost samples."""
    outer = ordered[:, : _OUTER_GAPS + 1]
    return outer[:, :-1] - outer[:, 1:]


def _untied_gaps(ordered: AnyArray) -> AnyArray:
    """`_outer_gaps` as before rounding: tied samples share the distance to the next value.

    It is 0 where that value is not among the outer samples.
    """
    xp = namespace(ordered)
    outer = ordered[:, : _OUTER_GAPS + 1]
    distances = outer[:, :-1, None] - outer[:, None]
    to_next = xp.where(distances > 0, distances, np.inf).min(axis=2)
    tied = (distances == 0).sum(axis=2, dtype=ordered.dtype)
    return xp.where(to_next < np.inf, to_next, 0) / tied


def mean_excess(ordered: AnyArray, count: AnyArray) -> AnyArray:
    """How far a new sample goes on average, if it passes the last one and the density fades out.

    At a sharp end, the k outer gaps g[i] are exponential with one mean. In an exponential tail that
    holds of i g[i] (Renyi, 1953), whose mean is also that of the excess. The result is this mean,
    times the chance that the end is such a tail, from the likelihoods of the two.
    """
    xp = namespace(ordered)
    gaps = _untied_gaps(ordered)
    rank = xp.arange(1, gaps.shape[1] + 1, dtype=gaps.dtype)[None, :, None]
    used = (gaps > 0) & (2 * rank <= count)
    k = used.sum(axis=1, dtype=gaps.dtype)
    if_sharp = xp.where(used, gaps, 0).sum(axis=1)
    if_tail = xp.where(used, rank * gaps, 0).sum(axis=1)
    ratio = xp.where(k > 0, if_tail, 1) / xp.where(k > 0, if_sharp, 1)
    log_odds = xp.where(used, xp.log(rank), 0).sum(axis=1) - k * xp.log(ratio)
    return if_tail / xp.maximum(k, 1) * xp.exp(-xp.logaddexp(0, -log_odds))


def _tail_index(ordered: AnyArray, count: AnyArray) -> AnyArray:
    """Hill's estimate (1975): the mean log distance of the outer k samples, over that of the next.

    Distances are from the median, and k is ``2 sqrt(N)``, or at most a quarter of the samples.
    """
    xp = namespace(ordered)
    dtype = ordered.dtype
    median = ordered[:, (count // 2).astype(np.int32)]
    distances = ordered[:, : 2 * math.isqrt(ordered.shape[1]) + 2] - median[:, None]
    k = xp.maximum(xp.floor(xp.minimum(2 * xp.sqrt(count), count / 4)), 1)
    place = xp.arange(distances.shape[1], dtype=dtype)[None, :, None]
    outer = (place <= k) & (distances > 0)
    threshold = xp.where(outer, distances, np.inf).min(axis=1, keepdims=True)
    return xp.log(xp.where(outer, distances / threshold, 1)).sum(axis=1) / k


class Ends(NamedTuple):
    """How the samples end. Each field is ``(2, dim)``."""

    last: AnyArray  # the outermost coordinate
    mean_gap: AnyArray  # between the outer samples
    widest_gap: AnyArray
    mean_excess: AnyArray
    tail_length: AnyArray
    tail_index: AnyArray

    @property
    def next_gap(self) -> AnyArray:
        """A bound for the gap beyond the last sample; short where they are even, or tied."""
        return _WIDEST_GAPS * self.widest_gap

    def tail_growth(self, factor: float) -> AnyArray:
        """How much further a tail goes with ``factor`` times the samples (Weissman, 1978)."""
        return self.tail_length * (factor**self.tail_index - 1)

    def reach(self, gap: AnyArray, factor: float) -> AnyArray:
        """How far to go past the samples: a ``gap`` and the `tail_growth`, or a tail's excess.

        The growth is measured on the last sample, and vanishes where that fell short by chance.
        """
        excess = _MEAN_EXCESSES * self.mean_excess
        return namespace(gap).maximum(gap + self.tail_growth(factor), excess)

    def box(self, reach: AnyArray) -> AnyArray:
        """The corners ``(2, dim)`` of the box that goes so far past the samples."""
        lower, upper = self.last + reach
        return namespace(reach).stack([-lower, upper])


def find_ends(data: Data) -> Ends:
    """Measure both ends of each axis."""
    xp = namespace(data.t)
    ordered = _outermost_first(data)
    count = data.freedom + 1
    share = data.originals.astype(ordered.dtype)[:, None] / count
    mean = (share * data.t).sum(axis=0)
    spread = xp.sqrt((share * xp.square(data.t - mean[None])).sum(axis=0))
    tail_start = xp.stack([-mean, mean]) + _TAIL_START * spread[None]
    gaps = _outer_gaps(ordered)
    return Ends(
        last=ordered[:, 0],
        mean_gap=gaps.sum(axis=1) / xp.clip(count - 1, 1, _OUTER_GAPS),
        widest_gap=gaps.max(axis=1, initial=0),
        mean_excess=mean_excess(ordered, count),
        tail_length=xp.maximum(ordered[:, 0] - tail_start, 0),
        tail_index=xp.minimum(_tail_index(ordered, count), _MAX_TAIL_INDEX),
    )


def support(data: Data) -> AnyArray:
    """The box on which a fit must be tame: the domain, and all samples, old or new."""
    xp = namespace(data.t)
    if data.unbounded:
        ends = find_ends(data)
        lower, upper = ends.box(ends.reach(ends.next_gap, _MORE_SAMPLES))
    else:
        lower, upper = data.t.min(axis=0), data.t.max(axis=0)
    return xp.stack([xp.minimum(lower, -1), xp.maximum(upper, 1)])
