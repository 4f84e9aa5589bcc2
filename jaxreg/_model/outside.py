"""What a model gives at points beyond its domain."""

from collections.abc import Callable
from functools import reduce
from typing import Literal, TypeAlias, get_args

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core.convert import check_option
from jaxreg._space.grid import Grid

Outside: TypeAlias = Literal["extend", "linear", "constant", "nan"]


def check_outside(outside: object) -> None:
    """Raise unless this names a way to go on beyond the domain."""
    check_option("outside", outside, get_args(Outside))


def continued(
    f: Callable[[Array | Grid], Array], box: Array, points: Array | Grid, outside: Outside
) -> Array:
    """The real columns ``(..., M)`` that ``f`` gives in ``box``, continued to all ``points``.

    Unless it is to be extended, ``f`` sees only points of the box. So it cannot overflow, and
    leaves no infinity for a derivative to multiply by 0.
    """
    if outside == "extend":
        return f(points)
    # A grid is treated axis by axis, so that it stays a grid.
    coordinates, structure = jax.tree.flatten(points)
    sides = list(box.T) if isinstance(points, Grid) else [box]
    parts = [_split(x, bounds, outside) for x, bounds in zip(coordinates, sides, strict=True)]
    nearest, steps, has_value = zip(*parts, strict=True)

    def at(*coordinates: Array) -> Array:
        return f(jax.tree.unflatten(structure, coordinates))

    if outside == "linear":
        values, change = jax.jvp(at, nearest, steps)
        values = values + change
    else:
        values = at(*nearest)
    if isinstance(points, Grid):
        valid = reduce(jnp.logical_and, jnp.meshgrid(*has_value, indexing="ij", sparse=True))
    else:
        valid = has_value[0].all(axis=-1)
    # Selecting, unlike multiplying, stops the NaN that a masked loss sends back in reverse mode.
    return jnp.where(valid[..., None], values, jnp.nan)


def _split(x: Array, bounds: Array, outside: Outside) -> tuple[Array, Array, Array]:
    """Each coordinate's nearest within ``bounds``, the step from there, and if it has a value."""
    lower, upper = (jnp.broadcast_to(side, x.shape) for side in bounds)
    has_value = jnp.isfinite(x)
    if outside == "nan":
        # Compared in the precision of the domain, 0.7 lies on the face that float32 made of 0.7.
        rounded = x.astype(bounds.dtype)
        has_value = (lower <= rounded) & (rounded <= upper)
    lower, upper = lower.astype(x.dtype), upper.astype(x.dtype)
    x = jnp.where(has_value, x, lower)
    # A face counts as inside. There, jnp.clip would give half of the derivative.
    nearest = jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))
    return nearest, x - nearest, has_value
