"""Find the terms and their prior together, on concrete data.

Each stage learns the prior on some terms, and then takes the terms that this prior finds likeliest.
"""

from typing import NamedTuple

import numpy as np

from jaxreg._bayes import prior
from jaxreg._bayes.basis import orthonormal_basis
from jaxreg._bayes.data import Data
from jaxreg._bayes.evidence import Belief, Rows, condition, deviations, unresolved_variance
from jaxreg._bayes.learning import SmoothPrior, learn_smooth_prior
from jaxreg._bayes.rows import reduce_rows
from jaxreg._bayes.terms import degree_caps, downward_closure, likeliest_terms

MAX_TERMS = 2_000
_FIRST_TERMS = 500
_TERMS_PER_SAMPLE = 5
_MAX_STAGES = 6
# Multiply-adds: of one pass over the samples, and about of a whole search.
_MAX_WORK, _FACTORISATIONS = 2.5e11, 30  # The second is how many of these a stage takes.
# A term is not worth having where its variance is below this share of what the samples can see.
_NEGLIGIBLE = 1e-4
# The terms have settled once the new ones would add this share to the posterior variance.
_SETTLED = 1e-3


class Model(NamedTuple):
    """Terms other than the constant, with their prior and the samples' rows."""

    exponents: np.ndarray  # (K, dim); downward closed, once the constant is added
    basis: np.ndarray
    rows: Rows
    smooth: SmoothPrior

    @property
    def parameters(self) -> np.ndarray:
        return np.asarray(self.smooth.parameters)

    @property
    def log_variances(self) -> np.ndarray:
        return prior.features(self.exponents) @ self.parameters

    def posterior(self) -> Belief:
        return condition(self.rows, deviations(self.log_variances))


def learn_prior(data: Data, exponents: np.ndarray, guesses: np.ndarray) -> Model:
    """The likeliest prior on the given terms."""
    by_variance = exponents[np.argsort(-prior.features(exponents) @ guesses[0], kind="stable")]
    basis = np.asarray(orthonormal_basis(data, int(exponents.max(initial=0))))
    rows = reduce_rows(data, basis, by_variance)
    return Model(by_variance, basis, rows, learn_smooth_prior(rows, by_variance, guesses))


def _next_terms(
    model: Model, belief: Belief, data: Data, caps: np.ndarray, size: int
) -> np.ndarray:
    """The likeliest terms, and those that have proved themselves whatever the prior says."""
    # The prior is not trusted far past the degrees that it was learnt on.
    caps = np.minimum(caps, 2 * model.exponents.max(axis=0, initial=0) + 4)
    least = float(np.log(_NEGLIGIBLE / data.weights.sum()))
    proven = model.exponents[np.square(belief.mean) > 4 * belief.noise_variance]
    likeliest = likeliest_terms(model.parameters, caps, size, least)
    return downward_closure(np.vstack([likeliest, proven]))[1:]


def _has_settled(model: Model, belief: Belief, following: np.ndarray) -> bool:
    known = set(map(bytes, model.exponents.astype(np.int32)))
    new = following[[bytes(row) not in known for row in following.astype(np.int32)]]
    missing = np.square(deviations(prior.features(new) @ model.parameters)).sum()
    unresolved = unresolved_variance(deviations(model.log_variances), belief)
    resolved = belief.resolved.sum() / (model.rows.freedom + 1)
    return bool(missing <= _SETTLED * (unresolved + resolved))


def most_terms(count: int) -> int:
    """How many terms past the linear ones a search may try on ``count`` samples."""
    affordable = min(_TERMS_PER_SAMPLE * count, (_MAX_WORK / count) ** 0.5)
    return int(np.clip(affordable, _FIRST_TERMS, MAX_TERMS))


def search(data: Data) -> Model:
    """Terms and their prior. Of many samples, the early stages see a growing random part."""
    count, dim = data.t.shape
    distinct = np.array([len(np.unique(column)) for column in data.t.T])
    caps = degree_caps(distinct)
    size = _FIRST_TERMS
    seen = 4 * _FIRST_TERMS
    work = 0.0
    shuffled = np.random.default_rng(0).permutation(count)
    # The decay is first learnt on degrees that the samples can tell apart.
    exponents = likeliest_terms(
        prior.hyperprior(dim)[0], np.minimum(caps, distinct - 1), size, -np.inf
    )
    guesses = prior.first_guesses(exponents)
    for stage in range(1, _MAX_STAGES + 1):
        whole = 2 * seen > count or stage == _MAX_STAGES
        model = learn_prior(data if whole else data.subset(shuffled[:seen]), exponents, guesses)
        belief = model.posterior()
        size = min(most_terms(count), 5 * size // 2)
        seen = 6 * seen
        stable = model.basis.any(axis=1).sum(axis=1)
        caps = np.where(stable < model.basis.shape[1], np.minimum(caps, stable - 1), caps)
        exponents = _next_terms(model, belief, data, caps, size)
        terms, rows = model.rows.terms.shape
        work += terms * rows * (float(model.rows.freedom) + _FACTORISATIONS * rows)
        if whole and (work > _MAX_WORK / 2 or _has_settled(model, belief, exponents)):
            break
        guesses = np.stack([model.parameters, (model.parameters + guesses[-1]) / 2])
    return model
