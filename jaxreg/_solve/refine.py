"""The residual of the normal equations, and iterative refinement on it.

Forming G squares the condition number, so a solve with its Cholesky factor has a relative error of
about ``eps * condition^2``. But the residual ``R^T W (y - R c)`` can be taken from the samples,
without G. Each correction by ``G^-1`` times that residual shrinks the error by the same factor, the
*rate*, down to the accuracy of QR. These are Björck's corrected seminormal equations, iterated.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.convert import AnyArray
from jaxreg._solve.factor import Factor, solve_gram
from jaxreg._solve.fold import Chunk, Fold

# The margin allows for the rounding in long sums and for an estimate that errs low.
_MARGIN = 4
_SLOWEST_RATE = 0.025
_MAX_STEPS = 8


class Misfit(NamedTuple):
    """How far coefficients c are from the least-squares fit, where ``r = y - R c``."""

    normal: Array  # (K, M): the normal residual R^T W r - penalty c, which vanishes at the fit
    squares: Array  # (M,): r^T W r


def misfit(fold: Fold, coefficients: AnyArray, penalty: AnyArray | None = None) -> Misfit:
    """One pass over the samples. The ``penalty`` broadcasts against the coefficients."""

    def part(chunk: Chunk) -> Misfit:
        residuals = chunk.residuals(coefficients)
        weighted = chunk.weigh(residuals)
        return Misfit(chunk.design.adjoint(weighted), (weighted * residuals).sum(axis=-2))

    total = fold.sum(part)
    if penalty is None:
        return total
    return total._replace(normal=total.normal - penalty * coefficients)


def _rate(condition: Array) -> Array:
    return _MARGIN * jnp.finfo(condition.dtype).eps * condition**2


def converges(condition: Array) -> Array:
    """Whether refinement reaches the accuracy of QR at this condition number."""
    return _rate(condition) < _SLOWEST_RATE


def steps_needed(condition: Array, target: Array | float) -> Array:
    """The steps after a first solve that bring the error to ``target``; 0 where none would help."""
    steps = jnp.ceil(jnp.log(target) / jnp.log(_rate(condition))) - 1
    return jnp.where(converges(condition), jnp.clip(steps, 0, _MAX_STEPS), 0).astype(jnp.int32)


def refine(factor: Factor, normal: Callable[[Array], Array], start: Array, steps: Array) -> Array:
    """Correct ``start`` that many times, by the normal residual ``normal(c)``.

    The number of steps does not depend on y, so the result is linear in it.
    """
    return lax.fori_loop(0, steps, lambda _, c: c + solve_gram(factor, normal(c)), start)
