"""Products of polynomials that are orthonormal for the way each input is distributed.

Coefficients of bounded size then mean a function of bounded size wherever inputs are likely to
fall. Evenly spread inputs get the Legendre polynomials. For an input with a tail, such as a normal
or log-normal one, the measure follows the samples and reaches far past them, where polynomials of
high degree would otherwise explode.
"""

import numpy as np
from scipy.special import roots_legendre

from jaxreg._basis.fibres import along_axes
from jaxreg._bayes.backend import chebyshev, matmul
from jaxreg._bayes.data import Data
from jaxreg._core.control import scan
from jaxreg._core.convert import AnyArray, namespace
from jaxreg._space.exponents import Lookup, lowered
from jaxreg._space.index_set import IndexSet

# Uniform samples end sqrt(3) standard deviations from their mean. What lies past this is a tail.
_TAIL_START = 2
# The measure reaches past the samples by the length of the tail, times the first number plus the
# second times the skewness. That is about as far as a hundred times as many samples would go.
_REACH, _REACH_PER_SKEW = 2, 3
# The domain keeps at least this share of the mass, so that the gaps between samples count.
_DOMAIN_SHARE = 0.02
# A polynomial is dropped if rounding its Chebyshev series errs by more than this at the far end.
_MAX_ROUNDING = 100


def _measure(data: Data, degree: int) -> tuple[AnyArray, AnyArray]:
    """Nodes and masses ``(n, dim)`` of the samples, the domain and the two tails."""
    xp, t = namespace(data.t), data.t
    share = ((data.weights > 0).astype(t.dtype) / (data.freedom + 1))[:, None]
    mean = (share * t).sum(axis=0)
    spread = xp.sqrt((share * xp.square(t - mean[None])).sum(axis=0)) + data.eps
    # Along the first axis of these arrays, the lower end is mirrored to be like the upper one.
    signs = np.array([[-1], [1]], t.dtype)
    skews = signs * (share * ((t - mean[None]) / spread[None]) ** 3).sum(axis=0)[None]
    ends = xp.where(share[None] > 0, signs[..., None] * t[None], -xp.inf).max(axis=1)
    tails = xp.maximum(ends - signs * mean[None] - _TAIL_START * spread[None], 0)
    reach = tails * (_REACH + _REACH_PER_SKEW * xp.maximum(skews, 0)) * float(data.unbounded)
    uneven = xp.minimum(tails.sum(axis=0) / spread, 1 - _DOMAIN_SHARE)[None]

    points, weights = (a[:, None].astype(t.dtype) for a in roots_legendre(2 * degree + 2))
    along, mass, hull = (points + 1) / 2, weights / 2, xp.maximum(ends, 1)
    beyond = ends[:, None] + reach[:, None] * along[None]
    beyond_mass = xp.where(reach[:, None] > 0, share.max() * mass[None], 0)  # as of one sample
    nodes = [t, hull[1:] - along * hull.sum(axis=0)[None], -beyond[0], beyond[1]]
    masses = xp.concatenate([uneven * share, (1 - uneven) * mass, *beyond_mass])
    return xp.concatenate(nodes), masses / masses.sum(axis=0)[None]


def _without_unstable(basis: AnyArray, far: AnyArray, eps: float) -> AnyArray:
    """Zero in place of the polynomials whose Chebyshev series cancel too much out at ``far``."""
    xp, degrees = namespace(basis), np.arange(basis.shape[1], dtype=basis.dtype)
    growth = xp.arccosh(xp.maximum(far, 1))[:, None, None] * degrees[None, :, None]
    logs = xp.where(basis == 0, 0, xp.log(xp.where(basis == 0, 1, xp.abs(basis))) + growth)
    unstable = logs.max(axis=1) > float(np.log(_MAX_ROUNDING / eps))
    return xp.where(xp.cumsum(unstable, axis=1)[:, None] > 0, 0, basis)


def orthonormal_basis(data: Data, degree: int) -> AnyArray:
    """``(dim, degree + 1, degree + 1)``: column k holds the Chebyshev coefficients of P[k].

    This is Stieltjes' procedure: ``b[k+1] P[k+1] = (t - a[k]) P[k] - b[k] P[k-1]``.
    """
    xp, t, (nodes, masses) = namespace(data.t), data.t, _measure(data, degree)
    times_t = (np.eye(degree + 1, k=1) + np.eye(degree + 1, k=-1)).astype(t.dtype) / 2
    times_t[1:2, 0] = 1

    # Each polynomial is carried twice: as its weighted values, and as its coefficients.
    def step(state: tuple[AnyArray, ...]) -> tuple[tuple[AnyArray, ...], AnyArray]:
        values, series, last_values, last_series, b = state
        a = (nodes * values * values).sum(axis=0)[None]
        next_values = (nodes - a) * values - b * last_values
        next_series = matmul(times_t, series) - a * series - b * last_series
        b = xp.sqrt(xp.square(next_values).sum(axis=0))[None]
        return (next_values / b, next_series / b, values, series, b), series

    values = xp.sqrt(masses)
    series = xp.ones_like(values[:1]) * np.eye(degree + 1, 1, dtype=t.dtype)
    start: tuple[AnyArray, ...] = values, series, 0 * values, 0 * series, 0 * series[:1]
    basis = scan(step, start, degree + 1).transpose(2, 1, 0)
    return _without_unstable(basis, xp.abs(nodes).max(axis=0), data.eps)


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


def design(basis: AnyArray, factors: AnyArray, t: AnyArray) -> AnyArray:
    """The values ``(K, N)`` of the terms at points ``(N, dim)``."""
    return multiply_out(matmul(basis.swapaxes(1, 2), chebyshev(basis.shape[1] - 1, t)), factors)


def to_chebyshev(basis: AnyArray, indices: IndexSet, coefficients: AnyArray) -> AnyArray:
    """The Chebyshev coefficients ``(K,)`` of a series in the orthonormal basis."""
    if namespace(basis, coefficients) is not np:
        return along_axes(indices, basis, coefficients[:, None])[:, 0]  # type: ignore[arg-type]
    find = Lookup(indices.exponents)
    for axis, heights in enumerate(indices.exponents.T):
        below, result = np.full(len(indices), -1), np.zeros(len(indices))
        below[heights > 0] = find(lowered(indices.exponents, axis))
        source = target = np.arange(len(indices))
        while len(source):  # Each term hands its shares down its axis, one degree at a time.
            result[target] += basis[axis, heights[target], heights[source]] * coefficients[source]
            source, target = source[heights[target] > 0], below[target][heights[target] > 0]
        coefficients = result
    return coefficients
