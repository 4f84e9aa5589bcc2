"""Boxes, held as one ``(2, dim)`` array of lower and upper bounds."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.chunks import chunk_rows, fold_rows
from jaxreg._core.convert import MAX_ROUNDING, AnyArray, as_numeric, cast, check_resolved, is_traced


def as_box(
    bounds: Any, dim: int, dtype: np.dtype, name: str = "domain", *, allow_flat: bool = False
) -> AnyArray:
    """Read ``(lower, upper)``, or ``None`` for [-1, 1]. Traced bounds out of order become NaN."""
    usage = f"Give (lower, upper), each one number or one for each of the {dim} axes"
    usage += ", and not one pair per axis." if dim > 1 else "."
    try:
        lower, upper = (-1.0, 1.0) if bounds is None else bounds
    except (TypeError, ValueError):
        raise ValueError(f"{name} is not a pair. {usage}") from None
    sides = [as_numeric(side, name, real=True) for side in (lower, upper)]
    if any(side.shape not in ((), (dim,)) for side in sides):
        raise ValueError(f"{name} has bounds of shapes {[side.shape for side in sides]}. {usage}")
    if is_traced(sides):
        box = jnp.stack([jnp.broadcast_to(side.astype(dtype), (dim,)) for side in sides])
        ordered = box[0] <= box[1] if allow_flat else box[0] < box[1]
        return jnp.where(ordered[None], box, jnp.nan)
    host = np.stack([np.broadcast_to(np.asarray(side, np.float64), dim) for side in sides])
    good = np.isfinite(host).all(axis=0) & (host[0] <= host[1] if allow_flat else host[0] < host[1])
    for axis in np.flatnonzero(~good)[:1]:
        raise ValueError(
            f"{name} runs from {host[0, axis]} to {host[1, axis]} on axis {axis}, but needs "
            f"finite bounds with lower < upper. {usage}"
        )
    if not allow_flat:
        # An inner point shows rounding that bounds which happen to be exact would hide.
        check_resolved(np.vstack([host, host[0] + np.diff(host, axis=0) / 3]), dtype, name)
    return cast(host, dtype, name)


def looks_rounded(lower: Any, upper: Any) -> Any:
    """Whether float32 values in this range are probably blurred, as timestamps are.

    That is a narrow range so far from 0 that float32 skips whole numbers.
    """
    size = abs(lower / 2 + upper / 2)
    return (size >= 2.0**24) & (size * 2.0**-25 > MAX_ROUNDING * (upper - lower))


def bounding_box(points: Array, used: Array | None, rounded: bool) -> Array:
    """The box around the finite entries of the ``used`` rows, widened where it is flat.

    If the points may have been ``rounded`` unseen, it is NaN where they look it.
    """

    def extremes(rows: tuple[Array, Array | None], real: Array | None) -> Array:
        x, keep = rows[0].T, jnp.isfinite(rows[0].T)
        for mask in (rows[1], real):
            keep &= True if mask is None else mask[None]
        return jnp.where(keep[None], jnp.stack([-x, x]), -jnp.inf).max(axis=2)

    size = chunk_rows(4 * points.shape[1])
    negated, upper = fold_rows(extremes, jnp.maximum, (points, used), size, -np.inf).max(axis=0)
    lower = 0 - negated  # not -negated, which would turn 0 into -0
    margin = jnp.where(lower == upper, jnp.where(lower == 0, 1, jnp.abs(lower) / 2), 0)
    if rounded:
        margin = jnp.where(looks_rounded(lower, upper), jnp.nan, margin)
    return jnp.stack([lower - margin, upper + margin])


def to_reference(points: Array, box: Array) -> Array:
    """Map ``(..., dim)`` points from ``box`` to [-1, 1]; the bounds map to -1 and 1."""
    lower, upper = jnp.expand_dims(box, range(1, points.ndim + 2 - box.ndim))
    return ((points - lower) - (upper - points)) / (upper - lower)


def from_reference(points: Array, box: Array) -> Array:
    """Map ``(..., dim)`` points from [-1, 1] to ``box``; -1 and 1 map to the bounds exactly."""
    lower, upper = jnp.expand_dims(box, range(1, points.ndim + 2 - box.ndim))
    return lower * ((1 - points) / 2) + upper * ((1 + points) / 2)
