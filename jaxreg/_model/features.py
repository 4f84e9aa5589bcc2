"""What both kinds of model share in reporting their roots and extrema."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._basis import stretches
from jaxreg._core.convert import PyTree, is_traced
from jaxreg._core.linalg import take
from jaxreg._core.platform import x64_advice
from jaxreg._core.warn import warn
from jaxreg._model.batch import over_batch
from jaxreg._space.domain import from_reference, to_reference


def check_real(dtype: np.dtype, method: str) -> None:
    """Raise for a model with complex values, which have no order and no sign."""
    if dtype.kind == "c":
        raise TypeError(
            f"{method} needs real values, but the model is {dtype}. Fit the real and imaginary "
            "parts as two outputs."
        )


def check_has_roots(dim: int, coefficients: Array) -> None:
    """Raise unless the roots of such a model are a list of numbers."""
    check_real(coefficients.dtype, "roots")
    if dim != 1:
        raise ValueError(
            f"roots needs a model of one variable, but this has {dim}. Interpolate it along a "
            "line with jaxreg.interpolate, and take the roots of that."
        )
    if not is_traced(coefficients) and np.isnan(np.asarray(coefficients)).all():
        raise ValueError("The model is NaN, so its roots are unknown. Check how it was fitted.")


class Roots(NamedTuple):
    """What the search for roots finds, in the user's units."""

    points: Array  # (slots, *out), ascending, and padded with NaN
    stretch: Array  # (2, *out): the widest within rounding of 0; equal ends if there is none


def screened_roots(
    points: Array, found: Array, values: Array, rounding: Array, box: Array
) -> Roots:
    """The `Roots` of one output, from those ``found``; see `stretches.screen`."""
    t = to_reference(lax.stop_gradient(points)[:, None], lax.stop_gradient(box))[:, 0]
    kept, stretch = stretches.screen(t, found, values, rounding)
    kept_first = jnp.argsort(~kept).astype(jnp.int32)
    return Roots(
        take(jnp.where(kept, points, jnp.nan), kept_first),
        from_reference(stretch[:, None], box)[:, 0],
    )


def report_roots(find: Callable[[PyTree], Roots], model: PyTree) -> Array:
    """The roots of a model or a batch. A plain call trims their padding, and may warn."""
    with jax.debug_nans(False):  # The padding is no fault.
        roots = over_batch(find)(model)
        if is_traced(roots):
            return roots.points
        axis = len(model.batch_shape)
        _warn_of_stretches(np.moveaxis(np.asarray(roots.stretch), axis, 0))
        points = np.asarray(roots.points)
        most = (~np.isnan(points)).sum(axis=axis).max(initial=0)
        return jax.device_put(points.take(np.arange(most), axis))


def _warn_of_stretches(ends: np.ndarray) -> None:
    starts, stops = ends.reshape(2, -1)
    for output in np.flatnonzero(starts < stops)[:1]:
        which = "The model" if starts.size == 1 else f"Output {output} of the model"
        wider = "" if ends.dtype == np.float64 else f", or {x64_advice()}"
        warn(
            f"{which} is within rounding of 0 from {starts[output]:.6g} to {stops[output]:.6g}, so "
            "its roots there cannot be told from noise: at most one is given. To see them, fit "
            f"that stretch by itself{wider}."
        )
