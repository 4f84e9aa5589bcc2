"""Bayesian fits to concrete data, in NumPy. Each output has its own prior and its own terms."""

import jax
import numpy as np

from jaxreg._basis.fibres import along_axes
from jaxreg._bayes import prior
from jaxreg._bayes.data import Data
from jaxreg._bayes.host import Columns
from jaxreg._bayes.learning import learn_term_prior
from jaxreg._bayes.posterior import Covariance, estimate
from jaxreg._bayes.search import learn_prior, search
from jaxreg._bayes.terms import downward_closure
from jaxreg._space import exponents as sets
from jaxreg._space.index_set import IndexSet, from_sorted

# The samples remove less than this share of the variance of a term that is left out of the result.
_UNRESOLVED = 1e-6


def _fit_column(data: Data, given: IndexSet | None) -> tuple[IndexSet, np.ndarray, Covariance]:
    """The terms of the result, its Chebyshev coefficients and its covariance."""
    if given is None:
        model = search(data)
    else:
        model = learn_prior(data, given.exponents[1:], prior.first_guesses(given.exponents))
    learnt = learn_term_prior(data, model.rows, model.exponents, model.smooth)
    found = estimate(data, model.rows, model.basis, model.exponents, learnt)
    resolved = np.square(found.covariance.upper).sum(axis=1) > _UNRESOLVED
    indices = given or from_sorted(downward_closure(model.exponents[resolved]))
    place = sets.Lookup(indices.exponents)(model.exponents)
    series = np.zeros(len(indices))
    kept = place >= 0
    series[place[kept]] = found.coefficients[kept]
    series[0] = found.constant + found.covariance.term_means[~kept] @ found.coefficients[~kept]
    chebyshev = along_axes(indices, model.basis, series[:, None])[:, 0]
    return indices, np.asarray(chebyshev), found.covariance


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
    # Without hidden terms, a posterior has the leaves that checkpoints of earlier releases expect.
    return stacked if stacked.hidden[:, 0, 0].any() else stacked._replace(hidden=None)


def fit_columns(
    columns: Columns, given: IndexSet | None, full: bool
) -> tuple[IndexSet, np.ndarray, Covariance | None]:
    """The terms of all columns, their Chebyshev coefficients ``(K, columns)`` and covariances."""
    fits = {}
    covariances = {}
    for column in columns.weighted:
        indices, series, covariance = _fit_column(columns.data(column), given)
        fits[column] = indices.exponents, series
        if full:
            covariances[column] = covariance
    union = sets.unique(np.vstack([exponents for exponents, _ in fits.values()]))[0]
    find = sets.Lookup(union)
    table = np.full((len(union), columns.y.shape[1]), np.nan)
    for column, (exponents, series) in fits.items():
        table[:, column] = 0
        table[find(exponents), column] = series
    return from_sorted(union), table, _stack(covariances, table.shape[1]) if full else None
