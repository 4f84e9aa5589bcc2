"""The samples of one real output, in standard units."""

from typing import NamedTuple

import numpy as np

from jaxreg._core.control import stop_gradient
from jaxreg._core.convert import AnyArray, namespace
from jaxreg._input.copies import merge_copies


class Data(NamedTuple):
    """Samples of one real output: ``y = (the user's - offset) / unit``."""

    t: AnyArray  # (N, dim), in the reference box
    y: AnyArray  # (N,)
    weights: AnyArray  # (N,): the user's, divided by ``typical_weight``
    originals: AnyArray  # (N,): the samples that have weight, and are no copies of others
    offset: AnyArray
    unit: AnyArray
    typical_weight: AnyArray
    eps: float  # of the dtype that the samples came in
    unbounded: bool  # whether the model may be asked about points outside the reference box

    @property
    def freedom(self) -> AnyArray:
        """The number of independent samples, less one for the constant term."""
        return self.originals.sum(dtype=self.y.dtype) - 1

    @property
    def rounding(self) -> AnyArray:
        """The weighted sum of squares that rounding leaves in any fit."""
        return self.weights.sum() * self.eps**2

    @property
    def variance(self) -> AnyArray:
        """The weighted variance of y."""
        return (self.weights * self.y**2).sum() / self.weights.sum()

    def subset(self, rows: np.ndarray) -> "Data":
        """The same data with only these samples."""
        t, y, weights, originals = (array[rows] for array in self[:4])
        return self._replace(t=t, y=y, weights=weights, originals=originals)


def _geometric_mean(weights: AnyArray) -> AnyArray:
    """Of the positive weights, the largest of which is near 1."""
    xp, positive = namespace(weights), weights > 0
    logs = xp.log(xp.where(positive, weights, 1)).sum() / positive.sum(dtype=weights.dtype)
    return xp.maximum(xp.exp(logs), xp.finfo(weights.dtype).eps)


def standardise(t: AnyArray, y: AnyArray, weights: AnyArray, eps: float, unbounded: bool) -> Data:
    """Centre and scale the values, and give the weights a geometric mean of 1.

    Copies keep their rows, so that each has its own derivative. That gives the same sums as one
    row with the weight of them all, and only the count of samples must leave them out.
    """
    xp, used = namespace(t, y, weights), weights > 0
    t = xp.where(used[:, None], t, 0)
    y = xp.where(used, y, 0)
    heaviest = stop_gradient(weights.max())
    weights = weights / heaviest
    merged = merge_copies(t, y[:, None], weights)
    weights = weights * stop_gradient(merged.sum() / weights.sum())
    typical = _geometric_mean(merged)

    size = stop_gradient(xp.abs(y).max())
    unit = xp.where(size > 0, size, 1)
    centre = stop_gradient((weights * (y / unit)).sum() / weights.sum())
    samples = t, y / unit - centre, weights / typical, merged > 0
    return Data(*samples, centre * unit, unit, typical * heaviest, eps, unbounded)
