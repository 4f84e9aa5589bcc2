"""A last check of the leaves: where neighbours disagree on their face, one of them is wrong."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._adaptive.base.plan import Plan
from jaxreg._adaptive.run.blocks import in_blocks, most_per_block
from jaxreg._adaptive.samples.hull import in_hull
from jaxreg._core.linalg import take
from jaxreg._core.ragged import indices
from jaxreg._model.pieces import in_leaf
from jaxreg._model.tree import Tree, locate
from jaxreg._space.domain import from_reference

# Derived. The share of a gap that counts as error. A leaf without overlap extrapolates, and takes
# half. With overlap, the gap need only stay within the 5 times tol that `converged` promises.
_BARE_SHARE = 1 / 2
_OVERLAP_SHARE = 1 / 5


def _spots(dim: int) -> np.ndarray:
    """Three points on each face of [-1, 1]^dim, and the same points just beyond their faces."""
    normals = np.tile(np.concatenate([np.eye(dim), -np.eye(dim)]), (3, 1))
    spots = np.where(normals == 0, np.repeat([-0.7, 0.1, 0.8], 2 * dim)[:, None], normals)
    return np.stack([spots, spots + 1e-3 * normals])


def _face_error(plan: Plan, leaf: Array, tree: Tree, columns: Array, hull: Array | None) -> Array:
    spots = jnp.asarray(_spots(plan.dim).astype(columns.dtype))
    on, beyond = from_reference(spots, take(tree.bounds, leaf))
    other = locate(tree, plan.extent.depth, beyond)
    values_in = jax.vmap(partial(in_leaf, plan.extent, ((0,) * plan.dim,), tree, columns))
    values = values_in(jnp.r_[jnp.full(len(on), leaf), other], jnp.r_[on, on][:, None])
    gaps = jnp.abs(values[: len(on)] - values[len(on) :]).max(axis=(1, 2, 3))
    claimed = in_hull(hull, tree.bounds[0], on) & ~take(tree.outside, other)
    gap = jnp.where(claimed, gaps, 0).max()
    return jnp.where(take(tree.bare, leaf), _BARE_SHARE * gap, _OVERLAP_SHARE * gap)


def face_errors(tree: Tree, pool: Array, hull: Array | None, chosen: Array, *, plan: Plan) -> Array:
    """For the ``chosen`` leaves, the error that their gaps to their neighbours show."""
    columns = pool.reshape(len(pool), -1)
    floats = _spots(plan.dim).size * plan.extent.terms * columns.shape[1]
    size = most_per_block(floats, plan.extent.leaves)
    work = jnp.zeros_like(tree.error), chosen, indices(len(chosen))
    return in_blocks(partial(_face_error, plan), size, *work, tree, columns, hull)
