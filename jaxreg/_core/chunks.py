"""Loops over the rows of large arrays, a chunk at a time.

Rows are first dealt into equal, contiguous *lanes*, one for each device, and the loop advances
in all lanes together. Data sharded by rows therefore never moves: each device owns whole lanes,
and only the lanes' results meet.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

# Floats of scratch space per chunk: a CPU wants it in cache, an accelerator wants to be busy.
_CPU_SCRATCH = 2**18
_ACCELERATOR_SCRATCH = 2**25


@jax.custom_batching.custom_vmap
def largest(count: Array) -> Array:
    """``count``, or under ``vmap`` its maximum over the batch.

    Loop bounds and branch conditions pass through it wherever doing more is harmless. That keeps
    them unbatched, so ``vmap`` does not run every branch or copy every loop state.
    """
    return count


@largest.def_vmap
def _(size: int, batched: list[bool], count: Array) -> tuple[Array, bool]:
    return largest(count.max(axis=0) if batched[0] else count), False


def side_by_side(f: Callable[[Any], Any], block: Any) -> Any:
    """``vmap(f)(block)``. A block of one skips the batch axis, which slows products on a CPU."""
    if len(jax.tree.leaves(block)[0]) == 1:
        return jax.tree.map(lambda a: a[None], f(jax.tree.map(lambda a: a[0], block)))
    return jax.vmap(f)(block)


def scratch_size() -> int:
    """How many floats of working space one chunk should take on the default platform."""
    return _CPU_SCRATCH if jax.default_backend() == "cpu" else _ACCELERATOR_SCRATCH


def chunk_rows(floats_per_row: float, minimum: int = 256) -> int:
    """The rows per chunk, when each needs ``floats_per_row`` of working space."""
    return max(minimum, int(scratch_size() // max(floats_per_row, 1)))


def count_lanes(array: Array, axis: int = 0) -> int:
    """The number of lanes along an axis of ``array``: a multiple of its shards there."""
    mesh = jax.typeof(array).sharding.mesh
    if mesh.manual_axes or not array.shape[axis]:
        return 1
    return math.gcd(array.shape[axis], jax.device_count() if mesh.empty else mesh.size)


def _layout(arrays: Any, size: int) -> tuple[int, int, int, int]:
    """Lanes, rows per lane, steps, and rows per step."""
    first = jax.tree.leaves(arrays)[0]
    lanes = count_lanes(first)
    rows = len(first) // lanes
    fewest = max(1, -(-rows // size))
    # A step count that divides the rows saves a padded copy of the data.
    steps = next((n for n in range(fewest, 2 * fewest) if rows % n == 0), fewest)
    return lanes, rows, steps, -(-rows // steps)


def _deal(array: Array, lanes: int, rows: int, steps: int, size: int) -> Array:
    """(N, ...) to (steps, lanes, size, ...). Padding repeats a real row, so it stays finite."""
    array = array.reshape(lanes, rows, *array.shape[1:])
    if steps * size > rows:
        padding = jnp.repeat(lax.stop_gradient(array[:, :1]), steps * size - rows, axis=1)
        array = jnp.concatenate([array, padding], axis=1)
    return array.reshape(lanes, steps, size, *array.shape[2:]).swapaxes(0, 1)


def _in_lanes(f: Callable[..., Any], lanes: int) -> Callable[..., Any]:
    if lanes > 1:
        return jax.vmap(f)
    return lambda *args: jax.tree.map(lambda a: a[None], f(*jax.tree.map(lambda a: a[0], args)))


def fold_rows(
    f: Callable[[Any, Array | None], Any], merge: Callable[[Any, Any], Any], arrays: Any, size: int
) -> Any:
    """Merge ``f(chunk, real)`` over all chunks, starting from zeros; one result per lane.

    ``real`` is false on padding, or ``None`` when there is none.
    """
    lanes, rows, steps, size = _layout(arrays, size)
    chunks = jax.tree.map(lambda a: _deal(a, lanes, rows, steps, size), arrays)
    if steps == 1:
        return _in_lanes(lambda c: f(c, None), lanes)(jax.tree.map(lambda a: a[0], chunks))

    @jax.checkpoint
    def part(chunk: Any, start: Array) -> Any:
        real = None if steps * size == rows else jnp.arange(size, dtype=start.dtype) < rows - start
        return _in_lanes(lambda c: f(c, real), lanes)(chunk)

    def step(total: Any, item: tuple[Any, Array]) -> tuple[Any, None]:
        return _in_lanes(merge, lanes)(total, part(*item)), None

    items = chunks, jnp.arange(steps) * size
    shapes = jax.eval_shape(lambda item: part(*jax.tree.map(lambda a: a[0], item)), items)
    return lax.scan(step, jax.tree.map(jnp.zeros_like, shapes), items)[0]


def sum_rows(f: Callable[[Any, Array | None], Any], arrays: Any, size: int) -> Any:
    """Sum ``f(chunk, real)`` over all chunks. Gradients recompute each chunk."""
    lanes = fold_rows(f, lambda a, b: jax.tree.map(jnp.add, a, b), arrays, size)
    return jax.tree.map(lambda a: a.sum(axis=0, dtype=a.dtype), lanes)


def map_rows(f: Callable[[Any], Any], arrays: Any, size: int) -> Any:
    """Apply ``f``, which treats each row by itself, chunk by chunk."""
    lanes, rows, steps, size = _layout(arrays, size)
    if steps == 1:
        return f(arrays)

    def deal(array: Array) -> Array:
        return _deal(array, lanes, rows, steps, size).reshape(steps, lanes * size, *array.shape[1:])

    def collect(array: Array) -> Array:
        tail = array.shape[2:]
        by_lane = array.reshape(steps, lanes, size, *tail).swapaxes(0, 1)
        return by_lane.reshape(lanes, steps * size, *tail)[:, :rows].reshape(lanes * rows, *tail)

    return jax.tree.map(collect, lax.map(jax.checkpoint(f), jax.tree.map(deal, arrays)))
