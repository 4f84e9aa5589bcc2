"""Generating nodes: one sequence per axis, which exponents index to give the nodes."""

from collections.abc import Sequence
from functools import lru_cache
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jaxreg._core.convert import AnyArray, as_numeric, is_traced
from jaxreg._space.grid import Grid
from jaxreg._space.index_set import IndexSet

# The user's generating nodes mapped to [-1, 1], or None for the default. Hashable, so static.
Nodes: TypeAlias = tuple[tuple[float, ...], ...] | None
# As users give them: one sequence for all axes, one per axis, or one column per axis.
GeneratingNodes: TypeAlias = ArrayLike | Sequence[ArrayLike] | Grid | None

# Log-products of distances that agree this closely are ties.
_TIE = 1e-9


def _leja_order(points: np.ndarray, first: float) -> tuple[float, ...]:
    """From ``first`` on, the point with the largest product of distances to those before it."""
    score = np.zeros(len(points))
    order = [first]
    for _ in points[1:]:
        with np.errstate(divide="ignore"):
            score += np.log(np.abs(points - order[-1]))
        order.append(points[np.argmax(score >= score.max() - _TIE)])
    return tuple(map(float, order))


@lru_cache(maxsize=256)
def leja_lobatto(degree: int) -> tuple[float, ...]:
    """The ``degree + 1`` Chebyshev-Lobatto nodes in Leja order. The larger node wins a tie."""
    if degree == 0:
        return (0.0,)
    # The sine form is exactly symmetric, and exactly 0 in the middle.
    points = np.sin(np.pi * np.arange(degree, -degree - 1, -2) / (2 * degree))
    return _leja_order(points, points[0])


def chebyshev_roots(count: int) -> np.ndarray:
    """The Chebyshev nodes of the first kind, descending. They leave out the ends."""
    return np.sin(np.pi * np.arange(count - 1, -count, -2) / (2 * count))


@lru_cache(maxsize=16)
def leja_roots(count: int) -> tuple[float, ...]:
    """The `chebyshev_roots` in Leja order, starting next to the middle."""
    points = chebyshev_roots(count)
    return _leja_order(points, points[count // 2])


def generating_nodes(indices: IndexSet, nodes: Nodes) -> tuple[tuple[float, ...], ...]:
    """The generating nodes in [-1, 1], as many on each axis as ``indices`` uses."""
    if nodes is None:
        return tuple(leja_lobatto(degree) for degree in indices.degrees)
    return tuple(axis[: degree + 1] for axis, degree in zip(nodes, indices.degrees, strict=True))


def reference_nodes(indices: IndexSet, nodes: Nodes) -> np.ndarray:
    """The ``(K, dim)`` unisolvent nodes in [-1, 1]."""
    axes = zip(generating_nodes(indices, nodes), indices.exponents.T, strict=True)
    return np.stack([np.array(axis)[exponents] for axis, exponents in axes], axis=1)


def as_nodes(value: GeneratingNodes, indices: IndexSet, box: AnyArray) -> Nodes:
    """Read a ``generating_nodes`` argument, given in the units of ``box``."""
    if value is None:
        return None
    if is_traced(value, box):
        raise TypeError(
            "generating_nodes are static, so they and the domain cannot be traced. Pass both as "
            "NumPy arrays or Python numbers."
        )
    axes = _split_axes(value, indices.dim)
    lower, upper = np.asarray(box, np.float64)
    mapped = []
    for number, (axis, degree) in enumerate(zip(axes, indices.degrees, strict=True)):
        used = np.asarray(axis, np.float64)[: degree + 1]
        if used.ndim != 1 or len(np.unique(used[np.isfinite(used)])) <= degree:
            raise ValueError(
                f"generating_nodes on axis {number} must start with {degree + 1} distinct finite "
                f"numbers for degree {degree}. Add nodes, remove repeats, or lower the degree."
            )
        low, high = lower[number], upper[number]
        mapped.append(tuple((((used - low) - (high - used)) / (high - low)).tolist()))
    return tuple(mapped)


def _split_axes(value: ArrayLike | Sequence[ArrayLike] | Grid, dim: int) -> list[AnyArray]:
    name = "generating_nodes"
    if isinstance(value, Grid):
        axes = list(value.axes)
    elif isinstance(value, list | tuple) and len(value) and np.ndim(value[0]):
        axes = [as_numeric(axis, name, real=True) for axis in value]
    else:
        array = as_numeric(value, name, real=True)
        axes = list(array.T) if array.ndim > 1 else [array.reshape(-1)] * dim
    if len(axes) != dim:
        raise ValueError(
            f"{name} has {len(axes)} axes, not {dim}. Give one sequence for all axes, a list "
            "with one sequence per axis, or an array with one column per axis."
        )
    return axes
