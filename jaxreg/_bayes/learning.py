"""From the rows of some samples to the prior of each term, on the host or traced."""

from typing import NamedTuple

import numpy as np

from jaxreg._bayes import prior
from jaxreg._bayes.amplitude import bound_amplitudes
from jaxreg._bayes.data import Summary
from jaxreg._bayes.evidence import (
    FAINT_WHILE_LEARNING,
    Likelihood,
    Rows,
    deviations,
    learn,
    posterior_given,
)
from jaxreg._bayes.mode import Mode
from jaxreg._bayes.sparse import sparsify
from jaxreg._core.convert import AnyArray, namespace
from jaxreg._core.linalg import matmul


class SmoothPrior(NamedTuple):
    """The P parameters of `prior.py`, as learnt."""

    parameters: AnyArray
    root: AnyArray  # (P, P): a square root of their covariance


class TermPrior(NamedTuple):
    """The prior of each of K terms other than the constant."""

    deviations: AnyArray  # (K,): standard deviations, in units of the noise
    uncertainty: AnyArray  # (K, P): a square root of the covariance of the log variances
    effective_terms: AnyArray  # how many of them the samples resolve


def _like(rows: Rows, table: np.ndarray) -> AnyArray:
    return namespace(rows).asarray(table, rows.values.dtype)


def likelihood_of(rows: Rows, exponents: np.ndarray, mode: Mode) -> Likelihood:
    """The likelihood of the smooth prior's parameters."""
    return Likelihood(
        lambda logs: posterior_given(rows, deviations(logs), mode, FAINT_WHILE_LEARNING),
        rows.freedom,
        _like(rows, prior.features(exponents)),
        _like(rows, prior.hyperprior(exponents.shape[1])),
        mode,
    )


def learn_smooth_prior(
    rows: Rows, exponents: np.ndarray, guesses: np.ndarray, mode: Mode
) -> SmoothPrior:
    """The likeliest parameters near the best of the ``guesses``."""
    return SmoothPrior(*learn(likelihood_of(rows, exponents, mode), _like(rows, guesses)))


def learn_term_prior(
    summary: Summary, rows: Rows, exponents: np.ndarray, smooth: SmoothPrior, mode: Mode
) -> TermPrior:
    """Let single terms depart from the smooth prior, and then bound them if they run wild."""
    features = _like(rows, prior.features(exponents))
    sparse, effective_terms = sparsify(rows, matmul(features, smooth.parameters), mode)
    log_variances = bound_amplitudes(summary, rows, exponents, sparse, mode)
    return TermPrior(deviations(log_variances), matmul(features, smooth.root), effective_terms)
