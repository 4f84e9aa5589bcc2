"""Least-squares regression of l_p degree."""

from functools import partial
from typing import Any, Literal, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec
from numpy.typing import ArrayLike

from jaxreg._basis.evaluate import evaluate
from jaxreg._core import limits
from jaxreg._core.convert import check_option, is_traced
from jaxreg._core.linalg import norm, to_columns
from jaxreg._core.sharding import compiled, spec_of
from jaxreg._fit import faults
from jaxreg._fit.degree import choose_degree
from jaxreg._fit.info import FitInfo, Result, present
from jaxreg._fit.samples import Samples
from jaxreg._fit.task import Task, check_dense, read_task
from jaxreg._model.polynomial import Form, Polynomial
from jaxreg._solve import scattered, separable
from jaxreg._solve.problem import SEPARABLE, Problem, residual_norms
from jaxreg._space.grid import Grid
from jaxreg._space.index_set import IndexSet

SOLVERS = ("auto", "qr", "lstsq")


@overload
def fit(
    x: ArrayLike | Grid,
    y: ArrayLike,
    degree: ArrayLike | IndexSet | Literal["auto"],
    *,
    p: float = ...,
    weights: ArrayLike | None = ...,
    domain: Any = ...,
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
    domain: Any = ...,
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
    domain: Any = None,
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
    labels = getattr(x, "columns", None)
    poly, info = fit_task(task, task.terms(degree, p), p, solver, bool(full), labels)
    return (poly, info) if full else poly


def fit_task(
    task: Task, indices: IndexSet, p: float, solver: str, full: bool, labels: Any = None
) -> tuple[Polynomial, FitInfo]:
    """Solve, and on concrete data raise or warn of any fault. Residual norms need ``full``."""
    samples, ridged = task.samples, task.ridged
    method = _choose_method(task, indices, solver)
    run = partial(_fit, task, indices=indices, full=full)

    # On concrete data the slower routes are compiled only once a fit turns out to need them.
    lazy = method == "auto" and not is_traced(task)
    poly, info, ok = run(method="cholesky" if lazy else method)
    if lazy and is_traced(ok):  # constants inside jit
        poly, info, ok = run(method=method)
    if not is_traced(ok) and not np.asarray(ok):
        faults.check_values(samples)
        if not ridged:
            faults.check_enough(faults.fewest_samples(samples), indices, p)
        if lazy:
            poly, info, ok = run(method="qr")
        if not jnp.isfinite(poly._series).all():
            raise faults.overflow_error(samples.dtype)
        if not np.asarray(ok):
            faults.warn_of_lost_rank(samples, indices, int(info.rank.min()), labels)
    return poly, info


def _choose_method(task: Task, indices: IndexSet, solver: str) -> str:
    if solver == "auto" and task.separates(indices):
        return "separable"
    check_dense(indices)
    if solver != "lstsq":
        return solver
    entries, what = task.samples.count * len(indices), "The regression matrix has {} entries"
    limits.check_size(what, entries, limits.MAX_MATRIX_ENTRIES, 'Use solver="auto".')
    return "lstsq+ridge" if task.ridged else "lstsq"


def _layout(shapes: Any, task: Task, **options: Any) -> Any:
    """Whatever has the output axes is sharded over them as ``y`` is."""
    outputs = spec_of(task.samples.y)[len(task.samples.shape) :]
    whole, series = PartitionSpec(), PartitionSpec(None, *outputs)
    info = jax.tree.map(lambda a: PartitionSpec(*outputs[: a.ndim]), shapes[1])
    return Polynomial.tree_unflatten(shapes[0]._form, (series, whole)), info, whole


@compiled("indices", "method", "full", layout=_layout)
def _fit(
    task: Task, *, indices: IndexSet, method: str, full: bool
) -> tuple[Polynomial, FitInfo, Array]:
    samples, box = task.samples, task.box()

    def on_points(problem: Problem, scale: Array) -> Result:
        solution = scattered.solve(problem, indices=indices, method=method)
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
    poly, info = present(result, form, box, samples.y[(0,) * len(samples.shape)])
    return poly, info, info.ok.all()


def _on_grid(samples: Samples, box: Array, indices: IndexSet, full: bool) -> Result:
    values = to_columns(samples.y, samples.dim)
    factor = separable.factor_grid(indices, samples.x, box)
    columns = separable.solve_grid(indices, factor, values)
    norms = 0 * columns[0]
    if full:
        norms = norm(values - evaluate(indices, columns, box, samples.x), tuple(range(samples.dim)))
    rank = factor.kept.sum(dtype=jnp.int32)
    return Result(columns, norms, rank, factor.condition, jnp.int32(SEPARABLE))
