"""A weighted least-squares problem on scattered points, and passes over its rows."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._basis.products import best_split
from jaxreg._basis.recurrence import chebyshev
from jaxreg._core.chunks import chunk_rows, sum_rows
from jaxreg._core.kernel import per_platform
from jaxreg._core.linalg import magnitude, safe_sqrt
from jaxreg._space.domain import to_reference
from jaxreg._space.index_set import IndexSet

# Values of `Solution.route`.
ROUTES = ("cholesky", "qr", "svd", "separable", "lstsq")
CHOLESKY, QR, SVD, SEPARABLE, LSTSQ = range(len(ROUTES))


Rows: TypeAlias = tuple[Array, Array, Array | None]  # some of x, y and the weights


class Problem(NamedTuple):
    """Minimise ``sum(w * (y - R c) ** 2) + ridge * sum(c ** 2)``; R is the Chebyshev matrix."""

    x: Array  # (N, dim)
    y: Array  # (N, M), real
    w: Array | None  # (N,)
    box: Array  # (2, dim)
    ridge: Array  # ()
    # More samples, of the derivative along each axis of the reference box; see `slopes.py`.
    slopes: Array | None = None  # (N, dim, M)
    slope_weights: Array | None = None  # (N, dim)


class Solution(NamedTuple):
    """The minimiser, and what its derivatives and diagnostics need."""

    coefficients: Array  # (K, M)
    # U with U^T U = R^T W R + ridge I. Row by row it is L in the column order that LAPACK wants.
    upper: Array
    condition: Array
    rank: Array
    route: Array

    @property
    def factor(self) -> Array:
        """The lower triangular factor L of the Gram matrix."""
        return self.upper.T


class Chunk(NamedTuple):
    """Some rows of a problem, safe to multiply by their weights."""

    t: Array  # (dim, n), mapped to the reference box
    y: Array  # (n, M)
    w: Array | None  # (n,)
    missing: Array | None  # (n, M): values that were NaN or infinite, at weight zero

    def weigh(self, values: Array) -> Array:
        """Multiply ``(n, M)`` values by the weights."""
        return values if self.w is None else values * self.w[:, None]

    def known(self, residuals: Array) -> Array:
        """``(n, M)`` residuals with 0 where the value is missing, for the derivative in w."""
        return residuals if self.missing is None else jnp.where(self.missing, 0, residuals)


def read_chunk(indices: IndexSet, box: Array, rows: Rows, real: Array | None) -> Chunk:
    """Map rows ``(x, y, w)`` to the reference box, and disarm those of weight zero.

    Zero times NaN or infinity is NaN, so such entries are replaced. Harmless rows of weight zero
    are kept as they are, because the derivative in their weight depends on them.
    """
    (x, y, w), missing = rows, None
    if w is not None:
        ignored = w == 0
        largest = math.log(float(jnp.finfo(x.dtype).max)) / 4
        reach = math.cosh(largest / max(1, 2 * int(indices.exponents.sum(axis=1).max())))
        near = (jnp.abs(to_reference(x, box)) <= reach).all(axis=1)
        lost, missing = ignored & ~near, ignored[:, None] & ~jnp.isfinite(y)
        x, y = jnp.where(lost[:, None], lax.stop_gradient(box[:1]), x), jnp.where(missing, 0, y)
        w = jnp.where(lost, 0, w)
    if real is not None:
        w = real.astype(x.dtype) if w is None else jnp.where(real, w, 0)
    t = to_reference(x, box).T
    if min(indices.degrees) == 0:  # No term reads such an axis, yet a NaN in it must show.
        t = jnp.where(jnp.isfinite(t).all(axis=0, keepdims=True), t, jnp.nan)
    return Chunk(t, y, w, missing)


def sum_chunks(indices: IndexSet, problem: Problem, f: Callable[[Chunk], Any], size: int) -> Any:
    """Sum ``f`` over chunks of about ``size`` rows."""
    return sum_rows(
        lambda rows, real: f(read_chunk(indices, problem.box, rows, real)), problem[:3], size
    )


def _sum_residuals(
    indices: IndexSet, problem: Problem, coefficients: Array, f: Callable[..., Array]
) -> Array:
    columns, degree = coefficients.shape[1], max(indices.degrees)
    split = best_split(indices, columns)

    def part(chunk: Chunk) -> Array:
        factors = split.factors(chebyshev(degree, chunk.t))
        residual = chunk.known(chunk.y - split.apply(factors, coefficients))
        return f(residual, chunk.weigh(residual), lambda values: split.adjoint(factors, values))

    size = chunk_rows(split.floats_per_row(columns) + (degree + 1) * indices.dim)
    return sum_chunks(indices, problem, part, size)


@per_platform
def normal_residual(problem: Problem, coefficients: Array, *, indices: IndexSet) -> Array:
    """``R^T W (y - R c) - ridge c``, from the true residual. It vanishes at the solution."""
    total = _sum_residuals(
        indices, problem, coefficients, lambda _, weighted, adjoint: adjoint(weighted)
    )
    return total - problem.ridge * coefficients


def in_units(problem: Problem) -> tuple[Problem, Array]:
    """The problem with each column of y divided by its size, and those sizes ``(1, M)``."""
    counted = problem.y if problem.w is None else jnp.where(problem.w[:, None] > 0, problem.y, 0)
    unit = magnitude(counted, 0)
    return problem._replace(y=problem.y / unit), unit


@per_platform
def residual_norms(problem: Problem, coefficients: Array, *, indices: IndexSet) -> Array:
    """``sqrt(sum(w * (y - R c) ** 2))`` for each column."""
    scaled, unit = in_units(problem)
    squares = _sum_residuals(
        indices, scaled, coefficients / unit, lambda r, weighted, _: (r * weighted).sum(axis=0)
    )
    return unit[0] * safe_sqrt(squares)
