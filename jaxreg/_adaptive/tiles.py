"""What the two sources of samples, scattered and gridded, offer the code that fits a box."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

_BEYOND_DOMAIN = 0.05  # in widths of the domain


class Tile(NamedTuple):
    """A fixed number of a box's samples, some of them padding, and a polynomial's values there."""

    y: Array  # (T, M)
    w: Array  # (T,), zero on padding
    own: Array  # (T,): within the bounds, not just the window
    fitted: Array  # (T, columns)
    adjoint: Callable[[Array], Array]  # R^T, from (T, M) to (K, M)


class Operator(NamedTuple):
    """One box's least-squares problem on ranked terms, with Gram matrix ``L L^T``."""

    half: Callable[[Array], Array]  # L^-1
    back: Callable[[Array], Array]  # L^-T
    rate: Array  # (K,): how slowly refinement converges on each leading block
    sweep: Callable[[Array, Callable[[Any, Tile], Any], Any], Any]  # fold over the tiles
    # An axis with few distinct values cannot have high exponents, while other axes may go on.
    spare: Array  # (K,): the values to spare on a term's scarcest axis; negative if it lacks some
    fine_grid: bool = False  # whether the samples form a grid with many values on every axis


def reach(domain: Array) -> Array:
    """The box of the samples that count. Boxes at the boundary take those just beyond it."""
    margin = _BEYOND_DOMAIN * (domain[1] - domain[0])
    return jnp.stack([domain[0] - margin, domain[1] + margin])


def open_ended(bounds: Array, outer: Array, ends: Array | None = None) -> tuple[Array, Array]:
    """Lower and upper bounds, moved out to ``ends`` or infinity where they reach ``outer``."""
    lower, upper = bounds[..., 0, :], bounds[..., 1, :]
    ends = jnp.full_like(outer, jnp.inf).at[0].set(-jnp.inf) if ends is None else ends
    first, last, low, high = (jnp.broadcast_to(side, lower.shape) for side in (*outer, *ends))
    return jnp.where(lower <= first, low, lower), jnp.where(upper >= last, high, upper)
