"""Bayesian fits to concrete data, learnt in NumPy. Each output has its own prior and terms."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxreg._basis.fibres import along_axes
from jaxreg._bayes import prior
from jaxreg._bayes.columns import Columns
from jaxreg._bayes.covariance import Covariance, Estimate, estimate
from jaxreg._bayes.learning import learn_term_prior
from jaxreg._bayes.mode import ON_HOST
from jaxreg._bayes.outputs import Outputs
from jaxreg._bayes.search import Model, learn_priors, search
from jaxreg._bayes.terms import downward_closure
from jaxreg._core.convert import AnyArray
from jaxreg._space import exponents as sets
from jaxreg._space.index_set import IndexSet, from_sorted

# The samples remove less than this share of the variance of a term that is left out of the result.
_UNRESOLVED = 1e-6


class Fitted(NamedTuple):
    """The fit of C real columns."""

    indices: IndexSet
    series: AnyArray  # (terms, C): Chebyshev coefficients
    covariances: Covariance | None  # stacked
    candidates: list[np.ndarray]  # the exponents in each column's covariance, or in all alike
    hidden: np.ndarray  # (dim,): the axes that may have a hidden term


def _estimates(outputs: Outputs, given: IndexSet | None) -> Iterator[tuple[Model, Estimate]]:
    if given is None:
        models = search(outputs)
    else:
        models = learn_priors(outputs, given.exponents[1:], prior.first_guesses(given.exponents))
    for number, model in enumerate(models):
        summary = outputs.summary.output(number)
        learnt = learn_term_prior(summary, model.rows, model.exponents, model.smooth, ON_HOST)
        terms = model.basis, model.exponents, outputs.levels
        yield model, estimate(summary, model.rows, *terms, learnt, ON_HOST)


def _series(model: Model, found: Estimate, given: IndexSet | None) -> tuple[np.ndarray, np.ndarray]:
    """The exponents of the result, and its Chebyshev coefficients."""
    resolved = np.square(found.covariance.upper).sum(axis=1) > _UNRESOLVED
    indices = given or from_sorted(downward_closure(model.exponents[resolved]))
    place = sets.Lookup(indices.exponents)(model.exponents)
    series = np.zeros(len(indices))
    kept = place >= 0
    series[place[kept]] = found.coefficients[kept]
    series[0] = found.constant + found.covariance.term_means[~kept] @ found.coefficients[~kept]
    chebyshev = along_axes(indices, model.basis, series[:, None])[:, 0]
    return indices.exponents, np.asarray(chebyshev)


def _stack(parts: dict[int, Covariance], count: int) -> Covariance:
    """Pad the columns' covariances to one shape, with terms of no variance. Others are NaN."""

    def stack(*arrays: np.ndarray) -> np.ndarray:
        result = np.zeros(
            (count, *map(max, zip(*map(np.shape, arrays), strict=True))), arrays[0].dtype
        )
        if result.ndim == 1:
            result[:] = np.nan
        for column, array in zip(parts, arrays, strict=True):
            result[column, ...][tuple(map(slice, array.shape))] = array
        return result

    stacked = jax.tree.map(stack, *parts.values())
    # Without hidden terms, a covariance has the leaves of the checkpoints of earlier releases.
    return stacked if stacked.hidden[:, 0, 0].any() else stacked._replace(hidden=None)


def fit_columns(columns: Columns, given: IndexSet | None, full: bool) -> Fitted:
    """Fit all columns on the union of their terms. Those without samples are NaN."""
    dim = columns.t.shape[1]
    candidates = [np.zeros((0, dim), np.int32)] * len(columns.y)
    hidden = np.zeros(dim, bool)
    fits = {}
    covariances = {}
    weighted = columns.weighted
    estimates = (pair for run in columns.runs(weighted) for pair in _estimates(run, given))
    for column, (model, found) in zip(weighted, estimates, strict=True):
        fits[column] = _series(model, found, given)
        if full:
            covariances[column] = found.covariance
            candidates[column] = model.exponents
            hidden |= np.asarray(found.covariance.hidden)[0, 0] != 0
    union = sets.unique(np.vstack([exponents for exponents, _ in fits.values()]))[0]
    find = sets.Lookup(union)
    table = np.full((len(union), len(columns.y)), np.nan)
    for column, (exponents, series) in fits.items():
        table[:, column] = 0
        table[find(exponents), column] = series
    stacked = _stack(covariances, table.shape[1]) if full else None
    return Fitted(from_sorted(union), table, stacked, candidates, hidden)
