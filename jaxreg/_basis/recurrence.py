"""Univariate bases from three-term recurrences: their values, and their expansions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core.control import scan, scan_over
from jaxreg._core.convert import AnyArray, namespace
from jaxreg._core.linalg import einsum
from jaxreg._core.platform import settings

_UPWARD = {"allow_negative_indices": False}
_BLOCK = 8
_MOST_UNROLLED = 80  # The time to compile grows with its square, to about a second here.


class Recurrence(NamedTuple):
    """``P[k+1] = (slope[k] t - offset[k]) P[k] - lag[k] P[k-1]``, from ``P[0] = 1``.

    Each field has shape ``(degree, 1)``, or ``(degree, dim)`` where the axes differ.
    """

    slope: np.ndarray
    offset: np.ndarray
    lag: np.ndarray


def classical(basis: str, degree: int) -> Recurrence:
    """The recurrence of the Chebyshev, Legendre or monomial basis."""
    k = np.arange(degree, dtype=float)[:, None]
    slope, lag = {
        "chebyshev": (np.minimum(k, 1) + 1, np.minimum(k, 1)),
        "legendre": ((2 * k + 1) / (k + 1), k / (k + 1)),
        "monomial": (np.ones_like(k), np.zeros_like(k)),
    }[basis]
    return Recurrence(slope, np.zeros_like(k), lag)


def tabulate(recurrence: Recurrence, t: AnyArray) -> Array:
    """``P[k](t)`` for ``t`` of shape ``(dim, N)``, as an array ``(degree + 1, dim, N)``."""

    def step(pair: tuple[Array, Array], terms: Array) -> tuple[tuple[Array, Array], Array]:
        slope, offset, lag = terms[..., None]
        return (pair[1], (slope * t - offset) * pair[1] - lag * pair[0]), pair[1]

    xp = namespace(t)
    steps = xp.asarray(_steps(recurrence, t.dtype))
    return scan_over(step, (xp.zeros_like(t), xp.ones_like(t)), steps)[1]


def _steps(recurrence: Recurrence, dtype: np.dtype) -> np.ndarray:
    """The terms as ``(degree + 1, 3, dim)``; the last step's result is not used."""
    terms = np.stack(np.broadcast_arrays(*recurrence), axis=1)
    return np.pad(terms, [(0, 1), (0, 0), (0, 0)]).astype(dtype)


def _unrolled_chebyshev(degree: int, one: Array, t: Array) -> Array:
    """The table from one kernel of a GPU, where a loop would launch several for each degree."""
    rows = [one, t]
    twice = lax.add(t, t)
    for _ in range(degree - 1):
        rows.append(lax.sub(lax.mul(twice, rows[-1]), rows[-2]))
    return jnp.stack(rows[: degree + 1])


def _chebyshev(degree: int, t: Array) -> Array:
    def step(k: Array, table: Array) -> Array:
        last, before = (lax.dynamic_index_in_dim(table, k - i, 0, False, **_UPWARD) for i in (1, 2))
        return lax.dynamic_update_index_in_dim(table, 2 * t * last - before, k, 0, **_UPWARD)

    one = jnp.where(jnp.isfinite(t), jnp.ones_like(t), jnp.nan)  # so that a bad point shows
    if settings().platform == "gpu" and degree <= _MOST_UNROLLED:
        return _unrolled_chebyshev(degree, one, t)
    # The table is filled in place, which spares copies of a carry.
    first = np.arange(degree + 1).reshape(-1, *[1] * t.ndim) == 0
    table = jnp.where(first, one[None], t[None])
    return lax.fori_loop(2, degree + 1, step, table) if degree > 1 else table


chebyshev = jax.custom_jvp(_chebyshev, nondiff_argnums=(0,))
"""``T[0..degree](t)``, along a new first axis."""


@chebyshev.defjvp
def _chebyshev_jvp(
    degree: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    table = chebyshev(degree, primals[0])
    slopes = einsum("jk,j...->k...", derivative_matrix(degree).astype(table.dtype), table)
    return table, slopes * tangents[0][None]


def chebyshev_in_blocks(degree: int, t: Array) -> Array:
    """`chebyshev` from two short loops, which for a high degree at many points is faster.

    With U of the second kind, at ``T[B]``: ``T[qB + r] = U[q] T[r] - U[q-1] T[B-r]``.
    """
    if degree < 4 * _BLOCK:
        return chebyshev(degree, t)
    head = chebyshev(_BLOCK, t)
    blocks = degree // _BLOCK + 1

    def step(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        return (pair[1], 2 * head[-1] * pair[1] - pair[0]), pair[1]

    u = lax.scan(step, (jnp.zeros_like(t), jnp.ones_like(t)), length=blocks)[1][:, None]
    # U[-1] is 0, so the first block is the head itself, even where T[B] has overflowed.
    later = (np.arange(blocks) > 0).reshape(-1, *[1] * head.ndim)
    table = u * head[None, :-1] - jnp.where(later, jnp.roll(u, 1, 0) * head[None, :0:-1], 0)
    return lax.collapse(table, 0, 2)[: degree + 1]


def derivative_matrix(degree: int) -> np.ndarray:
    """The upper triangular matrix whose column k holds the Chebyshev coefficients of T[k]'."""
    j, k = np.ogrid[: degree + 1, : degree + 1]
    return np.where((j < k) & ((k - j) % 2 == 1), np.where(j == 0, 1.0, 2.0) * k, 0.0)


def expand(source: str, target: str, degree: int, scale: Array, shift: Array) -> Array:
    """Matrices ``(dim, degree + 1, degree + 1)`` that change basis and variable at once.

    Column k holds ``source[k](scale * u + shift)`` in the ``target`` basis of ``u``, which is
    Chebyshev or monomial. ``scale`` and ``shift`` have shape ``(dim,)``.
    """
    xp = namespace(scale, shift)
    steps = xp.asarray(_steps(classical(source, degree), scale.dtype))
    first_row = np.arange(degree + 1)[:, None] == 0
    zero = xp.zeros_like(scale, shape=(degree + 1, len(scale)))

    def times_u(series: Array) -> Array:
        up = xp.concatenate([zero[:1], series[:-1]])
        if target == "monomial":
            return up
        down = xp.concatenate([series[1:], zero[:1]])
        return (xp.where(np.arange(degree + 1)[:, None] == 1, 2 * up, up) + down) / 2

    def step(state: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array, Array], Array]:
        k, before, last = state
        slope, offset, lag = steps[k][:, None]
        times_t = scale[None] * times_u(last) + shift[None] * last
        return (k + 1, last, slope * times_t - offset * last - lag * before), last

    start = xp.zeros((), np.int32), zero, xp.where(first_row, 1, zero)
    return xp.transpose(scan(step, start, degree + 1), (2, 1, 0))
