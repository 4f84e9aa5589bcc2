"""A Bayesian fit to scattered samples, and how far least-squares fits are from it."""

from functools import partial
from typing import NamedTuple

import numpy as np

from jaxreg._bayes import host
from jaxreg._bayes.amplitude import bound_amplitudes
from jaxreg._bayes.basis import design, factors_of
from jaxreg._bayes.data import Data
from jaxreg._bayes.evidence import Belief, condition, deviations
from jaxreg._bayes.search import search
from jaxreg._core.convert import AnyArray
from jaxreg._fit.auto.probes import draw_probes
from jaxreg._solve import nested, qr
from jaxreg._solve.condition import rank_cutoff
from jaxreg._solve.constraints import enforce
from jaxreg._solve.factor import Triangular
from jaxreg._solve.on_host import reduce_samples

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


def count_usable(conditions: AnyArray, eps: float) -> int:
    """How many leading terms a fit in the precision of ``eps`` is sure to keep.

    The ``conditions`` must be bounds from above, since the fit judges its rank by the true ones.
    """
    return int((np.maximum.accumulate(conditions) < max_condition(eps)).sum())


def _pass_through(
    pins: Pins, exponents: np.ndarray, factor: Triangular, fits: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Nested fits ``(K, F, M)`` moved to pass through the pins, and which have the terms to do so.

    They are given by their orthonormal coefficients, whose Gram matrix is the identity.
    """
    terms = host.chebyshev_terms(factors_of(exponents), pins.t)
    matrix = factor.forward(terms).T
    targets = np.pad(pins.y[:, None], [(0, 0), (0, _ROUNDING_DRAWS)])
    ranks = np.array([np.linalg.matrix_rank(terms[:size]) for size in sizes])
    able = (ranks == len(np.unique(pins.t, axis=0))) & (sizes >= len(pins.t))
    moved = fits.copy()
    for fit in np.flatnonzero(able & (sizes <= len(fits))):
        size = sizes[fit]
        moved[:size, fit] = enforce(matrix[:, :size], targets, lambda z: z, fits[:size, fit])
    # Pins that contradict each other give NaN. The final fit will say so.
    return np.where(np.isnan(moved), fits, moved), able


class PointReference:
    """The reference for one output on scattered points."""

    def __init__(self, data: Data, ridge: float, pins: Pins | None) -> None:
        self._pins = pins
        self._data, self._ridge = data, ridge
        self._known: dict[bytes, int] = {}  # the column of each term in the largest factor
        self._largest = qr.as_rows(np.empty((0, 0)), np.empty((0, 1)))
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
        model, reading = models[best], readings[best]
        importance = chances * (data.weights / reading.weights)[origins]
        self._importance = importance / importance.sum()

        log_variances = bound_amplitudes(reading, model.rows, model.exponents, model.log_variances)
        spreads = deviations(log_variances)
        belief = condition(model.rows, spreads)
        coefficients = np.asarray(spreads * belief.mean)
        factors, chunks = factors_of(model.exponents), np.array_split(self._probes, _PROBE_CHUNKS)
        values = np.concatenate([coefficients @ design(model.basis, factors, t) for t in chunks])
        self._values = values + model.rows.value_mean - coefficients @ model.rows.term_means
        self._least = least_error(belief, reading)
        self.significant = significant_terms(model.exponents, coefficients, belief)

    def _dependent_columns(self) -> np.ndarray:
        """The columns of x that are linear in earlier ones, where there are samples to tell."""
        varying = np.flatnonzero(self.caps)
        if len(self._data.y) <= len(varying) + 1:
            return varying[:0]
        linear = np.pad(np.eye(len(self.caps), dtype=np.int32)[varying], [(1, 0), (0, 0)])
        return varying[self._repeats(self._triangle(linear))[1:]]

    def _triangle(self, exponents: np.ndarray) -> qr.Triangle:
        """The triangle of these Chebyshev terms.

        Where the largest triangle so far has all the terms, it stands in for the samples.
        """
        place = [self._known.get(bytes(row), -1) for row in exponents]
        if min(place) >= 0:
            rows = self._largest._replace(matrix=self._largest.matrix[:, place])
            return qr.triangularise(rows, weighted=False)  # Its heavy rows are on top already.
        data = self._data
        terms_at = partial(host.chebyshev_terms, factors_of(exponents))
        triangle = reduce_samples(terms_at, len(exponents), data.t, data.y[:, None], data.weights)
        if len(exponents) > len(self._known) and not self._repeats(triangle).any():
            self._known = {bytes(row): column for column, row in enumerate(exponents)}
            self._largest = triangle
        return triangle

    def _repeats(self, triangle: qr.Triangle) -> np.ndarray:
        """Pivots that vanish all at once; high degrees lose theirs little by little."""
        cutoff = 1 / max_condition(self._data.eps)
        vanishing = np.asarray(triangle.factor.repeats(cutoff))
        pivots = np.abs(np.diagonal(triangle.matrix) / triangle.matrix[0, 0])
        least_so_far = np.minimum.accumulate(np.where(vanishing, 1, pivots))
        return vanishing & (least_so_far**2 > cutoff)

    def _with_ridge(self, triangle: qr.Triangle) -> qr.Triangle:
        # The ridge shrinks the user's constant, which is 0 where that of `Data` is this.
        centre = -self._data.offset / self._data.unit * np.eye(len(triangle.rhs), 1)
        return qr.add_ridge(triangle, np.asarray(self._ridge), centre)

    def judge(self, exponents: np.ndarray, sizes: np.ndarray) -> Verdict:
        """Compare the fits on the first ``sizes`` terms with the reference, at the probes."""
        eps = self._data.eps
        triangle = self._with_ridge(self._triangle(exponents))
        usable = count_usable(triangle.factor.leading_conditions().high, eps)
        factor = Triangular(triangle.factor.lower[:usable, :usable])
        # The final fit rounds differently, so fits to random errors of that size count as well.
        rounding = eps * np.random.default_rng(0).standard_normal((usable, _ROUNDING_DRAWS))
        z = np.hstack([triangle.rhs[:usable], rounding])
        fits = np.asarray(nested.truncated(z, np.arange(usable)[:, None] < sizes[None]))
        determined = sizes <= usable
        if self._pins is not None:
            fits, able = _pass_through(self._pins, exponents[:usable], factor, fits, sizes)
            determined &= able
        series = np.reshape(nested.series_of(factor, fits), (usable, -1))
        gaps = host.evaluate(exponents[:usable], series, self._probes).reshape(-1, *fits.shape[1:])
        gaps[..., 0] -= self._values[:, None]
        errors = np.sqrt(self._importance @ np.square(gaps).sum(axis=2) + self._least)
        return Verdict(np.where(determined, errors, np.inf), self._repeats(triangle))
