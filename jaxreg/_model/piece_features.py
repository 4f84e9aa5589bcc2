"""Roots and extrema of a piecewise polynomial, for one real output with coefficients ``(P,)``.

Each leaf is searched in its own coordinates t, which map its bounds to [-1, 1].
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial.chebyshev import chebpts1, chebvander

from jaxreg._basis import minimise, roots, stretches
from jaxreg._core.kernel import with_derivative
from jaxreg._core.linalg import magnitude, matmul, take
from jaxreg._core.ragged import indices
from jaxreg._model.features import Roots, screened_roots
from jaxreg._model.pieces import Orders, in_leaf
from jaxreg._model.tree import Extent, Tree
from jaxreg._space.domain import from_reference, to_reference

# In t, how near their common face the roots of two leaves must be to count as one.
_NEAR_FACE = 0.02
_SAMPLES_PER_TERM, _FEWEST_SAMPLES, _MOST_SAMPLES = 16, 2**10, 2**20


def values_in(
    extent: Extent, orders: Orders, tree: Tree, pool: Array, leaf: Array, t: Array
) -> Array:
    """One leaf's polynomial at points ``(n, dim)`` in its own coordinates."""
    points = from_reference(t, take(tree.bounds, leaf))
    return in_leaf(extent, (orders,), tree, pool[:, None], leaf, points)[:, 0, 0]


def _leaves(tree: Tree, extent: Extent) -> tuple[Array, Array]:
    """The leaves in the order of the first axis, and which are no padding. That repeats a leaf."""
    order = jnp.argsort(jnp.where(tree.child == 0, tree.bounds[:, 0, 0], jnp.inf))
    order = order[: extent.leaves].astype(jnp.int32)
    real = take(tree.child, order) == 0
    return jnp.where(real, order, order[0]), real


def _own_series(extent: Extent, orders: Orders, tree: Tree, pool: Array, leaf: Array) -> Array:
    """In one variable, a leaf's Chebyshev series in t. The stored one spans its overlap too."""
    size = max(extent.degree, 1) + 1
    nodes = chebpts1(size)
    values = values_in(extent, orders, tree, pool, leaf, jnp.asarray(nodes[:, None], pool.dtype))
    series = matmul(np.linalg.inv(chebvander(nodes, size - 1)).astype(pool.dtype), values)
    return jnp.where(indices(size) <= take(tree.degrees, leaf)[0] - orders[0], series, 0)


def _signs_at_ends(series: Array) -> Array:
    ends = jnp.array([-1, 1], series.dtype)
    return jnp.where(roots.is_zero(series, ends), 0, jnp.sign(roots.values(series, ends)))


def _at_probes(series: Array, bounds: Array, real: Array, box: Array) -> Array:
    """The values at `stretches.probes`, from the leaves' series and bounds in order."""
    x = from_reference(jnp.asarray(stretches.probes(series.dtype))[:, None], box)
    starts = jnp.where(real, bounds[:, 0, 0], jnp.inf)
    leaf = jnp.maximum(jnp.searchsorted(starts, x[:, 0], side="right") - 1, 0)
    t = jax.vmap(to_reference)(x, take(bounds, leaf))
    return jax.vmap(roots.values)(take(series, leaf), t)[:, 0]


def _settle_faces(series: Array, t: Array, found: Array, real: Array) -> Array:
    """Which roots to keep, after a first column for a root on each leaf's lower face.

    Neighbours differ a little on their face, so both may see a root near it, or neither. Where
    they agree on the sign there, a root on each side makes two.
    """
    last = found & ~jnp.pad(found[:, 1:], [(0, 0), (0, 1)])
    at_end = last & (t > 1 - _NEAR_FACE)
    at_start = found[:, 0] & (t[:, 0] < _NEAR_FACE - 1)
    start, end = jax.vmap(_signs_at_ends, out_axes=1)(series)
    below, above, agreement = at_end.any(axis=1)[:-1], at_start[1:], end[:-1] * start[1:]
    missed = (agreement < 0) & ~below & ~above
    twice = at_end & jnp.append(above & real[1:] & (agreement <= 0), False)[:, None]
    return jnp.c_[jnp.append(False, missed), found & ~twice] & real[:, None]


def real_roots(pool: Array, tree: Tree, *, extent: Extent, orders: Orders) -> Roots:
    """The roots in one variable."""
    leaves, real = _leaves(tree, extent)
    series = jax.vmap(partial(_own_series, extent, orders, tree, pool))(leaves)
    t, found = jax.vmap(roots.real_roots)(series)
    kept = _settle_faces(lax.stop_gradient(series), t, found, real).ravel()
    t = jnp.pad(t, [(0, 0), (1, 0)], constant_values=-1)
    bounds = take(tree.bounds, leaves)
    x = jax.vmap(from_reference)(t[..., None], bounds).ravel()
    series = lax.stop_gradient(series)
    probed = _at_probes(series, bounds, real, tree.bounds[0])
    # No leaf is fitted more finely than the rounding of the largest, so that decides what is 0.
    rounding = jax.vmap(roots.rounding_of)(series).max()
    return screened_roots(x, kept, probed, rounding, tree.bounds[0])


def _starts(extent: Extent, orders: Orders, tree: Tree, pool: Array) -> tuple[Array, Array, Array]:
    """Leaves and points to descend from, and the range of the values.

    They are the lowest of all samples, and the lowest of each of the lowest leaves.
    """
    (leaves, real), wanted = _leaves(tree, extent), _SAMPLES_PER_TERM * extent.terms
    count = min(max(wanted, _FEWEST_SAMPLES), max(_MOST_SAMPLES // len(leaves), minimise.STARTS))
    t = jnp.asarray(minimise.sample_points(count, len(orders), pool.dtype))
    values = lax.map(lambda leaf: values_in(extent, orders, tree, pool, leaf, t), leaves)
    depths = jnp.where(real[:, None], -values, -jnp.inf)
    rows, columns = jnp.divmod(lax.top_k(depths.ravel(), minimise.STARTS)[1], jnp.int32(count))
    others = lax.top_k(depths.max(axis=1), min(minimise.STARTS, len(leaves)))[1]
    columns = jnp.r_[columns, take(depths.argmax(axis=1).astype(jnp.int32), others)]
    return take(leaves, jnp.r_[rows, others]), take(t, columns), jnp.ptp(values)


def _tangent(
    lowest: tuple[Array, Array],
    args: tuple[Array, Tree],
    tangents: tuple[Array | None, Tree],
    *,
    extent: Extent,
    orders: Orders,
) -> tuple[None, Array | None]:
    (leaf, t), (pool, tree), change = lowest, args, tangents[0]
    if change is None:
        return None, None
    f, df = (partial(values_in, extent, orders, tree, a, leaf) for a in (pool, change))
    return None, minimise.minimiser_tangent(f, df, t)


@with_derivative(_tangent)
def lowest_point(pool: Array, tree: Tree, *, extent: Extent, orders: Orders) -> tuple[Array, Array]:
    """The leaf that reaches lowest, and the point ``(dim,)`` in it."""
    pool = jnp.where(jnp.isfinite(pool), pool, 0)

    def each_in_its_leaf(t: Array) -> Array:
        return jax.vmap(partial(values_in, extent, orders, tree, pool))(leaves, t[:, None])[:, 0]

    if len(orders) == 1:
        leaves = _leaves(tree, extent)[0]
        series = jax.vmap(partial(_own_series, extent, orders, tree, pool))(leaves)
        ends = jax.vmap(minimise.lowest_in_one_variable)(series)[:, None]
    else:
        leaves, starts, span = _starts(extent, orders, tree, pool)
        ends = minimise.descend(lambda t: each_in_its_leaf(t) / magnitude(span[None], 0), starts)
    best = jnp.argmin(each_in_its_leaf(ends))
    return leaves[best], ends[best]
