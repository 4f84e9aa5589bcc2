"""A fit with its samples and its factor, and the compiled programs that read them."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import jax.numpy as jnp
from jax import Array

from jaxreg._core.linalg import from_columns, matmul
from jaxreg._core.sharding import compiled
from jaxreg._diagnostics import few, hat
from jaxreg._fit.info import FitInfo
from jaxreg._input.task import Task
from jaxreg._model.polynomial import Polynomial
from jaxreg._solve.groups import over_groups
from jaxreg._solve.penalty import without_left_out
from jaxreg._solve.problem import Problem, Solution
from jaxreg._space.index_set import IndexSet

# With fewer degrees of freedom than this, the residuals are rounding or the ridge's bias.
_LEAST_FREEDOM = 0.01

T = TypeVar("T")


class Solved(NamedTuple):
    """The `Task` as it was padded, and what its fit has left, stacked over the G groups."""

    task: Task
    box: Array
    solution: Solution
    inverse: Array  # (G, K, K): T of `hat.py`, for the weights as `over_groups` scales them

    def over_groups(self, f: Callable[[Problem, Array, Solution, Array], T]) -> T:
        """Stack ``f(problem, scale, solution, inverse)``."""
        return over_groups(self.task, f, self.box, self.solution, self.inverse)


def with_factor(task: Task) -> Task:
    """The task whose fit `solved` can read."""
    return dataclasses.replace(task, keeps_solution=True)


def solved(task: Task, poly: Polynomial, info: FitInfo) -> Solved:
    """From a task `with_factor`, and its fit."""
    assert info._solution is not None
    padded = task.padded()
    inverse = _inverse(padded, poly._box, info._solution, indices=poly.index_set)
    return Solved(padded, cast(Array, poly._box), info._solution, inverse)


@compiled("indices")
def _inverse(task: Task, box: Array, solution: Solution, *, indices: IndexSet) -> Array:
    def group(problem: Problem, _: Array, solution: Solution) -> Array:
        return hat.inverse_factor(indices, problem, solution)

    return over_groups(task, group, box, solution)


@compiled("indices")
def leverages(fit: Solved, *, indices: IndexSet) -> Array:
    """Shaped like the samples or, where outputs have their own weights, like y."""
    samples = fit.task.samples
    values = fit.over_groups(
        lambda one, _, __, inverse: hat.leverages(one, inverse, indices=indices)
    )
    return values.T.reshape(samples.y.shape if len(values) > 1 else samples.shape)


@compiled("indices")
def left_out(fit: Solved, *, indices: IndexSet) -> Array:
    """The leave-one-out residuals, shaped like y."""
    samples = fit.task.samples
    errors = fit.over_groups(lambda one, _, *factors: hat.left_out(indices, one, *factors))
    columns = errors.swapaxes(0, 1).reshape(*samples.shape, -1)
    return from_columns(columns, samples.y, len(samples.shape))


class Spread(NamedTuple):
    """For each group at unit noise, the covariance of c is ``root @ overlap @ root.T``."""

    root: Array  # (G, K, K)
    overlap: Array | None  # (G, K, K); None for the identity
    freedom: Array  # (G,): what the residuals' squares sum to at unit noise, or NaN


def _count(problem: Problem) -> Array:
    """The number of samples with weight."""
    if problem.w is None:
        return jnp.asarray(len(problem.x), problem.x.dtype)
    return (problem.w > 0).sum(dtype=problem.x.dtype)


@compiled("indices")
def spread(fit: Solved, *, indices: IndexSet) -> Spread:
    """How noise in the samples spreads to the coefficients and the residuals."""

    def group(problem: Problem, scale: Array, solution: Solution, inverse: Array) -> Spread:
        root, overlap = inverse.T, None
        freedom = _count(problem) - len(indices)
        if fit.task.ridged:  # The trace of (I - H)^2, where H has the spectrum of the overlap.
            overlap = hat.overlap(problem, inverse, indices=indices)
            freedom = _count(problem) - 2 * jnp.trace(overlap) + jnp.square(overlap).sum()
            usual = root, overlap
            root, overlap = few.where_few(few.covariance_root, indices, problem, solution, usual)
        freedom = jnp.where(freedom > _LEAST_FREEDOM, freedom, jnp.nan)
        return Spread(without_left_out(problem.ridge, root) / jnp.sqrt(scale), overlap, freedom)

    return fit.over_groups(group)


def sandwich(rows: Array, overlap: Array | None) -> Array:
    """``rows @ overlap @ rows.T``, for stacks of both."""
    left = rows if overlap is None else matmul(rows, overlap)
    return matmul(left, rows.swapaxes(-1, -2))


@compiled("indices")
def log_evidence(fit: Solved, residual_norm: Array, noise: Array, *, indices: IndexSet) -> Array:
    """``log p(y)`` for each output. With n samples, and ``S = |r|^2 + c^T ridge c``, it is

    ``-(n log(2 pi noise^2) - sum(log w) + log det G - sum(log ridge) + S / noise^2) / 2``.
    """
    parts = 2 if jnp.iscomplexobj(fit.task.samples.y) else 1  # which share the noise's variance
    known = ~jnp.isnan(noise)
    levels = jnp.where(known, noise, 1).reshape(len(fit.inverse), -1)
    norms = jnp.where(known, residual_norm, 0).reshape(levels.shape)

    def group(
        problem: Problem,
        scale: Array,
        solution: Solution,
        inverse: Array,
        level: Array,
        norm: Array,
    ) -> Array:
        unit = level / jnp.sqrt(scale)  # the noise of a sample of the problem's weight 1
        series = solution.coefficients.reshape(len(inverse), len(unit), parts) / unit[None, :, None]
        penalty = jnp.reshape(problem.ridge, (-1, 1, 1)) * jnp.square(series)
        squares = jnp.square(norm / level) + penalty.sum(axis=(0, 2))
        volume = _count(problem) * (math.log(2 * math.pi / parts) + 2 * jnp.log(unit))
        if problem.w is not None:
            volume -= jnp.log(jnp.where(problem.w > 0, problem.w, 1)).sum()
        shrinkage = _log_shrinkage(problem.ridge, inverse)
        shrinkage = few.where_few(few.log_shrinkage, indices, problem, solution, shrinkage)
        return -parts / 2 * (volume + shrinkage + squares)

    values = over_groups(fit.task, group, fit.box, fit.solution, fit.inverse, levels, norms)
    return jnp.where(known, values.reshape(noise.shape), jnp.nan)


def _log_shrinkage(ridge: Array, inverse: Array) -> Array:
    """``log det G - sum(log ridge)``, term by term. It is infinite where a ridge is 0."""
    free = jnp.ravel(ridge) == 0
    shares = jnp.abs(jnp.diagonal(inverse)) * jnp.sqrt(jnp.where(free, 1, jnp.ravel(ridge)))
    return -2 * jnp.log(shares).sum() + jnp.where(free.any(), jnp.inf, 0).astype(inverse.dtype)
