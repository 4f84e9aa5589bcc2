"""A Bayesian fit to scattered samples, and how far least-squares fits are from it."""

from functools import partial
from typing import NamedTuple

import numpy as np

from jaxreg._bayes import host
from jaxreg._bayes.backend import invert_upper
from jaxreg._bayes.basis import design, factors_of
from jaxreg._bayes.data import Data
from jaxreg._bayes.evidence import Belief, deviations
from jaxreg._bayes.rows import triangularise, upper_factor
from jaxreg._bayes.search import search
from jaxreg._fit.auto.probes import draw_probes
from jaxreg._solve.condition import rank_cutoff

_PROBE_CHUNKS = 8
_ROUNDING_DRAWS = 2


class Verdict(NamedTuple):
    """On the fits of a chain of term sets."""

    errors: np.ndarray  # the expected rms error of each; infinite where it is not determined
    repeats: np.ndarray  # the terms that only repeat earlier ones


class Pins(NamedTuple):
    """Points that every fit must pass through, in the units of `Data`."""

    t: np.ndarray  # (m, dim)
    y: np.ndarray  # (m,)


def significant_terms(
    exponents: np.ndarray, coefficients: np.ndarray, belief: Belief
) -> tuple[np.ndarray, np.ndarray]:
    """The terms whose coefficients pass their posterior deviation, and the sizes of those."""
    chosen = np.square(belief.mean) > belief.noise_variance * (1 - belief.resolved)
    return exponents[chosen], np.abs(coefficients[chosen])


def least_error(belief: Belief, data: Data) -> float:
    """The squared error that is left in any fit: the posterior variance, and rounding."""
    variance = belief.noise_variance * (1 + belief.resolved.sum()) / data.weights.sum()
    return float(variance + data.eps**2)


def max_condition(eps: float) -> float:
    """The condition number at which a fit in the precision of ``eps`` loses rank."""
    return 1 / rank_cutoff(np.dtype(np.float32 if eps > 1e-10 else np.float64))


def leading_conditions(upper: np.ndarray, eps: float) -> np.ndarray:
    """The condition number of each leading block of a triangle, erring high."""
    singular = np.cumsum(np.abs(np.diagonal(upper)) <= eps * np.abs(upper[0, 0])) > 0
    with np.errstate(over="ignore", invalid="ignore"):
        inverse = invert_upper(np.where(singular, np.eye(len(upper)), upper))
        squares = np.cumsum(np.square(inverse).sum(axis=0))
        conditions = np.sqrt(squares * np.maximum.accumulate(np.square(upper).sum(axis=0)))
    return np.where(singular | np.isnan(conditions), np.inf, conditions)


def _meet(
    pins: Pins, exponents: np.ndarray, upper: np.ndarray, rotated: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fits ``z = U c`` moved to pass through the pins, and which have the terms to do so.

    The residual grows by the squared change of z, so that change is the shortest one that serves.
    """
    design = host.chebyshev_terms(factors_of(exponents), pins.t).T
    rows, moved = design @ invert_upper(upper), rotated.copy()
    targets = np.pad(pins.y[:, None], [(0, 0), (0, _ROUNDING_DRAWS)])
    for fit, size in enumerate(sizes):
        miss = targets - rows @ rotated[:, fit]
        moved[:size, fit] += np.linalg.lstsq(rows[:, :size], miss, rcond=None)[0]
    ranks = np.array([np.linalg.matrix_rank(design[:, :size]) for size in sizes])
    return moved, (ranks == len(np.unique(pins.t, axis=0))) & (sizes >= len(pins.t))


class PointReference:
    """The reference for one output on scattered points."""

    def __init__(self, data: Data, ridge: float, pins: Pins | None) -> None:
        self._pins = pins
        self._data, self._ridge = data, ridge
        self._known: dict[bytes, int] = {}  # the column of each term in the largest factor
        self._largest = np.empty((0, 0))
        self.caps = np.array([len(np.unique(column)) - 1 for column in data.t.T])
        self.caps[self._dependent_columns()] = 0
        t = np.where(self.caps > 0, data.t, 0)
        self._probes, origins, chances = draw_probes(data._replace(t=t))

        # Weights may tell of the noise, or of where the fit matters. The evidence says which.
        readings = [data._replace(t=t)]
        if np.ptp(data.weights) > 0:
            readings.append(data._replace(t=t, weights=np.ones(len(t))))
        models = [search(reading) for reading in readings]
        beliefs = [model.posterior() for model in models]
        shifts = [np.log(reading.weights).sum() / 2 for reading in readings]
        best = int(np.argmin(np.subtract([belief.surprise for belief in beliefs], shifts)))
        model, belief = models[best], beliefs[best]
        importance = chances * (data.weights / readings[best].weights)[origins]
        self._importance = importance / importance.sum()

        coefficients = np.asarray(deviations(model.log_variances) * belief.mean)
        factors, chunks = factors_of(model.exponents), np.array_split(self._probes, _PROBE_CHUNKS)
        values = np.concatenate([coefficients @ design(model.basis, factors, t) for t in chunks])
        self._values = values + model.rows.value_mean - coefficients @ model.rows.term_means
        self._least = least_error(belief, readings[best])
        self.significant = significant_terms(model.exponents, coefficients, belief)

    def _dependent_columns(self) -> np.ndarray:
        """The columns of x that are linear in earlier ones, where there are samples to tell."""
        varying = np.flatnonzero(self.caps)
        if len(self._data.y) <= len(varying) + 1:
            return varying[:0]
        linear = np.pad(np.eye(len(self.caps), dtype=np.int32)[varying], [(1, 0), (0, 0)])
        return varying[self._repeats(self._triangle(linear))[1:]]

    def _triangle(self, exponents: np.ndarray) -> np.ndarray:
        """The factor ``(K, K + 1)`` of these Chebyshev terms and y.

        Where the largest factor so far has all the terms, it stands in for the samples.
        """
        size, place = len(exponents), [self._known.get(bytes(row), -1) for row in exponents]
        if min(place) >= 0:
            return upper_factor(self._largest[:, [*place, -1]])[:size]
        terms = partial(host.chebyshev_terms, factors_of(exponents))
        triangle = triangularise(self._data, terms, size)[:size]
        if size > len(self._known) and not self._repeats(triangle).any():
            self._known = {bytes(row): column for column, row in enumerate(exponents)}
            self._largest = triangle
        return triangle

    def _repeats(self, triangle: np.ndarray) -> np.ndarray:
        """Pivots that vanish all at once; high degrees lose theirs little by little."""
        pivots, most = np.abs(np.diagonal(triangle) / triangle[0, 0]), max_condition(self._data.eps)
        vanishing = pivots * most < 8
        return vanishing & (np.minimum.accumulate(np.where(vanishing, 1, pivots)) ** 2 * most > 1)

    def _with_ridge(self, triangle: np.ndarray) -> np.ndarray:
        size = len(triangle)
        penalty = np.eye(size, size + 1)
        penalty[0, -1] = -self._data.offset / self._data.unit  # It shrinks the user's constant.
        return upper_factor(np.vstack([triangle, self._ridge**0.5 * penalty]))[:size]

    def judge(self, exponents: np.ndarray, sizes: np.ndarray) -> Verdict:
        """Compare the fits on the first ``sizes`` terms with the reference, at the probes."""
        triangle, eps = self._triangle(exponents), self._data.eps
        if self._ridge > 0:
            triangle = self._with_ridge(triangle)
        usable = (leading_conditions(triangle[:, :-1], eps) < max_condition(eps)).sum()
        # The final fit rounds differently, so fits to random errors of that size count as well.
        rounding = eps * np.random.default_rng(0).standard_normal((usable, _ROUNDING_DRAWS))
        held = np.arange(usable)[:, None, None] < sizes[:, None]
        rotated = np.where(held, np.c_[triangle[:usable, -1], rounding][:, None], 0)
        determined = sizes <= usable
        if self._pins is not None:
            upper, terms = triangle[:usable, :usable], exponents[:usable]
            rotated, met = _meet(self._pins, terms, upper, rotated, sizes)
            determined &= met
        series = np.linalg.solve(triangle[:usable, :usable], rotated.reshape(usable, -1))
        gaps = host.evaluate(exponents[:usable], series, self._probes).reshape(
            -1, *rotated.shape[1:]
        )
        gaps[..., 0] -= self._values[:, None]
        errors = np.sqrt(self._importance @ np.square(gaps).sum(axis=2) + self._least)
        return Verdict(np.where(determined, errors, np.inf), self._repeats(triangle))
