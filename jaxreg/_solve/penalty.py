"""A ridge for each term, ``(K, 1)``, which may be 0 for some and infinite for others.

An infinite ridge becomes so large a number that no sum of samples counts beside it. Every route,
constraint and derivative then treats it as any other, and only the result is rounded to 0.

Scaling a term changes the rounding of neither Cholesky nor QR, but it does change the condition
number, by which routes and ranks are chosen. So that is taken of the *balanced* problem, in which
no ridge outweighs the samples.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.linalg import magnitude, nan_unless
from jaxreg._solve.problem import Problem, Solution


def _largest(ridge: Array) -> np.ndarray:
    """It leaves room for products, and is far beyond any sum of weights of at most 1."""
    return np.array(float(jnp.finfo(ridge.dtype).max) ** 0.75, ridge.dtype)


def capped(ridge: Array) -> Array:
    """The ridge of a problem whose weights are at most 1, with a number for infinity."""
    return jnp.where(ridge > _largest(ridge), _largest(ridge), ridge) if ridge.ndim else ridge


def without_left_out(ridge: Array, rows: Array) -> Array:
    """``(K, M)`` rows, with exact zeros for the terms that a `capped` ridge leaves out."""
    return jnp.where(ridge == _largest(ridge), 0, rows) if ridge.ndim else rows


def unless_left_out_are_needed(problem: Problem, coefficients: Array) -> Array:
    """A constrained fit, or NaN where only a term that is left out could meet the constraints."""
    if not problem.ridge.ndim:
        return coefficients
    kept = without_left_out(problem.ridge, coefficients)
    counted = problem.y if problem.w is None else jnp.where(problem.w[:, None] > 0, problem.y, 0)
    size = magnitude(jnp.concatenate([kept, counted]), 0)[0]
    return nan_unless(
        jnp.abs(coefficients - kept).max(axis=0) <= jnp.finfo(size.dtype).eps * size, kept
    )


def total_weight(problem: Problem) -> Array:
    """The sum of the weights, ``(..., 1, 1)`` for any batch."""
    w = jnp.ones_like(problem.x[..., 0]) if problem.w is None else problem.w
    return w.sum(axis=-1)[..., None, None]


def balance(ridge: Array, weight: Array) -> Array:
    """The factor of each term that brings its ridge below the total ``weight`` of the samples."""
    unit = jnp.where(weight > 0, weight, 1)
    return jnp.sqrt(unit) / jnp.sqrt(unit + ridge)


def unbalanced(solution: Solution, factors: Array) -> Solution:
    """From the solution for terms that were multiplied by ``factors``, that for the terms."""
    coefficients = factors * solution.coefficients
    return solution._replace(coefficients=coefficients, upper=solution.upper / factors.T)
