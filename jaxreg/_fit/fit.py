"""Least-squares regression of l_p degree."""

from functools import partial
from typing import Any, Literal, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec
from numpy.typing import ArrayLike

from jaxreg._basis.evaluate import evaluate
from jaxreg._core import limits
from jaxreg._core.convert import check_option, is_traced
from jaxreg._core.linalg import from_columns, safe_sqrt, to_columns
from jaxreg._core.sharding import compiled, spec_of
from jaxreg._fit import faults
from jaxreg._fit.info import FitInfo
from jaxreg._fit.samples import Samples, read_ridge, read_samples, valid_weights
from jaxreg._model.polynomial import Form, Polynomial, assemble
from jaxreg._solve import scattered, separable
from jaxreg._solve.problem import SEPARABLE, Problem, residual_squares
from jaxreg._space.domain import as_box
from jaxreg._space.grid import Grid
from jaxreg._space.index_set import IndexSet, as_index_set

SOLVERS = ("auto", "qr", "lstsq")


@overload
def fit(
    x: ArrayLike | Grid,
    y: ArrayLike,
    degree: ArrayLike | IndexSet,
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
    degree: ArrayLike | IndexSet,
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
    degree: ArrayLike | IndexSet,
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
        degree: An integer, one per axis, or an `IndexSet`.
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
    samples = read_samples(x, y, weights)
    indices = as_index_set(degree, samples.dim, p)
    box = None if domain is None else as_box(domain, samples.dim, samples.dtype)
    penalty = read_ridge(ridge, samples.dtype)
    ridged = is_traced(penalty) or bool(np.asarray(penalty) > 0)
    if not ridged:
        faults.check_enough(samples.count, indices, p)
    method = _choose_method(samples, indices, solver, ridged)
    run = partial(_fit, samples, box, penalty, indices=indices, full=bool(full))

    # On concrete data the slower routes are compiled only once a fit turns out to need them.
    lazy = method == "auto" and not is_traced(samples, box, penalty)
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
            labels = getattr(x, "columns", None)
            faults.warn_of_lost_rank(samples, indices, int(info.rank.min()), labels)
    return (poly, info) if full else poly


def _choose_method(samples: Samples, indices: IndexSet, solver: str, ridged: bool) -> str:
    plain_grid = isinstance(samples.x, Grid) and samples.weights is None and not ridged
    if solver == "auto" and plain_grid and separable.suits(indices, samples.x):
        return "separable"
    limits.check_size(
        "This fit needs a dense factorisation for {} coefficients",
        len(indices),
        limits.MAX_DENSE_COEFFICIENTS,
        "Lower the degree or p, use jaxreg.fit_adaptive, or fit a Grid without weights or ridge.",
    )
    if solver != "lstsq":
        return solver
    entries, what = samples.count * len(indices), "The regression matrix has {} entries"
    limits.check_size(what, entries, limits.MAX_MATRIX_ENTRIES, 'Use solver="auto".')
    return "lstsq+ridge" if ridged else "lstsq"


def _layout(shapes: Any, samples: Samples, *args: Any, **options: Any) -> Any:
    """Whatever has the output axes is sharded over them as ``y`` is."""
    outputs = spec_of(samples.y)[len(samples.shape) :]
    poly, info, ok = jax.tree.map(lambda _: PartitionSpec(), shapes)
    per_output = jax.tree.map(lambda a: PartitionSpec(*outputs[: a.ndim]), shapes[1])
    return assemble(poly._form, PartitionSpec(None, *outputs), PartitionSpec()), per_output, ok  # type: ignore[arg-type]


@compiled("indices", "method", "full", layout=_layout)
def _fit(
    samples: Samples, box: Array | None, ridge: Array, *, indices: IndexSet, method: str, full: bool
) -> tuple[Polynomial, FitInfo, Array]:
    box = samples.bounding_box() if box is None else box
    if method == "separable":
        columns, squares, rank, condition, route = _fit_grid(samples, box, indices, full)
    else:
        columns, squares, rank, condition, route = _fit_points(
            samples, box, ridge, indices, method, full
        )
    out = samples.output_shape
    series = from_columns(columns, samples.y, len(samples.shape))
    finite = jnp.isfinite(series).all(axis=0)
    # A factor, not a selection, so that the derivatives of a spoilt output are NaN too.
    series = series * jnp.where(finite, 1, jnp.nan).astype(series.dtype)[None]
    rank, condition, route = (
        a.reshape(out if a.size > 1 else ()) for a in (rank, condition, route)
    )
    norm = safe_sqrt(squares.reshape(*out, -1).sum(axis=-1))
    info = FitInfo(norm, rank, condition, finite & (rank == len(indices)), route)
    poly = assemble(Form(indices, len(out), samples.elementwise), series, box)
    return poly, info, info.ok.all()


def _fit_grid(samples: Samples, box: Array, indices: IndexSet, full: bool) -> tuple[Array, ...]:
    values = to_columns(samples.y, samples.dim)
    columns, rank, condition = separable.solve_grid(indices, samples.x, values, box)
    squares = jnp.zeros_like(columns[0])
    if full:
        residual = values - evaluate(indices, columns, box, samples.x)
        squares = jnp.square(residual).sum(axis=range(samples.dim))
    return columns, squares, rank, condition, jnp.int32(SEPARABLE)


def _fit_points(
    samples: Samples, box: Array, ridge: Array, indices: IndexSet, method: str, full: bool
) -> tuple[Array, ...]:
    points, values, weights = samples.grouped()

    def group(y: Array, w: Array | None) -> tuple[Array, ...]:
        valid, scale = ridge >= 0, jnp.ones((), ridge.dtype)
        if w is not None:
            valid, scale = valid & valid_weights(w[:, None])[0], lax.stop_gradient(w.max())
        # A NaN box spoils the Gram matrix, which also keeps the slower routes from running.
        spoilt = box * jnp.where(valid, 1, jnp.nan).astype(box.dtype)
        problem = Problem(points, y, None if w is None else w / scale, spoilt, ridge / scale)
        solution = scattered.solve(indices, method, problem)
        columns = solution.coefficients
        squares = jnp.zeros_like(columns[0])
        if full:
            squares = scale * residual_squares(indices, problem, columns)
        return columns, squares, solution.rank, solution.condition, solution.route

    if values.shape[1] == 1:
        return group(values[:, 0], None if weights is None else weights[:, 0])
    columns, *rest = jax.vmap(group, in_axes=1)(values, weights)
    return columns.swapaxes(0, 1).reshape(len(indices), -1), *rest
