"""The work on one box: sample it, raise its degrees, check it, and halve it if that fails.

That work is a generator, which yields the points that it needs and is sent the values of f there.
So `rounds.py` can serve all boxes with one call of f.
"""

import itertools
from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias, TypeVar

import numpy as np

from jaxreg._approximate.decay import UNSEEN, Decay, read_decay, shorten
from jaxreg._approximate.stencil import (
    NUDGE,
    Stencil,
    check_points,
    inside,
    norm_for,
    spread_points,
    stencil_for,
    sum_series,
    survey_size,
    uses_grids,
)
from jaxreg._model.tree import least_error, middle
from jaxreg._space import lp_ball
from jaxreg._space.domain import to_reference
from jaxreg._space.exponents import Lookup
from jaxreg._space.index_set import IndexSet

T = TypeVar("T")
Sampling: TypeAlias = Generator[np.ndarray, np.ndarray, T]
Cause: TypeAlias = Literal["budget", "rounding", "noise", "singular", "underflow"]

# The degrees at which a box starts. A grid is sampled anew for higher ones, so it should show the
# rate of decay at once. Leja nodes are kept, so they may start lower.
_FIRST_ON_GRID = 11
_FIRST_NESTED = 4
# Empirical. Half of a box needs about this share of its degree: half for a wave, more near a pole.
_AFTER_HALVING = 0.6
# In standard deviations of the noise, the largest error that it explains.
_EXPLAINED = 8
# In spacings of floats, the width of a box whose nodes fall together.
_NARROWEST = 256
_CHECK_WORK = 2**26  # the most terms times earlier samples in one check


class Goal(NamedTuple):
    """What the user asked for."""

    domain: np.ndarray  # (2, dim), in the dtype of the model
    tol: float
    rtol: float
    max_degree: int
    max_samples: int

    @property
    def top(self) -> int:
        """The highest degree that is sampled. It is odd, so that no node is in the middle."""
        return (self.max_degree + 2) | 1

    def shares(self, bounds: np.ndarray) -> np.ndarray:
        """The widths of a box, as shares of the domain's."""
        lower, upper = self.domain.astype(float)
        return (bounds[1] - bounds[0]) / (upper - lower)


class Samples(NamedTuple):
    """Points ``(N, dim)``, and the values ``(N, M)`` of f there."""

    x: np.ndarray
    y: np.ndarray

    def joined(self, other: "Samples") -> "Samples":
        if not (len(self.x) and len(other.x)):
            return self if len(self.x) else other
        return Samples(np.vstack([self.x, other.x]), np.vstack([self.y, other.y]))

    def rows(self, chosen: np.ndarray | slice) -> "Samples":
        return Samples(self.x[chosen], self.y[chosen])


class Piece(NamedTuple):
    """A box's polynomial, and for each output how good it is."""

    terms: IndexSet
    series: np.ndarray  # (K, M)
    error: np.ndarray
    allowed: np.ndarray
    noise: np.ndarray  # the standard deviation of f about a smooth function
    rounding: np.ndarray  # how much noise the rounding of x and of f may cause
    floor: np.ndarray  # the error that the noise explains

    @property
    def enough(self) -> np.ndarray:
        """The error at which the work on a box ends."""
        return np.maximum(self.allowed, self.floor)


@dataclass
class Box:
    """A node of the tree."""

    bounds: np.ndarray  # (2, dim), in float64
    halved: np.ndarray | None = None
    children: list["Box"] = field(default_factory=list)
    piece: Piece | None = None  # the latest
    values: np.ndarray | None = None  # (n, M): of f at its nodes
    cause: Cause | None = "budget"  # why it misses the tolerance, should the work end here


class Job(NamedTuple):
    """A box, the degrees to try first, and the samples in it so far."""

    box: Box
    degrees: np.ndarray
    known: Samples


class _Step(NamedTuple):
    raised: np.ndarray  # the next degrees
    halved: np.ndarray  # the axes on which no degree will do


def first_degrees(goal: Goal) -> np.ndarray:
    """The degrees to try where nothing is known: the usual ones, if the budget allows."""
    dim = goal.domain.shape[1]
    degree = min(_FIRST_ON_GRID if uses_grids(dim) else _FIRST_NESTED, goal.top)
    while degree > 3 and 2 * count_nodes((degree,) * dim) > goal.max_samples:
        degree -= 2 if uses_grids(dim) else 1
    return np.full(dim, degree)


def count_nodes(degrees: tuple[int, ...]) -> int:
    """The size of a stencil."""
    return lp_ball.count(degrees, norm_for(len(degrees)))[0]


def refine(goal: Goal, job: Job) -> Sampling[list[Job]]:
    """Give a box its piece. If that will not do, halve the box and return the jobs of its parts."""
    box, degrees, known = job
    last = None
    while count_nodes(key := tuple(degrees.tolist())) <= goal.max_samples:
        stencil = stencil_for(key, goal.top)
        nodes, probes = yield from _sample(goal, box.bounds, stencil, last)
        piece, decay = _interpolate(goal, box.bounds, stencil, nodes, probes)
        box.values = nodes.y
        # Until it is checked, a piece does not count as within the tolerance.
        box.piece = piece._replace(error=np.maximum(piece.error, 2 * piece.allowed))

        if np.hypot.reduce(decay.missing) <= 1:
            piece, known, worst = yield from _check(goal, box.bounds, piece, decay, nodes, known)
            box.piece = piece
            if worst is None:
                box.cause = _cause(goal, box.bounds, box.piece)
                return []
            guilty = yield from _blame(goal, box.bounds, stencil, piece, worst)
            decay = decay._replace(tail=1.0 * guilty, wanted=np.where(guilty, np.inf, decay.wanted))

        raised, halved = _next_step(goal, job.degrees, degrees, decay)
        if halved.any():
            halved &= ~is_narrow(goal, box.bounds)
            if not halved.any():
                box.cause = "singular"
                return []
            return _halve(goal, box, halved, decay, known.joined(nodes))
        if uses_grids(len(degrees)):
            known = known.joined(nodes)
        else:
            last = stencil.terms, nodes.y
        degrees = raised
    return []


def _values(goal: Goal, bounds: np.ndarray, t: np.ndarray) -> Sampling[Samples]:
    x = np.asarray(inside(t, bounds, goal.domain.dtype))
    return Samples(x, (yield x))


def _sample(
    goal: Goal, bounds: np.ndarray, stencil: Stencil, last: tuple[IndexSet, np.ndarray] | None
) -> Sampling[tuple[Samples, Samples]]:
    """f at the nodes, of which the ``last`` terms have theirs, and right beside a few of them."""
    size = len(stencil.terms)
    rows = np.arange(1, min(3 + size // 128, 32) + 1) * np.sqrt(2) % 1 * size
    step = np.maximum(NUDGE, 4 * _spacing(goal, bounds) / (bounds[1] - bounds[0]))
    t = np.vstack([stencil.nodes, stencil.nodes[rows.astype(int)] + step])
    x = np.asarray(inside(t, bounds, goal.domain.dtype))
    if last is None:
        y = yield x
    else:
        old = Lookup(stencil.terms.exponents)(last[0].exponents)
        new = np.delete(np.arange(len(x)), old)
        y = np.vstack([last[1], (yield x[new])])[np.argsort(np.r_[old, new])]
    return Samples(x[:size], y[:size]), Samples(x[size:], y[size:])


def _spacing(goal: Goal, bounds: np.ndarray) -> np.ndarray:
    """The gap between floats in a box, on each axis."""
    return np.finfo(goal.domain.dtype).eps * np.abs(bounds).max(axis=0)


def _misfit(terms: IndexSet, series: np.ndarray, bounds: np.ndarray, at: Samples) -> np.ndarray:
    t = np.asarray(to_reference(at.x.astype(float), bounds))  # type: ignore[arg-type]
    return np.abs(sum_series(terms.exponents, series, t) - at.y)


def _noise(bounds: np.ndarray, stencil: Stencil, series: np.ndarray, probes: Samples) -> np.ndarray:
    """The standard deviation of each output about a smooth function.

    Right beside a node, an interpolant misses a smooth f by next to nothing, however unresolved.
    So what it misses there is noise. The highest coefficients measure that more precisely than the
    few probes do, as far as those bear them out.
    """
    probed = np.median(_misfit(stencil.terms, series, bounds, probes), axis=0)
    highest = np.abs(series[stencil.highest])
    plateau = 1.5 * np.median(highest, axis=0) / stencil.noise_gains[0]  # 1.5: median to rms
    return np.clip(plateau, probed, 4 * probed)


def _interpolate(
    goal: Goal, bounds: np.ndarray, stencil: Stencil, nodes: Samples, probes: Samples
) -> tuple[Piece, Decay]:
    """The piece through the nodes, with the error that its coefficients suggest."""
    terms = stencil.terms
    p = norm_for(terms.dim)
    values = nodes.y.astype(np.result_type(nodes.y, float))
    series = stencil.series(values)
    largest = np.abs(values).max(axis=0)
    precision = np.finfo(goal.domain.dtype)
    allowed = np.maximum(goal.tol + goal.rtol * largest, least_error(goal.domain.dtype))
    ulp = max(precision.eps, np.finfo(nodes.y.dtype).eps) * largest + precision.tiny

    noise = np.maximum(_noise(bounds, stencil, series, probes), ulp / 2)
    in_coefficient, in_value = stencil.noise_gains
    floor = _EXPLAINED * max(in_value, 1) * noise
    # The largest of K normal deviates is about sqrt(2 log K) (Donoho and Johnstone's threshold).
    threshold = (1 + np.sqrt(2 * np.log(len(terms)))) * in_coefficient * noise
    signal = np.where(np.abs(series) > threshold, np.abs(series), 0)

    unit = np.maximum(allowed, floor / 4)
    sizes = (signal / unit).max(axis=1)
    decay = read_decay(terms, sizes, p, goal.max_degree)
    tail = np.hypot.reduce(decay.tail)
    spare = max(1 - tail, 0) / 2 / (UNSEEN if decay.is_rough else 1)
    kept, rows = shorten(terms, sizes, p, goal.max_degree, spare)
    spread = 2 * np.abs(values - values.mean(axis=0)).max(axis=0)  # the most that a jump costs
    error = np.minimum(np.delete(signal, rows, axis=0).sum(axis=0) + tail * unit, spread)

    # A point is rounded in the user's units before f sees it, and in [-1, 1] when the model does.
    slopes = np.array([np.hypot.reduce(k[:, None] * signal) for k in terms.exponents.T])
    rounding = ulp + (_spacing(goal, bounds) * 2 / (bounds[1] - bounds[0])) @ slopes
    error = np.maximum(error, ulp + precision.eps * slopes.sum(axis=0))
    return Piece(kept, series[rows], error, allowed, noise, rounding, floor), decay


def _fresh_points(
    goal: Goal, bounds: np.ndarray, nodes: int, known: int, rough: bool
) -> np.ndarray:
    """Where to check a box that has so many nodes, and so many other samples."""
    dim = bounds.shape[1]
    survey = min(survey_size(dim), goal.max_samples // 8)
    lacking = int(survey * goal.shares(bounds).prod()) - known - nodes * uses_grids(dim)
    count = max(nodes // 4, 32) if rough else max(nodes // 16, 4)
    crowded = check_points(min(count, 512), dim)
    return np.vstack([crowded, spread_points(max(lacking, 0), dim)])


def _measure(
    piece: Piece, bounds: np.ndarray, at: Samples, rough: bool
) -> tuple[Piece, Samples | None]:
    """The piece with its error at some samples, and the worst of them if that is too high."""
    misfit = _misfit(piece.terms, piece.series, bounds, at)
    error = misfit.max(axis=0)
    if rough:
        error += (UNSEEN - 1) * np.maximum(error - piece.floor, 0)
    piece = piece._replace(error=np.maximum(piece.error, error))
    worst = np.argmax((misfit / piece.enough).max(axis=1))
    return piece, None if (piece.error <= piece.enough).all() else at.rows(np.array([worst]))


def _check(
    goal: Goal, bounds: np.ndarray, piece: Piece, decay: Decay, nodes: Samples, known: Samples
) -> Sampling[tuple[Piece, Samples, Samples | None]]:
    """`_measure` at the known samples, which are free, and then at new ones that join them."""
    if len(known.x):
        most = max(_CHECK_WORK // len(piece.terms), survey_size(piece.terms.dim))
        affordable = known.rows(slice(most))
        piece, worst = _measure(piece, bounds, affordable, decay.is_rough)
        if worst is not None:
            return piece, known, worst
    t = _fresh_points(goal, bounds, len(nodes.x), len(known.x), decay.is_rough)
    fresh = yield from _values(goal, bounds, t)
    piece, worst = _measure(piece, bounds, fresh, decay.is_rough)
    return piece, fresh.joined(known), worst


def _blame(
    goal: Goal, bounds: np.ndarray, stencil: Stencil, piece: Piece, worst: Samples
) -> Sampling[np.ndarray]:
    """The axes with a feature between their nodes: moved onto a node, the worst point is better.

    If no single axis explains it, all are to blame.
    """
    t = np.asarray(to_reference(worst.x.astype(float), bounds))[0]  # type: ignore[arg-type]
    if len(t) == 1:
        return np.ones(1, bool)
    nearest = [axis[np.abs(axis - c).argmin()] for axis, c in zip(stencil.axes, t, strict=True)]
    moved = yield from _values(goal, bounds, np.where(np.eye(len(t)), nearest, t))
    misfit = _misfit(piece.terms, piece.series, bounds, worst.joined(moved))
    misses = (misfit / piece.enough).max(axis=1)
    guilty = misses[1:] < misses[0] / 2
    return guilty | ~guilty.any()


def _cause(goal: Goal, bounds: np.ndarray, piece: Piece) -> Cause | None:
    """Why a piece whose error is explained by its noise misses the tolerance, if it does."""
    failed = piece.error > piece.allowed
    if not failed.any():
        return None
    # Close enough to a jump, the rounding of x blurs it.
    blurred = _spacing(goal, bounds) > NUDGE * (bounds[1] - bounds[0])
    if (blurred & (goal.shares(bounds) < 2**-10)).any():
        return "singular"
    return "noise" if (piece.noise > 4 * piece.rounding)[failed].any() else "rounding"


def _odd_degrees(goal: Goal, wanted: np.ndarray) -> np.ndarray:
    return np.ceil(np.clip(wanted, 3, goal.top)).astype(int) | 1


def _next_step(goal: Goal, first: np.ndarray, degrees: np.ndarray, decay: Decay) -> _Step:
    """What to do about a box that started at the ``first`` degrees, and is not yet resolved."""
    short = decay.missing >= len(degrees) ** -0.5
    if uses_grids(len(degrees)):
        # Each grid is paid for in full, so an axis gets one forecast, and none at a singularity.
        futile = ~decay.flat & ((degrees > first) | decay.slow | (decay.wanted > goal.top))
        futile |= degrees == goal.top
        wanted = np.maximum(decay.wanted, degrees + 2)
        return _Step(np.where(short, _odd_degrees(goal, wanted), degrees), short & futile)
    # Small steps waste no nested nodes. A product of axes counts for each of them, so only those
    # that lack most are raised.
    short &= decay.missing >= decay.missing.max() / 8
    raised = np.minimum(degrees + short * np.maximum(degrees // 4, 2), goal.top)
    return _Step(raised, short & (degrees == goal.top))


def _degrees_of_parts(goal: Goal, halved: np.ndarray, decay: Decay) -> np.ndarray:
    """The degrees that the parts of a box try first."""
    degrees = first_degrees(goal)
    if not uses_grids(len(degrees)):
        return degrees
    wanted = np.where(halved, _AFTER_HALVING * decay.wanted, decay.wanted)
    unknown = halved & ~decay.flat & (decay.slow | (wanted > goal.top))
    return np.where(unknown, degrees, _odd_degrees(goal, wanted))


def is_narrow(goal: Goal, bounds: np.ndarray) -> np.ndarray:
    """The axes that cannot be halved. At 0, the limit is where a square root is resolved."""
    precision = np.finfo(goal.domain.dtype)
    narrowest = np.maximum(_NARROWEST * _spacing(goal, bounds), precision.tiny / NUDGE**2)
    return (bounds[1] - bounds[0] <= narrowest) | (goal.shares(bounds) <= precision.eps**2)


def _halve(goal: Goal, box: Box, halved: np.ndarray, decay: Decay, known: Samples) -> list[Job]:
    """The jobs of a box's parts, with the first of the ``halved`` axes fastest."""
    degrees = _degrees_of_parts(goal, halved, decay)
    lower, upper = box.bounds
    centre = np.asarray(middle(box.bounds.astype(goal.domain.dtype)))  # type: ignore[arg-type]
    jobs = []
    for sides in itertools.product(*(range(1 + axis) for axis in halved[::-1].tolist())):
        high = np.array(sides[::-1], bool)
        bounds = np.array([np.where(high, centre, lower), np.where(halved & ~high, centre, upper)])
        within = ((known.x > bounds[0]) & (known.x < bounds[1])).all(axis=1)
        jobs.append(Job(Box(bounds), degrees, known.rows(within)))
    box.halved = halved
    box.children = [job.box for job in jobs]
    return jobs
