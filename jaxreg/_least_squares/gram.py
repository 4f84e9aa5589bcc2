"""The Gram matrix ``R^T W R``, from moments where that is cheaper than from the matrix.

Since ``T_a T_b = (T_{a+b} + T_{|a-b|}) / 2``, each entry is a mean of moments
``sum_i w_i T_g(x_i)``. All moments are one product of two thin matrices, one for each group of
axes in a `Split`, and the means are taken group by group.
"""

import itertools
from dataclasses import dataclass
from functools import lru_cache, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._basis.products import ENTRY_COST, Split, products, splits
from jaxreg._core import limits
from jaxreg._core.convert import AnyArray
from jaxreg._core.linalg import matmul, take
from jaxreg._least_squares.design import Dense
from jaxreg._space import exponents as sets
from jaxreg._space.index_set import IndexSet

_MAX_PAIRS = 2**22
_MAX_GROUP = 4
_SMALL_TABLE = 2**13


def product_degrees(terms: AnyArray) -> list[tuple[AnyArray, AnyArray]]:
    """For each axis, ``a + b`` and ``|a - b|`` of all pairs of ``(K, dim)`` terms, as ``(K, K)``.

    The product of two terms is the mean of the terms that take one of these two on each axis.
    """
    return [(a[:, None] + a[None], abs(a[:, None] - a[None])) for a in terms.T]


@dataclass(frozen=True, eq=False)
class _Group:
    """The moments that one group of axes needs, and which of them each pair of terms averages."""

    exponents: np.ndarray
    pairs: np.ndarray  # (2^axes, terms, terms), rows of `exponents`


def _group(terms: np.ndarray) -> _Group | None:
    count, width = terms.shape
    if width > _MAX_GROUP or 2**width * count**2 > _MAX_PAIRS:
        return None
    if width == 0:
        return _Group(terms, np.zeros((1, 1, 1), np.int32))
    exponents = sets.sum_set(terms, terms)
    find = sets.Lookup(exponents)
    pairs = [
        find(np.stack(degrees, axis=-1).reshape(-1, width))
        for degrees in itertools.product(*product_degrees(terms))
    ]
    return _Group(exponents, np.reshape(pairs, (-1, count, count)).astype(np.int32))


@dataclass(frozen=True, eq=False)
class MomentPlan:
    """Accumulate moments over the samples, then expand them to the Gram matrix."""

    split: Split
    left: _Group
    right: _Group
    degree: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.left.exponents), len(self.right.exponents)

    @property
    def floats_per_row(self) -> int:
        return len(self.left.exponents) + 2 * len(self.right.exponents)

    @property
    def table_size(self) -> int:
        """The floats that `finish` gathers from, with int32 indices."""
        return self.left.pairs[0].size * len(self.right.exponents)

    def cost(self, samples: int) -> int:
        left, right = self.shape
        gathers = (
            self.left.pairs.size * right + len(self.right.pairs) * len(self.split.in_left) ** 2
        )
        return samples * (left * right + ENTRY_COST * self.floats_per_row) + ENTRY_COST * gathers

    def accumulate(self, table: Array, weights: AnyArray | None) -> Array:
        """The share of some samples, from their Chebyshev table up to `degree`."""
        left = products(table, self.left.exponents)
        right = products(table, self.right.exponents, self.left.exponents.shape[1])
        return matmul(left, (right if weights is None else right * weights[None]).T)

    def finish(self, moments: Array) -> Array:
        """The Gram matrix, from the summed shares."""
        in_left = self.split.in_left.astype(np.int32)
        in_right = self.split.in_right.astype(np.int32)
        size, width = len(in_left), self.left.pairs.shape[1]
        # Entry [r, a, b] of the table is moment r of the right group, for left terms a and b.
        table = self._mean_over_left(moments).ravel()
        # Rows of G with the same right term read the same places, shifted by their left term.
        places = self.right.pairs[:, :, in_right] * width**2 + in_left
        shift = jnp.asarray(in_left * width)[:, None]
        # Written as a sum, this is computed on the fly. The compiler would store a gather of rows.
        entries = jnp.asarray(in_right * size)[:, None] + jnp.arange(size, dtype=np.int32)[None]
        return reduce(jnp.add, (take(table, take(p.ravel(), entries) + shift) for p in places))

    def _mean_over_left(self, moments: Array) -> Array:
        """For each pair of left terms, the sum of its moments over the number in a whole mean."""
        shares = moments.T / (len(self.left.pairs) * len(self.right.pairs))
        pairs = self.left.pairs.reshape(len(self.left.pairs), -1)
        columns = jax.vmap(take, (0, None))
        if self.table_size <= _SMALL_TABLE:
            return columns(shares, pairs).sum(axis=1)
        # A loop stores its result; a chain of sums would be redone for every entry.
        zero = jnp.zeros_like(shares, shape=(len(shares), pairs.shape[1]))
        return lax.scan(lambda total, p: (total + columns(shares, p), None), zero, pairs)[0]


@dataclass(frozen=True, eq=False)
class DirectPlan:
    """Multiply each chunk of the design matrix by its transpose."""

    exponents: np.ndarray
    degree: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.exponents), len(self.exponents)

    @property
    def floats_per_row(self) -> int:
        return 2 * len(self.exponents)

    def cost(self, samples: int) -> int:
        return samples * (len(self.exponents) ** 2 + ENTRY_COST * self.floats_per_row)

    def accumulate(self, table: Array, weights: AnyArray | None) -> Array:
        """The share of some samples, from their Chebyshev table up to `degree`."""
        return Dense(products(table, self.exponents)).gram(weights)

    def finish(self, gram: Array) -> Array:
        """The Gram matrix, from the summed shares."""
        return gram


@lru_cache(maxsize=32)
def _plans(indices: IndexSet) -> list[MomentPlan | DirectPlan]:
    degree = max(indices.degrees)
    plans: list[MomentPlan | DirectPlan] = [DirectPlan(indices.exponents, degree)]
    for split in splits(indices):
        balanced = -1 <= split.left.shape[1] - split.right.shape[1] <= 2 and not split.boxed
        left = _group(split.left) if balanced else None
        right = _group(split.right) if left else None
        if left and right:
            plan = MomentPlan(split, left, right, 2 * degree)
            # The table may not dwarf the Gram matrix itself.
            if plan.table_size <= min(max(2**26, 4 * len(indices) ** 2), limits.MAX_INT32):
                plans.append(plan)
    return plans


def gram_plan(indices: IndexSet, samples: int) -> MomentPlan | DirectPlan:
    """The cheapest way to the Gram matrix of ``samples`` points."""
    return min(_plans(indices), key=lambda plan: plan.cost(samples))
