"""Least squares on scattered points: the choice of route, and one derivative rule for all."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from jaxreg._core.chunks import largest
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
    solution = solution._replace(coefficients=jnp.where(good, solution.coefficients, jnp.nan))
    if method == "cholesky":
        return solution
    return replace_where(finite & ~good, partial(careful, problem), solution)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def solve(indices: IndexSet, method: str, problem: Problem) -> Solution:
    """Solve by ``method``; only the coefficients carry derivatives.

    ``"auto"`` tries Cholesky and hands over to ``"qr"``; ``"cholesky"`` gives NaN in place of
    handing over. ``"lstsq"`` is the literal method, and ``"lstsq+ridge"`` adds its penalty rows.
    """
    table = (2 * max(indices.degrees) + 1) * indices.dim
    floats = len(indices) ** 2 + len(problem.x) * 2 * table
    return solve_batchable(partial(_route, indices, method), floats, problem)


def _solve_jvp(
    indices: IndexSet, method: str, primals: tuple[Problem], tangents: tuple[Problem]
) -> tuple[Solution, Solution]:
    (problem,) = primals
    solution = solve(indices, method, problem)
    homogeneous = problem._replace(y=jnp.zeros_like(problem.y[:, :1]))
    target = float(jnp.finfo(problem.x.dtype).eps) ** 0.6
    steps = jnp.where(solution.route == CHOLESKY, refinement_steps(solution.condition, target), 0)

    def gram(coefficients: Array) -> Array:
        return -normal_residual(indices, homogeneous, coefficients)

    def solve_refined(rhs: Array) -> Array:
        def refine(_: Array, z: Array) -> Array:
            return z + solve_gram(solution.factor, rhs - gram(z))

        return lax.fori_loop(0, largest(steps), refine, solve_gram(solution.factor, rhs))

    residual = partial(normal_residual, indices, coefficients=solution.coefficients)
    tangent = solution_tangent(residual, gram, solve_refined, problem, tangents[0])
    constant = zero_from_primal(solution, symbolic_zeros=True)
    return solution, constant._replace(coefficients=tangent)


solve.defjvp(_solve_jvp, symbolic_zeros=True)
