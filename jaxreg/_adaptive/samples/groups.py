"""Outputs with the same weights form a group. Groups are fitted side by side, and decide together.

Each group has its own least-squares problem, but all share one tree. So the code that fits a box
is written for one group, and `over_groups` maps it over all. Wherever it takes a decision, it
first pools the evidence with `sum_groups` or `max_groups`, which give every group the same value:

    over_groups(lambda source: sum_groups(source.w.sum()), source)  # G copies of the total weight

With one group, as is usual, these two are the identity, and a reader may skip them.

They do what ``lax.psum`` and ``lax.pmax`` do over a named axis of ``vmap``. Those fail inside
``shard_map``, which takes every name for an axis of its mesh.
"""

from collections.abc import Callable
from contextvars import ContextVar
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._adaptive.samples.source import Source
from jaxreg._core.ragged import indices

T = TypeVar("T")

# Inside `over_groups`, a value that its vmap maps and no other does; None for a single group.
_group: ContextVar[Array | None] = ContextVar("group", default=None)


def over_groups(f: Callable[..., T], source: Source, *args: Array) -> T:
    """Stack ``f(source, *args)`` over the groups of outputs, which are axis 1 of ``args``."""

    def one(group: Array | None, y: Array, w: Array, *args: Array) -> T:
        token = _group.set(group)
        try:
            return f(source._replace(y=y, w=w), *args)
        finally:
            _group.reset(token)

    arrays = source.y, source.w, *args
    groups = source.y.shape[1]
    if groups > 1:
        return jax.vmap(one, (0, *[1] * len(arrays)))(indices(groups), *arrays)
    # A single group skips the batch axis, which slows products on a CPU.
    return jax.tree.map(lambda a: a[None], one(None, *(a[:, 0] for a in arrays)))


def _across_groups(reduce: Callable[[Array], Array]) -> Callable[[T], T]:
    """Inside `over_groups`, the function that applies ``reduce`` to the stack of a value.

    A ``vmap`` rule sees the whole stack. Several ``vmap``s may enclose it, and that of the groups
    is the one that maps the number of the group.
    """
    reduced = jax.custom_batching.custom_vmap(lambda value, group: value)

    @reduced.def_vmap
    def _(size: int, batched: list[bool], value: Array, group: Array) -> tuple[Array, bool]:
        maps_value, maps_group = batched
        if not maps_group:  # some other vmap, within that of the groups
            return reduced(value, group), True
        return reduce(value if maps_value else jnp.stack([value] * size)), False

    def apply(values: T) -> T:
        group = _group.get()
        return values if group is None else jax.tree.map(lambda a: reduced(a, group), values)

    return apply


sum_groups = _across_groups(lambda values: values.sum(axis=0, dtype=values.dtype))
max_groups = _across_groups(lambda values: values.max(axis=0))
