"""The real roots in [-1, 1] of a Chebyshev series in one variable.

They are among its complex roots, which Newton's method then polishes. A CPU finds those fastest as
the eigenvalues of the colleague matrix (Good, 1961). A TPU has no such solver and a GPU no batched
one, so they use `aberth.py`. The number of roots is not static, so all functions work on one
candidate per degree.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._basis.aberth import complex_roots
from jaxreg._basis.recurrence import chebyshev, derivative_matrix
from jaxreg._core.chunks import largest
from jaxreg._core.kernel import per_platform, with_derivative
from jaxreg._core.lapack import one_at_a_time
from jaxreg._core.linalg import magnitude, matmul
from jaxreg._core.platform import settings

_NEWTON_STEPS = 3


def values(series: Array, t: Array) -> Array:
    """The series ``(degree + 1,)`` at the points ``(n,)``."""
    return matmul(series, chebyshev(len(series) - 1, t))


def slope_of(series: Array) -> Array:
    """The series of the derivative, of the same length."""
    return matmul(derivative_matrix(len(series) - 1).astype(series.dtype), series)


def _colleague(series: Array) -> Array:
    """The matrix of multiplication by t, modulo the series.

    Trailing coefficients of rounding size would only add noise. Their rows get the eigenvalue 2.
    """
    size = len(series) - 1
    k = jnp.arange(len(series))
    degree = jnp.where(jnp.abs(series) > jnp.finfo(series.dtype).eps, k, 0).max()
    # t T_0 = T_1, and t T_k = (T_{k-1} + T_{k+1}) / 2
    neighbours = (np.eye(size, size + 1, 1) + np.eye(size, size + 1, -1)) / 2
    times_t = jnp.asarray(neighbours, series.dtype).at[0, 1].set(1)
    leading = jnp.where(degree > 0, series[degree], 1)
    reduced = times_t[:, :-1] - jnp.outer(times_t[:, degree], series[:-1] / leading)
    inside = k[:-1] < degree
    return jnp.where(inside[:, None] & inside[None], reduced, 2 * np.eye(size, dtype=series.dtype))


def rounding_of(series: Array) -> Array:
    """How far the rounding of its terms may move a value of the series."""
    terms = jnp.abs(series) * (4 + np.arange(len(series), dtype=series.dtype))
    return jnp.finfo(series.dtype).eps * terms.sum()


def is_zero(series: Array, t: Array) -> Array:
    """Whether the value is within the rounding of its terms, and of t itself."""
    from_t = 2 * jnp.finfo(series.dtype).eps * jnp.abs(values(slope_of(series), t))
    return jnp.abs(values(series, t)) <= rounding_of(series) + from_t


def _polished(series: Array, t: Array) -> Array:
    """The points after some steps of Newton's method within [-1, 1], where those help."""

    def newton(_: int, t: Array) -> Array:
        value = values(series, t)
        slope = values(slope_of(series), t)
        moved = jnp.clip(t - value / jnp.where(slope == 0, 1, slope), -1, 1)
        # Near a multiple root, values are rounding noise, and a step only does harm.
        flat = is_zero(series, t) & (jnp.abs(moved - t) > jnp.finfo(t.dtype).eps ** 0.75)
        return jnp.where((jnp.abs(values(series, moved)) < jnp.abs(value)) & ~flat, moved, t)

    return lax.fori_loop(0, _NEWTON_STEPS, newton, t)


@per_platform
def candidates(series: Array) -> Array:
    """``degree`` points of [-1, 1], among which are all the roots there. It has no derivative."""
    series = jnp.where(jnp.isfinite(series), series, 0)
    series = series / magnitude(series, 0)
    if settings().accelerator:
        roots = complex_roots(series)
    else:
        roots = one_at_a_time(jnp.linalg.eigvals)(_colleague(series).T)
    return _polished(series, jnp.clip(roots.real, -1, 1))


def _centred(series: Array, t: Array, members: Array) -> Array:
    """The middles of clusters of roots: an m-fold root is a simple one of derivative m - 1.

    The mean of a cluster of eigenvalues is accurate as it is. But each of Aberth's roots stops by
    itself, anywhere within rounding. Some ``members`` may be strays, so each derivative is checked.
    """

    def next_derivative(order: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        t, last, going = state
        derivative = slope_of(last / magnitude(last, 0))
        moved = _polished(derivative, t)
        still_zero = is_zero(series, jnp.concatenate([moved, (t + moved) / 2])).reshape(2, -1)
        going &= (order < members) & is_zero(last, moved) & still_zero.all(axis=0)
        return jnp.where(going, moved, t), derivative, going

    start: tuple[Array, ...] = t, series, members > 1
    return lax.fori_loop(jnp.int32(1), largest(members.max()), next_derivative, start)[0]


def _tangent(
    roots: tuple[Array, Array], args: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, None]:
    """``p(t) = 0`` gives ``dt = -dp(t) / p'(t)``."""
    t, found = roots
    slope = values(slope_of(args[0]), t)
    return jnp.where(found, -values(tangents[0], t) / jnp.where(found, slope, 1), 0), None


@with_derivative(_tangent)
def real_roots(series: Array) -> tuple[Array, Array]:
    """``degree`` slots that hold the distinct roots, ascending, and which of them are filled."""
    t = candidates(series)
    t = jnp.sort(jnp.where(is_zero(series, t) & (series != 0).any(), t, 2))
    found = t <= 1
    t = jnp.where(found, t, 0)
    # Rounding splits a multiple root into a cluster, within which the series stays at zero.
    starts = jnp.append(True, ~is_zero(series, (t[:-1] + t[1:]) / 2))
    cluster = jnp.cumsum(starts, dtype=jnp.int32) - 1
    total, members = (jax.ops.segment_sum(a, cluster, len(t)) for a in (t, found.astype(t.dtype)))
    means = total / jnp.maximum(members, 1)
    if settings().accelerator:
        means = _centred(series, means, members.astype(jnp.int32))
    return means, members > 0
