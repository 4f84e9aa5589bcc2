"""Derivatives of a least-squares solution, from its normal equations.

The solution c keeps the normal residual ``g(c, data) = R^T W (y - R c) - penalty c`` at 0. As
``dg/dc = -G``, a change of the data moves it by ``dc = G^-1 dg``, where dg is taken at fixed c.
So no factorisation is differentiated, which would give NaN at repeated singular values.
"""

from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
from jax import Array, lax

from jaxreg._core.convert import PyTree

R = TypeVar("R")
S = TypeVar("S")
Data = TypeVar("Data")
Linear: TypeAlias = Callable[[Array], Array]


def inverse_of(gram: Linear, solve: Linear) -> Linear:
    """``b -> G^-1 b`` with derivatives of all modes and orders, in b and in what G depends on.

    ``gram`` multiplies by G, differentiably, and ``solve`` inverts that in any way it likes.
    """
    return lambda rhs: lax.custom_linear_solve(gram, rhs, lambda _, b: solve(b), symmetric=True)


def along(f: Callable[[Data], R], data: Data, tangents: PyTree) -> R:
    """The derivative of ``f`` at ``data`` along ``tangents``, in which None stands for zero."""
    leaves, structure = jax.tree.flatten(data)
    dots = structure.flatten_up_to(tangents)  # type: ignore[attr-defined]
    moving = {i: dot for i, dot in enumerate(dots) if dot is not None}

    def of_moving(values: dict[int, Array]) -> R:
        merged = [values.get(i, leaf) for i, leaf in enumerate(leaves)]
        return f(jax.tree.unflatten(structure, merged))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))[1]


def solution_tangent(
    normal: Callable[[Data], R], inverse: Callable[[R], S], data: Data, tangents: PyTree
) -> S:
    """``G^-1 dg``, for ``g = normal(data)`` and ``tangents`` in which None stands for zero."""
    return inverse(along(normal, data, tangents))
