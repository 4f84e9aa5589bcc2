"""Work on boxes in blocks, each under one ``vmap``.

The work on one box is a function ``work(item, *shared)``, of the box's row of some ``items`` and of
arrays that all boxes share. What it gives is written to the box's row of some ``results``.
"""

import math
from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core.chunks import chunk_rows, side_by_side
from jaxreg._core.convert import AnyArray, PyTree
from jaxreg._core.platform import settings
from jaxreg._core.ragged import indices, owner, pick, put, running_sum

T = TypeVar("T")
Items = TypeVar("Items")  # a pytree with a row for each box, or some of its rows
Input = TypeVar("Input")

_LARGEST_BLOCK = 256
# Siblings, or a batch of searches, get the working space of at most this many blocks.
_MOST_SHARES = 16


class Slotted(NamedTuple):
    """A result that goes to some slots of its array, instead of the row of its box."""

    slots: Array  # One past the end is none.
    values: Array


def block_size(floats_per_box: int, boxes: int, siblings: int) -> int:
    """How many boxes of a size class are fitted together. A CPU is fastest one by one.

    There is one size, as each is compiled by itself. The root pays for a whole block, and a full
    level for ``boxes / size`` of them, so the size is about the square root of ``boxes``. It is a
    power of two, so that ``siblings`` share a block, for which they may take extra working space.
    """
    if not settings().accelerator:
        return 1
    balanced = most_per_block(floats_per_box, 2 * math.isqrt(boxes))
    together = min(siblings, _MOST_SHARES * chunk_rows(floats_per_box, minimum=1))
    return 1 << (max(balanced, together).bit_length() - 1)


def most_per_block(floats_per_box: int, boxes: int) -> int:
    """How many of the ``boxes`` the working space of one block has room for."""
    return min(chunk_rows(floats_per_box, minimum=1), boxes, _LARGEST_BLOCK)


def _store(results: T, boxes: AnyArray, new: PyTree, searches: Array | None = None) -> T:
    """Write the ``new`` results of some boxes. In a batch, each box is of one of the searches."""

    def one(array: Array, entry: Array | Slotted) -> Array:
        rows, values = entry if isinstance(entry, Slotted) else (boxes, entry)
        if searches is None:
            return put(array, rows, values)
        return put(array, (jnp.expand_dims(searches, range(1, rows.ndim)), rows), values)

    return jax.tree.map(one, results, new)


def from_host(
    on_block: Callable[[Items], PyTree], size: int, results: T, chosen: Array, items: Items
) -> T:
    """`in_blocks` in NumPy. Many calls of a compiled ``on_block`` start before it waits for one."""
    queue = np.flatnonzero(chosen).astype(np.int32)
    for start in range(0, len(queue), _LARGEST_BLOCK):
        boxes = queue[start : start + _LARGEST_BLOCK]
        blocks = np.pad(boxes, (0, -len(boxes) % size), "edge").reshape(-1, size)
        started = [on_block(jax.tree.map(itemgetter(block), items)) for block in blocks]
        new = jax.tree.map(lambda *parts: np.concatenate(parts), *started)
        results = _store(results, boxes, pick(new, np.arange(len(boxes))))
    return results


def in_blocks(
    work: Callable[..., PyTree],
    size: int,
    results: T,
    chosen: Array,
    items: PyTree,
    *shared: PyTree,
    same_boxes: bool = False,
) -> T:
    """The ``results`` after the work on the ``chosen`` boxes, in a traced program.

    Under ``vmap`` on an accelerator, the boxes of all searches wait in one queue. A batch with the
    ``same_boxes``, as of refits, is better left to ``vmap``, which shares their factors.
    """
    run: Callable[..., T] = partial(_in_one_queue, _traced_once(work), size)
    if settings().accelerator and not same_boxes:
        run = _joining_queues(_traced_once(run))
    as_batch = jax.tree.map(lambda a: jnp.asarray(a)[None], (chosen, results, items, shared))
    return jax.tree.map(lambda a: a[0], run(*as_batch))


def _traced_once(f: Callable[..., T]) -> Callable[..., T]:
    """``f``, whose trace serves every attempt of ``vmap`` at a loop."""
    return jax.jit(f, inline=True)


def _batch_size(size: int, searches: int, shared: PyTree) -> int:
    """The block of several searches, in which each box has its own copy of the shared arrays."""
    copied = sum(array.size for array in jax.tree.leaves(shared)) // searches
    return min(searches, _MOST_SHARES) * min(size, chunk_rows(copied, minimum=1))


def _in_one_queue(
    work: Callable[..., PyTree], size: int, chosen: Array, results: T, items: PyTree, shared: PyTree
) -> T:
    """`in_blocks` for a batch of searches, which are the first axis of every array."""
    searches, boxes = chosen.shape
    ends = running_sum(chosen.ravel())
    waiting = ends[-1]
    if searches == 1:
        shared = jax.tree.map(lambda a: a[0], shared)
    else:
        size = _batch_size(size, searches, shared)

    def on_box(place: tuple[Array, Array]) -> PyTree:
        own = shared if searches == 1 else pick(shared, place[0])
        return work(pick(items, place), *own)

    def on_block(number: Array, results: T) -> T:
        position = number * size + indices(size)
        # Padding repeats the last box, and is written nowhere.
        place, _ = owner(ends, jnp.minimum(position, waiting - 1))
        search = place // boxes if searches > 1 else jnp.zeros_like(place)
        box = place - search * boxes
        new = side_by_side(on_box, (search, box))
        return _store(results, box, new, jnp.where(position < waiting, search, searches))

    return lax.fori_loop(jnp.int32(0), -(-waiting // size), on_block, results)


def _joining_queues(run: Callable[..., T]) -> Callable[..., T]:
    """`_in_one_queue`, to whose batch of searches ``vmap`` adds its own."""
    joining = jax.custom_batching.custom_vmap(lambda *arrays: run(*arrays))

    @joining.def_vmap
    def _(size: int, batched: list[PyTree], *arrays: PyTree) -> tuple[T, PyTree]:
        def joined(array: Array, is_batched: bool) -> Array:
            return lax.collapse(array if is_batched else lax.broadcast(array, (size,)), 0, 2)

        searches = arrays[0].shape[-2]
        chosen, results, *others = jax.tree.map(joined, list(arrays), batched)
        if size:
            results = joining(chosen, results, *others)
        results = jax.tree.map(lambda a: a.reshape(size, searches, *a.shape[1:]), results)
        return results, jax.tree.map(lambda _: True, results)

    return joining


def for_batches(search: Callable[[Input], T]) -> Callable[[Input], T]:
    """``search``, for use under ``vmap``: in turn on a CPU, and side by side on an accelerator.

    Either way all its results are batched, since their shapes must not depend on the platform.
    """
    if not settings().accelerator:
        return jax.custom_batching.sequential_vmap(lambda request: search(request))
    search = _traced_once(search)
    together = jax.custom_batching.custom_vmap(lambda request: search(request))

    @together.def_vmap
    def _(size: int, batched: list[PyTree], request: Input) -> tuple[T, PyTree]:
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, batched)
        found = for_batches(jax.vmap(search, axes))(request)
        return found, jax.tree.map(lambda _: True, found)

    return together
