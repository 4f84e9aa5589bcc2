"""Of many outputs, the few that are consulted for the degree."""

import numpy as np

from jaxreg._bayes.backend import fetch, in_place
from jaxreg._bayes.columns import Columns
from jaxreg._core.convert import AnyArray, namespace
from jaxreg._core.lapack import qr
from jaxreg._core.linalg import magnitude, matmul, norm

_MAX_OUTPUTS = 8


@in_place()
def _ranges(y: AnyArray, weights: AnyArray) -> tuple[AnyArray, AnyArray]:
    xp = namespace(y)
    used = weights > 0
    return xp.where(used, y, np.inf).min(axis=1), xp.where(used, y, -np.inf).max(axis=1)


@in_place()
def _shapes(y: AnyArray, weights: AnyArray, columns: AnyArray) -> AnyArray:
    """These columns with mean 0 and length 1, and 0 where they have no weight."""
    xp = namespace(y)
    used = weights[columns] > 0
    y = xp.where(used, y[columns], 0)
    y = y / magnitude(y, 1)
    means = y.sum(axis=1) / used.sum(axis=1, dtype=y.dtype)
    y = xp.where(used, y - means[:, None], 0)
    return y / xp.maximum(norm(y, 1), xp.finfo(y.dtype).tiny)[:, None]


@in_place()
def _explained(shapes: AnyArray, picks: AnyArray) -> AnyArray:
    """The length of each shape's projection on the picked ones."""
    return norm(matmul(shapes, qr(shapes[picks].T)[0]), 1)


def consulted(columns: Columns, pinned: bool) -> list[int]:
    """A few of the columns of y that a constant might not suit.

    Half are evenly spread. The others are those least like them, as QR with pivoting would pick.
    """
    lowest, highest = fetch(_ranges(columns.y, columns.weights))
    varying = np.flatnonzero(highest > (-np.inf if pinned else lowest))
    if len(varying) <= _MAX_OUTPUTS:
        return varying.tolist()
    shapes = _shapes(columns.y, columns.weights, varying)
    picks = np.linspace(0, len(varying) - 1, _MAX_OUTPUTS // 2).round().astype(int).tolist()
    while len(picks) < _MAX_OUTPUTS:
        explained = np.array(fetch(_explained(shapes, np.array(picks))))
        explained[picks] = np.inf
        picks.append(int(explained.argmin()))
    return varying[picks].tolist()
