"""Move the fits that the automatic degree compares to within the bounds, on the host.

A rough answer is enough to rank them. So a bound on the whole domain is imposed at fixed points,
and the search for the inequalities that bind is cut short.
"""

from typing import NamedTuple

import numpy as np

from jaxreg._basis.calculus import derivative_matrices
from jaxreg._basis.minimise import sample_points
from jaxreg._bayes.basis import design, factors_of
from jaxreg._bayes.columns import Columns
from jaxreg._constraints.active_set import half_spaces, take_in, unconstrained
from jaxreg._constraints.impose import enforce
from jaxreg._constraints.inequalities import reference_values
from jaxreg._core.linalg import to_columns
from jaxreg._input.constraint import LOWER, PIN, UPPER
from jaxreg._input.task import Task
from jaxreg._least_squares.factor import Triangular

_POINTS = 2048  # that stand for the whole domain
# The worst violations come first. A few terms, whose bounds may contradict, need no more steps.
_MAX_STEPS = 100
_MARGIN = 1e-9  # by which inequalities give way, relative to the spread of y and their rows


class _Limit(NamedTuple):
    """A `Bound` on one output, on the reference box and in the units of `Data`."""

    orders: tuple[int, ...]
    side: int
    t: np.ndarray  # (m, dim)
    values: np.ndarray  # (m,)

    def rows(self, exponents: np.ndarray) -> np.ndarray:
        """``(m, K)``."""
        matrices = derivative_matrices(max(1, exponents.max()), self.orders)
        return np.asarray(design(matrices, factors_of(exponents), self.t)).T


class Constrainer:
    """The bounds of a task on one column of y, whose `Data` is ``(y - offset) / unit``."""

    def __init__(
        self, task: Task, columns: Columns, column: int, offset: float, unit: float
    ) -> None:
        self._fewest_terms = task.through_count
        self._known: dict[bytes, np.ndarray] = {}  # Chains share many of their term sets.
        self._limits = []
        everywhere = sample_points(_POINTS, task.samples.dim, np.dtype(float))
        for bound in task.bounds:
            t = everywhere if bound.at is None else columns.to_reference(bound.at)
            scaled = to_columns(np.asarray(reference_values(bound, columns.box, max(bound.orders))))  # type: ignore[arg-type]
            shift = 0 if any(bound.orders) else offset
            values = (np.asarray(scaled, float)[:, column] - shift) / unit * np.ones(len(t))
            self._limits.append(_Limit(bound.orders, bound.side, t, values))

    def __call__(
        self, exponents: np.ndarray, factor: Triangular, fits: np.ndarray, sizes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Nested fits ``(K, F, M)`` moved within the bounds, and which have the terms for that.

        They are given by their orthonormal coefficients, whose Gram matrix is the identity. Of
        the M columns, all but the first are errors of rounding, which pins hold at 0.
        """
        rows = [np.asarray(factor.forward(limit.rows(exponents).T)).T for limit in self._limits]
        pinned = all(limit.side == PIN for limit in self._limits)
        able = (sizes >= self._fewest_terms) & (sizes <= len(fits))
        moved = fits.copy()
        for fit in np.flatnonzero(able):
            size = sizes[fit]
            leading = [matrix[:, :size] for matrix in rows]
            own = moved[:size, fit]
            if pinned:
                own[:] = self._pin(leading, own)
                continue
            block = Triangular(factor.lower[:size, :size])
            key = exponents[:size].tobytes()
            if key not in self._known:
                self._known[key] = np.asarray(block.backward(self._project(leading, own[:, 0])))
            own[:, 0] = self._known[key] @ np.tril(block.lower)
        able &= np.isfinite(moved).all(axis=(0, 2))
        return np.where(able[None, :, None], moved, fits), able

    def _pin(self, rows: list[np.ndarray], fit: np.ndarray) -> np.ndarray:
        units = [np.abs(matrix).max() or 1 for matrix in rows]
        matrix = np.concatenate([matrix / unit for matrix, unit in zip(rows, units, strict=True)])
        values = [limit.values / unit for limit, unit in zip(self._limits, units, strict=True)]
        targets = np.concatenate(values)[:, None] * np.eye(1, fit.shape[1])
        identity = Triangular(np.eye(len(fit)))
        return np.asarray(enforce(matrix, targets, identity, lambda z: z, fit))

    def _project(self, rows: list[np.ndarray], fit: np.ndarray) -> np.ndarray:
        """The nearest fit within the bounds, or NaN."""
        sides = [
            (sign * matrix, sign * limit.values)
            for limit, matrix in zip(self._limits, rows, strict=True)
            for sign in ((LOWER, UPPER) if limit.side == PIN else (limit.side,))
        ]
        matrix, targets = map(np.concatenate, zip(*sides, strict=True))
        margin = _MARGIN * np.linalg.norm(matrix, axis=1) * max(1, np.linalg.norm(fit))
        identity = np.eye(len(fit))
        spaces = half_spaces(matrix, targets - margin, margin, identity)
        active, contradicted = take_in(unconstrained(fit), spaces, identity, _MAX_STEPS)
        return np.where(contradicted, np.nan, active.coefficients)
