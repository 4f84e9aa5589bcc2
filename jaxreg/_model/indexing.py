"""Pick among the members of a batch of models and their outputs, as among an array's entries."""

from types import EllipsisType
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from jaxreg._core.convert import AnyArray, is_traced

Entry: TypeAlias = AnyArray | slice | EllipsisType | None
Index: TypeAlias = tuple[Entry, ...]


def read_index(index: object, shape: tuple[int, ...]) -> Index:
    """The entries of an index into ``shape``, with lists as arrays. It raises as NumPy does."""
    given = index if isinstance(index, tuple) else (index,)
    entries = tuple(map(_read_entry, given))
    # JAX would move an index that is out of range to the nearest end, without a word.
    known = tuple(np.zeros(e.shape, e.dtype) if isinstance(e, Tracer) else e for e in entries)
    try:
        np.broadcast_to(False, shape)[known]
    except IndexError as error:
        raise IndexError(
            f"The index does not suit (*batch_shape, *output_shape) = {shape}: {error}"
        ) from None
    return entries


def _read_entry(entry: object) -> Entry:
    if entry is None or entry is Ellipsis or isinstance(entry, slice):
        return entry
    return jnp.asarray(entry) if is_traced(entry) else np.asarray(entry)


def pick(array: Array, index: Index) -> Array:
    """``array[index]`` for each place on the last axis; NaN where a traced index is too large."""
    return jax.vmap(lambda part: part.at[index].get(mode="fill"), -1, -1)(array)


def count_output_axes(index: Index, batch_ndim: int, ndim: int) -> int:
    """How many axes at the end of the result stem from the outputs alone."""
    rest = [slice(None)] * (ndim - sum(map(_axes_used, index)))
    place = next((i for i, entry in enumerate(index) if entry is Ellipsis), len(index))
    entries = [*index[:place], *rest, *index[place + 1 :]]
    starts = np.cumsum([0, *map(_axes_used, entries)])
    cut = int(np.searchsorted(starts, batch_ndim))  # the first entry that is about outputs
    is_array = [hasattr(entry, "shape") for entry in entries]
    count = is_array[cut:].count(False)
    arrays = [i for i, entry in enumerate(index) if hasattr(entry, "shape")]
    made = max((_axes_made(index[i]) for i in arrays), default=0)
    if all(is_array[:cut]) and not any(map(_axes_made, entries[:cut])):
        return count + made  # One member of the batch is picked.
    # The axes that index arrays make stay in their place only if those arrays stand side by side.
    in_place = not any(is_array[:cut]) and (np.diff(arrays) == 1).all()
    return count + made if in_place else count


def _axes_used(entry: Entry) -> int:
    if entry is None or entry is Ellipsis:
        return 0
    return entry.ndim if not isinstance(entry, slice) and entry.dtype == np.bool_ else 1


def _axes_made(array: Entry) -> int:
    assert isinstance(array, AnyArray)
    return 1 if array.dtype == np.bool_ else array.ndim
