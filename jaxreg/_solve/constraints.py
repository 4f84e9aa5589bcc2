"""Least squares subject to ``C c = d``: the polynomial takes given values at given points.

The points join the samples, which changes nothing once they are met, but lets them determine terms.
With ``H = G^-1 C^T``, the method of Lagrange multipliers then corrects the free solution to
``c + H (C H)^-1 (d - C c)``.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._basis.transform import basis_values
from jaxreg._core.lapack import solve_symmetric, svd
from jaxreg._core.linalg import matmul, nan_unless
from jaxreg._solve.problem import Problem
from jaxreg._solve.triangular import rank_cutoff
from jaxreg._space.index_set import IndexSet


class Constraints(NamedTuple):
    """Points to pass through."""

    x: Array  # (m, dim)
    y: Array  # (m, M)


def with_points(problem: Problem, constraints: Constraints | None) -> Problem:
    """The problem with the points as its last samples, of weight 1."""
    if constraints is None:
        return problem

    def extend(rows: Array | None, value: int) -> Array | None:
        widths = [(0, len(constraints.x))] + [(0, 0)] * (0 if rows is None else rows.ndim - 1)
        return None if rows is None else jnp.pad(rows, widths, constant_values=value)

    return problem._replace(
        x=jnp.concatenate([problem.x, constraints.x]),
        y=jnp.concatenate([problem.y, constraints.y]),
        w=extend(problem.w, 1),
        slopes=extend(problem.slopes, 0),
        slope_weights=extend(problem.slope_weights, 0),
    )


def enforce(
    indices: IndexSet,
    box: Array,
    constraints: Constraints,
    inverse_gram: Callable[[Array], Array],
    coefficients: Array,
) -> Array:
    """Correct the solution of the problem `with_points`. It is NaN if they cannot be met."""
    design = basis_values("chebyshev", indices, None, box, constraints.x).T
    # Equivalent constraints with orthonormal rows; those that repeat others become 0 = 0.
    u, s, _ = svd(lax.stop_gradient(jnp.where(jnp.isfinite(design), design, 0)))
    cutoff = rank_cutoff(s.dtype)
    whiten = (u / jnp.where(s > cutoff * s[0], s, jnp.inf)[None]).T
    rows = matmul(whiten, design)
    directions = inverse_gram(rows.T)
    schur = matmul(rows, directions)
    size = jnp.abs(coefficients).sum(axis=0)
    for _ in range(2):  # The second pass removes the rounding of the first.
        miss = matmul(whiten, constraints.y - matmul(design, coefficients))
        coefficients = coefficients + matmul(directions, solve_symmetric(schur, miss))
    miss = jnp.abs(constraints.y - matmul(design, coefficients)).max(axis=0)
    size = jnp.abs(design).max() * (size + jnp.abs(coefficients).sum(axis=0))
    return nan_unless(miss <= cutoff * size, coefficients)
