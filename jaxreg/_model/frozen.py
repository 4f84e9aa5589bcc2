"""The partition of a piecewise model as a static value, which no optimiser can move."""

import dataclasses
from functools import cached_property

import jax
import numpy as np

from jaxreg._core.convert import AnyArray, PyTree, is_traced


@dataclasses.dataclass(frozen=True, eq=False)
class Frozen:
    """A pytree of NumPy arrays that is hashed and compared by its contents."""

    arrays: PyTree
    output_ndim: int

    @cached_property
    def _contents(self) -> tuple[object, ...]:
        leaves = jax.tree.leaves(self.arrays)
        return self.output_ndim, *((a.dtype.str, a.shape, a.tobytes()) for a in leaves)

    def __hash__(self) -> int:
        return hash(self._contents)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frozen) and self._contents == other._contents

    def __repr__(self) -> str:
        return f"Frozen({hash(self):x})"

    def beside(self, pool: object) -> PyTree:
        """The arrays, with the batch axes that ``vmap`` has given the ``pool`` of coefficients."""
        batch_shape = getattr(pool, "shape", ())[: -1 - self.output_ndim]
        if not batch_shape:
            return self.arrays
        return jax.tree.map(lambda a: np.broadcast_to(a, batch_shape + a.shape), self.arrays)


def freeze(arrays: PyTree, batch_ndim: int, output_ndim: int) -> Frozen:
    """The ``arrays`` of a model, which all members of a batch must share."""
    if is_traced(arrays):
        raise TypeError("freeze_domain needs the boxes' values. Call it outside jit and vmap.")

    def shared(array: AnyArray) -> np.ndarray:
        whole = np.asarray(array)
        first = np.array(whole[(0,) * batch_ndim])
        if not np.array_equal(whole, np.broadcast_to(first, whole.shape), equal_nan=True):
            raise ValueError(
                "freeze_domain needs the same boxes and errors for the whole batch. Freeze each "
                "model by itself."
            )
        return first

    return Frozen(jax.tree.map(shared, arrays), output_ndim)
