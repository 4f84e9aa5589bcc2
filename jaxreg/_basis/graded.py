"""Index sets sorted by degree, so that every lower degree is a leading block."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from jaxreg._space import lp_ball
from jaxreg._space.index_set import IndexSet


@dataclass(frozen=True, eq=False)
class GradedTerms:
    """The terms up to degree ``top``: term j is row ``order[j]`` of ``indices``."""

    top: int
    indices: IndexSet
    order: np.ndarray
    degree: np.ndarray  # of each term, ascending
    sizes: np.ndarray  # the number of terms up to each degree

    def __len__(self) -> int:
        return len(self.order)

    @property
    def exponents(self) -> np.ndarray:
        return self.indices.exponents[self.order]


@lru_cache(maxsize=64)
def by_degree(indices: IndexSet, p: float) -> GradedTerms:
    """Sort terms by their l_p degree; within one degree they keep their usual order."""
    degree = lp_ball.degrees_of(indices.exponents, p).astype(np.int32)
    order = np.argsort(degree, kind="stable").astype(np.int32)
    sizes = np.cumsum(np.bincount(degree), dtype=np.int32)
    return GradedTerms(int(degree.max()), indices, order, degree[order], sizes)
