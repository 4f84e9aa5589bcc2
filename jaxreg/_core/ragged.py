"""Lists whose lengths are known only at run time, held in arrays of a fixed size.

These functions compute in NumPy if all their arrays are NumPy's. So the same bookkeeping can be
part of a traced program, and run in a plain call without being compiled.
"""

from types import ModuleType
from typing import Literal, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.convert import namespace
from jaxreg._core.linalg import Index, take
from jaxreg._core.platform import settings

T = TypeVar("T")

# An accelerator makes this many in one kernel, in the time that it launches those of a bisection.
_MOST_COMPARISONS = 2**22


def indices(size: int, xp: ModuleType = jnp) -> Array:
    """``arange`` in the one integer type that these lists use."""
    return xp.arange(size, dtype=np.int32)


def count(mask: Array, axis: int | None = None) -> Array:
    """The sum, in int32."""
    return mask.sum(axis=axis, dtype=np.int32)


def running_sum(counts: Array) -> Array:
    """The inclusive cumulative sum, in int32."""
    return counts.cumsum(dtype=np.int32)


def search_sorted(ascending: Array, values: Array, side: Literal["left", "right"]) -> Array:
    """``searchsorted``, in int32."""
    if namespace(ascending, values) is np:
        return np.searchsorted(ascending, values, side).astype(np.int32)  # type: ignore[return-value]
    at_once = settings().accelerator and ascending.size * np.size(values) <= _MOST_COMPARISONS
    method = "compare_all" if at_once else "scan"
    return jnp.searchsorted(ascending, values, side, method=method).astype(np.int32)


def owner(ends: Array, position: Array) -> tuple[Array, Array]:
    """For runs that end at ``ends``, the run that each position is in, and how far into it."""
    xp = namespace(ends, position)
    run = xp.minimum(search_sorted(ends, position, "right"), len(ends) - 1)
    return run, position - xp.where(run > 0, pick(ends, xp.maximum(run - 1, 0)), 0)


def select(mask: Array, new: T, old: T) -> T:
    """``where`` along the leading axes of every array in a pytree."""
    xp = namespace(mask, new, old)
    return jax.tree.map(
        lambda a, b: xp.where(mask.reshape(mask.shape + (1,) * (b.ndim - mask.ndim)), a, b),
        new,
        old,
    )


def pick(arrays: T, index: Index) -> T:
    """Entries along the first axis of every array in a pytree."""
    if namespace(arrays, index) is np:
        return jax.tree.map(lambda a: a[index], arrays)
    return jax.tree.map(lambda a: take(a, index), arrays)


def put(arrays: T, index: Index, values: T) -> T:
    """Undo `pick`, in copies. The index one past the end writes nothing."""

    def one(array: Array, new: Array) -> Array:
        if namespace(array, index, new) is jnp:
            return jnp.asarray(array).at[index].set(new, mode="drop")
        with_spare_row = np.concatenate([array, array[:1]])
        with_spare_row[index] = new  # type: ignore[index]
        return with_spare_row[:-1]  # type: ignore[return-value]

    return jax.tree.map(one, arrays, values)


def sum_by(index: Array, values: Array) -> Array:
    """For each row of ``values``, the sum of those whose ``index`` names it."""
    if namespace(index, values) is jnp:
        return jnp.zeros_like(values).at[index].add(values, mode="promise_in_bounds")
    sums = np.zeros_like(values)
    np.add.at(sums, index, values)
    return sums  # type: ignore[return-value]


def max_by(index: Array, values: Array, size: int) -> Array:
    """For each of ``size`` rows, the largest of the ``values`` whose ``index`` names it, or 0."""
    maxima = namespace(index, values).zeros((size, *values.shape[1:]), values.dtype)
    if isinstance(maxima, Array):
        return maxima.at[index].max(values, mode="promise_in_bounds")
    np.maximum.at(maxima, index, values)
    return maxima
