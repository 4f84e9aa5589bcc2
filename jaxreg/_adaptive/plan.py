"""The static side of a search: its limits, its size classes and the room it reserves."""

from dataclasses import dataclass

from jaxreg._basis.ranked import Terms, ranked_terms
from jaxreg._core import limits
from jaxreg._space import lp_ball

# A fit of degree n is checked against those up to n + LOOKAHEAD.
LOOKAHEAD = 2
# A box is halved only if its children get this many samples on average.
MIN_SAMPLES = 4
# In widths of a box, how far its window of scattered samples may reach beyond a face.
MAX_OVERLAP = 0.5

# What keeps a default fit quick, with a dense factorisation (False) and axis by axis (True).
_DEFAULT_DEGREE = {False: 32, True: 60}
_DEFAULT_TERMS = {False: 2_500, True: 16_000}
_DEFAULT_CHECK_ENTRIES = 2**21
_MAX_CHECK_ENTRIES = 2**27
# Each size class is compiled separately, so they are few and far apart.
_CLASS_COST_RATIO = 0.06
_SMALLEST_CLASS = 100


@dataclass(frozen=True)
class Plan:
    """Everything that fixes the shapes in a search or a refit."""

    dim: int
    p: float
    max_degree: int
    max_depth: int
    grid: tuple[int, ...] | None  # the grid's shape, where boxes are fitted axis by axis
    samples: int
    boxes: int  # room for boxes, inner ones included
    pool: int  # room for coefficients
    refit: bool = False

    @property
    def fanout(self) -> int:
        return 2**self.dim

    @property
    def terms(self) -> Terms:
        return ranked_terms(self.dim, self.max_degree + LOOKAHEAD, self.p)

    @property
    def classes(self) -> tuple[int, ...]:
        """Top degrees, ascending. A box is fitted in the first class that is high enough."""
        tops, ratio = [self.terms.top], _CLASS_COST_RATIO ** (1 / (self.dim + 1))
        while self.terms.sizes[tops[-1]] > _SMALLEST_CLASS and tops[-1] > LOOKAHEAD:
            tops.append(max(LOOKAHEAD, round(tops[-1] * ratio)))
        return tuple(tops[::-1])

    @property
    def overlap(self) -> float:
        """How many mean spacings of scattered samples a window reaches beyond a face."""
        return min(2.5, 10 / self.dim**2)

    def multiplicity(self, depth: int) -> float:
        """A generous count of the windows at ``depth`` that one scattered sample lies in."""
        own = self.samples / self.fanout ** (depth - 1)
        share = min(MAX_OVERLAP, 2 * self.overlap * own ** (-1 / self.dim))
        if own < MIN_SAMPLES * self.fanout:  # only clusters get this deep
            share = 0.1
        if self.refit:  # the windows were made for other samples
            share = MAX_OVERLAP
        return min(self.fanout, 1.5 * (1 + 2 * share * (1 - 0.5**depth)) ** self.dim)

    @property
    def rows(self) -> int:
        """Room for the sample lists of all boxes."""
        if self.grid:
            return 0
        copies = 1 + sum(map(self.multiplicity, range(1, self.max_depth + 1)))
        return min(2**31 - 2**16, int(self.samples * copies) + 4096)


def _count(dim: int, degree: int, p: float) -> int:
    return lp_ball.count((degree,) * dim, p)[0]


def _check_entries(dim: int, top: int) -> int:
    return (top + 1) * (top + 2) ** dim


def check_dim(dim: int) -> None:
    """Refuse a dimension in which one split makes too many boxes."""
    if dim > limits.MAX_ADAPTIVE_DIM:
        raise ValueError(
            f"x has {dim} dimensions, so each split would make 2**{dim} boxes; the limit is "
            f"{limits.MAX_ADAPTIVE_DIM} dimensions. Use jaxreg.fit, with p=1 or below."
        )


def default_degree(dim: int, p: float, grid: tuple[int, ...] | None, samples: int) -> int:
    """The highest degree that is affordable in each box and that the samples could support."""

    def affordable(top: int) -> bool:
        supported = top <= max(grid) + 1 if grid else _count(dim, top, p) <= samples
        small = _check_entries(dim, top) <= _DEFAULT_CHECK_ENTRIES
        return (
            (supported or top <= 4) and small and _count(dim, top, p) <= _DEFAULT_TERMS[bool(grid)]
        )

    highest = _DEFAULT_DEGREE[bool(grid) and dim > 1]
    return max([1, *(n for n in range(highest + 1) if affordable(n + LOOKAHEAD))])


def check_degree(dim: int, p: float, max_degree: int, grid: tuple[int, ...] | None) -> None:
    """Refuse a ``max_degree`` at which one box would not fit in memory."""
    top, remedy = max_degree + LOOKAHEAD, "Lower max_degree; boxes are split to make up for it."
    what = f"max_degree={max_degree} in {dim} dimensions needs {{}} values to check one box"
    limits.check_size(what, _check_entries(dim, top), _MAX_CHECK_ENTRIES, remedy)
    limits.check_size("max_degree is {}", max_degree, limits.MAX_DEGREE - LOOKAHEAD, remedy)
    if not grid:
        what = f"max_degree={max_degree} needs a dense factorisation for {{}} coefficients"
        limits.check_size(what, _count(dim, top, p), limits.MAX_DENSE_COEFFICIENTS, remedy)


def plan_search(
    dim: int, p: float, max_degree: int, max_depth: int, grid: tuple[int, ...] | None, samples: int
) -> Plan:
    """Reserve room for the deepest search that evenly spread samples allow."""
    check_degree(dim, p, max_degree, grid)
    fanout = 2**dim
    full_tree = (fanout ** (max_depth + 1) - 1) // (fanout - 1)
    crowded = samples * fanout // (MIN_SAMPLES * (fanout - 1)) + 4 * fanout * max_depth
    boxes = min(full_tree, crowded + 1, limits.MAX_BOXES)
    pool = min(boxes * _count(dim, max_degree, p), 12 * samples + boxes, 2**30)
    return Plan(dim, p, max_degree, max_depth, grid, samples, boxes, pool)
