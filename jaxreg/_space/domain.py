"""Boxes, held as one ``(2, dim)`` array of lower and upper bounds."""

from collections.abc import Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxreg._core.containers import Names
from jaxreg._core.convert import (
    MAX_ROUNDING,
    AnyArray,
    as_numeric,
    cast,
    check_resolved,
    is_traced,
    namespace,
)
from jaxreg._core.kernel import with_derivative
from jaxreg._core.linalg import sum_together
from jaxreg._core.padding import keep_concrete
from jaxreg._space.names import match_names

# ``(lower, upper)``, each one number or one per axis.
BoxLike: TypeAlias = tuple[ArrayLike, ArrayLike] | Sequence[ArrayLike] | AnyArray


def _usage(dim: int) -> str:
    usage = f"Give (lower, upper), each one number or one for each of the {dim} axes"
    return usage + (", and not one pair per axis." if dim > 1 else ".")


def _read_corners(bounds: BoxLike, dim: int, dtype: np.dtype, name: str, names: Names) -> AnyArray:
    """Two corners ``(2, dim)``: traced in ``dtype``, or on the host in float64."""
    try:
        first, second = keep_concrete(bounds) if isinstance(bounds, Array) else bounds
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


def _check_axes(box: AnyArray, good: AnyArray | np.bool_, name: str, needs: str) -> None:
    for axis in np.flatnonzero(~good)[:1]:
        raise ValueError(
            f"{name} runs from {box[0, axis]} to {box[1, axis]} on axis {axis}, but needs "
            f"{needs}. {_usage(box.shape[1])}"
        )


def as_box(bounds: BoxLike | None, dim: int, dtype: np.dtype, names: Names = None) -> AnyArray:
    """Read a domain, or ``None`` for [-1, 1]. Traced bounds out of order become NaN."""
    box = _read_corners((-1.0, 1.0) if bounds is None else bounds, dim, dtype, "domain", names)
    if is_traced(box):
        return jnp.where((box[0] < box[1])[None], box, jnp.nan)
    _check_axes(box, box[0] < box[1], "domain", "lower < upper")
    # An inner point shows rounding that bounds which happen to be exact would hide.
    check_resolved(np.vstack([box, box[0] + np.diff(box, axis=0) / 3]), dtype, "domain")
    return cast(box, dtype, "domain")


def as_region(
    bounds: BoxLike, dim: int, dtype: np.dtype, names: Names = None
) -> tuple[AnyArray, AnyArray]:
    """Read the limits of an integral: the box between them, and -1 for each axis run backwards."""
    limits = cast(_read_corners(bounds, dim, dtype, "box", names), dtype, "box")
    xp = jnp if is_traced(limits) else np
    backwards = limits[0] > limits[1]
    sign = xp.where(backwards, -1, 1).prod().astype(dtype)
    return xp.where(backwards[None], limits[::-1], limits), sign


def looks_rounded(lower: AnyArray, upper: AnyArray) -> AnyArray:
    """Whether float32 values in this range are probably blurred, as timestamps are.

    That is a narrow range so far from 0 that float32 skips whole numbers.
    """
    size: AnyArray = abs(lower / 2 + upper / 2)  # type: ignore[assignment]
    return (size >= 2.0**24) & (size * 2.0**-25 > MAX_ROUNDING * (upper - lower))


def widened(boxes: np.ndarray) -> np.ndarray:
    """Boxes ``(..., 2, dim)`` that were rounded, with two floats to spare on any narrow axis.

    Rounding can flatten such a box, or leave a point that belongs to it whole widths outside.
    """
    steps = np.spacing(np.abs(boxes).max(axis=-2, keepdims=True))
    narrow = steps > MAX_ROUNDING * np.diff(boxes, axis=-2)
    return boxes + np.where(narrow, np.concatenate([-2 * steps, 2 * steps], axis=-2), 0)


def _extremes_tangent(
    extremes: tuple[Array, Array], args: tuple[Array, Array], tangents: tuple[Array, None]
) -> tuple[Array, Array]:
    """Each bound moves with the mean of the points that lie on it."""
    points, counted = args
    on_bound = [counted & (points == bound[None]) for bound in extremes]
    counts = sum_together([on.astype(np.int32) for on in on_bound], (0,))
    lower, upper = (
        jnp.where(on, tangents[0], 0).sum(axis=0) / jnp.maximum(count, 1).astype(points.dtype)
        for on, count in zip(on_bound, counts, strict=True)
    )
    return lower, upper


@with_derivative(_extremes_tangent)
def _extremes(points: Array, counted: Array) -> tuple[Array, Array]:
    """The least and the greatest of the ``counted`` entries of each column, in one pass."""
    infinity = np.array(np.inf, points.dtype)

    def merge(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        # No NaN is counted. A minimum and a maximum would look for one, and take twice as long.
        return lax.select(a[0] < b[0], a[0], b[0]), lax.select(a[1] > b[1], a[1], b[1])

    return lax.reduce(
        (jnp.where(counted, points, infinity), jnp.where(counted, points, -infinity)),
        (infinity, -infinity),
        merge,
        (0,),
    )


def bounding_box(points: AnyArray, used: AnyArray | None, *, rounded: bool) -> Array:
    """The box around the finite entries of the ``used`` rows, widened where it is flat.

    If the points may have been ``rounded`` unseen, it is NaN where they look it.
    """
    xp = namespace(points, used)
    counted = xp.isfinite(points) & (True if used is None else used[:, None])
    if xp is np:
        lower = np.where(counted, points, np.inf).min(axis=0)
        upper = np.where(counted, points, -np.inf).max(axis=0)
    else:
        lower, upper = _extremes(jnp.asarray(points), counted)
    margin = xp.where(lower == upper, xp.where(lower == 0, 1, xp.abs(lower) / 2), 0)
    if rounded:
        margin = xp.where(looks_rounded(lower, upper), np.nan, margin)
    return xp.stack([lower - margin, upper + margin])


def _corners(points: Array, box: AnyArray) -> Array:
    return namespace(points, box).expand_dims(box, tuple(range(1, points.ndim + 2 - box.ndim)))


def to_reference(points: Array, box: Array) -> Array:
    """Map ``(..., dim)`` points from ``box`` to [-1, 1]; the bounds map to -1 and 1."""
    lower, upper = _corners(points, box)
    return ((points - lower) - (upper - points)) / (upper - lower)


def from_reference(points: Array, box: AnyArray) -> Array:
    """Map ``(..., dim)`` points from [-1, 1] to ``box``; -1 and 1 map to the bounds exactly."""
    lower, upper = _corners(points, box)
    return lower * ((1 - points) / 2) + upper * ((1 + points) / 2)
