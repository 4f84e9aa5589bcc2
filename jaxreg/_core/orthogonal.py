"""QR and the SVD as plain loops, for accelerators.

On a GPU the libraries go through a batch one matrix at a time, unless the matrices are small:
https://github.com/jax-ml/jax/issues/8542 and https://github.com/jax-ml/jax/issues/15803. On a TPU
they take minutes to compile, run out of vector memory on many small matrices, and stop short of
float64's accuracy.

These loops treat one matrix, and ``vmap`` advances all matrices of a batch in each step.

They hold a matrix by its columns, so that the long axis is the last. They have no derivatives.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core.chunks import largest
from jaxreg._core.linalg import magnitude, matmul, nan_unless, take

# Jacobi's method converges quadratically, in about ten sweeps. This only bounds the time.
_MAX_SWEEPS = 40


class _Reduction(NamedTuple):
    """The state of Householder QR after some steps."""

    columns: Array  # (n, m): what is left of the matrix; rows that are done are 0
    free: Array  # (m,): the rows that have not been a pivot
    upper: Array  # (steps, n)
    reflectors: Array  # (steps, m): u of ``I - u u^T``
    pivots: Array  # (steps,)


def _largest_entry(column: Array, free: Array) -> tuple[Array, Array]:
    """The place and the value of the largest ``free`` entry. Of equals, it is the first."""

    def larger(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
        keep = (a[0] > b[0]) | ((a[0] == b[0]) & (a[1] < b[1]))
        return tuple(lax.select(keep, *pair) for pair in zip(a, b, strict=True))

    entries = jnp.where(free, jnp.abs(column), -1), lax.iota(np.int32, len(column)), column
    nothing = tuple(np.array(-2, entry.dtype) for entry in entries)
    return lax.reduce(entries, nothing, larger, (0,))[1:]


def _eliminate(j: Array, state: _Reduction) -> _Reduction:
    """Reflect column j onto its largest entry, whose row then moves to the triangle.

    With r the column over that entry, and e the entry's unit vector, the reflection is along
    ``r + |r| e``. As r is at most 1, no square overflows.
    """
    columns = state.columns
    column = lax.dynamic_index_in_dim(columns, j, keepdims=False)
    place, pivot = _largest_entry(column, state.free)
    e = lax.iota(np.int32, len(column)) == place
    r = jnp.where(e, 1, column / jnp.where(pivot == 0, 1, pivot))
    length = jnp.sqrt(jnp.square(r).sum())
    along_r = (columns * r[None]).sum(axis=1)
    along_e = jnp.where(e[None], columns, 0).sum(axis=1)
    half_square = length * (1 + length)  # of r + |r| e
    shares = (along_r + length * along_e) / half_square
    return _Reduction(
        jnp.where(e[None], 0, columns - shares[:, None] * r[None]),
        state.free & ~e,
        state.upper.at[j].set(-along_r / length),
        state.reflectors.at[j].set(jnp.where(e, 1 + length, r) / jnp.sqrt(half_square)),
        state.pivots.at[j].set(place),
    )


def _reduce(matrix: Array) -> _Reduction:
    """Householder QR with the row pivoting of Powell and Reid.

    Pivoting keeps the rounding errors of heavy rows out of light ones, and takes no sort.
    """
    count, size = matrix.shape
    steps = min(count, size)
    upper, reflectors = (jnp.zeros((steps, n), matrix.dtype) for n in (size, count))
    pivots = jnp.zeros(steps, jnp.int32)
    start = _Reduction(matrix.T, jnp.ones(count, bool), upper, reflectors, pivots)
    return lax.fori_loop(0, steps, _eliminate, start) if steps else start


def householder_triangle(matrix: Array) -> Array:
    """The thin factor R."""
    return jnp.triu(_reduce(matrix).upper)


def householder_qr(matrix: Array) -> tuple[Array, Array]:
    """The thin factors Q and R."""

    def reflect(columns: Array, u: Array) -> tuple[Array, None]:
        return columns - (columns * u[None]).sum(axis=1, keepdims=True) * u[None], None

    done = _reduce(matrix)
    units = done.pivots[:, None] == lax.iota(np.int32, len(matrix))[None]
    q = lax.scan(reflect, units.astype(matrix.dtype), done.reflectors, reverse=True)[0]
    return q.T, jnp.triu(done.upper)


def _tangents(first: Array, second: Array) -> Array:
    """Those of the least rotations that make pairs of columns orthogonal; 0 if they are already.

    The columns are of size 1 at most.
    """
    eps = jnp.finfo(first.dtype).eps
    aa, bb, ab = (product.sum(axis=1) for product in (first**2, second**2, first * second))
    # A column of mere rounding has no direction to correct, and would shrink for ever.
    moves = (jnp.abs(ab) > 2 * eps * jnp.sqrt(aa * bb)) & (jnp.minimum(aa, bb) > (eps / 16) ** 2)
    cotangent = (bb - aa) / jnp.where(moves, 2 * ab, 1)  # of twice the angle
    root = jnp.sqrt(1 + cotangent**2)
    return jnp.where(moves, 1 / (cotangent + jnp.where(cotangent < 0, -root, root)), 0)


def _change_partners(first: Array, second: Array) -> Array:
    """The next round of a round-robin tournament: all but one column move on by a seat."""
    if len(first) == 1:
        return jnp.concatenate([first, second])
    return jnp.concatenate([first[:1], second[:1], first[1:-1], second[1:], first[-1:]])


def _orthogonalise(columns: Array, size: int) -> Array:
    """Rotate an even number of columns until their leading ``size`` entries are orthogonal."""
    half = len(columns) // 2
    rounds = len(columns) - 1  # of a sweep, in which each pair meets once

    def play(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        columns, step, last_moves = state
        first, second = columns[:half], columns[half:]
        tangents = _tangents(first[:, :size], second[:, :size])
        cosines = 1 / jnp.sqrt(1 + tangents[:, None] ** 2)
        sines = cosines * tangents[:, None]
        rotated = cosines * first - sines * second, sines * first + cosines * second
        return _change_partners(*rotated), step + 1, jnp.where(tangents == 0, last_moves, step)

    def unsettled(state: tuple[Array, Array, Array]) -> Array:
        _, step, last_moves = state
        return (step <= largest(last_moves.max()) + rounds) & (step < _MAX_SWEEPS * rounds)

    return lax.while_loop(unsettled, play, (columns, jnp.int32(0), jnp.zeros(half, jnp.int32)))[0]


def jacobi_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin U, the singular values and V^T, by the one-sided Jacobi method of Hestenes.

    Where a singular value is mere rounding, so is its column of U; of V, if the matrix is wide.
    """
    count, size = matrix.shape
    if count < size:
        v, values, ut = jacobi_svd(matrix.T)
        return ut.T, values, v.T
    if count > size:
        q, upper = householder_qr(matrix)
        u, values, vt = _square_svd(upper)
        return matmul(q, u), values, vt
    return _square_svd(matrix)


def _square_svd(square: Array) -> tuple[Array, Array, Array]:
    """Rotations of its columns turn ``[A; I]`` into ``[U S; V]``."""
    size = len(square)
    unit = magnitude(square, (0, 1))
    stacked = jnp.concatenate([square.T / unit, jnp.eye(size, dtype=square.dtype)], axis=1)
    columns = _orthogonalise(jnp.pad(stacked, [(0, size % 2), (0, 0)]), size)
    # Rounding in the cosines scales both parts alike. The padding has no part in V, and goes last.
    squares = jnp.square(columns.reshape(-1, 2, size)).sum(axis=2)
    values = jnp.sqrt(squares[:, 0] / jnp.where(squares[:, 1] > 0, squares[:, 1], 1))
    order = _descending(jnp.where(squares[:, 1] > 0, values, -1))[:size]
    lengths = jnp.sqrt(jnp.where(squares > 0, squares, 1))
    vectors = take(columns.reshape(-1, 2, size) / lengths[..., None], order)
    values = nan_unless(jnp.isfinite(square).all(), take(values, order) * unit[0, 0])
    return vectors[:, 0].T, values, vectors[:, 1]


def _descending(values: Array) -> Array:
    """The order that sorts a few values, by counting. A sort takes far longer to compile."""
    index = lax.iota(np.int32, len(values))
    earlier = index[:, None] < index[None]
    before = jnp.where(earlier, values[:, None] >= values[None], values[:, None] > values[None])
    ranks = before.sum(axis=0, dtype=jnp.int32)
    return jnp.where(index[:, None] == ranks[None], index[None], 0).max(axis=1)
