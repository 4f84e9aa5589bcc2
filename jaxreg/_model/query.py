"""The edge where points to evaluate at enter: names, precision and padding."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core import padding
from jaxreg._core.containers import Names
from jaxreg._core.convert import AnyArray, PyTree, as_numeric, cast, is_double, working_dtype
from jaxreg._core.platform import x64_advice
from jaxreg._core.warn import warn
from jaxreg._space.grid import Grid, as_query, padded_grid, shape_of
from jaxreg._space.names import match_names


def evaluate_at(
    f: Callable[[PyTree], Array],
    x: object,
    dim: int,
    *,
    elementwise: bool = False,
    like: AnyArray | None = None,
    names: Names = None,
    width: int = 1,
    batch_ndim: int = 0,
) -> Array:
    """``f`` at the user's points ``x``.

    ``f`` maps points ``(..., dim)`` or a `Grid` to ``(*batch, ..., *out)``, with ``width`` numbers
    for each point. ``like`` is an array of the model, which takes part in the dtype's promotion.
    """
    x, order = match_names(x, names)
    given = x if isinstance(x, Grid) else as_numeric(x, "x", real=True)
    dtype = working_dtype(like, *([] if isinstance(x, float) else jax.tree.leaves(given)))
    if dtype == np.float32 and is_double(like):
        warn(f"The float64 model is evaluated in float32. To keep its digits, {x64_advice()}.")
    # Reshaping and casting in JAX would compile for each shape.
    if dim == 1 or any(leaf.dtype != dtype for leaf in jax.tree.leaves(given)):
        given = padding.to_host(given, like)
    points = jax.tree.map(lambda a: cast(a, dtype, "x"), as_query(given, dim, elementwise))
    values = _padded_call(f, points, like, max(width, dim), batch_ndim)
    if order is None:
        return values
    return jnp.moveaxis(
        values, range(batch_ndim, batch_ndim + dim), [batch_ndim + i for i in order]
    )


def _padded_call(
    f: Callable[[PyTree], Array],
    points: AnyArray | Grid,
    like: AnyArray | None,
    width: int,
    batch_ndim: int,
) -> Array:
    shape = shape_of(points)
    rows = shape if isinstance(points, Grid) else (math.prod(shape),)
    if not padding.is_worthwhile(rows, width, points, like):
        return f(points)
    size = padding.padded_shape(rows)
    if isinstance(points, Grid):
        values = f(padded_grid(points, size))
    else:
        values = f(padding.pad(padding.nearby(points).reshape(*rows, -1), size, repeat=True))
    return padding.trim(values, size, shape, batch_ndim)
