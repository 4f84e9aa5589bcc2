"""Least-squares regression of l_p degree."""

from dataclasses import replace
from typing import Any, Literal, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec
from numpy.typing import ArrayLike

from jaxreg._basis.evaluate import evaluate
from jaxreg._core import limits, padding
from jaxreg._core.containers import Names
from jaxreg._core.convert import check_option, is_traced
from jaxreg._core.linalg import norm, to_columns
from jaxreg._core.sharding import compiled, quickly_compiled, spec_of
from jaxreg._fit import faults
from jaxreg._fit.degree import choose_degree
from jaxreg._fit.info import FitInfo, Result, present
from jaxreg._fit.samples import Samples
from jaxreg._fit.task import Task, check_dense, read_task
from jaxreg._model.polynomial import Form, Polynomial, as_fitted
from jaxreg._solve import scattered, separable
from jaxreg._solve.problem import SEPARABLE, Problem, residual_norms
from jaxreg._space.domain import Bounds
from jaxreg._space.grid import Grid
from jaxreg._space.index_set import IndexSet
from jaxreg._space.names import variable_names

SOLVERS = ("auto", "qr", "lstsq")
# Up to this size of the regression matrix, compiling is what a plain call waits for.
_QUICK_ENTRIES = 2**20


@overload
def fit(
    x: ArrayLike | Grid,
    y: ArrayLike,
    degree: ArrayLike | IndexSet | Literal["auto"],
    *,
    p: float = ...,
    weights: ArrayLike | None = ...,
    domain: Bounds | None = ...,
    ridge: ArrayLike = ...,
    solver: str = ...,
    full: Literal[False] = ...,
) -> Polynomial: ...


@overload
def fit(
    x: ArrayLike | Grid,
    y: ArrayLike,
    degree: ArrayLike | IndexSet | Literal["auto"],
    *,
    p: float = ...,
    weights: ArrayLike | None = ...,
    domain: Bounds | None = ...,
    ridge: ArrayLike = ...,
    solver: str = ...,
    full: Literal[True],
) -> tuple[Polynomial, FitInfo]: ...


def fit(
    x: ArrayLike | Grid,
    y: ArrayLike,
    degree: ArrayLike | IndexSet | Literal["auto"],
    *,
    p: float = 2,
    weights: ArrayLike | None = None,
    domain: Bounds | None = None,
    ridge: ArrayLike = 0.0,
    solver: str = "auto",
    full: bool = False,
) -> Polynomial | tuple[Polynomial, FitInfo]:
    """Fit a polynomial to samples by least squares.

    It minimises ``sum(weights * abs(y - poly(x)) ** 2) + ridge * sum(abs(c) ** 2)`` for each
    output, where ``c`` are the Chebyshev coefficients on the domain, the constant included. It
    works under ``jit`` and ``vmap``, and has derivatives of any order in ``x``, ``y``,
    ``weights``, ``ridge`` and ``domain``.

    Args:
        x: Points ``(N, dim)``, ``(N,)`` in one dimension, or a `Grid`.
        y: Values ``(N, *out)``, or ``(n0, n1, ..., *out)`` on a grid; real or complex.
        degree: An integer, one per axis, an `IndexSet` or, outside ``jit``, ``"auto"`` to
            choose it by the leave-one-out error; see `diagnostics.degree_curve`.
        p: The norm that measures the degree: 1 total, 2 Euclidean, infinity maximum.
        weights: Factors of the squared residuals (1 / variance), one per sample or shaped like
            ``y``. A sample of weight 0 is ignored, even if it is NaN.
        domain: ``(lower, upper)``, numbers or one per axis. The default is the box around the
            samples that have weight.
        ridge: The strength of the penalty, at least 0.
        solver: ``"auto"`` takes the fastest route that is accurate. ``"qr"`` starts at the QR
            route. ``"lstsq"`` calls ``jnp.linalg.lstsq`` on the Lagrange matrix.
        full: Also return a `FitInfo`.

    Returns:
        A `Polynomial`, and with ``full`` its `FitInfo`.

    Raises:
        ValueError: For bad shapes or options, too few samples, NaN or infinite samples, or bad
            weights. Traced values cannot raise: the outputs they spoil are NaN, with ``ok`` false.

    Example:
        >>> poly = jaxreg.fit([10, 11, 12, 13, 14], [100, 121, 144, 169, 196], 2)
        >>> round(float(poly(20.0)))
        400
    """
    check_option("solver", solver, SOLVERS)
    task = read_task(x, y, weights, domain, ridge)
    if isinstance(degree, str):
        check_option("degree", degree, ["auto"])
        degree = choose_degree(task, p)
    indices, names = task.terms(degree, p), variable_names(x)
    poly, info = fit_task(task.without_starved(indices), indices, p, solver, bool(full), names)
    poly = as_fitted(poly, names, task.domain)
    return (poly, info) if full else poly


def fit_task(
    task: Task, indices: IndexSet, p: float, solver: str, full: bool, names: Names = None
) -> tuple[Polynomial, FitInfo]:
    """Solve, and on concrete data raise or warn of any fault. Residual norms need ``full``."""
    method = _choose_method(task, indices, solver)

    def run(task: Task, method: str) -> tuple[Polynomial, FitInfo]:
        quick = task.samples.count * len(indices) <= _QUICK_ENTRIES and padding.is_plain(task)
        kernel = quickly_compiled(_fit, "indices", "method", "full") if quick else _fit
        return kernel(task.padded(indices), indices=indices, method=method, full=full)

    if is_traced(task) or padding.is_staging():
        return run(task, method)
    # On concrete data the slower routes are compiled only once a fit turns out to need them.
    poly, info = run(task, "cholesky" if method == "auto" else method)
    if _all_ok(info.ok, task.samples):
        return poly, info
    samples = task.samples
    faults.check_values(samples)
    if not task.ridged:
        faults.check_enough(faults.fewest_samples(samples), indices, p)
    if method == "auto":
        method = "qr"
        poly, info = run(task, method)
    if not _all_ok(jnp.isfinite(poly._series).all(axis=0), samples):
        raise faults.overflow_error(samples.dtype)
    if _all_ok(info.ok, samples):
        return poly, info
    rank = int(jnp.where(faults.sample_counts(samples) > 0, info.rank, len(indices)).min())
    if samples.weights is not None:
        equal = replace(samples, weights=(samples.weights > 0).astype(samples.dtype))
        if _all_ok(run(replace(task, samples=equal), method)[1].ok, samples):
            faults.warn_of_stiff_weights(samples, indices, rank)
            return poly, info
    faults.warn_of_lost_rank(samples, indices, rank, names)
    return poly, info


def _all_ok(flags: Array, samples: Samples) -> bool:
    """Whether the flag of every output is set, but for outputs that were set aside."""
    if not faults.on_this_host(flags):
        return bool(flags.all())
    ok = np.asarray(flags)
    if ok.all():
        return True
    absent = faults.sample_counts(samples) == 0
    return bool((ok | absent).all() and not absent.all())


def _choose_method(task: Task, indices: IndexSet, solver: str) -> str:
    if solver == "auto" and task.separates(indices):
        return "separable"
    check_dense(indices)
    if solver == "lstsq":
        entries, what = task.samples.count * len(indices), "The regression matrix has {} entries"
        limits.check_size(what, entries, limits.MAX_MATRIX_ENTRIES, 'Use solver="auto".')
    return solver


def _layout(shapes: Any, task: Task, **options: Any) -> Any:
    """Whatever has the output axes is sharded over them as ``y`` is."""
    outputs = spec_of(task.samples.y)[len(task.samples.shape) :]
    whole, series = PartitionSpec(), PartitionSpec(None, *outputs)
    info = jax.tree.map(lambda a: PartitionSpec(*outputs[: a.ndim]), shapes[1])
    return Polynomial.tree_unflatten(shapes[0]._form, (series, whole)), info


@compiled("indices", "method", "full", layout=_layout)
def _fit(task: Task, *, indices: IndexSet, method: str, full: bool) -> tuple[Polynomial, FitInfo]:
    samples, box = task.samples, task.box()

    def on_points(problem: Problem, scale: Array) -> Result:
        solution = scattered.solve(problem, indices=indices, method=method, ridged=task.ridged)
        columns = solution.coefficients
        norms = residual_norms(problem, columns, indices=indices) if full else 0 * columns[0]
        return Result(
            columns, norms * jnp.sqrt(scale), solution.rank, solution.condition, solution.route
        )

    if method == "separable":
        result = jax.tree.map(lambda a: a[None], _on_grid(samples, box, indices, full))
    else:
        result = task.over_groups(on_points, box)
    form = Form(indices, len(samples.output_shape), samples.elementwise)
    return present(result, form, box, samples.y[(0,) * len(samples.shape)])


def _on_grid(samples: Samples, box: Array, indices: IndexSet, full: bool) -> Result:
    values = to_columns(samples.y, samples.dim)
    factor = separable.factor_grid(indices, samples.x, box, samples.lengths)
    columns = separable.solve_grid(indices, factor, values)
    norms = 0 * columns[0]
    if full:
        residual = values - evaluate(indices, columns, box, samples.x)
        real = separable.real_samples(samples.shape, samples.lengths)
        norms = norm(jnp.where(real[..., None], residual, 0), tuple(range(samples.dim)))
    rank = factor.kept.sum(dtype=jnp.int32)
    return Result(columns, norms, rank, factor.condition, jnp.int32(SEPARABLE))
