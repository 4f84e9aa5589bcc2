"""The fast route: Cholesky factor of the Gram matrix, and refinement on the true residual."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._basis.products import best_split, products
from jaxreg._basis.recurrence import chebyshev
from jaxreg._core.chunks import chunk_rows, largest
from jaxreg._core.lapack import cholesky, one_at_a_time, solve_triangular
from jaxreg._core.linalg import matmul
from jaxreg._solve.gram import gram_plan
from jaxreg._solve.problem import CHOLESKY, Chunk, Problem, Solution, normal_residual, sum_chunks
from jaxreg._solve.triangular import estimate_condition, solve_gram
from jaxreg._space.index_set import IndexSet

# A refinement step shrinks the error by about eps * condition^2. The margin allows for the rounding
# in long sums and for an estimate that errs low.
_MARGIN = 4
_SLOWEST_RATE = 0.025
_MAX_STEPS = 8


def _rate(condition: Array) -> Array:
    return _MARGIN * jnp.finfo(condition.dtype).eps * condition**2


def converges(condition: Array) -> Array:
    """Whether refinement reaches the accuracy of QR at this condition number."""
    return _rate(condition) < _SLOWEST_RATE


def refinement_steps(condition: Array, target: Array | float) -> Array:
    """The steps that bring the relative error down to ``target``; 0 where none would help."""
    steps = jnp.ceil(jnp.log(target) / jnp.log(_rate(condition))) - 1
    return jnp.where(converges(condition), jnp.clip(steps, 0, _MAX_STEPS), 0).astype(jnp.int32)


@one_at_a_time
def _factorise(gram: Array) -> tuple[Array, Array]:
    # The matrix is symmetric, and its transpose is already in LAPACK's column-major layout.
    factor = cholesky(gram.T)
    return factor.T, estimate_condition(factor)


def solve_cholesky(indices: IndexSet, problem: Problem) -> tuple[Solution, Array]:
    """The solution, valid where `converges` holds, and whether the Gram matrix was finite."""
    size, (samples, columns) = len(indices), problem.y.shape
    plan, split = gram_plan(indices, samples), best_split(indices, columns)
    many = columns > size

    def part(chunk: Chunk) -> tuple[Array, Array | None]:
        table = chebyshev(plan.degree, chunk.t)
        rhs = None if many else split.adjoint(split.factors(table), chunk.weigh(chunk.y))
        return plan.accumulate(table, chunk.w), rhs

    floats = plan.floats_per_row + (plan.degree + 1) * indices.dim
    floats += 0 if many else split.floats_per_row(columns)
    shares, rhs = sum_chunks(indices, problem, part, chunk_rows(floats, minimum=1024))
    gram = plan.finish(shares) + problem.ridge * jnp.eye(size, dtype=shares.dtype)
    upper, condition = _factorise(gram)
    factor = upper.T
    if many:
        coefficients = one_at_a_time(partial(_solve_orthogonalised, indices))(factor, problem)
    else:
        steps = refinement_steps(condition, jnp.finfo(gram.dtype).eps * condition)
        coefficients = lax.fori_loop(
            0,
            largest(steps),
            lambda _, c: c + solve_gram(factor, normal_residual(problem, c, indices=indices)),
            solve_gram(factor, rhs),
        )
    solution = Solution(coefficients, upper, condition, jnp.int32(size), jnp.int32(CHOLESKY))
    return solution, jnp.isfinite(shares).all()


def _solve_orthogonalised(indices: IndexSet, factor: Array, problem: Problem) -> Array:
    """Solve for many columns in one pass over them, where refinement would take three.

    ``R L^-T`` has nearly orthonormal columns, so its own normal equations lose no accuracy.
    """

    def part(chunk: Chunk) -> tuple[Array, Array]:
        rows = products(chebyshev(max(indices.degrees), chunk.t), indices.exponents)
        basis = solve_triangular(factor, rows, lower=True)
        weighted = basis if chunk.w is None else basis * chunk.w[None]
        return matmul(weighted, basis.T), matmul(weighted, chunk.y)

    gram, rhs = sum_chunks(indices, problem, part, chunk_rows(len(factor), minimum=4096))
    inverse = solve_triangular(factor, jnp.eye(len(factor), dtype=factor.dtype), lower=True)
    gram = gram + problem.ridge * matmul(inverse, inverse.T)
    second = cholesky(gram)
    return matmul(solve_gram(second, inverse).T, rhs)
