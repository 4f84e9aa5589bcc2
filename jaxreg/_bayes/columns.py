"""The samples of a plain call as real columns, and the runs of those that can share their work."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxreg._bayes.backend import each, fetch, in_chunks, in_place
from jaxreg._bayes.data import Data, standardise
from jaxreg._bayes.outputs import Outputs
from jaxreg._core import padding
from jaxreg._core.chunks import chunk_rows
from jaxreg._core.convert import AnyArray, namespace
from jaxreg._core.ragged import pick
from jaxreg._input.copies import merge_copies
from jaxreg._input.samples import Samples
from jaxreg._input.task import Task
from jaxreg._space.domain import bounding_box, to_reference
from jaxreg._space.grid import Grid

# Outputs are reduced together in runs of at most this many, which bounds the working space.
_LONGEST_RUN = 256

_to_reference: Callable[..., AnyArray] = in_place()(to_reference)


class Columns(NamedTuple):
    """The C real columns of checked samples, where those lie; a complex output has two."""

    t: AnyArray  # (N, dim), in the reference box
    y: AnyArray  # (C, N)
    weights: AnyArray  # (C, N)
    box: np.ndarray  # in the dtype of the samples
    unbounded: bool  # whether no domain was given
    on_host: bool  # whether the samples are NumPy's, or stay on an accelerator

    @property
    def weighted(self) -> Sequence[int]:
        """The columns that have samples."""
        return np.flatnonzero(fetch(self.weights.any(axis=1))).tolist()

    def to_reference(self, points: AnyArray) -> np.ndarray:
        """A few points ``(m, dim)`` in the reference box, on the host."""
        return np.asarray(to_reference(*fetch((points, self.box))))

    def runs(self, columns: Sequence[int]) -> Iterator[Outputs]:
        """These columns in turn, with copies merged into their originals.

        Neighbours come together where their weights are then the same.
        """
        eps = float(np.finfo(self.box.dtype).eps)
        tied = bool(fetch(_has_ties(self.t, self.weights)))
        for start in range(0, len(columns), _LONGEST_RUN):
            chosen = np.array(columns[start : start + _LONGEST_RUN], np.int32)
            y, weights, changes = _merged(self.t, self.y, self.weights, chosen, tied=tied)
            for run in np.split(np.arange(len(chosen)), np.flatnonzero(fetch(changes)) + 1):
                data = _standard(
                    self.t, y, weights, run, eps=eps, unbounded=self.unbounded, trim=self.on_host
                )
                yield Outputs.of(data, on_host=self.on_host)


@in_place()
def _has_ties(t: AnyArray, weights: AnyArray) -> AnyArray:
    """Whether a point occurs twice. If none does, no column has copies."""
    xp = namespace(t)
    used = weights.any(axis=0)
    return xp.any(used & (merge_copies(t, xp.zeros_like(t[:, :1]), used.astype(t.dtype)) == 0))


@in_place("tied")
def _merged(
    t: AnyArray, y: AnyArray, weights: AnyArray, chosen: AnyArray, *, tied: bool
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The chosen columns, their weights without copies, and where those differ from the next."""

    def merge(column: tuple[AnyArray, AnyArray]) -> AnyArray:
        return merge_copies(t, column[0][:, None], column[1])

    y, weights = pick((y, weights), chosen)
    if tied:
        weights = in_chunks(partial(each, merge), (y, weights), chunk_rows(8 * t.size, minimum=1))
    return y, weights, (weights[1:] != weights[:-1]).any(axis=1)


@in_place("eps", "unbounded", "trim")
def _standard(
    t: AnyArray,
    y: AnyArray,
    weights: AnyArray,
    run: AnyArray,
    *,
    eps: float,
    unbounded: bool,
    trim: bool,
) -> Data:
    """The data of a run, with its originals first. Only the host can ``trim`` the other rows."""
    xp = namespace(t)
    data = standardise(t, y[run].T, weights[run[0]], eps, unbounded, merged=True)
    order = xp.argsort(~data.originals, stable=True)
    return data.subset(order[: data.originals.sum()] if trim else order)


@in_place()
def _listed(samples: Samples, pins: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray, AnyArray]:
    """Points, values and weights, and the box around the pins and the points that have weight."""
    xp = namespace(samples)
    x, values, given = samples.grouped()
    weights = xp.ones((1, 1, 1), x.dtype) if given is None else given[..., None]
    y, weights = (xp.broadcast_to(a, values.shape).reshape(len(x), -1).T for a in (values, weights))
    used = weights.any(axis=0)
    x = xp.where(used[:, None], x, x[used.argmax()][None])
    return x, y, weights, bounding_box(xp.concatenate([x, pins]), None, rounded=False)


def read_columns(task: Task) -> Columns:
    """The columns of a task whose values have been checked."""
    on_host = not padding.stays_on_device(task.samples)
    samples = padding.nearby(task.samples)
    if not on_host and not isinstance(samples.x, Grid):
        samples = samples.padded()
    pins = np.concatenate([np.zeros((0, samples.dim)), *task.bound_points])
    x, y, weights, around = _listed(samples, np.asarray(pins, samples.dtype))
    box = np.asarray(around if task.domain is None else task.domain, samples.dtype)
    return Columns(_to_reference(x, box), y, weights, box, task.domain is None, on_host)
