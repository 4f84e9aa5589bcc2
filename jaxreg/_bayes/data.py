"""The samples of one real output, in standard units."""

from typing import NamedTuple

import numpy as np

from jaxreg._core.control import stop_gradient
from jaxreg._core.convert import AnyArray, namespace


class Data(NamedTuple):
    """Samples of one real output: ``y = (the user's - offset) / unit``."""

    t: AnyArray  # (N, dim), in the reference box
    y: AnyArray  # (N,)
    weights: AnyArray  # (N,): the user's, divided by ``typical_weight``
    offset: AnyArray
    unit: AnyArray
    typical_weight: AnyArray
    eps: float  # of the dtype that the samples came in
    unbounded: bool  # whether the model may be asked about points outside the reference box

    @property
    def freedom(self) -> AnyArray:
        return (self.weights > 0).sum(dtype=self.y.dtype) - 1

    @property
    def rounding(self) -> AnyArray:
        """The weighted sum of squares that rounding leaves in any fit."""
        return self.weights.sum() * self.eps**2

    def subset(self, rows: np.ndarray) -> "Data":
        return self._replace(t=self.t[rows], y=self.y[rows], weights=self.weights[rows])


def standardise(t: AnyArray, y: AnyArray, weights: AnyArray, eps: float, unbounded: bool) -> Data:
    """Centre and scale the values, and give the weights a geometric mean of 1."""
    xp, used = namespace(t, y, weights), weights > 0
    t, y = xp.where(used[:, None], t, 0), xp.where(used, y, 0)
    size, heaviest = stop_gradient(xp.abs(y).max()), stop_gradient(weights.max())
    unit, weights = xp.where(size > 0, size, 1), weights / heaviest
    centre = stop_gradient((weights * (y / unit)).sum() / weights.sum())
    logs = xp.log(xp.where(weights > 0, weights, 1)).sum() / used.sum(dtype=y.dtype)
    typical = xp.maximum(xp.exp(logs), xp.finfo(y.dtype).eps)
    units = centre * unit, unit, typical * heaviest
    return Data(t, y / unit - centre, weights / typical, *units, eps, unbounded)
