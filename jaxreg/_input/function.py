"""The edge for a function that the user wants us to call."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxreg._core.convert import AnyArray, as_numeric, is_traced

# From points ``(N, dim)`` to values ``(N, *out)``.
Function: TypeAlias = Callable[[Array], ArrayLike]


def check_function(f: object) -> None:
    """Raise unless ``f`` can be called."""
    if not callable(f):
        raise TypeError(
            "f must be a function of the nodes. For values at the nodes, use "
            'jaxreg.Polynomial(values, index_set, "lagrange"); for other samples, jaxreg.fit.'
        )


def values_of(f: Function, points: Array, remedy: str) -> AnyArray:
    """``f(points)``, checked. The ``remedy`` is for values that are not finite."""
    values = as_numeric(f(points), "The result of f")
    if values.shape[:1] != (len(points),):
        raise ValueError(
            f"f maps nodes of shape {points.shape} to shape {values.shape}, but must return one "
            f"row per node, ({len(points)}, ...). Use x[:, i] for coordinate i, or jax.vmap(f)."
        )
    if not is_traced(points, values):
        finite = np.isfinite(np.asarray(values)).reshape(len(points), -1).all(axis=1)
        for row in np.flatnonzero(~finite)[:1]:
            node = np.asarray(points)[row].tolist()
            raise ValueError(f"f is NaN or inf in row {row}, at the node {node}. {remedy}")
    return values
