"""Fit boxes in blocks, each under one ``vmap``."""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core.chunks import chunk_rows
from jaxreg._core.convert import namespace
from jaxreg._core.platform import settings
from jaxreg._core.ragged import indices, owner, pick, running_sum

T = TypeVar("T")
Carry = TypeVar("Carry")
Span: TypeAlias = tuple[Array | int, Array | int]

_LARGEST_BLOCK = 256


def block_sizes(floats_per_box: int, boxes: int) -> tuple[int, ...]:
    """The numbers of boxes that are fitted together, descending. A CPU is fastest one by one."""
    if not settings().accelerator:
        return (1,)
    most = most_per_block(floats_per_box, boxes)
    largest = 1 << (most.bit_length() - 1)
    return largest, *(4**k for k in reversed(range(4)) if 4**k < largest)


def most_per_block(floats_per_box: int, boxes: int) -> int:
    """How many of the ``boxes`` the working space of one block has room for."""
    return min(chunk_rows(floats_per_box, minimum=1), boxes, _LARGEST_BLOCK)


def schedule(waiting: Array | int, sizes: tuple[int, ...]) -> Iterator[tuple[int, Span]]:
    """For each size, where its blocks begin among the ``waiting`` boxes, and their number.

    All but the last size leave a rest under half a block to the smaller ones. So padding at most
    doubles the work, and any power of two of boxes shares one block.
    """
    done = 0 * waiting
    for size in sizes:
        steps = (waiting - done + (size - 1 if size == sizes[-1] else size // 2)) // size
        steps = namespace(steps).maximum(steps, 0)
        yield size, (done, steps)
        done = done + steps * size


def in_blocks(
    f: Callable[[Array], T],
    store: Callable[[Carry, Array, T], Carry],
    carry: Carry,
    chosen: Array,
    size: int,
    span: Span | None = None,
) -> Carry:
    """Fold ``store(carry, boxes, f(boxes))`` over a ``span`` of the ``chosen`` boxes, or all.

    In ``store``, padding has the number ``len(chosen)``, which is past the end.
    """
    ends = running_sum(chosen)
    first, steps = (0, -(-ends[-1] // size)) if span is None else span

    def block(number: Array, carry: Carry) -> Carry:
        position = first + number * size + indices(size)
        boxes = owner(ends, jnp.minimum(position, ends[-1] - 1))[0]
        return store(carry, jnp.where(position < ends[-1], boxes, len(chosen)), f(boxes))

    return lax.fori_loop(jnp.int32(0), steps, block, carry)


def from_host(
    f: Callable[[Any], T],
    store: Callable[[Carry, Any, T], Carry],
    carry: Carry,
    chosen: Array,
    size: int,
    span: Span,
) -> Carry:
    """`in_blocks` in NumPy. Many blocks of a compiled ``f`` start before it waits for one."""
    first, steps = span
    waiting = np.flatnonzero(chosen).astype(np.int32)[first:][: steps * size]
    for start in range(0, len(waiting), _LARGEST_BLOCK):
        boxes = waiting[start : start + _LARGEST_BLOCK]
        blocks = np.pad(boxes, (0, -len(boxes) % size), "edge").reshape(-1, size)
        results = jax.tree.map(lambda *parts: np.concatenate(parts), *map(f, blocks))
        carry = store(carry, boxes, pick(results, np.arange(len(boxes))))
    return carry
