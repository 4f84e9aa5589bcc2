"""The convex hull of the samples, which is where a fit can claim an error.

It is held as planes with fixed normals, in the coordinates that map the domain to [-1, 1].
"""

from functools import lru_cache

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from jaxreg._core.chunks import chunk_rows
from jaxreg._core.control import fori_loop
from jaxreg._core.convert import namespace
from jaxreg._core.linalg import matmul
from jaxreg._core.ragged import indices, pick
from jaxreg._space.domain import from_reference, to_reference

_PROBES = 2048  # points that measure the share of the domain beyond each plane
# Derived. A plane counts if so many samples are missing beyond it, which by accident has the chance
# exp(-30), and if the probes can measure its share: that is 4 of them.
_MISSING_SAMPLES = 30
_LEAST_SHARE = 0.002
# Empirical. Samples that stay this far from a face, in half-widths, do not fill the domain.
_NEAR_FACE = 0.2


def lattice(size: int, dim: int) -> np.ndarray:
    """Evenly spread points in the unit cube: multiples of square roots of primes, modulo 1."""
    return np.arange(1, size + 1)[:, None] * np.sqrt([2, 3, 5, 7, 11, 13, 17, 19][:dim]) % 1


@lru_cache(maxsize=16)
def _normals(dim: int, dtype: np.dtype) -> np.ndarray:
    if dim == 2:
        angles = np.linspace(0, 2 * np.pi, 96, endpoint=False)
        return np.stack([np.cos(angles), np.sin(angles)]).astype(dtype)
    return scipy.special.ndtri(lattice(512, dim)).T.astype(dtype)


def _support(t: Array, used: Array, directions: np.ndarray) -> Array:
    """How far the ``used`` points reach in each direction."""
    xp = namespace(t)
    size = min(chunk_rows(directions.shape[1]), len(t))

    def add_chunk(number: Array, furthest: Array) -> Array:
        rows = xp.minimum(number * size + indices(size, xp), len(t) - 1)
        heights = matmul(pick(t, rows), directions)
        return xp.maximum(
            furthest, xp.where(pick(used, rows)[:, None], heights, -np.inf).max(axis=0)
        )

    nowhere = xp.full_like(t, -np.inf, shape=directions.shape[1])
    return fori_loop(-(-len(t) // size), add_chunk, nowhere)


def find_hull(x: Array, used: Array, domain: Array) -> Array:
    """The offset of each plane; infinite where it does not count."""
    xp = namespace(x)
    normals = _normals(x.shape[1], x.dtype)
    directions = np.c_[normals, np.eye(len(normals)), -np.eye(len(normals))].astype(x.dtype)
    heights = _support(to_reference(x, domain), used, directions)
    offsets, faces = xp.split(heights, [normals.shape[1]])
    probes = xp.asarray(2 * lattice(_PROBES, x.shape[1]) - 1, x.dtype)
    share = (matmul(probes, normals) > offsets[None]).mean(axis=0, dtype=x.dtype)
    empty = (share > _LEAST_SHARE) & (share * used.sum(dtype=x.dtype) > _MISSING_SAMPLES)
    return xp.where(empty & (faces > 1 - _NEAR_FACE).all(), offsets, np.inf)


def is_outside(hull: Array | None, domain: Array, bounds: Array) -> Array:
    """Whether one plane cuts off the whole box."""
    if hull is None:
        return jnp.bool_(False)
    corners = to_reference(bounds, domain)[..., None] * _normals(domain.shape[1], hull.dtype)[None]
    return (corners.min(axis=0).sum(axis=0) > hull).any()


def in_hull(hull: Array | None, domain: Array, points: Array) -> Array:
    """Which of the ``(n, dim)`` points no plane cuts off."""
    if hull is None:
        return jnp.ones(len(points), bool)
    heights = matmul(to_reference(points, domain), _normals(domain.shape[1], hull.dtype))
    return (heights <= hull[None]).all(axis=1)


def pull_inside(hull: Array | None, domain: Array, points: Array, centre: Array) -> Array:
    """Move the points that lie beyond the hull towards ``centre``, until they are on it."""
    if hull is None:
        return points
    normals = _normals(domain.shape[1], hull.dtype)
    start = to_reference(centre, domain)
    rays = to_reference(points, domain) - start[None]
    room = jnp.maximum(hull - matmul(start, normals), 0)[None]  # from the centre to each plane
    rise = matmul(rays, normals)
    reach = jnp.where(rise > room, room / jnp.where(rise > room, rise, 1), 1).min(axis=1)[:, None]
    return jnp.where(reach < 1, from_reference(start[None] + reach * rays, domain), points)
