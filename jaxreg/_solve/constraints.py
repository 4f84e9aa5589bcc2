"""Least squares subject to bounds, as a correction of the free solution.

Pins alone ask for ``C c = d``. With ``H = G^-1 C^T``, the method of Lagrange multipliers corrects
the free solution to ``c + H (C H)^-1 (d - C c)``. Inequalities need the search of `exchange.py`.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.control import stop_gradient
from jaxreg._core.convert import AnyArray, namespace
from jaxreg._core.lapack import solve_symmetric, svd
from jaxreg._core.linalg import matmul, nan_unless, take
from jaxreg._input.constraint import PIN, Bound
from jaxreg._solve.condition import rank_cutoff
from jaxreg._solve.exchange import project
from jaxreg._solve.factor import Triangular
from jaxreg._solve.implicit import Linear
from jaxreg._solve.inequalities import as_inequalities
from jaxreg._solve.problem import Problem
from jaxreg._space.index_set import IndexSet


def with_points(problem: Problem, bounds: Sequence[Bound]) -> Problem:
    """The problem with the pinned values as its last samples, of weight 1.

    That changes nothing once they are met, but lets them determine terms.
    """
    pins = [bound for bound in bounds if bound.is_sample]
    if not pins:
        return problem
    count = sum(len(pin.values) for pin in pins)

    def extend(rows: Array | None, value: int) -> Array | None:
        widths = [(0, count)] + [(0, 0)] * (0 if rows is None else rows.ndim - 1)
        return None if rows is None else jnp.pad(rows, widths, constant_values=value)

    return problem._replace(
        x=jnp.concatenate([problem.x, *(jnp.asarray(pin.at) for pin in pins)]),
        y=jnp.concatenate([problem.y, *(pin.values for pin in pins)]),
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


def impose(
    indices: IndexSet,
    box: Array,
    bounds: Sequence[Bound],
    factor: Triangular,
    inverse_gram: Linear,
    free: Array,
) -> tuple[Array, Array]:
    """The fit ``(K, M)`` within the bounds, or NaN, and which of them bind: ``(len(bounds), M)``.

    The ``free`` fit and its Gram matrix are those of the problem `with_points`.
    """
    system = as_inequalities(indices, box, bounds)
    pinned = np.array([bound.side == PIN for bound in bounds])[:, None]
    active = jnp.broadcast_to(pinned, (len(bounds), free.shape[1]))
    if pinned.all():
        pins = system.pins
        # Higher derivatives are larger by orders of magnitude, which must not pass for lost rank.
        units = system.rows(pins, jnp.ones_like(take(system.t, pins))).max(axis=1).clip(1)[:, None]
        matrix = system.rows(pins, take(system.t, pins)) / units
        return enforce(matrix, take(system.targets, pins) / units, inverse_gram, free), active
    coefficients, binding = project(system, factor, inverse_gram, free)
    return coefficients, active.at[system.owners].max(binding)
