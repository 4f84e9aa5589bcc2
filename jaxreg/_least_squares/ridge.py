"""The factor of a ridge problem in standard form, where the penalty is the identity."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxreg._core.convert import AnyArray, namespace
from jaxreg._core.lapack import qr
from jaxreg._core.linalg import matmul
from jaxreg._least_squares.on_host import try_cholesky

_BLOCK = 192  # Products of blocks of this size still run at nearly full speed.


class RidgeFactor(NamedTuple):
    """From the QR factorisation of a matrix B above the identity, whose ``U^T U = B^T B + I``."""

    basis: AnyArray  # B U^-1, the upper block of Q
    inverse: AnyArray  # U^-1, the lower block of Q
    log_determinant: AnyArray  # of U

    def project(self, columns: AnyArray) -> AnyArray:
        """``basis^T columns``."""
        return matmul(self.basis.T, columns)


def factor_ridge(matrix: AnyArray) -> RidgeFactor:
    """Factor ``matrix`` above the identity, by QR. Its entries may be as large as 1 / eps."""
    xp = namespace(matrix)
    count, size = matrix.shape
    q, upper = qr(xp.concatenate([matrix, xp.eye(size, dtype=matrix.dtype)]))
    return RidgeFactor(q[:count], q[count:], xp.log(xp.abs(xp.diagonal(upper))).sum())


def factor_ridge_on_host(matrix: AnyArray) -> RidgeFactor:
    """`factor_ridge` by Cholesky where that is safe. A lower triangular matrix takes less work."""
    return _by_cholesky(np.asarray(matrix)) or factor_ridge(matrix)


def ridge_inverse(matrix: AnyArray) -> AnyArray:
    """The `inverse` alone, of a matrix with few columns."""
    return factor_ridge(matrix).inverse


def ridge_inverse_on_host(matrix: AnyArray) -> AnyArray:
    """`ridge_inverse` by Cholesky where that is safe."""
    factors = try_cholesky(np.eye(matrix.shape[1]) + matrix.T @ matrix)
    return ridge_inverse(matrix) if factors is None else factors[1].inverse.T


def _width(matrix: np.ndarray) -> int:
    """The number of columns up to the last that is not zero."""
    return int(np.flatnonzero(matrix.any(axis=0)).max(initial=-1)) + 1


def _by_cholesky(matrix: np.ndarray) -> RidgeFactor | None:
    """Nearly three times as fast as QR, if it is accurate. Products skip the blocks of zeros."""
    count, size = matrix.shape
    blocks = {0: matrix}
    if size > _BLOCK:
        blocks = {start: matrix[start : start + _BLOCK] for start in range(0, count, _BLOCK)}
        blocks = {start: block[:, : _width(block)] for start, block in blocks.items()}
    gram = np.eye(size, dtype=matrix.dtype)
    for block in blocks.values():
        gram[: block.shape[1], : block.shape[1]] += block.T @ block
    if (factors := try_cholesky(gram)) is None:
        return None
    factor, inverted = factors
    inverse = inverted.inverse.T
    basis = np.empty(matrix.shape, matrix.dtype)
    for (start, block), left in itertools.product(blocks.items(), range(0, size, _BLOCK)):
        columns = slice(left, left + _BLOCK)
        depth = min(block.shape[1], columns.stop)
        basis[start : start + len(block), columns] = block[:, :depth] @ inverse[:depth, columns]
    return RidgeFactor(basis, inverse, np.log(np.diagonal(factor.lower)).sum())
