"""What an `Accumulator` does to the triangles of one group of outputs, and the derivatives of that.

A triangle of QR has no derivative while it is singular, as it is before there are enough samples.
Yet the fit has one, since it depends only on the *moments* ``[R y]^T W [R y]``. So the tangents of
the two triangles are defined to say how the moments change:

- that of ``recent`` moves its rows, and need not be triangular. Rows keep their accuracy where
  samples are few and the ridge is small;
- that of ``settled`` is the rest of the change, as moments. It holds what no rows can, such as the
  effect of a weight that was 0, but it squares the condition number.

Each rule is the derivative of a *twin*, which is exact for the moments to every order.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.chunks import chunk_rows
from jaxreg._core.convert import PyTree
from jaxreg._core.kernel import per_platform, with_derivative
from jaxreg._core.linalg import magnitude, matmul, nan_unless, norm, safe_sqrt
from jaxreg._least_squares.condition import rank_cutoff
from jaxreg._least_squares.design import Dense
from jaxreg._least_squares.fold import Chunk
from jaxreg._least_squares.implicit import along
from jaxreg._least_squares.refine import converges, derivative_steps
from jaxreg._least_squares.triangle import (
    Triangle,
    add_ridge,
    as_rows,
    merge,
    weighted_rows,
)
from jaxreg._solve.augmented import Augmented
from jaxreg._solve.penalty import capped, without_left_out
from jaxreg._solve.problem import Problem, Solution, dense_fold
from jaxreg._solve.qr import reduce_rows, solve_ridged
from jaxreg._space.index_set import IndexSet

T = TypeVar("T")
Moments = Triangle  # R^T W R, R^T W y and the diagonal of y^T W y


class Triangles(NamedTuple):
    """The samples so far, in two parts."""

    recent: Triangle
    settled: Triangle


def _with_twin(twin: Callable[..., PyTree]) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Give a function the derivatives of ``twin(its result, *its arguments)``."""

    def rule(result: PyTree, args: PyTree, tangents: PyTree, **options: object) -> PyTree:
        fixed = lax.stop_gradient(result)
        changes = along(lambda args: twin(fixed, *args, **options), args, tangents)
        return jax.tree.map(lambda a: a if a.dtype.kind == "f" else None, changes)

    return with_derivative(rule)


def _change(tree: T) -> T:
    """Zeros with the derivatives of ``tree``."""
    return jax.tree.map(lambda a: a - lax.stop_gradient(a), tree)


def _times(factor: Array | int, tree: T) -> T:
    return jax.tree.map(lambda a: factor * a, tree)


def _sum(*trees: T) -> T:
    return jax.tree.map(lambda *parts: sum(parts), *trees)


def _moments(rows: Triangle, weights: Array | int = 1) -> Moments:
    matrix, rhs, rest = rows
    weighted = (weights * matrix).T
    squares = (weights * jnp.square(rhs)).sum(axis=0) + jnp.square(rest)
    return Moments(matmul(weighted, matrix), matmul(weighted, rhs), squares)


@per_platform
def _add_twin(
    new: Triangles, old: Triangles, problem: Problem, count: Array, *, indices: IndexSet
) -> Triangles:
    """Rows B with values y enter the new triangle ``[U z]`` as ``B = Q U``, ``y = Q z + rho``.

    Holding Q, their change moves the triangle by ``Q^T [dB dy]``. The moments make up the rest.
    """
    basis_of = _basis_in(new.recent.matrix)
    z = new.recent.rhs
    # Fewer samples than terms leave no residual, and its rounding would be divided by the ridge.
    rounding = jnp.where(count <= len(z), jnp.finfo(z.dtype).eps ** 0.5, 0) * norm(z, 0)[None]

    def of_rows(rows: Triangle) -> tuple[Triangle, Moments]:
        fixed, moved = lax.stop_gradient(rows), _change(rows)
        basis = basis_of(fixed.matrix)
        rho = fixed.rhs - matmul(basis.T, z)
        rho = jnp.where(jnp.abs(rho) <= rounding, 0, rho)
        crossed = Moments(0, matmul(moved.matrix.T, rho), 2 * (moved.rhs * rho).sum(axis=0))  # type: ignore[arg-type]
        inside = as_rows(matmul(basis, moved.matrix), matmul(basis, moved.rhs))
        return inside, _sum(_moments(moved), crossed)

    def of_chunk(chunk: Chunk[Dense]) -> tuple[Triangle, Moments]:
        inside, remainder = of_rows(weighted_rows(chunk))
        if chunk.w is None:
            return inside, remainder
        unweighted = as_rows(chunk.design.terms.T, chunk.y)
        rising = jnp.where(chunk.w == 0, chunk.w, 0)[:, None]  # Their roots have no derivative.
        return inside, _sum(remainder, _moments(unweighted, rising))

    samples = dense_fold(indices, problem, chunk_rows(4 * len(z), minimum=1024)).sum(of_chunk)
    earlier = as_rows(old.recent.matrix, old.recent.rhs)
    inside, remainder = _sum(samples, of_rows(earlier))
    return Triangles(inside, _sum(_change(old.settled), remainder, _times(-1, _moments(inside))))


def _basis_in(upper: Array) -> Callable[[Array], Array]:
    """From rows B that are part of a triangle U, to ``Q^T`` with ``B = Q U`` up to rounding.

    U may be singular, so this is ``(B U^+)^T`` with a ridge at the level of rounding.
    """
    unit = magnitude(upper, (0, 1))
    identity = jnp.eye(len(upper), dtype=upper.dtype)
    ridge = jnp.asarray(rank_cutoff(upper.dtype) ** 2, upper.dtype)
    regular = add_ridge(as_rows(upper / unit, identity), ridge)
    return lambda rows: matmul(regular.rhs.T, regular.factor.forward(rows.T / unit))


@_with_twin(_add_twin)
def add(old: Triangles, problem: Problem, count: Array, *, indices: IndexSet) -> Triangles:
    """With the samples of a problem, after which ``count`` have weight."""
    return old._replace(recent=merge(old.recent, reduce_rows(indices, problem)))


def _settle_twin(_: Triangle, settled: tuple[Triangle, ...], recent: Triangle) -> Moments:
    return _sum(*_change(settled), _moments(recent._replace(rest=lax.stop_gradient(recent.rest))))


@_with_twin(_settle_twin)
def settle(settled: tuple[Triangle, ...], recent: Triangle) -> Triangle:
    """One settled triangle for all of these."""
    return merge(*settled, recent)


def _scale_twin(_: Triangles, old: Triangles, factor: Array) -> Triangles:
    fixed = lax.stop_gradient(old)
    rows = as_rows(old.recent.matrix, old.recent.rhs)
    moments = _sum(_change(old.settled), _moments(fixed.settled))
    moments = moments._replace(rest=moments.rest + jnp.square(fixed.recent.rest))
    rising = jnp.where(factor == 0, factor, 0)  # Its root has no derivative.
    remainder = _sum(_times(factor, moments), _times(rising, _moments(rows)))
    return Triangles(_times(safe_sqrt(factor), rows), remainder)


@_with_twin(_scale_twin)
def scale(old: Triangles, factor: Array) -> Triangles:
    """With all weights multiplied by ``factor``."""
    return _times(jnp.sqrt(factor), old)


def _solve_twin(
    result: tuple[Solution, Array], triangles: Triangles, ridge: Array, count: Array
) -> tuple[Solution, Array]:
    solution, norms = result
    recent, settled = triangles.recent, lax.stop_gradient(triangles.settled)
    matrix, rhs = (jnp.concatenate([recent[i], settled[i]]) for i in range(2))
    only_rows = ~settled.matrix.any()
    gram, force, squares = _change(triangles.settled)

    steps = derivative_steps(solution.condition, False)
    system = Augmented(Dense(matrix.T), None, ridge, solution.factor, steps)
    system = system.normalised(count < len(gram))
    c = system._replace(coupling=gram / system.compliance).solve(rhs, -force / system.compliance)[1]
    c = nan_unless(only_rows | converges(solution.condition), c)

    rests = norm(lax.stop_gradient(jnp.stack([recent.rest, settled.rest])), 0)
    squares += (c * (matmul(gram, c) - 2 * force)).sum(axis=0)
    squares += jnp.square(rhs - matmul(matrix, c)).sum(axis=0) + jnp.square(rests)
    # Moments also square the ratio of the values to their residuals.
    sound = only_rows | converges(norm(rhs, 0) / norms)
    return solution._replace(coefficients=c), nan_unless(sound, safe_sqrt(squares))


@_with_twin(_solve_twin)
def _solve(triangles: Triangles, ridge: Array, count: Array) -> tuple[Solution, Array]:
    triangle = merge(triangles.settled, triangles.recent)
    solution = solve_ridged(triangle, ridge)
    misfit = triangle.rhs - matmul(triangle.matrix, solution.coefficients)
    return solution, norm(jnp.concatenate([triangle.rest[None], misfit]), 0)


def solve(triangles: Triangles, ridge: Array, count: Array) -> tuple[Solution, Array]:
    """The fit to ``count`` samples, and the norms of its residuals."""
    if not ridge.ndim:
        return _solve(triangles, ridge, count)
    # Infinity is replaced by a number that must dwarf the weights, so they are brought to sum to 1.
    unit = magnitude(jnp.stack([triangle.matrix[0, 0] for triangle in triangles]), 0)[0]
    ridge = capped(ridge / unit / unit)
    solution, norms = _solve(scale(triangles, 1 / unit / unit), ridge, count)
    return solution._replace(
        coefficients=without_left_out(ridge, solution.coefficients)
    ), unit * norms
