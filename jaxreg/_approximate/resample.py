"""New values on the boxes and terms of a piecewise model.

All leaves share one stencil, which holds the terms of each. So they are the columns of one
interpolation, whose shapes are static. Each leaf then keeps its own terms: that is close to the
best approximation, while interpolating on those terms alone would not be.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._approximate.stencil import (
    Stencil,
    check_points,
    inside,
    spread_points,
    survey_size,
    uses_grids,
)
from jaxreg._core import limits, padding
from jaxreg._core.convert import AnyArray, cast, is_traced, namespace, working_dtype
from jaxreg._core.linalg import Like, from_columns, take, to_columns
from jaxreg._core.ragged import count, indices, max_by, owner, running_sum
from jaxreg._core.sharding import compiled
from jaxreg._input.function import Function, check_function, values_of
from jaxreg._model.pieces import at_points
from jaxreg._model.piecewise import Layout, PiecewisePolynomial, in_precision
from jaxreg._model.tree import Extent, Tree, least_error, locate
from jaxreg._space import exponents as sets
from jaxreg._space import lp_ball
from jaxreg._space.index_set import IndexSet, from_sorted, index_set

_MAX_NODES = 2**25
_MOST_CHECKS = 512  # in one leaf
_FEWEST_LEJA = 35  # the degree that the sequence of nested nodes reaches, at least


class _Sampled(NamedTuple):
    points: AnyArray  # (..., dim)
    values: AnyArray  # (..., *out)


def resample(model: PiecewisePolynomial, f: Function) -> PiecewisePolynomial:
    """`PiecewisePolynomial.resample` for one model."""
    check_function(f)
    layout = model._layout
    if any(layout.orders):
        raise ValueError("This model is a derivative. Resample the original, then call diff.")
    dtype = working_dtype(model._pool)
    tree = model._tree._replace(error=None)  # type: ignore[arg-type]
    traced = is_traced(tree)
    tree = in_precision(lax.stop_gradient(tree) if traced else jax.device_get(tree), dtype)
    # A fit may have used samples just beyond the domain, where f is not called.
    tree = tree._replace(window=tree.window.clip(*tree.bounds[0][:, None, None]))
    leaves, terms = _traced_leaves(tree, layout) if traced else _known_leaves(tree)

    nodes, nonzero = _sample(f, _in_boxes(_stencil(terms).nodes, tree.window[leaves]))
    t = check_points(min(2 * len(terms), _MOST_CHECKS), model.dim)
    crowded = _in_boxes(t, tree.bounds[leaves]).reshape(-1, model.dim)
    checks, _ = _sample(f, namespace(crowded).concatenate([crowded, _survey(tree)]))
    arrays = tree, nodes.values, checks, nonzero, model._tol.astype(dtype)
    static = {"terms": terms, "extent": layout.extent, "relative": layout.relative}
    error, pool, tol = _project(*arrays, **static)
    if not traced:
        with padding.eagerly():  # Even inside jit, the boxes stay known.
            tree = jax.device_put(tree)
    return PiecewisePolynomial.tree_unflatten(layout, (tree._replace(error=error), pool, tol))


def binding_tolerance(errors: Like, allowed: Like) -> Like:
    """One tolerance, which the largest error meets exactly if each error meets its own."""
    xp = namespace(errors, allowed)
    failed = errors > allowed
    return xp.where(failed.any(), xp.where(failed, allowed, np.inf).min(), allowed.max())


def _grid_beyond(degrees: AnyArray) -> IndexSet:
    """The terms of a grid with a few more lines than these degrees need, to keep aliasing low."""
    return index_set(len(degrees), (np.asarray(degrees) + 2) | 1, np.inf)


def _known_leaves(tree: Tree) -> tuple[AnyArray, IndexSet]:
    """The slots of the leaves, and terms that include those of each."""
    leaves = np.flatnonzero(tree.child == 0).astype(np.int32)
    exponents = np.asarray(tree.exponents[: tree.size.sum()])
    dim = exponents.shape[1]
    if uses_grids(dim):
        return leaves, _grid_beyond(exponents.max(axis=0))
    # Nested nodes amplify what is left out, so they too reach two degrees further.
    used = sets.unique(exponents)[0]
    for _ in range(2):
        steps = np.eye(dim + 1, dim, dtype=np.int32)
        used = sets.unique((used[:, None] + steps[None]).reshape(-1, dim))[0]
    return leaves, from_sorted(used)


def _traced_leaves(tree: Tree, layout: Layout) -> tuple[AnyArray, IndexSet]:
    """`_known_leaves` from the static bounds alone. The padding repeats the first leaf."""
    is_leaf = tree.child == 0
    (leaves,) = jnp.nonzero(is_leaf, size=layout.extent.leaves, fill_value=-1)
    leaves = jnp.where(leaves < 0, leaves[0], leaves).astype(jnp.int32)
    dim = len(layout.orders)
    if uses_grids(dim):
        return leaves, _grid_beyond(np.full(dim, layout.extent.degree))
    degrees = (layout.extent.degree + 2,) * dim
    _check_count(len(leaves) * lp_ball.count(degrees, layout.p)[0])
    return leaves, index_set(dim, degrees, layout.p)


def _stencil(terms: IndexSet) -> Stencil:
    return Stencil(terms, max(_FEWEST_LEJA, max(terms.degrees) | 1))


def _in_boxes(t: np.ndarray, boxes: AnyArray) -> AnyArray:
    """The points t of each box: ``(boxes, n, dim)``."""
    _check_count(len(boxes) * t.shape[-2])
    return inside(t, boxes if is_traced(boxes) else boxes.astype(float), boxes.dtype)


def _survey(tree: Tree) -> AnyArray:
    """Evenly spread points, as `approximate` checks a domain at. Each leaf gets its share."""
    xp = namespace(tree.bounds)
    widths = tree.bounds[:, 1] / 2 - tree.bounds[:, 0] / 2
    volumes = xp.where(tree.child == 0, (widths / widths[:1]).prod(axis=1), 0)
    dim = widths.shape[1]
    size = survey_size(dim)
    leaf = xp.searchsorted(volumes.cumsum(), (xp.arange(size, dtype=volumes.dtype) + 0.5) / size)
    return _in_boxes(spread_points(size, dim)[:, None], tree.bounds[leaf])[:, 0]


def _sample(f: Function, points: AnyArray) -> tuple[_Sampled, AnyArray]:
    """f at the points, and which outputs are not 0 before they are rounded to the same dtype."""
    rows = jnp.asarray(points.reshape(-1, points.shape[-1]))
    given = values_of(f, rows, "It must be finite inside the model's domain.")
    values = cast(given, points.dtype, "The result of f")
    values = values.reshape(*points.shape[:-1], *values.shape[1:])
    return _Sampled(points, values), given.any(axis=0).ravel()


def _check_count(nodes: int) -> None:
    remedy = "Close over a model made outside jit and vmap, or make one with a lower max_degree."
    limits.check_size("resample needs f at {} points", nodes, _MAX_NODES, remedy)


def _rows_in(terms: IndexSet, exponents: Array) -> Array:
    """Where traced ``exponents`` are among the ``terms``.

    The terms that agree on all axes from some axis on lie side by side. So each axis, from the
    last, moves on by its exponent from the start of the run that the later axes have chosen.
    """
    row = jnp.zeros_like(exponents[:, 0])
    for axis in reversed(range(terms.dim)):
        heads = terms.exponents[~terms.exponents[:, :axis].any(axis=1), axis]
        row = take(np.flatnonzero(heads == 0).astype(np.int32), row) + exponents[:, axis]
    return row


def _errors(extent: Extent, tree: Tree, pool: Array, checks: _Sampled, rms: Array) -> Array:
    """For each box and output, the largest error at the checks or, if ``rms``, that."""
    points, values = map(jnp.asarray, checks)
    orders = ((0,) * points.shape[1],)
    columns = at_points(pool, tree, None, points, extent=extent, orders=orders)[:, 0]
    misfit = jnp.abs(from_columns(columns, values) - values)
    misfit = misfit.reshape(len(misfit), math.prod(misfit.shape[1:]))
    box = locate(tree, extent.depth, points)
    largest = max_by(box, misfit, len(tree.child))
    shares = misfit / take(jnp.where(largest > 0, largest, 1), box)  # whose squares stay in range
    squares, number = (
        jax.ops.segment_sum(a, box, len(largest)) for a in (shares**2, jnp.ones_like(shares))
    )
    return largest * jnp.where(rms, jnp.sqrt(squares / jnp.maximum(number, 1)), 1)


@compiled("terms", "extent", "relative")
def _project(
    tree: Tree,
    values: Array,
    checks: _Sampled,
    nonzero: Array,
    tol: Array,
    *,
    terms: IndexSet,
    extent: Extent,
    relative: tuple[float, float] | None,
) -> tuple[Array, Array, Array]:
    """The errors of the boxes, the pool and the tolerance of the new model."""
    columns = to_columns(values, 2).swapaxes(0, 1)  # (K, leaves, M)
    series = _stencil(terms).series(lax.collapse(columns, 1, 3)).reshape(columns.shape)

    slots = indices(len(tree.exponents))
    is_leaf = tree.child == 0
    number = jnp.maximum(running_sum(is_leaf) - 1, 0)  # of each box, among the leaves
    box = owner(tree.offset + tree.size, slots)[0]
    place = _rows_in(terms, tree.exponents), take(number, box)
    used = slots < count(tree.size)
    pool = jnp.where(used[:, None], series.at[place].get(mode="clip"), 0)

    # A model without a tolerance reports rms errors.
    errors = _errors(extent, tree, *lax.stop_gradient((pool, checks)), rms=jnp.isinf(tol))
    allowed = jnp.broadcast_to(tol, errors.shape)
    if relative is not None:
        largest = jnp.abs(lax.stop_gradient(values)).max(axis=1)
        allowed = relative[0] + relative[1] * take(largest, number).reshape(errors.shape)
    # As in `unresolved.mark_underflow`.
    lost = nonzero & (allowed.max(axis=0) < least_error(errors.dtype))
    errors = jnp.maximum(errors, least_error(errors.dtype) * lost[None].astype(errors.dtype))
    errors = jnp.where(is_leaf[:, None], errors, 0)
    error = jnp.where(tree.outside, jnp.inf, errors.max(axis=1))
    return error, from_columns(pool, values, 2), binding_tolerance(errors, allowed)
