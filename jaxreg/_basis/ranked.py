"""Index sets ranked by degree, so that every lower degree is a leading block."""

from dataclasses import dataclass
from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._basis.evaluate import to_dense
from jaxreg._basis.products import Split, best_split
from jaxreg._core.linalg import take
from jaxreg._space import lp_ball
from jaxreg._space.index_set import IndexSet, index_set


@dataclass(frozen=True, eq=False)
class Terms:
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

    def size(self, degree: Array) -> Array:
        """The number of terms up to a traced degree; 0 below degree 0."""
        return jnp.where(degree < 0, 0, take(self.sizes, jnp.clip(degree, 0, self.top)))

    def split(self, columns: int) -> Split:
        """The design matrix as an operator on ranked coefficients."""
        split = best_split(self.indices, columns)
        if not split.right.shape[1]:
            return Split(self.exponents, split.right, split.in_left, split.in_right)
        return Split(split.left, split.right, split.in_left[self.order], split.in_right[self.order])

    def to_dense(self, coefficients: Array) -> Array:
        """Spread ranked coefficients ``(K, M)`` over their bounding box."""
        return to_dense(self.exponents, coefficients)

    def from_dense(self, dense: Array) -> Array:
        """Undo `to_dense`."""
        position = np.ravel_multi_index(tuple(self.exponents.T), dense.shape[:-1])
        return take(dense.reshape(-1, dense.shape[-1]), position.astype(np.int32))


@lru_cache(maxsize=64)
def rank(indices: IndexSet, p: float) -> Terms:
    """Sort terms by their l_p degree; within one degree they keep their usual order."""
    degree = lp_ball.degrees_of(indices.exponents, p).astype(np.int32)
    order, top = np.argsort(degree, kind="stable").astype(np.int32), int(degree.max())
    return Terms(top, indices, order, degree[order], np.cumsum(np.bincount(degree), dtype=np.int32))


def ranked_terms(dim: int, top: int, p: float) -> Terms:
    """All terms of l_p degree up to ``top``."""
    return rank(index_set(dim, top, p), p)
