"""The piecewise polynomial."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxreg._core import limits, padding
from jaxreg._core.containers import Names
from jaxreg._core.convert import AnyArray, PyTree, is_traced
from jaxreg._core.linalg import from_columns, nan_unless, to_columns
from jaxreg._core.sharding import compiled
from jaxreg._core.transfers import entry_points
from jaxreg._model import features, operands, piece_algebra, piece_features, ramps, series
from jaxreg._model.batch import Immutable, describe_box, over_batch, read_orders
from jaxreg._model.blend import Blend
from jaxreg._model.fitters import Fitters
from jaxreg._model.frozen import Frozen, freeze
from jaxreg._model.outside import Outside, check_outside, continued
from jaxreg._model.pieces import Pieces, integrate
from jaxreg._model.polynomial import Form, Polynomial, assemble
from jaxreg._model.query import evaluate_at
from jaxreg._model.tree import Extent, Orders, Tree
from jaxreg._space.domain import BoxLike, as_region, from_reference, widened
from jaxreg._space.grid import Grid
from jaxreg._space.index_set import IndexSet, as_index_set
from jaxreg._space.nodes import reference_nodes

T = TypeVar("T")

# Checkpoints and pickles record these, so they must not change. Most models lack the last.
_FIELDS = "_tree", "_pool", "_tol", "_extras"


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
    blended: Orders | None = None  # the derivative of the pieces that `smooth` has blended
    robust: bool = False  # whether it was fitted under Huber's loss, as its refits then are
    frozen: Frozen | None = None  # the tree, the tolerance and any ramps, after `freeze_domain`


@jax.tree_util.register_pytree_with_keys_class
@entry_points
class PiecewisePolynomial(Immutable):
    """One polynomial on each box of a dyadic partition; an immutable pytree.

    It comes from `fit_adaptive` or `approximate`.

    Each point belongs to one leaf, a point on a face to the leaf above it. Neighbours agree on
    their faces only to about their error, until `smooth` blends them.

    ``+``, ``-``, ``*`` and ``/`` combine it with a number, or with an array that broadcasts against
    its outputs. A factor scales `errors` and the tolerance, by its largest entry. That tolerance
    is absolute, also where the original had an ``rtol``.

    `boxes`, `degrees`, `axis_degrees` and `errors` have one row per leaf. Their number is not
    static, so under ``jit`` and in a batch they are padded after `num_leaves` rows, with degree -1
    and NaN.
    """

    __slots__ = ("_extras", "_layout", "_pool", "_tol", "_tree")
    __array_ufunc__ = None  # NumPy arrays on the left of an operator defer to this class.
    _layout: Layout
    _tree: Tree
    _pool: Array  # (P, *out)
    _tol: Array  # infinite for none
    # "ramps" for a `Blend`, and "shift", of shape (*out,), for a number added to a derivative.
    _extras: dict[str, Array]
    _fitters: ClassVar[Fitters]

    def __init__(self) -> None:
        raise TypeError("Make a PiecewisePolynomial with jaxreg.fit_adaptive, approximate or load.")

    def _children(self) -> dict[str, PyTree]:
        if self._layout.frozen is not None:
            return {"_pool": self._pool, "_extras": _only(self._extras, "shift")}
        return {field: getattr(self, field) for field in _FIELDS[: None if self._extras else -1]}

    def tree_flatten(self) -> tuple[tuple[PyTree, ...], Layout]:
        return tuple(self._children().values()), self._layout

    def tree_flatten_with_keys(
        self,
    ) -> tuple[list[tuple[jax.tree_util.GetAttrKey, PyTree]], Layout]:
        keyed = [(jax.tree_util.GetAttrKey(f), child) for f, child in self._children().items()]
        return keyed, self._layout

    @classmethod
    def tree_unflatten(cls, layout: Layout, parts: Sequence[PyTree]) -> "PiecewisePolynomial":
        if layout.frozen is not None:
            pool, shift = parts
            tree, tol, widths = layout.frozen.beside(pool)
            parts = tree, pool, tol, widths | shift
        model = object.__new__(cls)
        object.__setattr__(model, "_layout", layout)
        object.__setattr__(model, "_extras", {})
        for name, value in zip(_FIELDS, parts, strict=False):
            object.__setattr__(model, name, value)
        return model

    def _with(self, **changes: PyTree) -> "PiecewisePolynomial":
        """A copy with another tree, pool, tol or extras, or with other fields of the layout.

        It is not frozen.
        """
        parts = [changes.pop(field.lstrip("_"), getattr(self, field)) for field in _FIELDS]
        return self.tree_unflatten(dataclasses.replace(self._layout, frozen=None, **changes), parts)

    def freeze_domain(self) -> "PiecewisePolynomial":
        """The same model with static boxes and degrees: the coefficients are its only leaves.

        Use it to train the pieces, so that neither gradients nor weight decay move their boxes.
        `errors` and `converged` keep the values that they had before training. Models that are
        made from a frozen one, by its methods or by `save` and `load`, are not frozen.

        Returns:
            A `PiecewisePolynomial` with the same values.

        Raises:
            TypeError: If the boxes are traced.
            ValueError: If the members of a batch differ in their boxes or errors.

        Example:
            >>> x = np.linspace(-1, 1, 401)
            >>> pieces = jaxreg.fit_adaptive(x, np.abs(x), 1e-4).freeze_domain()
            >>> len(jax.tree.leaves(pieces))
            1
        """
        static = self._tree, self._tol, _only(self._extras, "ramps")
        frozen = freeze(static, len(self.batch_shape), len(self.output_shape))
        layout = dataclasses.replace(self._layout, frozen=frozen)
        return self.tree_unflatten(layout, (self._pool, _only(self._extras, "shift")))

    def _domains(self) -> list[AnyArray]:
        return [self._tree.bounds[..., 0, :, :]]

    def _after_rounding(self) -> "PiecewisePolynomial":
        leaves, layout = jax.tree.flatten(self)
        window = self._tree.window
        return jax.tree.unflatten(
            layout, [widened(np.asarray(a)) if a is window else a for a in leaves]
        )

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
        box = jnp.asarray(self._tree.bounds[..., 0, :, :])
        return box[..., 0, :], box[..., 1, :]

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
        """The number of boxes in the partition, as a scalar array."""
        return _summary(self._tree, self._tol)[0]

    @property
    def num_coefficients(self) -> Array:
        """The number of coefficients of all leaves together, for one output; a scalar array."""
        return _summary(self._tree, self._tol)[1]

    @property
    def compression_factor(self) -> Array:
        """The number of samples fitted per coefficient, as a scalar array."""
        return self._layout.samples / self.num_coefficients.astype(self._tol.dtype)

    @property
    def error_estimate(self) -> Array:
        """The estimated maximum error within the convex hull of the samples, in units of ``y``.

        It is one scalar for all outputs. After a fit without ``tol``, it is the rms error of
        predicting a new sample.
        """
        return _summary(self._tree, self._tol)[2]

    @property
    def converged(self) -> Array:
        """Whether `error_estimate` is within the tolerance, as a scalar array.

        Without a tolerance, it tells whether that estimate is finite.
        """
        return _summary(self._tree, self._tol)[3]

    @property
    def boxes(self) -> tuple[Array, Array]:
        """``(lower, upper)`` of the leaves, each of shape ``(num_leaves, dim)``."""
        bounds = self._per_leaf("bounds", np.nan)
        return bounds[..., 0, :], bounds[..., 1, :]

    @property
    def degrees(self) -> Array:
        """Each leaf's l_p degree, the largest of its `axis_degrees`; of shape ``(num_leaves,)``."""
        return self.axis_degrees.max(axis=-1)

    @property
    def axis_degrees(self) -> Array:
        """Each leaf's degree along each axis, of shape ``(num_leaves, dim)``."""
        return self._per_leaf("degrees", -1)

    @property
    def errors(self) -> Array:
        """Each leaf's `error_estimate`, of shape ``(num_leaves,)``.

        It is infinite for a leaf with too few samples, or beyond their hull.
        """
        return self._per_leaf("error", np.nan)

    @over_batch
    def _per_leaf(self, field: str, padding: float) -> Array:
        values = getattr(self._tree, field)
        leaf = self._tree.child == 0
        if not is_traced(leaf):
            return jax.device_put(np.asarray(values)[np.asarray(leaf)])
        (rows,) = jnp.nonzero(leaf, size=len(leaf), fill_value=len(leaf))
        with jax.debug_nans(False):  # The padding is no fault.
            return values.at[rows].get(mode="fill", fill_value=padding)

    def __call__(self, x: ArrayLike | Grid, *, outside: Outside = "extend") -> Array:
        """Evaluate the model. Derivatives hold the boxes and the domain fixed.

        Args:
            x: Points ``(..., dim)`` or a `Grid`, as for a `Polynomial`. Named columns are matched
                to `column_names`.
            outside: As for a `Polynomial`. By default the nearest leaf extrapolates.

        Returns:
            The values, ``(..., *out)``, or ``(n0, n1, ..., *out)`` on a grid.

        Raises:
            ValueError: If the points do not have `dim` coordinates, or ``outside`` is unknown.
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
    def _pieces(self) -> Pieces:
        """What compiled code gets, so that other models can share it; see `_in_columns`."""
        layout = self._layout
        blend = None if layout.blended is None else Blend(self._extras["ramps"], layout.blended)
        shift = self._extras.get("shift")
        return Pieces(self._pool, self._tree, blend, shift, layout.extent, layout.orders)

    def _from_pieces(self, pieces: Pieces, tol: Array) -> "PiecewisePolynomial":
        """Undo `_pieces`, for a result of `piece_algebra`."""
        extras = {} if pieces.shift is None else {"shift": pieces.shift}
        if pieces.blend is not None:
            extras["ramps"] = pieces.blend.ramps
        tree, tol, extras = in_precision(
            (pieces.tree, tol, extras), np.finfo(pieces.pool.dtype).dtype
        )
        blended = None if pieces.blend is None else pieces.blend.orders
        static = {"extent": pieces.extent, "orders": pieces.orders, "blended": blended}
        return self._with(
            tree=tree, pool=pieces.pool, tol=tol, extras=extras, relative=None, **static
        )

    @over_batch
    def _values(self, points: Array | Grid, outside: Outside = "extend") -> Array:
        return _values(self._pieces, points, outside=outside)

    @over_batch
    def smooth(self) -> "PiecewisePolynomial":
        """The model with neighbours blended, so that it has two continuous derivatives everywhere.

        It changes only on narrow ramps across the faces, and by about its own error. A true kink
        on a face is rounded, on a ramp so narrow that this adds about 5% of the tolerance to the
        error. A true jump becomes a very steep step, which is off by half the jump on the face;
        after a fit with ``tol``, `errors` and `converged` say so. All methods see the blend.
        `refit` keeps its ramps, and derivatives hold them fixed.

        Returns:
            A `PiecewisePolynomial` with the same boxes and degrees.

        Example:
            >>> x = np.linspace(-1, 1, 401)
            >>> slope = jaxreg.fit_adaptive(x, np.abs(x), 1e-4).smooth().diff(1)
            >>> [round(float(slope(at)), 3) + 0 for at in (-0.001, 0.0, 0.001)]
            [-1.0, 0.0, 1.0]
        """
        layout = self._layout
        if layout.blended == layout.orders:
            return self
        with jax.debug_nans(False):  # The error of a derivative is NaN.
            widths, error = ramps.choose(
                self._pool, self._tree, self._tol, extent=layout.extent, relative=layout.relative
            )
        extras = self._extras | {"ramps": widths}
        return self._with(
            tree=self._tree._replace(error=error), extras=extras, blended=layout.orders
        )

    def _renewed(
        self, renew: Callable[["PiecewisePolynomial"], "PiecewisePolynomial"]
    ) -> "PiecewisePolynomial":
        """The new pieces that ``renew`` makes of these, blended as these are."""
        new = renew(self._with(extras={}, blended=None))
        if self._layout.blended is None:
            return new
        widths = in_precision(self._extras["ramps"], new._tol.dtype)
        error = ramps.errors_with(widths, new._pool, new._tree, new._tol, extent=new._layout.extent)
        tree = new._tree._replace(error=error)
        return new._with(tree=tree, extras={"ramps": widths}, blended=self._layout.blended)

    def diff(self, orders: ArrayLike) -> "PiecewisePolynomial":
        """A partial derivative: within each leaf or, for a `smooth` model, of the blend.

        Args:
            orders: The order along each axis, ``(dim,)``; in one variable, an integer will do.

        Returns:
            A `PiecewisePolynomial` with the same boxes. The error of a derivative is not estimated:
            its `errors` are NaN and `converged` is false.

        Raises:
            ValueError: Unless there is one non-negative integer per axis.
        """
        added = read_orders(orders, self.dim)
        if not any(added):
            return self
        with jax.debug_nans(False):  # These mean "not estimated".
            tree = self._tree._replace(error=jnp.full_like(self._tree.error, np.nan))
        extras = {name: array for name, array in self._extras.items() if name != "shift"}
        total = tuple(np.add(self._layout.orders, added).tolist())
        return self._with(tree=tree, extras=extras, orders=total)

    @over_batch
    def antiderivative(self, orders: ArrayLike = 1) -> "PiecewisePolynomial":
        """In one variable, the integral from the domain's lower end, taken ``orders`` times.

        It is continuous across faces. Each integration raises the degrees by 1, multiplies the
        tolerance by the domain's length, and sums `errors` times widths from the left; after a fit
        without ``tol`` they are NaN. That of a `smooth` model is smooth too, and its `diff` is that
        model to within the error of the pieces.

        Args:
            orders: How often to integrate, a non-negative integer.

        Returns:
            A `PiecewisePolynomial` with the same boxes.

        Raises:
            ValueError: If the model has several variables, for a bad ``orders``, or if the degree
                would pass 4,096.

        Example:
            >>> x = np.linspace(-1, 1, 401)
            >>> area = jaxreg.fit_adaptive(x, np.abs(x), 1e-4).antiderivative()
            >>> round(float(area(0.5)), 4)
            0.625
        """
        if self.dim != 1:
            raise ValueError(
                f"antiderivative needs pieces in one variable, but these have {self.dim}. Use "
                "integrate(box), or merge them into a Polynomial first."
            )
        (count,) = read_orders(orders, 1)
        degree = self._layout.extent.degree + count
        limits.check_size("The result has degree {}", degree, limits.MAX_DEGREE, "Lower orders.")
        model = self
        with jax.debug_nans(False):  # An error that is not estimated is NaN.
            for _ in range(count):
                model = model._from_pieces(*piece_algebra.antiderivative(model._pieces, model._tol))
        return model

    @over_batch
    def integrate(self, box: BoxLike | None = None) -> Array:
        """The integral over the domain, or over a box.

        For a `smooth` model it is right to within the error of the pieces.

        Args:
            box: ``(lower, upper)``, numbers or one per axis; by default the domain. Each axis whose
                limits are reversed changes the sign.

        Returns:
            One integral for each output, of shape ``out``.

        Raises:
            ValueError: If ``box`` is not such a pair.
        """
        region: AnyArray = self._tree.bounds[0]
        sign: AnyArray = np.ones((), self._tol.dtype)
        if box is not None:
            region, sign = as_region(box, self.dim, region.dtype, self._layout.names)
        return _integral(self._pieces, region, sign)

    def roots(self) -> Array:
        """The distinct real roots within the domain, as in `Polynomial.roots`.

        A change of sign from one leaf to the next counts as a root on their face, also at a jump.
        A crossing that both leaves see, within 1% of their widths from it, counts once. Where the
        data only touch 0, or reach it at an end of the domain, the error of the fit decides whether
        the model does; so too where the data stay nearer to 0 than that error. Under ``jit`` the
        count is as many as the tree could hold. A `smooth` model gives the roots of the blend.

        Returns:
            The roots in ascending order, ``(count, *out)``. NaN pads outputs that have fewer.

        Raises:
            ValueError, TypeError: As `Polynomial.roots` does.
        """
        features.check_has_roots(self.dim, self._pool)
        return features.report_roots(lambda model: _roots(model._pieces), self)

    def minimum(self) -> tuple[Array, Array]:
        """Where each output is lowest in the domain, and its value there.

        Each leaf counts with all its faces. On a face, the value may thus be that of the leaf
        below, while a call gives that of the leaf above. A `smooth` model gives those of the blend.

        Returns:
            ``(point, value)``, shaped as in `Polynomial.minimum`.

        Raises:
            TypeError: If the model is complex.
        """
        return self._extremum(1)

    def maximum(self) -> tuple[Array, Array]:
        """Where each output is highest in the domain, and its value there; see `minimum`.

        Returns:
            ``(point, value)``, shaped as in `Polynomial.minimum`.

        Raises:
            TypeError: If the model is complex.
        """
        return self._extremum(-1)

    @over_batch
    def _extremum(self, sign: int) -> tuple[Array, Array]:
        features.check_real(self.dtype, "An extremum")
        point, value = _extremum(self._pieces, sign=sign)
        return point[..., 0] if self._layout.elementwise else point, value

    @over_batch
    def merge(self, degree: ArrayLike | IndexSet, p: float = 2) -> Polynomial:
        """One global `Polynomial`, which interpolates the pieces at its nodes.

        Args:
            degree: An integer, one per axis, or an `IndexSet`. It may be far higher than a
                global regression on the same samples would bear.
            p: The norm that measures the degree.

        Returns:
            A `Polynomial` with the same domain and outputs.

        Raises:
            ValueError: For a bad ``degree`` or ``p``.
        """
        indices = as_index_set(degree, self.dim, p)
        merged = _merge(self._pieces, indices=indices)
        form = Form(indices, merged.ndim - 1, self._layout.elementwise, names=self._layout.names)
        return assemble(form, merged, lax.stop_gradient(self._tree.bounds[0]))

    @over_batch
    def refit(
        self, x: ArrayLike | Grid, y: ArrayLike, *, weights: ArrayLike | None = None
    ) -> "PiecewisePolynomial":
        """Fit new samples with the same boxes, degrees, shrinkage and loss.

        It is differentiable in all its arguments. `errors` and `converged` are measured anew, and
        missing the tolerance gives no warning. A leaf whose new samples cannot support its degree
        keeps the terms they can, and gets an infinite error.

        Args:
            x: Points ``(N, dim)``, ``(N,)`` in one dimension, or a `Grid`. Their number may differ
                from the first fit's.
            y: Values ``(N, *out)``, or ``(n0, n1, ..., *out)`` on a grid. The outputs may differ
                from the first fit's.
            weights: As in `fit_adaptive`: one per sample, or shaped like ``y``.

        Returns:
            A `PiecewisePolynomial` with the outputs of ``y``.

        Raises:
            ValueError: If the model comes from `diff`, or for bad shapes or samples, as in
                `fit_adaptive`.
        """
        return self._renewed(lambda model: self._fitters.refit(model, x, y, weights))

    @over_batch
    def resample(self, f: Callable[[Array], ArrayLike]) -> "PiecewisePolynomial":
        """The same boxes and degrees, with the values of another function.

        It works under ``jit`` and ``vmap``, and is differentiable in whatever ``f`` closes over.
        `errors` and `converged` are measured anew, and missing the tolerance gives no warning.

        Args:
            f: Maps points ``(N, dim)`` to ``(N, *out)``, as in `approximate`; its outputs may
                differ from the model's. It is called with the nodes of all boxes, and then with
                points to check them at. A model that is traced itself needs far more nodes than one
                that the traced function closes over.

        Returns:
            A `PiecewisePolynomial` with the outputs of ``f``.

        Raises:
            ValueError: If the model comes from `diff`, or needs more than 2^25 nodes; or if ``f``
                returns a wrong shape or, in a plain call, NaN or infinity.
            TypeError: If ``f`` is not callable.

        Example:
            >>> table = jaxreg.approximate(lambda x: jnp.exp(x[:, 0]), 1, 1e-5)
            >>> area = lambda rate: table.resample(lambda x: jnp.exp(rate * x[:, 0])).integrate()
            >>> round(float(jax.grad(area)(1.0)), 3)
            0.736
        """
        return self._renewed(lambda model: self._fitters.resample(model, f))

    def _combine(
        self, operation: Callable[..., tuple[Pieces, Array]], other: ArrayLike
    ) -> "PiecewisePolynomial":
        _refuse_models(other)
        number = operands.read_operand(other, self._pool)
        operands.check_broadcast(self.output_shape, number.shape)
        if self.batch_shape:
            operands.check_shared(number.shape, self.output_shape)

        @over_batch
        def apply(model: PiecewisePolynomial) -> PiecewisePolynomial:
            return model._from_pieces(*operation(model._pieces, model._tol, number))

        with jax.debug_nans(False):  # The error of a derivative is NaN.
            return apply(self)

    def __add__(self, other: ArrayLike) -> "PiecewisePolynomial":
        return self._combine(piece_algebra.shifted, other)

    def __mul__(self, other: ArrayLike) -> "PiecewisePolynomial":
        return self._combine(piece_algebra.scaled, other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "PiecewisePolynomial":
        return self * -1

    def __sub__(self, other: ArrayLike) -> "PiecewisePolynomial":
        return -(-self + other)

    def __rsub__(self, other: ArrayLike) -> "PiecewisePolynomial":
        return -self + other

    def __truediv__(self, other: ArrayLike) -> "PiecewisePolynomial":
        _refuse_models(other)
        return self * operands.reciprocal(other)

    def __repr__(self) -> str:
        text = f"dim={self.dim}"
        if not all(hasattr(leaf, "shape") for leaf in (self._tol, self._pool)):
            return f"PiecewisePolynomial({text})"
        at_hand = all(isinstance(leaf, AnyArray) for leaf in jax.tree.leaves(self))
        if self.batch_shape:
            text += f", batch_shape={self.batch_shape}"
        elif at_hand and not is_traced(self) and self._tree.child.dtype.kind == "i":
            with padding.eagerly():  # also where a jit has closed over the model
                text += f", leaves={self.num_leaves}, coefficients={self.num_coefficients}"
                text += f", converged={self.converged}" if np.isfinite(self._tol) else ""
                text += f", error_estimate={self.error_estimate:.2g}"
            text += describe_box(np.asarray(self._tree.bounds)[0])
        text += "" if self._layout.blended is None else ", smooth"
        text += f", output_shape={self.output_shape}" if self.output_shape else ""
        return f"PiecewisePolynomial({text}, {self.dtype})"


def _only(extras: dict[str, Array], name: str) -> dict[str, Array]:
    return {name: extras[name]} if name in extras else {}


def _refuse_models(operand: object) -> None:
    if isinstance(operand, Polynomial | PiecewisePolynomial):
        raise TypeError(
            f"Pieces combine with numbers and arrays, not with a {type(operand).__name__}. Combine "
            "the values of the two models, or merge the pieces into a Polynomial first."
        )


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


def _in_columns(pieces: Pieces) -> Pieces:
    """With the outputs as real columns, which alone have derivatives."""
    tree, blend = lax.stop_gradient((pieces.tree, pieces.blend))
    shift = None if pieces.shift is None else to_columns(pieces.shift, 0)
    pool = to_columns(pieces.pool)
    return dataclasses.replace(pieces, pool=pool, tree=tree, blend=blend, shift=shift)


def _each_output(f: Callable[[Pieces], T], pieces: Pieces) -> T:
    """``f`` of one real column at a time, stacked."""
    pieces = _in_columns(pieces)

    def one(item: tuple[Array, Array | None]) -> T:
        pool, shift = jax.tree.map(lambda a: a[..., None], item)
        return f(dataclasses.replace(pieces, pool=pool, shift=shift))

    return lax.map(one, (pieces.pool.T, pieces.shift))


def _values_layout(values: Array, pieces: Pieces, x: Array | Grid, **options: object) -> object:
    return series.values_layout(values, pieces.pool, pieces.tree.bounds, x)


@compiled("outside", layout=_values_layout)
def _values(pieces: Pieces, x: Array | Grid, *, outside: Outside = "extend") -> Array:
    columns = _in_columns(pieces)
    f = in_precision(columns, jax.tree.leaves(x)[0].dtype)
    return from_columns(continued(f, columns.tree.bounds[0], x, outside), pieces.pool)


@compiled()
def _integral(pieces: Pieces, region: Array, sign: Array) -> Array:
    # The integral over the domain has a derivative in its bounds too.
    columns = dataclasses.replace(_in_columns(pieces), tree=pieces.tree)
    return from_columns(sign * integrate(columns, region), pieces.pool)


@compiled()
def _roots(pieces: Pieces) -> features.Roots:
    roots = _each_output(piece_features.real_roots, pieces)
    return jax.tree.map(lambda a: from_columns(a.T, pieces.pool), roots)


@compiled("sign")
def _extremum(pieces: Pieces, *, sign: int) -> tuple[Array, Array]:
    def find(output: Pieces) -> tuple[Array, Array]:
        cell, t = piece_features.lowest_point(dataclasses.replace(output, pool=sign * output.pool))
        value = piece_features.values_in(output, cell, t[None])[0]
        finite = jnp.isfinite(output.pool).all()
        return nan_unless(finite, from_reference(t, cell.bounds)), nan_unless(finite, value)

    point, value = _each_output(find, pieces)
    shape = pieces.pool.shape[1:]
    return point.reshape(*shape, len(pieces.orders)), value.reshape(shape)


@compiled("indices")
def _merge(pieces: Pieces, *, indices: IndexSet) -> Array:
    box = lax.stop_gradient(pieces.tree.bounds[0])
    nodes = from_reference(jnp.asarray(reference_nodes(indices, None), box.dtype), box)
    values = _values(pieces, nodes)
    return series.convert(values, box, basis="lagrange", indices=indices, nodes=None, inverse=True)
