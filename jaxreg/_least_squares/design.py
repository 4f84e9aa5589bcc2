"""Designs: the matrix R of the terms at n samples, as an operator.

All can `apply` it and its `adjoint`. Code that needs more names the kind: QR needs the rows, and so
takes a ``Chunk[Dense]``.
"""

from typing import NamedTuple, Protocol

import numpy as np
from jax import Array

from jaxreg._basis.products import Split, products
from jaxreg._basis.recurrence import chebyshev
from jaxreg._core.convert import AnyArray
from jaxreg._core.linalg import matmul


class Design(Protocol):
    """All that the residual of a fit needs to know of R."""

    def apply(self, coefficients: Array) -> Array:
        """``R c``, from ``(K, M)`` to ``(n, M)``."""

    def adjoint(self, values: Array) -> Array:
        """``R^T v``, from ``(n, M)`` to ``(K, M)``."""


class Dense(NamedTuple):
    """R written out. On the host its terms, and so its results, are NumPy's."""

    terms: Array  # R^T, (K, n): samples lie along the last axis, where vector units want them

    def apply(self, coefficients: AnyArray) -> Array:
        return matmul(coefficients.T, self.terms).T

    def adjoint(self, values: AnyArray) -> Array:
        return matmul(self.terms, values)

    def gram(self, weights: AnyArray | None) -> Array:
        """``R^T W R``."""
        weighted = self.terms if weights is None else self.terms * weights[None]
        return matmul(self.terms, weighted.T)


class SharedDesign(NamedTuple):
    """One R for B problems, with values ``(B, n, M)`` and coefficients ``(K, M, B)``."""

    terms: Array  # R^T, (K, n)

    def apply(self, coefficients: Array) -> Array:
        size, columns, count = coefficients.shape
        values = matmul(coefficients.T.reshape(count * columns, size), self.terms)
        return values.reshape(count, columns, self.terms.shape[1]).swapaxes(1, 2)

    def adjoint(self, values: Array) -> Array:
        count, samples, columns = values.shape
        sums = matmul(values.swapaxes(1, 2).reshape(count * columns, samples), self.terms.T)
        return sums.reshape(count, columns, len(self.terms)).T

    def gram(self, weights: Array) -> Array:
        """``R^T W R`` as ``(K, K, B)``, from the products of all pairs of terms."""
        size, samples = self.terms.shape
        pairs = (self.terms[:, None] * self.terms[None]).reshape(size**2, samples)
        return matmul(pairs, weights.T).reshape(size, size, len(weights))


def dense_design(exponents: np.ndarray, t: Array) -> Dense:
    """The Chebyshev terms with these ``(K, dim)`` exponents, at reference points ``(dim, n)``."""
    return Dense(products(chebyshev(int(exponents.max()), t), exponents))


class Factored(NamedTuple):
    """R as two thin matrices, one for each group of axes. It is never formed."""

    table: Array  # (degree + 1, dim, n): the Chebyshev polynomials of each axis
    split: Split
    factors: tuple[Array, Array]

    def apply(self, coefficients: Array) -> Array:
        return self.split.apply(self.factors, coefficients)

    def adjoint(self, values: Array) -> Array:
        return self.split.adjoint(self.factors, values)


def factored_design(split: Split, degree: int, t: Array) -> Factored:
    """The terms of a split at reference points ``(dim, n)``, with a table up to ``degree``."""
    table = chebyshev(degree, t)
    return Factored(table, split, split.factors(table))
