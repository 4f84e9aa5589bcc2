"""Tensor grids, and the reading of points in either form."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from jaxreg._core.convert import AnyArray, as_numeric, working_dtype


@jax.tree_util.register_pytree_node_class
class Grid:
    """All combinations of one coordinate from each axis. A pytree whose leaves are the axes.

    Values on the grid have shape ``(n0, n1, ..., *out)``, as from ``meshgrid(indexing="ij")``.

    Args:
        *axes: One 1-D array per variable, with any spacing and in any order.

    Example:
        >>> grid = jaxreg.Grid([0.0, 1.0, 3.0], [10.0, 20.0])
        >>> grid.shape, grid.points.shape
        ((3, 2), (3, 2, 2))
    """

    __slots__ = ("_axes",)

    def __init__(self, *axes: ArrayLike) -> None:
        self._axes = tuple(
            as_numeric(axis, f"Grid axis {number}", real=True) for number, axis in enumerate(axes)
        )
        if not axes or any(axis.ndim != 1 or not axis.size for axis in self._axes):
            raise ValueError(
                f"Grid got axes of shapes {[axis.shape for axis in self._axes]}. Pass each axis "
                "as its own non-empty 1-D array, Grid(axis0, axis1, ...), not meshgrid output."
            )

    @property
    def axes(self) -> tuple[AnyArray, ...]:
        """The coordinates along each axis."""
        return self._axes

    @property
    def dim(self) -> int:
        """The number of axes."""
        return len(self._axes)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of coordinates along each axis."""
        return tuple(axis.shape[-1] for axis in self._axes)

    @property
    def points(self) -> Array:
        """Every point, as an array of shape ``(*shape, dim)``."""
        axes = [axis.astype(working_dtype(*self._axes)) for axis in self._axes]
        return jnp.stack(jnp.meshgrid(*axes, indexing="ij"), axis=-1)

    def __repr__(self) -> str:
        return f"Grid(shape={self.shape})"

    def tree_flatten(self) -> tuple[tuple[AnyArray, ...], None]:
        return self._axes, None

    @classmethod
    def tree_unflatten(cls, _: None, axes: Sequence[Any]) -> "Grid":
        grid = object.__new__(cls)
        grid._axes = tuple(axes)
        return grid


def as_rows(points: Array | Grid) -> Array:
    """The points as an ``(N, dim)`` array; a grid is listed with its last axis fastest."""
    array = points.points if isinstance(points, Grid) else points
    return array.reshape(math.prod(array.shape[:-1]), array.shape[-1])


def as_query(x: Any, dim: int, elementwise: bool = False) -> AnyArray | Grid:
    """Read points to evaluate at, as a `Grid` or an array of shape ``(..., dim)``."""
    if isinstance(x, Grid):
        if x.dim != dim:
            raise ValueError(f"x is a Grid with {x.dim} axes. Give one with {dim}.")
        return x
    points = as_numeric(x, "x", real=True)
    if dim == 1 and (elementwise or points.shape[-1:] != (1,)):
        return points[..., None]
    if points.shape[-1:] != (dim,):
        raise ValueError(
            f"x has shape {points.shape}, but points need shape (..., {dim}). Put the coordinates "
            "last: transpose with x.T, stack them with np.stack(x, axis=-1), or, in place of "
            "meshgrid, pass jaxreg.Grid(axis0, axis1, ...)."
        )
    return points
