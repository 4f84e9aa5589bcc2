"""Moments and Sobol indices of a polynomial of independent inputs.

In a basis that is orthonormal for the inputs, the first coefficient is the mean, and the squares of
the others add up to the variance.
"""

import operator
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._basis.fibres import along_axes
from jaxreg._core.convert import is_traced
from jaxreg._core.linalg import einsum, from_columns, magnitude, to_columns
from jaxreg._core.padding import is_staging
from jaxreg._core.sharding import compiled
from jaxreg._core.transfers import entry_point
from jaxreg._core.warn import warn
from jaxreg._diagnostics.distributions import Distribution, recurrence
from jaxreg._model.batch import over_batch
from jaxreg._model.polynomial import Polynomial

Inputs = Sequence[Distribution | None] | Mapping[str, Distribution | None] | Distribution | None

# A polynomial that varies by less than this power of eps, against its size, counts as constant. A
# fit to a constant varies by eps times its condition number.
_ROUNDING_POWER = 2 / 3
# The tails decide a figure if they move it by this share of the standard deviation.
_DECISIVE = 0.02
# A term is minor if its degree is above 2, and its coefficient is below this share of the largest,
# the constant's aside.
_MINOR = 0.1


class _Recurrences(NamedTuple):
    """For each axis, those of `distributions.recurrence`."""

    a: np.ndarray  # (dim, degree + 1)
    b: np.ndarray
    in_user_units: np.ndarray  # (dim,); otherwise in those of the reference box


def _by_axis(poly: Polynomial, inputs: Inputs) -> dict[str, Distribution | None]:
    """The distribution of each axis in turn, under the name that an error should call it."""
    if inputs is None:
        inputs = [None] * poly.dim
    if hasattr(inputs, "items"):
        # As in a frame without names, columns then go by their numbers.
        names = poly.column_names or tuple(map(str, range(poly.dim)))
        by_name = {str(key): law for key, law in inputs.items()}
        if by_name.keys() != set(names):
            raise ValueError(
                f"inputs has the keys {list(by_name)}, but the polynomial has the columns "
                f"{list(names)}. Give each column a distribution, or None for uniform on the "
                "domain; or give a list, in the order of the columns."
            )
        return {f"inputs[{name!r}]": by_name[name] for name in names}
    laws = list(inputs) if isinstance(inputs, Sequence | np.ndarray) else [inputs]
    if len(laws) != poly.dim:
        raise ValueError(
            f"inputs has {len(laws)} distributions, but the polynomial has {poly.dim} axes. Give "
            "a list with one frozen SciPy distribution for each axis."
        )
    return {f"inputs[{axis}]": law for axis, law in enumerate(laws)}


def _read_inputs(
    poly: Polynomial, inputs: Inputs, power: int, box: np.ndarray | None = None
) -> _Recurrences:
    """What the mean of this ``power`` of the polynomial needs of inputs, clipped to any ``box``."""
    if not isinstance(poly, Polynomial):
        raise TypeError(
            f"poly must be a Polynomial, not {type(poly).__name__}. Turn a piecewise model into "
            "one with its merge method."
        )
    laws = _by_axis(poly, inputs)
    k = np.arange(max(poly.index_set.degrees) + 1)
    terms = np.zeros((2, poly.dim, len(k)), poly._box.dtype)
    for axis, (name, law) in enumerate(laws.items()):
        if law is None:
            terms[1, axis] = k / np.sqrt(np.abs(4 * k**2 - 1))  # Legendre's
        else:
            within = None if box is None else box[:, axis]
            found = recurrence(law, power * poly.index_set.degrees[axis], name, within)
            terms[:, axis, : found.shape[1]] = found
    return _Recurrences(terms[0], terms[1], np.array([law is not None for law in laws.values()]))


def _orthonormal_series(poly: Polynomial, terms: _Recurrences) -> Array:
    """The coefficients ``(K, *out)`` in the basis that is orthonormal for the inputs."""
    columns = to_columns(poly._series)
    mapped = terms.in_user_units[:, None]
    lower, upper = jnp.asarray(poly._box, columns.dtype)[..., None]
    a, b = (jnp.asarray(row, columns.dtype) for row in terms[:2])
    a = jnp.where(mapped, ((a - lower) - (upper - a)) / (upper - lower), a)
    b = jnp.where(mapped, 2 * b / (upper - lower), b)

    def times_t(series: Array) -> Array:  # As b[0] is 0, nothing wraps around.
        return a * series + b * jnp.roll(series, 1, axis=1) + jnp.roll(b * series, -1, axis=1)

    def step(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        return (pair[1], 2 * times_t(pair[1]) - pair[0]), pair[0]

    one = jnp.zeros_like(a).at[:, 0].set(1)
    chebyshev = lax.scan(step, (one, times_t(one)), length=a.shape[1])[1].transpose(1, 2, 0)
    return from_columns(along_axes(poly.index_set, chebyshev, columns), poly._series)


def _sums_of_squares(series: Array, masks: np.ndarray) -> tuple[Array, Array]:
    """The sum over the terms that each row of ``masks`` marks, in the squares of some units."""
    unit = magnitude(series, 0)
    squares = jnp.square(series.real / unit) + jnp.square(series.imag / unit)
    return einsum("k...,sk->s...", squares, masks.astype(squares.dtype)), unit[0]


@over_batch
@compiled()
def _mean(poly: Polynomial, terms: _Recurrences) -> Array:
    return _orthonormal_series(poly, terms)[0]


@over_batch
@compiled()
def _variance(poly: Polynomial, terms: _Recurrences) -> Array:
    varying = poly.index_set.exponents.max(axis=1) > 0
    parts, unit = _sums_of_squares(_orthonormal_series(poly, terms), varying[None])
    return parts[0] * unit**2


@over_batch
@compiled()
def _sobol_indices(poly: Polynomial, terms: _Recurrences) -> tuple[Array, Array]:
    involved = poly.index_set.exponents.T > 0
    varying = involved.max(axis=0)[None]
    alone = involved & (involved.sum(axis=0) == 1)
    series = _orthonormal_series(poly, terms)
    parts = _sums_of_squares(series, np.vstack([varying, alone, involved]))[0]
    rounding = float(jnp.finfo(parts.dtype).eps) ** _ROUNDING_POWER
    varies = (_sums_of_squares(poly._series, varying)[0] > rounding**2) & (parts[:1] > 0)
    shares = jnp.where(varies, parts[1:] / jnp.where(varies, parts[:1], 1), jnp.nan)
    return shares[: poly.dim], shares[poly.dim :]


def _minor_part(poly: Polynomial) -> tuple[Polynomial, np.ndarray]:
    """The minor terms alone, and a bound for their sum within the domain; never negligible."""
    series = np.array(poly._series)
    series[0] = 0
    largest = np.abs(series).max(axis=0)
    series[np.abs(series) >= _MINOR * largest] = 0
    series[poly.index_set.exponents.sum(axis=1) <= 2] = 0
    bound = np.maximum(np.abs(series).sum(axis=0), _DECISIVE * largest)
    return poly._with(jax.device_put(series)), bound


def _warn_if_tails_decide(
    poly: Polynomial, inputs: Inputs, terms: _Recurrences, power: int
) -> None:
    """Warn if the mean (``power`` 1) or the variance (2) comes from beyond the domain.

    A cubic may be meant to hold there. But terms that are minor within the domain only polish a
    fit, and nothing holds them down outside. So it warns only if those have outgrown their bound.
    """
    if not terms.in_user_units.any() or is_traced(poly) or is_staging():
        return

    def figure(model: Polynomial, terms: _Recurrences) -> np.ndarray:
        return np.asarray(_mean(model, terms)) if power == 1 else np.sqrt(_variance(model, terms))

    for index in np.ndindex(poly.batch_shape):
        model = jax.tree.map(operator.itemgetter(index), poly) if index else poly
        minor, bound = _minor_part(model)
        outgrown = ~(np.abs(figure(minor, terms)) <= bound) & np.isfinite(bound)
        if not outgrown.any():
            continue
        clipped = _read_inputs(model, inputs, 2, np.asarray(model._box))
        whole = figure(model, terms)
        inside = figure(model, clipped)
        close = np.abs(whole - inside) <= _DECISIVE * np.sqrt(_variance(model, clipped))
        for output in np.argwhere(outgrown & ~close)[:1]:
            with np.errstate(over="ignore"):
                exact, tame = (a[tuple(output)] ** power for a in (whole, inside))
            warn(
                f"The tails of inputs beyond the model's domain decide this result: the "
                f"{'mean' if power == 1 else 'variance'} is {exact:.4g}, but {tame:.4g} with the "
                "inputs clipped to the domain. No sample holds the polynomial out there. Truncate "
                "the distributions to the domain, as with scipy.stats.truncnorm, or fit on a "
                "domain that covers their tails."
            )
            return


@entry_point
def mean(poly: Polynomial, inputs: Inputs = None) -> Array:
    """The mean of each output, for independent inputs.

    Args:
        poly: A `Polynomial`. The result is exact for it, wherever the inputs fall: outside its
            domain it extrapolates. Where that decides the result, and comes from terms that are
            minor within the domain, a plain call gives a `FitWarning`.
        inputs: For each axis, a SciPy distribution in the user's units, continuous or discrete,
            such as ``norm(1, 2)`` or ``Normal(mu=1, sigma=2)``: in a list, or in a dict by column
            name. ``None``, for one axis or for all, means uniform on the domain.

    Returns:
        The means, of shape ``out``.

    Raises:
        ValueError: If ``inputs`` does not match the axes, or a distribution lacks a moment: up to
            the degree of its axis for the mean, and up to twice that for the variance and the Sobol
            indices.
        TypeError: If ``poly`` is not a `Polynomial`, or an input is not a SciPy distribution.

    Example:
        >>> import scipy.stats
        >>> square = jaxreg.fit([-1.0, 0.0, 1.0], [1.0, 0.0, 1.0], 2)
        >>> round(float(jaxreg.diagnostics.mean(square, inputs=[scipy.stats.norm(1, 2)])), 3)
        5.0
    """
    terms = _read_inputs(poly, inputs, 1)
    _warn_if_tails_decide(poly, inputs, terms, 1)
    return _mean(poly, terms)


@entry_point
def variance(poly: Polynomial, inputs: Inputs = None) -> Array:
    """The variance of each output, for independent inputs.

    Args:
        poly, inputs: As in `mean`.

    Returns:
        The variances, of shape ``out``.

    Raises:
        ValueError, TypeError: As `mean` does.

    Example:
        >>> square = jaxreg.fit([-1.0, 0.0, 1.0], [1.0, 0.0, 1.0], 2)
        >>> round(float(jaxreg.diagnostics.variance(square)), 4)  # 1/5 - 1/9
        0.0889
    """
    terms = _read_inputs(poly, inputs, 2)
    _warn_if_tails_decide(poly, inputs, terms, 2)
    return _variance(poly, terms)


@entry_point
def sobol_indices(poly: Polynomial, inputs: Inputs = None) -> tuple[Array, Array]:
    """The first-order and total Sobol indices, for independent inputs.

    The first is the share of the variance that an input explains alone, and the second the share
    that it takes part in.

    Args:
        poly, inputs: As in `mean`.

    Returns:
        ``(first_order, total)``, each of shape ``(dim, *out)``. A constant has NaN indices, and so
        has a polynomial that varies by less than 4e-11 of its size, or 2e-5 in float32.

    Raises:
        ValueError, TypeError: As `mean` does.

    Example:
        >>> poly = jaxreg.interpolate(lambda x: x[:, 0] + 2 * x[:, 1], 2, 1)
        >>> [round(float(share), 3) for share in jaxreg.diagnostics.sobol_indices(poly)[0]]
        [0.2, 0.8]
    """
    terms = _read_inputs(poly, inputs, 2)
    _warn_if_tails_decide(poly, inputs, terms, 2)
    return _sobol_indices(poly, terms)
