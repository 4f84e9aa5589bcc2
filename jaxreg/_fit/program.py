"""The compiled program of a fit: from a task to the problems of the solvers, and back."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from jaxreg._basis.evaluate import evaluate
from jaxreg._constraints.impose import solve_within
from jaxreg._core.convert import PyTree
from jaxreg._core.linalg import nan_unless, norm, to_columns
from jaxreg._core.sharding import compiled, spec_of
from jaxreg._fit.huber import Robust, solve_huber
from jaxreg._fit.info import FitInfo, Result, present
from jaxreg._input.samples import Samples
from jaxreg._input.task import Task
from jaxreg._least_squares import separable
from jaxreg._model.polynomial import Form, Polynomial
from jaxreg._solve.groups import over_groups
from jaxreg._solve.penalty import unless_left_out_are_needed, without_left_out
from jaxreg._solve.problem import SEPARABLE, Problem, residual_norms
from jaxreg._space.index_set import IndexSet


def _layout(shapes: tuple[Polynomial, FitInfo], task: Task, **options: object) -> PyTree:
    """Whatever has the output axes is sharded over them as ``y`` is."""
    outputs = spec_of(task.samples.y)[len(task.samples.shape) :]
    whole = PartitionSpec()
    series = PartitionSpec(None, *outputs)
    info = jax.tree.map(lambda a: PartitionSpec(*outputs[: a.ndim]), shapes[1])
    if info.robust_weights is not None:
        info = dataclasses.replace(info, robust_weights=PartitionSpec(*spec_of(task.samples.y)))
    info = dataclasses.replace(info, _solution=jax.tree.map(lambda _: whole, shapes[1]._solution))
    if info.active is not None:
        info = dataclasses.replace(info, active=series)
    return Polynomial.tree_unflatten(shapes[0]._form, (series, whole)), info


@compiled("indices", "solver", "full", layout=_layout)
def fit_program(
    task: Task, *, indices: IndexSet, solver: str, full: bool
) -> tuple[Polynomial, FitInfo]:
    """The fit and its report. Faults show as NaN and in ``ok``."""
    samples = task.samples
    box = task.box()
    robust = None
    if solver == "separable":
        result = jax.tree.map(lambda a: a[None], _on_grid(samples, box, indices, full))
    else:
        result, robust = _on_points(task, box, indices, solver, full)
    form = Form(indices, len(samples.output_shape), samples.elementwise)
    poly, info = present(result, form, box, samples.y[(0,) * len(samples.shape)])
    if task.listed:
        info = dataclasses.replace(info, active=_active_constraints(task, result.active))
    if robust is None:
        return poly, info
    return poly, dataclasses.replace(
        info,
        ok=info.ok & robust.converged.reshape(samples.output_shape),
        robust_weights=robust.weights.reshape(-1, samples.count).T.reshape(samples.y.shape),
        scale=robust.scale.reshape(samples.output_shape),
    )


def _active_constraints(task: Task, binding: Array | None) -> Array:
    """Which constraints bind, ``(listed, *out)``, from which bounds do, ``(G, bounds, M)``."""
    out = task.samples.output_shape
    active = jnp.zeros((task.listed, *out), bool)
    for place, bound in enumerate(task.bounds):
        if binding is not None and bound.source is not None:
            active = active.at[bound.source].max(binding[:, place].reshape(*out, -1).any(axis=-1))
    return active


def _on_grid(samples: Samples, box: Array, indices: IndexSet, full: bool) -> Result:
    values = to_columns(samples.y, samples.dim)
    axes = separable.factor_grid(indices, samples.grid, box, samples.lengths)
    columns = separable.solve_grid(indices, axes, values)
    norms = 0 * columns[0]
    if full:
        residual = values - evaluate(indices, columns, box, samples.grid)
        real = separable.real_samples(samples.shape, samples.lengths)
        norms = norm(jnp.where(real[..., None], residual, 0), tuple(range(samples.dim)))
    rank = axes.kept.sum(dtype=jnp.int32)
    return Result(columns, norms, rank, axes.condition, jnp.int32(SEPARABLE))


def _on_points(
    task: Task, box: Array, indices: IndexSet, solver: str, full: bool
) -> tuple[Result, Robust | None]:
    solve = partial(solve_within, indices=indices, solver=solver, ridged=task.ridged)

    def group(
        problem: Problem, scale: Array, slopes: tuple[Array, Array] | None, limits: list[Array]
    ) -> tuple[Result, Robust | None]:
        pairs = zip(task.bounds, limits, strict=True)
        bounds = [dataclasses.replace(bound, values=values) for bound, values in pairs]
        if slopes is not None:
            weights = slopes[1] if problem.w is None else slopes[1] * problem.w[:, None]
            problem = problem._replace(slopes=slopes[0], slope_weights=weights)
        if task.robust:
            solution, active, robust = solve_huber(indices, solve, problem, bounds)
            robust = robust._replace(scale=robust.scale * jnp.sqrt(scale))
        else:
            solution, active = solve(problem, bounds)
            robust = None
        columns = solution.coefficients
        if bounds:
            columns = unless_left_out_are_needed(problem, columns)
        columns = without_left_out(problem.ridge, columns)
        norms = residual_norms(problem, columns, indices=indices) if full else 0 * columns[0]
        report = solution.rank, solution.condition, solution.route
        kept = solution._replace(coefficients=columns) if task.keeps_solution else None
        return Result(columns, norms * jnp.sqrt(scale), *report, active, kept), robust

    if task.robust:  # Each output gets its own weights.
        task = dataclasses.replace(task, samples=task.samples.with_own_weights())
    groups = task.samples.grouped()[1].shape[1]
    limits = [to_columns(jnp.asarray(bound.values)) for bound in task.bounds]
    limits = [values.reshape(len(values), groups, -1) for values in limits]
    extras = _reference_slopes(task, box, indices, groups), limits
    return over_groups(task, group, box, *jax.tree.map(lambda a: a.swapaxes(0, 1), extras))


def _reference_slopes(
    task: Task, box: Array, indices: IndexSet, groups: int
) -> tuple[Array, Array] | None:
    """The slopes on the reference box, ``(N, G, dim, M)``, and their weights ``(N, G, dim)``."""
    samples = task.samples
    half = (box[1] - box[0]) / 2
    if samples.slopes is None or samples.slope_weights is None:
        return None
    count = samples.count
    dim = samples.dim
    leading = len(samples.shape)
    slopes = to_columns(jnp.moveaxis(samples.slopes, -1, leading), leading + 1)
    slopes = slopes.reshape(count, dim, groups, -1).swapaxes(1, 2) * half[None, None, :, None]
    weights = jnp.broadcast_to(samples.slope_weights.reshape(count, -1, dim), slopes.shape[:3])
    # Slopes of degree n are about n times as large as values, so by default they count 1 / n^2.
    unit = half if task.slopes_in_units else np.maximum(indices.degrees, 1).astype(half.dtype)
    return slopes, nan_unless(weights >= 0, weights / unit[None, None] ** 2)
