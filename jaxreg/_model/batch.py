"""What both kinds of model share: immutability, batches made by ``vmap``, and argument reading."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jaxreg._core.convert import AnyArray, static_integers, working_dtype
from jaxreg._core.convert import cast as cast_array
from jaxreg._space.grid import Grid, as_query

F = TypeVar("F", bound=Callable[..., Any])


class Immutable:
    """Refuses attribute assignment once built."""

    __slots__ = ("__weakref__",)  # jax.jit(model) refers to the model weakly

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable; its methods return new models.")

    def __reduce__(self) -> tuple[Any, ...]:
        leaves, structure = jax.tree.flatten(self)
        return jax.tree.unflatten, (structure, leaves)


def over_batch(method: F) -> F:
    """Let a method of one model serve a batch of models, as returned from ``vmap``.

    Every model gets the same arguments, and the batch axes lead the result.
    """

    @functools.wraps(method)
    def mapped(self: Any, *args: Any, **kwargs: Any) -> Any:
        if not self.batch_shape:
            return method(self, *args, **kwargs)
        return jax.vmap(lambda model: mapped(model, *args, **kwargs))(self)

    return cast(F, mapped)


def read_points(x: Any, dim: int, elementwise: bool, like: AnyArray | None) -> AnyArray | Grid:
    """Read points to evaluate at, promoted with the model's array ``like``."""
    points = as_query(x, dim, elementwise)
    floats = [] if isinstance(x, float) else jax.tree.leaves(points)
    dtype = working_dtype(like, *floats)
    return jax.tree.map(lambda leaf: cast_array(leaf, dtype, "x"), points)


def read_orders(orders: Any, dim: int) -> tuple[int, ...]:
    """Read the orders of a partial derivative."""
    array = np.atleast_1d(static_integers(orders, "orders"))
    if array.shape != (dim,):
        raise ValueError(
            f"orders is {orders!r}, but the model has {dim} axes. Give one order per axis, such "
            f"as {(1,) + (0,) * (dim - 1)} for the derivative along the first."
        )
    return tuple(array.tolist())


def describe_box(box: Any) -> str:
    """A box in a few characters, for a repr; empty where its values are not at hand."""
    if isinstance(box, jax.core.Tracer) or np.shape(box)[:-1] != (2,):
        return ""
    sides = [f"[{low:.6g}, {high:.6g}]" for low, high in np.asarray(box).T]
    return ", domain=" + " x ".join(sides if len(sides) <= 3 else [*sides[:2], "..."])
