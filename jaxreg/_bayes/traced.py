"""Bayesian fits on given terms, as one JAX program.

The prior is learnt from values without derivatives. The posterior for that prior is then a ridge
regression, which is differentiated as it stands.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._basis.fibres import along_axes
from jaxreg._bayes.basis import design, factors_of, orthonormal_basis
from jaxreg._bayes.data import Data, standardise
from jaxreg._bayes.evidence import Rows
from jaxreg._bayes.learning import TermPrior, learn_smooth_prior, learn_term_prior
from jaxreg._bayes.posterior import Covariance, estimate
from jaxreg._bayes.prior import first_guesses
from jaxreg._bayes.rows import rows_of
from jaxreg._core.chunks import chunk_rows, map_rows, side_by_side
from jaxreg._core.convert import AnyArray
from jaxreg._core.kernel import per_platform
from jaxreg._core.linalg import matmul, nan_unless, safe_sqrt
from jaxreg._core.sharding import compiled
from jaxreg._input.samples import valid_weights
from jaxreg._input.task import Task
from jaxreg._solve import qr
from jaxreg._space.domain import to_reference
from jaxreg._space.index_set import IndexSet


def _read(x: Array, y: Array, weights: Array, box: Array, unbounded: bool) -> Data:
    """One column. Whatever `jaxreg.fit` would refuse makes its values NaN."""
    x = jnp.where((weights > 0)[:, None], x, lax.stop_gradient(box[:1]))
    t = to_reference(x, box)
    valid = valid_weights(weights[:, None])[0] & jnp.isfinite(t).all()
    data = standardise(t, y, weights, float(jnp.finfo(y.dtype).eps), unbounded)
    return data._replace(y=nan_unless(valid, jnp.asarray(data.y)))


def _centred_rows(data: Data, basis: AnyArray, indices: IndexSet) -> Rows:
    """The rows of no more samples than terms: the samples themselves, less their means."""
    terms = design(basis, factors_of(indices.exponents[1:]), data.t)
    columns = jnp.vstack([terms, data.y])
    root = safe_sqrt(jnp.asarray(data.weights))
    means = matmul(columns, data.weights / data.weights.sum())
    centred = (columns - means[:, None]) * root[None]
    return Rows(centred[:-1], centred[-1], data.rounding, data.freedom, means[:-1], means[-1])


def _triangular_rows(
    data: Data, basis: AnyArray, indices: IndexSet, penalty: Array, *, weighted: bool
) -> Rows:
    """The rows of many samples, by QR a chunk at a time, with a ``penalty`` row for each term.

    QR has no derivative where rank is lost. So each chunk joins a triangle that has full rank from
    the start, in y too, which therefore counts as its last column.
    """
    size = len(indices) + 1
    count = len(data.y)
    steps = -(-count // chunk_rows(size, minimum=max(4 * size, 1024)))
    length = -(-count // steps)
    # Pivots as small as rounding keep the constant and y from being singular.
    pivots = jnp.pad(penalty, 1, constant_values=data.eps)

    def split(array: AnyArray) -> Array:
        padded = jnp.pad(array, [(0, steps * length - count)] + [(0, 0)] * (array.ndim - 1))
        return padded.reshape(steps, length, *array.shape[1:])

    @jax.checkpoint
    def absorb(triangle: Array, chunk: list[Array]) -> tuple[Array, None]:
        t, y, weights = chunk
        columns = jnp.vstack([design(basis, factors_of(indices.exponents), t), y])
        rows = jnp.vstack([triangle, (columns * safe_sqrt(weights)[None]).T])
        return qr.triangularise(qr.as_rows(rows, rows[:, :0]), weighted=weighted).matrix, None

    chunks = [split(array) for array in (data.t, data.y, data.weights)]
    both = lax.scan(absorb, jnp.diag(pivots), chunks)[0]
    return rows_of(qr.Triangle(both[:-1, :-1], both[:-1, -1:], both[-1, -1:]), data)


def _rows(data: Data, basis: AnyArray, indices: IndexSet, *, weighted: bool) -> Rows:
    """The rows to learn from. They need no derivative."""
    if len(data.y) <= len(indices):
        return _centred_rows(data, basis, indices)
    no_penalty = jnp.zeros(len(indices) - 1, data.y.dtype)
    return _triangular_rows(data, basis, indices, no_penalty, weighted=weighted)


def _learn(data: Data, indices: IndexSet, *, weighted: bool) -> tuple[AnyArray, TermPrior]:
    """The orthonormal basis, and the prior of its terms."""
    basis = orthonormal_basis(data, max(indices.degrees))
    rows = _rows(data, basis, indices, weighted=weighted)
    exponents = indices.exponents[1:]
    smooth = learn_smooth_prior(rows, exponents, first_guesses(indices.exponents))
    return basis, learn_term_prior(data, rows, exponents, smooth)


def _half_of(prior: TermPrior) -> TermPrior:
    """The prior with half the precision 1 / v, where the other half is among the rows.

    A change of log v moves the mean in proportion to the precision. `estimate` sees only its own
    half move, so it must be told of twice the change.
    """
    return prior._replace(deviations=2**0.5 * prior.deviations, doubt=2 * prior.doubt)


def _solve(
    data: Data, indices: IndexSet, basis: Array, prior: TermPrior, *, weighted: bool
) -> tuple[Array, Covariance]:
    """The Chebyshev coefficients of the posterior mean, and the covariance."""
    if len(data.y) <= len(indices):
        rows = _centred_rows(data, basis, indices)
    else:  # These rows need a penalty for their derivative, and get half of the prior's.
        prior = _half_of(prior)
        penalty = 1 / jnp.asarray(prior.deviations)
        rows = _triangular_rows(data, basis, indices, penalty, weighted=weighted)
    found = estimate(data, rows, basis, indices.exponents[1:], prior)
    series = jnp.concatenate([found.constant[None], found.coefficients])
    return along_axes(indices, basis, series[:, None])[:, 0], found.covariance


def _over_columns(f: Callable[..., Any], task: Task, indices: IndexSet, *extras: Any) -> Any:
    """Stack ``f(data, indices, *extras, weighted=...)`` over the real columns of y."""
    x, values, weights = task.samples.grouped()
    box = task.box()
    weighted = weights is not None
    weights = jnp.ones_like(values) if weights is None else weights[..., None]
    y, weights = (
        jnp.broadcast_to(a, values.shape).reshape(len(x), -1).T for a in (values, weights)
    )

    def one(column: tuple[Array, ...]) -> Any:
        data = _read(x, column[0], column[1], box, task.domain is None)
        return f(data, indices, *column[2:], weighted=weighted)

    floats = 8 * len(indices) * min(len(x), 4 * len(indices) + 1024)
    size = chunk_rows(floats, minimum=1)
    return map_rows(lambda block: side_by_side(one, block), (y, weights, *extras), size)


@per_platform
def _priors(task: Task, *, indices: IndexSet) -> tuple[Array, TermPrior]:
    return _over_columns(_learn, task, indices)


@per_platform
def _posteriors(
    task: Task, bases: Array, priors: TermPrior, *, indices: IndexSet
) -> tuple[Array, Covariance]:
    return _over_columns(_solve, task, indices, bases, priors)


@compiled("indices")
def fit_columns(task: Task, *, indices: IndexSet) -> tuple[Array, Covariance, Array]:
    """The Chebyshev coefficients ``(K, columns)``, the covariances and the domain."""
    bases, priors = _priors(lax.stop_gradient(task), indices=indices)
    series, covariances = _posteriors(task, bases, priors, indices=indices)
    return series.T, covariances, task.box()
