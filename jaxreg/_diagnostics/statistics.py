"""Single statistics of a fit, and the leave-one-out error of every degree."""

from typing import Any

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxreg._core.convert import is_traced
from jaxreg._core.kernel import per_platform
from jaxreg._core.padding import trim
from jaxreg._core.sharding import compiled
from jaxreg._core.transfers import entry_point
from jaxreg._diagnostics import degree_curve as degrees
from jaxreg._diagnostics import solved as programs
from jaxreg._diagnostics.factor import read
from jaxreg._diagnostics.fit_statistics import statistics
from jaxreg._diagnostics.solved import solved, with_factor
from jaxreg._fit.run import fit_task, run_program
from jaxreg._input import faults
from jaxreg._input.samples import NO_VALUES
from jaxreg._input.task import Task, check_ridge, read_task
from jaxreg._least_squares import nested, separable
from jaxreg._model.polynomial import Polynomial
from jaxreg._space.domain import BoxLike
from jaxreg._space.grid import Grid
from jaxreg._space.index_set import IndexSet, as_index_set


@compiled("indices")
@per_platform
def _grid_leverages(task: Task, *, indices: IndexSet) -> Array:
    """Those of a task that separates, without any K x K matrix."""
    axes = separable.factor_grid(indices, task.samples.grid, task.box(), task.samples.lengths)
    return axes.leverages(axes.kept)[..., 0]


@compiled("indices")
def _grid_left_out(task: Task, poly: Polynomial, *, indices: IndexSet) -> Array:
    samples = task.samples
    leverage = _grid_leverages(task, indices=indices)
    leverage = leverage.reshape(leverage.shape + (1,) * len(samples.output_shape))
    return nested.left_out(samples.y - poly(samples.query), leverage)


@entry_point
def leverages(
    x: ArrayLike | Grid,
    degree: ArrayLike | IndexSet,
    *,
    p: float = 2,
    weights: ArrayLike | None = None,
    domain: BoxLike | None = None,
    ridge: ArrayLike = 0.0,
) -> Array:
    """How much each sample's own value moves the fit there, from 0 to 1: the hat matrix's diagonal.

    Args:
        x, degree, p, weights, domain, ridge: As in `jaxreg.fit`.

    Returns:
        Shape ``(N,)``, or that of the grid. With weights or ridges for each output, the axes
        ``out`` follow.

    Raises:
        ValueError: As `jaxreg.fit` does.

    Example:
        >>> jaxreg.diagnostics.leverages([0.0, 1.0, 2.0], 1).round(3).tolist()  # doctest: +ELLIPSIS
        [0.833..., 0.333..., 0.833...]
    """
    like_y = NO_VALUES
    shape = x.shape if isinstance(x, Grid) else np.shape(x)[:1]
    out = np.shape(weights)[len(shape) :] if weights is not None else ()
    if len(out) in (0, np.ndim(ridge) - 1):
        out = np.broadcast_shapes(out, np.shape(ridge)[1:])
    if out:
        like_y = np.zeros(shape + out, bool)
    task, indices = read(x, like_y, degree, p, weights, domain, ridge, dense=False)
    if task.separates(indices):
        padded = task.padded(indices)
        values = _grid_leverages(padded, indices=indices)
        return trim(values, padded.samples.shape, task.samples.shape)
    task = with_factor(task)
    fit = solved(task, *run_program(task, indices=indices, solver="auto", full=False))
    values = programs.leverages(fit, indices=indices)
    return trim(values, fit.task.samples.shape, task.samples.shape)


@entry_point
def leave_one_out(
    x: ArrayLike | Grid,
    y: ArrayLike,
    degree: ArrayLike | IndexSet,
    *,
    p: float = 2,
    weights: ArrayLike | None = None,
    domain: BoxLike | None = None,
    ridge: ArrayLike = 0.0,
) -> Array:
    """Each sample's value minus its prediction from all other samples. It takes one fit, not N.

    Args:
        x, y, degree, p, weights, domain, ridge: As in `jaxreg.fit`.

    Returns:
        An array shaped like ``y``; infinite where the fit cannot do without that sample.

    Raises:
        ValueError: As `jaxreg.fit` does.

    Example:
        >>> errors = jaxreg.diagnostics.leave_one_out([0.0, 1.0, 2.0, 3.0], [0.0, 2.0, 2.0, 4.0], 1)
        >>> [round(float(error), 3) for error in errors]
        [-0.667, 0.857, -0.857, 0.667]
    """
    task, indices = read(x, y, degree, p, weights, domain, ridge, dense=False)
    if task.separates(indices):
        padded = task.padded(indices)
        poly = fit_task(task, indices, p, "auto", False)[0]
        errors = _grid_left_out(padded, poly, indices=indices)
        return trim(errors, padded.samples.shape, task.samples.shape)
    task = with_factor(task)
    fit = solved(task, *fit_task(task, indices, p, "auto", False))
    errors = programs.left_out(fit, indices=indices)
    return trim(errors, fit.task.samples.shape, task.samples.shape)


@entry_point
def degree_curve(
    x: ArrayLike | Grid,
    y: ArrayLike,
    max_degree: int | IndexSet | None = None,
    *,
    p: float = 2,
    weights: ArrayLike | None = None,
    domain: BoxLike | None = None,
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

    Raises:
        ValueError: For bad shapes or options or, in a plain call, NaN or infinite samples or bad
            weights.
        TypeError: If ``max_degree`` is left out under ``jit`` or on traced data.

    Example:
        >>> curve = jaxreg.diagnostics.degree_curve([0.0, 1.0, 2.0, 3.0], [0.0, 2.0, 2.0, 4.0], 1)
        >>> [round(float(error), 3) for error in curve]
        [1.886, 0.768]
    """
    task = read_task(x, y, weights, domain, ridge)
    if max_degree is None:
        check_ridge(task.ridge, None)
        return degrees.scan_candidates(task, p).curves.left_out
    if not is_traced(task):
        faults.check_values(task.samples)
    indices = as_index_set(max_degree, task.samples.dim, p)
    check_ridge(task.ridge, indices)
    return degrees.scan_degrees(task, indices, p).curves.left_out


@entry_point
def covariance(
    x: ArrayLike | Grid,
    y: ArrayLike,
    degree: ArrayLike | IndexSet,
    basis: str,
    *,
    p: float = 2,
    weights: ArrayLike | None = None,
    domain: BoxLike | None = None,
    ridge: ArrayLike = 0.0,
    noise_variance: ArrayLike | None = None,
) -> Array:
    """The covariance of the fitted coefficients under independent noise.

    It does not include the bias of a ridge or of too low a degree. A plain call warns of variances
    that underflow or overflow, as those of monomials soon do.

    Args:
        x, y, degree, p, weights, domain, ridge: As in `jaxreg.fit`.
        basis: One of the bases of `Polynomial.coefficients`.
        noise_variance: The variance of a sample of weight 1: a number, or one per output. Pass 1
            if the weights are known inverse variances. By default the residuals estimate it.

    Returns:
        Shape ``(*out, K, K)``; NaN where rank is lost.

    Raises:
        ValueError: As `statistics` and `FitStatistics.covariance` do.

    Example:
        >>> x, y = [0.0, 1.0, 2.0, 3.0], [0.0, 2.0, 2.0, 4.0]
        >>> matrix = jaxreg.diagnostics.covariance(x, y, 1, "monomial")
        >>> np.asarray(matrix, float).round(3).tolist()
        [[0.28, -0.12], [-0.12, 0.08]]
    """
    options: dict[str, Any] = {"p": p, "weights": weights, "domain": domain, "ridge": ridge}
    return statistics(x, y, degree, noise_variance=noise_variance, **options).covariance(basis)


@entry_point
def standard_error(
    x: ArrayLike | Grid,
    y: ArrayLike,
    degree: ArrayLike | IndexSet,
    at: ArrayLike | Grid,
    *,
    p: float = 2,
    weights: ArrayLike | None = None,
    domain: BoxLike | None = None,
    ridge: ArrayLike = 0.0,
    noise_variance: ArrayLike | None = None,
) -> Array:
    """The standard deviation of the fit's values, on the assumptions of `covariance`.

    For the spread of a new measurement, add its own variance to the square of this.

    Args:
        x, y, degree, p, weights, domain, ridge: As in `jaxreg.fit`.
        at: Points ``(..., dim)`` or a `Grid`, as the fitted polynomial ``poly`` takes them.
        noise_variance: As in `covariance`.

    Returns:
        An array shaped like ``poly(at)``; NaN where rank is lost.

    Raises:
        ValueError: As `statistics` and `FitStatistics.standard_error` do.

    Example:
        >>> x, y = [0.0, 1.0, 2.0, 3.0], [0.0, 2.0, 2.0, 4.0]
        >>> round(float(jaxreg.diagnostics.standard_error(x, y, 1, at=1.5)), 3)
        0.316
    """
    options: dict[str, Any] = {"p": p, "weights": weights, "domain": domain, "ridge": ridge}
    return statistics(x, y, degree, noise_variance=noise_variance, **options).standard_error(at)
