"""Where a box is sampled, and how the values there become a Chebyshev series.

All points are in [-1, 1] on each axis, and none lies on a face or on a line that halves the box.
"""

import itertools
from functools import cached_property, lru_cache

import numpy as np
import scipy.linalg
from numpy.polynomial.chebyshev import chebvander

from jaxreg._basis.evaluate import contract_axes
from jaxreg._basis.fibres import along_axes
from jaxreg._basis.newton import newton_factors
from jaxreg._core.convert import AnyArray, namespace
from jaxreg._core.linalg import Like, next_above
from jaxreg._space.index_set import IndexSet, index_set
from jaxreg._space.nodes import chebyshev_roots, leja_roots, reference_nodes

# In half-widths of a box, the finest scale that is looked at: how far check points keep from the
# faces, and how far a node is moved to see noise. A million samples resolve nothing finer.
NUDGE = 2.0**-19
_PRIMES = np.array([2, 3, 5, 7, 11, 13, 17, 19])
_SCRATCH = 2**20  # floats of working space


def uses_grids(dim: int) -> bool:
    """Whether boxes are sampled on tensor grids, which hardly amplify noise.

    From four inputs on, the nodes of an l_p ball are far fewer.
    """
    return dim <= 3


def norm_for(dim: int) -> float:
    """The p of the l_p balls that hold the terms.

    Round peaks suit p = 2, and sums or products of functions of one input suit p = 1 or less. What
    too large a p wastes grows so fast with the dimension that from six inputs on it decides.
    """
    if uses_grids(dim):
        return np.inf
    return 1.5 if dim <= 5 else 1.0


class Stencil:
    """One node for each of the ``terms``.

    On a grid they are Chebyshev nodes of the first kind, whose degrees should be odd. Otherwise
    they are the unisolvent nodes from one Leja sequence, which reaches the odd degree ``top``.
    Those of a larger set of terms then include those of a smaller.
    """

    def __init__(self, terms: IndexSet, top: int) -> None:
        self.terms = terms
        if uses_grids(terms.dim):
            self.axes = tuple(tuple(chebyshev_roots(n + 1).tolist()) for n in terms.degrees)
        else:
            self.axes = tuple(leja_roots(top + 1)[: n + 1] for n in terms.degrees)
        self.nodes = reference_nodes(terms, self.axes)

    def series(self, values: Like) -> Like:
        """The coefficients ``(K, M)`` of the interpolant of values ``(K, M)``."""
        if uses_grids(self.terms.dim):
            # The first coordinate is the fastest, so the axes of the tensor come in reverse.
            sides = [len(axis) for axis in self.axes[::-1]]
            matrices = [_cosine_transform(side).astype(values.dtype) for side in sides]
            tensor = values.reshape(*sides, values.shape[1])
            return contract_axes(matrices, tensor).reshape(values.shape)  # type: ignore[return-value]
        factors = newton_factors(self.terms, self.axes)
        newton = along_axes(self.terms, _inverses(factors.lower, lower=True), values)
        return along_axes(self.terms, _inverses(factors.upper, lower=False), newton)

    @cached_property
    def highest(self) -> np.ndarray:
        """The rows of the quarter of the terms with the highest degrees."""
        heights = self.terms.exponents @ (1 / np.array(self.terms.degrees))
        return np.argsort(-heights)[: len(heights) // 4]

    @cached_property
    def noise_gains(self) -> tuple[float, float]:
        """The rms of a coefficient, and of the interpolant, if the values are noise of rms 1."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(self.terms), 1))
        squares = np.square(self.series(signs)[:, 0])
        mean_squares = 0.5 ** np.count_nonzero(self.terms.exponents, axis=1)  # of the terms
        return np.sqrt(squares.mean()), np.sqrt(squares @ mean_squares)


@lru_cache(maxsize=128)
def stencil_for(degrees: tuple[int, ...], top: int) -> Stencil:
    """The stencil of the ball with these degrees."""
    return Stencil(index_set(len(degrees), degrees, norm_for(len(degrees))), top)


@lru_cache(maxsize=64)
def _cosine_transform(count: int) -> np.ndarray:
    """From values at the `chebyshev_roots` to coefficients, by discrete orthogonality."""
    k, j = np.ogrid[:count, :count]
    angles = np.pi * (k * (2 * j + 1) % (4 * count)) / (2 * count)  # reduced exactly
    return np.where(k == 0, 1, 2) / count * np.cos(angles)


def _inverses(triangles: np.ndarray, *, lower: bool) -> np.ndarray:
    identity = np.eye(triangles.shape[1])
    return np.stack([scipy.linalg.solve_triangular(a, identity, lower=lower) for a in triangles])


def survey_size(dim: int) -> int:
    """The fewest points that a domain is checked at. They find peaks between the nodes of a box."""
    return 512 if dim == 1 else 2048


def spread_points(count: int, dim: int) -> np.ndarray:
    """Evenly spread points that line up with no grid: a Kronecker sequence."""
    return 2 * (np.arange(1, count + 1)[:, None] * np.sqrt(_PRIMES[:dim]) % 1) - 1


@lru_cache(maxsize=64)
def check_points(count: int, dim: int) -> np.ndarray:
    """All corners, and ``count`` points that crowd toward the faces, where errors peak."""
    corners = np.array(list(itertools.product([-1.0, 1.0], repeat=dim)))
    angles = (np.pi / 2 + 0.1 * (dim > 1)) * spread_points(count, dim)
    crowded = np.sin(np.clip(angles, -np.pi / 2, np.pi / 2))
    return (1 - NUDGE) * np.vstack([corners, crowded])


def inside(t: np.ndarray, bounds: AnyArray, dtype: np.dtype) -> AnyArray:
    """Points ``(..., N, dim)`` in boxes ``(..., 2, dim)``, off the faces even when rounded."""
    xp = namespace(bounds)
    lower, upper = bounds[..., :1, :], bounds[..., 1:, :]
    t = t.reshape((1,) * (bounds.ndim - t.ndim) + t.shape).astype(bounds.dtype)
    points = (lower / 2 + upper / 2) + (upper / 2 - lower / 2) * t
    points, lower, upper = (a.astype(dtype) for a in (points, lower, upper))
    return xp.clip(points, next_above(lower), -next_above(-upper))


def sum_series(exponents: np.ndarray, series: np.ndarray, t: np.ndarray) -> np.ndarray:
    """On the host, the values ``(N, M)`` of a series on sorted, downward-closed ``exponents``.

    One axis is summed at a time, over the runs of terms that differ on that axis only.
    """
    starts = exponents[:, 0] == 0
    runs = np.zeros((starts.sum(), series.shape[1], exponents[:, 0].max() + 1), series.dtype)
    runs[np.cumsum(starts) - 1, :, exponents[:, 0]] = series

    def chunk(t: np.ndarray) -> np.ndarray:
        table = chebvander(t.T, exponents.max()).swapaxes(1, 2)  # (dim, degree + 1, n)
        sums = np.tensordot(runs, table[0, : runs.shape[2]], 1)
        left = exponents[starts]
        for axis in range(1, t.shape[1]):
            first = np.flatnonzero(left[:, axis] == 0)
            sums = np.add.reduceat(sums * table[axis, left[:, axis], None], first)
            left = left[first]
        return sums[0].T

    size = max(_SCRATCH // runs[..., 0].size, 1)
    return np.concatenate([chunk(t[i : i + size]) for i in range(0, len(t), size)])
