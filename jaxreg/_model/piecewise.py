"""The piecewise polynomial."""

import dataclasses
import math
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxreg._core.containers import Names
from jaxreg._core.convert import AnyArray, is_traced
from jaxreg._core.linalg import from_columns, nan_unless, take, to_columns
from jaxreg._core.sharding import compiled
from jaxreg._core.transfers import entry_points
from jaxreg._model import features, piece_features, pieces, series
from jaxreg._model.batch import Immutable, describe_box, over_batch, read_orders
from jaxreg._model.outside import Outside, check_outside, continued
from jaxreg._model.pieces import Orders
from jaxreg._model.polynomial import Form, Polynomial, assemble
from jaxreg._model.query import evaluate_at
from jaxreg._model.tree import Extent, Tree
from jaxreg._space.domain import Bounds, as_region, from_reference
from jaxreg._space.grid import Grid, as_rows
from jaxreg._space.index_set import IndexSet, as_index_set
from jaxreg._space.nodes import reference_nodes

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Layout:
    """The static part of a piecewise polynomial."""

    p: float
    extent: Extent
    orders: Orders  # of the derivative that the model stands for
    isotropic: bool  # whether it was fitted with split="all"
    validated: bool
    shrunk: bool  # whether any leaf may have a prior
    elementwise: bool
    samples: int
    names: Names = None
    relative: tuple[float, float] | None = None  # tol and rtol, where approximate was given an rtol


@jax.tree_util.register_pytree_with_keys_class
@entry_points
class PiecewisePolynomial(Immutable):
    """One polynomial on each box of a dyadic partition; an immutable pytree from `fit_adaptive`.

    Each point belongs to one leaf, a point on a face to the leaf above it. Neighbours agree on
    their faces only to about their error.

    `boxes`, `degrees`, `axis_degrees` and `errors` have one row per leaf. Their number is not
    static, so under ``jit`` and in a batch they are padded after `num_leaves` rows, with degree -1
    and NaN.
    """

    __slots__ = ("_layout", "_pool", "_tol", "_tree")
    _layout: Layout
    _tree: Tree
    _pool: Array  # (P, *out)
    _tol: Array  # infinite for none

    def __init__(self) -> None:
        raise TypeError("Make a PiecewisePolynomial with jaxreg.fit_adaptive or jaxreg.load.")

    def tree_flatten(self) -> tuple[tuple[Tree, Array, Array], Layout]:
        return (self._tree, self._pool, self._tol), self._layout

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], Layout]:
        # Checkpoints record these keys, so they must not change.
        fields = "_tree", "_pool", "_tol"
        return [(jax.tree_util.GetAttrKey(f), getattr(self, f)) for f in fields], self._layout

    @classmethod
    def tree_unflatten(cls, layout: Layout, parts: Any) -> "PiecewisePolynomial":
        model = object.__new__(cls)
        for name, value in zip(
            ("_layout", "_tree", "_pool", "_tol"), (layout, *parts), strict=True
        ):
            object.__setattr__(model, name, value)
        return model

    def _domains(self) -> list[AnyArray]:
        return [self._tree.bounds[..., 0, :, :]]

    @property
    def column_names(self) -> tuple[str, ...] | None:
        """The names of the variables, after a fit to a data frame or to named grid axes."""
        return self._layout.names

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
        return _summary(self._tree, self._tol)[0]

    @property
    def num_coefficients(self) -> Array:
        """The number of coefficients of all leaves together, for one output."""
        return _summary(self._tree, self._tol)[1]

    @property
    def compression_factor(self) -> Array:
        """The number of samples fitted per coefficient."""
        return self._layout.samples / self.num_coefficients.astype(self._tol.dtype)

    @property
    def error_estimate(self) -> Array:
        """The estimated maximum error within the convex hull of the samples, in units of ``y``.

        After a fit without ``tol``, it is the rms error of predicting a new sample.
        """
        return _summary(self._tree, self._tol)[2]

    @property
    def converged(self) -> Array:
        """Whether `error_estimate` is within the tolerance. Without one, whether it is finite."""
        return _summary(self._tree, self._tol)[3]

    @property
    def boxes(self) -> tuple[Array, Array]:
        """``(lower, upper)`` of the leaves, each of shape ``(num_leaves, dim)``."""
        bounds = self._per_leaf("bounds", np.nan)
        return bounds[..., 0, :], bounds[..., 1, :]

    @property
    def degrees(self) -> Array:
        """The l_p degree of each leaf: the largest of its `axis_degrees`."""
        return self.axis_degrees.max(axis=-1)

    @property
    def axis_degrees(self) -> Array:
        """Each leaf's degree along each axis, of shape ``(num_leaves, dim)``."""
        return self._per_leaf("degrees", -1)

    @property
    def errors(self) -> Array:
        """Each leaf's `error_estimate`; infinite with too few samples, or beyond their hull."""
        return self._per_leaf("error", np.nan)

    @over_batch
    def _per_leaf(self, field: str, padding: float) -> Array:
        values, leaf = getattr(self._tree, field), self._tree.child == 0
        if not is_traced(leaf):
            return jax.device_put(np.asarray(values)[np.asarray(leaf)])
        (rows,) = jnp.nonzero(leaf, size=len(leaf), fill_value=len(leaf))
        with jax.debug_nans(False):  # The padding is no fault.
            return values.at[rows].get(mode="fill", fill_value=padding)

    def __call__(self, x: ArrayLike | Grid, *, outside: Outside = "extend") -> Array:
        """Evaluate at points ``(..., dim)`` or on a `Grid`, giving ``(..., *out)``.

        Named columns are matched to `column_names`. ``outside`` is as for a `Polynomial`; by
        default the nearest leaf extrapolates. Derivatives hold the boxes and the domain fixed.
        """
        check_outside(outside)
        return evaluate_at(
            partial(self._values, outside=outside),
            x,
            self.dim,
            elementwise=self._layout.elementwise,
            like=self._pool,
            names=self._layout.names,
            width=math.prod(self.batch_shape + self.output_shape),
            batch_ndim=len(self.batch_shape),
        )

    @property
    def _static(self) -> dict[str, Any]:
        """All that compiled code needs of the layout, so that other models can share it."""
        return {"extent": self._layout.extent, "orders": self._layout.orders}

    @over_batch
    def _values(self, points: Array | Grid, outside: Outside = "extend") -> Array:
        return _values(self._pool, self._tree, points, outside=outside, **self._static)

    def diff(self, orders: ArrayLike) -> "PiecewisePolynomial":
        """The partial derivative within each leaf, with one order per axis.

        Its error is not estimated: `errors` are NaN and `converged` is false.
        """
        total = np.add(self._layout.orders, read_orders(orders, self.dim))
        if not total.any():
            return self
        layout = dataclasses.replace(self._layout, orders=tuple(total.tolist()))
        with jax.debug_nans(False):  # These mean "not estimated".
            tree = self._tree._replace(error=jnp.full_like(self._tree.error, np.nan))
        return self.tree_unflatten(layout, (tree, self._pool, self._tol))

    @over_batch
    def integrate(self, box: Bounds | None = None) -> Array:
        """The integral over the domain, or over ``box = (lower, upper)``, for each output.

        Each axis whose limits are reversed changes the sign.
        """
        region: AnyArray = self._tree.bounds[0]
        sign: AnyArray = np.ones((), self._tol.dtype)
        if box is not None:
            region, sign = as_region(box, self.dim, region.dtype, self._layout.names)
        return _integral(self._pool, self._tree, region, sign, **self._static)

    def roots(self) -> Array:
        """The distinct real roots within the domain, as in `Polynomial.roots`.

        A change of sign from one leaf to the next counts as a root on their face, also at a jump.
        A crossing that both leaves see, within 1% of their widths from it, counts once. Where the
        data only touch 0, or reach it at an end of the domain, the error of the fit decides whether
        the model does; so too where the data stay nearer to 0 than that error. Under ``jit`` the
        count is as many as the tree could hold.
        """
        features.check_has_roots(self.dim, self._pool)
        return features.report_roots(
            lambda model: _roots(model._pool, model._tree, **self._static), self
        )

    def minimum(self) -> tuple[Array, Array]:
        """``(point, value)`` where each output is lowest, as in `Polynomial.minimum`.

        Each leaf counts with all its faces. On a face, the value may thus be that of the leaf
        below, while a call gives that of the leaf above.
        """
        return self._extremum(1)

    def maximum(self) -> tuple[Array, Array]:
        """``(point, value)`` where each output is highest; see `minimum`."""
        return self._extremum(-1)

    @over_batch
    def _extremum(self, sign: int) -> tuple[Array, Array]:
        features.check_real(self.dtype, "An extremum")
        point, value = _extremum(self._pool, self._tree, sign=sign, **self._static)
        return point[..., 0] if self._layout.elementwise else point, value

    @over_batch
    def merge(self, degree: ArrayLike | IndexSet, p: float = 2) -> Polynomial:
        """One global `Polynomial`, which interpolates the pieces at its nodes.

        Args:
            degree: An integer, one per axis, or an `IndexSet`. It may be far higher than a
                global regression on the same samples would bear.
            p: The norm that measures the degree.
        """
        indices = as_index_set(degree, self.dim, p)
        merged = _merge(self._pool, self._tree, indices=indices, **self._static)
        form = Form(indices, merged.ndim - 1, self._layout.elementwise, names=self._layout.names)
        return assemble(form, merged, lax.stop_gradient(self._tree.bounds[0]))

    @over_batch
    def refit(
        self, x: ArrayLike | Grid, y: ArrayLike, *, weights: ArrayLike | None = None
    ) -> "PiecewisePolynomial":
        """Fit new samples with the same boxes, degrees and shrinkage; differentiable in all.

        The arguments are those of `fit_adaptive`; their number and the outputs may differ from
        the first fit. `errors` and `converged` are measured anew, and missing the tolerance gives
        no warning. A leaf whose new samples cannot support its degree keeps the terms they can,
        and gets an infinite error.
        """
        # Fitting is a later layer, which itself imports this class.
        from jaxreg._adaptive.fit import refit

        return refit(self, x, y, weights)

    def __repr__(self) -> str:
        text = f"dim={self.dim}"
        if not all(hasattr(leaf, "shape") for leaf in (self._tol, self._pool)):
            return f"PiecewisePolynomial({text})"
        at_hand = all(isinstance(leaf, AnyArray) for leaf in jax.tree.leaves(self))
        if self.batch_shape:
            text += f", batch_shape={self.batch_shape}"
        elif at_hand and not is_traced(self) and self._tree.child.dtype.kind == "i":
            with jax.core.eval_context():  # also where a jit has closed over the model
                text += f", leaves={self.num_leaves}, coefficients={self.num_coefficients}"
                text += f", converged={self.converged}" if np.isfinite(self._tol) else ""
                text += f", error_estimate={self.error_estimate:.2g}"
            text += describe_box(np.asarray(self._tree.bounds)[0])
        text += f", output_shape={self.output_shape}" if self.output_shape else ""
        return f"PiecewisePolynomial({text}, {self.dtype})"


def in_precision(arrays: T, dtype: np.dtype) -> T:
    """A pytree with its floats cast to ``dtype``."""
    return jax.tree.map(lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, arrays)


def _summary(tree: Tree, tol: Array) -> tuple[Array, ...]:
    """The numbers of leaves and of coefficients, the error, and whether it is within ``tol``."""
    with jax.debug_nans(False):  # The error of a derivative is NaN, for "not estimated".
        return _compiled_summary(tree, tol)


@compiled()
def _compiled_summary(tree: Tree, tol: Array) -> tuple[Array, ...]:
    errors = jnp.where(tree.outside, 0, tree.error)
    counted = jnp.where(tree.share > 0, errors, 0)
    unit = jnp.where(counted < jnp.inf, counted, 0).max(axis=-1)
    unit = jnp.maximum(unit, jnp.finfo(tol.dtype).tiny)
    rms = unit * jnp.sqrt((tree.share * jnp.square(counted / unit[..., None])).sum(axis=-1))
    error = jnp.where(jnp.isinf(tol), rms, errors.max(axis=-1))
    error = jnp.where(jnp.isnan(tree.error).any(axis=-1), jnp.nan, error)
    counts = (a.sum(axis=-1, dtype=jnp.int32) for a in (tree.child == 0, tree.size))
    return *counts, error, (error <= tol) & (error < jnp.inf)


@compiled("extent", "orders", "outside", layout=series.values_layout)
def _values(
    pool: Array,
    tree: Tree,
    x: Array | Grid,
    *,
    extent: Extent,
    orders: Orders,
    outside: Outside = "extend",
) -> Array:
    tree = lax.stop_gradient(tree)
    box = tree.bounds[0]
    tree, columns = in_precision((tree, to_columns(pool)), jax.tree.leaves(x)[0].dtype)

    def by_leaf(points: Array | Grid) -> Array:
        if isinstance(points, Grid):
            return pieces.on_grid(columns, tree, points, extent=extent, orders=orders)
        values = pieces.at_points(columns, tree, as_rows(points), extent=extent, orders=(orders,))
        return values.reshape(*points.shape[:-1], columns.shape[1])

    return from_columns(continued(by_leaf, box, x, outside), pool)


@compiled("extent", "orders")
def _integral(
    pool: Array, tree: Tree, region: Array, sign: Array, *, extent: Extent, orders: Orders
) -> Array:
    columns = pieces.integrate(to_columns(pool), tree, region, extent=extent, orders=orders)
    return from_columns(sign * columns, pool)


@compiled("extent", "orders")
def _roots(pool: Array, tree: Tree, *, extent: Extent, orders: Orders) -> features.Roots:
    tree = lax.stop_gradient(tree)
    find = partial(piece_features.real_roots, tree=tree, extent=extent, orders=orders)
    return jax.tree.map(lambda a: from_columns(a.T, pool), lax.map(find, to_columns(pool).T))


@compiled("extent", "orders", "sign")
def _extremum(
    pool: Array, tree: Tree, *, extent: Extent, orders: Orders, sign: int
) -> tuple[Array, Array]:
    tree = lax.stop_gradient(tree)

    def find(column: Array) -> tuple[Array, Array]:
        leaf, t = piece_features.lowest_point(sign * column, tree, extent=extent, orders=orders)
        value = piece_features.values_in(extent, orders, tree, column, leaf, t[None])[0]
        point, finite = from_reference(t, take(tree.bounds, leaf)), jnp.isfinite(column).all()
        return nan_unless(finite, point), nan_unless(finite, value)

    point, value = lax.map(find, to_columns(pool).T)
    return point.reshape(*pool.shape[1:], len(orders)), value.reshape(pool.shape[1:])


@compiled("extent", "orders", "indices")
def _merge(pool: Array, tree: Tree, *, extent: Extent, orders: Orders, indices: IndexSet) -> Array:
    box = lax.stop_gradient(tree.bounds[0])
    nodes = from_reference(jnp.asarray(reference_nodes(indices, None), box.dtype), box)
    values = _values(pool, tree, nodes, extent=extent, orders=orders)
    return series.convert(values, box, basis="lagrange", indices=indices, nodes=None, inverse=True)
