"""Derivatives and integrals of Chebyshev series."""

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array, lax
from numpy.polynomial.chebyshev import chebint

from jaxreg._basis.fibres import along_axes
from jaxreg._basis.products import products
from jaxreg._basis.recurrence import chebyshev, derivative_matrix
from jaxreg._core.linalg import einsum, matmul, take
from jaxreg._space.domain import from_reference, to_reference
from jaxreg._space.index_set import IndexSet


def derivative_matrices(degree: int, orders: tuple[int, ...]) -> np.ndarray:
    """For each axis, the matrix that differentiates a series on [-1, 1] ``orders[i]`` times."""
    first = derivative_matrix(degree)
    return np.stack([np.linalg.matrix_power(first, min(n, degree + 1)) for n in orders])


def chebyshev_derivatives(degree: int, order: int, point: Array, box: Array) -> Array:
    """The polynomials of ``box`` at one point, with derivatives: ``(degree + 1, order + 1, dim)``.

    One loop gives them all, by the j-th derivative of the recurrence:
    ``T[k+1, j] = 2 t T[k, j] + 2 j t' T[k, j-1] - T[k-1, j]``.
    """
    t = to_reference(point, box)[None]
    slope = 2 / (box[1] - box[0])[None]
    j = np.arange(order + 1, dtype=t.dtype)[:, None]

    def times_t(row: Array) -> Array:
        return t * row + j * slope * jnp.pad(row[:-1], [(1, 0), (0, 0)])

    def step(k: Array, table: Array) -> Array:
        last, before = (take(table, k - back) for back in (1, 2))
        row = 2 * times_t(last) - before
        return lax.dynamic_update_index_in_dim(table, row, k, 0, allow_negative_indices=False)

    one = jnp.where(j == 0, 1, jnp.zeros_like(t))
    table = jnp.where(np.arange(degree + 1)[:, None, None] == 0, one[None], times_t(one)[None])
    return lax.fori_loop(2, degree + 1, step, table) if degree > 1 else table


def differentiate(
    indices: IndexSet, coefficients: Array, box: Array, orders: tuple[int, ...]
) -> Array:
    """The ``(K, M)`` coefficients of a partial derivative, in the units of ``box``."""
    if any(order > degree for order, degree in zip(orders, indices.degrees, strict=True)):
        return coefficients * 0
    for axis in np.flatnonzero(orders):
        coefficients = coefficients * (2 / (box[1, axis] - box[0, axis])) ** orders[axis]
    return along_axes(indices, derivative_matrices(max(indices.degrees), orders), coefficients)


def antidifferentiate(
    indices: IndexSet, coefficients: Array, box: Array, orders: tuple[int, ...]
) -> Array:
    """Undo `differentiate`, from 0 on the lower faces. ``indices`` has room for the new terms."""
    size = max(indices.degrees) + 1
    matrices = np.stack([chebint(np.eye(size), order, lbnd=-1)[:size] for order in orders])
    for axis in np.flatnonzero(orders):
        coefficients = coefficients * ((box[1, axis] - box[0, axis]) / 2) ** orders[axis]
    return along_axes(indices, matrices, coefficients)


def axis_means(degree: int, box: Array, region: Array) -> Array:
    """The mean over ``region`` of each Chebyshev polynomial of ``box``: ``(degree + 1, dim)``.

    Gauss quadrature is exact here and, unlike a difference of antiderivatives, loses no digits
    on a narrow region.
    """
    nodes, weights = scipy.special.roots_legendre(degree // 2 + 1)
    spread = jnp.asarray(np.repeat(nodes[:, None], box.shape[1], axis=1), box.dtype)
    table = chebyshev(degree, from_reference(spread, to_reference(region, box)))
    return einsum("kqd,q->kd", table, (weights / 2).astype(box.dtype))


def integrate(indices: IndexSet, coefficients: Array, box: Array, region: Array) -> Array:
    """The ``(M,)`` integrals over ``region``."""
    means = axis_means(max(indices.degrees), box, region)
    terms = products(means[..., None], indices.exponents)[:, 0]
    return matmul(terms, coefficients) * jnp.prod(region[1] - region[0])
