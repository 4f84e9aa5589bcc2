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
from jaxreg._bayes.terms import degree_caps, likeliest_terms

# All of these are empirical. The first ones keep a search within seconds.
MAX_TERMS = 2_000
_FIRST_TERMS = 500
_TERMS_PER_SAMPLE = 5
_MAX_STAGES = 6
_MAX_WORK = 2.5e11  # multiply-adds of one pass over the samples, and about of a whole search
_FACTORISATIONS = 30  # that one stage takes
_FIRST_SAMPLES = 2_000
# From one stage to the next, the terms and the samples seen may grow by these factors.
_MORE_TERMS = 2.5
_MORE_SAMPLES = 6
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


def resolvable_degrees(caps: np.ndarray, distinct: np.ndarray) -> np.ndarray:
    """The decay is first learnt on degrees that the ``distinct`` values can tell apart."""
    return np.minimum(caps, distinct - 1)


def trusted_degrees(caps: np.ndarray, model: Model) -> np.ndarray:
    """A prior is not trusted far past the degrees that it was learnt on."""
    return np.minimum(caps, 2 * model.exponents.max(axis=0, initial=0) + 4)


def _stable_degrees(caps: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The caps, lowered on the axes where the basis has dropped polynomials."""
    kept = basis.any(axis=1).sum(axis=1)
    return np.where(kept < basis.shape[1], np.minimum(caps, kept - 1), caps)


def _next_terms(model: Model, data: Data, caps: np.ndarray, size: int) -> np.ndarray:
    """The terms of the next stage."""
    least = float(np.log(_NEGLIGIBLE / data.weights.sum()))
    return likeliest_terms(model.parameters, trusted_degrees(caps, model), size, least)


def _work(model: Model) -> float:
    """About the multiply-adds of the stage that learnt this model."""
    terms, rows = model.rows.terms.shape
    return terms * rows * (float(model.rows.freedom) + _FACTORISATIONS * rows)


def _has_settled(model: Model, following: np.ndarray) -> bool:
    """Whether the new ones among the ``following`` terms would add next to no variance."""
    belief = model.posterior()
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
    seen = _FIRST_SAMPLES
    work = 0.0
    shuffled = np.random.default_rng(0).permutation(count)
    expected = prior.hyperprior(dim)[0]
    exponents = likeliest_terms(expected, resolvable_degrees(caps, distinct), size, -np.inf)
    guesses = prior.first_guesses(exponents)
    for stage in range(1, _MAX_STAGES + 1):
        whole = 2 * seen > count or stage == _MAX_STAGES
        model = learn_prior(data if whole else data.subset(shuffled[:seen]), exponents, guesses)
        work += _work(model)

        size = min(most_terms(count), int(_MORE_TERMS * size))
        seen *= _MORE_SAMPLES
        caps = _stable_degrees(caps, model.basis)
        exponents = _next_terms(model, data, caps, size)
        if whole and (work > _MAX_WORK / 2 or _has_settled(model, exponents)):
            break
        guesses = model.parameters[None]
    return model
