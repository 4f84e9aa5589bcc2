"""Moments and Sobol indices of a polynomial of independent inputs, uniform on its domain."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.linalg import einsum
from jaxreg._model.batch import over_batch
from jaxreg._model.polynomial import Polynomial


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


@over_batch
def _variance_of(poly: Polynomial, terms: np.ndarray) -> Array:
    """The variance carried by each row of the mask ``terms``; Legendre terms are orthogonal."""
    series = poly.coefficients("legendre")
    squares = (series * series.conj()).real
    norms = (1 / (2 * poly.index_set.exponents + 1.0)).prod(axis=1)
    return einsum("k...,sk->s...", squares, (terms * norms).astype(squares.dtype))


def mean(poly: Polynomial) -> Array:
    """The mean of each output, for inputs uniform on the domain."""
    return _mean(_require_polynomial(poly))


def variance(poly: Polynomial) -> Array:
    """The variance of each output, for inputs uniform on the domain."""
    varying = _require_polynomial(poly).index_set.exponents.max(axis=1) > 0
    return _variance_of(poly, varying[None]).squeeze(len(poly.batch_shape))


def sobol_indices(poly: Polynomial) -> tuple[Array, Array]:
    """The first-order and total Sobol indices, each of shape ``(dim, *out)``.

    The first is the share of the variance that an input explains alone, and the second the share
    that it takes part in. Inputs are uniform on the domain. A constant has NaN indices.

    Example:
        >>> poly = jaxreg.interpolate(lambda x: x[:, 0] + 2 * x[:, 1], 2, 1)
        >>> [round(float(share), 3) for share in jaxreg.diagnostics.sobol_indices(poly)[0]]
        [0.2, 0.8]
    """
    involved = _require_polynomial(poly).index_set.exponents.T > 0
    whole = jnp.expand_dims(variance(poly), len(poly.batch_shape))
    alone = involved & (involved.sum(axis=0) == 1)
    return _variance_of(poly, alone) / whole, _variance_of(poly, involved) / whole
