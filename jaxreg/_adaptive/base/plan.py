"""The static side of a search: its limits, its size classes and the room it reserves."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from jaxreg._basis.listed import ball_shares
from jaxreg._core import limits, padding
from jaxreg._core.platform import settings
from jaxreg._model.tree import Extent
from jaxreg._space import lp_ball

# Derived. A fit is checked against one whose degrees are higher by this much: an even or odd
# function has only every other term.
LOOKAHEAD = 2
# Derived. The samples along an axis that a line and its lookahead take.
MIN_SAMPLES = 2 + LOOKAHEAD

# The rest are empirical. These keep a default fit quick, with a dense factorisation and on a grid.
_DENSE_DEGREE = 32
_DENSE_TERMS = 2_400
_GRID_DEGREE = 60
_GRID_TERMS = 16_000
_DEFAULT_CHECK_POINTS = 2**18
_MAX_CHECK_ENTRIES = 2**27
# Each size class is compiled separately, so they are few and far apart.
_CLASS_RATIO = 4
_SMALLEST_CLASS = 48
_SHORT_SIDE = 16


@dataclass(frozen=True)
class Plan:
    """Everything that fixes the shapes in a search or a refit."""

    dim: int
    p: float
    max_degree: int
    max_depth: int  # halvings of one axis
    isotropic: bool  # one degree per box, halved on every axis
    grid: tuple[int, ...] | None  # the grid's shape, where boxes are fitted axis by axis
    samples: int
    terms: int  # room for the terms that one box of scattered samples tries
    boxes: int  # room for boxes, inner ones included
    pool: int  # room for coefficients
    extent: Extent  # of the resulting tree
    literal: bool = False  # whether solver="lstsq"
    refit: bool = False
    shrunk: bool = True  # whether leaves may have priors

    @property
    def top(self) -> int:
        """The highest exponent that is tried."""
        return self.max_degree + LOOKAHEAD

    @property
    def steps_ahead(self) -> int:
        """How many steps of a ladder raise all degrees by the lookahead."""
        return LOOKAHEAD * (1 if self.isotropic else self.dim)

    @property
    def shares(self) -> np.ndarray:
        """The table that says which terms a ball of given degrees holds."""
        return ball_shares(self.top, self.p)

    @property
    def fanout(self) -> int:
        """The children of one box."""
        return 2**self.dim if self.isotropic else 2

    @property
    def counted_levels(self) -> int:
        """The depth of a tree in which each axis is halved `max_depth` times."""
        return self.max_depth * (1 if self.isotropic else self.dim)

    @property
    def classes(self) -> tuple[int, ...]:
        """The sizes that boxes are fitted in: terms or, on a grid, exponents per axis."""
        if not self.grid:
            return size_classes(self.terms)
        side = min(self.top + 1, max(self.grid))
        return (_SHORT_SIDE, side) if self.dim > 1 and side > 2 * _SHORT_SIDE else (side,)

    @property
    def shrunk_classes(self) -> tuple[int, ...]:
        """The numbers of terms that penalised fits come in."""
        terms = _shrunk_terms(self.dim, self.max_degree, self.p)
        return (terms // 3, terms) if terms >= 3 * _SMALLEST_CLASS else (terms,)


def steps_per_pass() -> int:
    """How many steps of a ladder are scored in one pass over the samples."""
    return 24 if settings().accelerator else 6


def size_classes(terms: int) -> tuple[int, ...]:
    """Numbers of terms up to ``terms``, ascending."""
    smaller = terms // _CLASS_RATIO
    return (*size_classes(smaller), terms) if smaller >= _SMALLEST_CLASS else (terms,)


def ball_size(dim: int, degree: int, p: float) -> int:
    """The number of terms up to an l_p degree."""
    return lp_ball.count((degree,) * dim, p)[0]


@lru_cache(maxsize=64)
def _shrunk_terms(dim: int, max_degree: int, p: float) -> int:
    return min(288 if dim <= 2 else 384, ball_size(dim, max_degree, p))


@lru_cache(maxsize=64)
def grid_terms(grid: tuple[int, ...], top: int, p: float) -> np.ndarray:
    """The terms up to degree ``top`` that a grid has enough lines for."""
    return lp_ball.members((top,) * len(grid), p, np.array(grid) - 1)


def check_dim(dim: int) -> None:
    """Refuse a dimension in which boxes cannot be checked."""
    if dim > limits.MAX_ADAPTIVE_DIM:
        raise ValueError(
            f"x has {dim} dimensions, so each box would have 2**{dim} corners to check; the limit "
            f"is {limits.MAX_ADAPTIVE_DIM} dimensions. Use jaxreg.fit, with p=1 or below."
        )


def _check_points(grid: tuple[int, ...], top: int) -> int:
    return math.prod(min(lines, top + 1) + 1 for lines in grid)


@lru_cache(maxsize=64)
def _default_degree(dim: int, p: float, grid: tuple[int, ...] | None) -> int:
    """The highest degree that is affordable in each box."""

    def affordable(top: int) -> bool:
        if not grid:
            return True
        if _check_points(grid, top) > _DEFAULT_CHECK_POINTS:
            return False
        return len(grid_terms(grid, top, p)) <= _GRID_TERMS

    highest = _GRID_DEGREE if grid and dim > 1 else _DENSE_DEGREE
    degree = 1
    while degree < highest and affordable(degree + 1 + LOOKAHEAD):
        degree += 1
    return degree


def _check_degree(dim: int, max_degree: int, grid: tuple[int, ...] | None) -> None:
    """Refuse a ``max_degree`` at which one box would not fit in memory."""
    top = max_degree + LOOKAHEAD
    remedy = "Lower max_degree; boxes are split to make up for it."
    what = f"max_degree={max_degree} in {dim} dimensions needs {{}} values to check one box"
    points = _check_points(grid, top) if grid else (top + 2) ** min(dim, 2)
    limits.check_size(what, (top + 1) * points, _MAX_CHECK_ENTRIES, remedy)
    limits.check_size("max_degree is {}", max_degree, limits.MAX_DEGREE - LOOKAHEAD, remedy)


@lru_cache(maxsize=64)
def _working_terms(dim: int, p: float, max_degree: int) -> int:
    """A bound for the terms up to ``max_degree`` together with those that check them."""
    if p >= 1:
        return ball_size(dim, max_degree + LOOKAHEAD, p)
    return ball_size(dim, max_degree, p) * (1 + LOOKAHEAD * dim)


def _within_samples(terms: int, samples: int) -> int:
    """``terms`` without the size classes that so few samples cannot fill."""
    return next((size for size in size_classes(terms) if size >= samples), terms)


def _room_for_tree(samples: int, dim: int, max_depth: int, isotropic: bool) -> tuple[int, int, int]:
    """The most levels, boxes and leaves that a search may make."""
    fanout = 2**dim if isotropic else 2
    levels_per_halving = 1 if isotropic else dim  # of every axis
    levels = levels_per_halving * max_depth
    # As many levels again may close in on bunched samples; see `split.bunched_axes`.
    spare_levels = levels_per_halving * min(max_depth, limits.MAX_DEPTH - max_depth)
    by_depth = (fanout ** (levels + 1) - 1) // (fanout - 1) + fanout * spare_levels
    # Evenly spread samples run out after so many boxes. A few chains of boxes may go deeper.
    smallest = MIN_SAMPLES * levels_per_halving
    by_samples = samples * fanout // (smallest * (fanout - 1)) + 4 * fanout * levels + 1
    boxes = min(by_depth, by_samples, limits.MAX_BOXES)
    return levels + spare_levels, boxes, boxes - (boxes - 1) // fanout


def plan_search(
    shape: tuple[int, ...],
    dim: int,
    p: float,
    max_degree: int | None,
    max_depth: int,
    *,
    separable: bool,
    isotropic: bool,
    literal: bool,
) -> Plan:
    """Reserve room for the deepest search that evenly spread samples of that ``shape`` allow."""
    grid = shape if separable else None
    samples = math.prod(shape)
    # A plain call is padded and a traced one is not, yet both must get the same default.
    padded = grid and padding.roomy_shape(grid)
    degree = _default_degree(dim, p, padded) if max_degree is None else max_degree
    _check_degree(dim, degree, grid)
    terms = _working_terms(dim, p, degree)
    if max_degree is not None and isotropic and not grid:
        what = f"max_degree={max_degree} needs a dense factorisation for {{}} coefficients"
        limits.check_size(what, terms, limits.MAX_DENSE_COEFFICIENTS, "Lower max_degree.")
    elif max_degree is None or terms > limits.MAX_DENSE_COEFFICIENTS:
        terms = min(terms, _DENSE_TERMS)
    terms = _within_samples(terms, samples)
    leaf_terms = len(grid_terms(grid, degree, p)) if grid else min(terms, ball_size(dim, degree, p))
    leaf_terms = max(leaf_terms, _shrunk_terms(dim, degree, p))

    levels, boxes, leaves = _room_for_tree(samples, dim, max_depth, isotropic)
    return Plan(
        dim=dim,
        p=p,
        max_degree=degree,
        max_depth=max_depth,
        isotropic=isotropic,
        grid=grid,
        samples=samples,
        terms=terms,
        boxes=boxes,
        # With overlap and priors a leaf may have more terms than samples, but not many times more.
        pool=min(leaves * leaf_terms, 12 * samples + leaf_terms + boxes, 2**30 // dim),
        extent=Extent(degree, leaf_terms, levels, leaves),
        literal=literal,
    )


def plan_refit(
    shape: tuple[int, ...],
    dim: int,
    p: float,
    extent: Extent,
    room: tuple[int, int],
    *,
    separable: bool,
    isotropic: bool,
    shrunk: bool,
) -> Plan:
    """The plan for new samples in a tree with ``room`` for so many boxes and coefficients."""
    grid = shape if separable else None
    samples = math.prod(shape)
    _check_degree(dim, extent.degree, grid)
    terms = min(_working_terms(dim, p, extent.degree), (1 + LOOKAHEAD * dim) * extent.terms)
    if not grid:
        what = "Refitting scattered samples needs a dense factorisation for {} coefficients"
        remedy = "Refit on a Grid without weights, or lower max_degree."
        limits.check_size(what, extent.terms, limits.MAX_DENSE_COEFFICIENTS, remedy)
    boxes, pool = room
    return Plan(
        dim=dim,
        p=p,
        max_degree=extent.degree,
        max_depth=extent.depth,
        isotropic=isotropic,
        grid=grid,
        samples=samples,
        terms=_within_samples(min(terms, limits.MAX_DENSE_COEFFICIENTS), samples),
        boxes=boxes,
        pool=pool,
        extent=extent,
        refit=True,
        shrunk=shrunk,
    )
