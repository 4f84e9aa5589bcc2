"""Bayesian fits on given terms, as one JAX program.

The prior is learnt from values without derivatives. The posterior for that prior is then a ridge
regression, which is differentiated as it stands.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._basis.fibres import along_axes
from jaxreg._bayes.basis import design, factors_of, orthonormal_basis
from jaxreg._bayes.covariance import Covariance, estimate
from jaxreg._bayes.data import Data, standardise, summarise
from jaxreg._bayes.evidence import Rows
from jaxreg._bayes.learning import TermPrior, learn_smooth_prior, learn_term_prior
from jaxreg._bayes.levels import find_levels
from jaxreg._bayes.mode import TRACED
from jaxreg._bayes.prior import first_guesses
from jaxreg._bayes.reach import support
from jaxreg._bayes.rows import centred_rows, rows_of
from jaxreg._core.chunks import chunk_rows, map_rows, side_by_side
from jaxreg._core.convert import AnyArray, PyTree
from jaxreg._core.kernel import per_platform
from jaxreg._core.linalg import nan_unless
from jaxreg._core.sharding import compiled
from jaxreg._input.samples import valid_weights
from jaxreg._input.task import Task
from jaxreg._least_squares.reduction import reduce_samples
from jaxreg._least_squares.triangle import Triangle
from jaxreg._space.domain import to_reference
from jaxreg._space.index_set import IndexSet

T = TypeVar("T")


def _read(x: Array, y: Array, weights: Array, box: Array, unbounded: bool) -> Data:
    """One column. Whatever `jaxreg.fit` would refuse makes its values NaN."""
    x = jnp.where((weights > 0)[:, None], x, lax.stop_gradient(box[:1]))
    t = to_reference(x, box)
    valid = valid_weights(weights[:, None])[0] & jnp.isfinite(t).all()
    data = standardise(t, y[:, None], weights, float(jnp.finfo(y.dtype).eps), unbounded)
    return replace(data, y=nan_unless(valid, jnp.asarray(data.y)))


def _is_wide(data: Data, indices: IndexSet) -> bool:
    """Whether a triangle would have no fewer rows than there are samples."""
    return len(data.y) <= len(indices)


def _rows(
    data: Data, basis: AnyArray, indices: IndexSet, start: Triangle | None, weighted: bool
) -> Rows:
    """The rows of the samples. Many are reduced to a triangle, together with the ``start``."""
    summary = summarise(data)
    terms_at = partial(design, basis, factors_of(indices.exponents))
    if _is_wide(data, indices):
        return centred_rows(terms_at(data.t)[1:], data, summary).output(0)
    samples = data.t, data.y, data.weights
    triangle = reduce_samples(terms_at, len(indices), samples, start, weighted=weighted)
    return rows_of(triangle, summary).output(0)


def _learn(data: Data, indices: IndexSet, *, weighted: bool) -> tuple[AnyArray, TermPrior]:
    """The orthonormal basis, and the prior of its terms."""
    basis = orthonormal_basis(support(data), max(indices.degrees), data.eps)
    rows = _rows(data, basis, indices, None, weighted)
    exponents = indices.exponents[1:]
    smooth = learn_smooth_prior(rows, exponents, first_guesses(indices.exponents), TRACED)
    return basis, learn_term_prior(summarise(data).output(0), rows, exponents, smooth, TRACED)


def _half_of(prior: TermPrior) -> TermPrior:
    """The prior with half the precision 1 / v, where the other half is among the rows.

    A change of log v moves the mean in proportion to the precision. `estimate` sees only its own
    half move, so it must be told of twice the change.
    """
    return prior._replace(deviations=2**0.5 * prior.deviations, uncertainty=2 * prior.uncertainty)


def _penalty(prior: TermPrior, eps: float) -> Triangle:
    """The prior as rows. Pivots as small as rounding keep up the rank of the constant and y."""
    pivots = jnp.pad(1 / prior.deviations, (1, 0), constant_values=eps)
    return Triangle(jnp.diag(pivots), jnp.zeros_like(pivots[:, None]), pivots[:1])


def _solve(
    data: Data, indices: IndexSet, basis: Array, prior: TermPrior, *, weighted: bool
) -> tuple[Array, Covariance]:
    """The Chebyshev coefficients of the posterior mean, and the covariance."""
    start = None
    if not _is_wide(data, indices):  # A triangle needs a penalty for its derivative.
        prior = _half_of(prior)
        start = _penalty(prior, data.eps)
    rows = _rows(data, basis, indices, start, weighted)
    terms = basis, indices.exponents[1:], find_levels(lax.stop_gradient(data))
    found = estimate(summarise(data).output(0), rows, *terms, prior, TRACED)
    series = jnp.concatenate([found.constant[None], found.coefficients])
    return along_axes(indices, basis, series[:, None])[:, 0], found.covariance


def _over_columns(f: Callable[..., T], task: Task, indices: IndexSet, *extras: PyTree) -> T:
    """Stack ``f(data, indices, *extras, weighted=...)`` over the real columns of y."""
    x, values, weights = task.samples.grouped()
    box = task.box()
    weighted = weights is not None
    weights = jnp.ones_like(values) if weights is None else weights[..., None]
    y, weights = (
        jnp.broadcast_to(a, values.shape).reshape(len(x), -1).T for a in (values, weights)
    )

    def one(column: tuple[Array, ...]) -> T:
        data = _read(x, column[0], column[1], box, task.domain is None)
        return f(data, indices, *column[2:], weighted=weighted)

    floats = 8 * len(indices) * min(len(x), 4 * len(indices) + 1024)
    size = chunk_rows(floats, minimum=1)
    return map_rows(lambda block: side_by_side(one, block), (y, weights, *extras), size)


@per_platform
def _priors(task: Task, *, indices: IndexSet) -> tuple[AnyArray, TermPrior]:
    return _over_columns(_learn, task, indices)


@per_platform
def _posteriors(
    task: Task, bases: AnyArray, priors: TermPrior, *, indices: IndexSet
) -> tuple[Array, Covariance]:
    return _over_columns(_solve, task, indices, bases, priors)


@compiled("indices")
def fit_columns(task: Task, *, indices: IndexSet) -> tuple[Array, Covariance, Array]:
    """The Chebyshev coefficients ``(K, columns)``, the covariances and the domain."""
    bases, priors = _priors(lax.stop_gradient(task), indices=indices)
    series, covariances = _posteriors(task, bases, priors, indices=indices)
    return series.T, covariances, task.box()
