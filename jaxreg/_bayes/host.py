"""Concrete samples as NumPy arrays in float64, for the searches that run on the host."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxreg._bayes.basis import chebyshev, factors_of, multiply_out
from jaxreg._bayes.data import Data, standardise
from jaxreg._core.convert import AnyArray
from jaxreg._core.linalg import to_columns
from jaxreg._input.copies import merge_copies
from jaxreg._input.task import Task
from jaxreg._space import domain
from jaxreg._space.grid import Grid

_CHUNK = 1024


def as_rows(points: AnyArray | Grid) -> np.ndarray:
    """The points as ``(N, dim)``; a grid is listed with its last axis fastest."""
    if isinstance(points, Grid):
        points = np.stack(np.meshgrid(*map(np.asarray, points.axes), indexing="ij"), axis=-1)
    return np.asarray(points, np.float64).reshape(-1, points.shape[-1])


def to_reference(points: np.ndarray, box: AnyArray) -> np.ndarray:
    """`domain.to_reference` with the box in float64."""
    return np.asarray(domain.to_reference(points, np.asarray(box, np.float64)))  # type: ignore[arg-type]


def chebyshev_terms(factors: np.ndarray, t: np.ndarray) -> np.ndarray:
    """The values ``(K, N)`` of Chebyshev terms, given by `factors_of`, at points ``(N, dim)``."""
    return np.asarray(multiply_out(chebyshev(int(factors[1].max()), t), factors))


def evaluate(exponents: np.ndarray, series: np.ndarray, t: np.ndarray) -> np.ndarray:
    """The values ``(N, ...)`` of Chebyshev series ``(K, ...)`` at points ``(N, dim)``."""
    factors = factors_of(exponents)
    chunks = np.array_split(t, 1 + len(t) // _CHUNK)
    return np.concatenate([chebyshev_terms(factors, chunk).T @ series for chunk in chunks])


class Columns(NamedTuple):
    """The real columns of checked samples; a complex output has two."""

    x: np.ndarray  # (N, dim)
    y: np.ndarray  # (N, columns)
    weights: np.ndarray  # (N, columns)
    box: np.ndarray  # in the dtype of the samples
    unbounded: bool  # whether no domain was given

    @property
    def weighted(self) -> Sequence[int]:
        """The columns that have samples."""
        return np.flatnonzero(self.weights.any(axis=0)).tolist()

    def data(self, column: int) -> Data:
        """The samples that have weight in one column, with copies merged into their originals."""
        used = self.weights[:, column] > 0
        t = to_reference(self.x[used], self.box)
        y, weights = (a[used, column].astype(np.float64) for a in (self.y, self.weights))
        weights = np.asarray(merge_copies(t, y[:, None], weights))
        eps = float(np.finfo(self.box.dtype).eps)
        kept = weights > 0
        return standardise(t[kept], y[kept], weights[kept], eps, self.unbounded)


def read_columns(task: Task) -> Columns:
    """Bring a task to the host."""
    samples = task.samples
    count = task.samples.count
    x = as_rows(samples.x)
    y = np.asarray(samples.y)
    y = np.asarray(to_columns(y, len(samples.shape))).reshape(count, -1)  # type: ignore[arg-type]
    given = np.ones((count, 1)) if samples.weights is None else np.asarray(samples.weights)
    given = given.reshape(count, -1, 1)
    weights = np.broadcast_to(given, (*given.shape[:2], y.shape[1] // given.shape[1]))
    box = task.domain
    if box is None:
        pins = x[:0] if task.through is None else as_rows(task.through[0])
        box = domain.bounding_box(np.r_[x[given.any(axis=(1, 2))], pins], None, rounded=False)
    return Columns(
        x, y, weights.reshape(y.shape), np.asarray(box, samples.dtype), task.domain is None
    )
