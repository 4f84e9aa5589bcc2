"""The three-term recurrence of the polynomials that are orthonormal for a SciPy distribution.

Raw moments would lose every digit at high degree or far from the origin. So the distribution
becomes a quadrature rule, refined until it is exact to rounding, and Lanczos' method does the rest.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp, roots_legendre

_NODES, _WEIGHTS = roots_legendre(16)
_TOLERANCE = 1e-14
_MAX_HALVINGS = 30
_MAX_PANELS = 4096
_TAIL_MASS = 0.01  # From here on, an unbounded tail is integrated by its density.
_LEAST_QUANTILE = 1e-6  # the lightest tail for which SciPy's own quantile is trusted
_BISECTIONS = 60  # a few more than float64 has bits
_MAX_INTEGERS = 2**19  # on each side of the median of a discrete distribution
# A moment exists if a tail adds less than this share of it, where its density is about to vanish.
_MAX_TAIL_SHARE = 1e-9
_LEAST_LOG_MASS = -1200

Function = Callable[[ArrayLike], np.ndarray]
# A change of variable: from an array of v to the points x, and the log of the mass per unit of v.
Piece = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Distribution(Protocol):
    """A SciPy distribution: frozen, as ``norm(1, 2)``, or of the newer kind, as ``Normal()``."""

    def support(self) -> tuple[float, float]: ...


class _Law(NamedTuple):
    """What is needed of either kind of `Distribution`. Each pair is (lower side, upper side)."""

    bounds: tuple[float, float]
    quantiles: tuple[Function, Function]  # from the mass of a tail to where it starts
    tail_masses: tuple[Function, Function]
    log_density: Function  # of a discrete law, the log of the mass
    median: float
    is_discrete: bool
    values: np.ndarray | None  # of a discrete law that lists them; others lie on the integers
    # It moves all of the above. SciPy finds no mass at a shifted value that rounding has moved.
    shift: float = 0


def _location(frozen: Any) -> float:
    """The ``loc`` of a frozen discrete law, which follows its shape parameters."""
    by_position = frozen.args[frozen.dist.numargs :]
    return float(by_position[0] if by_position else frozen.kwds.get("loc", 0))


def _read_law(given: Any, name: str) -> _Law:
    is_frozen = hasattr(given, "ppf")
    methods = ("ppf", "isf", "cdf", "sf") if is_frozen else ("icdf", "iccdf", "cdf", "ccdf")
    # The families scipy.stats.gamma and scipy.stats.Normal have these methods too.
    is_family = isinstance(given, type) or getattr(given, "shapes", None)
    if is_family or not all(hasattr(given, method) for method in (*methods, "support")):
        raise TypeError(
            f"{name} is {type(given).__name__}. Give a frozen SciPy distribution, such as "
            "scipy.stats.norm(1, 2) or scipy.stats.Normal(mu=1, sigma=2), or None for an input "
            "that is uniform on the domain."
        )
    functions = [getattr(given, method) for method in methods]
    median = functions[0](0.5)
    if np.ndim(median) or not np.isfinite(median):
        raise ValueError(f"{name} has the median {median}. Give it valid, scalar parameters.")
    family = getattr(given, "dist", given)
    if is_frozen:
        is_discrete = not hasattr(family, "logpdf")
    else:  # The newer kind has both densities, and SciPy exports neither of its two base classes.
        is_discrete = any(kind.__name__ == "DiscreteDistribution" for kind in type(given).__mro__)
    if is_discrete and family is not given and (shift := _location(given)):
        shapes = {key: value for key, value in given.kwds.items() if key != "loc"}
        unshifted = family(*given.args[: family.numargs], **shapes)
        return _read_law(unshifted, name)._replace(shift=shift)
    return _Law(
        bounds=given.support(),
        quantiles=(functions[0], functions[1]),
        tail_masses=(functions[2], functions[3]),
        log_density=given.logpmf if is_discrete else given.logpdf,
        median=float(median),
        is_discrete=bool(is_discrete),
        values=getattr(family, "xk", None),
    )


class _Rule(NamedTuple):
    nodes: np.ndarray
    log_masses: np.ndarray

    def log_moments(self, centre: float, orders: list[int]) -> np.ndarray:
        """The logs of the absolute moments about ``centre``, summed along the last axis."""
        distances = np.log(np.abs(self.nodes - centre) + np.finfo(float).tiny)
        return logsumexp(np.multiply.outer(orders, distances) + self.log_masses, axis=-1)

    def finite(self) -> "_Rule":
        kept = np.isfinite(self.nodes) & (self.log_masses > _LEAST_LOG_MASS)
        return _Rule(self.nodes[kept], self.log_masses[kept])


def _gauss(piece: Piece, left: np.ndarray, right: np.ndarray) -> _Rule:
    """One Gauss rule for each panel: ``(panels, 16)``."""
    half = (right - left)[:, None] / 2
    nodes, logs = piece(left[:, None] + half * (_NODES + 1))
    known = np.isfinite(nodes) & np.isfinite(logs)
    return _Rule(
        np.where(known, nodes, 0), np.where(known, logs + np.log(half * _WEIGHTS), -np.inf)
    )


def _refined(piece: Piece, edges: np.ndarray, centre: float, order: int) -> list[_Rule]:
    """Halve the panels in which that changes a moment, as at a kink of the density."""
    left = edges[:-1]
    right = edges[1:]
    orders = [0, 1, order]
    totals = logsumexp(_gauss(piece, left, right).log_moments(centre, orders), 1, keepdims=True)
    rules = []
    for halvings in range(_MAX_HALVINGS + 1):
        middle = (left + right) / 2
        parts = [_gauss(piece, *ends) for ends in [(left, right), (left, middle), (middle, right)]]
        whole, first, second = (np.exp(p.log_moments(centre, orders) - totals) for p in parts)
        rough = (np.abs(first + second - whole) > _TOLERANCE * (order + 1)).any(axis=0)
        rough &= halvings < _MAX_HALVINGS and rough.sum() < _MAX_PANELS
        rules += [_Rule(*(a[~rough].ravel() for a in part)) for part in parts[1:]]
        if not rough.any():
            break
        left, right = np.r_[left[rough], middle[rough]], np.r_[middle[rough], right[rough]]
    return rules


def _is_truncated(law: _Law, upper: bool) -> bool:
    """Whether the density is level just inside a bound, and does not go to 0 or to infinity."""
    bound = law.bounds[upper]
    near, nearer = law.log_density(bound + (law.median - bound) * np.array([1e-8, 1e-9]))
    return bool(abs(near - nearer) < 1e-4)


def _bounded_quantiles(law: _Law, upper: bool, masses: np.ndarray) -> np.ndarray:
    """Where tails of these masses start, on a side that has a bound.

    Far in a tail, SciPy's quantiles of ``beta`` and ``invgauss`` warn and return nonsense. The
    masses of tails stay sound, so there the quantile is found by bisection. A truncated
    law is the other way round. Its quantiles are sound, and its masses take a quadrature each.
    """
    if _is_truncated(law, upper):
        return np.clip(law.quantiles[upper](masses), *law.bounds)
    points = np.array(law.quantiles[upper](np.maximum(masses, _LEAST_QUANTILE)), float)
    far = masses < _LEAST_QUANTILE
    if far.any():
        inner = points[far]
        outer = np.full_like(inner, law.bounds[upper])
        for _ in range(_BISECTIONS):
            middle = inner / 2 + outer / 2
            too_heavy = law.tail_masses[upper](middle) > masses[far]
            inner = np.where(too_heavy, middle, inner)
            outer = np.where(too_heavy, outer, middle)
        points[far] = inner
    return points


def _continuous_half(law: _Law, upper: bool, order: int) -> list[_Rule]:
    """One side of the median. Quantiles cope with infinite densities, and densities with tails."""
    centre = law.median
    bounded = np.isfinite(law.bounds[upper])
    quantile: Callable[[np.ndarray], np.ndarray]
    quantile = partial(_bounded_quantiles, law, upper) if bounded else law.quantiles[upper]
    last = 700 if bounded else -np.log(_TAIL_MASS)
    edges = np.geomspace(np.log(2), last, 8 + order // 2)
    rules = _refined(lambda v: (quantile(np.exp(-v)), -v), edges, centre, order)
    if bounded:
        return rules
    length = float(law.quantiles[upper](_TAIL_MASS)) - centre

    def tail(v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = centre + length * np.exp(v)
        return x, law.log_density(x) + np.log(abs(length)) + v

    edges = np.r_[np.linspace(0, 4, 8 + order), np.geomspace(4, 320, 40)[1:]]
    return rules + _refined(tail, edges, centre, order)


def _quadrature(law: _Law, order: int) -> _Rule:
    if not law.is_discrete:
        rules = [rule for upper in (False, True) for rule in _continuous_half(law, upper, order)]
        return _Rule(*map(np.concatenate, zip(*rules, strict=True))).finite()
    lower, upper = law.bounds
    if law.values is None:
        first = max(lower - law.median, -_MAX_INTEGERS)
        last = min(upper - law.median, _MAX_INTEGERS)
        nodes = law.median + np.arange(first, last + 0.5)
    else:
        nodes = law.values
    return _Rule(nodes, law.log_density(nodes)).finite()


def _has_moment(law: _Law, rule: _Rule, order: int) -> bool:
    """Whether all the mass is found, and the moment's integrand has died out in each tail."""
    total, moment = rule.log_moments(law.median, [0, order])
    ends = np.array([rule.nodes.min(), rule.nodes.max()])[np.isinf(law.bounds)]
    remainders = law.log_density(ends) + (order + 1) * np.log(np.abs(ends - law.median))
    return bool(abs(total) < 1e-8 and (remainders - moment < np.log(_MAX_TAIL_SHARE)).all())


def _lanczos(rule: _Rule, centre: float, order: int) -> np.ndarray:
    """As `recurrence`, for a quadrature rule."""
    x = rule.nodes - centre
    terms = np.zeros((2, order // 2 + 1))
    vectors = np.zeros((min(order // 2 + 1, len(x)), len(x)))
    vector = np.exp(rule.log_masses / 2)
    for k in range(len(vectors)):
        for _ in range(2):  # Without this, few distinct values soon lose their orthogonality.
            vector = vector - (vectors[:k] @ vector) @ vectors[:k]
        length = np.linalg.norm(vector)
        vectors[k] = vector / length
        vector = x * vectors[k]
        terms[:, k] = centre + (vectors[k] @ vector if 2 * k < order else 0), length * (k > 0)
    return terms


def recurrence(
    distribution: Distribution, order: int, name: str, within: np.ndarray | None = None
) -> np.ndarray:
    """Rows a and b of ``x P[k] = b[k+1] P[k+1] + a[k] P[k] + b[k] P[k-1]``, to ``k = order // 2``.

    They hold what the moments up to ``order`` determine. With an interval ``within``, the
    mass beyond it is moved onto its ends.
    """
    with np.errstate(all="ignore"):  # Far in the tails. Unlike warning filters, it is per thread.
        law = _read_law(distribution, name)
        if order == 0:
            return np.array([[law.shift + law.median], [0]])
        rule = _quadrature(law, order)
        if within is not None:
            nodes, merged = np.unique(
                np.clip(rule.nodes, *(within - law.shift)), return_inverse=True
            )
            log_masses = np.log(np.bincount(merged, np.exp(rule.log_masses)))
            rule = _Rule(nodes, log_masses).finite()
        elif not _has_moment(law, rule, order):
            raise ValueError(
                f"{name} has no moment of order {order}, or tails too long to find it, but this "
                "polynomial needs it. Truncate the distribution, or lower the degree on its axis."
            )
        return _lanczos(rule, law.median, order) + np.array([[law.shift], [0]])
