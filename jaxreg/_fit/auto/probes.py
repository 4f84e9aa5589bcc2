"""Points where new samples from the same source might fall. Fits are compared there."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jaxreg._bayes.backend import fetch, in_place
from jaxreg._bayes.data import Data
from jaxreg._bayes.outputs import Outputs
from jaxreg._bayes.reach import Ends, find_ends
from jaxreg._core.convert import AnyArray, namespace
from jaxreg._core.lapack import qr_triangle, solve_symmetric, svd

_PROBES = 8192
_NEIGHBOURS = 16
# Derived: beyond random samples, the density of new ones falls by e with each mean gap. It is
# followed for this many.
_MEAN_GAPS = 10
# Empirical: tails are followed less far than by the prior. That tames a fit out there at little
# cost, but least squares can be tamed only by giving up degrees everywhere.
_MORE_SAMPLES = 30
# Empirical: a direction is thin where standardised samples spread less than this. In wider ones,
# probes that stray into empty corners are what keeps a fit tame on real tables.
_THIN = 0.2


class Probes(NamedTuple):
    """Stand-ins for new samples."""

    t: np.ndarray  # (n, dim)
    weights: np.ndarray  # (n,): of the sample that each lies near
    chances: np.ndarray  # (n,), up to a common factor


def nearest_samples(points: np.ndarray, count: int, slack: float = 0) -> np.ndarray:
    """The rows ``(N, at most count)`` nearest to each point, itself included.

    Distances are between ranks, so that the lines of a lattice are equally near on every axis.
    With ``slack``, they may be longer than the shortest by that share, which is far quicker.
    """
    ranks = np.stack([np.unique(column, return_inverse=True)[1] for column in points.T], axis=1)
    return KDTree(ranks).query(ranks, range(1, 1 + min(count, len(points))), eps=slack)[1]


@in_place()
def _read(data: Data, ranks: AnyArray) -> tuple[AnyArray, AnyArray, Ends]:
    """The points and weights of these ranks, whatever the order of the rows, and the ends."""
    order = namespace(data).lexsort([data.weights, *data.t.T, ~data.originals])
    chosen = data.subset(order[ranks])
    return chosen.t, chosen.weights, find_ends(data)


def _within_categories(pool: np.ndarray) -> np.ndarray:
    """How samples differ from their mean, apart from what their categories account for.

    A column of two values is a category, with nothing in between. It is 0 in the result.
    """
    continuous = np.array([len(np.unique(column)) > 2 for column in pool.T])
    categories = np.c_[np.ones(len(pool)), pool[:, ~continuous]]
    means = categories @ solve_symmetric(categories.T @ categories, categories.T @ pool)
    return (pool - means) * continuous


def _on_lines(pool: np.ndarray, offsets: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Points on the lines through neighbouring samples, which start from each sample in turn.

    They fill gaps and reach into corners, but stay on any curve or cluster that the samples keep
    to. The lines follow the ``offsets``, and so stay within a category.
    """
    own = np.arange(_PROBES) % len(pool)
    near = nearest_samples(pool, _NEIGHBOURS)
    other = near[own, rng.integers(near.shape[1], size=_PROBES)]
    return pool[own] + rng.uniform(-1, 1, (_PROBES, 1)) * (offsets[other] - offsets[own])


def _along_the_samples(offsets: np.ndarray) -> np.ndarray:
    """A matrix that takes the thin directions of correlated samples out of a move.

    The channels of a spectrum rise and fall together. To move one alone would leave the thin slab
    that holds all samples, old and new, and outside which even a good linear fit is wild.
    """
    spreads = np.where(offsets.any(axis=0), offsets.std(axis=0), 1)
    standard = offsets / spreads / len(offsets) ** 0.5
    _, lengths, axes = map(np.asarray, svd(qr_triangle(standard)))
    # With the square, a move vanishes even when measured in the spread of its direction.
    kept = np.minimum(lengths / _THIN, 1) ** 2
    return (axes / spreads).T * kept @ (axes * spreads)


def draw_probes(output: Outputs) -> Probes:
    """Probes among the samples and, unless a domain bounds them, beyond the outermost.

    Points that leave the box of the samples are mirrored back into it. Their twins go on outwards,
    with the chance that a new sample has of passing one of the ends: 1 / (N + 1) for each.
    """
    rng = np.random.default_rng(0)
    count = output.count
    ranks = rng.permutation(count) if count <= _PROBES else rng.choice(count, _PROBES, False)
    starts, weights, ends = fetch(_read(output.data, np.resize(ranks, _PROBES)))
    pool = starts[: len(ranks)]
    offsets = _within_categories(pool)
    points = _on_lines(pool, offsets, rng)
    together = _along_the_samples(offsets)
    on_faces = np.clip(points, -ends.last[0], ends.last[1])
    mirrored = points + 2 * (on_faces - points) @ together
    inner = Probes(mirrored, weights, np.full(_PROBES, 1 / _PROBES))
    leaving = (points != on_faces).any(axis=1)
    if not (output.data.unbounded and leaving.any()):
        return inner

    points = points[leaving]
    on_faces = on_faces[leaving]
    gap = np.minimum(_MEAN_GAPS * ends.mean_gap, ends.next_gap)
    lower, upper = np.asarray(ends.box(ends.reach(gap, _MORE_SAMPLES)))
    farthest = np.select([points < on_faces, points > on_faces], [lower, upper], on_faces)
    shares = rng.uniform(size=len(points))
    density = np.exp(-_MEAN_GAPS * shares)
    passed = (points < on_faces).any(axis=0).sum() + (points > on_faces).any(axis=0).sum()
    chances = passed / (count + 1) * density / density.sum()
    beyond = on_faces + shares[:, None] * (farthest - on_faces)
    outer = Probes(points + (beyond - points) @ together, inner.weights[leaving], chances)
    return Probes(*map(np.concatenate, zip(inner, outer, strict=True)))
