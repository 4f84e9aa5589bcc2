"""The three-term recurrence of the polynomials that are orthonormal for a SciPy distribution.

Raw moments would lose every digit at high degree or far from the origin. So the distribution
becomes a quadrature rule, refined until it is exact to rounding, and Lanczos' method does the rest.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp, roots_legendre

_NODES, _WEIGHTS = roots_legendre(16)
_TOLERANCE, _MAX_HALVINGS, _MAX_PANELS = 1e-14, 30, 4096
_TAIL_MASS = 0.01  # From here on, an unbounded tail is integrated by its density.
_MAX_INTEGERS = 2**19  # on each side of the median of a discrete distribution
# A moment exists if a tail adds less than this share of it, where its density is about to vanish.
_MAX_TAIL_SHARE, _LEAST_LOG_MASS = 1e-9, -1200

# A change of variable: from an array of v to the points x, and the log of the mass per unit of v.
Piece = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Distribution(Protocol):
    """A frozen SciPy distribution. It also has ``logpdf``, or ``logpmf`` if it is discrete."""

    def ppf(self, q: ArrayLike) -> np.ndarray: ...
    def isf(self, q: ArrayLike) -> np.ndarray: ...
    def support(self) -> tuple[float, float]: ...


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
    left, right, orders = edges[:-1], edges[1:], [0, 1, order]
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


def _continuous_half(law: Distribution, upper: bool, centre: float, order: int) -> list[_Rule]:
    """One side of the median. Quantiles cope with infinite densities, and densities with tails."""
    quantile, bounded = law.isf if upper else law.ppf, np.isfinite(law.support()[upper])
    last = 700 if bounded else -np.log(_TAIL_MASS)
    edges = np.geomspace(np.log(2), last, 8 + order // 2)
    rules = _refined(lambda v: (quantile(np.exp(-v)), -v), edges, centre, order)
    if bounded:
        return rules
    length = float(quantile(_TAIL_MASS)) - centre

    def tail(v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = centre + length * np.exp(v)
        return x, law.logpdf(x) + np.log(abs(length)) + v  # type: ignore[attr-defined]

    edges = np.r_[np.linspace(0, 4, 8 + order), np.geomspace(4, 320, 40)[1:]]
    return rules + _refined(tail, edges, centre, order)


def _quadrature(law: Distribution, centre: float, order: int) -> _Rule:
    if _is_continuous(law):
        rules = [rule for up in (False, True) for rule in _continuous_half(law, up, centre, order)]
        return _Rule(*map(np.concatenate, zip(*rules, strict=True))).finite()
    lower, upper = law.support()
    values = getattr(getattr(law, "dist", law), "xk", None)  # as given to rv_discrete
    if values is None:
        steps = max(lower - centre, -_MAX_INTEGERS), min(upper - centre, _MAX_INTEGERS) + 0.5
        nodes = centre + np.arange(*steps)
    else:
        nodes = values + (lower - values.min())
    return _Rule(nodes, law.logpmf(nodes)).finite()  # type: ignore[attr-defined]


def _is_continuous(law: Distribution) -> bool:
    return hasattr(getattr(law, "dist", law), "logpdf")


def _has_moment(law: Distribution, rule: _Rule, centre: float, order: int) -> bool:
    """Whether all the mass is found, and the moment's integrand has died out in each tail."""
    density = law.logpdf if _is_continuous(law) else law.logpmf  # type: ignore[attr-defined]
    total, moment = rule.log_moments(centre, [0, order])
    ends = np.array([rule.nodes.min(), rule.nodes.max()])[np.isinf(law.support())]
    remainders = density(ends) + (order + 1) * np.log(np.abs(ends - centre))
    return bool(abs(total) < 1e-8 and (remainders - moment < np.log(_MAX_TAIL_SHARE)).all())


def _lanczos(rule: _Rule, centre: float, order: int) -> np.ndarray:
    """As `recurrence`, for a quadrature rule."""
    x, terms = rule.nodes - centre, np.zeros((2, order // 2 + 1))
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


def recurrence(law: Distribution, order: int, name: str) -> np.ndarray:
    """Rows a and b of ``x P[k] = b[k+1] P[k+1] + a[k] P[k] + b[k] P[k-1]``, to ``k = order // 2``.

    They hold what the moments up to ``order`` determine.
    """
    lacks_shapes = getattr(law, "shapes", None)  # as scipy.stats.gamma does until it is frozen
    if lacks_shapes or not all(hasattr(law, method) for method in ("ppf", "isf", "support")):
        raise TypeError(
            f"{name} is {type(law).__name__}. Give a frozen SciPy distribution, such as "
            "scipy.stats.norm(1, 2), or None for an input that is uniform on the domain."
        )
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):  # far in the tails
        median = law.ppf(0.5)
        if np.ndim(median) or not np.isfinite(median):
            raise ValueError(f"{name} has the median {median}. Give it valid, scalar parameters.")
        centre = float(median)
        if order == 0:
            return np.array([[centre], [0]])
        rule = _quadrature(law, centre, order)
        if not _has_moment(law, rule, centre, order):
            raise ValueError(
                f"{name} has no moment of order {order}, or tails too long to find it, but this "
                "polynomial needs it. Truncate the distribution, or lower the degree on its axis."
            )
        return _lanczos(rule, centre, order)
