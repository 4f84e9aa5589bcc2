"""The careful route: Householder QR a chunk at a time, then the SVD where rank is lost."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._basis.products import products
from jaxreg._basis.recurrence import chebyshev
from jaxreg._core.chunks import Largest, chunk_rows, fold_rows
from jaxreg._core.linalg import matmul, solve_triangular
from jaxreg._solve.problem import QR, SVD, Problem, Solution, read_chunk
from jaxreg._solve.triangular import estimate_condition, rank_cutoff
from jaxreg._space.index_set import IndexSet

# The estimate of the condition number errs low, so the SVD takes over this much early.
_MARGIN = 30


class Triangle(NamedTuple):
    """Rows of a least-squares problem: minimise ``|matrix c - rhs|``."""

    matrix: Array
    rhs: Array


def triangularise(rows: Triangle) -> Triangle:
    """An equivalent problem with a square, upper triangular matrix."""
    (count, size), columns = rows.matrix.shape, rows.rhs.shape[1]
    matrix, rhs = (jnp.pad(a, [(0, max(0, size - count)), (0, 0)]) for a in rows)
    if 4 * columns > size:
        q, r = jnp.linalg.qr(matrix)
        return Triangle(r, matmul(q.T, rhs))
    r = jnp.linalg.qr(jnp.concatenate([matrix, rhs], axis=1), mode="r")
    return Triangle(r[:size, :size], r[:size, size:])


def merge(*parts: Triangle) -> Triangle:
    """The triangle of all the rows of ``parts``."""
    return triangularise(jax.tree.map(lambda *blocks: jnp.concatenate(blocks), *parts))


def reduce_rows(indices: IndexSet, problem: Problem) -> Triangle:
    """The triangle of the weighted samples, without the ridge."""

    def part(rows: Any, real: Array | None) -> Triangle:
        chunk = read_chunk(indices, problem.box, rows, real)
        matrix = products(chebyshev(max(indices.degrees), chunk.t), indices.exponents).T
        root = 1 if chunk.w is None else jnp.sqrt(chunk.w)[:, None]
        return triangularise(Triangle(root * matrix, root * chunk.y))

    size = len(indices)
    lanes = fold_rows(part, merge, problem[:3], chunk_rows(size, minimum=max(8 * size, 2048)))
    stacked = jax.tree.map(lambda a: a.reshape(len(a) * size, a.shape[-1]), lanes)
    return stacked if len(lanes.matrix) == 1 else triangularise(stacked)


def add_ridge(triangle: Triangle, ridge: Array, largest: Largest) -> Triangle:
    """The triangle with the rows of the ridge penalty."""
    identity = jnp.eye(len(triangle.matrix), dtype=ridge.dtype)
    penalty = Triangle(jnp.sqrt(ridge) * identity, jnp.zeros_like(triangle.rhs))
    return lax.cond(largest(ridge) > 0, merge, lambda rows, _: rows, triangle, penalty)


def solve_triangle(triangle: Triangle, largest: Largest) -> Solution:
    """Back-substitute, or take the solution of least norm where rank is lost."""
    matrix, rhs = triangle
    cutoff, finite = rank_cutoff(matrix.dtype), jnp.isfinite(matrix).all()
    condition = estimate_condition(matrix.T)
    coefficients = solve_triangular(matrix, rhs, lower=False)
    regular = Solution(coefficients, matrix.T, condition, jnp.int32(len(matrix)), jnp.int32(QR))

    def truncated() -> Solution:
        u, s, vt = jnp.linalg.svd(jnp.where(finite, matrix, 0))
        kept = s > cutoff * s[0]
        # Derivatives need an invertible factor; lost directions get the largest stiffness.
        stiffness = jnp.where(kept, s, s[0])
        weights = jnp.where(kept, 1 / stiffness, 0)[:, None]
        factor = jnp.linalg.qr(stiffness[:, None] * vt, mode="r").T
        least_norm = matmul(vt.T, weights * matmul(u.T, rhs))
        rank = kept.sum(dtype=jnp.int32)
        return Solution(least_norm, factor, s[0] / s[-1], rank, jnp.int32(SVD))

    return replace_where(finite & (condition * cutoff * _MARGIN > 1), truncated, regular, largest)


def replace_where(
    needed: Array,
    compute: Callable[[], Solution],
    solution: Solution,
    largest: Largest,
) -> Solution:
    """``compute()`` where ``needed``. It does not run unless a problem in the block needs it."""

    def replaced(old: Solution) -> Solution:
        return jax.tree.map(lambda new, kept: jnp.where(needed, new, kept), compute(), old)

    return lax.cond(largest(needed.astype(jnp.int32)) > 0, replaced, lambda old: old, solution)


def solve_qr(indices: IndexSet, problem: Problem, largest: Largest) -> Solution:
    """Solve a problem of any condition."""
    return solve_triangle(add_ridge(reduce_rows(indices, problem), problem.ridge, largest), largest)
