"""Series whose terms are known only at run time, as a traced ``(K, dim)`` list of exponents.

A ``table`` holds the univariate polynomials at n points, as ``(degree + 1, dim, n)``.
"""

import math
from functools import lru_cache, reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core.control import fori_loop
from jaxreg._core.convert import namespace
from jaxreg._core.linalg import matmul, take
from jaxreg._core.ragged import count, indices, owner, pick, running_sum

# A term is in the l_p ball with degrees n if ``sum((a / n) ** p) <= 1``. The shares of that sum are
# whole multiples of 1 / BUDGET, so that every precision and platform finds the same terms.
BUDGET = 2**27
# Gathering one factor of a term takes about as long as this many multiply-adds in a product.
_GATHER_COST = 16


@lru_cache(maxsize=32)
def ball_shares(top: int, p: float) -> np.ndarray:
    """Entry ``[n, a]`` is what the exponent a takes of the `BUDGET`, on an axis of degree n."""
    n, a = np.ogrid[: top + 1, : top + 1]
    shares = np.zeros((top + 1, top + 1))
    if not math.isinf(p):
        with np.errstate(under="ignore"):
            shares = np.maximum(BUDGET * (np.minimum(a, n) / np.maximum(n, 1)) ** p, a > 0)
    return np.where(a > n, BUDGET + 1, shares).astype(np.int32)


def in_ball(shares: np.ndarray, degrees: Array, exponents: Array) -> Array:
    """Which terms lie in the ball with one degree per axis."""
    return count(take(shares, (degrees[None], exponents)), axis=1) <= BUDGET


def list_ball(shares: np.ndarray, degrees: Array, caps: Array, size: int) -> tuple[Array, Array]:
    """The ball's terms below ``caps``, first coordinate fastest, and their number.

    The list is padded with zeros. A number above ``size`` says only that they did not fit.
    """
    xp = namespace(degrees)
    place = indices(size, xp)
    axes = indices(len(degrees), xp)

    def extend(done: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        exponents, used, number = carry
        axis = len(degrees) - 1 - done
        costs = pick(shares, pick(degrees, axis))
        choices = count(used[:, None] + costs[None] <= BUDGET, axis=1)
        choices = xp.minimum(choices, xp.maximum(pick(caps, axis), 1))
        ends = running_sum(xp.where(place < number, choices, 0))
        parent, exponent = owner(ends, place)
        exponent = xp.where(place < ends[-1], exponent, 0)
        exponents = xp.where(axes[None] == axis, exponent[:, None], pick(exponents, parent))
        used = pick(used, parent) + pick(costs, exponent)
        return exponents, used, xp.maximum(number, ends[-1])

    constant: tuple[Array, ...] = xp.zeros((size, len(degrees)), np.int32), 0 * place, xp.int32(1)
    exponents, _, number = fori_loop(len(degrees), extend, constant)
    return xp.where((place < number)[:, None], exponents, 0), number


def design(table: Array, exponents: Array) -> Array:
    """The transposed design matrix ``R^T``, of shape ``(K, n)``."""
    factors = (take(table[:, axis], exponents[:, axis]) for axis in range(table.shape[1]))
    return reduce(jnp.multiply, factors)


def suits_tensor(side: int, terms: int, dim: int, columns: int) -> bool:
    """Whether products with the whole tensor of ``side ** dim`` terms beat the `design` matrix."""
    return dim > 1 and side**dim * columns <= terms * (_GATHER_COST * dim + columns)


def position(exponents: Array, side: int) -> Array:
    """Where terms lie in the flattened tensor, whose last axis is the fastest."""
    return reduce(lambda place, a: place * side + a, jnp.moveaxis(exponents, -1, 0))


def _halves(table: Array) -> tuple[Array, Array]:
    """The products over the first axes and over the others. A term is one of each."""

    def products(axes: range) -> Array:
        rows = (table[:, axis] for axis in axes)
        return reduce(lambda a, b: lax.collapse(a[:, None] * b[None], 0, 2), rows)

    cut = -(-table.shape[1] // 2)
    return products(range(cut)), products(range(cut, table.shape[1]))


def to_tensor(exponents: Array, series: Array, side: int) -> Array:
    """Spread coefficients ``(K, M)`` over the flattened tensor: ``(side ** dim, M)``."""
    zeros = jnp.zeros_like(series, shape=(side ** exponents.shape[1], series.shape[1]))
    return zeros.at[position(exponents, side)].add(series, mode="promise_in_bounds")


def apply(table: Array, exponents: Array, series: Array) -> Array:
    """``(R c)^T`` for coefficients ``(K, M)``: values ``(M, n)``."""
    if not suits_tensor(len(table), len(exponents), table.shape[1], series.shape[1]):
        return matmul(series.T, design(table, exponents))
    left, right = _halves(table)
    # The tensor is filled in the layout that the product reads fastest.
    column, row = jnp.divmod(position(exponents, len(table)), jnp.int32(len(right)))
    zeros = jnp.zeros_like(series, shape=(len(right), series.shape[1], len(left)))
    tensor = lax.collapse(zeros.at[row, :, column].add(series, mode="promise_in_bounds"), 0, 2)
    partial = matmul(tensor, left).reshape(len(right), series.shape[1], left.shape[1])
    return (partial * right[:, None]).sum(axis=0)


def moments(table: Array, values: Array) -> Array:
    """``R^T v`` for all terms of the tensor, from values ``(M, n)``: ``(side ** dim, M)``."""
    if table.shape[1] == 1:
        return matmul(table[:, 0], values.T)
    left, right = _halves(table)
    scaled = lax.collapse(right[:, None] * values[None], 0, 2)
    return matmul(left, scaled.T).reshape(-1, len(values))


def adjoint(table: Array, exponents: Array, values: Array) -> Array:
    """``R^T v`` for values ``(M, n)``: coefficients ``(K, M)``."""
    if not suits_tensor(len(table), len(exponents), table.shape[1], len(values)):
        return matmul(design(table, exponents), values.T)
    return take(moments(table, values), position(exponents, len(table)))
