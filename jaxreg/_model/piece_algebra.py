"""New pieces from old: a multiple, a sum with a number, and the antiderivative in one variable."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial.chebyshev import chebint

from jaxreg._basis import listed
from jaxreg._basis.calculus import derivative_matrices
from jaxreg._basis.recurrence import chebyshev
from jaxreg._core.linalg import einsum, from_columns, take, to_columns
from jaxreg._core.ragged import indices, owner, put, running_sum, select
from jaxreg._core.sharding import compiled
from jaxreg._model.pieces import Pieces
from jaxreg._model.series import aligned
from jaxreg._model.tree import Tree, leaves_in_order, middle, read, slots
from jaxreg._space.domain import to_reference


def _largest(number: Array, like: Array) -> Array:
    """The size of the operand in the output where it is largest."""
    return jnp.abs(lax.stop_gradient(number)).max(initial=0).astype(like.dtype)


def _times(bound: Array, factor: Array) -> Array:
    """A bound on errors, scaled. Infinity stands for none, and stays."""
    finite = jnp.minimum(bound * factor, jnp.finfo(bound.dtype).max)
    return jnp.where(jnp.isinf(bound), bound, finite)


@compiled()
def scaled(pieces: Pieces, tol: Array, factor: Array) -> tuple[Pieces, Array]:
    """The pieces times a ``factor`` that broadcasts against the outputs, and their tolerance."""
    pool = jnp.multiply(*aligned(pieces.pool, factor[None]))
    shift = None
    if pieces.shift is not None:
        shift = jnp.multiply(*aligned(pieces.shift[None], factor[None]))[0]
    size = _largest(factor, tol)
    tree = pieces.tree._replace(error=_times(pieces.tree.error, size))
    return dataclasses.replace(pieces, pool=pool, tree=tree, shift=shift), _times(tol, size)


@compiled()
def shifted(pieces: Pieces, tol: Array, number: Array) -> tuple[Pieces, Array]:
    """The pieces plus a ``number`` that broadcasts against the outputs, and their tolerance."""
    pool, number = aligned(pieces.pool, number[None])
    shape = jnp.broadcast_shapes(pool.shape, number.shape)
    pool = jnp.broadcast_to(pool, shape)
    number = jnp.broadcast_to(number, (1, *shape[1:]))
    if any(pieces.orders):  # Differentiating would remove it from the pool.
        if pieces.shift is not None:
            number = jnp.add(*aligned(number, pieces.shift[None]))
        return dataclasses.replace(pieces, pool=pool, shift=number[0]), tol

    # Each leaf's first term is the constant, and the weights of a blend sum to 1.
    tree = pieces.tree
    leaf = tree.child == 0
    pool = pool.at[jnp.where(leaf, tree.offset, len(pool))].add(number, mode="drop")
    rounding = jnp.finfo(tol.dtype).eps * _largest(number, tol)
    tree = tree._replace(error=jnp.maximum(tree.error, jnp.where(leaf, rounding, 0)))
    return dataclasses.replace(pieces, pool=pool, tree=tree), tol


def _integrated(pieces: Pieces, leaves: Array, *, is_derivative: bool) -> Array:
    """Each leaf's antiderivative, up to a constant, as a series ``(leaves, degree + 2, M)``."""
    tree = pieces.tree
    size = pieces.extent.degree + 2
    (order,) = pieces.orders
    if is_derivative:
        matrix = derivative_matrices(size - 1, (order - 1,))[0]
    else:
        matrix = chebint(np.eye(size))[:size] @ derivative_matrices(size - 1, (order,))[0]

    def one(leaf: Array) -> Array:
        place = slots(tree, leaf, pieces.extent.terms)
        series = listed.to_tensor(read(tree.exponents, place), read(pieces.pool, place), size)
        lower, upper = take(tree.window, leaf)[:, 0]
        series = einsum("jk,km->jm", matrix.astype(series.dtype), series)
        return series * ((upper - lower) / 2) ** (1 - order)

    return jax.vmap(one)(leaves)


def _distance_from(start: Array, window: Array, size: int) -> Array:
    """The series of ``x - start`` on each window: ``(leaves, size)``."""
    half_width = (window[:, 1] - window[:, 0]) / 2
    return jnp.pad(jnp.hstack([middle(window) - start, half_width]), [(0, 0), (0, size - 2)])


def _packed(tree: Tree, degrees: Array, series: Array, room: int) -> tuple[Tree, Array]:
    """The tree and the pool for each box's ``series``, with all terms up to its degree."""
    size = jnp.where(tree.child == 0, degrees[:, 0] + 1, 0)
    ends = running_sum(size)
    box, exponent = owner(ends, indices(room))
    used = indices(room) < ends[-1]
    exponent = jnp.where(used, exponent, 0)
    tree = tree._replace(
        degrees=degrees, offset=ends - size, size=size, exponents=exponent[:, None]
    )
    return tree, jnp.where(used[:, None], take(series, (box, exponent)), 0)


@compiled()
def antiderivative(pieces: Pieces, tol: Array) -> tuple[Pieces, Array]:
    """In one variable, the integral from the domain's lower end, and its tolerance."""
    tree, blend = lax.stop_gradient((pieces.tree, pieces.blend))
    leaves, real = leaves_in_order(tree, pieces.extent)
    bounds = take(tree.bounds, leaves)
    window = take(tree.window, leaves)
    columns = dataclasses.replace(pieces, pool=to_columns(pieces.pool), tree=tree)
    # The derivative of a blend climbs the gaps between the pieces, so its integral keeps them.
    is_derivative = blend is not None and any(blend.after(pieces.orders))
    series = _integrated(columns, leaves, is_derivative=is_derivative)

    table = chebyshev(series.shape[1] - 1, jax.vmap(to_reference)(bounds, window)[..., 0])
    at_lower, at_upper = einsum("kle,lkm->elm", table, series)
    steps = at_lower - jnp.pad(at_upper[:-1], [(1, 0), (0, 0)])
    constant = -at_lower[:1] if is_derivative else -steps.cumsum(axis=0)
    series += np.eye(series.shape[1], 1, dtype=series.dtype)[None] * constant[:, None]
    if pieces.shift is not None:
        line = _distance_from(tree.bounds[0, 0, 0], window, series.shape[1])
        series += line[..., None] * to_columns(pieces.shift, 0)[None, None]

    # Bounds on the error add up from the left. An rms error gives no bound.
    widths = (bounds[:, 1] - bounds[:, 0])[:, 0]
    errors = (take(tree.error, leaves) * widths).cumsum()
    errors = jnp.where(jnp.isinf(tol), np.nan, errors)
    boxes = jnp.where(real, leaves, len(tree.child))
    tree = tree._replace(error=put(tree.error, boxes, errors))

    by_box = put(jnp.zeros_like(series, shape=(len(tree.child), *series.shape[1:])), boxes, series)
    degrees = select(
        tree.child == 0, jnp.maximum(tree.degrees - pieces.orders[0], 0) + 1, tree.degrees
    )
    extent = pieces.extent._replace(degree=series.shape[1] - 1, terms=series.shape[1])
    tree, pool = _packed(tree, degrees, by_box, extent.leaves * extent.terms)
    blend = blend and dataclasses.replace(blend, orders=(0,))
    integral = Pieces(from_columns(pool, pieces.pool), tree, blend, None, extent, (0,))
    return integral, _times(tol, tree.bounds[0, 1, 0] - tree.bounds[0, 0, 0])
