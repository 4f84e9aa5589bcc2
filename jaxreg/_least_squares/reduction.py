"""Reduce samples to a triangle, for terms that a function gives.

This serves searches, whose terms change at every stage and so cannot be a static `IndexSet`.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.chunks import chunk_rows
from jaxreg._core.convert import AnyArray, namespace
from jaxreg._core.linalg import safe_sqrt
from jaxreg._least_squares.design import Dense
from jaxreg._least_squares.fold import Chunk, Sequential
from jaxreg._least_squares.on_host import triangle_by_cholesky
from jaxreg._least_squares.triangle import Triangle, as_rows, merge, merge_on_host, weighted_rows

# Points (N, dim), values (N, M) and weights (N,).
Arrays: TypeAlias = tuple[AnyArray, AnyArray, AnyArray]
# From points (n, dim) to the terms (size, n).
Terms: TypeAlias = Callable[[AnyArray], AnyArray]

_HOST_CHUNK_ENTRIES = 2**21


def reduce_samples(
    terms_at: Terms,
    size: int,
    samples: Arrays,
    start: Triangle | None = None,
    *,
    weighted: bool = True,
) -> Triangle:
    """The triangle of the samples, in bounded memory. It has at most one row for each of them.

    Samples that are not ``weighted`` have weights of like size. QR has no derivative where rank is
    lost, so for one the samples must join a ``start`` of full rank, whose ``rest`` is positive too.
    That is why each chunk joins the triangle so far, while `_solve.qr.reduce_rows` factors
    short blocks by themselves, which reveals lost rank and leaves shards on their devices.
    """

    def absorb(done: Triangle, part: Arrays) -> Triangle:
        rows = weighted_rows(_read(terms_at, part))
        return merge(done if start is None else _with_rest_as_row(done), rows, weighted=weighted)

    length = chunk_rows(size, minimum=max(4 * size, 1024))
    if len(samples[0]) <= length:
        return absorb(start or _blank(0, size, samples), samples)
    step = jax.checkpoint(lambda done, part: (absorb(done, part), None))
    return lax.scan(step, start or _blank(size, size, samples), _stacked(samples, length))[0]


def reduce_samples_on_host(terms_at: Terms, size: int, samples: Arrays) -> Triangle:
    """`reduce_samples` in NumPy. It tries Cholesky first, which is over four times as fast."""
    t, y, _ = samples
    read = partial(_read, terms_at)
    length = _HOST_CHUNK_ENTRIES // max(size, 16 * t.shape[1])
    if len(y) > 2 * size:
        triangle = triangle_by_cholesky(_sliced(read, samples, max(length, 256)))
        if triangle is not None:
            return triangle
    fold = _sliced(read, samples, max(length, 4 * size))
    blank = _blank(0, size, samples)
    return fold.scan(lambda done, chunk: merge_on_host(done, weighted_rows(chunk)), blank)


def _read(terms_at: Terms, part: Arrays) -> Chunk[Dense]:
    # With the weights inside, the Gram matrix is a symmetric product, at half the cost.
    t, y, w = part
    root = safe_sqrt(w)
    terms = namespace(part).multiply(terms_at(t), root[None])
    return Chunk(Dense(terms), y * root[:, None], None)


def _blank(rows: int, size: int, samples: Arrays) -> Triangle:
    """That many rows of zeros."""
    xp, y = namespace(samples), samples[1]
    return as_rows(xp.zeros((rows, size), y.dtype), xp.zeros((rows, y.shape[1]), y.dtype))


def _with_rest_as_row(triangle: Triangle) -> Triangle:
    """The same problem. QR takes the values as further columns, and this keeps up their rank."""
    matrix, rhs, rest = triangle
    return as_rows(jnp.pad(matrix, [(0, 1), (0, 0)]), jnp.concatenate([rhs, rest[None]]))


def _sliced(
    read: Callable[[Arrays], Chunk[Dense]], samples: Arrays, length: int
) -> Sequential[Chunk[Dense]]:
    """The fold over chunks of at most that length, on the host."""

    def numbered(number: Array) -> Chunk[Dense]:
        return read(jax.tree.map(lambda a: a[number * length : (number + 1) * length], samples))

    return Sequential(-(-len(samples[0]) // length), numbered)


def _stacked(samples: Arrays, longest: int) -> Arrays:
    """Equal chunks along a new first axis, filled up with samples of weight 0."""
    count = len(samples[0])
    steps = -(-count // longest)
    length = -(-count // steps)

    def split(array: AnyArray) -> AnyArray:
        padded = jnp.pad(array, [(0, steps * length - count)] + [(0, 0)] * (array.ndim - 1))
        return padded.reshape(steps, length, *array.shape[1:])

    return jax.tree.map(split, samples)
