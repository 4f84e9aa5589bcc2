"""Explain why a fit to concrete data failed or lost rank.

Compiled code only flags a fault. These searches run after it, so good data never pays for them.
An accelerator makes the masks itself, and the host reads samples only to word a message.
"""

import dataclasses

import numpy as np

from jaxreg._core import padding
from jaxreg._core.containers import Names
from jaxreg._core.convert import AnyArray, is_traced, namespace
from jaxreg._core.platform import x64_advice
from jaxreg._core.sharding import on_this_host
from jaxreg._core.warn import warn
from jaxreg._input.samples import Samples
from jaxreg._space import lp_ball
from jaxreg._space.domain import looks_rounded
from jaxreg._space.grid import Grid
from jaxreg._space.index_set import IndexSet

_SKIP = "Drop that sample, give it weight 0, or mask it with np.ma.masked_invalid."


def _first(mask: AnyArray, samples: Samples) -> str:
    """Name the first flagged entry of an array whose leading axes are the samples."""
    index = tuple(np.argwhere(mask)[0].tolist())
    sample = index[: len(samples.shape)]
    rest = index[len(samples.shape) :]
    place = f"row {sample[0]}" if len(sample) == 1 else f"grid index {sample}"
    return place + (f", column {rest[0] if len(rest) == 1 else rest}" if rest else "")


def _used(samples: Samples) -> AnyArray:
    """Which samples count for at least one output."""
    if samples.weights is None:
        return np.ones(samples.shape, bool)
    return (padding.nearby(samples.weights) != 0).reshape(*samples.shape, -1).any(axis=-1)


def check_values(samples: Samples, *, allow_no_weight: bool = False) -> None:
    """Raise for bad weights, and for NaN or infinity in a sample that has weight."""
    if not on_this_host(samples):
        return
    samples = padding.nearby(samples)
    counted: AnyArray = np.array(True)
    if samples.weights is not None:
        _check_weights(samples.weights, samples, allow_no_weight)
        counted = samples.weights > 0
    counted = counted.reshape(counted.shape + (1,) * (samples.y.ndim - counted.ndim))
    _check_points(samples)
    if samples.rounded and counted.any():
        _check_not_rounded(samples)
    y = samples.y
    if (bad := _not_finite(y) & counted).any():
        raise ValueError(f"y holds {y[bad][0]} (NaN or inf) in {_first(bad, samples)}. {_SKIP}")
    if samples.slopes is not None:
        _check_slopes(samples, counted)


def _not_finite(array: AnyArray) -> AnyArray:
    return ~namespace(array).isfinite(array)


def _check_weights(weights: AnyArray, samples: Samples, allow_no_weight: bool) -> None:
    if (bad := _not_finite(weights) | (weights < 0)).any():
        raise ValueError(
            f"weights holds {weights[bad][0]} in {_first(bad, samples)}. Use finite, "
            "non-negative weights (1 / variance); 0 leaves a sample out."
        )
    if not weights.any() and not allow_no_weight:
        raise ValueError(
            "All weights are zero, or all samples are masked. Give at least one sample a "
            "positive weight."
        )


def _check_points(samples: Samples) -> None:
    x = samples.x
    if not isinstance(x, Grid):
        if (bad := _not_finite(x) & _used(samples)[:, None]).any():
            raise ValueError(f"x holds {x[bad][0]} (NaN or inf) in {_first(bad, samples)}. {_SKIP}")
        return
    for number, (axis, used) in enumerate(_columns(samples)):
        if (bad := _not_finite(axis) & used).any():
            raise ValueError(
                f"Grid axis {number} holds {axis[bad][0]} (NaN or inf) in row {bad.argmax()}. Drop "
                "that coordinate, or give its samples weight 0."
            )


def _check_slopes(samples: Samples, counted: AnyArray) -> None:
    slopes = samples.slopes
    weights = samples.slope_weights
    assert slopes is not None
    assert weights is not None
    outputs = tuple(range(weights.ndim - 1, slopes.ndim - 1))
    weighted = namespace(weights).expand_dims(weights > 0, outputs) & counted[..., None]
    if (bad := _not_finite(slopes) & weighted).any():
        raise ValueError(
            f"gradients holds {slopes[bad][0]} (NaN or inf) in {_first(bad, samples)}. Mask it "
            "with np.ma.masked_invalid, or give it 0 in gradient_weights."
        )


def _check_not_rounded(samples: Samples) -> None:
    for axis, (values, used) in enumerate(_columns(samples)):
        xp = namespace(values, used)
        lower = np.asarray(xp.where(used, values, np.inf).min())
        upper = np.asarray(xp.where(used, values, -np.inf).max())
        if looks_rounded(lower, upper):
            raise ValueError(
                f"float32 cannot resolve column {axis} of x, which runs from {lower:.0f} to "
                f"{upper:.0f}. Subtract an offset before converting it, or {x64_advice()}."
            )


def sample_counts(samples: Samples) -> np.ndarray:
    """The number of samples with weight: one number, or one per output that has its own."""
    if samples.weights is None or not on_this_host(samples):
        return np.array(samples.count)
    weighted = padding.nearby(samples.weights) > 0
    return np.asarray(weighted.sum(axis=tuple(range(len(samples.shape)))))


def fewest_samples(samples: Samples) -> int:
    """The number of samples with weight, for the output that has fewest but some."""
    counts = sample_counts(samples)
    return int(counts[counts > 0].min()) if counts.any() else 0


def set_aside(samples: Samples, needed: int | np.ndarray) -> Samples:
    """Take all weight from outputs with fewer samples than ``needed``, which makes them NaN.

    It warns once. Where no output has enough, the fit's own checks raise an error instead.
    """
    if samples.weights is None or samples.weights.shape == samples.shape or is_traced(samples):
        return samples
    starved = sample_counts(samples) < needed
    if starved.all() or not starved.any():
        return samples
    check_values(samples)
    warn_of_starved(starved, int(np.max(needed)))
    weights = padding.nearby(samples.weights)
    aside = np.expand_dims(starved, tuple(range(len(samples.shape))))
    return dataclasses.replace(samples, weights=namespace(weights).where(aside, 0, weights))


def warn_of_starved(starved: np.ndarray, needed: int) -> None:
    """Warn that the marked outputs are NaN."""
    first = tuple(np.argwhere(starved)[0].tolist())
    lack = "no samples" if needed == 1 else f"fewer samples than the {needed} coefficients"
    warn(
        f"{starved.sum()} of {starved.size} outputs have {lack} with weight, so they are NaN; "
        f"the first is output {first[0] if len(first) == 1 else first}. Leave them out of y"
        + ("." if needed == 1 else ", lower the degree, or set ridge > 0.")
    )


def check_enough(count: int, indices: IndexSet, p: float) -> None:
    """Raise if ``count`` samples cannot determine the coefficients without a ridge."""
    if count >= len(indices):
        return
    low, high = 0, max(indices.degrees)
    while low < high:
        middle = (low + high + 1) // 2
        fits = lp_ball.count((middle,) * indices.dim, p)[0] <= count
        low, high = (middle, high) if fits else (low, middle - 1)
    total = " In many dimensions, total degree (p=1) has far fewer." * (p > 1 and indices.dim > 3)
    raise ValueError(
        f"There are {count} samples with weight for {len(indices)} coefficients.{total} The "
        f"highest degree that fits is {low} (p={p:g}). Lower the degree, add samples, or set "
        "ridge > 0."
    )


def contradiction_error(dtype: np.dtype, *, listed: bool, condition: float = 1) -> ValueError:
    """The error for bounds within which no fit was found: ``listed`` constraints, or `through`."""
    if not listed:
        return ValueError(
            "No polynomial of this degree passes through the points in through: they contradict "
            f"each other, or lie too close together for {dtype}. Remove some, or raise the degree."
        )
    caveat = ""
    if not condition * np.finfo(dtype).eps ** 0.5 < 1:
        wider = "" if dtype == np.float64 else f", or {x64_advice()}"
        caveat = (
            f" Or else the samples determine the fit too poorly for {dtype} (condition number "
            f"{condition:.0e}): then narrow the domain, lower the degree, set ridge > 0{wider}."
        )
    return ValueError(
        "No polynomial of this degree satisfies the constraints: they contradict each other. "
        f"Loosen or remove some, or raise the degree.{caveat}"
    )


def fast_route_error(dtype: np.dtype) -> ValueError:
    """The error for a problem that Cholesky's method alone cannot solve."""
    return ValueError(
        f'solver="cholesky" cannot be accurate in {dtype}: the samples determine the polynomial '
        'too poorly. Use solver="auto", which takes a slower route here. Or lower the degree, '
        "narrow the domain to the samples, or set ridge > 0."
    )


def unsolved_error(dtype: np.dtype, condition: float) -> ValueError:
    """The error for a bound that some polynomial meets, though the search found none."""
    wider = "" if dtype == np.float64 else f", or {x64_advice()}"
    return ValueError(
        f"No fit within the constraint was found: the samples determine it too poorly for {dtype} "
        f"(condition number {condition:.0e}). Narrow the domain, lower the degree, set ridge > 0"
        f"{wider}."
    )


def overflow_error(dtype: np.dtype) -> ValueError:
    """The error for a result that is not finite, though no bad sample was found."""
    wider = "" if dtype == np.float64 else f", or {x64_advice()}"
    return ValueError(
        f"The fit is not finite: it overflowed {dtype}, or data on another host holds NaN or bad "
        f"weights. Rescale y, use a domain that covers x, lower the degree{wider}."
    )


def warn_of_lost_rank(samples: Samples | None, indices: IndexSet, rank: int, labels: Names) -> None:
    """Warn, naming the columns that have too few distinct values for their degree."""
    causes = []
    for axis, values in enumerate(
        distinct_values(samples) if samples and on_this_host(samples) else []
    ):
        if len(values) <= indices.degrees[axis]:
            label = "" if labels is None else f" ({labels[axis]!r})"
            state = "is constant" if len(values) == 1 else f"has only {len(values)} distinct values"
            degree = indices.degrees[axis]
            causes.append(f"column {axis}{label} of x {state}, too few for degree {degree}")
    found = "; ".join(causes[:5]) or (
        "the points do not determine every term in this precision: columns of x depend on each "
        "other, the points leave much of the domain empty, or the degree is too high"
    )
    warn(
        f"The fit has rank {rank} for {len(indices)} coefficients: {found}. It is a least-squares "
        "fit at the samples, but arbitrary away from them. Lower the degree (it can be set per "
        "axis), or set ridge > 0."
    )


def warn_of_stiff_weights(samples: Samples, indices: IndexSet, rank: int) -> None:
    """Warn of rank that equal weights would have kept."""
    weights = np.asarray(samples.weights)
    wider = "" if samples.dtype == np.float64 else f", or {x64_advice()}"
    warn(
        f"The fit has rank {rank} for {len(indices)} coefficients because its weights run from "
        f"{weights[weights > 0].min():.3g} to {weights.max():.3g}: in {samples.dtype}, the light "
        f"samples are lost beside the heavy ones. Lower the largest weights{wider}."
    )


def _columns(samples: Samples) -> list[tuple[AnyArray, AnyArray]]:
    """For each axis, the coordinates, and which of them belong to a sample with weight."""
    x = padding.nearby(samples.x)
    used = _used(samples)
    if not isinstance(x, Grid):
        return [(column, used) for column in x.T]
    return [
        (axis, namespace(used).any(used.swapaxes(number, 0).reshape(len(axis), -1), axis=1))
        for number, axis in enumerate(x.axes)
    ]


def distinct_values(samples: Samples) -> list[np.ndarray]:
    """The distinct coordinates on each axis, of the samples that have weight."""
    return [np.unique(np.asarray(values)[np.asarray(used)]) for values, used in _columns(samples)]
