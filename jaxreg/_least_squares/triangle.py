"""Rows of a least-squares problem, and their reduction to a triangle by Householder QR."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core.chunks import count_shards, largest
from jaxreg._core.control import stop_gradient
from jaxreg._core.convert import AnyArray, namespace
from jaxreg._core.kernel import per_platform
from jaxreg._core.lapack import qr, qr_triangle
from jaxreg._core.linalg import magnitude, matmul, nan_unless, norm, safe_sqrt, take
from jaxreg._core.platform import settings
from jaxreg._core.ragged import pick
from jaxreg._least_squares.factor import Triangular
from jaxreg._least_squares.fold import Chunk


class Triangle(NamedTuple):
    """Rows of a least-squares problem: minimise ``|matrix c - rhs|^2 + rest^2`` by column.

    Once they are triangular, the matrix is ``L^T`` and the rhs holds the orthonormal coefficients.
    Pickles of an `Accumulator` name this class; older ones look for it in `_solve/qr.py`.
    """

    matrix: Array
    rhs: Array
    rest: Array

    @property
    def factor(self) -> Triangular:
        return Triangular(self.matrix.T)


def as_rows(matrix: AnyArray, rhs: AnyArray) -> Triangle:
    """The problem ``|matrix c - rhs|``, with nothing left over yet."""
    xp = namespace(matrix, rhs)
    return Triangle(xp.asarray(matrix), xp.asarray(rhs), xp.zeros_like(rhs, shape=rhs.shape[1:]))


def weighted_rows(chunk: Chunk) -> Triangle:
    """The rows of a chunk with a `Dense` design, times the roots of their weights."""
    root = 1 if chunk.w is None else safe_sqrt(chunk.w)[:, None]
    return as_rows(root * chunk.design.terms.T, root * chunk.y)


def _heaviest_first(rows: Triangle) -> Triangle:
    """The same problem with its largest rows on top, where the pivots are.

    Householder QR would otherwise spread the rounding errors of a heavy row over the light ones.
    """
    xp = namespace(rows)
    count, size = rows.matrix.shape
    sizes = xp.abs(stop_gradient(rows.matrix)).max(axis=1)
    sizes = (sizes / magnitude(sizes, 0)).astype(np.float32)
    if xp is np or settings(sizes).devices > 1:  # top_k is far faster, but would gather the shards.
        return Triangle(*pick(rows[:2], xp.argsort(-sizes, stable=True)), rows.rest)
    top = lax.top_k(sizes, min(count, size))[1]
    moved = jnp.zeros(count, bool).at[top].set(True)[:, None]
    matrix, rhs = (jnp.concatenate([take(a, top), jnp.where(moved, 0, a)]) for a in rows[:2])
    return Triangle(matrix, rhs, rows.rest)


def triangularise(rows: Triangle, *, weighted: bool = True) -> Triangle:
    """An equivalent problem with an upper triangular matrix, of at most one row for each term.

    Rows that are not ``weighted`` are of like size, and need no sorting.
    """
    reduce = _triangularise if namespace(rows) is np else per_platform(_triangularise)
    return reduce(rows, weighted=weighted)


def _triangularise(rows: Triangle, *, weighted: bool) -> Triangle:
    xp = namespace(rows)
    count, size = rows.matrix.shape
    # The QR of `orthogonal.py` picks its own pivots, and takes as long again to form Q.
    by_lapack = xp is np or not settings().accelerator
    matrix, rhs, rest = _heaviest_first(rows) if weighted and by_lapack else rows
    maybe_sharded = xp is jnp and count_shards(rhs, axis=1) > 1
    if rhs.shape[1] > (size / 4 if by_lapack else size) or maybe_sharded:
        q, upper = qr(matrix)
        projected = matmul(q.T, rhs)
        unexplained = rhs - matmul(q, projected)
    else:  # A few more columns cost less than forming Q. A NaN in one would reach the later ones.
        finite = xp.isfinite(rhs).all(axis=0, keepdims=True)
        both = qr_triangle(xp.concatenate([matrix, xp.where(finite, rhs, 0)], axis=1))
        upper = both[:size, :size]
        projected, unexplained = xp.split(nan_unless(finite, both[:, size:]), [min(count, size)])
    rest = norm(xp.concatenate([rest[None], unexplained]), 0)
    return Triangle(upper[:count], projected[:count], rest)


def merge(*parts: Triangle, weighted: bool = True) -> Triangle:
    """The triangle of all the rows of some problems."""
    xp = namespace(parts)
    matrices, sides, rests = zip(*parts, strict=True)
    rows = Triangle(xp.concatenate(matrices), xp.concatenate(sides), norm(xp.stack(rests), 0))
    return triangularise(rows, weighted=weighted)


def merge_stack(stack: Triangle, *, weighted: bool = True) -> Triangle:
    """`merge` for triangles that are stacked along a first axis."""
    matrix, rhs = (lax.collapse(a, 0, 2) for a in stack[:2])
    rows = Triangle(matrix, rhs, norm(stack.rest, 0))
    return rows if len(stack.matrix) == 1 else triangularise(rows, weighted=weighted)


def add_ridge(triangle: Triangle, ridge: AnyArray, centre: AnyArray | None = None) -> Triangle:
    """The triangle with the rows of the penalty ``ridge * |c - centre|^2``; by default about 0."""
    xp = namespace(triangle, ridge)
    root = safe_sqrt(ridge)
    rhs = xp.zeros_like(triangle.rhs) if centre is None else root * centre
    penalty = as_rows(root * xp.eye(len(rhs), dtype=ridge.dtype), rhs)
    if xp is np:
        return merge(triangle, penalty) if ridge > 0 else triangle
    needed = largest((ridge > 0).any().astype(jnp.int32)) > 0
    return lax.cond(needed, merge, lambda rows, _: rows, triangle, penalty)
