"""What both kinds of model share: immutability, batches made by ``vmap``, and argument reading."""

import functools
from collections.abc import Callable
from typing import Self, TypeVar, cast

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxreg._core.convert import (
    AnyArray,
    PyTree,
    in_available_precision,
    is_traced,
    static_integers,
)

F = TypeVar("F", bound=Callable[..., object])


class Immutable:
    """Refuses attribute assignment once built."""

    __slots__ = ("__weakref__",)  # jax.jit(model) refers to the model weakly

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable; its methods return new models.")

    def __reduce__(self) -> tuple[object, ...]:
        return pickled(self)

    def _domains(self) -> list[AnyArray]:
        """The boxes among the leaves, which rounding must not blur."""
        return []

    def _after_rounding(self) -> Self:
        """This model, mended where rounding its NumPy leaves to float32 has left it unusable."""
        return self


def at_hand(model: PyTree, what: str) -> PyTree:
    """A stored model with NumPy leaves, rounded with a warning if float64 is switched off."""
    rounded = in_available_precision(model, model._domains(), what)
    mendable = rounded is not model and isinstance(rounded, Immutable)  # An `Accumulator` is not.
    return rounded._after_rounding() if mendable else rounded


def pickled(model: PyTree) -> tuple[object, ...]:
    """What ``__reduce__`` returns. JAX would unpickle its own arrays as float32 without a word."""
    leaves, structure = jax.tree.flatten(model)
    on_device = [isinstance(leaf, jax.Array) and not is_traced(leaf) for leaf in leaves]
    hosts = [np.asarray(a) if moved else a for a, moved in zip(leaves, on_device, strict=True)]
    return unpickled, (structure, hosts, on_device)


def unpickled(
    structure: jax.tree_util.PyTreeDef, leaves: list[AnyArray], on_device: list[bool]
) -> PyTree:
    """Undo `pickled`. Pickles refer to this function by name."""
    model = jax.tree.unflatten(structure, leaves)
    if any(on_device):
        model = at_hand(model, "The unpickled model")
    parts = zip(jax.tree.leaves(model), on_device, strict=True)
    return jax.tree.unflatten(structure, [jax.device_put(a) if moved else a for a, moved in parts])


def over_batch(method: F) -> F:
    """Let a method of one model serve a batch of models, as returned from ``vmap``.

    Every model gets the same arguments, and the batch axes lead the result.
    """

    @functools.wraps(method)
    def mapped(self: PyTree, *args: object, **kwargs: object) -> object:
        if not self.batch_shape:
            return method(self, *args, **kwargs)
        return jax.vmap(lambda model: mapped(model, *args, **kwargs))(self)

    return cast(F, mapped)


def read_orders(orders: ArrayLike, dim: int) -> tuple[int, ...]:
    """Read the orders of a partial derivative."""
    array = np.atleast_1d(static_integers(orders, "orders"))
    if array.shape != (dim,):
        raise ValueError(
            f"orders is {orders!r}, but the model has {dim} axes. Give one order per axis, such "
            f"as {(1,) + (0,) * (dim - 1)} for the derivative along the first."
        )
    return tuple(array.tolist())


def describe_box(box: object) -> str:
    """A box in a few characters, for a repr; empty where its values are not at hand."""
    if not isinstance(box, AnyArray) or is_traced(box) or box.shape[:-1] != (2,):
        return ""
    sides = [f"[{low:.6g}, {high:.6g}]" for low, high in np.asarray(box).T]
    return ", domain=" + " x ".join(sides if len(sides) <= 3 else [*sides[:2], "..."])
