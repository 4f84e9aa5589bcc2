"""What both kinds of model share in reporting their roots and extrema."""

import jax
import numpy as np
from jax import Array

from jaxreg._core.convert import is_traced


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


def without_padding(roots: Array, axis: int) -> Array:
    """Concrete roots, without the slots along ``axis`` that no output or model fills."""
    if is_traced(roots):
        return roots
    host = np.asarray(roots)
    return jax.device_put(host.compress(np.arange(host.shape[axis]) < _most(host, axis), axis))


def _most(roots: np.ndarray, axis: int) -> int:
    return int((~np.isnan(roots)).sum(axis=axis).max(initial=0))
