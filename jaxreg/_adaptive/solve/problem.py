"""One box's least-squares problem, as both the dense and the gridded route present it."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.chunks import largest

# Terms are stable in a box if refinement converges on them at least this fast.
STABLE_RATE = 0.1
_MAX_STEPS = 24


class Tile(NamedTuple):
    """A fixed number n of a box's samples, some of them padding, and polynomials' values there."""

    y: Array  # (M, n)
    w: Array  # (n,), zero on padding
    own: Array  # (n,): within the bounds, not just the window
    fitted: Array  # (columns, n)
    adjoint: Callable[[Array], Array]  # R^T, from (M, n) to (K, M)


class Factor(Protocol):
    """The Gram matrix as ``L L^T``. The columns of ``R L^-T`` are orthonormal on the samples."""

    @property
    def rate(self) -> Array:
        """For each term, how slowly refinement converges once it takes part."""

    def forward(self, values: Array) -> Array:
        """``L^-1 values``."""

    def backward(self, values: Array) -> Array:
        """``L^-T values``."""


class Problem(NamedTuple):
    """K terms on the samples of a window."""

    exponents: Array  # (K, dim)
    present: Array  # (K,): false for padding, and where an axis has too few distinct values
    # From a rank for each term, a factor in which the terms up to any rank can be fitted alone.
    factor: Callable[[Array], Factor]
    sweep: Callable[[Array, Callable[[Any, Tile], Any], Any], Any]  # a fold over the tiles


def normal_residual(problem: Problem, series: Array, data: float = 1) -> tuple[Array, Array]:
    """``R^T W r`` and each output's ``r^T W r``, for the residual ``r = data * y - R c``."""

    def add(totals: tuple[Array, Array], tile: Tile) -> tuple[Array, Array]:
        residual = data * tile.y - tile.fitted
        weighted = tile.w[None] * residual
        return totals[0] + tile.adjoint(weighted), totals[1] + (weighted * residual).sum(axis=1)

    return problem.sweep(series, add, (jnp.zeros_like(series), jnp.zeros_like(series[0])))


def project(
    problem: Problem,
    factor: Factor,
    active: Array,
    rhs: Array,
    data: float = 1,
    penalty: Array | None = None,
    enough: Array | float = 0,
) -> tuple[Array, Array]:
    """Solve ``(G + penalty) c = rhs + data * R^T W y`` on the ``active`` terms, with refinement.

    Returns the orthonormal coefficients ``z = L^T c``, to within ``enough``, and the
    residual sum of squares.
    """
    rate = jnp.minimum(jnp.where(active, factor.rate, 0).max(), 1)
    eps = jnp.finfo(rate.dtype).eps

    def refine(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        z, _, before, _, done = carry
        series = factor.backward(z)
        gradient, squares = normal_residual(problem, series, data)
        gradient += rhs if penalty is None else rhs - penalty[:, None] * series
        step = jnp.where(active[:, None], factor.forward(gradient), 0)
        # The next step is at most ``rate`` times this one, unless rounding has stalled them.
        size, floor = jnp.abs(step).max(axis=0), eps * jnp.abs(z).max(axis=0) + enough
        going = ((rate * size > floor) & (size < 0.8 * before)).any() | (done == 0)
        going = largest(going.astype(jnp.int32)) > 0
        left = jnp.maximum(squares.sum() - jnp.square(step).sum(), 0)
        return z + step, left, size, going & (done < _MAX_STEPS), done + 1

    zeros, unknown = jnp.zeros_like(rhs), jnp.full(rhs.shape[1], jnp.inf, rhs.dtype)
    first: tuple[Array, ...] = zeros, zeros[0, 0], unknown, jnp.bool_(True), jnp.int32(0)
    z, left, *_ = lax.while_loop(lambda carry: carry[3], refine, first)
    return z, left
