"""Least squares on scattered points: the choice of route, and one derivative rule for all."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.chunks import largest
from jaxreg._core.kernel import per_platform, with_derivative
from jaxreg._core.lapack import one_at_a_time
from jaxreg._solve import problem as problems
from jaxreg._solve import small, tiny, triangular
from jaxreg._solve.batching import solve_batchable
from jaxreg._solve.cholesky import converges, refinement_steps, solve_cholesky
from jaxreg._solve.constraints import Constraints, enforce, with_points
from jaxreg._solve.implicit import residual_tangent
from jaxreg._solve.literal import solve_literal
from jaxreg._solve.problem import CHOLESKY, Problem, Solution
from jaxreg._solve.qr import replace_where, solve_qr
from jaxreg._solve.slopes import slope_residual
from jaxreg._solve.small import is_small, solve_small
from jaxreg._solve.tiny import is_tiny, solve_tiny
from jaxreg._space.index_set import IndexSet


def _try_cholesky(indices: IndexSet, problem: Problem) -> tuple[Solution, Array]:
    """The fast route, in the form that suits the size of the problem and of its batch."""

    @jax.custom_batching.custom_vmap
    def attempt(problem: Problem) -> tuple[Solution, Array]:
        return (solve_small if is_small(indices, problem) else solve_cholesky)(indices, problem)

    @attempt.def_vmap
    def _(size: int, batched: list[Any], batch: Problem) -> tuple[Any, Any]:
        def spread(array: Array, is_batched: bool) -> Array:
            return array if is_batched else jnp.broadcast_to(array, (size, *array.shape))

        if is_tiny(indices, *batch.y.shape[-2:]):
            result = solve_tiny(indices, jax.tree.map(spread, batch, batched[0]))
        else:
            axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, batched[0])
            result = jax.vmap(partial(solve_cholesky, indices), (axes,))(batch)
        return result, jax.tree.map(lambda _: True, result)

    return attempt(problem)


def _route(indices: IndexSet, method: str, ridged: bool, problem: Problem) -> Solution:
    careful = partial(solve_qr, indices, ridged=ridged)
    if method == "qr" or problem.slopes is not None:
        return one_at_a_time(careful)(problem)
    if method == "lstsq":
        return one_at_a_time(partial(solve_literal, indices, ridged=ridged))(problem)
    solution, finite = _try_cholesky(indices, problem)
    good = converges(solution.condition)
    needed = finite & ~good
    # No NaN for sound data, which would set off jax_debug_nans.
    stand_in = jnp.where(needed, jnp.zeros((), problem.y.dtype), jnp.nan)
    solution = solution._replace(coefficients=jnp.where(good, solution.coefficients, stand_in))
    if method == "cholesky":
        return solution._replace(rank=jnp.where(good, solution.rank, 0))

    @one_at_a_time  # On a CPU, one hard problem does not send its whole block down this route.
    def mend(needed: Array, problem: Problem, old: Solution) -> Solution:
        return replace_where(needed, partial(careful, problem), old)

    return replace_where(needed, partial(mend, needed, problem, solution), solution)


def _normal_residual(indices: IndexSet, coefficients: Array, problem: Problem) -> Array:
    route = small if is_small(indices, problem) else problems
    route = tiny if tiny.is_unrolled(indices, *problem.y.shape) else route
    residual = route.normal_residual(problem, coefficients, indices=indices)
    if problem.slopes is None:
        return residual
    return residual + slope_residual(indices, problem, coefficients)


def _solve_normal(problem: Problem, solution: Solution, rhs: Array, *, indices: IndexSet) -> Array:
    """``G^-1 rhs`` from the factor of a solution, with derivatives in rhs and in the problem."""
    y, slopes = jax.tree.map(lambda a: jnp.zeros_like(a[..., :1]), (problem.y, problem.slopes))
    homogeneous = problem._replace(y=y, slopes=slopes)
    target = float(jnp.finfo(problem.x.dtype).eps) ** 0.6
    steps = jnp.where(solution.route == CHOLESKY, refinement_steps(solution.condition, target), 0)
    route = tiny if tiny.is_unrolled(indices, *problem.y.shape) else triangular
    solve_gram = partial(route.solve_gram, solution.factor)

    def gram(coefficients: Array) -> Array:
        return -_normal_residual(indices, coefficients, homogeneous)

    def solve_refined(_: object, rhs: Array) -> Array:
        def refine(_: Array, z: Array) -> Array:
            return z + solve_gram(rhs - gram(z))

        return lax.fori_loop(0, largest(steps), refine, solve_gram(rhs))

    return lax.custom_linear_solve(gram, rhs, solve_refined, symmetric=True)


def inverse_gram(
    indices: IndexSet, problem: Problem, solution: Solution
) -> Callable[[Array], Array]:
    """The differentiable function ``b -> G^-1 b`` of a problem that has been solved."""
    return partial(per_platform(_solve_normal), problem, solution, indices=indices)


def _tangent(
    solution: Solution,
    args: tuple[Problem],
    tangents: tuple[Problem],
    *,
    indices: IndexSet,
    **_: object,
) -> Solution:
    """``dc = G^-1 d(residual)``, since the residual of the normal equations stays 0."""
    residual = partial(_normal_residual, indices, solution.coefficients)
    rhs = residual_tangent(residual, *args, *tangents)
    change = _solve_normal(*args, solution, rhs, indices=indices)
    return jax.tree.map(lambda _: None, solution)._replace(coefficients=change)


@with_derivative(_tangent)
def solve(problem: Problem, *, indices: IndexSet, method: str, ridged: bool) -> Solution:
    """Solve by ``method``; only the coefficients carry derivatives.

    ``"auto"`` tries Cholesky and hands over to ``"qr"``; ``"cholesky"`` reports rank 0 in place of
    handing over. ``"lstsq"`` is the literal method. Unless ``ridged``, the ridge is 0.
    """
    table = (2 * max(indices.degrees) + 1) * indices.dim
    floats = len(indices) ** 2 + len(problem.x) * 2 * table
    if is_tiny(indices, *problem.y.shape):  # Its tables are never stored.
        floats = len(indices) ** 2 + (problem.x.size + problem.y.size) // 2
    return solve_batchable(partial(_route, indices, method, ridged), floats, problem)


def solve_through(
    problem: Problem,
    constraints: Constraints | None,
    *,
    indices: IndexSet,
    method: str,
    ridged: bool,
) -> Solution:
    """`solve`, subject to any constraints."""
    problem = with_points(problem, constraints)
    solution = solve(problem, indices=indices, method=method, ridged=ridged)
    if constraints is None:
        return solution
    inverse = inverse_gram(indices, problem, solution)
    coefficients = enforce(indices, problem.box, constraints, inverse, solution.coefficients)
    return solution._replace(coefficients=coefficients)
