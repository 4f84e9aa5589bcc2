"""Pad the arrays of a plain call to one of a few shapes, so that compiled code is reused.

Each compiled shape costs up to a second, and keeps memory until JAX's caches are cleared. In JAX,
padding and trimming are small programs that are compiled for each shape themselves. So on a CPU,
whose arrays NumPy reads in place, they are done in NumPy. An accelerator's arrays stay there.
"""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import lru_cache
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import get_opaque_trace_state

from jaxreg._core.convert import AnyArray, PyTree, is_traced, namespace
from jaxreg._core.platform import default_device, settings
from jaxreg._core.transfers import is_guarded

T = TypeVar("T")
Rounding: TypeAlias = Callable[[tuple[int, ...]], tuple[int, ...]]

_SHORTEST = 16
_LONG = 64
# Padding may add this share of the samples, or this number of them, whichever is more.
_EXTRA_SHARE = 1 / 8
_EXTRA_COUNT = 1024
# Larger arrays are not worth a copy.
_MAX_ENTRIES = 2**24


def eagerly() -> AbstractContextManager[object]:
    """A context outside all transformations, in which concrete arrays give concrete results."""
    return jax.core.eval_context()


with eagerly():
    _EAGER = get_opaque_trace_state()


@lru_cache(maxsize=1024)
def padded_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """``shape`` rounded up to the fewest sizes per octave that add little work."""
    count = math.prod(shape)

    def round_up(size: int, per_octave: int) -> int:
        step = max(1, (1 << (size - 1).bit_length()) // (2 * per_octave))
        return max(-(-size // step) * step, _SHORTEST // per_octave)

    # Each axis of a grid adds its own share.
    allowed = max(count * (1 + _EXTRA_SHARE) ** len(shape), count + _EXTRA_COUNT * len(shape))
    for per_octave in (1, 2, 4, 8):
        rounded = tuple(round_up(size, per_octave) for size in shape)
        if count > 1 and math.prod(rounded) <= allowed:
            return rounded
    return shape


def roomy_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """`padded_shape` for code whose work does not grow with its padding: long axes double."""
    return padded_shape(tuple(n if n <= _LONG else 1 << (n - 1).bit_length() for n in shape))


def is_staging() -> bool:
    """Whether an enclosing ``jit`` or ``scan`` is recording, which makes even constants traced."""
    return get_opaque_trace_state() != _EAGER and is_traced(lax.stop_gradient(np.False_))


def is_plain(*trees: PyTree) -> bool:
    """Whether these are concrete arrays that JAX would use on its default device, and use now."""

    def at_hand(leaf: object) -> bool:
        if not isinstance(leaf, Array):
            return True
        local = not is_traced(leaf) and len(leaf.sharding.device_set) == 1
        return local and (not leaf.committed or leaf.devices() == {default_device()})

    no_mesh = jax.sharding.get_abstract_mesh().empty
    return no_mesh and all(map(at_hand, jax.tree.leaves(trees))) and not is_staging()


def is_worthwhile(
    shape: tuple[int, ...], width: int, *trees: PyTree, rounded: Rounding = padded_shape
) -> bool:
    """Whether to pad a call on ``trees``, which has ``width`` numbers at each of its samples."""
    if any(map(jax.export.is_symbolic_dim, shape)) or math.prod(shape) * width > _MAX_ENTRIES:
        return False
    return rounded(shape) != shape and is_plain(*trees) and not is_guarded()


def stays_on_device(*trees: PyTree) -> bool:
    """Whether these are the arrays of a plain call, and some are in an accelerator's memory."""
    return settings().accelerator and namespace(trees) is not np and is_plain(trees)


def nearby(tree: T) -> T:
    """Concrete arrays as NumPy's, unless they `stays_on_device`. `namespace` then tells which."""
    return tree if stays_on_device(tree) else jax.tree.map(np.asarray, tree)


def to_host(tree: T, *others: PyTree) -> T:
    """`nearby`, for arrays that are small and part of a plain call with the ``others``."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Array)]
    if not arrays or is_guarded() or not is_plain(arrays, others):
        return tree
    if max(a.size for a in arrays) > _MAX_ENTRIES:
        return tree
    return nearby(tree)


def keep_concrete(tree: T) -> T:
    """Inside ``jit``, ``tree`` with the JAX arrays that were closed over as NumPy arrays.

    Any JAX operation on them would give a tracer, and hide values that are in fact known.
    Sharded arrays stay where they are.
    """

    def is_local(leaf: object) -> bool:
        return (
            isinstance(leaf, Array) and not is_traced(leaf) and len(leaf.sharding.device_set) == 1
        )

    if not any(map(is_local, jax.tree.leaves(tree))) or not is_staging():
        return tree
    return jax.tree.map(lambda leaf: np.asarray(leaf) if is_local(leaf) else leaf, tree)


def pad(array: AnyArray, shape: tuple[int, ...], *, repeat: bool = False) -> AnyArray:
    """Extend the leading axes to ``shape`` with zeros, or else ``repeat`` the last row."""
    array = nearby(array)
    extra = [size - given for size, given in zip(shape, array.shape, strict=False)]
    if isinstance(array, Array):
        widths = [(0, count) for count in extra] + [(0, 0)] * (array.ndim - len(shape))
        return jnp.pad(array, widths, mode="edge" if repeat else "constant")
    for axis, count in enumerate(extra):  # `np.pad` would slow a small fit.
        last = np.take(array, [-1], axis)
        added = (last if repeat else np.zeros_like(last)).repeat(count, axis)
        array = np.concatenate([array, added], axis)
    return array


def trim(array: Array, padded: tuple[int, ...], shape: tuple[int, ...], start: int = 0) -> Array:
    """Undo the padding of samples of ``shape``, whose axes begin at ``start``.

    They were padded axis by axis or, where ``padded`` has fewer axes, as one list of rows.
    """
    if padded == shape:
        return array
    kept = shape if len(padded) == len(shape) else (math.prod(shape),)
    whole = nearby(array) if is_plain(array) else array
    part = whole[(slice(None),) * start + tuple(map(slice, kept))]
    tail = array.shape[start + len(padded) :]
    return jax.device_put(part.reshape(array.shape[:start] + shape + tail))
