"""The fast route: Cholesky factor of the Gram matrix, and refinement on the true residual."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxreg._core.chunks import chunk_rows, largest
from jaxreg._core.lapack import cholesky, one_at_a_time, solve_triangular
from jaxreg._core.linalg import matmul
from jaxreg._least_squares.design import Dense
from jaxreg._least_squares.factor import Factor, Scaled, Triangular, solve_gram
from jaxreg._least_squares.fold import Chunk
from jaxreg._least_squares.refine import misfit, refine, steps_needed
from jaxreg._solve.implementations import Equations, Factorised, General
from jaxreg._solve.penalty import balance, total_weight
from jaxreg._solve.problem import CHOLESKY, Problem, Solution, dense_fold
from jaxreg._space.index_set import IndexSet


def solve_cholesky(implementation: General, problem: Problem) -> tuple[Solution, Array]:
    """The solution, valid where `refine.converges` holds, and whether the samples were finite."""
    equations = implementation.normal_equations(problem)
    factor, upper, condition = _factorise(implementation, problem, equations.gram)
    if implementation.has_many_columns(problem):
        solve = one_at_a_time(partial(_solve_orthogonalised, implementation.indices))
        coefficients = solve(upper.T, problem)
    else:
        coefficients = _solve_refined(equations, factor, condition, problem.y.shape[-1])
    rank = jnp.full(condition.shape, len(upper), jnp.int32)
    route = jnp.full(condition.shape, CHOLESKY, jnp.int32)
    return Solution(coefficients, upper, condition, rank, route), equations.finite


def _factorise(implementation: General, problem: Problem, gram: Array) -> Factorised:
    """The factor, with the condition number of the balanced problem; see `penalty.py`."""
    if problem.ridge.ndim < 2:
        return implementation.factorise(gram)
    factors = balance(problem.ridge, total_weight(problem))
    if gram.ndim == 3:  # A whole batch, which comes last.
        factors = jnp.moveaxis(factors, 0, -1)
    across = factors.swapaxes(0, 1)
    factor, upper, condition = implementation.factorise(factors * gram * across)
    return Factorised(Scaled(factor, factors), upper / across, condition)


def _solve_refined(equations: Equations, factor: Factor, condition: Array, columns: int) -> Array:
    """Refine until the error is that of QR, ``eps * condition``. A batch takes its most steps."""
    dtype = equations.gram.dtype
    steps = largest(steps_needed(condition, jnp.finfo(dtype).eps * condition).max(initial=0))

    def normal(coefficients: Array) -> Array:
        return misfit(equations.fold, coefficients, equations.ridge).normal

    if equations.rhs is not None:
        return refine(factor, normal, solve_gram(factor, equations.rhs), steps)
    # The normal residual of zeros is the right-hand side, so the first step is the plain solve.
    zeros = jnp.zeros((len(equations.gram), columns, *condition.shape), dtype)
    return refine(factor, normal, zeros, steps + 1)


def _solve_orthogonalised(indices: IndexSet, lower: Array, problem: Problem) -> Array:
    """Solve for many columns in one pass over them, where refinement would take three.

    ``R L^-T`` has nearly orthonormal columns, so its own normal equations lose no accuracy. This
    is known as CholeskyQR2.
    """

    def part(chunk: Chunk[Dense]) -> tuple[Array, Array]:
        basis = solve_triangular(lower, chunk.design.terms, lower=True)
        # Weighing the basis spares a copy of y, which is the larger.
        weighted = Dense(chunk.weigh(basis.T).T)
        return weighted.adjoint(basis.T), weighted.adjoint(chunk.y)

    gram, rhs = dense_fold(indices, problem, chunk_rows(len(lower), minimum=4096)).sum(part)
    inverse = Triangular(lower).inverted().inverse
    second = Triangular(cholesky(gram + matmul(inverse, problem.ridge * inverse.T)))
    return matmul(solve_gram(second, jnp.asarray(inverse)).T, rhs)
