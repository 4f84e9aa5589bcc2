"""Products of Legendre polynomials, orthonormal on the box where inputs are likely to fall.

Coefficients of bounded size then mean a function of bounded size on all of that box. It reaches
past the samples, but a model is stored as a Chebyshev series on its own, smaller domain.
"""

import numpy as np

from jaxreg._basis.recurrence import classical, expand, tabulate
from jaxreg._bayes.backend import in_chunks
from jaxreg._core.convert import AnyArray, namespace
from jaxreg._core.linalg import matmul

# A polynomial is dropped if rounding its Chebyshev series errs by more than this at the far end of
# the support. Empirical. That error falls steeply inwards, to about 1 at three fifths of the way.
_MAX_ROUNDING = 1e4
_CHUNK = 1024


def without_unstable(basis: AnyArray, far: AnyArray, eps: float) -> AnyArray:
    """Zero in place of the polynomials whose Chebyshev series cancel too much out at ``far``."""
    xp = namespace(basis)
    degrees = np.arange(basis.shape[1], dtype=basis.dtype)
    growth = xp.arccosh(xp.maximum(far, 1))[:, None, None] * degrees[None, :, None]
    logs = xp.where(basis == 0, 0, xp.log(xp.where(basis == 0, 1, xp.abs(basis))) + growth)
    unstable = logs.max(axis=1) > float(np.log(_MAX_ROUNDING / eps))
    return xp.where(xp.cumsum(unstable, axis=1)[:, None] > 0, 0, basis)


def orthonormal_basis(support: AnyArray, degree: int, eps: float) -> AnyArray:
    """``(dim, degree + 1, degree + 1)``: column k holds the Chebyshev coefficients of P[k]."""
    xp = namespace(support)
    lower, upper = support
    width = upper - lower
    legendre = expand("legendre", "chebyshev", degree, 2 / width, -(lower + upper) / width)
    norms = np.sqrt(2 * np.arange(degree + 1) + 1).astype(legendre.dtype)
    return without_unstable(legendre * norms[None, None], xp.maximum(-lower, upper), eps)


def chebyshev(degree: int, t: AnyArray) -> AnyArray:
    """``T[0..degree]`` at points ``(N, dim)``, as ``(dim, degree + 1, N)``."""
    return tabulate(classical("chebyshev", degree), t.T).swapaxes(0, 1)


def factors_of(exponents: np.ndarray) -> np.ndarray:
    """For each term, the axes and then the exponents of its factors: ``(2, most factors, K)``."""
    most = max(1, np.count_nonzero(exponents, axis=1).max(initial=0))
    axes = np.argsort(exponents == 0, axis=1, kind="stable")[:, :most]
    return np.stack([axes.T, np.take_along_axis(exponents, axes, axis=1).T]).astype(np.int32)


def multiply_out(table: AnyArray, factors: AnyArray) -> AnyArray:
    """The terms ``(K, N)``, from the values ``(dim, degree + 1, N)`` of each axis's polynomials."""
    result = table[factors[0, 0], factors[1, 0]]
    for i in range(1, factors.shape[1]):
        result *= table[factors[0, i], factors[1, i]]
    return result


def design(
    basis: AnyArray | None, factors: AnyArray, t: AnyArray, degree: int | None = None
) -> AnyArray:
    """The values ``(K, N)`` of the terms at points ``(N, dim)``.

    Without a basis they are Chebyshev's, and factors that are traced need a bound on their degree.
    """
    if basis is None:
        highest = int(factors[1].max()) if degree is None else degree
        return multiply_out(chebyshev(highest, t), factors)
    return multiply_out(matmul(basis.swapaxes(1, 2), chebyshev(basis.shape[1] - 1, t)), factors)


def evaluate(
    basis: AnyArray | None, exponents: np.ndarray, series: AnyArray, t: np.ndarray
) -> np.ndarray:
    """The values ``(N, ...)`` of series ``(K, ...)`` at points ``(N, dim)``, on the host."""
    factors = factors_of(exponents)
    return np.asarray(in_chunks(lambda part: design(basis, factors, part).T @ series, t, _CHUNK))
