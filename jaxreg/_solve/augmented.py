"""Ridge regression with the residual as an unknown of its own: Björck's augmented system.

With fewer samples than terms and a small ridge, ``y - R c`` is all rounding, and ``G^-1`` divides
any rounding outside the range of ``R^T`` by the ridge. So here no residual is ever taken from c. It
starts as the data, and each step of refinement takes its own small share off it:

    step = G^-1 (R^T W r - ridge c - g);   c += step;   r -= R step.

That solves ``r + R c = f`` and ``R^T W r - ridge c = g``. The transposed system has ``s = W r`` for
its unknown, and is solved in the same way.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.chunks import largest
from jaxreg._core.kernel import per_platform
from jaxreg._solve.factor import Factor, solve_gram
from jaxreg._solve.implementations import choose
from jaxreg._solve.implicit import Linear, along
from jaxreg._solve.problem import CHOLESKY, Problem, Solution, disarmed
from jaxreg._solve.refine import derivative_steps
from jaxreg._space.index_set import IndexSet

Pair = tuple[Array, Array]  # one array for the samples, (N, M), and one for the terms, (K, M)


class Augmented(NamedTuple):
    """The system of a problem that has been solved."""

    indices: IndexSet
    problem: Problem  # `disarmed`
    factor: Factor
    steps: Array  # that bring a solve to the accuracy of derivatives
    compliance: Array | int = 1  # a factor of r in the first equation; see `normalised`

    def apply(self, coefficients: Array) -> Array:
        """``R c``."""
        return self._over_samples(_apply)(self.problem._replace(w=None), coefficients)

    def adjoint(self, values: Array) -> Array:
        """``R^T v``."""
        return self._over_samples(_adjoint)(self.problem._replace(w=None), values)

    def _over_samples(self, f: Callable[..., Array]) -> Callable[[Problem, Array], Array]:
        chunked = choose(self.indices, self.problem, "derivative").chunked
        return partial(per_platform(f) if chunked else f, indices=self.indices)

    def weigh(self, values: Array) -> Array:
        """``W v``."""
        return values if self.problem.w is None else self.problem.w[:, None] * values

    def normalised(self) -> "Augmented":
        """The same system, in which each sample's r is divided by a factor whose value is 1.

        That factor follows ``ridge / w``, as small residuals do. It cancels in the ratio of two
        residuals of one sample, whose derivatives would otherwise cancel only to rounding.
        """
        problem = self.problem
        ridge, compliance = _held(problem.ridge, _trades_ridge(problem, len(self.indices)))
        compliance = compliance.ravel()[0]
        w = problem.w
        if w is not None:
            w, growth = _held(w, w > 0)
            compliance = compliance / growth[:, None]
        return self._replace(problem=problem._replace(w=w, ridge=ridge), compliance=compliance)

    def solve(self, f: Array, g: Array, *, transposed: bool = False) -> Pair:
        """``(r, c)``, or ``(s, c)``. It has derivatives of all orders, in the problem too."""

        # JAX cannot transpose a solve whose side has a part without a tangent, so the parts are
        # joined. The compiler takes them apart again.
        def split(joined: Array) -> Pair:
            return joined[: len(f)], joined[len(f) :]

        def on_joined(function: Callable[[bool, Pair], Pair], transposed: bool) -> Linear:
            return lambda joined: jnp.concatenate(function(transposed, split(joined)))

        solution = lax.custom_linear_solve(
            on_joined(self._multiply, transposed),
            jnp.concatenate([f, g]),
            lambda _, sides: on_joined(self._refine, transposed)(sides),
            lambda _, sides: on_joined(self._refine, not transposed)(sides),
        )
        return split(solution)

    def _values(self, transposed: bool, coefficients: Array) -> Array:
        values = self.apply(coefficients)
        return self.weigh(values) if transposed else values

    def _normal(self, transposed: bool, residuals: Array, coefficients: Array) -> Array:
        weighted = residuals if transposed else self.weigh(residuals)
        return self.adjoint(weighted) - self.problem.ridge * coefficients

    def _multiply(self, transposed: bool, unknowns: Pair) -> Pair:
        residuals, coefficients = unknowns
        values = self._values(transposed, coefficients)
        return self.compliance * residuals + values, self._normal(transposed, *unknowns)

    def _refine(self, transposed: bool, sides: Pair) -> Pair:
        f, g = sides

        def correct(_: Array, unknowns: Pair) -> Pair:
            residuals, coefficients = unknowns
            step = solve_gram(self.factor, self._normal(transposed, *unknowns) - g)
            return residuals - self._values(transposed, step), coefficients + step

        return lax.fori_loop(0, largest(self.steps), correct, (f, jnp.zeros_like(g)))


def _held(value: Array, held: Array) -> Pair:
    """``value`` without a derivative where ``held``, and the factor 1 that then has it."""
    constant = lax.stop_gradient(value)
    growth = jnp.where(held, value, 1) / jnp.where(held, constant, 1)
    return jnp.where(held, constant, value), growth


def _apply(problem: Problem, coefficients: Array, *, indices: IndexSet) -> Array:
    fold = choose(indices, problem, "derivative").fold(problem, coefficients.shape[1])
    return fold.map(lambda chunk: chunk.design.apply(coefficients))  # type: ignore[attr-defined]


def _adjoint(problem: Problem, values: Array, *, indices: IndexSet) -> Array:
    implementation = choose(indices, problem, "derivative")
    fold = implementation.fold(problem._replace(y=values), values.shape[1])
    return fold.sum(lambda chunk: chunk.design.adjoint(chunk.weigh(chunk.y)))


def augment(indices: IndexSet, problem: Problem, solution: Solution) -> Augmented:
    """The system of a problem without slopes, from the factor of its solution."""
    factor = choose(indices, problem, "derivative").reuse(solution.factor)
    steps = 1 + derivative_steps(solution.condition, solution.route == CHOLESKY)
    return Augmented(indices, disarmed(indices, problem)[0], factor, steps)


def ridge_tangent(
    indices: IndexSet, problem: Problem, solution: Solution, tangents: Problem
) -> Array:
    """The change of the coefficients that ``tangents`` of the problem make; None stands for 0."""
    system = augment(indices, problem, solution)
    start = solution.coefficients
    missing = disarmed(indices, problem)[1]
    rough = jnp.where(missing, 0, system.problem.y - system.apply(start))
    residuals, correction = system.solve(rough, problem.ridge * start)
    residuals = jnp.where(missing, 0, residuals)
    coefficients = start + correction
    forces = system.weigh(residuals)
    shift, tangents = _ridge_as_weights(problem, len(indices), tangents)

    def equations(problem: Problem) -> tuple[Array, Array, Array | None]:
        moved = system._replace(problem=disarmed(indices, problem)[0])
        misfit = moved.problem.y - moved.apply(coefficients)
        return misfit, moved._normal(True, forces, coefficients), moved.problem.w

    d_misfit, d_normal, d_weights = along(equations, problem, tangents)
    d_forces = system.weigh(d_misfit)
    if tangents.w is not None and d_weights is not None:
        d_forces += d_weights[:, None] * residuals
    if shift is not None:
        d_forces -= shift * forces
    return system.solve(d_forces, -d_normal, transposed=True)[1]


def _trades_ridge(problem: Problem, terms: int) -> Array:
    """Whether all terms share one ridge, and samples are fewer than terms."""
    count = len(problem.x) if problem.w is None else (problem.w > 0).sum()
    return jnp.all(problem.ridge > 0) & (count < terms) & (problem.ridge.size == 1)


def _ridge_as_weights(
    problem: Problem, terms: int, tangents: Problem
) -> tuple[Array | None, Problem]:
    """Where samples are fewer than terms, trade a rise of one common ridge for a fall of weights.

    The two are the same, but ``G^-1 c`` would divide the rounding of c by the ridge. It returns
    the relative fall, and the remaining tangents.
    """
    if tangents.ridge is None or problem.ridge.size > 1:
        return None, tangents
    traded = _trades_ridge(problem, terms)
    shift = jnp.where(traded, tangents.ridge, 0) / jnp.where(traded, problem.ridge, 1)
    return shift, tangents._replace(ridge=jnp.where(traded, 0, tangents.ridge))
