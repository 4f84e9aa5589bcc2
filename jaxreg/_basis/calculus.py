"""Derivatives and integrals of Chebyshev series."""

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from jaxreg._basis.fibres import along_axes
from jaxreg._basis.products import products
from jaxreg._basis.recurrence import chebyshev, derivative_matrix
from jaxreg._core.linalg import einsum, matmul
from jaxreg._space.domain import from_reference, to_reference
from jaxreg._space.index_set import IndexSet


def differentiate(
    indices: IndexSet, coefficients: Array, box: Array, orders: tuple[int, ...]
) -> Array:
    """The ``(K, M)`` coefficients of a partial derivative, in the units of ``box``."""
    if any(order > degree for order, degree in zip(orders, indices.degrees, strict=True)):
        return coefficients * 0
    first = derivative_matrix(max(indices.degrees))
    matrices = np.stack([np.linalg.matrix_power(first, order) for order in orders])
    for axis in np.flatnonzero(orders):
        coefficients = coefficients * (2 / (box[1, axis] - box[0, axis])) ** orders[axis]
    return along_axes(indices, matrices, coefficients)


def integrate(indices: IndexSet, coefficients: Array, box: Array, region: Array) -> Array:
    """The ``(M,)`` integrals over ``region``.

    Gauss quadrature is exact here and, unlike a difference of antiderivatives, loses no digits
    on a narrow region.
    """
    degree = max(indices.degrees)
    nodes, weights = scipy.special.roots_legendre(degree // 2 + 1)
    spread = jnp.asarray(np.repeat(nodes[:, None], indices.dim, axis=1), box.dtype)
    table = chebyshev(degree, from_reference(spread, to_reference(region, box)))
    means = einsum("kqd,q->kd", table, (weights / 2).astype(box.dtype))
    terms = products(means[..., None], indices.exponents)[:, 0]
    return matmul(terms, coefficients) * jnp.prod(region[1] - region[0])
