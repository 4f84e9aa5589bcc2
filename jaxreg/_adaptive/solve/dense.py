"""The dense route: any list of terms on any samples, through the Cholesky factor of ``R^T W R``."""

import itertools
from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._adaptive.run.plan import Plan
from jaxreg._adaptive.samples.source import Selection, Source, fold_samples, is_own, tile_size
from jaxreg._adaptive.solve.problem import Problem, Tile
from jaxreg._basis import listed
from jaxreg._basis.recurrence import chebyshev
from jaxreg._core.chunks import largest
from jaxreg._core.lapack import cholesky, solve_triangular
from jaxreg._core.linalg import matmul, take
from jaxreg._core.ragged import indices
from jaxreg._space.domain import to_reference

T = TypeVar("T")

_PROBES = 8
# Shifting the diagonal by this many eps lets Cholesky run on past the terms that a box supports.
# The fits of those it does support are unharmed, once refined.
_SHIFT = 4
_SHIFT_RETRIES = 8


class Cholesky(NamedTuple):
    """A `Factor` of the terms in some ``order``. Vectors keep the order of the problem."""

    lower: Array
    order: Array
    place: Array  # the inverse of `order`
    rate: Array

    def forward(self, values: Array) -> Array:
        return take(solve_triangular(self.lower, take(values, self.order), lower=True), self.place)

    def backward(self, values: Array) -> Array:
        ordered = take(values, self.order)
        return take(solve_triangular(self.lower, ordered, lower=True, transpose=True), self.place)


def table_at(degree: int, window: Array, x: Array, w: Array) -> Array:
    """The Chebyshev table of a tile. Samples without weight may lie anywhere, and are moved."""
    return chebyshev(degree, jnp.where(w[:, None] > 0, to_reference(x, window), 0).T)


def gram_matrix(
    plan: Plan, source: Source, selection: Selection, window: Array, exponents: Array
) -> Array:
    """``R^T W R``; in few dimensions from moments, as ``2 T_a T_b = T_{a+b} + T_{|a-b|}``."""
    size, side, dtype = len(exponents), 2 * plan.top + 1, window.dtype
    fold = partial(fold_samples, source=source, selection=selection, size=tile_size(plan, size))

    def add_products(total: Array, x: Array, _: Array, w: Array) -> Array:
        rows = listed.design(table_at(plan.top, window, x, w), exponents)
        return total + matmul(rows * w[None], rows.T)

    def add_moments(total: Array, x: Array, _: Array, w: Array) -> Array:
        return total + listed.moments(table_at(side - 1, window, x, w), w[None])[:, 0]

    if plan.dim > 4 or 2 * side**plan.dim > size**2:
        return fold(add_products, jnp.zeros((size, size), dtype))
    moments = fold(add_moments, jnp.zeros(side**plan.dim, dtype)) / 2**plan.dim
    pairs = [(a[:, None] + a[None], jnp.abs(a[:, None] - a[None])) for a in exponents.T]
    places = (reduce(lambda i, a: i * side + a, each) for each in itertools.product(*pairs))
    return reduce(jnp.add, (take(moments, place) for place in places))


def shifted_cholesky(gram: Array, present: Array) -> tuple[Array, Array]:
    """A finite factor of a Gram matrix that may be singular, and the shift that it took.

    Terms that are not ``present`` are cut loose from the others.
    """
    unit = jnp.where(gram[0, 0] > 0, gram[0, 0], 1)

    def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        _, shift, failed, tries = carry
        shift = jnp.where(failed, shift * _SHIFT, shift)
        shifted = jnp.where(present[:, None] & present[None], gram.T, 0)
        factor = cholesky(shifted + jnp.diag(jnp.where(present, shift, unit)))
        return factor, shift, jnp.isnan(factor[0, 0]), tries + 1

    def again(carry: tuple[Array, ...]) -> Array:
        return (largest(carry[2].astype(jnp.int32)) > 0) & (carry[3] <= _SHIFT_RETRIES)

    first: tuple[Array, ...] = gram, jnp.finfo(gram.dtype).eps * unit, jnp.bool_(True), jnp.int32(0)
    factor, shift, *_ = lax.while_loop(again, attempt, first)
    return factor, shift


def factor_in_order(gram: Array, present: Array, rank: Array) -> Cholesky:
    """Factor with the terms sorted by ``rank``, so that each lower rank is a leading block."""
    size = len(gram)
    order = lax.sort((jnp.where(present, rank, 2**30), indices(size)), num_keys=1)[1]
    place = jnp.zeros_like(order).at[order].set(indices(size))
    lower, shift = shifted_cholesky(take(gram, (order[:, None], order[None])), take(present, order))
    # The rate is shift * |L^-1|^2. Row norms come from random probes, bounded by the pivots.
    probes = np.random.default_rng(0).standard_normal((size, _PROBES)).astype(gram.dtype)
    norms = jnp.square(solve_triangular(lower, jnp.asarray(probes), lower=True)).mean(axis=1)
    rate = shift * jnp.cumsum(jnp.maximum(norms, jnp.diagonal(lower) ** -2))
    return Cholesky(lower, order, place, take(rate, place))


def sweep(
    plan: Plan,
    source: Source,
    selection: Selection,
    box: tuple[Array, Array],
    exponents: Array,
    series: Array,
    f: Callable[[T, Tile], T],
    initial: T,
) -> T:
    """Fold ``f`` over the tiles of a ``box`` of bounds and window, with the values of a series."""
    bounds, window = box

    def step(carry: T, x: Array, y: Array, w: Array) -> T:
        table, own = table_at(plan.top, window, x, w), is_own(source, bounds, x).all(axis=1)
        fitted = listed.apply(table, exponents, series)
        return f(carry, Tile(y, w, own, fitted, partial(listed.adjoint, table, exponents)))

    return fold_samples(step, initial, source, selection, tile_size(plan, len(exponents)))


def problem(
    plan: Plan,
    source: Source,
    selection: Selection,
    box: tuple[Array, Array],
    exponents: Array,
    present: Array,
    gram: Array,
) -> Problem:
    """The problem of some terms whose matrix is ``gram``."""
    over_tiles = partial(sweep, plan, source, selection, box, exponents)
    return Problem(exponents, present, partial(factor_in_order, gram, present), over_tiles)
