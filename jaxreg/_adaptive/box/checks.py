"""Check points: where a box's fits are compared between its samples, faces and corners included."""

import itertools
from collections.abc import Callable
from functools import lru_cache, reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._adaptive.base.plan import Plan
from jaxreg._adaptive.base.state import Box
from jaxreg._adaptive.samples.hull import lattice, pull_inside
from jaxreg._adaptive.samples.source import Source, WindowStats
from jaxreg._adaptive.solve import gridded
from jaxreg._basis import listed
from jaxreg._basis.evaluate import contract_axes, to_dense
from jaxreg._basis.recurrence import chebyshev
from jaxreg._core.linalg import matmul
from jaxreg._space.domain import from_reference, to_reference

# All are empirical.
_ON_FACES = 0.06  # the share of each coordinate that is moved onto the lower and the upper face
_WHOLE_BOX = 64  # points besides the corners that cover the box beyond the hull too
_TAME_SPANS = 1.5  # in widths of the samples' range, how far from its middle a value is plausible


class Checks(NamedTuple):
    """The check points of one box."""

    # From a series (K, columns), its values (columns, points) within the hull, and in all the box.
    values: Callable[[Array], tuple[Array, Array]]
    shares: np.ndarray  # of the box, for each point within the hull


def _shares(nodes: np.ndarray) -> np.ndarray:
    """Weights that undo the crowding of Chebyshev-distributed ``(n, dim)`` points."""
    weights = (np.sqrt(1 - nodes**2) + len(nodes) ** (-1 / nodes.shape[1])).prod(axis=1)
    return weights / weights.sum()


def on_grid(plan: Plan, side: int, box: Box) -> Checks:
    """A Chebyshev-Lobatto grid with more lines than the terms of a size class have exponents."""
    exponents = gridded.terms(plan, side)
    dtype = box.bounds.dtype
    sides = exponents.max(axis=0) + 1
    nodes = np.cos(np.pi * np.minimum(np.arange(side + 1)[:, None] / sides, 1))
    points = from_reference(jnp.asarray(nodes, dtype), to_reference(box.bounds, box.window))
    table = chebyshev(side - 1, points.T)

    def values(series: Array) -> tuple[Array, Array]:
        tables = [table[:n, i, : n + 1].T for i, n in enumerate(sides)]
        result = contract_axes(tables, to_dense(exponents, series)).reshape(-1, series.shape[1]).T
        return result, result

    shares = reduce(np.kron, [_shares(nodes[: n + 1, [i]]) for i, n in enumerate(sides)])
    return Checks(values, shares.astype(dtype))


@lru_cache(maxsize=32)
def _scattered_nodes(size: int, dim: int) -> np.ndarray:
    """The corners, and ``size`` points with a Chebyshev distribution."""
    angles = np.clip(lattice(size, dim) * (1 + 2 * _ON_FACES) - _ON_FACES, 0, 1)
    return np.r_[list(itertools.product((-1, 1), repeat=dim)), np.cos(np.pi * angles)]


def scattered(plan: Plan, source: Source, seen: WindowStats, box: Box, exponents: Array) -> Checks:
    """Twice as many points as there are terms."""
    nodes = _scattered_nodes(max(2 * len(exponents), 2 * _WHOLE_BOX), plan.dim)
    points = from_reference(jnp.asarray(nodes, box.bounds.dtype), box.bounds)
    within = pull_inside(source.hull, source.domain, points, seen.centre)
    points = jnp.concatenate([within, points[: 2**plan.dim + _WHOLE_BOX]])
    rows = listed.design(chebyshev(plan.top, to_reference(points, box.window).T), exponents)

    def values(series: Array) -> tuple[Array, Array]:
        result = matmul(series.T, rows)
        return result[:, : len(nodes)], result[:, len(nodes) :]

    return Checks(values, _shares(nodes).astype(points.dtype))


def over_box(plan: Plan, box: Box, exponents: Array, series: Array) -> Array:
    """The values ``(M, points)`` of a series at a few points all over the box."""
    nodes = jnp.asarray(_scattered_nodes(_WHOLE_BOX, plan.dim), series.dtype)
    points = from_reference(nodes, to_reference(box.bounds, box.window))
    return listed.apply(chebyshev(plan.top, points.T), exponents, series)


def overshoot(seen: WindowStats, values: Array) -> Array:
    """How far ``(..., M, points)`` values leave the range of the samples, beyond its own width."""
    middle, span = (jnp.broadcast_to(a[:, None], values.shape) for a in (seen.middle, seen.span))
    return jnp.maximum(jnp.abs(values - middle) - _TAME_SPANS * span, 0).max(axis=-1)
