"""Set operations on arrays of exponents, one multi-index per row."""

import math

import numpy as np

from jaxreg._core import limits

_SMALLER = "Lower the degree or p, or give lower degrees to the axes that matter less."


def check_count(count: int, dim: int, qualifier: str = "") -> None:
    """Raise if ``count`` multi-indices in ``dim`` dimensions are too many to hold."""
    limit = min(limits.MAX_INDICES, limits.MAX_EXPONENT_ENTRIES // dim)
    what = f"The index set in {dim} dimensions has {qualifier}{{}} members"
    limits.check_size(what, count, limit, _SMALLER)


def _keys(exponents: np.ndarray, radix: np.ndarray) -> np.ndarray:
    """One sortable scalar per row; the last coordinate is the most significant."""
    if math.prod(radix.tolist()) < 2**62:
        return exponents @ (np.cumprod(radix) // radix)
    digits = np.ascontiguousarray(exponents[:, ::-1], dtype=">u2")
    return digits.view(f"S{2 * len(radix)}")[:, 0]


def _radix(exponents: np.ndarray) -> np.ndarray:
    return exponents.max(axis=0, initial=0).astype(np.int64) + 1


def unique(exponents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows, first coordinate fastest, and where each given row went."""
    keys = _keys(exponents, _radix(exponents))
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return exponents[first], inverse


class Lookup:
    """Finds rows in a sorted table of exponents."""

    def __init__(self, table: np.ndarray) -> None:
        self._radix = _radix(table) + 1
        self._keys = _keys(table, self._radix)

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """The position of each row, or -1 where it is absent."""
        keys = _keys(np.minimum(rows, self._radix - 1), self._radix)
        found = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        return np.where(self._keys[found] == keys, found, -1)


def lowered(exponents: np.ndarray, axis: int) -> np.ndarray:
    """The rows that are positive on ``axis``, each reduced by one there."""
    rows = exponents[exponents[:, axis] > 0]
    rows[:, axis] -= 1
    return rows


def count_up(lengths: np.ndarray) -> np.ndarray:
    """``arange(n)`` for each ``n`` in ``lengths``, joined."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)


def maximal(exponents: np.ndarray) -> np.ndarray:
    """The rows of a sorted, downward-closed set that lie below no other row."""
    find = Lookup(exponents)
    top = np.ones(len(exponents), bool)
    for axis in range(exponents.shape[1]):
        top[find(lowered(exponents, axis))] = False
    return exponents[top]


def closed_part(exponents: np.ndarray) -> np.ndarray:
    """The largest downward-closed subset of sorted rows."""
    find = Lookup(exponents)
    keep = np.ones(len(exponents), bool)
    for axis, heights in enumerate(exponents.T):
        keep[heights > 0] &= find(lowered(exponents, axis)) >= 0
    return exponents if keep.all() else closed_part(exponents[keep])


def sum_set(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """All sums of a row of each of two downward-closed sets: the exponents of products."""
    first, second, dim = maximal(first), maximal(second), first.shape[1]
    what = "The product pairs up {} leading exponents"
    limits.check_size(what, len(first) * len(second) * dim, limits.MAX_EXPONENT_ENTRIES, _SMALLER)
    rows = (first[:, None] + second[None]).reshape(len(first) * len(second), dim)
    for axis in range(dim):
        heights = rows[:, axis].copy()
        rows[:, axis] = 0
        bases, base = unique(rows)
        lengths = np.zeros(len(bases), np.int64)
        np.maximum.at(lengths, base, heights + 1)
        check_count(int(lengths.sum()), dim, "at least ")
        rows = np.repeat(bases, lengths, axis=0)
        rows[:, axis] = count_up(lengths)
    return unique(rows)[0]
