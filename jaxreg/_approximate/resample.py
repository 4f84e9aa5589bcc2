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

from jaxreg._approximate.stencil import Stencil, check_points, inside, uses_grids
from jaxreg._basis.evaluate import evaluate
from jaxreg._core import limits, padding
from jaxreg._core.convert import AnyArray, cast, is_traced, namespace, working_dtype
from jaxreg._core.kernel import per_platform
from jaxreg._core.linalg import Like, from_columns, norm, take, to_columns
from jaxreg._core.ragged import count, indices, owner, running_sum
from jaxreg._core.sharding import compiled
from jaxreg._input.function import Function, check_function, values_of
from jaxreg._model.piecewise import Layout, PiecewisePolynomial, in_precision
from jaxreg._model.tree import Tree
from jaxreg._space import exponents as sets
from jaxreg._space import lp_ball
from jaxreg._space.index_set import IndexSet, from_sorted, index_set

_MAX_NODES = 2**25
_MOST_CHECKS = 512  # in one leaf
_FEWEST_LEJA = 35  # the degree that the sequence of nested nodes reaches, at least


class _Sampled(NamedTuple):
    points: AnyArray  # (leaves, n, dim)
    values: AnyArray  # (leaves, n, *out)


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

    nodes = _sample(f, _stencil(terms).nodes, tree.window[leaves])
    t = check_points(min(2 * len(terms), _MOST_CHECKS), model.dim)
    checks = _sample(f, t, tree.bounds[leaves])
    arrays = tree, leaves, nodes.values, checks, model._tol.astype(dtype)
    error, pool, tol = _project(*arrays, terms=terms, relative=layout.relative)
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


def _sample(f: Function, t: np.ndarray, boxes: AnyArray) -> _Sampled:
    """f at the points t of each box."""
    _check_count(len(boxes) * len(t))
    points = inside(t, boxes if is_traced(boxes) else boxes.astype(float), boxes.dtype)
    rows = jnp.asarray(points.reshape(-1, t.shape[1]))
    values = values_of(f, rows, "It must be finite inside the model's domain.")
    values = cast(values, boxes.dtype, "The result of f")
    return _Sampled(points, values.reshape(*points.shape[:2], *values.shape[1:]))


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


@compiled("terms", "relative")
def _project(
    tree: Tree,
    leaves: Array,
    values: Array,
    checks: _Sampled,
    tol: Array,
    *,
    terms: IndexSet,
    relative: tuple[float, float] | None,
) -> tuple[Array, Array, Array]:
    """The errors of the boxes, the pool and the tolerance of the new model."""
    columns = to_columns(values, 2).swapaxes(0, 1)  # (K, leaves, M)
    series = _stencil(terms).series(lax.collapse(columns, 1, 3)).reshape(columns.shape)

    slots = indices(len(tree.exponents))
    number = running_sum(tree.child == 0) - 1  # of each box, among the leaves
    box = owner(tree.offset + tree.size, slots)[0]
    place = _rows_in(terms, tree.exponents), take(number, box)
    used = slots < count(tree.size)
    pool = jnp.where(used[:, None], series.at[place].get(mode="clip"), 0)

    kept = jnp.zeros_like(series).at[place].add(lax.stop_gradient(pool), mode="drop")
    windows = take(tree.window, leaves)
    misfit = _misfit(kept.swapaxes(0, 1), windows, lax.stop_gradient(checks), terms=terms)
    rms = norm(misfit, 1) / misfit.shape[1] ** 0.5  # which a model without a tolerance reports
    errors = jnp.where(jnp.isinf(tol), rms, misfit.max(axis=1))
    errors = jnp.where(indices(len(leaves))[:, None] <= number[-1], errors, 0)
    if relative is not None:
        largest = jnp.abs(lax.stop_gradient(values)).max(axis=1).reshape(errors.shape)
        tol = binding_tolerance(errors, relative[0] + relative[1] * largest)
    error = jnp.where(tree.child == 0, take(errors.max(axis=1), jnp.maximum(number, 0)), 0)
    return jnp.where(tree.outside, jnp.inf, error), from_columns(pool, values, 2), tol


@per_platform
def _misfit(series: Array, windows: Array, checks: _Sampled, *, terms: IndexSet) -> Array:
    """For series ``(leaves, K, M)``, the error of each output: ``(leaves, points, outputs)``."""
    columns = lax.map(lambda leaf: evaluate(terms, *leaf), (series, windows, checks.points))
    misfit = jnp.abs(from_columns(columns, checks.values, 2) - checks.values)  # type: ignore[arg-type]
    return misfit.reshape(*misfit.shape[:2], math.prod(misfit.shape[2:]))
