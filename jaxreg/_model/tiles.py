"""Deal points into tiles of one leaf each, so that a tile is evaluated by matrix products."""

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.linalg import take
from jaxreg._core.platform import settings
from jaxreg._core.ragged import indices, running_sum

# A counting sort advances in this many lanes at once, if they can share out the counters.
_MOST_LANES = 256
_FEWEST_LANES = 16


def _ranks_by_sorting(leaf: Array, boxes: int) -> tuple[Array, Array]:
    """Each point's number among those of its leaf, and how many points each box has."""
    n = len(leaf)
    ordered = lax.sort(leaf * n + indices(n), is_stable=False)  # one key sorts faster than a pair
    counts = jnp.zeros(boxes, jnp.int32).at[leaf].add(1, mode="promise_in_bounds")
    ranks = indices(n) - take(running_sum(counts) - counts, ordered // n)
    return jnp.zeros_like(leaf).at[ordered % n].set(ranks, mode="promise_in_bounds"), counts


def _ranks_by_counting(leaf: Array, boxes: int, lanes: int) -> tuple[Array, Array]:
    """The same by a counting sort, which is several times faster on a CPU.

    Each lane has its own counters, so no two points of a step compete for one.
    """
    steps = -(-len(leaf) // lanes)
    padded = jnp.pad(leaf, (0, steps * lanes - len(leaf)), constant_values=boxes)
    counter = padded.reshape(steps, lanes) * lanes + indices(lanes)[None]

    def step(counts: Array, counter: Array) -> tuple[Array, Array]:
        counts = counts.at[counter].add(1, mode="promise_in_bounds", wrap_negative_indices=False)
        return counts, take(counts, counter)

    counts, reached = lax.scan(step, jnp.zeros((boxes + 1) * lanes, jnp.int32), counter)
    ends = counts.reshape(boxes + 1, lanes).cumsum(axis=1, dtype=jnp.int32)
    ranks = take(ends.ravel() - counts, counter) + reached - 1
    return ranks.ravel()[: len(leaf)], ends[:boxes, -1]


def deal(leaf: Array, boxes: int, tiles: int, size: int) -> tuple[Array, Array, Array]:
    """The tiles' leaves, their rows ``(tiles, size)``, and each row's place among those."""
    lanes = min(len(leaf) // boxes, _MOST_LANES)
    if settings().accelerator or settings().devices > 1 or lanes < _FEWEST_LANES:
        ranks, counts = _ranks_by_sorting(leaf, boxes)
    else:
        ranks, counts = _ranks_by_counting(leaf, boxes, lanes)
    filled = -(-counts // size)
    ends = running_sum(filled)
    place = take(ends - filled, leaf) * size + ranks
    rows = (
        jnp.full(tiles * size, -1, jnp.int32)
        .at[place]
        .set(indices(len(leaf)), mode="promise_in_bounds")
    )
    rows = rows.reshape(tiles, size)
    # Padding repeats a point of the same leaf, where the polynomial and its derivatives are finite.
    first = jnp.maximum(rows[:, :1], 0)
    return take(leaf, first[:, 0]), jnp.where(rows < 0, first, rows), place
