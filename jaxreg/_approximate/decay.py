"""What the decay of a series' coefficients says about the degrees that a box needs.

``sizes`` are the magnitudes of the coefficients, in units of the error that is allowed. Each term
is at most 1 in the box, so the sum of some sizes bounds what leaving those terms out can cost.
"""

from typing import NamedTuple

import numpy as np

from jaxreg._space.exponents import Lookup
from jaxreg._space.index_set import IndexSet, index_set

# Sizes that fall by less than this over half of the degrees have not begun to decay.
_FLAT = 1 / 3
# Sizes that fall more slowly than this power of the degree speak of a singularity in the box.
_SLOW = 5
# Empirical. At a cusp, the error is this many times what the tail or nearby check points suggest.
UNSEEN = 2.5
# A tail below this cannot matter, even if it is underestimated as much as at a cusp.
_NEGLIGIBLE = 1 / 32


class Decay(NamedTuple):
    """For each axis."""

    tail: np.ndarray  # the estimated error from the degrees that are not sampled
    excess: np.ndarray  # the sum of the sizes beyond max_degree
    wanted: np.ndarray  # the degree at which the tail should be small enough
    slow: np.ndarray  # whether the sizes fall like a low power of the degree, not geometrically
    flat: np.ndarray  # whether they have not begun to fall

    @property
    def missing(self) -> np.ndarray:
        """What keeps each axis from being resolved."""
        return self.tail + self.excess

    @property
    def is_rough(self) -> bool:
        """Whether the error may peak at a singularity, where the tail tells it only roughly."""
        return bool((self.slow & (self.tail > _NEGLIGIBLE)).any())


def _entry_degrees(exponents: np.ndarray, degrees: np.ndarray, axis: int, p: float) -> np.ndarray:
    """For each term, the lowest degree of an axis at which an l_p ball holds it."""
    if np.isinf(p):
        return exponents[:, axis]
    shares = np.where(np.arange(len(degrees)) == axis, 0, 1 / np.maximum(degrees, 1))
    room = np.maximum(1 - exponents**p @ shares**p, 1e-12) ** (1 / p)
    return np.ceil(exponents[:, axis] / room - 1e-9).astype(int)


def _sums_from(profile: np.ndarray) -> np.ndarray:
    return np.cumsum(profile[::-1])[::-1]


def _along_axis(profile: np.ndarray, max_degree: int, aim: float) -> tuple[float, ...]:
    """One axis of `Decay`, from the sum of the sizes that enter at each degree."""
    degree = len(profile) - 1
    # Symmetry empties every other degree, and aliasing may cancel the last few. So the decay is
    # read from an envelope, well before its end, and the last two degrees count as one.
    envelope = np.maximum.accumulate(profile[::-1])[::-1] + 1e-6 * aim
    end = degree - 1
    late = min(3 * degree // 4, end)
    early = late // 2
    drop = np.log(envelope[early] / envelope[late])
    rate = max(drop / (late - early), 1 / degree)
    last = max(envelope[end], envelope[late] * np.exp(-rate * (end - late)))
    power = drop / np.log(late / early)
    if end > late + 1:  # A small kink may show only after a smooth part has decayed.
        power = min(power, 1 + np.log(envelope[late] / envelope[end]) / np.log(end / late))
    slow = power < _SLOW

    # A geometric series. Interpolation folds the missing terms back, which doubles their error.
    tail = 2 * last / np.expm1(rate) * (UNSEEN if slow else 1)
    flat = tail > aim and envelope[degree // 2] > _FLAT * envelope[1]
    if flat:
        wanted = 3 * degree + 2  # a guess: thrice the nodes
    elif tail > aim:
        wanted = degree + 1 + np.log(tail / aim) / rate
    else:
        wanted = int(np.count_nonzero(_sums_from(profile) > aim / 2)) + 2
    return tail, profile[max_degree + 1 :].sum(), wanted, slow, flat


def read_decay(terms: IndexSet, sizes: np.ndarray, p: float, max_degree: int) -> Decay:
    """How the ``sizes`` fall along each axis."""
    degrees = np.array(terms.degrees)
    axes = []
    for axis in range(terms.dim):
        profile = np.bincount(_entry_degrees(terms.exponents, degrees, axis, p), sizes)
        axes.append(_along_axis(profile, max_degree, 0.5 / terms.dim))
    return Decay(*map(np.array, zip(*axes, strict=True)))


def shorten(
    terms: IndexSet, sizes: np.ndarray, p: float, max_degree: int, spare: float
) -> tuple[IndexSet, np.ndarray]:
    """A ball within ``max_degree`` that loses at most ``spare``, and where its terms were."""
    degrees = np.array(terms.degrees)
    exponents = terms.exponents
    for axis in range(terms.dim):
        entry = _entry_degrees(exponents, degrees, axis, p)
        lost = np.append(_sums_from(np.bincount(entry, sizes))[1:], 0)  # at each degree
        share = spare / (terms.dim - axis)
        degrees[axis] = min(np.count_nonzero(lost > share), max_degree)
        spare = max(spare - lost[degrees[axis]], 0)
        kept = entry <= degrees[axis]
        exponents = exponents[kept]
        sizes = sizes[kept]
    shorter = index_set(terms.dim, degrees, p)
    return shorter, Lookup(terms.exponents)(shorter.exponents)
