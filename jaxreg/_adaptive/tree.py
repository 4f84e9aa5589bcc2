"""A finished partition with its polynomials: finding leaves, evaluating and integrating."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._adaptive.state import in_blocks, indices
from jaxreg._adaptive.tiles import open_ended
from jaxreg._basis.calculus import axis_means, derivative_matrices
from jaxreg._basis.products import products
from jaxreg._basis.ranked import Terms
from jaxreg._basis.recurrence import chebyshev
from jaxreg._core.chunks import chunk_rows, map_rows, sum_rows
from jaxreg._core.linalg import einsum, take
from jaxreg._space.domain import from_reference, to_reference


class Tree(NamedTuple):
    """Boxes numbered level by level from the root, then unused slots."""

    child: Array  # (C,): the first of 2^dim children; 0 for a leaf; -1 for an unused slot
    bounds: Array  # (C, 2, dim)
    window: Array  # (C, 2, dim): the box of samples fitted, and the domain of the polynomial
    bare: Array  # (C,): whether the overlap was given up
    degree: Array  # (C,)
    offset: Array  # (C,): where a leaf's ranked Chebyshev coefficients begin in the pool
    error: Array  # (C,)


def middle(bounds: Array) -> Array:
    """Where boxes are halved."""
    return bounds[..., 0, :] / 2 + bounds[..., 1, :] / 2


def locate(tree: Tree, depth: int, points: Array) -> Array:
    """The leaf of each point, by descent from the root. A face belongs to the box above it."""
    centres, bits = middle(tree.bounds), (1 << np.arange(points.shape[1], dtype=np.int32))[None]

    def descend(_: int, box: Array) -> Array:
        corner = jnp.where(points >= take(centres, box), bits, 0).sum(axis=1, dtype=jnp.int32)
        return jnp.where(take(tree.child, box) > 0, take(tree.child, box) + corner, box)

    return lax.fori_loop(0, depth, descend, jnp.zeros_like(points[:, 0], jnp.int32))


def _combine(
    terms: Terms, orders: tuple[int, ...], tree: Tree, pool: Array, leaf: Array, table: Array
) -> Array:
    """Sum each leaf's series over a ``(degree + 1, dim, n)`` table: ``(n, M)``."""
    if any(orders):
        matrices = derivative_matrices(terms.top, orders).astype(table.dtype)
        window = take(tree.window, leaf)
        stretch = (2 / (window[:, 1] - window[:, 0])).T ** np.array(orders, table.dtype)[:, None]
        table = einsum("ajk,jan->kan", matrices, table) * stretch[None]
    degree = take(tree.degree, leaf)
    # Rows beyond a leaf's degree may have overflowed outside the domain; they must not count.
    table = jnp.where(indices(terms.top + 1)[:, None, None] <= degree[None, None], table, 0)
    place = take(tree.offset, leaf)[None] + indices(len(terms))[:, None]
    used = (terms.degree[:, None] <= degree[None])[..., None]
    series = jnp.where(used, pool.at[place].get(mode="clip"), 0)
    return (products(table, terms.exponents)[..., None] * series).sum(axis=0)


def _values_in(
    terms: Terms, orders: tuple[int, ...], tree: Tree, pool: Array, leaf: Array, points: Array
) -> Array:
    t = jax.vmap(to_reference)(points, take(tree.window, leaf))
    values = _combine(terms, orders, tree, pool, leaf, chebyshev(terms.top, t.T))
    return jnp.where(jnp.isfinite(points).all(axis=1, keepdims=True), values, jnp.nan)


def evaluate(
    terms: Terms, depth: int, orders: tuple[int, ...], tree: Tree, pool: Array, points: Array
) -> Array:
    """Values ``(N, M)`` of a partial derivative at ``(N, dim)`` points."""

    def chunk(points: Array) -> Array:
        return _values_in(terms, orders, tree, pool, locate(tree, depth, points), points)

    return map_rows(chunk, points, chunk_rows(len(terms) * pool.shape[1], minimum=64))


def integrate(
    terms: Terms, orders: tuple[int, ...], tree: Tree, pool: Array, region: Array
) -> Array:
    """The ``(M,)`` integrals over ``region``; beyond the domain, boundary leaves extrapolate."""

    def chunk(box: Array, real: Array | None) -> Array:
        owned = open_ended(take(tree.bounds, box), tree.bounds[0])
        lower, upper = jnp.maximum(owned[0], region[:1]), jnp.minimum(owned[1], region[1:])
        counts = (take(tree.child, box) == 0) & (lower <= upper).all(axis=1)
        counts &= True if real is None else real
        window = take(tree.window, box)
        part = jnp.where(counts[:, None, None], jnp.stack([lower, upper], axis=1), window)
        means = jax.vmap(lambda w, r: axis_means(terms.top, w, r), out_axes=2)(window, part)
        integrals = _combine(terms, orders, tree, pool, box, means)
        volume = (part[:, 1] - part[:, 0]).prod(axis=1, keepdims=True)
        return jnp.where(counts[:, None], volume * integrals, 0).sum(axis=0)

    size = chunk_rows(len(terms) * pool.shape[1] + terms.top**2, minimum=16)
    total = sum_rows(chunk, indices(len(tree.child)), size)
    return jnp.where(jnp.isnan(region).any(), jnp.nan, total)


def face_gaps(terms: Terms, depth: int, tree: Tree, pool: Array) -> Array:
    """For each leaf that gave up its overlap, how far it is from its neighbours on its faces."""
    dim = tree.bounds.shape[2]
    normals = np.tile(np.concatenate([np.eye(dim), -np.eye(dim)]), (3, 1))
    spots = np.where(normals == 0, np.repeat([-0.7, 0.1, 0.8], 2 * dim)[:, None], normals)
    reference = np.stack([spots, spots + 1e-3 * normals]).astype(pool.dtype)

    def gap(leaf: Array) -> Array:
        on, beyond = from_reference(jnp.asarray(reference), take(tree.bounds, leaf))
        sides = jnp.concatenate([jnp.full(len(on), leaf), locate(tree, depth, beyond)])
        values = _values_in(terms, (0,) * dim, tree, pool, sides, jnp.concatenate([on, on]))
        return jnp.abs(values[: len(on)] - values[len(on) :]).max()

    def step(leaves: Array, _: Array, gaps: Array) -> Array:
        return gaps.at[leaves].set(jax.vmap(gap)(leaves))

    size = chunk_rows(reference.size * len(terms) * pool.shape[1], minimum=1)
    return in_blocks(tree.bare & (tree.child == 0), size, step, jnp.zeros_like(tree.error))
