"""Pair labelled values and weights with their points: axes by name, and samples by position."""

from collections.abc import Hashable

import numpy as np

from jaxreg._core.containers import Labelled, axis_labels, axis_names, is_pandas
from jaxreg._core.convert import is_traced
from jaxreg._core.warn import warn
from jaxreg._space.grid import Grid


def align(x: Labelled, y: Labelled, weights: Labelled) -> tuple[Labelled, Labelled]:
    """``y`` and ``weights`` with their axes in the order of ``x``; warn of labels that clash."""
    if not (axis_names(y) or axis_names(weights)):
        return y, weights
    grid = isinstance(x, Grid)
    sample_axes = x._names if grid else axis_names(x)[:1]
    y = _samples_first(y, sample_axes, "y")
    expected = [None if is_traced(a) else np.asarray(a) for a in x.axes] if grid else axis_labels(x)
    expected = expected[: x.dim if grid else 1]
    _compare_labels(axis_labels(y), expected, "y", "x")
    if hasattr(weights, "dims"):
        weights = _broadcast_by_name(weights, axis_names(y) or sample_axes)
    else:
        weights = _samples_first(weights, sample_axes, "weights")
    if not _compare_labels(axis_labels(weights), expected, "weights", "x"):
        _compare_labels(axis_labels(weights), axis_labels(y), "weights", "y")
    return y, weights


def _samples_first(value: Labelled, sample_axes: tuple[Hashable, ...], name: str) -> Labelled:
    own = axis_names(value)
    found = [(i, own.index(axis)) for i, axis in enumerate(sample_axes) if axis and axis in own]
    if all(wanted == actual for wanted, actual in found):
        return value
    if len({actual for _, actual in found}) < len(sample_axes):
        raise ValueError(
            f"{name} has the dims {own}, but x has the axes {sample_axes}. Transpose {name} so "
            "that these come first, in that order."
        )
    return value.T if is_pandas(value) else value.transpose(*sample_axes, ...)


def _broadcast_by_name(weights: Labelled, axes: tuple[Hashable, ...]) -> Labelled:
    if None in axes or not set(weights.dims) <= set(axes):
        return weights
    return weights.expand_dims([a for a in axes if a not in weights.dims]).transpose(*axes)


def _same_labels(first: np.ndarray | None, second: np.ndarray | None) -> bool:
    if first is None or second is None or first.shape != second.shape:
        return False
    return np.array_equal(first, second) or set(first.tolist()) == set(second.tolist())


def _compare_labels(
    own: list[np.ndarray | None], expected: list[np.ndarray | None], name: str, other: str
) -> bool:
    """Warn, and say so, if the labels are those ``expected`` but in other places."""
    for axis, (labels, wanted) in enumerate(zip(own, expected, strict=False)):
        if _same_labels(labels, wanted):
            if np.array_equal(labels, wanted):  # type: ignore[arg-type]
                continue
            clash = "the same labels in different orders"
            remedy = f"Reindex {name} like {other}"
        elif len(expected) > 1 and _same_labels(labels, expected[1 - axis] if axis < 2 else None):
            if not _same_labels(wanted, own[1 - axis] if len(own) > 1 else None):
                continue
            clash = "their first two axes in different orders"
            remedy = f"Transpose {name}"
        else:
            continue
        warn(
            f"{other} and {name} hold {clash}, but samples are paired by position. {remedy}, or "
            "pass plain arrays if the positions are right."
        )
        return True
    return False
