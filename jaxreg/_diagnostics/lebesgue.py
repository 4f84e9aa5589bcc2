"""How much interpolation in the unisolvent nodes can amplify errors."""

from collections.abc import Callable
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxreg._basis.transform import basis_values
from jaxreg._core.chunks import chunk_rows, map_rows
from jaxreg._core.convert import working_dtype
from jaxreg._core.kernel import per_platform
from jaxreg._core.sharding import compiled
from jaxreg._core.transfers import entry_point
from jaxreg._model.query import evaluate_at
from jaxreg._space.domain import BoxLike, as_box
from jaxreg._space.grid import Grid, as_rows, shape_of
from jaxreg._space.index_set import IndexSet, require_index_set
from jaxreg._space.nodes import GeneratingNodes, Nodes, as_nodes, generating_nodes

_BATCH = 512
_STARTS = 4096
_CLIMBERS = 16
_ZOOMS = 6


@compiled("indices", "nodes")
@per_platform
def _function(x: Array | Grid, box: Array, *, indices: IndexSet, nodes: Nodes) -> Array:
    def chunk(rows: Array) -> Array:
        return jnp.abs(basis_values("lagrange", indices, nodes, box, rows)).sum(axis=0)

    values = map_rows(chunk, as_rows(x), chunk_rows(len(indices), minimum=32))
    return values.reshape(shape_of(x))


@entry_point
def lebesgue_function(
    x: ArrayLike | Grid,
    A: IndexSet,
    *,
    domain: BoxLike | None = None,
    generating_nodes: GeneratingNodes = None,
) -> Array:
    """The sum of the absolute values of the Lagrange polynomials of ``A``, at each point.

    Args:
        x: Points ``(..., dim)``, or a `Grid`.
        A: An `IndexSet`.
        domain, generating_nodes: As in `jaxreg.interpolate`. The default domain is [-1, 1].

    Returns:
        One number for each point: shape ``(...)``, or that of the grid.

    Raises:
        ValueError: If the points do not have ``A.dim`` coordinates, for a bad domain, or for too
            few distinct generating nodes.
        TypeError: If ``A`` is not an `IndexSet`.

    Example:
        >>> round(float(jaxreg.diagnostics.lebesgue_function(0.5, jaxreg.index_set(1, 2))), 3)
        1.25
    """
    indices = require_index_set(A, "A")

    def values(points: Array | Grid) -> Array:
        box = as_box(domain, indices.dim, jax.tree.leaves(points)[0].dtype)
        nodes = as_nodes(generating_nodes, indices, box)
        return _function(points, box, indices=indices, nodes=nodes)

    return evaluate_at(values, x, indices.dim)


@entry_point
def lebesgue_constant(
    A: IndexSet, *, domain: BoxLike | None = None, generating_nodes: GeneratingNodes = None
) -> Array:
    """The maximum of `lebesgue_function` over the domain.

    It is found by a deterministic search that starts between the nodes and on the boundary, where
    the peaks are. The result is a value that the function takes, so it can only err low: by less
    than 1% in one dimension and 3% in two.

    Args:
        A: An `IndexSet`.
        domain, generating_nodes: As in `jaxreg.interpolate`.

    Returns:
        A scalar.

    Raises:
        ValueError: For a bad domain, or too few distinct generating nodes.
        TypeError: If ``A`` is not an `IndexSet`.

    Example:
        >>> round(float(jaxreg.lebesgue_constant(jaxreg.index_set(1, 2))), 3)
        1.25
    """
    indices = require_index_set(A, "A")
    dtype = working_dtype()
    nodes = as_nodes(generating_nodes, indices, as_box(domain, indices.dim, dtype))
    return jnp.asarray(constant(indices, nodes, dtype), dtype)


@lru_cache(maxsize=256)
def constant(indices: IndexSet, nodes: Nodes, dtype: np.dtype) -> float:
    """The Lebesgue constant. It depends on static data alone, so it is never traced."""
    box = as_box(None, indices.dim, dtype)
    batch = np.zeros((_BATCH, indices.dim), dtype)
    kernel = _function.lower(batch, box, indices=indices, nodes=nodes).compile()  # type: ignore[attr-defined]

    def function(points: np.ndarray) -> np.ndarray:
        rows = points.reshape(-1, indices.dim).astype(dtype)
        batches = np.resize(rows, (-(-len(rows) // _BATCH), _BATCH, indices.dim))
        values = np.concatenate([kernel(batch, box) for batch in batches])
        return values[: len(rows)].reshape(points.shape[:-1])

    return _maximise(function, [_lattice(axis) for axis in generating_nodes(indices, nodes)])


def _lattice(nodes: tuple[float, ...]) -> np.ndarray:
    """The ends of the axis, its nodes, and the points halfway between them."""
    marks = np.unique(np.clip([-1, 1, *nodes], -1, 1))
    return np.sort(np.concatenate([marks, (marks[1:] + marks[:-1]) / 2]))


def _maximise(function: Callable[[np.ndarray], np.ndarray], axes: list[np.ndarray]) -> float:
    """Sample the lattice, climb along its lines from the best points, then zoom in on them."""
    rng = np.random.default_rng(0)
    sizes = np.array([len(axis) for axis in axes])

    def values_at(places: np.ndarray) -> np.ndarray:
        coordinates = zip(np.moveaxis(places, -1, 0), axes, strict=True)
        points = [np.interp(place, np.arange(len(axis)), axis) for place, axis in coordinates]
        return function(np.stack(points, axis=-1))

    def best_of(trials: np.ndarray) -> np.ndarray:
        return trials[np.arange(len(trials)), values_at(trials).argmax(axis=1)]

    starts = rng.integers(0, sizes, (_STARTS, len(axes)))
    ends = rng.integers(0, 2, starts.shape) * (sizes - 1)
    starts = np.unique(np.where(rng.random(starts.shape) < 0.2, ends, starts), axis=0)
    places = starts[np.argsort(values_at(starts))[-_CLIMBERS:]].astype(float)
    for axis in 2 * list(range(len(axes))):
        trials = np.repeat(places[:, None], sizes[axis], axis=1)
        trials[..., axis] = np.arange(sizes[axis])
        places = best_of(trials)
    for radius in 0.5 ** np.arange(_ZOOMS):
        steps = rng.uniform(-radius, radius, (len(places), _BATCH // _CLIMBERS, len(axes)))
        steps[:, 0] = 0
        places = best_of(places[:, None] + steps * (rng.random(steps.shape) < 0.7))
    return float(values_at(places).max())
