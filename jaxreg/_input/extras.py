"""Read what `fit` takes besides values: slopes, constraints, points to pass through, and a loss."""

import dataclasses
from collections.abc import Mapping, Sequence, Set

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxreg._core import padding
from jaxreg._core.containers import Names
from jaxreg._core.convert import (
    AnyArray,
    Mask,
    as_masked,
    as_numeric,
    cast,
    check_option,
    is_traced,
    namespace,
)
from jaxreg._core.warn import warn
from jaxreg._input.constraint import (
    PIN,
    Bound,
    Constraint,
    as_list,
    count_points,
    like_y,
    read_bounds,
)
from jaxreg._input.samples import Samples
from jaxreg._input.task import Task
from jaxreg._space.names import match_names


def with_extras(
    task: Task,
    names: Names,
    through: tuple[ArrayLike, ArrayLike] | None,
    constraints: Sequence[Constraint] | Constraint | None,
    gradients: ArrayLike | None,
    gradient_weights: ArrayLike | None,
    loss: str,
) -> Task:
    """The task with these arguments of `fit`."""
    check_option("loss", loss, ("squared", "huber"))
    samples = task.samples
    robust = loss == "huber"
    if robust and jnp.iscomplexobj(samples.y):
        raise TypeError('loss="huber" needs real y. Fit its two parts as two outputs.')
    if robust and gradients is not None:
        raise ValueError(
            'loss="huber" takes no gradients. Fit the values with it first, and pass its '
            "robust_weights as the weights of a fit with gradients."
        )
    if gradients is not None:
        samples = _with_slopes(samples, gradients, gradient_weights, names)
    elif gradient_weights is not None:
        raise ValueError("gradient_weights is given without gradients. Pass both, or neither.")
    bounds = [] if through is None else [_read_through(through, samples, names)]
    listed = as_list(constraints)
    for source, constraint in enumerate(listed):
        bounds += read_bounds(constraint, source, samples, names)
    return dataclasses.replace(
        task,
        samples=samples,
        bounds=tuple(bounds),
        listed=len(listed),
        robust=robust,
        slopes_in_units=gradient_weights is not None,
    )


def _read_through(through: tuple[ArrayLike, ArrayLike], samples: Samples, names: Names) -> Bound:
    """The pin of these values at these points."""
    dim = samples.dim
    out = samples.output_shape
    usage = f"Give (points, values): one or more points in {dim} dimensions, each with a value"
    usage += f" of shape {out}." if out else "."
    if isinstance(through, Mapping | Set):
        raise TypeError(f"through is a {type(through).__name__}. {usage}")
    try:
        x, y = padding.keep_concrete(through) if isinstance(through, Array) else through
    except (TypeError, ValueError):
        raise ValueError(f"through is not a pair. {usage}") from None
    # Pairs come as a list or an array, or as tuples; the documented form is a tuple of arrays.
    like_pairs = not isinstance(through, tuple) or (isinstance(x, tuple) and isinstance(y, tuple))
    x = as_numeric(match_names(x, names, "through")[0], "through", real=True)
    x, y = padding.keep_concrete((x, as_numeric(y, "through")))
    y = like_y(y, samples, "through")
    count = count_points(x, dim)
    if not count or y.shape not in ((), (count, *out), out if count == 1 else ()):
        raise ValueError(f"through has shapes {x.shape} and {y.shape}. {usage}")
    if like_pairs and count == 2 and _differs_as_pairs(x, y):
        warn(
            "through can be read as two (point, value) pairs, but counts as (points, values): "
            "first both points, then both values. Say which you mean with a tuple of two lists, "
            "through=([x0, x1], [y0, y1])."
        )
    x = cast(x, samples.dtype, "through").reshape(count, dim)
    if not is_traced(x, y) and not (np.isfinite(x).all() and np.isfinite(y).all()):
        raise ValueError("through holds NaN, inf or masked entries. Leave those points out.")
    values = namespace(y).broadcast_to(y, (count, *out))
    return Bound(values, x, (0,) * dim, PIN, None)


def _differs_as_pairs(points: AnyArray, values: AnyArray) -> bool:
    """Whether the second point and the first value could change places, and that would matter."""
    if points.shape != values.shape:
        return False
    return is_traced(points, values) or not np.array_equal(points[1], values[0])


def _with_slopes(
    samples: Samples, gradients: ArrayLike, weights: ArrayLike | None, names: Names
) -> Samples:
    """The samples with slopes shaped ``(*y.shape, dim)``, and with their weights."""
    gradients = match_names(gradients, names, "gradients")[0]
    slopes, mask = padding.to_host(as_masked(gradients, "gradients"), samples)
    slopes = padding.keep_concrete(slopes)
    full = (*samples.y.shape, samples.dim)
    if slopes.shape != full and (samples.dim > 1 or slopes.shape != full[:-1]):
        raise ValueError(
            f"gradients has shape {slopes.shape}, but needs {full}: that of y, and then one slope "
            "per variable, as jax.vmap(jax.jacobian(f))(x) gives."
        )
    weights = match_names(weights, names, "gradient_weights")[0]
    factors = _slope_weights(samples, weights, None if mask is None else mask.reshape(full))
    samples = dataclasses.replace(
        samples,
        slopes=like_y(slopes, samples, "gradients").reshape(full),
        slope_weights=cast(factors, samples.dtype, "gradient_weights"),
    )
    return samples if factors.size == samples.count * samples.dim else samples.with_own_weights()


def _are_weights(given: AnyArray) -> bool:
    return bool(((given >= 0) & (given < np.inf)).all())


def _slope_weights(samples: Samples, weights: ArrayLike | None, mask: Mask) -> AnyArray:
    """Shaped ``(*samples.shape, dim)`` or, where outputs have their own, like the slopes."""
    full = (*samples.y.shape, samples.dim)
    shared = (*samples.shape, samples.dim)
    given = as_numeric(1.0 if weights is None else weights, "gradient_weights", real=True)
    given = padding.keep_concrete(given)
    if samples.dim == 1 and given.shape in (full[:-1], shared[:-1]):
        given = given[..., None]
    if given.shape not in ((), shared[-1:], shared, full):
        raise ValueError(
            f"gradient_weights has shape {given.shape}. Give one number, one per variable, or an "
            f"array of shape {shared} or {full}."
        )
    if not is_traced(given) and not _are_weights(padding.nearby(given)):
        raise ValueError("gradient_weights must be finite and at least 0; 0 leaves a slope out.")
    xp = namespace(given)
    given = xp.broadcast_to(given, full if given.shape == full else shared)
    if mask is None:
        return given
    return xp.where(mask, 0, xp.expand_dims(given, tuple(range(given.ndim - 1, mask.ndim - 1))))
