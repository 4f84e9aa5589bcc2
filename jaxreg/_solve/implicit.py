"""Derivatives of a least-squares solution, from its normal equations."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax


def residual_tangent(residual: Callable[[Any], Array], data: Any, tangents: Any) -> Array:
    """The change of ``residual(data)``, for ``tangents`` in which None stands for zero."""
    leaves, structure = jax.tree.flatten(data)
    dots = structure.flatten_up_to(tangents)  # type: ignore[attr-defined]
    moving = {i: dot for i, dot in enumerate(dots) if dot is not None}

    def partial_residual(values: dict[int, Array]) -> Array:
        return residual(
            jax.tree.unflatten(structure, [values.get(i, a) for i, a in enumerate(leaves)])
        )

    return jax.jvp(partial_residual, ({i: leaves[i] for i in moving},), (moving,))[1]


def solution_tangent(
    residual: Callable[[Any], Array],
    gram: Callable[[Array], Array],
    solve: Callable[[Array], Array],
    data: Any,
    tangents: Any,
) -> Array:
    """``dc = G^-1 d(residual)``, where ``residual(data) = 0`` defines the solution.

    ``gram`` multiplies by G, differentiably, and ``solve`` inverts that in any way it likes.
    The result can be transposed and differentiated again, so all modes and orders work, and
    nothing differentiates a factorisation, which would give NaN at repeated singular values.
    """
    rhs = residual_tangent(residual, data, tangents)
    return lax.custom_linear_solve(gram, rhs, lambda _, b: solve(b), symmetric=True)
