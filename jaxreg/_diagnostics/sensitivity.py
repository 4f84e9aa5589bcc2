"""Moments and Sobol indices of a polynomial of independent inputs, uniform on its domain."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.linalg import einsum, magnitude
from jaxreg._model.batch import over_batch
from jaxreg._model.polynomial import Polynomial

# A polynomial that varies by less than this many eps of its size counts as constant.
_ROUNDING = 16


def _require_polynomial(model: Any) -> Polynomial:
    if not isinstance(model, Polynomial):
        raise TypeError(
            f"poly must be a Polynomial, not {type(model).__name__}. Turn a piecewise model into "
            "one with its merge method."
        )
    return model


@over_batch
def _mean(poly: Polynomial) -> Array:
    return poly.coefficients("legendre")[0]


def _variances(poly: Polynomial, terms: np.ndarray) -> tuple[Array, Array]:
    """The variance that each row of the mask ``terms`` carries, in the squares of some units."""
    series = poly.coefficients("legendre")  # orthogonal, so variances add
    unit = magnitude(series, 0)
    squares = jnp.square(series.real / unit) + jnp.square(series.imag / unit)
    norms = (1 / (2 * poly.index_set.exponents + 1.0)).prod(axis=1)
    return einsum("k...,sk->s...", squares, (terms * norms).astype(squares.dtype)), unit[0]


@over_batch
def _variance(poly: Polynomial) -> Array:
    parts, unit = _variances(poly, poly.index_set.exponents.max(axis=1)[None] > 0)
    return parts[0] * unit**2


@over_batch
def _sobol_indices(poly: Polynomial) -> tuple[Array, Array]:
    involved = poly.index_set.exponents.T > 0
    alone = involved & (involved.sum(axis=0) == 1)
    parts = _variances(poly, np.vstack([involved.max(axis=0), alone, involved]))[0]
    varies = parts[:1] > (_ROUNDING * jnp.finfo(parts.dtype).eps) ** 2
    shares = jnp.where(varies, parts[1:] / parts[:1], jnp.nan)
    return shares[: poly.dim], shares[poly.dim :]


def mean(poly: Polynomial) -> Array:
    """The mean of each output, for inputs uniform on the domain."""
    return _mean(_require_polynomial(poly))


def variance(poly: Polynomial) -> Array:
    """The variance of each output, for inputs uniform on the domain."""
    return _variance(_require_polynomial(poly))


def sobol_indices(poly: Polynomial) -> tuple[Array, Array]:
    """The first-order and total Sobol indices, each of shape ``(dim, *out)``.

    The first is the share of the variance that an input explains alone, and the second the share
    that it takes part in. Inputs are uniform on the domain. A constant has NaN indices.

    Example:
        >>> poly = jaxreg.interpolate(lambda x: x[:, 0] + 2 * x[:, 1], 2, 1)
        >>> [round(float(share), 3) for share in jaxreg.diagnostics.sobol_indices(poly)[0]]
        [0.2, 0.8]
    """
    return _sobol_indices(_require_polynomial(poly))
