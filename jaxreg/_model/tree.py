"""A partition into boxes, with a list of terms for each leaf."""

from typing import NamedTuple, SupportsInt, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core.convert import AnyArray, namespace
from jaxreg._core.linalg import take
from jaxreg._core.ragged import count, indices

Orders: TypeAlias = tuple[int, ...]  # of a partial derivative


class Tree(NamedTuple):
    """C slots for boxes, numbered level by level from the root, and P slots for terms."""

    child: Array  # (C,): the first of consecutive children; 0 for a leaf; -1 for an unused slot
    halved: Array  # (C, dim): the axes along which the box is halved
    bounds: Array  # (C, 2, dim)
    window: Array  # (C, 2, dim): the box of samples fitted, and the domain of the polynomial
    bare: Array  # (C,): whether the window has no overlap
    degrees: Array  # (C, dim)
    offset: Array  # (C,): the leaf's first slot in `exponents`, and in the pool of coefficients
    size: Array  # (C,): its number of terms
    prior: Array  # (C, 1 + dim): the strength of its penalty, 0 for none, and a rate per axis
    error: Array  # (C,): the largest error or, without a tolerance, the rms error
    share: Array  # (C,): of the samples' weight
    outside: Array  # (C,): whether the leaf lies beyond the convex hull of the samples
    exponents: Array  # (P, dim)


class Extent(NamedTuple):
    """Static upper bounds for a tree, which fix the shapes of the code that reads it."""

    degree: int
    terms: int  # of one leaf
    depth: int
    leaves: int


def least_error(dtype: np.dtype) -> float:
    """The least error that a leaf can claim, since XLA takes smaller floats than normal for 0.

    See https://github.com/jax-ml/jax/issues/16200.
    """
    return 4 * float(np.finfo(dtype).tiny)


def middle(bounds: Array) -> Array:
    """Where boxes are halved."""
    return bounds[..., 0, :] / 2 + bounds[..., 1, :] / 2


def child_strides(halved: Array) -> Array:
    """How many slots the upper half of each axis lies after the lower; 0 if it is not halved."""
    xp = namespace(halved)
    before = xp.cumsum(halved, axis=-1, dtype=np.int32) - 1
    return xp.where(halved, 1 << xp.maximum(before, 0), 0)


def open_ended(bounds: Array, outer: Array, ends: Array | None = None) -> tuple[Array, Array]:
    """Lower and upper bounds, moved out to ``ends`` or infinity where they reach ``outer``."""
    xp = namespace(bounds, outer)
    lower, upper = bounds[..., 0, :], bounds[..., 1, :]
    beyond = xp.array([[-np.inf], [np.inf]], bounds.dtype) if ends is None else ends
    first, last, low, high = (xp.broadcast_to(side, lower.shape) for side in (*outer, *beyond))
    return xp.where(lower <= first, low, lower), xp.where(upper >= last, high, upper)


def locate(tree: Tree, depth: int, points: Array) -> Array:
    """The leaf of each point, by descent from the root. A face belongs to the box above it."""
    centres = middle(tree.bounds)
    strides = child_strides(tree.halved)
    first = jnp.where(tree.child > 0, tree.child, indices(len(tree.child)))

    def descend(_: int, box: Array) -> Array:
        upper = points >= take(centres, box)
        return take(first, box) + count(jnp.where(upper, take(strides, box), 0), axis=1)

    return lax.fori_loop(0, depth, descend, jnp.zeros_like(points[:, 0], jnp.int32))


def leaves_in_order(tree: Tree, extent: Extent) -> tuple[Array, Array]:
    """The leaves in the order of the first axis, and which are no padding. That repeats a leaf."""
    order = jnp.argsort(jnp.where(tree.child == 0, tree.bounds[:, 0, 0], jnp.inf))
    order = order[: extent.leaves].astype(jnp.int32)
    real = take(tree.child, order) == 0
    return jnp.where(real, order, order[0]), real


def slots(tree: Tree, leaf: Array, terms: int) -> Array:
    """The slots of a leaf's terms, padded to ``terms`` with one past the end."""
    place = indices(terms)
    used = place < take(tree.size, leaf)
    return jnp.where(used, take(tree.offset, leaf) + place, len(tree.exponents))


def read(array: Array, place: Array) -> Array:
    """The rows at some `slots`, with zeros for the padding."""
    return array.at[place].get(mode="fill", fill_value=0)


def levels(child: AnyArray, halved: AnyArray) -> np.ndarray:
    """On the host, how many ancestors each box of one tree has."""
    depth = np.zeros(len(child), np.int32)
    for box in np.flatnonzero(child > 0):
        depth[child[box] : child[box] + 2 ** int(halved[box].sum())] = depth[box] + 1
    return depth


def trim(tree: Tree, pool: AnyArray, most: Extent) -> tuple[Tree, AnyArray, Extent]:
    """Drop unused room. Sizes are rounded up, so that similar models share compiled code."""

    def power(size: SupportsInt, least: int) -> int:
        return max(least, 1 << (int(size) - 1).bit_length())

    def multiple(size: SupportsInt, step: int) -> int:
        return max(step, -(-int(size) // step) * step)

    leaves = power((tree.child == 0).sum(), 16)
    terms = min(power(tree.size.max(), 64), most.terms)
    degree = min(multiple(tree.degrees.max(), 8), most.degree)
    depth = min(multiple(levels(tree.child, tree.halved).max(), 4), most.depth)
    boxes = 2 * leaves
    slots = power(tree.size.sum(), leaves * terms // 4)

    def resized(array: AnyArray, size: int, fill: AnyArray | int = 0) -> Array:
        extra = np.broadcast_to(fill, (max(size - len(array), 0), *array.shape[1:]))
        return jax.device_put(np.concatenate([array[:size], extra.astype(array.dtype)]))

    unused: dict[str, AnyArray | int] = {
        "child": -1,
        "offset": tree.size.sum(),
        "window": tree.window[0],
    }
    arrays = {
        name: resized(array, slots if name == "exponents" else boxes, unused.get(name, 0))
        for name, array in tree._asdict().items()
    }
    return Tree(**arrays), np.asarray(resized(pool, slots)), Extent(degree, terms, depth, leaves)
