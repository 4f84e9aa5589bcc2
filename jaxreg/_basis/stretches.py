"""Stretches on which a function of one variable stays within rounding of 0.

Rounding scatters roots over such a stretch, as over the tails of ``exp(-x^2)``, where there is
none. Fixed probes find the stretches. All positions are in [-1, 1].
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core.linalg import take

_PROBES = 1024
_GOLDEN_RATIO = (1 + 5**0.5) / 2
# As shares of the domain: a narrower stretch is simply a root, and a wider one no multiple root.
_NARROW = 0.01
_WIDE = 0.1


class Screened(NamedTuple):
    """What the probes say of some roots."""

    kept: Array  # which of them stand
    stretch: Array  # (2,): the ends of the widest stretch; equal where all are narrow


def probes(dtype: np.dtype) -> np.ndarray:
    """Ascending points from -1 to 1, spaced unevenly, so that no wave has a root at each."""
    gaps = 1 + np.arange(_PROBES - 1) * _GOLDEN_RATIO % 1
    positions = np.r_[0, np.cumsum(gaps)]
    return (2 * positions / positions[-1] - 1).astype(dtype)


def _running_max(values: Array, *, reverse: bool = False) -> Array:
    """``lax.cummax``, in a third of its time to compile."""

    def step(largest: Array, value: Array) -> tuple[Array, Array]:
        largest = jnp.maximum(largest, value)
        return largest, largest

    return lax.scan(step, values[-1 if reverse else 0], values, reverse=reverse)[1]


def screen(roots: Array, found: Array, values: Array, rounding: Array) -> Screened:
    """Judge the ascending ``roots`` that are ``found`` by the ``values`` at the `probes`.

    A stretch within ``rounding`` of 0 keeps one root if the sign changes across it, or if it could
    be a multiple root: not too wide, and with values clear of 0 on both sides.
    """
    signs = jnp.where(jnp.abs(values) <= rounding, 0, jnp.sign(values))
    points = jnp.asarray(probes(roots.dtype))
    number = jnp.arange(_PROBES, dtype=jnp.int32)
    # For each probe, the nearest on either side that is clear of 0, or one past the end.
    before = _running_max(jnp.where(signs != 0, number, -1))
    after = -_running_max(-jnp.where(signs != 0, number, _PROBES), reverse=True)
    first = take(points, jnp.minimum(before + 1, number))
    last = take(points, jnp.maximum(after - 1, number))
    shares = (last - first) / 2
    # A fourfold root is within rounding over about this share, which in float32 is the larger.
    narrow = max(_NARROW, 2 * float(jnp.finfo(roots.dtype).eps) ** 0.25)
    is_flat = shares > narrow

    padded = jnp.pad(signs, 1)
    agreement = take(padded, before + 1) * take(padded, after + 1)  # 0 at an end of the domain
    holds_root = (agreement < 0) | ((agreement > 0) & (shares <= _WIDE))

    # A root lies between two probes, and belongs to a stretch if either of them does.
    above = jnp.clip(jnp.searchsorted(points, roots), 1, _PROBES - 1).astype(jnp.int32)
    probe = jnp.where(take(is_flat, above), above, above - 1)
    in_stretch = found & take(is_flat, probe)
    label = jnp.where(in_stretch, take(before, probe) + 1, -1)
    is_first = label > jnp.pad(_running_max(label), (1, 0), constant_values=-1)[:-1]
    kept = jnp.where(in_stretch, is_first & take(holds_root, probe), found)

    widest = jnp.argmax(shares)
    # A function that is 0 throughout is a constant, which is known to have no roots.
    worth_telling = is_flat[widest] & (signs != 0).any()
    return Screened(kept, jnp.where(worth_telling, jnp.stack([first[widest], last[widest]]), 0))
