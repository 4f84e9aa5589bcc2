"""Reduce samples to a triangle, for terms that a function gives: in NumPy, compiled or traced.

This serves searches, whose terms change at every stage and so cannot be a static `IndexSet`.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreg._core.chunks import chunk_rows
from jaxreg._core.convert import AnyArray, namespace
from jaxreg._core.linalg import safe_sqrt
from jaxreg._least_squares.design import Dense
from jaxreg._least_squares.fold import Chunk, Sequential
from jaxreg._least_squares.on_host import triangle_by_cholesky
from jaxreg._least_squares.triangle import Triangle, as_rows, merge, weighted_rows

# Points (N, dim), values (N, M) and weights (N,).
Arrays: TypeAlias = tuple[AnyArray, AnyArray, AnyArray]

_HOST_CHUNK_ENTRIES = 2**21


def reduce_samples(
    terms_at: Callable[[AnyArray], AnyArray],
    size: int,
    samples: Arrays,
    start: Triangle | None = None,
    *,
    weighted: bool = True,
) -> Triangle:
    """The triangle of the samples, in bounded memory. It has at most one row for each of them.

    ``terms_at`` gives the terms ``(size, n)`` at points ``(n, dim)``. Samples that are not
    ``weighted`` have weights of like size. QR has no derivative where rank is lost, so for one the
    samples must join a ``start`` of full rank, whose ``rest`` is positive too.
    """
    xp = namespace(samples)
    t, y, _ = samples

    def read(part: Arrays) -> Chunk:
        # With the weights inside, the Gram matrix is a symmetric product, at half the cost.
        root = safe_sqrt(part[2])
        return Chunk(Dense(terms_at(part[0]) * root[None]), part[1] * root[:, None], None)

    def absorb(done: Triangle, chunk: Chunk) -> Triangle:
        done = done if start is None else _with_rest_as_row(done)
        return merge(done, weighted_rows(chunk), weighted=weighted)

    def blank(rows: int) -> Triangle:
        return as_rows(xp.zeros((rows, size), y.dtype), xp.zeros((rows, y.shape[1]), y.dtype))

    if xp is np:
        length = _HOST_CHUNK_ENTRIES // max(size, 16 * t.shape[1])
        if start is None and len(y) > 2 * size:
            triangle = triangle_by_cholesky(_sliced(read, samples, max(length, 256)))
            if triangle is not None:
                return triangle
        return _sliced(read, samples, max(length, 4 * size)).scan(absorb, start or blank(0))
    length = chunk_rows(size, minimum=max(4 * size, 1024))
    if len(y) <= length:
        return absorb(start or blank(0), read(samples))
    step = jax.checkpoint(lambda done, part: (absorb(done, read(part)), None))
    return lax.scan(step, start or blank(size), _stacked(samples, length))[0]


def _with_rest_as_row(triangle: Triangle) -> Triangle:
    """The same problem. QR takes the values as further columns, and this keeps up their rank."""
    xp = namespace(triangle)
    matrix, rhs, rest = triangle
    return as_rows(xp.pad(matrix, [(0, 1), (0, 0)]), xp.concatenate([rhs, rest[None]]))


def _sliced(read: Callable[[Arrays], Chunk], samples: Arrays, length: int) -> Sequential[Chunk]:
    """The fold over chunks of at most that length, on the host."""

    def numbered(number: int) -> Chunk:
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
