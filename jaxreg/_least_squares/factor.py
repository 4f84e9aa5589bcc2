"""Factors: a Gram matrix as ``L L^T``, whether L came from Cholesky or from QR.

The columns of ``R L^-T`` are orthonormal on the weighted samples. A fit c has the *orthonormal
coefficients* ``z = L^T c`` in them, and for the least-squares fit ``z = L^-1 R^T W y``.
"""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core.chunks import count_shards
from jaxreg._core.convert import AnyArray, namespace
from jaxreg._core.lapack import invert_triangular, one_at_a_time, solve_triangular
from jaxreg._core.linalg import matmul
from jaxreg._core.ragged import pick
from jaxreg._least_squares.condition import Interval, estimate_condition, leading_conditions

# Rounding leaves the pivot of a repeated term at up to this many times the cutoff for the rank.
_REPEAT_MARGIN = 8


class Factor(Protocol):
    """All that refinement, nested fits and leverages need to know of L."""

    def forward(self, values: Array) -> Array:
        """``L^-1 values``."""

    def backward(self, values: Array) -> Array:
        """``L^-T values``."""


def solve_gram(factor: Factor, rhs: Array) -> Array:
    """``G^-1 rhs``, without derivatives; `implicit.inverse_of` adds those."""

    def solve(factor: Factor, rhs: Array) -> Array:
        return factor.backward(factor.forward(rhs))

    # Under vmap, both calls of LAPACK then share one loop over the batch.
    by_lapack = isinstance(factor, Triangular) and isinstance(rhs, Array)
    return (one_at_a_time(solve) if by_lapack else solve)(factor, rhs)


class Triangular(NamedTuple):
    """L itself, solved by substitution."""

    lower: AnyArray

    def forward(self, values: AnyArray) -> Array:
        return _substitute(self.lower, values, transpose=False)

    def backward(self, values: AnyArray) -> Array:
        return _substitute(self.lower, values, transpose=True)

    def inverted(self) -> "Inverted":
        return Inverted(invert_triangular(self.lower, lower=True))

    def condition(self) -> Array:
        """The condition number, from below; infinite where L is singular."""
        return estimate_condition(jnp.asarray(self.lower))

    def leading_conditions(self) -> Interval:
        """The condition number of each leading block, from below and from above."""
        return leading_conditions(self.lower)

    def repeats(self, cutoff: float) -> Array:
        """Which terms repeat earlier ones: their pivots are within rounding of 0."""
        xp = namespace(self.lower)
        pivots = xp.abs(xp.diagonal(self.lower))
        return pivots <= _REPEAT_MARGIN * cutoff * pivots[0]


def _substitute(lower: AnyArray, rhs: AnyArray, *, transpose: bool) -> Array:
    """Solve with L or its transpose, without gathering columns that are sharded over devices.

    The compiler splits a triangular solve only along batch axes, so the shards are stacked on one.
    """
    shards = count_shards(rhs, axis=1) if isinstance(rhs, Array) else 1
    if shards == 1:
        return solve_triangular(lower, rhs, lower=True, transpose=transpose)
    copies = jnp.broadcast_to(lower, (shards, *lower.shape))
    blocks = rhs.reshape(len(rhs), shards, -1).swapaxes(0, 1)
    solved = solve_triangular(copies, blocks, lower=True, transpose=transpose)
    return solved.swapaxes(0, 1).reshape(rhs.shape)


class EachTriangular(NamedTuple):
    """The `Triangular` factors of B problems, for vectors ``(K, M, B)``."""

    lower: Array  # (K, K, B)

    def forward(self, values: Array) -> Array:
        return jax.vmap(Triangular.forward, -1, -1)(Triangular(self.lower), values)

    def backward(self, values: Array) -> Array:
        return jax.vmap(Triangular.backward, -1, -1)(Triangular(self.lower), values)


class Inverted(NamedTuple):
    """``L^-1`` written out. A product compiles faster than a substitution, and is less accurate."""

    inverse: AnyArray

    def forward(self, values: Array) -> Array:
        return matmul(self.inverse, values)

    def backward(self, values: Array) -> Array:
        return matmul(self.inverse.T, values)


class Scaled(NamedTuple):
    """The factor of G, from that of ``D G D`` for a diagonal D."""

    inner: Factor
    diagonal: Array  # shaped to multiply the vectors

    def forward(self, values: Array) -> Array:
        return self.inner.forward(self.diagonal * values)

    def backward(self, values: Array) -> Array:
        return self.diagonal * self.inner.backward(values)


class Leading(NamedTuple):
    """The factor of a leading block of another's terms. It gives 0 for the rest."""

    whole: Factor
    members: Array  # (K,)

    def forward(self, values: Array) -> Array:
        return jnp.where(self.members[:, None], self.whole.forward(values), 0)

    def backward(self, values: Array) -> Array:
        own = jnp.where(self.members[:, None], values, 0)
        return jnp.where(self.members[:, None], self.whole.backward(own), 0)


class Kronecker(NamedTuple):
    """The factor of a grid: the Kronecker product of one small factor for each axis.

    Its vectors are dense boxes of terms, ``(n0, n1, ..., M)``. As each axis is triangular, every
    downward-closed set of terms is a leading block.
    """

    axes: Sequence[Factor]

    def forward(self, values: AnyArray) -> Array:
        return _along_axes([axis.forward for axis in self.axes], values)

    def backward(self, values: AnyArray) -> Array:
        return _along_axes([axis.backward for axis in self.axes], values)


def _along_axes(solves: Sequence[Callable[[Array], Array]], values: AnyArray) -> Array:
    xp = namespace(values)
    box = xp.asarray(values)
    for axis, solve in enumerate(solves):
        # Outputs come first among the columns, which keeps a sharding of them contiguous.
        moved = xp.moveaxis(box, (axis, -1), (0, 1))
        solved = solve(moved.reshape(len(moved), -1))
        box = xp.moveaxis(solved.reshape(moved.shape), (0, 1), (axis, -1))
    return box


def kronecker_conditions(axes: Sequence[Array], exponents: Sequence[AnyArray]) -> Array:
    """For each term, the condition number of the box of terms up to it.

    That is the product of the leading conditions of the ``axes``, each at the term's exponent on
    that axis. The arrays of ``exponents`` broadcast against each other.
    """
    return reduce(operator.mul, map(pick, axes, exponents))
