"""One box's least-squares problem, in the terms of `jaxreg._least_squares`.

`dense.py` and `gridded.py` each supply a design, a fold over the samples of a window, and a factor.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxreg._least_squares.design import Design
from jaxreg._least_squares.factor import Factor, Leading
from jaxreg._least_squares.fold import Chunk, Sequential
from jaxreg._least_squares.refine import Refined, refine_until

# Terms are stable in a box if refinement converges on them at least this fast.
STABLE_RATE = 0.1

D = TypeVar("D", bound=Design, covariant=True)


@dataclass(frozen=True)
class Tile(Chunk[D]):
    """A fixed number n of the samples of a window. Some are padding, of weight 0."""

    y: Array  # (n, M)
    w: Array  # (n,)
    own: Array = field(kw_only=True)  # (n,): within the bounds, not just the window


class RatedFactor(Factor, Protocol):
    """A factor of more terms than the samples may determine."""

    @property
    def rate(self) -> Array:
        """For each term, the share of the error that a step of refinement leaves once it joins."""


class BoxProblem(NamedTuple):
    """K terms on the samples of a window."""

    exponents: Array  # (K, dim)
    present: Array  # (K,): false for padding, and where an axis has too few distinct values
    # From the step at which each term enters, a factor in which every step is a leading block.
    factor: Callable[[Array], RatedFactor]
    samples: Sequential[Tile[Design]]


def fit_terms(
    samples: Sequential[Tile[Design]],
    factor: RatedFactor,
    active: Array,
    columns: int,
    *,
    penalty: Array | None = None,
    rhs: Array | None = None,
    enough: Array | float = 0,
) -> Refined:
    """Least squares on the ``active`` terms, a leading block; the others stay 0.

    The options are those of `refine_until`.
    """
    rate = jnp.minimum(jnp.where(active, factor.rate, 0).max(), 1)
    zeros = jnp.zeros((len(active), columns), rate.dtype)
    leading = Leading(factor, active)
    return refine_until(leading, samples, zeros, rate, penalty=penalty, rhs=rhs, enough=enough)
