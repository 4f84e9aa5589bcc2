"""Outputs share their boxes and degrees. Each has a say in them by its own noise, not its unit.

Both rules here are the likelihood of Gaussian noise whose variance each output has to itself.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._adaptive.base.state import FINEST_TOL, Goal
from jaxreg._adaptive.samples.groups import max_groups
from jaxreg._adaptive.samples.source import WindowStats
from jaxreg._core.convert import namespace


def noise_balance(squares: Array, terms: Array, seen: WindowStats, goal: Goal) -> Array:
    """The factors ``(M,)`` that make each output as noisy as the noisiest, within one box.

    The noise is read from the ``squares`` that so many ``terms`` leave. What is below the tolerance
    does not count, so outputs that can meet it keep their units.
    """
    freedom = seen.samples - terms.astype(squares.dtype)
    known = 4 * freedom >= jnp.maximum(seen.samples, 1)  # as for cross-validation
    variance = jnp.where(known, squares / seen.weight * seen.samples / freedom, 0)
    noise = jnp.sqrt(jnp.maximum(variance, goal.tol**2))
    return jnp.where(known, max_groups(noise.max()) / noise, 1)


def gain_in_likelihood(old: Array, new: Array, weight: Array) -> Array:
    """For losses ``(C, G, M)`` of samples with the ``weight`` ``(C, G)``, how much better is new.

    An output has no say where both its losses are infinite, or both mere rounding.
    """
    xp = namespace(old, new)
    weight = weight[..., None]
    rounding = weight * (FINEST_TOL * np.finfo(old.dtype).eps) ** 2
    gains = weight * xp.log((old + rounding) / (new + rounding))
    return xp.where((new != old) & (weight > 0), gains, 0).sum(axis=(1, 2))
