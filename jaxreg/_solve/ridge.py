"""The factor of a ridge problem in standard form, where the penalty is the identity."""

from typing import NamedTuple

import numpy as np

from jaxreg._core.convert import AnyArray, namespace
from jaxreg._core.lapack import qr
from jaxreg._core.linalg import matmul
from jaxreg._solve.on_host import try_cholesky


class RidgeFactor(NamedTuple):
    """From the QR factorisation of a matrix B above the identity, whose ``U^T U = B^T B + I``."""

    basis: AnyArray  # B U^-1, the upper block of Q
    inverse: AnyArray  # U^-1, the lower block of Q
    log_determinant: AnyArray  # of U

    def project(self, columns: AnyArray) -> AnyArray:
        """``basis^T columns``."""
        return matmul(self.basis.T, columns)


def factor_ridge(matrix: AnyArray) -> RidgeFactor:
    """Factor ``matrix`` above the identity. Its entries may be as large as 1 / eps."""
    xp = namespace(matrix)
    count, size = matrix.shape
    if xp is np and (factors := try_cholesky(np.eye(size) + matmul(matrix.T, matrix))):
        factor, inverted = factors  # three times as fast as QR
        inverse = inverted.inverse.T
        return RidgeFactor(matrix @ inverse, inverse, np.log(np.diagonal(factor.lower)).sum())
    q, upper = qr(xp.concatenate([matrix, xp.eye(size, dtype=matrix.dtype)]))
    return RidgeFactor(q[:count], q[count:], xp.log(xp.abs(xp.diagonal(upper))).sum())
