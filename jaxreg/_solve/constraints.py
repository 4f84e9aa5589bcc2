"""Least squares subject to ``C c = d``: the polynomial takes given values at given points.

The points join the samples, which changes nothing once they are met, but lets them determine terms.
With ``H = G^-1 C^T``, the method of Lagrange multipliers then corrects the free solution to
``c + H (C H)^-1 (d - C c)``.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._basis.transform import basis_values
from jaxreg._core.control import stop_gradient
from jaxreg._core.convert import AnyArray, namespace
from jaxreg._core.lapack import solve_symmetric, svd
from jaxreg._core.linalg import matmul, nan_unless
from jaxreg._solve.condition import rank_cutoff
from jaxreg._solve.implicit import Linear
from jaxreg._solve.problem import Problem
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
    matrix: AnyArray, targets: AnyArray, inverse_gram: Linear, coefficients: AnyArray
) -> Array:
    """Correct a least-squares fit so that ``matrix @ c = targets``; NaN if that cannot be."""
    xp = namespace(matrix, targets, coefficients)
    # Equivalent constraints with orthonormal rows; those that repeat others become 0 = 0.
    u, s, _ = svd(stop_gradient(xp.where(xp.isfinite(matrix), matrix, 0)))
    cutoff = rank_cutoff(s.dtype)
    whiten = (u / xp.where(s > cutoff * s[0], s, xp.inf)[None]).T
    rows = matmul(whiten, matrix)
    directions = inverse_gram(rows.T)
    schur = matmul(rows, directions)
    met = xp.asarray(coefficients)
    for _ in range(2):  # The second pass removes the rounding of the first.
        miss = matmul(whiten, targets - matmul(matrix, met))
        met = met + matmul(directions, solve_symmetric(schur, miss))
    miss = xp.abs(targets - matmul(matrix, met)).max(axis=0)
    size = xp.abs(matrix).max() * (xp.abs(coefficients).sum(axis=0) + xp.abs(met).sum(axis=0))
    return nan_unless(miss <= cutoff * size, met)


def pass_through(
    indices: IndexSet,
    box: Array,
    constraints: Constraints,
    inverse_gram: Linear,
    coefficients: Array,
) -> Array:
    """`enforce` for the solution of the problem `with_points`."""
    matrix = basis_values("chebyshev", indices, None, box, constraints.x).T
    return enforce(matrix, constraints.y, inverse_gram, coefficients)
