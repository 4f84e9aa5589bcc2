"""What the diagnostics of samples share: reading their arguments, and the QR factor."""

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from jaxreg._core.chunks import chunk_rows
from jaxreg._core.convert import is_traced
from jaxreg._input import faults
from jaxreg._input.task import Task, check_dense, read_task
from jaxreg._least_squares.design import Dense, dense_design
from jaxreg._least_squares.factor import Factor
from jaxreg._least_squares.triangle import (
    Triangle,
)
from jaxreg._solve.problem import Chunked, Problem
from jaxreg._solve.qr import reduce_rows
from jaxreg._space.domain import BoxLike
from jaxreg._space.grid import Grid
from jaxreg._space.index_set import IndexSet


def read(
    x: ArrayLike | Grid,
    y: object,
    degree: ArrayLike | IndexSet,
    p: float,
    weights: ArrayLike | None,
    domain: BoxLike | None,
    ridge: ArrayLike,
    *,
    dense: bool,
) -> tuple[Task, IndexSet]:
    """Check the arguments as `fit` does; ``dense`` if even a grid needs a K x K matrix."""
    task = read_task(x, y, weights, domain, ridge)
    indices = task.terms(degree, p)
    if dense or not task.separates(indices):
        check_dense(indices)
    task = task.without_starved(indices)
    if not is_traced(task):
        faults.check_values(task.samples)
        if not task.ridged:
            faults.check_enough(faults.fewest_samples(task.samples), indices, p)
    return task, indices


def triangle(indices: IndexSet, problem: Problem) -> Triangle:
    """The triangle of the weighted Chebyshev matrix alone."""
    return reduce_rows(indices, problem._replace(y=problem.y[:, :0]))


def orthonormal_fold(indices: IndexSet, problem: Problem, factor: Factor) -> Chunked[Dense]:
    """The samples, with the `Dense` design ``Q = R L^-T``. It is NaN where a point is."""

    def design_at(t: Array) -> Dense:
        finite = jnp.isfinite(t).all(axis=0, keepdims=True)
        terms = jnp.where(finite, dense_design(indices.exponents, t).terms, jnp.nan)
        return Dense(factor.forward(terms))

    return Chunked(indices, problem, design_at, chunk_rows(len(indices), minimum=1024))
