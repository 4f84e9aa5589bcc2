"""Choose how wide the ramps of a blend are, and measure the error that they add.

A ramp starts as wide as its leaf can be trusted beyond the face. Neighbours are then compared at
probes on their faces, and the ramp is narrowed where they part by more than their errors explain.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core.chunks import chunk_rows, map_rows
from jaxreg._core.kernel import per_platform
from jaxreg._core.linalg import take, to_columns
from jaxreg._core.ragged import count, max_by
from jaxreg._core.sharding import compiled
from jaxreg._model.pieces import in_leaves, most_points
from jaxreg._model.tree import Extent, Tree, child_strides, leaves_in_order, locate, middle
from jaxreg._space.domain import from_reference

# Derived. Where a gap grows linearly over a ramp, the blend moves by at most this share of that.
_KINK_SHARE = 0.071
# What a kink may add to the error, as a share of the tolerance.
_KINK_ALLOWANCE = 0.05
# A gap of more than this many errors is a jump. A converged fit has none; see its check of faces.
_JUMP = 5
# The largest error over the rms error, which is all that a fit without a tolerance knows.
_PEAK_OVER_RMS = 3
# In eps times the size of the numbers: the least error of a value, and the narrowest ramp.
_ROUNDING = 64
_ALONG_FACE = np.array([-0.99, -0.8, -0.45, 0.03, 0.4, 0.77, 0.99])
_MOST_CORNERS = 32


class _Probes(NamedTuple):
    """Q points at which two leaves meet."""

    point: Array  # (Q, dim)
    leaves: Array  # (Q, 2)
    normal: Array  # (Q, dim): -1, 0 or 1, from the first leaf to the second; 0 for padding

    def ramps(self, ramps: Array) -> Array:
        """Of each leaf, the ramps that face the other one: ``(Q, 2, dim)``."""
        return jnp.where(self._facing(), take(ramps, self.leaves), 0).sum(axis=2)

    def limit(self, ramps: Array, most: Array) -> Array:
        """The ramps, with those that face each other cut to ``most``, of shape ``(Q, dim)``."""
        return ramps.at[self.leaves].min(jnp.where(self._facing(), most[:, None, None], jnp.inf))

    def _facing(self) -> Array:
        first = jnp.stack([self.normal < 0, self.normal > 0], axis=1)
        return jnp.stack([first, first[:, ::-1]], axis=1)


def _pattern(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Points on the faces, edges and corners of [-1, 1]^dim, and their outward directions."""
    rng = np.random.default_rng(0)
    directions = np.array(list(itertools.product([-1, 0, 1], repeat=dim)))
    crossed = np.count_nonzero(directions, axis=1)
    spots = _ALONG_FACE if dim > 1 else _ALONG_FACE[:1]
    faces = np.repeat(directions[crossed == 1], len(spots), axis=0)
    normals = np.concatenate([faces, rng.permutation(directions[crossed > 1])[:_MOST_CORNERS]])
    along = np.stack([np.resize(rng.permutation(spots), len(normals)) for _ in range(dim)], axis=1)
    return np.where(normals == 0, along, normals), normals


def _probes(tree: Tree, extent: Extent) -> _Probes:
    """Each leaf probes its own faces, so a large leaf is probed densely next to small ones."""
    dtype = tree.bounds.dtype
    spots, normals = (jnp.asarray(a, dtype) for a in _pattern(tree.bounds.shape[-1]))
    leaves = leaves_in_order(tree, extent)[0]
    on_leaves = jax.vmap(from_reference, (None, 0))(spots, take(tree.bounds, leaves))
    point = lax.collapse(on_leaves, 0, 2)
    normal = jnp.tile(normals, (len(leaves), 1))
    # A face belongs to the leaf above it, so the one below is the least step away.
    step = jnp.maximum(jnp.abs(point) * jnp.finfo(dtype).eps, jnp.finfo(dtype).tiny)
    other = locate(tree, extent.depth, jnp.where(normal < 0, point - step, point))
    lower, upper = jnp.unstack(take(tree.bounds, other), axis=1)
    meets = (normal == 0) | (jnp.where(normal > 0, lower, upper) == point)
    pair = jnp.stack([jnp.repeat(leaves, len(spots)), other], axis=1)
    return _Probes(point, pair, jnp.where(meets.all(axis=1, keepdims=True), normal, 0))


def _widest(tree: Tree) -> Array:
    """How far each leaf can be trusted beyond its faces: over half its overlap, or a little way.

    An error like ``T[n + 1]`` only doubles within ``1 / (2 (n + 1)^2)`` of the leaf's width.
    """
    width = (tree.bounds[:, 1] - tree.bounds[:, 0])[:, None]
    without_overlap = width / (2 * (tree.degrees[:, None] + 2) ** 2).astype(width.dtype)
    overlap = jnp.abs(tree.window - tree.bounds)
    return jnp.minimum(jnp.maximum(overlap / 2, without_overlap), width / 4)


class _Mismatch(NamedTuple):
    """How the two leaves of each probe differ, in the output in which they differ most."""

    gap: Array  # on the face
    growth: Array  # how much that changes out to the ends of their ramps
    size: Array  # of their values


@per_platform
def _mismatch(
    pool: Array, tree: Tree, probes: _Probes, ramps: Array, *, extent: Extent
) -> _Mismatch:
    dim = probes.point.shape[1]

    def chunk(probes: _Probes) -> _Mismatch:
        first, second = jnp.unstack(probes.ramps(ramps) * probes.normal[:, None], axis=1)
        points = jnp.stack([probes.point, probes.point + first, probes.point - second], axis=1)
        points = jnp.tile(points, (1, 2, 1)).reshape(-1, dim)
        leaf = jnp.repeat(probes.leaves.ravel(), 3)
        values = in_leaves(extent, tree, pool, leaf, points, orders=((0,) * dim,))
        values = jnp.where(jnp.isfinite(values), values, 0).reshape(len(first), 2, 3, pool.shape[1])
        gaps = values[:, :1] - values[:, 1:]
        parts = gaps[:, :, :1], gaps[:, :, 1:] - gaps[:, :, :1], values
        return _Mismatch(*(jnp.abs(part).max(axis=(1, 2, 3), initial=0) for part in parts))

    size = min(most_points(tree) // 6, chunk_rows(pool.shape[1]))
    return map_rows(chunk, probes, size)


def _error_level(tree: Tree, tol: Array, probes: _Probes, mismatch: _Mismatch) -> Array:
    """The error that the leaves of each probe may have; infinite where nothing is known of it."""
    known = jnp.nan_to_num(take(tree.error, probes.leaves), posinf=0).max(axis=1)
    known = jnp.maximum(known, jnp.nan_to_num(tol, posinf=0))
    rounding = _ROUNDING * jnp.finfo(tol.dtype).eps * mismatch.size
    return jnp.where(known > 0, jnp.maximum(known, rounding), jnp.inf)


def _narrowed(
    tree: Tree, tol: Array, probes: _Probes, widest: Array, ramps: Array, mismatch: _Mismatch
) -> Array:
    """The ramps after one more step toward widths at which they do no harm."""
    crossed = probes.normal != 0
    width = probes.ramps(ramps).max(axis=1)
    level = _error_level(tree, tol, probes, mismatch)
    peak = jnp.where(jnp.isinf(tol), _PEAK_OVER_RMS * level, level)
    kink = mismatch.growth / (_KINK_ALLOWANCE / _KINK_SHARE * peak + mismatch.gap)
    # No ramp can bridge a jump, but a narrow one adds as little squared error as an ordinary gap.
    share = jnp.where(crossed, width / probes.ramps(widest).max(axis=1), 1).prod(axis=1)
    jump = share * jnp.square(mismatch.gap / (_JUMP * level))
    excess = jnp.maximum(kink, jump)

    scale = jnp.abs(take(tree.bounds, probes.leaves)).max(axis=(1, 2))
    least = _ROUNDING * jnp.finfo(tol.dtype).eps * scale
    fails = (excess > 1) & crossed.any(axis=1) & (~crossed | (width > least)).all(axis=1)
    # Faces go first, or a kink on one face would narrow the other ramps at its corners too.
    on_face = fails & (count(crossed, axis=1) == 1)
    fails = jnp.where(on_face.any(), on_face, fails)
    # The root suits a gap that grows quadratically. Whole halvings keep the choice discrete.
    halvings = jnp.maximum(jnp.ceil(jnp.log2(excess) / 2), 1)
    narrower = jnp.maximum(width * jnp.exp2(-halvings)[:, None], least)
    return probes.limit(ramps, jnp.where(fails[:, None], narrower, jnp.inf))


def _with_reach(tree: Tree, extent: Extent, ramps: Array) -> Array:
    """The leaves' ramps, with how far they reach across the middle of each of their ancestors."""
    leaves = leaves_in_order(tree, extent)[0]
    lower, upper = jnp.unstack(take(tree.bounds, leaves), axis=1)
    down, up = jnp.unstack(take(ramps, leaves), axis=1)
    strides = child_strides(tree.halved)

    def step(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        box, reach = state
        centre = middle(take(tree.bounds, box))
        is_above = lower / 2 + upper / 2 >= centre
        below = jnp.where(is_above, (centre - lower) + down, 0)
        above = jnp.where(is_above, 0, (upper - centre) + up)
        child = take(tree.child, box) + count(jnp.where(is_above, take(strides, box), 0), axis=1)
        return jnp.where(box == leaves, box, child), reach.at[box].max(jnp.stack([below, above], 1))

    start = jnp.zeros_like(leaves), jnp.zeros_like(ramps)
    reach = lax.fori_loop(0, extent.depth, step, start)[1]
    return jnp.where((tree.child == 0)[:, None, None], ramps, reach)


def _errors(tree: Tree, tol: Array, probes: _Probes, mismatch: _Mismatch) -> Array:
    """The leaves' errors, raised where the blend rounds a kink or bridges a jump by more."""
    is_jump = mismatch.gap > _JUMP * _error_level(tree, tol, probes, mismatch)
    moved = _KINK_SHARE * mismatch.growth + jnp.where(is_jump, mismatch.gap / 2, 0)
    # An rms error does not feel these, as their ramps are narrow.
    counts = (probes.normal != 0).any(axis=1) & jnp.isfinite(tol)
    moved = jnp.broadcast_to(jnp.where(counts, moved, 0)[:, None], probes.leaves.shape)
    return jnp.maximum(tree.error, jnp.zeros_like(tree.error).at[probes.leaves].max(moved))


def _local_tolerance(
    tree: Tree, probes: _Probes, mismatch: _Mismatch, relative: tuple[float, float]
) -> Array:
    """``tol + rtol |f|`` at each probe, with the largest |f| on the faces of its first leaf."""
    own = probes.leaves[:, 0]
    return relative[0] + relative[1] * take(max_by(own, mismatch.size, len(tree.child)), own)


@compiled("extent", "relative")
def choose(
    pool: Array, tree: Tree, tol: Array, *, extent: Extent, relative: tuple[float, float] | None
) -> tuple[Array, Array]:
    """The ramps of a `Blend`, and the errors of the leaves with it. Neither has a derivative."""
    pool, tree, tol = lax.stop_gradient((to_columns(pool), tree, tol))
    probes = _probes(tree, extent)
    widest = _widest(tree)
    widest = probes.limit(widest, probes.ramps(widest).min(axis=1))

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        ramps = state[0]
        mismatch = _mismatch(pool, tree, probes, ramps, extent=extent)
        local = tol if relative is None else _local_tolerance(tree, probes, mismatch, relative)
        narrower = _narrowed(tree, local, probes, widest, ramps, mismatch)
        return narrower, _errors(tree, tol, probes, mismatch), (narrower < ramps).any()

    start = widest, tree.error, jnp.ones_like(tol, bool)
    ramps, errors, _ = lax.while_loop(lambda state: state[2], step, start)
    return _with_reach(tree, extent, ramps), errors


@compiled("extent")
def errors_with(ramps: Array, pool: Array, tree: Tree, tol: Array, *, extent: Extent) -> Array:
    """The errors of the leaves, when they are blended with ramps that were chosen earlier."""
    ramps, pool, tree, tol = lax.stop_gradient((ramps, to_columns(pool), tree, tol))
    probes = _probes(tree, extent)
    return _errors(tree, tol, probes, _mismatch(pool, tree, probes, ramps, extent=extent))
