"""What one factor tells of many fits: those of its leading terms, and those without one sample.

As L is triangular, the first k columns of ``Q = R L^-T`` span the first k terms. So the fit of
those terms alone keeps the first k orthonormal coefficients, and each that it drops adds its square
to the residual sum of squares.
"""

import jax.numpy as jnp
from jax import Array

from jaxreg._core.convert import AnyArray, namespace
from jaxreg._core.linalg import matmul
from jaxreg._least_squares.factor import Factor


def truncated(z: AnyArray, members: AnyArray) -> Array:
    """The orthonormal coefficients ``(K, F, M)`` of F fits, from those ``(K, M)`` of all terms.

    Each column of ``members``, ``(K, F)``, marks the terms of one fit: a leading block. On a grid,
    a box of terms stands for K.
    """
    return namespace(z, members).where(members[..., None], z[..., None, :], 0)


def series_of(factor: Factor, fits: AnyArray) -> Array:
    """From orthonormal coefficients ``(K, F, M)`` to those of the terms, in one solve."""
    columns = namespace(fits).reshape(fits, (*fits.shape[:-2], -1))
    return factor.backward(columns).reshape(fits.shape)


def leverages(
    orthonormal: AnyArray, weights: AnyArray | None, members: AnyArray | None = None
) -> Array:
    """How much each sample's value moves the fit there: ``w |q|^2``, for its row q of Q.

    ``orthonormal`` is ``Q^T = L^-1 R^T``, ``(K, n)``. The result is ``(n,)``, or with ``members``
    ``(F, n)``, for each of the nested fits.
    """
    squares = jnp.square(orthonormal)
    if members is None:
        sums = squares.sum(axis=0)
    else:
        sums = matmul(members.T.astype(squares.dtype), squares)
    return sums if weights is None else sums * jnp.broadcast_to(weights, sums.shape)


def is_indispensable(leverage: Array) -> Array:
    """Whether a leverage is 1, up to the rounding of a fit that is not well conditioned."""
    return 1 - leverage <= float(jnp.finfo(leverage.dtype).eps) ** 0.75


def left_out(residual: AnyArray, leverage: Array) -> Array:
    """The residual ``r / (1 - h)`` of the fit to all other samples (the PRESS residual).

    It is infinite where the fit cannot do without the sample.
    """
    needed = is_indispensable(leverage)
    slack = jnp.where(needed, 1, 1 - leverage).astype(residual.dtype)
    return jnp.where(needed, jnp.inf, residual / slack)
