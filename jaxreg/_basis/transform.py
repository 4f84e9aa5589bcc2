"""Changes of basis and of domain. Chebyshev coefficients on the domain are the common form."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._basis.fibres import along_axes
from jaxreg._basis.newton import newton_factors
from jaxreg._basis.products import products
from jaxreg._basis.recurrence import chebyshev, classical, expand, tabulate
from jaxreg._core.lapack import solve_triangular
from jaxreg._space.domain import to_reference
from jaxreg._space.index_set import IndexSet
from jaxreg._space.nodes import Nodes

BASES = ("lagrange", "newton", "chebyshev", "legendre", "monomial")

_solve_lower = partial(solve_triangular, lower=True)
_solve_upper = partial(solve_triangular, lower=False)


def from_chebyshev(
    basis: str, indices: IndexSet, nodes: Nodes, box: Array, coefficients: Array
) -> Array:
    """Convert ``(K, M)`` Chebyshev coefficients to ``basis``."""
    if basis == "chebyshev":
        return coefficients
    if basis == "legendre":
        return along_axes(indices, _legendre(indices, box), coefficients, _solve_upper)
    if basis == "monomial":
        width = box[1] - box[0]
        degree = max(indices.degrees)
        shift = -(box[0] + box[1]) / width
        matrices = expand("chebyshev", "monomial", degree, 2 / width, shift)
        return along_axes(indices, matrices, coefficients)
    factors = newton_factors(indices, nodes)
    scaled = along_axes(indices, factors.upper, coefficients)
    if basis == "newton":
        return scaled * _newton_scale(indices, nodes, scaled.dtype)
    return along_axes(indices, factors.lower, scaled)


def to_chebyshev(
    basis: str, indices: IndexSet, nodes: Nodes, box: Array, coefficients: Array
) -> Array:
    """Convert ``(K, M)`` coefficients in ``basis`` to Chebyshev coefficients."""
    if basis == "chebyshev":
        return coefficients
    if basis == "legendre":
        return along_axes(indices, _legendre(indices, box), coefficients)
    if basis == "monomial":
        half = (box[1] - box[0]) / 2
        centre = (box[1] + box[0]) / 2
        matrices = expand("monomial", "chebyshev", max(indices.degrees), half, centre)
        return along_axes(indices, matrices, coefficients)
    factors = newton_factors(indices, nodes)
    if basis == "newton":
        scaled = coefficients / _newton_scale(indices, nodes, coefficients.dtype)
    else:
        scaled = along_axes(indices, factors.lower, coefficients, _solve_lower)
    return along_axes(indices, factors.upper, scaled, _solve_upper)


def domain_matrices(degree: int, old: Array, new: Array) -> Array:
    """For each axis, the matrix whose column k is T[k] of the box ``old``, in those of ``new``."""
    width = old[1] - old[0]
    scale = (new[1] - new[0]) / width
    shift = (new - old).sum(axis=0) / width
    return expand("chebyshev", "chebyshev", degree, scale, shift)


def change_domain(indices: IndexSet, coefficients: Array, old: Array, new: Array) -> Array:
    """The same polynomial in the Chebyshev basis of the box ``new``."""
    return along_axes(indices, domain_matrices(max(indices.degrees), old, new), coefficients)


def basis_values(basis: str, indices: IndexSet, nodes: Nodes, box: Array, points: Array) -> Array:
    """The transposed design matrix ``(K, N)`` at ``(N, dim)`` points."""
    degree = max(indices.degrees)
    t = (points if basis == "monomial" else to_reference(points, box)).T
    if basis == "chebyshev":
        return products(chebyshev(degree, t), indices.exponents)
    if basis in ("legendre", "monomial"):
        return products(tabulate(classical(basis, degree), t), indices.exponents)
    factors = newton_factors(indices, nodes)
    table = tabulate(factors.recurrence(scaled=basis == "lagrange"), t)
    values = products(table, indices.exponents)
    if basis == "newton":
        return values
    return along_axes(indices, factors.lower.transpose(0, 2, 1), values, _solve_upper)


def _legendre(indices: IndexSet, box: Array) -> Array:
    one = jnp.ones_like(box[0])
    return expand("legendre", "chebyshev", max(indices.degrees), one, jnp.zeros_like(one))


def _newton_scale(indices: IndexSet, nodes: Nodes, dtype: np.dtype) -> np.ndarray:
    leading = newton_factors(indices, nodes).leading_terms()
    with np.errstate(over="ignore"):
        scale = leading[np.arange(indices.dim), indices.exponents].prod(axis=1).astype(dtype)
    if not np.isfinite(scale).all():
        raise ValueError(
            f"Newton coefficients grow like 2**degree and overflow {dtype} at this degree. Use "
            'the "lagrange" or "chebyshev" basis.'
        )
    return scale[:, None]
