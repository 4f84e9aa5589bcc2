"""Random polynomials from a posterior, as Chebyshev series on one set of terms."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._basis.fibres import along_axes
from jaxreg._bayes.covariance import Covariance
from jaxreg._bayes.levels import HIDDEN_DEGREE, hidden_series
from jaxreg._bayes.terms import downward_closure
from jaxreg._core.convert import AnyArray, namespace
from jaxreg._core.sharding import compiled
from jaxreg._space.exponents import Lookup
from jaxreg._space.index_set import IndexSet, from_sorted


class Mean(NamedTuple):
    """What draws need besides the covariances, for C real columns."""

    series: AnyArray  # (C, terms of a draw): Chebyshev coefficients
    places: AnyArray  # (C, K), integers: where the terms of each covariance are among those


def _along_each_axis(dim: int) -> np.ndarray:
    """The exponents ``(HIDDEN_DEGREE + 1, dim, dim)`` of the series of the hidden terms."""
    return np.multiply.outer(np.arange(HIDDEN_DEGREE + 1), np.eye(dim, dtype=int))


def centre_draws(
    fitted: IndexSet, series: AnyArray, candidates: Sequence[np.ndarray], hidden: np.ndarray
) -> tuple[IndexSet, Mean]:
    """The terms of a draw, and the fitted ``series`` ``(terms, C)`` on them.

    A draw also has the terms that the fit left out: the ``candidates`` of each column, or of all
    alike, and those on the axes that may have a ``hidden`` term.
    """
    xp = namespace(series)
    unseen = _along_each_axis(fitted.dim)[-1, hidden]
    indices = from_sorted(downward_closure(np.vstack([fitted.exponents, unseen, *candidates])))
    find = Lookup(indices.exponents)
    places = np.zeros((len(candidates), max(map(len, candidates))), np.int32)
    for row, exponents in zip(places, candidates, strict=True):
        row[: len(exponents)] = find(exponents)
    source = Lookup(fitted.exponents)(indices.exponents).astype(np.int32)
    widened = xp.where((source >= 0)[:, None], series[source], 0)
    return indices, Mean(widened.T, xp.broadcast_to(places, (series.shape[1], places.shape[1])))


def _deviations(
    column: Covariance, places: AnyArray, key: Array, indices: IndexSet, count: int
) -> Array:
    """Draws ``(terms, count)`` of one column about its mean."""
    series_key, hidden_key = jax.random.split(key)
    dtype = column.unit.dtype
    constant, coefficients = column.draw(jax.random.normal(series_key, (column.rank, count), dtype))
    series = jnp.zeros((len(indices), count), dtype).at[places].add(coefficients)
    room = max(0, max(indices.degrees) + 1 - column.basis.shape[1])
    basis = jnp.pad(column.basis, [(0, 0), (0, room), (0, room)])
    series = along_axes(indices, basis, series.at[0].add(constant))
    if column.hidden is not None:
        amounts = jax.random.normal(hidden_key, (1, indices.dim, count), dtype)
        hidden = hidden_series(column.hidden)[..., None] * amounts
        # An axis that lacks these terms has a series of zeros, which may go anywhere.
        exponents = _along_each_axis(indices.dim).reshape(-1, indices.dim)
        rows = Lookup(indices.exponents)(exponents).astype(np.int32)
        series = series.at[rows].add(hidden.reshape(len(rows), count))
    return series * column.unit


@compiled("indices", "count")
def draw_series(
    columns: Covariance, mean: Mean, key: Array, *, indices: IndexSet, count: int
) -> Array:
    """Independent draws ``(count, terms, C)`` of all columns."""

    def one(column: Covariance, own: Mean, key: Array) -> Array:
        return jnp.add(own.series[:, None], _deviations(column, own.places, key, indices, count))

    return jax.vmap(one)(columns, mean, jax.random.split(key, len(mean.series))).T


def read_key(key: object) -> Array:
    """One random key, of either of JAX's kinds."""
    if isinstance(key, AnyArray) and key.dtype == np.uint32 and key.ndim == 1:
        key = jax.random.wrap_key_data(jnp.asarray(key))
    if not isinstance(key, Array) or not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        raise TypeError(
            f"key must be a JAX random key, not {key!r}. Make one with jax.random.key(seed), and "
            "call sample(key, count)."
        )
    if key.ndim:
        raise ValueError(f"key has shape {key.shape}. Give one key, or use jax.vmap over several.")
    return key
