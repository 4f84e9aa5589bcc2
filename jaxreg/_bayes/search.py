"""Find the terms and their prior together, on concrete data.

Each stage learns the prior on some terms, and then takes the terms that this prior finds likeliest.
The first stage has the same terms for all outputs, so those on the same samples share its rows.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxreg._bayes import prior
from jaxreg._bayes.evidence import (
    FAINT_WHILE_LEARNING,
    Belief,
    Projector,
    Rows,
    deviations,
    posterior_given,
    unresolved_variance,
)
from jaxreg._bayes.learning import SmoothPrior, learn_smooth_prior, likelihood_of
from jaxreg._bayes.mode import ON_HOST
from jaxreg._bayes.outputs import Outputs
from jaxreg._bayes.rows import in_echelon_form, rows_of
from jaxreg._bayes.terms import degree_caps, downward_closure, likeliest_terms
from jaxreg._space import exponents as sets

# All of these are empirical. The first ones keep a search within seconds.
MAX_TERMS = 2_000
_FIRST_TERMS = 500
_TERMS_PER_SAMPLE = 5
_MAX_STAGES = 6
_MAX_PASS_WORK = 2.5e11  # multiply-adds of one pass over the samples
_MAX_SEARCH_WORK = 1.25e11  # of all stages so far, past which no further one starts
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

    def posterior(self) -> Belief[Projector]:
        spreads = deviations(self.log_variances)
        return posterior_given(self.rows, spreads, ON_HOST, FAINT_WHILE_LEARNING)


def learn_priors(outputs: Outputs, exponents: np.ndarray, guesses: np.ndarray) -> Iterator[Model]:
    """For each output, the likeliest prior on the given terms.

    With the terms in order of falling variance the rows fall in size too. Cholesky can then factor
    their covariance even where there is next to no noise, and the faint rows come last.
    """
    by_variance = exponents[np.argsort(-prior.features(exponents) @ guesses[0], kind="stable")]
    basis = outputs.basis(int(exponents.max(initial=0)))
    with_constant = np.pad(by_variance, [(1, 0), (0, 0)])
    shared = rows_of(in_echelon_form(outputs.triangle(basis, with_constant)), outputs.summary)
    starts = np.broadcast_to(guesses[0], (len(outputs), guesses.shape[1]))
    if len(guesses) > 1:
        starts = likelihood_of(shared, by_variance, ON_HOST).best_of(guesses)
    elif len(by_variance) > outputs.count:
        # Terms repeat each other on the samples, so their order does not show which rows are faint.
        shared = shared.on_principal_axes(deviations(prior.features(by_variance) @ guesses[0]))
    for number, start in enumerate(starts):
        rows = shared.output(number)
        smooth = learn_smooth_prior(rows, by_variance, start[None], ON_HOST)
        yield Model(by_variance, basis, rows, smooth)


def resolvable_degrees(caps: np.ndarray, outputs: Outputs) -> np.ndarray:
    """The decay is first learnt on about the degrees that the distinct values can tell apart.

    Tied values get two more of each parity. Their replicates can prove that there is no noise, and
    would then force the one polynomial through all of them, however it swings.
    """
    return np.minimum(caps, np.minimum(outputs.distinct + 4, outputs.count) - 1)


def trusted_degrees(caps: np.ndarray, model: Model) -> np.ndarray:
    """A prior is not trusted far past the degrees that it was learnt on.

    They may double at each stage, and gain a few, so that the lowest can show a decay and a parity.
    """
    return np.minimum(caps, 2 * model.exponents.max(axis=0, initial=0) + 4)


def _stable_degrees(caps: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The caps, lowered on the axes where the basis has dropped polynomials."""
    kept = basis.any(axis=1).sum(axis=1)
    return np.where(kept < basis.shape[1], np.minimum(caps, kept - 1), caps)


def proven_terms(model: Model, belief: Belief[Projector]) -> np.ndarray:
    """The terms whose coefficients pass two noise deviations. They stay, with all terms below.

    For a fast wave the prior rises with the degree, from low terms that may be negligible.
    `likeliest_terms` would stop at those.
    """
    return model.exponents[np.square(belief.mean) > 4 * belief.noise_variance]


def _next_terms(
    model: Model, belief: Belief[Projector], outputs: Outputs, caps: np.ndarray, size: int
) -> np.ndarray:
    """The terms of the next stage."""
    least = float(np.log(_NEGLIGIBLE / outputs.summary.total_weight))
    parameters = prior.with_likelier_parity(model.parameters, len(caps))
    likeliest = likeliest_terms(parameters, caps, size, least)
    missed = _absent(proven_terms(model, belief), likeliest)
    return downward_closure(np.vstack([likeliest, missed]))[1:] if len(missed) else likeliest


def _absent(terms: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Those of the ``terms`` that are not among the ``others``."""
    table = sets.unique(np.pad(others, [(1, 0), (0, 0)]))[0]
    return terms[sets.Lookup(table)(terms) < 0]


def _work(model: Model) -> float:
    """About the multiply-adds of the stage that learnt this model."""
    terms, rows = model.rows.terms.shape
    return terms * rows * (float(model.rows.freedom) + _FACTORISATIONS * rows)


def _has_settled(model: Model, belief: Belief[Projector], following: np.ndarray) -> bool:
    """Whether the new ones among the ``following`` terms would add next to no variance."""
    new = _absent(following, model.exponents)
    missing = np.square(deviations(prior.features(new) @ model.parameters)).sum()
    unresolved = unresolved_variance(deviations(model.log_variances), belief)
    resolved = belief.resolved.sum() / (model.rows.freedom + 1)
    return bool(missing <= _SETTLED * (unresolved + resolved))


def most_terms(count: int) -> int:
    """How many terms past the linear ones a search may try on ``count`` samples."""
    affordable = min(_TERMS_PER_SAMPLE * count, (_MAX_PASS_WORK / count) ** 0.5)
    return int(np.clip(affordable, _FIRST_TERMS, MAX_TERMS))


def _without_faint_terms(model: Model, output: Outputs) -> Model:
    """Less the last terms, as far as their prior variance is below rounding on all the support."""
    remaining = np.square(deviations(model.log_variances))[::-1].cumsum()
    faint = remaining * output.summary.total_weight < np.finfo(float).eps
    size = len(faint) - int(faint.sum())
    exponents = model.exponents[:size]
    degrees = slice(exponents.max(initial=0) + 1)
    return Model(
        exponents, model.basis[:, degrees, degrees], model.rows.leading(size), model.smooth
    )


def _seen_at(stage: int, outputs: Outputs) -> Outputs:
    """Of many samples, the early stages see a growing random part."""
    count = _FIRST_SAMPLES * _MORE_SAMPLES ** (stage - 1)
    return outputs if 2 * count > outputs.count or stage == _MAX_STAGES else outputs.part(count)


def _later_stages(output: Outputs, model: Model, caps: np.ndarray) -> Model:
    """Carry on from the first stage, for one output."""
    size = _FIRST_TERMS
    work = 0.0
    for stage in range(2, _MAX_STAGES + 1):
        work += _work(model)
        size = min(most_terms(output.count), int(_MORE_TERMS * size))
        caps = _stable_degrees(caps, model.basis)
        tops = trusted_degrees(caps, model)
        model = _without_faint_terms(model, output)
        belief = model.posterior()
        exponents = _next_terms(model, belief, output, tops, size)
        saw_all = model.rows.freedom == output.summary.freedom
        if saw_all and (work > _MAX_SEARCH_WORK or _has_settled(model, belief, exponents)):
            break
        (model,) = learn_priors(_seen_at(stage, output), exponents, model.parameters[None])
    return model


def search(outputs: Outputs) -> Iterator[Model]:
    """For each output, its terms and their prior."""
    caps = degree_caps(outputs.distinct)
    expected = prior.hyperprior(len(caps))[0]
    first_caps = resolvable_degrees(caps, outputs)
    exponents = likeliest_terms(expected, first_caps, _FIRST_TERMS, -np.inf)
    models = learn_priors(_seen_at(1, outputs), exponents, prior.first_guesses(exponents))
    for number, model in enumerate(models):
        yield _later_stages(outputs.only(number), model, caps)
