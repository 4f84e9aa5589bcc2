"""A Bayesian fit to scattered samples, and how far least-squares fits are from it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxreg._bayes.amplitude import bound_amplitudes
from jaxreg._bayes.backend import fetch, in_place
from jaxreg._bayes.basis import evaluate
from jaxreg._bayes.data import Data
from jaxreg._bayes.evidence import Belief, Projector, deviations, posterior_given
from jaxreg._bayes.mode import ON_HOST
from jaxreg._bayes.outputs import Outputs
from jaxreg._bayes.search import Model, search
from jaxreg._core.convert import AnyArray, namespace
from jaxreg._fit.auto.constrained import Constrainer
from jaxreg._fit.auto.probes import draw_probes
from jaxreg._least_squares import nested
from jaxreg._least_squares.condition import rank_cutoff
from jaxreg._least_squares.factor import Triangular
from jaxreg._least_squares.triangle import (
    Triangle,
    add_ridge_on_host,
    as_rows,
    triangularise_on_host,
)

_ROUNDING_DRAWS = 2


class Verdict(NamedTuple):
    """On the fits of a chain of term sets."""

    errors: np.ndarray  # the expected rms error of each; infinite where it is not determined
    repeats: np.ndarray  # the terms that only repeat earlier ones


def significant_terms(
    exponents: np.ndarray, coefficients: np.ndarray, belief: Belief[Projector]
) -> tuple[np.ndarray, np.ndarray]:
    """The terms whose coefficients pass their posterior deviation, and the sizes of those."""
    chosen = np.square(belief.mean) > belief.noise_variance * (1 - belief.resolved)
    return exponents[chosen], np.abs(coefficients[chosen])


def least_error(belief: Belief[Projector], output: Outputs) -> float:
    """The squared error that is left in any fit: the posterior variance, and rounding."""
    variance = belief.noise_variance * (1 + belief.resolved.sum()) / output.summary.total_weight
    return float(variance + output.data.eps**2)


def max_condition(eps: float) -> float:
    """The condition number at which a fit in the precision of ``eps`` loses rank."""
    return 1 / rank_cutoff(np.dtype(np.float32 if eps > 1e-10 else np.float64))


def count_usable(conditions: AnyArray, eps: float) -> int:
    """How many leading terms a fit in the precision of ``eps`` is sure to keep.

    The ``conditions`` must be bounds from above, since the fit judges its rank by the true ones.
    """
    return int((np.maximum.accumulate(conditions) < max_condition(eps)).sum())


@in_place()
def _weighing(data: Data) -> tuple[AnyArray, AnyArray]:
    """Whether the weights differ, and the sum of their logarithms."""
    xp = namespace(data)
    weights = xp.where(data.originals, data.weights, data.weights[0])
    return xp.ptp(weights) > 0, xp.where(data.originals, xp.log(weights), 0).sum()


def _on_axes(output: Outputs, kept: np.ndarray) -> Outputs:
    """The output with the other inputs set to 0."""
    if kept.all():
        return output
    t = namespace(output.data).where(kept[None], output.data.t, 0)
    return output.with_data(replace(output.data, t=t))


def _likeliest_reading(output: Outputs) -> tuple[Outputs, Model]:
    """Weights may tell of the noise, or of where the fit matters. The evidence says which."""
    (model,) = search(output)
    data = output.data
    uneven, log_weights = fetch(_weighing(data))
    if not uneven:
        return output, model
    even = output.with_data(replace(data, weights=data.originals.astype(data.y.dtype)))
    (other,) = search(even)
    if other.posterior().neg_log_evidence < model.posterior().neg_log_evidence - log_weights / 2:
        return even, other
    return output, model


class PointReference:
    """The reference for one output on scattered points."""

    def __init__(self, output: Outputs, ridge: float, constrain: Constrainer | None) -> None:
        self._constrain = constrain
        self._output = output
        self._ridge = ridge
        self._known: dict[bytes, int] = {}  # the column of each term in the largest factor
        self._largest = as_rows(np.empty((0, 0)), np.empty((0, 1)))
        self.count = output.count
        self.caps = output.distinct - 1
        self.caps[self._dependent_columns()] = 0
        independent = _on_axes(output, self.caps > 0)
        self._probes, weights, chances = draw_probes(independent)
        reading, model = _likeliest_reading(independent)
        importance = chances if reading is independent else chances * weights
        self._importance = importance / importance.sum()

        summary = reading.summary.output(0)
        log_variances = bound_amplitudes(
            summary, model.rows, model.exponents, model.log_variances, ON_HOST
        )
        spreads = deviations(log_variances)
        belief = posterior_given(model.rows, spreads, ON_HOST)
        coefficients = np.asarray(spreads * belief.mean)
        values = evaluate(model.basis, model.exponents, coefficients, self._probes)
        self._values = values + model.rows.value_mean - coefficients @ model.rows.term_means
        self._least = least_error(belief, reading)
        self.significant = significant_terms(model.exponents, coefficients, belief)

    def _dependent_columns(self) -> np.ndarray:
        """The columns of x that are linear in earlier ones, where there are samples to tell."""
        varying = np.flatnonzero(self.caps)
        if self._output.count <= len(varying) + 1:
            return varying[:0]
        linear = np.pad(np.eye(len(self.caps), dtype=np.int32)[varying], [(1, 0), (0, 0)])
        return varying[self._repeats(self._triangle(linear))[1:]]

    def _triangle(self, exponents: np.ndarray) -> Triangle:
        """The triangle of these Chebyshev terms.

        Where the largest triangle so far has all the terms, it stands in for the samples.
        """
        place = [self._known.get(bytes(row), -1) for row in exponents]
        if min(place) >= 0:
            rows = self._largest._replace(matrix=self._largest.matrix[:, place])
            return triangularise_on_host(rows, weighted=False)  # Heavy rows are on top already.
        triangle = self._output.triangle(None, exponents)
        if len(exponents) > len(self._known) and not self._repeats(triangle).any():
            self._known = {bytes(row): column for column, row in enumerate(exponents)}
            self._largest = triangle
        return triangle

    def _repeats(self, triangle: Triangle) -> np.ndarray:
        """Pivots that vanish all at once; high degrees lose theirs little by little."""
        cutoff = 1 / max_condition(self._output.data.eps)
        vanishing = np.asarray(triangle.factor.repeats(cutoff))
        pivots = np.abs(np.diagonal(triangle.matrix) / triangle.matrix[0, 0])
        least_so_far = np.minimum.accumulate(np.where(vanishing, 1, pivots))
        return vanishing & (least_so_far**2 > cutoff)

    def _with_ridge(self, triangle: Triangle) -> Triangle:
        # The ridge shrinks the user's constant, which is 0 where that of `Data` is this.
        summary = self._output.summary.output(0)
        centre = -summary.offset / summary.unit * np.eye(len(triangle.rhs), 1)
        return add_ridge_on_host(triangle, self._ridge, centre)

    def judge(self, exponents: np.ndarray, sizes: np.ndarray) -> Verdict:
        """Compare the fits on the first ``sizes`` terms with the reference, at the probes."""
        eps = self._output.data.eps
        triangle = self._with_ridge(self._triangle(exponents))
        usable = count_usable(triangle.factor.leading_conditions().high, eps)
        factor = Triangular(triangle.factor.lower[:usable, :usable])
        # The final fit rounds differently, so fits to random errors of that size count as well.
        rounding = eps * np.random.default_rng(0).standard_normal((usable, _ROUNDING_DRAWS))
        z = np.hstack([triangle.rhs[:usable], rounding])
        fits = np.asarray(nested.truncated(z, np.arange(usable)[:, None] < sizes[None]))
        determined = sizes <= usable
        if self._constrain is not None:
            fits, able = self._constrain(exponents[:usable], factor, fits, sizes)
            determined &= able
        series = np.reshape(nested.series_of(factor, fits), (usable, -1))
        gaps = evaluate(None, exponents[:usable], series, self._probes).reshape(-1, *fits.shape[1:])
        gaps[..., 0] -= self._values[:, None]
        errors = np.sqrt(self._importance @ np.square(gaps).sum(axis=2) + self._least)
        return Verdict(np.where(determined, errors, np.inf), self._repeats(triangle))
