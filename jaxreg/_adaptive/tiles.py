"""What the two sources of samples, scattered and gridded, offer the code that fits a box."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array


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
    # A short grid axis lacks the lines for high exponents, while other axes may go on.
    resolved: Array  # (K,): the terms that have enough lines
    fringe: Array | None  # (K,): those of them that use up an axis's last lines


def open_ended(bounds: Array, outer: Array) -> tuple[Array, Array]:
    """Lower and upper bounds, made infinite where they reach those of ``outer``.

    Samples beyond the domain then belong to the boxes at its boundary.
    """
    lower, upper = bounds[..., 0, :], bounds[..., 1, :]
    first, last = (jnp.broadcast_to(side, lower.shape) for side in outer)
    return jnp.where(lower <= first, -jnp.inf, lower), jnp.where(upper >= last, jnp.inf, upper)
