"""Leverages, leave-one-out errors and the uncertainty that noise leaves in a fit."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxreg._basis.transform import BASES, from_chebyshev
from jaxreg._core.chunks import chunk_rows, map_rows
from jaxreg._core.convert import as_numeric, cast, check_option, is_traced
from jaxreg._core.kernel import per_platform
from jaxreg._core.linalg import magnitude, matmul, norm
from jaxreg._core.padding import trim
from jaxreg._core.sharding import compiled
from jaxreg._core.transfers import entry_point
from jaxreg._diagnostics import degree_curve as degrees
from jaxreg._diagnostics.factor import gram_factor, orthonormal_fold, read, triangle
from jaxreg._fit.run import fit_task
from jaxreg._input import faults
from jaxreg._input.samples import NO_VALUES
from jaxreg._input.task import Task, read_task
from jaxreg._model.export import check_variances
from jaxreg._model.polynomial import Polynomial
from jaxreg._model.query import evaluate_at
from jaxreg._solve import nested, separable
from jaxreg._solve.design import dense_design
from jaxreg._solve.groups import over_groups
from jaxreg._solve.problem import Problem
from jaxreg._space.domain import Bounds, to_reference
from jaxreg._space.grid import Grid, as_rows, shape_of
from jaxreg._space.index_set import IndexSet, as_index_set
from jaxreg._space.names import variable_names


@compiled("indices")
@per_platform
def _leverages(task: Task, *, indices: IndexSet) -> Array:
    """Shaped like the samples or, where outputs have their own weights, like y."""
    samples = task.samples
    box = task.box()
    if task.separates(indices):
        axes = separable.factor_grid(indices, samples.x, box, samples.lengths)
        return axes.leverages(axes.kept)[..., 0]

    def group(problem: Problem, _: Array) -> Array:
        factor = gram_factor(triangle(indices, problem), problem.ridge)
        fold = orthonormal_fold(indices, problem, factor)
        return fold.map(lambda chunk: nested.leverages(chunk.design.terms, chunk.w))

    values = over_groups(task, group, box).T
    return values.reshape(samples.y.shape if values.shape[1] > 1 else samples.shape)


@compiled("indices")
def _left_out(task: Task, poly: Polynomial, *, indices: IndexSet) -> Array:
    samples = task.samples
    leverage = _leverages(task, indices=indices)
    leverage = jnp.expand_dims(leverage, range(leverage.ndim, samples.y.ndim))
    return nested.left_out(samples.y - poly(samples.query), leverage)


@entry_point
def leverages(
    x: ArrayLike | Grid,
    degree: ArrayLike | IndexSet,
    *,
    p: float = 2,
    weights: ArrayLike | None = None,
    domain: Bounds | None = None,
    ridge: ArrayLike = 0.0,
) -> Array:
    """How much each sample's own value moves the fit there, from 0 to 1: the hat matrix's diagonal.

    The result has one entry per sample or, with weights for each output, the shape of ``weights``.

    Example:
        >>> jaxreg.diagnostics.leverages([0.0, 1.0, 2.0], 1).round(3).tolist()  # doctest: +ELLIPSIS
        [0.833..., 0.333..., 0.833...]
    """
    like_y = NO_VALUES
    shape = x.shape if isinstance(x, Grid) else np.shape(x)[:1]
    if weights is not None and np.ndim(weights) > len(shape):
        like_y = np.zeros(shape + np.shape(weights)[len(shape) :], bool)
    task, indices = read(x, like_y, degree, p, weights, domain, ridge, dense=False)
    padded = task.padded(indices)
    return trim(_leverages(padded, indices=indices), padded.samples.shape, task.samples.shape)


@entry_point
def leave_one_out(
    x: ArrayLike | Grid,
    y: ArrayLike,
    degree: ArrayLike | IndexSet,
    *,
    p: float = 2,
    weights: ArrayLike | None = None,
    domain: Bounds | None = None,
    ridge: ArrayLike = 0.0,
) -> Array:
    """Each sample's value minus its prediction from all other samples, shaped like ``y``.

    It takes one fit, not N. An entry is infinite where the fit cannot do without that sample.
    """
    task, indices = read(x, y, degree, p, weights, domain, ridge, dense=False)
    poly = fit_task(task, indices, p, "auto", False)[0]
    padded = task.padded(indices)
    return trim(_left_out(padded, poly, indices=indices), padded.samples.shape, task.samples.shape)


@entry_point
def degree_curve(
    x: ArrayLike | Grid,
    y: ArrayLike,
    max_degree: int | IndexSet | None = None,
    *,
    p: float = 2,
    weights: ArrayLike | None = None,
    domain: Bounds | None = None,
    ridge: ArrayLike = 0.0,
) -> Array:
    """The leave-one-out error of the fit of every degree, from one factorisation.

    Args:
        x, y, p, weights, domain, ridge: As in `jaxreg.fit`.
        max_degree: The highest degree, or an `IndexSet` whose terms are taken in order of their
            degree. Outside ``jit`` it may be left out: the curve then goes up to degree 200, as
            far as there are fewer terms than samples and a few seconds of work suffice.

    Returns:
        Shape ``(max_degree + 1, *out)``. Entry n is the weighted root mean square of
        `leave_one_out` at degree n, and infinite where the samples do not determine that fit.
        Samples that even the linear fit cannot do without are left out of every mean.
    """
    task = read_task(x, y, weights, domain, ridge)
    if max_degree is None:
        return degrees.scan_candidates(task, p).curves.left_out
    if not is_traced(task):
        faults.check_values(task.samples)
    indices = as_index_set(max_degree, task.samples.dim, p)
    return degrees.scan_degrees(task, indices, p).curves.left_out


@compiled("indices")
@per_platform
def _spread(task: Task, *, indices: IndexSet) -> tuple[Array, Array, Array]:
    """For each group, B with covariance ``B B^T`` at unit noise, and the degrees of freedom."""
    box = task.box()

    def group(problem: Problem, scale: Array) -> tuple[Array, Array]:
        plain = triangle(indices, problem)
        factor = gram_factor(plain, problem.ridge)
        # The hat matrix has the spectrum of half @ half.T, which without a ridge is the identity.
        half = factor.forward(plain.matrix.T)
        count = len(problem.x) if problem.w is None else (problem.w > 0).sum(dtype=box.dtype)
        freedom = count - 2 * jnp.square(half).sum() + jnp.square(matmul(half, half.T)).sum()
        root = factor.backward(half) / jnp.sqrt(scale)
        return root, jnp.where(freedom > 0.01, freedom, jnp.nan)

    roots, freedom = over_groups(task, group, box)
    return roots, freedom, box


def _uncertainty(
    task: Task, indices: IndexSet, p: float, given: ArrayLike | None
) -> tuple[Array, Array, Array]:
    """The roots and box from `_spread`, and the noise level of each output."""
    samples = task.samples
    roots, freedom, box = _spread(task.padded(), indices=indices)
    out = samples.output_shape
    info = fit_task(task, indices, p, "auto", True)[1]
    if given is None:
        if (
            not is_traced(freedom)
            and np.isnan(freedom)[np.ravel(faults.sample_counts(samples)) > 0].any()
        ):
            raise ValueError(
                "The fit interpolates the samples, so its residuals say nothing about the noise. "
                "Lower the degree, add samples, or pass noise_variance."
            )
        noise = info.residual_norm / jnp.sqrt(freedom.reshape(out if freedom.size > 1 else ()))
    else:
        known = as_numeric(given, "noise_variance", real=True)
        if known.shape not in ((), out) or not (is_traced(known) or (np.asarray(known) >= 0).all()):
            raise ValueError(
                f"noise_variance is {given!r}. Give a number of at least 0, or one for each "
                f"output, shape {out}; variances of single samples go in weights."
            )
        noise = jnp.broadcast_to(jnp.sqrt(cast(known, samples.dtype, "noise_variance")), out)
    return roots, box, jnp.where(info.ok, noise, jnp.nan)


@entry_point
def covariance(
    x: ArrayLike | Grid,
    y: ArrayLike,
    degree: ArrayLike | IndexSet,
    basis: str,
    *,
    p: float = 2,
    weights: ArrayLike | None = None,
    domain: Bounds | None = None,
    ridge: ArrayLike = 0.0,
    noise_variance: ArrayLike | None = None,
) -> Array:
    """The covariance of the fitted coefficients under independent noise: ``(*out, K, K)``.

    It does not include the bias of a ridge or of too low a degree. It is NaN where rank is lost.
    A plain call warns of variances that underflow or overflow, as those of monomials soon do.

    Args:
        x, y, degree, p, weights, domain, ridge: As in `jaxreg.fit`.
        basis: One of the bases of `Polynomial.coefficients`.
        noise_variance: The variance of a sample of weight 1: a number, or one per output. Pass 1
            if the weights are known inverse variances. By default the residuals estimate it.
    """
    check_option("basis", basis, BASES)
    task, indices = read(x, y, degree, p, weights, domain, ridge, dense=True)
    uncertainty = _uncertainty(task, indices, p, noise_variance)
    matrices, uncertain = _covariance(*uncertainty, indices=indices, basis=basis)
    check_variances(matrices, uncertain)
    return matrices


@compiled("indices", "basis")
def _covariance(
    roots: Array, box: Array, noise: Array, *, indices: IndexSet, basis: str
) -> tuple[Array, Array]:
    """The matrices, and which coefficients the noise moves at all."""
    shape = *noise.shape, len(indices)
    uncertain = (noise.reshape(-1, 1) > 0) & (roots != 0).any(axis=2)
    roots = jax.vmap(lambda root: from_chebyshev(basis, indices, None, box, root))(roots)
    # The sizes come in last: a square may leave the range of floats where the result does not.
    units = magnitude(roots, 2)
    sizes = noise.reshape(-1, 1, 1) * units
    matrices = matmul(roots / units, (roots / units).swapaxes(1, 2)) * (
        sizes * sizes.swapaxes(1, 2)
    )
    return matrices.reshape(*shape, len(indices)), uncertain.reshape(shape)


@entry_point
def standard_error(
    x: ArrayLike | Grid,
    y: ArrayLike,
    degree: ArrayLike | IndexSet,
    at: ArrayLike | Grid,
    *,
    p: float = 2,
    weights: ArrayLike | None = None,
    domain: Bounds | None = None,
    ridge: ArrayLike = 0.0,
    noise_variance: ArrayLike | None = None,
) -> Array:
    """The standard deviation of the fit's value at the points ``at``, shaped like ``poly(at)``.

    The other arguments and the assumptions are those of `covariance`. For the spread of a new
    measurement, add its own variance to the square of this.
    """
    task, indices = read(x, y, degree, p, weights, domain, ridge, dense=True)
    roots, box, noise = _uncertainty(task, indices, p, noise_variance)
    return evaluate_at(
        partial(_standard_error, roots, box, noise, indices=indices),
        at,
        indices.dim,
        elementwise=task.samples.elementwise,
        like=noise,
        names=variable_names(x),
        width=noise.size,
    )


@compiled("indices")
@per_platform
def _standard_error(
    roots: Array, box: Array, noise: Array, at: Array | Grid, *, indices: IndexSet
) -> Array:
    points = as_rows(at)
    roots, box, noise = (a.astype(points.dtype) for a in (roots, box, noise))

    def part(rows: Array) -> Array:
        terms = dense_design(indices.exponents, to_reference(rows, box).T).terms
        spread = matmul(roots.swapaxes(1, 2), terms[None])
        return norm(spread, 1).T * noise.reshape(1, -1)

    values = map_rows(part, points, chunk_rows(len(roots) * len(indices)))
    return values.reshape(shape_of(at) + noise.shape)
