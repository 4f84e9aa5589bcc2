"""Boxes, held as one ``(2, dim)`` array of lower and upper bounds."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxreg._core.chunks import chunk_rows, fold_rows
from jaxreg._core.containers import Names
from jaxreg._core.convert import MAX_ROUNDING, AnyArray, as_numeric, cast, check_resolved, is_traced
from jaxreg._core.kernel import per_platform
from jaxreg._space.names import match_names

# ``(lower, upper)``, each one number or one per axis.
Bounds: TypeAlias = tuple[ArrayLike, ArrayLike] | Sequence[ArrayLike] | AnyArray


def _usage(dim: int) -> str:
    usage = f"Give (lower, upper), each one number or one for each of the {dim} axes"
    return usage + (", and not one pair per axis." if dim > 1 else ".")


def _read_corners(bounds: Bounds, dim: int, dtype: np.dtype, name: str, names: Names) -> AnyArray:
    """Two corners ``(2, dim)``: traced in ``dtype``, or on the host in float64."""
    try:
        first, second = bounds
    except (TypeError, ValueError):
        raise ValueError(f"{name} is not a pair. {_usage(dim)}") from None
    sides = [as_numeric(match_names(a, names, name)[0], name, real=True) for a in (first, second)]
    if any(side.shape not in ((), (dim,)) for side in sides):
        shapes = [side.shape for side in sides]
        raise ValueError(f"{name} has bounds of shapes {shapes}. {_usage(dim)}")
    if is_traced(sides):
        return jnp.stack([jnp.broadcast_to(side.astype(dtype), (dim,)) for side in sides])
    host = np.stack([np.broadcast_to(np.asarray(side, np.float64), dim) for side in sides])
    _check_axes(host, np.isfinite(host).all(axis=0), name, "finite bounds")
    return host


def _check_axes(box: AnyArray, good: AnyArray, name: str, needs: str) -> None:
    for axis in np.flatnonzero(~good)[:1]:
        raise ValueError(
            f"{name} runs from {box[0, axis]} to {box[1, axis]} on axis {axis}, but needs "
            f"{needs}. {_usage(box.shape[1])}"
        )


def as_box(bounds: Bounds | None, dim: int, dtype: np.dtype, names: Names = None) -> AnyArray:
    """Read a domain, or ``None`` for [-1, 1]. Traced bounds out of order become NaN."""
    box = _read_corners((-1.0, 1.0) if bounds is None else bounds, dim, dtype, "domain", names)
    if is_traced(box):
        return jnp.where((box[0] < box[1])[None], box, jnp.nan)
    _check_axes(box, box[0] < box[1], "domain", "lower < upper")
    # An inner point shows rounding that bounds which happen to be exact would hide.
    check_resolved(np.vstack([box, box[0] + np.diff(box, axis=0) / 3]), dtype, "domain")
    return cast(box, dtype, "domain")


def as_region(
    bounds: Bounds, dim: int, dtype: np.dtype, names: Names = None
) -> tuple[AnyArray, AnyArray]:
    """Read the limits of an integral: the box between them, and -1 for each axis run backwards."""
    limits = cast(_read_corners(bounds, dim, dtype, "box", names), dtype, "box")
    xp = jnp if is_traced(limits) else np
    backwards = limits[0] > limits[1]
    sign = xp.where(backwards, -1, 1).prod().astype(dtype)
    return xp.where(backwards[None], limits[::-1], limits), sign


def looks_rounded(lower: Any, upper: Any) -> Any:
    """Whether float32 values in this range are probably blurred, as timestamps are.

    That is a narrow range so far from 0 that float32 skips whole numbers.
    """
    size = abs(lower / 2 + upper / 2)
    return (size >= 2.0**24) & (size * 2.0**-25 > MAX_ROUNDING * (upper - lower))


@per_platform
def bounding_box(points: Array, used: Array | None, *, rounded: bool) -> Array:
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
