"""The careful route: Householder QR a chunk at a time, then the SVD where rank is lost."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._basis.products import products
from jaxreg._basis.recurrence import chebyshev
from jaxreg._core.chunks import chunk_rows, count_lanes, fold_rows, largest, side_by_side
from jaxreg._core.lapack import qr, qr_triangle, svd
from jaxreg._core.linalg import magnitude, matmul, norm, safe_sqrt, take
from jaxreg._core.platform import settings
from jaxreg._core.sharding import vary_alike
from jaxreg._solve.problem import QR, SVD, Problem, Rows, Solution, read_chunk
from jaxreg._solve.slopes import over_axes
from jaxreg._solve.small import is_small
from jaxreg._solve.triangular import estimate_condition, rank_cutoff, substitute
from jaxreg._space.index_set import IndexSet

# The estimate of the condition number errs low, so the SVD takes over this much early.
_MARGIN = 30
_BLOCK_ROWS = 256


class Triangle(NamedTuple):
    """Rows of a least-squares problem: minimise ``|matrix c - rhs|^2 + rest^2`` by column."""

    matrix: Array
    rhs: Array
    rest: Array


def _heaviest_first(rows: Triangle) -> Triangle:
    """The same problem with its largest rows on top, where the pivots are.

    Householder QR would otherwise spread the rounding errors of a heavy row over the light ones.
    """
    count, size = rows.matrix.shape
    sizes = jnp.abs(lax.stop_gradient(rows.matrix)).max(axis=1)
    sizes = (sizes / magnitude(sizes, 0)).astype(jnp.float32)
    if settings(sizes).devices > 1:  # top_k is far faster, but would gather the lanes.
        order = jnp.argsort(-sizes)
        return Triangle(take(rows.matrix, order), take(rows.rhs, order), rows.rest)
    top = lax.top_k(sizes, min(count, size))[1]
    moved = jnp.zeros(count, bool).at[top].set(True)[:, None]
    matrix, rhs = (jnp.concatenate([take(a, top), jnp.where(moved, 0, a)]) for a in rows[:2])
    return Triangle(matrix, rhs, rows.rest)


def triangularise(rows: Triangle) -> Triangle:
    """An equivalent problem with a square, upper triangular matrix."""
    (count, size), columns = rows.matrix.shape, rows.rhs.shape[1]
    matrix, rhs = (jnp.pad(a, [(0, max(0, size - count)), (0, 0)]) for a in rows[:2])
    if 4 * columns > size or count_lanes(rhs, axis=1) > 1:  # many columns, or maybe sharded ones
        q, r = qr(matrix)
        projected = matmul(q.T, rhs)
        rest = rhs - matmul(q, projected)
    else:
        both = qr_triangle(jnp.concatenate([matrix, rhs], axis=1))
        r, projected, rest = both[:size, :size], both[:size, size:], both[size:, size:]
    return Triangle(r, projected, norm(jnp.concatenate([rows.rest[None], rest]), 0))


def _merge_stack(stack: Triangle, *, weighted: bool = True) -> Triangle:
    rows = stack.matrix.shape[0] * stack.matrix.shape[1]
    matrix, rhs = (a.reshape(rows, a.shape[-1]) for a in stack[:2])
    merged = Triangle(matrix, rhs, norm(stack.rest, 0))
    if len(stack.matrix) == 1:
        return merged
    return triangularise(_heaviest_first(merged) if weighted else merged)


def merge(*parts: Triangle) -> Triangle:
    """The triangle of all the rows of some triangles."""
    return _merge_stack(jax.tree.map(lambda *blocks: jnp.stack(blocks), *parts))


def _in_blocks(matrix: Array, rhs: Array, *, weighted: bool) -> Triangle:
    """The triangle of some rows, from those of short blocks.

    Sums of many equal numbers round one way. In one long block, that error can pass the cutoff for
    the rank, and hide that a constant or two-valued column repeats another.
    """
    blocks = max(1, len(matrix) // max(_BLOCK_ROWS, 8 * matrix.shape[1]))
    length = -(-len(matrix) // blocks)

    def split(array: Array) -> Array:
        padded = jnp.pad(array, [(0, blocks * length - len(array)), (0, 0)])
        return padded.reshape(blocks, length, array.shape[1])

    def one(block: tuple[Array, Array]) -> Triangle:
        rows = Triangle(*block, jnp.zeros_like(rhs, shape=rhs.shape[1:]))
        return triangularise(_heaviest_first(rows) if weighted else rows)

    # On several CPU devices a batch would count as sharded, and could deadlock; see `lapack.py`.
    over_blocks = side_by_side if blocks == 1 or settings().accelerator else lax.map
    return _merge_stack(over_blocks(one, (split(matrix), split(rhs))), weighted=weighted)


def reduce_rows(
    indices: IndexSet, problem: Problem, order: np.ndarray | slice = slice(None)
) -> Triangle:
    """The triangle of the weighted samples, without the ridge, with its columns in ``order``."""

    def part(rows: Rows, real: Array | None) -> Triangle:
        chunk = read_chunk(indices, problem.box, rows, real)
        matrix = products(chebyshev(max(indices.degrees), chunk.t), indices.exponents[order]).T
        if chunk.w is None:
            return _in_blocks(matrix, chunk.y, weighted=False)
        root = safe_sqrt(chunk.w)[:, None]
        return _in_blocks(root * matrix, root * chunk.y, weighted=True)

    size = chunk_rows(len(indices), minimum=max(8 * len(indices), 4096))
    return _merge_stack(fold_rows(part, merge, problem[:3], size))


def _add_slopes(indices: IndexSet, problem: Problem, triangle: Triangle) -> Triangle:
    def along(axis: Problem, derivative: Array) -> Triangle:
        rows = reduce_rows(indices, axis)
        return rows._replace(matrix=matmul(rows.matrix, derivative))

    slopes = over_axes(indices, problem, along)
    return _merge_stack(jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), triangle, slopes))


def add_ridge(triangle: Triangle, ridge: Array) -> Triangle:
    """The triangle with the rows of the ridge penalty."""
    identity = jnp.eye(len(triangle.matrix), dtype=ridge.dtype)
    penalty = jax.tree.map(jnp.zeros_like, triangle)._replace(matrix=safe_sqrt(ridge) * identity)
    needed = largest((ridge > 0).astype(jnp.int32)) > 0
    return lax.cond(needed, merge, lambda rows, _: rows, triangle, penalty)


def _truncate(triangle: Triangle) -> Solution:
    """The solution from the SVD of a triangle: that of least norm where rank is lost."""
    matrix, rhs, _ = triangle
    finite = jnp.isfinite(matrix).all()
    u, s, vt = svd(jnp.where(finite, matrix, 0))
    kept, condition = s > rank_cutoff(s.dtype) * s[0], s[0] / jnp.abs(s[-1])
    # Derivatives need an invertible factor; lost directions get the largest stiffness.
    stiffness = jnp.where(kept, s, s[0])
    upper = qr_triangle(stiffness[:, None] * vt)
    least_norm = matmul(vt.T, jnp.where(kept, 1 / stiffness, 0)[:, None] * matmul(u.T, rhs))
    # At full rank substitution is the more accurate, as it keeps light rows apart from heavy.
    whole = kept[-1] | ~finite
    coefficients = jnp.where(whole, substitute(matrix.T, rhs, transpose=True), least_norm)
    route = jnp.where(_near_singular(condition), SVD, QR).astype(jnp.int32)
    upper = jnp.where(whole, matrix, upper)
    return Solution(coefficients, upper, condition, kept.sum(dtype=jnp.int32), route)


def _near_singular(condition: Array) -> Array:
    return condition * rank_cutoff(condition.dtype) * _MARGIN > 1


def solve_triangle(triangle: Triangle) -> Solution:
    """Back-substitute, or take the solution of least norm where rank is lost."""
    matrix, rhs, _ = triangle
    condition, finite = estimate_condition(matrix.T), jnp.isfinite(matrix).all()
    coefficients = substitute(matrix.T, rhs, transpose=True)
    regular = Solution(coefficients, matrix, condition, jnp.int32(len(matrix)), jnp.int32(QR))
    return replace_where(finite & _near_singular(condition), partial(_truncate, triangle), regular)


def replace_where(needed: Array, compute: Callable[[], Solution], old: Solution) -> Solution:
    """``compute()`` where ``needed``. Under ``vmap`` it runs only if some problem needs it."""
    needed, old = vary_alike((needed, old))

    def replaced() -> Solution:
        return jax.tree.map(partial(jnp.where, needed), compute(), old)

    return lax.cond(largest(needed.astype(jnp.int32)) > 0, replaced, lambda: old)


def solve_qr(indices: IndexSet, problem: Problem, *, ridged: bool) -> Solution:
    """Solve a problem of any condition."""
    triangle = reduce_rows(indices, problem)
    triangle = triangle if problem.slopes is None else _add_slopes(indices, problem, triangle)
    triangle = add_ridge(triangle, problem.ridge) if ridged else triangle
    # A small SVD takes less time than it takes to compile a test of whether it is needed.
    return _truncate(triangle) if is_small(indices, problem) else solve_triangle(triangle)
