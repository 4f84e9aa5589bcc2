"""Slopes as samples. They are values of the derivative, whose coefficients are ``D c``.

So the slopes along each axis are an ordinary problem in ``D c``, and its triangle or its normal
equations carry over to c by one product with D.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._basis.recurrence import derivative_matrix
from jaxreg._core.linalg import matmul, take
from jaxreg._solve.problem import Problem, normal_residual
from jaxreg._space import exponents as sets
from jaxreg._space.index_set import IndexSet

T = TypeVar("T")


@lru_cache(maxsize=32)
def _fibres(indices: IndexSet) -> np.ndarray:
    """``(dim, K)`` numbers that are equal for terms which differ on that axis alone."""
    others = (indices.exponents * (np.arange(indices.dim) != axis) for axis in range(indices.dim))
    return np.stack([sets.unique(rows)[1] for rows in others]).astype(np.int32)


def over_axes(indices: IndexSet, problem: Problem, f: Callable[[Problem, Array], T]) -> T:
    """Stack ``f(slopes along an axis as a problem, D)`` over the axes."""
    along = derivative_matrix(max(indices.degrees)).astype(problem.x.dtype)

    def one(item: tuple[Array, Array, Array, Array]) -> T:
        exponent, fibre, slopes, weights = item
        derivative = take(along, (exponent[:, None], exponent[None]))
        derivative = jnp.where(fibre[:, None] == fibre[None], derivative, 0)
        return f(Problem(problem.x, slopes, weights, problem.box, 0 * problem.ridge), derivative)

    samples = jax.tree.map(lambda a: a.swapaxes(0, 1), (problem.slopes, problem.slope_weights))
    return lax.map(one, (indices.exponents.T, _fibres(indices), *samples))


def slope_residual(indices: IndexSet, problem: Problem, coefficients: Array) -> Array:
    """What the slopes add to the residual of the normal equations."""

    def along(axis: Problem, derivative: Array) -> Array:
        residual = normal_residual(axis, matmul(derivative, coefficients), indices=indices)
        return matmul(derivative.T, residual)

    return over_axes(indices, problem, along).sum(axis=0)
