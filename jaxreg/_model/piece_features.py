"""Roots and extrema of a piecewise polynomial, for `Pieces` with one real column.

The domain is searched cell by cell, each in its own coordinates t, which map it to [-1, 1].
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial.chebyshev import chebpts1, chebvander

from jaxreg._basis import minimise, roots, stretches
from jaxreg._core.kernel import with_derivative
from jaxreg._core.linalg import magnitude, matmul, take
from jaxreg._core.ragged import indices, pick, select
from jaxreg._model.blend import RAMP_DEGREE, supports
from jaxreg._model.features import Roots, screened_roots
from jaxreg._model.pieces import Pieces, in_leaf
from jaxreg._model.tree import leaves_in_order
from jaxreg._space.domain import from_reference, to_reference

# In t, how near their common face the roots of two leaves must be to count as one.
_NEAR_FACE = 0.02
_SAMPLES_PER_TERM = 16
_FEWEST_SAMPLES = 2**10
_MOST_SAMPLES = 2**20


class Cell(NamedTuple):
    """A box to search in, or several along a first axis."""

    leaf: Array
    bounds: Array  # (2, dim)
    degree: Array  # of the stored pieces along the first axis, with that of any ramp


def values_in(pieces: Pieces, cell: Cell, t: Array) -> Array:
    """The values at points ``(n, dim)`` in a cell's coordinates. Its faces count as its own."""
    points = from_reference(t, cell.bounds)
    if pieces.blend is not None:
        return pieces(points)[:, 0]
    values = in_leaf(pieces.extent, (pieces.orders,), pieces.tree, pieces.pool, cell.leaf, points)
    return pieces.shifted(values)[:, 0, 0]


def _cells(pieces: Pieces) -> tuple[Cell, Array]:
    """The cells, in one variable ascending, and which of them are no padding.

    They are the leaves. Those of a blend overlap, so that a minimum on a face lies inside one.
    In one variable, neighbours share their ramp. So a blend is one polynomial on each ramp, and
    one between two ramps, and these stretches are its cells.
    """
    tree = pieces.tree
    leaf, real = leaves_in_order(tree, pieces.extent)
    cells = Cell(leaf, take(tree.bounds, leaf), take(tree.degrees, leaf)[:, 0])
    if pieces.blend is None:
        return cells, real
    wide = jnp.clip(take(supports(tree, pieces.blend), leaf), *tree.bounds[0][:, None, None])
    if len(pieces.orders) > 1:
        return cells._replace(bounds=wide), real

    has_next = jnp.append(real[1:], False)
    ramp = jnp.stack([jnp.roll(wide[:, 0], -1, axis=0), wide[:, 1]], axis=1)
    start = jnp.concatenate([wide[:1, 0], ramp[:-1, 1]])
    end = select(has_next, ramp[:, 0], wide[:, 1])
    between = cells._replace(bounds=jnp.stack([start, end], axis=1))
    ramps = Cell(leaf, ramp, jnp.maximum(cells.degree, jnp.roll(cells.degree, -1)) + RAMP_DEGREE)
    cells, real = jax.tree.map(
        lambda *pair: lax.collapse(jnp.stack(pair, axis=1), 0, 2),
        (between, real),
        (ramps, has_next),
    )
    return pick(cells, jnp.where(real, indices(len(real)), 0)), real


def _own_series(pieces: Pieces, cell: Cell) -> Array:
    """In one variable, a cell's Chebyshev series in t. The stored one spans the overlap too."""
    dtype = pieces.pool.dtype
    size = max(pieces.extent.degree, 1) + 1 + (0 if pieces.blend is None else RAMP_DEGREE)
    nodes = chebpts1(size)
    values = values_in(pieces, cell, jnp.asarray(nodes[:, None], dtype))
    series = matmul(np.linalg.inv(chebvander(nodes, size - 1)).astype(dtype), values)
    return jnp.where(indices(size) <= jnp.maximum(cell.degree - pieces.orders[0], 0), series, 0)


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
    below = at_end.any(axis=1)[:-1]
    above = at_start[1:]
    agreement = end[:-1] * start[1:]
    missed = (agreement < 0) & ~below & ~above
    twice = at_end & jnp.append(above & real[1:] & (agreement <= 0), False)[:, None]
    return jnp.c_[jnp.append(False, missed), found & ~twice] & real[:, None]


def real_roots(pieces: Pieces) -> Roots:
    """The roots in one variable."""
    cells, real = _cells(pieces)
    series = jax.vmap(partial(_own_series, pieces))(cells)
    t, found = jax.vmap(roots.real_roots)(series)
    kept = _settle_faces(lax.stop_gradient(series), t, found, real).ravel()
    t = jnp.pad(t, [(0, 0), (1, 0)], constant_values=-1)
    x = jax.vmap(from_reference)(t[..., None], cells.bounds).ravel()
    series = lax.stop_gradient(series)
    domain = pieces.tree.bounds[0]
    probed = _at_probes(series, cells.bounds, real, domain)
    # No leaf is fitted more finely than the rounding of the largest, so that decides what is 0.
    rounding = jax.vmap(roots.rounding_of)(series).max()
    return screened_roots(x, kept, probed, rounding, domain)


def _starts(pieces: Pieces) -> tuple[Cell, Array, Array]:
    """Cells and points to descend from, and the range of the values.

    They are the lowest of all samples, and the lowest of each of the lowest cells.
    """
    cells, real = _cells(pieces)
    wanted = max(_SAMPLES_PER_TERM * pieces.extent.terms, _FEWEST_SAMPLES)
    count = min(wanted, max(_MOST_SAMPLES // len(real), minimise.STARTS))
    t = jnp.asarray(minimise.sample_points(count, len(pieces.orders), pieces.pool.dtype))
    values = lax.map(lambda cell: values_in(pieces, cell, t), cells)
    depths = jnp.where(real[:, None], -values, -jnp.inf)
    rows, columns = jnp.divmod(lax.top_k(depths.ravel(), minimise.STARTS)[1], jnp.int32(count))
    others = lax.top_k(depths.max(axis=1), min(minimise.STARTS, len(real)))[1]
    columns = jnp.r_[columns, take(depths.argmax(axis=1).astype(jnp.int32), others)]
    return pick(cells, jnp.r_[rows, others]), take(t, columns), jnp.ptp(values)


def _tangent(
    lowest: tuple[Cell, Array], args: tuple[Pieces], tangents: tuple[Pieces]
) -> tuple[Cell, Array | None]:
    cell, t = lowest
    fixed = jax.tree.map(lambda _: None, cell)
    if tangents[0].pool is None:
        return fixed, None
    change = dataclasses.replace(args[0], pool=tangents[0].pool, shift=None)
    f, df = (partial(values_in, pieces, cell) for pieces in (args[0], change))
    return fixed, minimise.minimiser_tangent(f, df, t)


@with_derivative(_tangent)
def lowest_point(pieces: Pieces) -> tuple[Cell, Array]:
    """The cell that reaches lowest, and the point ``(dim,)`` in it."""
    pool = jnp.where(jnp.isfinite(pieces.pool), pieces.pool, 0)
    pieces = dataclasses.replace(pieces, pool=pool, shift=None)

    def each_in_its_cell(t: Array) -> Array:
        return jax.vmap(partial(values_in, pieces))(cells, t[:, None])[:, 0]

    if len(pieces.orders) == 1:
        cells = _cells(pieces)[0]
        series = jax.vmap(partial(_own_series, pieces))(cells)
        ends = jax.vmap(minimise.lowest_in_one_variable)(series)[:, None]
    else:
        cells, starts, span = _starts(pieces)
        ends = minimise.descend(lambda t: each_in_its_cell(t) / magnitude(span[None], 0), starts)
    return pick((cells, ends), jnp.argmin(each_in_its_cell(ends)))
