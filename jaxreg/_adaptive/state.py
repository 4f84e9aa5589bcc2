"""The arrays of a search. Boxes are numbered level by level, with siblings side by side."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.linalg import take


class Goal(NamedTuple):
    """What a box must achieve."""

    tol: Array  # never below what the dtype can deliver
    validated: Array  # whether the error between the samples counts
    scale: Array  # the size of the values, which keeps squares in range


class Boxes(NamedTuple):
    """Where boxes are, and which samples they see."""

    bounds: Array  # (C, 2, dim)
    window: Array  # (C, 2, dim): the bounds with their overlap, and the domain of the polynomial
    parent: Array
    child: Array  # the first child, or 0
    depth: Array
    start: Array  # where the samples begin: in the list of rows, or (C, dim) on the axes
    length: Array  # how many samples the window holds, shaped like start
    limit: Array  # the highest degree worth trying
    bare: Array  # whether the overlap was given up
    wide: Array  # the window before that


class Fit(NamedTuple):
    """The best polynomial found for each box."""

    degree: Array  # -1 where the box has no samples
    degrees: Array  # (C, G): of each group of outputs, which may bear less than the box's degree
    passed: Array
    error: Array
    predicted: Array  # the oracle's number of coefficients for reaching the tolerance
    rough: Array  # whether errors hardly fall with the degree
    loss: Array  # penalised squared error, additive over boxes; NaN where unknown
    own: Array  # the samples within the bounds


class State(NamedTuple):
    """A search in progress."""

    boxes: Boxes
    fits: Fit
    offset: (
        Array  # (C,): where each box's coefficients begin in the pool, or -1 if they did not fit
    )
    pending: Array  # (C,): boxes waiting to be fitted
    level: Array  # (2,): the range of boxes on the deepest level
    retrying: Array  # whether the pending boxes are on their second attempt
    rows: Array
    rows_used: Array
    pool: Array  # (P, G, M)
    pool_used: Array
    exhausted: Array  # whether some box was given up for lack of room


def indices(size: int) -> Array:
    """``arange`` in the one integer type that all these arrays use."""
    return jnp.arange(size, dtype=jnp.int32)


def select(mask: Array, new: Any, old: Any) -> Any:
    """``where`` along the leading axes of every array in a tree."""
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.expand_dims(mask, range(mask.ndim, b.ndim)), a, b), new, old
    )


def pick(tree: Any, index: Array) -> Any:
    """Entries along the first axis of every array in a tree."""
    return jax.tree.map(lambda a: take(a, index), tree)


def running_sum(counts: Array) -> Array:
    """The inclusive cumulative sum, in int32."""
    return jnp.cumsum(counts, dtype=jnp.int32)


def owner(ends: Array, position: Array) -> tuple[Array, Array]:
    """For runs that end at ``ends``, the run that each position is in, and how far into it."""
    run = jnp.minimum(jnp.searchsorted(ends, position, side="right"), len(ends) - 1)
    run = run.astype(jnp.int32)
    return run, position - jnp.where(run > 0, take(ends, jnp.maximum(run - 1, 0)), 0)


def in_blocks(chosen: Array, size: int, step: Any, carry: Any) -> Any:
    """Fold ``step(boxes, real, carry)`` over the ``chosen`` boxes, ``size`` at a time."""
    ends = running_sum(chosen)

    def block(number: Array, carry: Any) -> Any:
        position = number * size + indices(size)
        return step(owner(ends, jnp.minimum(position, ends[-1] - 1))[0], position < ends[-1], carry)

    return lax.fori_loop(jnp.int32(0), -(-ends[-1] // size), block, carry)
