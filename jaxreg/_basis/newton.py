"""The Newton basis, which links values at the nodes to Chebyshev coefficients.

Each Newton polynomial is scaled to 1 at its own node. In Leja order it is then at most 1 at every
node, and nothing underflows. On one axis the Chebyshev matrix at the nodes factors as ``L U``:
``L`` holds the scaled Newton polynomials at the nodes, and ``U`` maps Chebyshev to scaled Newton
coefficients. These depend on static data alone, so they are made on the host in float64.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.linalg

from jaxreg._basis.recurrence import Recurrence
from jaxreg._space.index_set import IndexSet
from jaxreg._space.nodes import Nodes, generating_nodes


class NewtonFactors(NamedTuple):
    """Per-axis factors, stacked along the first axis and padded with the identity."""

    lower: np.ndarray
    upper: np.ndarray
    growth: np.ndarray  # scaled[k + 1] = growth[k] (t - nodes[k]) scaled[k]
    nodes: np.ndarray

    def recurrence(self, *, scaled: bool) -> Recurrence:
        """The recurrence of the scaled basis, or of the plain products of ``t - node``."""
        slope = self.growth.T if scaled else np.ones_like(self.growth.T)
        return Recurrence(slope, slope * self.nodes.T, np.zeros_like(slope))

    def leading_terms(self) -> np.ndarray:
        """The leading coefficient of each scaled polynomial: ``(dim, degree + 1)``."""
        with np.errstate(over="ignore"):
            return np.cumprod(np.pad(self.growth, [(0, 0), (1, 0)], constant_values=1), axis=1)


@lru_cache(maxsize=16)
def _one_axis(nodes: tuple[float, ...], size: int) -> NewtonFactors:
    points = np.array(nodes)
    count = len(nodes)
    lower = np.eye(size)
    upper = np.eye(size)
    growth = np.ones(size - 1)
    lower[:count, 0] = 1
    for k in range(count - 1):
        column = lower[:count, k] * (points - points[k])
        growth[k] = 1 / column[k + 1]
        lower[:count, k + 1] = column * growth[k]
    values = np.polynomial.chebyshev.chebvander(points.astype(np.longdouble), count - 1)
    solved = scipy.linalg.solve_triangular(lower[:count, :count], values.astype(float), lower=True)
    upper[:count, :count] = np.triu(solved)
    return NewtonFactors(lower, upper, growth, np.pad(points[:-1], (0, size - count)))


def newton_factors(indices: IndexSet, nodes: Nodes) -> NewtonFactors:
    """The factors of every axis of ``indices``."""
    size = max(indices.degrees) + 1
    axes = [_one_axis(axis, size) for axis in generating_nodes(indices, nodes)]
    return NewtonFactors(*map(np.stack, zip(*axes, strict=True)))
