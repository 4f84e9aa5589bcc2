"""Downward-closed sets of exponents: which terms a polynomial has."""

import hashlib
import numbers
from functools import lru_cache

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxreg._core import limits
from jaxreg._core.convert import is_traced, static_integer, static_integers
from jaxreg._space import exponents as sets
from jaxreg._space import lp_ball


@jax.tree_util.register_static
class IndexSet:
    """A downward-closed set of exponents. It is hashable, and static under ``jit``.

    Args:
        exponents: Non-negative integers of shape ``(K, dim)``, in any order. With each row, the
            set must hold every row that is nowhere larger. Rows are sorted with the first
            coordinate fastest, and all coefficients follow that order.

    Raises:
        ValueError: If the exponents have another shape, are not non-negative integers, or are not
            downward closed.

    Example:
        >>> jaxreg.IndexSet([[0, 1], [0, 0], [1, 0]]).exponents.tolist()
        [[0, 0], [1, 0], [0, 1]]
    """

    __slots__ = ("_degrees", "_digest", "_exponents")

    def __init__(self, exponents: ArrayLike) -> None:
        rows = static_integers(exponents, "exponents")
        if rows.ndim != 2 or not rows.size:
            raise ValueError(
                f"exponents has shape {rows.shape}. Give one row per term, shape (K, dim); in "
                "one dimension that is [[0], [1], ...]."
            )
        _check_extent(rows.shape[1], int(rows.max()))
        sets.check_count(*rows.shape)
        rows = sets.unique(rows)[0]
        find = sets.Lookup(rows)
        for axis in range(rows.shape[1]):
            below = sets.lowered(rows, axis)
            for missing in below[find(below) < 0][:1]:
                raise ValueError(
                    f"exponents is not downward closed: it lacks {tuple(missing.tolist())}. Add "
                    "every multi-index below those you have, or use jaxreg.index_set. To leave a "
                    "term out of a fit, give it inf in an array of ridges."
                )
        self._store(rows)

    def _store(self, rows: np.ndarray) -> None:
        self._exponents = np.ascontiguousarray(rows, dtype=np.int32)
        self._exponents.flags.writeable = False
        self._degrees = tuple(self._exponents.max(axis=0).tolist())
        self._digest = (rows.shape, hashlib.blake2b(self._exponents.data).digest())

    @property
    def exponents(self) -> np.ndarray:
        """The read-only ``(K, dim)`` array of exponents, first coordinate fastest."""
        return self._exponents

    @property
    def dim(self) -> int:
        """The number of variables."""
        return len(self._degrees)

    @property
    def degrees(self) -> tuple[int, ...]:
        """The highest exponent on each axis, as a tuple of ``dim`` integers."""
        return self._degrees

    def __len__(self) -> int:
        return len(self._exponents)

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, IndexSet) and self._digest == other._digest

    def __reduce__(self) -> tuple[type["IndexSet"], tuple[np.ndarray]]:
        return IndexSet, (self._exponents,)

    def __repr__(self) -> str:
        return f"IndexSet(dim={self.dim}, degree={describe_degrees(self)}, size={len(self)})"


def describe_degrees(indices: IndexSet) -> str:
    """The degrees in a few characters, for a repr."""
    low, high = min(indices.degrees), max(indices.degrees)
    if low == high:
        return str(high)
    return str(indices.degrees) if indices.dim <= 6 else f"{low}..{high}"


def from_sorted(rows: np.ndarray) -> IndexSet:
    """Wrap rows already known to be sorted and downward closed."""
    _check_extent(rows.shape[1], int(rows.max()))
    indices = object.__new__(IndexSet)
    indices._store(rows)
    return indices


def _check_extent(dim: int, degree: int) -> None:
    limits.check_size("dim is {}", dim, limits.MAX_DIM, "Select or combine features first.")
    limits.check_size(
        "The degree is {}", degree, limits.MAX_DEGREE, "Lower it, or use jaxreg.fit_adaptive."
    )


def check_p(p: object) -> float:
    """Read the exponent of the l_p norm."""
    if is_traced(p):
        raise TypeError("p is traced, but it fixes array shapes. Pass a Python number.")
    value = np.asarray(p).item() if getattr(p, "shape", None) == () else p
    if not isinstance(value, numbers.Real) or not float(value) > 0:
        raise ValueError(
            f"p is {p!r}. Use a number above 0: 1 for total degree, 2 for Euclidean degree, or "
            'float("inf") for maximum degree.'
        )
    return float(value)


def index_set(dim: int, degree: ArrayLike, p: float = 2) -> IndexSet:
    """The exponents ``a`` of l_p degree at most ``degree``: ``sum((a / degree) ** p) <= 1``.

    Args:
        dim: The number of variables.
        degree: A non-negative integer, or one for each axis.
        p: Above 0, or infinity. 1 gives total degree, 2 Euclidean and infinity maximum degree.

    Returns:
        An `IndexSet`. Its length is the number of terms, K.

    Raises:
        ValueError: For a bad ``dim``, ``degree`` or ``p``, or a set past the size limits.

    Example:
        >>> [len(jaxreg.index_set(2, 4, p)) for p in (1, 2, float("inf"))]
        [15, 17, 25]
    """
    if type(dim) is type(degree) is int and 0 < dim <= 16 and 0 <= degree <= limits.MAX_DEGREE:
        return _ball((degree,) * dim, check_p(p))  # The checks below would slow a small fit.
    dim = static_integer(dim, "dim", minimum=1)
    degrees = static_integers(degree, "degree")
    _check_extent(dim, int(degrees.max(initial=0)))
    if degrees.shape not in ((), (dim,)):
        raise ValueError(
            f"degree has shape {degrees.shape}, but there are {dim} axes. Give one number, one "
            "per axis, or a jaxreg.IndexSet."
        )
    return _ball(tuple(np.broadcast_to(degrees, dim).tolist()), check_p(p))


@lru_cache(maxsize=128)
def _ball(degrees: tuple[int, ...], p: float) -> IndexSet:
    return from_sorted(lp_ball.members(degrees, p))


def as_index_set(degree: ArrayLike | IndexSet, dim: int, p: float) -> IndexSet:
    """Read a ``degree`` argument for points in ``dim`` dimensions."""
    if not isinstance(degree, IndexSet):
        return index_set(dim, degree, p)
    check_p(p)
    if degree.dim != dim:
        raise ValueError(
            f"degree is an index set in {degree.dim} dimensions, but the points have {dim}. "
            f"Build it with jaxreg.index_set({dim}, ...)."
        )
    return degree


def require_index_set(value: object, name: str = "index_set") -> IndexSet:
    """Raise unless ``value`` is an `IndexSet`."""
    if not isinstance(value, IndexSet):
        raise TypeError(
            f"{name} must be an IndexSet, not {type(value).__name__}. Build one with "
            "jaxreg.index_set(dim, degree) or jaxreg.IndexSet(exponents)."
        )
    return value


@lru_cache(maxsize=32)
def union(first: IndexSet, second: IndexSet) -> IndexSet:
    """The terms of a sum."""
    return from_sorted(sets.unique(np.concatenate([first.exponents, second.exponents]))[0])


@lru_cache(maxsize=32)
def product(first: IndexSet, second: IndexSet) -> IndexSet:
    """The terms of a product."""
    return from_sorted(sets.sum_set(first.exponents, second.exponents))
