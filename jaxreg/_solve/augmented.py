"""Ridge regression with the residual as an unknown of its own: Björck's augmented system.

With fewer samples than terms and a small ridge, ``y - R c`` is all rounding, and ``G^-1`` divides
any rounding outside the range of ``R^T`` by the ridge. So here no residual is ever taken from c. It
starts as the data, and each step of refinement takes its own small share off it:

    step = G^-1 (R^T W r - ridge c - g);   c += step;   r -= R step.

That solves ``r + R c = f`` and ``R^T W r - ridge c = g``. The transposed system has ``s = W r`` for
its unknown, and is solved in the same way.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.chunks import largest
from jaxreg._core.kernel import per_platform
from jaxreg._core.linalg import matmul
from jaxreg._least_squares.design import Design
from jaxreg._least_squares.factor import Factor, solve_gram
from jaxreg._least_squares.fold import Whole
from jaxreg._least_squares.refine import derivative_steps
from jaxreg._solve.implementations import choose
from jaxreg._solve.problem import CHOLESKY, Problem, Solution, disarmed, factored_fold
from jaxreg._space.index_set import IndexSet

Pair = tuple[Array, Array]  # one array for the samples, (N, M), and one for the terms, (K, M)


class Augmented(NamedTuple):
    """The system of a problem that has been solved."""

    design: Design
    w: Array | None  # (N, 1) or (N, M)
    ridge: Array
    factor: Factor
    steps: Array  # after the first, that bring c to the accuracy of derivatives
    # Two more parts matter only for their derivatives: see `normalised`, and `_fit/changes.py`.
    compliance: Array | int = 1  # a factor of r in the first equation, whose value is 1
    coupling: Array | None = None  # (K, K): a matrix added to the ridge, whose value is 0

    def normalised(self, few: Array | bool) -> "Augmented":
        """The same system, with the weights' derivatives moved to the `compliance`.

        Small residuals follow ``ridge / w``, and the derivative of that would cancel only to
        rounding. A ridge that all terms share moves too, where samples are ``few``er than terms.
        """
        ridge, growth = _held(self.ridge, few & (self.ridge > 0) & (self.ridge.size == 1))
        compliance = growth.ravel()[0]
        if self.w is None:
            return self._replace(ridge=ridge, compliance=compliance)
        w, growth = _held(self.w, self.w > jnp.finfo(self.w.dtype).eps ** 2)
        return self._replace(w=w, ridge=ridge, compliance=compliance / growth)

    def solve(self, f: Array, g: Array) -> Pair:
        """``(r, c)``, with derivatives of all orders."""
        # JAX cannot transpose a solve if a part of its side or result has no tangent. Barriers tie
        # the parts together and, unlike a concatenation, leave sharded samples on their devices.
        solution = lax.custom_linear_solve(
            lambda unknowns: lax.optimization_barrier(self._multiply(unknowns)),
            lax.optimization_barrier((f, g)),
            lambda _, sides: self._refine(False, sides),
            lambda _, sides: self._refine(True, sides),
        )
        return lax.optimization_barrier(solution)

    def _multiply(self, unknowns: Pair) -> Pair:
        residuals, coefficients = unknowns
        normal = self.design.adjoint(_weigh(self.w, residuals)) - self.ridge * coefficients
        if self.coupling is not None:
            normal -= matmul(self.coupling, coefficients)
        return self.compliance * residuals + self.design.apply(coefficients), normal

    def _refine(self, transposed: bool, sides: Pair) -> Pair:
        f, g = sides
        left, right = (self.w, None) if transposed else (None, self.w)

        def correct(_: Array, unknowns: Pair) -> Pair:
            residuals, coefficients = unknowns
            normal = self.design.adjoint(_weigh(right, residuals)) - self.ridge * coefficients
            step = solve_gram(self.factor, normal - g)
            return residuals - _weigh(left, self.design.apply(step)), coefficients + step

        # r is smaller than f by what a step gains, so it takes one more. s is no smaller than g.
        steps = largest(self.steps) + (1 if transposed else 2)
        return lax.fori_loop(0, steps, correct, (f, jnp.zeros_like(g)))


def _weigh(w: Array | None, values: Array) -> Array:
    return values if w is None else w * values


def _held(value: Array, held: Array) -> Pair:
    """``value`` without a derivative where ``held``, and the factor 1 that then has it."""
    constant = lax.stop_gradient(value)
    growth = jnp.where(held, value, 1) / jnp.where(held, constant, 1)
    return jnp.where(held, constant, value), growth


class _AllSamples(NamedTuple):
    """The `Design` of all samples of a problem, in bounded working space."""

    indices: IndexSet
    problem: Problem  # without weights

    def apply(self, coefficients: Array) -> Array:
        return _apply(self.problem, coefficients, indices=self.indices)

    def adjoint(self, values: Array) -> Array:
        # A fold over the values themselves could not be transposed, as reverse mode needs.
        like = jnp.zeros_like(values, shape=(len(self.indices), values.shape[1]))
        return jax.linear_transpose(self.apply, like)(values)[0]


@per_platform
def _apply(problem: Problem, coefficients: Array, *, indices: IndexSet) -> Array:
    fold = factored_fold(indices, problem, coefficients.shape[1])
    return fold.map(lambda chunk: chunk.design.apply(coefficients))


def augment(indices: IndexSet, problem: Problem, solution: Solution, columns: int) -> Augmented:
    """The `normalised` system of a `disarmed` problem without slopes, for that many columns."""
    shaped = problem._replace(y=jnp.zeros_like(problem.x, shape=(len(problem.x), columns)), w=None)
    implementation = choose(indices, shaped, "derivative")
    fold = implementation.fold(shaped, columns)
    design = fold.chunk.design if isinstance(fold, Whole) else _AllSamples(indices, shaped)
    factor = implementation.reuse(solution.factor)
    steps = derivative_steps(solution.condition, solution.route == CHOLESKY)
    w = None if problem.w is None else problem.w.reshape(len(problem.x), -1)
    count = len(problem.x) if w is None else (w > 0).any(axis=1).sum()
    return Augmented(design, w, problem.ridge, factor, steps).normalised(count < len(indices))


def solve_anew(indices: IndexSet, solution: Solution, problem: Problem) -> Array:
    """The coefficients of the ``solution`` of a problem once more, and now with derivatives."""
    problem, missing = disarmed(indices, problem)
    if problem.w is not None:
        problem = problem._replace(w=jnp.where(missing, 0, problem.w[:, None]))
    system = augment(indices, problem, solution, problem.y.shape[1])
    return system.solve(problem.y, jnp.zeros_like(solution.coefficients))[1]
