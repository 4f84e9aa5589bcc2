"""Tensor grids, and the reading of points in either form."""

import math
import typing
from collections.abc import Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from jaxreg._core import padding
from jaxreg._core.containers import variable_name
from jaxreg._core.convert import AnyArray, as_masked, as_numeric, working_dtype
from jaxreg._core.transfers import entry_points


@jax.tree_util.register_pytree_node_class
@entry_points
class Grid:
    """All combinations of one coordinate from each axis. A pytree whose leaves are the axes.

    Values on the grid have shape ``(n0, n1, ..., *out)``, as from ``meshgrid(indexing="ij")``.

    Args:
        *axes: One array per variable, shaped ``(n0,)``, ``(n1,)`` and so on, with any spacing and
            in any order.

    Raises:
        ValueError: If there is no axis, or one is empty or not 1-D.
        TypeError: If an axis is complex.

    Example:
        >>> grid = jaxreg.Grid([0.0, 1.0, 3.0], [10.0, 20.0])
        >>> grid.shape, grid.points.shape
        ((3, 2), (3, 2, 2))
    """

    __slots__ = ("_axes", "_masks", "_names")

    def __init__(self, *axes: ArrayLike) -> None:
        read = [as_masked(axis, f"Grid axis {i}", real=True) for i, axis in enumerate(axes)]
        self._axes = tuple(coordinates for coordinates, _ in read)
        # Only the edge reads these, so they need not survive JAX's transformations.
        self._masks = tuple(mask for _, mask in read)
        self._names = tuple(map(variable_name, axes))
        if not axes or any(axis.ndim != 1 or not axis.size for axis in self._axes):
            raise ValueError(
                f"Grid got axes of shapes {[axis.shape for axis in self._axes]}. Pass each axis "
                "as its own non-empty 1-D array, Grid(axis0, axis1, ...), not meshgrid output."
            )

    @property
    def axes(self) -> tuple[AnyArray, ...]:
        """The coordinates along each axis: a tuple of arrays ``(n0,)``, ``(n1,)`` and so on."""
        return self._axes

    @property
    def dim(self) -> int:
        """The number of axes."""
        return len(self._axes)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of coordinates along each axis, ``(n0, n1, ...)``."""
        return tuple(axis.shape[-1] for axis in self._axes)

    @property
    def points(self) -> Array:
        """Every point, as an array of shape ``(*shape, dim)``."""
        return _mesh(self, jnp)

    def __repr__(self) -> str:
        return f"Grid(shape={self.shape})"

    def tree_flatten(self) -> tuple[tuple[AnyArray, ...], None]:
        return self._axes, None

    @classmethod
    def tree_unflatten(cls, _: None, axes: Sequence[AnyArray]) -> "Grid":
        grid = object.__new__(cls)
        grid._axes = tuple(axes)
        grid._masks = grid._names = (None,) * len(grid._axes)
        return grid

    def _reordered(self, order: Sequence[int]) -> "Grid":
        grid = object.__new__(Grid)
        for field in self.__slots__:
            setattr(grid, field, tuple(getattr(self, field)[axis] for axis in order))
        return grid


def _mesh(grid: Grid, xp: ModuleType) -> Array:
    axes = [xp.asarray(axis, working_dtype(*grid.axes)) for axis in grid.axes]
    return xp.stack(xp.meshgrid(*axes, indexing="ij"), axis=-1)


def as_rows(points: AnyArray | Grid, xp: ModuleType = jnp) -> Array:
    """The points as an ``(N, dim)`` array; a grid is listed with its last axis fastest."""
    array = _mesh(points, xp) if isinstance(points, Grid) else typing.cast(Array, points)
    return array.reshape(math.prod(array.shape[:-1]), array.shape[-1])


def as_query(x: object, dim: int, elementwise: bool = False) -> AnyArray | Grid:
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


def shape_of(points: AnyArray | Grid) -> tuple[int, ...]:
    """How points ``(..., dim)`` or those of a grid are arranged."""
    return points.shape if isinstance(points, Grid) else points.shape[:-1]


def padded_grid(grid: Grid, shape: tuple[int, ...]) -> Grid:
    """The grid with its last lines repeated, up to ``shape``."""
    sizes = zip(grid.axes, shape, strict=True)
    return Grid.tree_unflatten(None, [padding.pad(a, (size,), repeat=True) for a, size in sizes])
