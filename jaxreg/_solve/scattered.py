"""Least squares on scattered points: the choice of route, and one derivative rule for all."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.chunks import largest
from jaxreg._core.kernel import with_derivative
from jaxreg._core.lapack import one_at_a_time
from jaxreg._solve.batching import solve_batchable
from jaxreg._solve.cholesky import converges, refinement_steps, solve_cholesky
from jaxreg._solve.implicit import solution_tangent
from jaxreg._solve.literal import solve_literal
from jaxreg._solve.problem import CHOLESKY, Problem, Solution, normal_residual
from jaxreg._solve.qr import replace_where, solve_qr
from jaxreg._solve.triangular import solve_gram
from jaxreg._space.index_set import IndexSet


def _route(indices: IndexSet, method: str, problem: Problem) -> Solution:
    careful = one_at_a_time(partial(solve_qr, indices))
    if method == "qr":
        return careful(problem)
    if method.startswith("lstsq"):
        return one_at_a_time(partial(solve_literal, indices, ridged=method == "lstsq+ridge"))(
            problem
        )
    solution, finite = solve_cholesky(indices, problem)
    good = converges(solution.condition)
    if method == "cholesky":  # No NaN here, which jax_debug_nans would blame on clean data.
        coefficients = jnp.where(good, solution.coefficients, 0)
        return solution._replace(coefficients=coefficients, rank=jnp.where(good, solution.rank, 0))
    solution = solution._replace(coefficients=jnp.where(good, solution.coefficients, jnp.nan))
    return replace_where(finite & ~good, partial(careful, problem), solution)


def _tangent(
    solution: Solution,
    args: tuple[Problem],
    tangents: tuple[Problem],
    *,
    indices: IndexSet,
    method: str,
) -> Solution:
    (problem,) = args
    homogeneous = problem._replace(y=jnp.zeros_like(problem.y[:, :1]))
    target = float(jnp.finfo(problem.x.dtype).eps) ** 0.6
    steps = jnp.where(solution.route == CHOLESKY, refinement_steps(solution.condition, target), 0)

    def gram(coefficients: Array) -> Array:
        return -normal_residual(homogeneous, coefficients, indices=indices)

    def solve_refined(rhs: Array) -> Array:
        def refine(_: Array, z: Array) -> Array:
            return z + solve_gram(solution.factor, rhs - gram(z))

        return lax.fori_loop(0, largest(steps), refine, solve_gram(solution.factor, rhs))

    def residual(problem: Problem) -> Array:
        return normal_residual(problem, solution.coefficients, indices=indices)

    change = solution_tangent(residual, gram, solve_refined, problem, tangents[0])
    return jax.tree.map(lambda _: None, solution)._replace(coefficients=change)


@with_derivative(_tangent)
def solve(problem: Problem, *, indices: IndexSet, method: str) -> Solution:
    """Solve by ``method``; only the coefficients carry derivatives.

    ``"auto"`` tries Cholesky and hands over to ``"qr"``; ``"cholesky"`` reports rank 0 in place of
    handing over. ``"lstsq"`` is the literal method, and ``"lstsq+ridge"`` adds its penalty rows.
    """
    table = (2 * max(indices.degrees) + 1) * indices.dim
    floats = len(indices) ** 2 + len(problem.x) * 2 * table
    return solve_batchable(partial(_route, indices, method), floats, problem)
