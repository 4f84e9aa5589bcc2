"""What becomes of the leaves that cannot meet the tolerance."""

from functools import reduce

import numpy as np

from jaxreg._approximate.box import Box, Goal, Piece, is_narrow
from jaxreg._approximate.stencil import check_points, norm_for, sum_series, uses_grids
from jaxreg._model.tree import least_error
from jaxreg._space.exponents import Lookup
from jaxreg._space.index_set import index_set

# Derived. An interpolant overshoots a jump by a tenth of it or more (Gibbs). Half as much counts.
_NOTABLE = 0.05
_CHECKS = 512


def _jackson(exponents: np.ndarray, degree: int) -> np.ndarray:
    """Factors on Chebyshev coefficients up to a degree, whose kernel is nowhere negative."""
    angle = np.pi / (degree + 2)
    k = exponents * angle
    factors = ((degree + 2 - exponents) * np.cos(k) + np.sin(k) / np.tan(angle)) / (degree + 2)
    return np.where(exponents <= degree, factors, 0)


def _unresolved_axes(piece: Piece) -> np.ndarray:
    """``(dim, M)``: where an output failed, by a notable share of its variation along an axis."""
    varies = piece.terms.exponents.T > 0
    sizes = np.abs(piece.series) * 0.5 ** (varies.sum(axis=0)[:, None] / 2)  # each term's rms
    rms = np.array([np.hypot.reduce(sizes * along[:, None]) for along in varies])
    return (piece.error > piece.allowed) & (piece.error > _NOTABLE * 2 * rms)


def _swings(piece: Piece, values: np.ndarray) -> np.ndarray:
    """Which outputs leave the range of their ``values`` by a notable share of it."""
    t = check_points(_CHECKS, piece.terms.dim)
    fitted = sum_series(piece.terms.exponents, piece.series, t)
    fitted, values = (np.stack([a.real, a.imag], axis=1) for a in (fitted, values))
    excess = np.maximum(fitted - values.max(axis=0), values.min(axis=0) - fitted)
    return excess.max(axis=(0, 1)) > _NOTABLE * np.ptp(values, axis=0).max(axis=0)


def _without_idle_degrees(piece: Piece) -> Piece:
    """The piece without the axes along which it is constant, so that `resample` keeps it so."""
    varies = piece.terms.exponents[piece.series.any(axis=1)].any(axis=0)
    dim = piece.terms.dim
    terms = index_set(dim, np.where(varies, piece.terms.degrees, 0), norm_for(dim))
    rows = Lookup(piece.terms.exponents)(terms.exponents)
    return piece._replace(terms=terms, series=piece.series[rows])


def tamed(goal: Goal, box: Box) -> Piece:
    """A failed box's piece, without the swings of an interpolant at a jump.

    Along an axis that is not resolved, it becomes a weighted mean of the samples, and so stays
    within their range. That is a constant where the box is a mere sliver, or its nodes no grid.
    """
    piece = box.piece
    assert piece is not None
    assert box.values is not None
    narrow = is_narrow(goal, box.bounds)
    unresolved = _unresolved_axes(piece) & (narrow[:, None] | _swings(piece, box.values))
    degrees = np.array(piece.terms.degrees)
    degrees[narrow | (not uses_grids(len(degrees)))] = 0
    factors = (
        np.where(outputs, _jackson(k, n)[:, None], 1)
        for outputs, k, n in zip(unresolved, piece.terms.exponents.T, degrees, strict=True)
    )
    series = reduce(np.multiply, factors, piece.series)
    # On a grid the constant is this mean already.
    series[0] = np.where(unresolved.all(axis=0), box.values.mean(axis=0), series[0])
    change = np.abs(series - piece.series).sum(axis=0)
    spread = 2 * np.abs(box.values - box.values.mean(axis=0)).max(axis=0)
    error = np.maximum(piece.error, np.minimum(piece.error + change, spread))
    return _without_idle_degrees(piece._replace(series=series, error=error))


def mark_underflow(goal: Goal, leaves: list[Box]) -> None:
    """Fail the leaves if all values of an output are too small for the tolerance to be held.

    Elsewhere a box may underflow, as in the tails of a peak, since that is nothing beside the rest.
    """
    largest = np.max([np.abs(box.values).max(axis=0) for box in leaves], axis=0).astype(float)  # type: ignore[arg-type]
    least = least_error(goal.domain.dtype)
    lost = (largest > 0) & (goal.tol + goal.rtol * largest < least)
    for box in leaves if lost.any() else ():
        assert box.piece is not None
        error = np.where(lost, np.maximum(box.piece.error, least), box.piece.error)
        allowed = np.where(lost, least / 2, box.piece.allowed)
        box.piece = box.piece._replace(error=error, allowed=allowed)
        box.cause = "underflow"
