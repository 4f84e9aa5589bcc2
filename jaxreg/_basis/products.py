"""The design matrix as an operator, applied without being formed.

Each basis function is a product over the axes. Cut the axes into a left and a right group, and
a row of the design matrix is part of the Kronecker product of two short rows. Multiplying by the
matrix is then one matrix product with the left factor and a row-wise dot with the right one.
Samples lie along the last axis throughout, where vector units want them.
"""

import math
from dataclasses import dataclass
from functools import lru_cache, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxreg._core.linalg import matmul, take
from jaxreg._core.platform import settings
from jaxreg._space import exponents as sets
from jaxreg._space.index_set import IndexSet

# Forming one entry of a factor takes about as long as this many multiply-adds in a product.
ENTRY_COST = 20
_SHORT_SUM = 32  # Written out, a sum of 100 terms is ten times slower than a reduction.


def products(table: Array, exponents: np.ndarray, first_axis: int = 0) -> Array:
    """``prod_i table[a_i, first_axis + i]`` for each row ``a``: ``(len(exponents), N)``.

    ``table`` is ``(degree + 1, dim, N)``. Only non-zero exponents cost a multiplication.
    """
    count, width = exponents.shape
    if width == 1 and np.array_equal(exponents[:, 0], np.arange(count)):
        return table[:count, first_axis]
    if (
        width == 2
        and count == np.prod(exponents.max(axis=0) + 1)
        and np.array_equal(exponents, _box(exponents))
    ):
        first, second = exponents[-1] + 1
        axis = first_axis
        return (table[:second, None, axis + 1] * table[None, :first, axis]).reshape(
            count, table.shape[2]
        )
    if width == 0:
        return jnp.ones_like(table[0, :1])
    flat = table.reshape(table.shape[0] * table.shape[1], table.shape[2])
    axes = np.argsort(exponents == 0, axis=1, kind="stable")[:, : _support(exponents)]
    rows = np.take_along_axis(exponents, axes, axis=1) * table.shape[1] + axes + first_axis
    result = take(flat, rows[:, 0].astype(np.int32))
    for column in rows.T[1:]:
        result = result * take(flat, column.astype(np.int32))
    return result


def terms_written_out(t: Array, exponents: np.ndarray) -> list[Array]:
    """Each Chebyshev term at points ``(..., dim, n)``. As a list, they are never stored."""
    tables = []
    for axis, degree in enumerate(exponents.max(axis=0)):
        table = [jnp.ones_like(t[..., axis, :]), t[..., axis, :]]
        for _ in range(degree - 1):
            table.append(2 * table[1] * table[-1] - table[-2])
        tables.append(table)
    constant = jnp.where(jnp.isnan(t[..., 0, :]), jnp.nan, tables[0][0])
    factors = ([table[n] for table, n in zip(tables, row, strict=True) if n] for row in exponents)
    return [math.prod(some[1:], start=some[0]) if some else constant for some in factors]


def _box(exponents: np.ndarray) -> np.ndarray:
    """All exponents up to the largest on each axis, first coordinate fastest."""
    return np.indices(exponents.max(axis=0)[::-1] + 1).reshape(exponents.shape[1], -1)[::-1].T


def _support(exponents: np.ndarray) -> int:
    return max(1, int(np.count_nonzero(exponents, axis=1).max()))


@dataclass(frozen=True, eq=False)
class Split:
    """An index set cut in two: term k is ``left[in_left[k]]`` by ``right[in_right[k]]``."""

    left: np.ndarray
    right: np.ndarray
    in_left: np.ndarray
    in_right: np.ndarray
    boxed: bool = False  # whether ``left`` is filled up to a box, whose factor needs no gathers

    def factors(self, table: Array) -> tuple[Array, Array]:
        """The left and right factors of the transposed design matrix."""
        return products(table, self.left), products(table, self.right, self.left.shape[1])

    def floats_per_row(self, columns: int) -> int:
        """The working space of one sample, with ``columns`` right-hand sides."""
        return len(self.left) + len(self.right) * (1 + columns)

    def cost(self, columns: int) -> int:
        """Multiply-adds per sample for one application."""
        entries = self.floats_per_row(columns) - self.boxed * len(self.left) // 2
        return len(self.left) * len(self.right) * columns + ENTRY_COST * entries

    def apply(self, factors: tuple[Array, Array], coefficients: Array) -> Array:
        """``R c`` for coefficients ``(K, M)``: values ``(N, M)``."""
        left, right = factors
        if not self.right.shape[1]:
            return matmul(coefficients.T, left).T
        columns = coefficients.shape[1]
        source = np.full((len(right), len(left)), len(coefficients), np.int32)
        source[self.in_right, self.in_left] = np.arange(len(coefficients))
        dense = take(jnp.pad(coefficients, [(0, 1), (0, 0)]), source).transpose(2, 0, 1)
        partial = matmul(dense.reshape(columns * len(right), len(left)), left)
        short = len(right) <= _SHORT_SUM and not settings().accelerator
        contract = _written_out if short else _reduced
        return contract(partial.reshape(columns, *right.shape), right).T

    def adjoint(self, factors: tuple[Array, Array], values: Array) -> Array:
        """``R^T v`` for values ``(N, M)``: coefficients ``(K, M)``."""
        left, right = factors
        if not self.right.shape[1]:
            return matmul(left, values)
        columns = values.shape[1]
        scaled = (right[:, None] * values.T[None]).reshape(len(right) * columns, len(values))
        dense = matmul(left, scaled.T).reshape(len(left) * len(right), columns)
        return take(dense, (self.in_left * len(right) + self.in_right).astype(np.int32))


def _reduced(partial: Array, right: Array) -> Array:
    """``sum_r partial[m, r, n] * right[r, n]``."""
    return (partial * right[None]).sum(axis=1)


@jax.custom_jvp
def _written_out(partial: Array, right: Array) -> Array:
    """`_reduced` as one loop of a CPU.

    XLA hands a reduction to a library, along with the operations after it, and that is up to ten
    times slower where an axis has length 1. Derivatives keep the reduction, which compiles sooner.
    """
    pairs = zip(jnp.unstack(partial, axis=1), jnp.unstack(right[:, None]), strict=True)
    return reduce(jnp.add, (a * b for a, b in pairs))


def _written_out_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    pairs = (tangents[0], primals[1]), (primals[0], tangents[1])
    moving = [pair for pair in pairs if not any(isinstance(a, SymbolicZero) for a in pair)]
    return _written_out(*primals), reduce(jnp.add, (_reduced(*pair) for pair in moving))


_written_out.defjvp(_written_out_jvp, symbolic_zeros=True)


@lru_cache(maxsize=64)
def splits(indices: IndexSet) -> tuple[Split, ...]:
    """The cuts worth considering. The first has no right group: it is the plain matrix."""
    rows = indices.exponents
    dim = indices.dim
    found = [Split(rows, rows[:1, :0], np.arange(len(rows)), np.zeros(len(rows), int))]
    for cut in range(max(1, dim // 2 - 2), min(dim, dim // 2 + 4)):
        left, in_left = sets.unique(rows[:, :cut])
        right, in_right = sets.unique(rows[:, cut:])
        found.append(Split(left, right, in_left, in_right))
        if cut == 2 and np.prod(left.max(axis=0) + 1) <= 2 * len(left):
            in_box = sets.Lookup(_box(left))(left)[in_left]
            found.append(Split(_box(left), right, in_box, in_right, boxed=True))
    return tuple(found)


def best_split(indices: IndexSet, columns: int) -> Split:
    """The cheapest cut for ``columns`` right-hand sides."""
    return min(splits(indices), key=lambda split: split.cost(columns))
