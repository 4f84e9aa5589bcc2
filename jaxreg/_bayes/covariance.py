"""The posterior of one real output: its mean, and its covariance as a sum of squares."""

from typing import NamedTuple

import numpy as np

from jaxreg._bayes.basis import design, factors_of
from jaxreg._bayes.data import Summary
from jaxreg._bayes.evidence import Rows, posterior_given
from jaxreg._bayes.learning import TermPrior
from jaxreg._bayes.levels import hidden_terms, hidden_values
from jaxreg._bayes.mode import Mode
from jaxreg._core.control import stop_gradient
from jaxreg._core.convert import AnyArray, namespace
from jaxreg._core.linalg import matmul

# Empirical: with this many degrees of freedom, residuals are as likely signal as noise.
_FREEDOM_TO_TELL_NOISE = 5


class Covariance(NamedTuple):
    """The posterior covariance of one real output, on K terms and M rows.

    Pickles name this class in `posterior.py`, which must go on importing it.
    """

    basis: AnyArray  # (dim, degree + 1, degree + 1)
    factors: AnyArray  # (2, most factors, K), integers
    term_means: AnyArray  # (K,)
    deviations: AnyArray  # (K,), of the prior
    upper: AnyArray  # (K, M) and
    lower: AnyArray  # (M, M): the two blocks of Q in a `RidgeFactor`
    sway: AnyArray  # (K, P): how the uncertainty of the prior's parameters moves the mean
    constant_variance: AnyArray
    unit: AnyArray  # the noise of a new sample of typical weight, in the user's units
    noise: AnyArray  # the estimated noise at weight 1
    hidden: AnyArray | None = None  # from `levels.hidden_terms`

    def std(self, t: AnyArray) -> AnyArray:
        """The standard deviation at points ``(N, dim)`` of the reference box.

        For scaled terms z the variance is ``z^T (I - upper upper^T) z``. That difference would
        cancel; as Q has orthonormal columns, it is also a sum of squares. The uncertainty of
        the prior adds to it, to first order.
        """
        xp = namespace(self, t)
        terms = design(self.basis, self.factors, t) - self.term_means[:, None]
        z = self.deviations[:, None] * terms
        seen = matmul(self.upper.T, z)
        unseen = z - matmul(self.upper, seen)
        parts = [unseen, matmul(self.lower, seen), matmul(self.sway.T, unseen)]
        if self.hidden is not None:
            parts.append(hidden_values(self.hidden, t).T)
        variance = self.constant_variance + sum(xp.square(part).sum(axis=0) for part in parts)
        return self.unit * xp.sqrt(variance)

    @property
    def rank(self) -> int:
        """How many normal numbers a `draw` takes."""
        return 1 + len(self.upper) + len(self.lower) + self.sway.shape[1]

    def draw(self, normals: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Constants ``(n,)`` and coefficients ``(K, n)``, from standard normals ``(rank, n)``.

        Each square in `std` is of a linear map of z. This applies the transposes of those maps, so
        the series have that spread about 0: in units of ``unit``, and but for the hidden terms.
        """
        xp = namespace(self, normals)
        level, free, seen, parameters = xp.split(
            normals, np.cumsum([1, *self.upper.shape]).tolist()
        )
        unseen = free + matmul(self.sway, parameters)
        z = unseen + matmul(self.upper, matmul(self.lower.T, seen) - matmul(self.upper.T, unseen))
        coefficients = self.deviations[:, None] * z
        mean = xp.sqrt(self.constant_variance) * level[0]
        return mean - matmul(self.term_means, coefficients), coefficients


class Estimate(NamedTuple):
    """One real output's posterior. The mean is in the orthonormal basis and the user's units."""

    constant: AnyArray
    coefficients: AnyArray  # (K,)
    covariance: Covariance


def student_factor(freedom: AnyArray) -> AnyArray:
    """The noise level is itself estimated, which makes the posterior Student's t.

    Its standard deviation is ``sqrt(n / (n - 2))``. Below 3 degrees of freedom there is none, and
    that of 3 stands in.
    """
    xp = namespace(freedom)
    n = xp.maximum(freedom, 3)
    return xp.sqrt(n / (n - 2))


def unresolved_share(rows: Rows, effective_terms: AnyArray) -> AnyArray:
    """The share of the noise variance that may in truth be a part of the function.

    A few samples of a wavy function look like noise, and the likelihood cannot tell the two apart.
    The share falls with the degrees of freedom that the fit leaves to the residuals.
    """
    left = namespace(rows).maximum(rows.freedom - effective_terms, 0)
    return 1 / (1 + (left / _FREEDOM_TO_TELL_NOISE) ** 2)


def estimate(
    summary: Summary,
    rows: Rows,
    basis: AnyArray,
    exponents: np.ndarray,
    levels: AnyArray,
    prior: TermPrior,
    mode: Mode,
) -> Estimate:
    """The posterior, for the terms with these exponents and the constant."""
    xp = namespace(rows)
    belief = posterior_given(rows, prior.deviations, mode)
    coefficients = prior.deviations * belief.mean
    constant = rows.value_mean - (rows.term_means * coefficients).sum()
    # One sample says nothing of the noise.
    noise = xp.where(rows.freedom > 0, summary.unit * xp.sqrt(belief.noise_variance), xp.inf)
    signal_to_noise = stop_gradient(summary.variance / belief.noise_variance)
    covariance = Covariance(
        basis,
        xp.asarray(factors_of(exponents)),
        rows.term_means,
        prior.deviations,
        belief.factor.basis,
        belief.factor.inverse,
        prior.uncertainty * (belief.mean / xp.sqrt(belief.noise_variance))[:, None],
        1 / summary.total_weight + unresolved_share(rows, prior.effective_terms),
        noise * student_factor(rows.freedom),
        noise * xp.sqrt(summary.typical_weight),
        hidden_terms(levels, xp.sqrt(signal_to_noise)),
    )
    unit = summary.unit
    return Estimate(summary.offset + unit * constant, unit * coefficients, covariance)
