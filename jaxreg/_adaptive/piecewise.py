"""The piecewise polynomial."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxreg._adaptive import report, search
from jaxreg._adaptive import tree as trees
from jaxreg._adaptive.plan import Plan, check_degree
from jaxreg._adaptive.tree import Tree
from jaxreg._basis.ranked import Terms, ranked_terms
from jaxreg._core.convert import is_traced
from jaxreg._core.linalg import from_columns, to_columns
from jaxreg._core.sharding import compiled
from jaxreg._fit import faults
from jaxreg._fit.samples import Samples, read_samples
from jaxreg._model import series
from jaxreg._model.batch import Immutable, describe_box, over_batch, read_orders
from jaxreg._model.polynomial import Form, Polynomial, assemble
from jaxreg._model.query import evaluate_at
from jaxreg._space.domain import as_region, from_reference
from jaxreg._space.grid import Grid, as_rows
from jaxreg._space.index_set import IndexSet, as_index_set
from jaxreg._space.nodes import reference_nodes


@dataclasses.dataclass(frozen=True)
class Layout:
    """The static part of a piecewise polynomial."""

    p: float
    degree: int  # at least that of every leaf
    depth: int  # at least that of every leaf
    orders: tuple[int, ...]  # of the derivative that the model stands for
    validated: bool
    elementwise: bool
    samples: int

    @property
    def terms(self) -> Terms:
        return ranked_terms(len(self.orders), self.degree, self.p)


@jax.tree_util.register_pytree_node_class
class PiecewisePolynomial(Immutable):
    """One polynomial on each box of a dyadic partition; an immutable pytree from `fit_adaptive`.

    Each point belongs to one leaf, a point on a face to the leaf above it. Neighbours agree on
    their faces only to about the tolerance. Outside the domain the nearest leaf extrapolates.

    `boxes`, `degrees` and `errors` have one row per leaf. Their number is not static, so under
    ``jit`` and in a batch they are padded after `num_leaves` rows, with degree -1 and NaN.
    """

    __slots__ = ("_layout", "_pool", "_tol", "_tree")
    _layout: Layout
    _tree: Tree
    _pool: Array  # (P, *out)
    _tol: Array

    def __init__(self) -> None:
        raise TypeError("Make a PiecewisePolynomial with jaxreg.fit_adaptive or jaxreg.load.")

    def tree_flatten(self) -> tuple[tuple[Tree, Array, Array], Layout]:
        return (self._tree, self._pool, self._tol), self._layout

    @classmethod
    def tree_unflatten(cls, layout: Layout, parts: Any) -> "PiecewisePolynomial":
        model = object.__new__(cls)
        for name, value in zip(
            ("_layout", "_tree", "_pool", "_tol"), (layout, *parts), strict=True
        ):
            object.__setattr__(model, name, value)
        return model

    @property
    def dim(self) -> int:
        """The number of variables."""
        return len(self._layout.orders)

    @property
    def domain(self) -> tuple[Array, Array]:
        """``(lower, upper)``, each of shape ``(dim,)``."""
        return self._tree.bounds[..., 0, 0, :], self._tree.bounds[..., 0, 1, :]

    @property
    def dtype(self) -> np.dtype:
        """The dtype of the coefficients."""
        return self._pool.dtype

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of a batch of models from ``vmap``; they lead every result too."""
        return self._tol.shape

    @property
    def output_shape(self) -> tuple[int, ...]:
        """The shape of the value at one point."""
        return self._pool.shape[len(self.batch_shape) + 1 :]

    @property
    def num_leaves(self) -> Array:
        """The number of boxes in the partition."""
        return _summary(self._tree, self._tol, layout=self._layout)[0]

    @property
    def num_coefficients(self) -> Array:
        """The number of coefficients of all leaves together, for one output."""
        return _summary(self._tree, self._tol, layout=self._layout)[1]

    @property
    def compression_factor(self) -> Array:
        """The number of samples fitted per coefficient."""
        return self._layout.samples / self.num_coefficients.astype(self._tol.dtype)

    @property
    def error_estimate(self) -> Array:
        """The largest of `errors`: an estimate of the maximum error, in the units of ``y``."""
        return _summary(self._tree, self._tol, layout=self._layout)[2]

    @property
    def converged(self) -> Array:
        """Whether `error_estimate` is within the tolerance."""
        return _summary(self._tree, self._tol, layout=self._layout)[3]

    @property
    def boxes(self) -> tuple[Array, Array]:
        """``(lower, upper)`` of the leaves, each of shape ``(num_leaves, dim)``."""
        bounds = self._per_leaf("bounds", np.nan)
        return bounds[..., 0, :], bounds[..., 1, :]

    @property
    def degrees(self) -> Array:
        """The l_p degree of each leaf."""
        return self._per_leaf("degree", -1)

    @property
    def errors(self) -> Array:
        """Each leaf's error by the fit's criterion; infinite where samples are too few."""
        return self._per_leaf("error", np.nan)

    @over_batch
    def _per_leaf(self, field: str, padding: float) -> Array:
        values, leaf = getattr(self._tree, field), self._tree.child == 0
        if not is_traced(leaf):
            return values[np.flatnonzero(leaf)]
        (rows,) = jnp.nonzero(leaf, size=len(leaf), fill_value=len(leaf))
        return values.at[rows].get(mode="fill", fill_value=padding)

    @over_batch
    def __call__(self, x: ArrayLike | Grid) -> Array:
        """Evaluate at points ``(..., dim)`` or on a `Grid`, giving ``(..., *out)``."""
        values = partial(_values, self._pool, self._tree, layout=self._layout)
        elementwise = self._layout.elementwise
        return evaluate_at(values, x, self.dim, elementwise=elementwise, like=self._pool)

    def diff(self, orders: ArrayLike) -> "PiecewisePolynomial":
        """The partial derivative within each leaf, with one order per axis.

        Its error is not estimated: `errors` are NaN and `converged` is false.
        """
        total = np.add(self._layout.orders, read_orders(orders, self.dim))
        if not total.any():
            return self
        layout = dataclasses.replace(self._layout, orders=tuple(total.tolist()))
        tree = self._tree._replace(error=jnp.full_like(self._tree.error, np.nan))
        return self.tree_unflatten(layout, (tree, self._pool, self._tol))

    @over_batch
    def integrate(self, box: Any = None) -> Array:
        """The integral over the domain, or over ``box = (lower, upper)``, for each output."""
        region: Any = self._tree.bounds[0]
        if box is None:
            return _integral(self._pool, self._tree, region, layout=self._layout)
        region, sign = as_region(box, self.dim, region.dtype)
        return _integral(self._pool, self._tree, region, layout=self._layout) * sign.astype(
            self.dtype
        )

    @over_batch
    def merge(self, degree: ArrayLike | IndexSet, p: float = 2) -> Polynomial:
        """One global `Polynomial`, which interpolates the pieces at its nodes.

        Args:
            degree: An integer, one per axis, or an `IndexSet`. It may be far higher than a
                global regression on the same samples would bear.
            p: The norm that measures the degree.
        """
        indices = as_index_set(degree, self.dim, p)
        return _merge(self._pool, self._tree, layout=self._layout, indices=indices)

    @over_batch
    def refit(
        self, x: ArrayLike | Grid, y: ArrayLike, *, weights: ArrayLike | None = None
    ) -> "PiecewisePolynomial":
        """Fit new samples with the same boxes and degrees; differentiable in all three arguments.

        The arguments are those of `fit_adaptive`; their number and the outputs may differ from
        the first fit. `errors` and `converged` are measured anew, and missing the tolerance gives
        no warning. A leaf whose new samples cannot support its degree keeps the terms they can,
        and gets an infinite error.
        """
        layout = self._layout
        if any(layout.orders):
            raise ValueError("This model is a derivative. Refit the original, then call diff.")
        samples = read_samples(x, y, weights, like=self._pool)
        if samples.dim != self.dim:
            raise ValueError(
                f"x has {samples.dim} dimensions and the model has {self.dim}. Give points of "
                f"shape (N, {self.dim})."
            )
        grid = separable_shape(samples)
        check_degree(self.dim, layout.p, layout.degree, grid)
        sizes = samples.count, len(self._tree.child), len(self._pool)
        plan = Plan(self.dim, layout.p, layout.degree, layout.depth, grid, *sizes, refit=True)
        tree, tol = _in_precision((self._tree, self._tol), samples.dtype)
        request = search.Request(samples, tree.bounds[0], tol, np.bool_(layout.validated), tree)
        outcome = search.run_traced(request, plan=plan)
        if not is_traced(outcome) and faults.on_this_host(outcome):
            report.check_finite(samples, outcome)
            report.warn_if_starved(tree, outcome)
        layout = dataclasses.replace(layout, samples=samples.count)
        return from_outcome(layout, outcome.tree, outcome.pool, tol, samples)

    def __repr__(self) -> str:
        text = f"dim={self.dim}"
        if isinstance(self._tol, jax.Array) and not is_traced(self):
            if self.batch_shape:
                return f"PiecewisePolynomial({text}, batch_shape={self.batch_shape}, {self.dtype})"
            text += f", leaves={self.num_leaves}, coefficients={self.num_coefficients}"
            text += f", converged={self.converged}, error_estimate={self.error_estimate:.2g}"
            text += f", output_shape={self.output_shape}" if self.output_shape else ""
            text += f"{describe_box(self._tree.bounds[0])}, {self.dtype}"
        return f"PiecewisePolynomial({text})"


def separable_shape(samples: Samples) -> tuple[int, ...] | None:
    """The grid's shape if boxes can be fitted axis by axis."""
    return samples.shape if isinstance(samples.x, Grid) and samples.weights is None else None


def from_outcome(
    layout: Layout, tree: Tree, columns: Array, tol: Any, samples: Samples
) -> PiecewisePolynomial:
    """Wrap a tree and its pool of real columns as a model with the outputs of ``samples``."""
    pool = from_columns(jnp.asarray(columns), samples.y, len(samples.shape))
    return PiecewisePolynomial.tree_unflatten(layout, jax.device_put((tree, pool, tol)))


def _in_precision(arrays: Any, dtype: np.dtype) -> Any:
    return jax.tree.map(lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, arrays)


@compiled("layout")
def _summary(tree: Tree, tol: Array, *, layout: Layout) -> tuple[Array, ...]:
    leaf = tree.child == 0
    size = jnp.where(leaf, layout.terms.size(tree.degree), 0).sum(axis=-1, dtype=jnp.int32)
    error = jnp.where(jnp.isnan(tree.error).any(axis=-1), jnp.nan, tree.error.max(axis=-1))
    return leaf.sum(axis=-1, dtype=jnp.int32), size, error, error <= tol


@compiled("layout", layout=series.values_layout)
def _values(pool: Array, tree: Tree, x: Array | Grid, *, layout: Layout) -> Array:
    points, shape = as_rows(x), x.shape if isinstance(x, Grid) else x.shape[:-1]
    tree, columns = _in_precision((lax.stop_gradient(tree), to_columns(pool)), points.dtype)
    values = trees.evaluate(layout.terms, layout.depth, layout.orders, tree, columns, points)
    return from_columns(values.reshape(*shape, columns.shape[1]), pool)


@compiled("layout")
def _integral(pool: Array, tree: Tree, region: Array, *, layout: Layout) -> Array:
    columns = trees.integrate(layout.terms, layout.orders, tree, to_columns(pool), region)
    return from_columns(columns, pool)


@compiled("layout", "indices")
def _merge(pool: Array, tree: Tree, *, layout: Layout, indices: IndexSet) -> Polynomial:
    box = tree.bounds[0]
    nodes = from_reference(jnp.asarray(reference_nodes(indices, None), box.dtype), box)
    values = _values(pool, tree, nodes, layout=layout)
    merged = series.convert(
        values, box, basis="lagrange", indices=indices, nodes=None, inverse=True
    )
    return assemble(Form(indices, pool.ndim - 1, layout.elementwise), merged, box)
