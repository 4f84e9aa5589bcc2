"""The samples of real outputs that share their weights, in standard units."""

import dataclasses
from typing import NamedTuple

import jax

from jaxreg._core.control import stop_gradient
from jaxreg._core.convert import AnyArray, namespace
from jaxreg._core.linalg import matmul
from jaxreg._core.ragged import pick
from jaxreg._input.copies import merge_copies


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Data:
    """Samples of G real outputs: ``y = (the user's - offset) / unit``."""

    t: AnyArray  # (N, dim), in the reference box; a row without weight repeats one that has some
    y: AnyArray  # (N, G)
    weights: AnyArray  # (N,): the user's, divided by ``typical_weight``
    originals: AnyArray  # (N,): the samples that have weight, and are no copies of others
    offset: AnyArray  # (G,)
    unit: AnyArray  # (G,)
    typical_weight: AnyArray
    # The precision of the dtype that the samples came in.
    eps: float = dataclasses.field(metadata={"static": True})
    # Whether the model may be asked about points outside the reference box.
    unbounded: bool = dataclasses.field(metadata={"static": True})

    @property
    def freedom(self) -> AnyArray:
        """The number of independent samples, less one for the constant term."""
        return self.originals.sum(dtype=self.y.dtype) - 1

    def subset(self, rows: AnyArray) -> "Data":
        """The same data with only these samples."""
        t, y, weights, originals = pick((self.t, self.y, self.weights, self.originals), rows)
        return dataclasses.replace(self, t=t, y=y, weights=weights, originals=originals)


class Summary(NamedTuple):
    """All that a posterior needs to know of `Data`, besides its rows."""

    freedom: AnyArray
    total_weight: AnyArray
    typical_weight: AnyArray
    rounding: AnyArray  # the weighted sum of squares that rounding leaves in any fit
    variance: AnyArray  # of y, weighted; like the next two, (G,) or of one output
    offset: AnyArray
    unit: AnyArray

    def output(self, which: int | slice) -> "Summary":
        """That of one output, or of some."""
        return self._replace(
            variance=self.variance[which], offset=self.offset[which], unit=self.unit[which]
        )


def summarise(data: Data) -> Summary:
    """One pass over the samples."""
    total = data.weights.sum()
    return Summary(
        freedom=data.freedom,
        total_weight=total,
        typical_weight=data.typical_weight,
        rounding=total * data.eps**2,
        variance=matmul(data.weights, data.y**2) / total,
        offset=data.offset,
        unit=data.unit,
    )


def _geometric_mean(weights: AnyArray) -> AnyArray:
    """Of the positive weights, the largest of which is near 1."""
    xp = namespace(weights)
    positive = weights > 0
    logs = xp.log(xp.where(positive, weights, 1)).sum() / positive.sum(dtype=weights.dtype)
    return xp.maximum(xp.exp(logs), xp.finfo(weights.dtype).eps)


def standardise(
    t: AnyArray,
    y: AnyArray,
    weights: AnyArray,
    eps: float,
    unbounded: bool,
    *,
    merged: bool = False,
) -> Data:
    """Centre and scale the values ``(N, G)``, and give the weights a geometric mean of 1.

    Unless they are ``merged`` already, copies keep their rows, so that each has its own derivative.
    That gives the same sums as one row with the weight of them all, and only the count of samples
    must leave them out.
    """
    xp = namespace(t, y, weights)
    used = (weights > 0)[:, None]
    t = xp.where(used, t, stop_gradient(t)[weights.argmax()][None])
    y = xp.where(used, y, 0)
    heaviest = stop_gradient(weights.max())
    weights = weights / heaviest
    readings = weights if merged else merge_copies(t, y, weights)
    weights = weights * stop_gradient(readings.sum() / weights.sum())
    typical = _geometric_mean(readings)

    size = stop_gradient(xp.abs(y).max(axis=0))
    unit = xp.where(size > 0, size, 1)
    scaled = y / unit[None]
    centre = stop_gradient(matmul(weights, scaled) / weights.sum())
    samples = t, scaled - centre[None], weights / typical, readings > 0
    return Data(*samples, centre * unit, unit, typical * heaviest, eps, unbounded)
