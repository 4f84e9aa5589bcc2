"""The polynomial: an index set, a domain and Chebyshev coefficients."""

import dataclasses
import math
from collections.abc import Sequence
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxreg._basis.transform import BASES
from jaxreg._core.containers import Names
from jaxreg._core.convert import (
    AnyArray,
    PyTree,
    as_numeric,
    cast,
    check_option,
    is_traced,
    static_integer,
    working_dtype,
)
from jaxreg._core.transfers import entry_points
from jaxreg._core.warn import warn
from jaxreg._model import export, features, formula, indexing, operands, series
from jaxreg._model.batch import Immutable, describe_box, over_batch, read_orders
from jaxreg._model.outside import Outside, check_outside
from jaxreg._model.query import evaluate_at
from jaxreg._space import index_set as sets
from jaxreg._space.domain import BoxLike, as_box, as_region, from_reference
from jaxreg._space.grid import Grid
from jaxreg._space.index_set import IndexSet
from jaxreg._space.nodes import GeneratingNodes, Nodes, as_nodes, reference_nodes

Operand: TypeAlias = "Polynomial | ArrayLike"


@dataclasses.dataclass(frozen=True)
class Form:
    """The static part of a polynomial."""

    indices: IndexSet
    output_ndim: int
    elementwise: bool = False
    nodes: Nodes = None
    frozen_box: tuple[tuple[float, ...], ...] | None = None
    names: Names = None


@jax.tree_util.register_pytree_with_keys_class
@entry_points
class Polynomial(Immutable):
    """A multivariate polynomial with outputs of any shape, real or complex.

    It is an immutable pytree whose leaves are its Chebyshev coefficients and its domain. `fit` and
    `interpolate` return one. ``+``, ``-`` and ``*`` combine it with numbers, with arrays that
    broadcast against its outputs, and with other polynomials; ``/`` divides it by a number, and
    ``**`` raises it to a whole power. If two polynomials have different domains, the result has
    that of the one with the higher degree, or of the left one where degrees are equal.

    Args:
        coefficients: Shape ``(K, *out)``, in the order of ``index_set.exponents``.
        index_set: The terms.
        basis: What the coefficients refer to; see `Polynomial.coefficients`.
        domain: ``(lower, upper)``, numbers or one per axis. The default is [-1, 1].
        generating_nodes: Nodes for the Lagrange and Newton bases; see `interpolate`.

    Raises:
        ValueError: If ``coefficients`` does not have one row per term, or for a bad ``basis``,
            ``domain`` or ``generating_nodes``.
        TypeError: If ``index_set`` is not an `IndexSet`.

    Example:
        >>> poly = jaxreg.Polynomial([1.0, 0.0, 3.0], jaxreg.index_set(1, 2), "monomial")
        >>> float(poly(2.0)), float(poly.diff(1)(2.0))
        (13.0, 12.0)
    """

    __slots__ = ("_form", "_series", "_stored_box")
    __array_ufunc__ = None  # NumPy arrays on the left of an operator defer to this class.
    __iter__ = None  # Or ``poly, info = fit(...)`` without ``full`` would unpack two outputs.
    _form: Form
    _series: Array
    _stored_box: Array | None

    def __init__(
        self,
        coefficients: ArrayLike,
        index_set: IndexSet,
        basis: str,
        *,
        domain: BoxLike | None = None,
        generating_nodes: GeneratingNodes = None,
    ) -> None:
        indices = sets.require_index_set(index_set)
        check_option("basis", basis, BASES)
        given = as_numeric(coefficients, "coefficients")
        if given.shape[:1] != (len(indices),):
            raise ValueError(
                f"coefficients has shape {given.shape}, but the index set needs "
                f"({len(indices)}, ...). Give one row per row of index_set.exponents."
            )
        dtype = working_dtype(given)
        box = as_box(domain, indices.dim, dtype)
        nodes = as_nodes(generating_nodes, indices, box)
        chebyshev = series.convert(
            cast(given, dtype, "coefficients"),
            box,
            basis=basis,
            indices=indices,
            nodes=nodes,
            inverse=True,
        )
        self._fill(Form(indices, given.ndim - 1, nodes=nodes), chebyshev, known_box(box))

    def _fill(self, form: Form, chebyshev: Array, box: AnyArray | None = None) -> None:
        object.__setattr__(self, "_form", form)
        object.__setattr__(self, "_series", chebyshev)
        object.__setattr__(self, "_stored_box", None if form.frozen_box else box)

    def tree_flatten_with_keys(
        self,
    ) -> tuple[list[tuple[jax.tree_util.GetAttrKey, AnyArray]], Form]:
        # Checkpoints record these keys, so they must not change.
        fields = ["_series"] if self._form.frozen_box else ["_series", "_stored_box"]
        return [(jax.tree_util.GetAttrKey(f), getattr(self, f)) for f in fields], self._form

    @classmethod
    def tree_unflatten(cls, form: Form, leaves: Sequence[PyTree]) -> "Polynomial":
        poly = object.__new__(cls)
        poly._fill(form, *leaves)
        return poly

    def _with(self, chebyshev: Array, **changes: PyTree) -> "Polynomial":
        return assemble(dataclasses.replace(self._form, **changes), chebyshev, self._stored_box)

    @property
    def _box(self) -> AnyArray:
        if self._stored_box is not None:
            return self._stored_box
        box = np.array(self._form.frozen_box, working_dtype(self._series))
        return np.broadcast_to(box, self.batch_shape + box.shape)

    def _domains(self) -> list[AnyArray]:
        frozen = self._form.frozen_box
        return [np.array(frozen, self._series.real.dtype) if frozen else self._box]

    @property
    def chebyshev(self) -> Array:
        """The Chebyshev coefficients, ``(K, *out)``: the leaf to name in ``equinox.tree_at``."""
        return self._series

    @property
    def column_names(self) -> tuple[str, ...] | None:
        """The names of the variables, after a fit to a data frame or to named grid axes."""
        return self._form.names

    @property
    def index_set(self) -> IndexSet:
        """The terms of the polynomial, as an `IndexSet`."""
        return self._form.indices

    @property
    def dim(self) -> int:
        """The number of variables."""
        return self._form.indices.dim

    @property
    def domain(self) -> tuple[Array, Array]:
        """``(lower, upper)``, each of shape ``(dim,)``."""
        box = jnp.asarray(self._box)
        return box[..., 0, :], box[..., 1, :]

    @property
    def dtype(self) -> np.dtype:
        """The dtype of the coefficients."""
        return self._series.dtype

    @property
    def output_shape(self) -> tuple[int, ...]:
        """The shape of the value at one point."""
        return self._series.shape[self._series.ndim - self._form.output_ndim :]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of a batch of models from ``vmap``; they lead every result too."""
        return self._series.shape[: self._series.ndim - self._form.output_ndim - 1]

    @property
    @over_batch
    def nodes(self) -> Array:
        """The ``(K, dim)`` unisolvent nodes, where the Lagrange coefficients are the values."""
        nodes = reference_nodes(self.index_set, self._form.nodes)
        return from_reference(jnp.asarray(nodes, self._box.dtype), self._box)

    def __call__(self, x: ArrayLike | Grid, *, outside: Outside = "extend") -> Array:
        """Evaluate the polynomial.

        After a fit to ``x`` of shape ``(N,)`` it works elementwise. So do other models of one
        variable, except that they read a last axis of length 1 as the coordinate. Named columns are
        matched to `column_names`.

        Args:
            x: Points ``(..., dim)``, or a `Grid`. Those that are not finite give NaN.
            outside: What points beyond the domain get. ``"extend"`` evaluates the polynomial there.
                ``"linear"`` continues from the nearest point of the domain with its gradient,
                ``"constant"`` holds that point's value, and ``"nan"`` gives NaN, with derivative 0.
                A face counts as inside, for derivatives too.

        Returns:
            The values, ``(..., *out)``, or ``(n0, n1, ..., *out)`` on a grid.

        Raises:
            ValueError: If the points do not have `dim` coordinates, or ``outside`` is unknown.

        Example:
            >>> square = jaxreg.Polynomial([0.0, 0.0, 1.0], jaxreg.index_set(1, 2), "monomial")
            >>> [float(square(3.0, outside=way)) for way in ("extend", "linear", "constant", "nan")]
            [9.0, 5.0, 1.0, nan]
        """
        check_outside(outside)
        return evaluate_at(
            partial(self._values, outside=outside),
            x,
            self.dim,
            elementwise=self._form.elementwise,
            like=self._series,
            names=self._form.names,
            width=math.prod(self.batch_shape + self.output_shape),
            batch_ndim=len(self.batch_shape),
        )

    def __getitem__(self, index: object) -> "Polynomial":
        """The polynomials that ``index`` picks among ``(*batch_shape, *output_shape)``.

        At any one point, ``poly[index](point)`` is ``poly(point)[index]``.

        Args:
            index: As for an array: integers, slices, ``...``, ``None``, and arrays of integers or
                booleans. Integers may be traced; one that is out of range then gives NaN.

        Returns:
            A `Polynomial`. What is left of the batch stays a batch, and the rest are its outputs.
            Axes that pair members of the batch with outputs count as a batch.

        Raises:
            IndexError: If the index is out of range, or has too many entries.

        Example:
            >>> x = np.linspace(0, 1, 5)
            >>> both = jaxreg.fit(x, np.stack([x, 3 * x], axis=1), 1)
            >>> round(float(both[1](2.0)), 3), both[::-1].output_shape
            (6.0, (2,))
        """
        batch_ndim = len(self.batch_shape)
        shape = self.batch_shape + self.output_shape
        entries = indexing.read_index(index, shape)
        outputs = indexing.count_output_axes(entries, batch_ndim, len(shape))
        picked = indexing.pick(jnp.moveaxis(self._series, batch_ndim, -1), entries)
        kept = picked.ndim - 1 - outputs
        form = dataclasses.replace(self._form, output_ndim=outputs)
        return assemble(form, jnp.moveaxis(picked, -1, kept), self._picked_box(entries, outputs))

    def _picked_box(self, index: indexing.Index, outputs: int) -> Array | None:
        """The domains of ``self[index]``, which has that many output axes."""
        batch = self.batch_shape
        if self._stored_box is None or not batch:
            return self._stored_box
        shape = batch + self.output_shape
        flat = self._stored_box.reshape(*batch, *[1] * len(self.output_shape), 2 * self.dim)
        boxes = indexing.pick(jnp.broadcast_to(flat, (*shape, 2 * self.dim)), index)
        boxes = boxes[(..., *[0] * outputs, slice(None))]
        return boxes.reshape(*boxes.shape[:-1], 2, self.dim)

    @over_batch
    def _values(self, points: Array | Grid, outside: Outside = "extend") -> Array:
        indices = self.index_set
        return series.values(self._series, self._box, points, indices=indices, outside=outside)

    def coefficients(self, basis: str) -> Array:
        """The coefficients in one of five bases.

        Monomials can cancel, underflow or overflow. Where they no longer give the polynomial's
        values on the domain, a plain call warns, with the error that they carry.

        Args:
            basis: ``"monomial"``, in the user's units; ``"lagrange"``, the values at `nodes`; or
                ``"newton"``, ``"chebyshev"`` or ``"legendre"``, which are functions of the
                variables mapped from the domain to [-1, 1].

        Returns:
            Shape ``(K, *out)``, in the order of ``index_set.exponents``.

        Raises:
            ValueError: For an unknown basis, or a degree at which Newton coefficients overflow.
        """
        check_option("basis", basis, BASES)
        converted = self._series if basis == "chebyshev" else self._converted(basis)
        if basis == "monomial":
            export.check_monomials(self.index_set, self._box, self._series, converted)
        return converted

    def formula(self, digits: int = 6) -> str:
        """The polynomial as text, in monomials of the user's units.

        The variables are the `column_names`, or else ``x0``, ``x1`` and so on. Terms that are only
        rounding on the whole domain are left out. If the terms cancel, so that the rounded formula
        no longer gives the polynomial's values, it warns with the error that the formula carries.

        Args:
            digits: The significant digits of each coefficient, at least 1.

        Returns:
            A string, with the terms in the order of ``index_set.exponents``.

        Raises:
            TypeError: If the polynomial is traced.
            ValueError: If it is not finite, or has several outputs or a batch.

        Example:
            >>> jaxreg.fit([0.0, 1.0, 2.0, 3.0], [1.0, 2.5, 3.0, 2.5], 2).formula(digits=4)
            '1 + 2 x0 - 0.5 x0^2'
        """
        digits = static_integer(digits, "digits", minimum=1)
        if is_traced(self):
            raise TypeError("formula needs the coefficients' values. Call it outside jit and vmap.")
        shape = self.batch_shape + self.output_shape
        if math.prod(shape) != 1:
            raise ValueError(
                f"formula writes one polynomial, but this holds an array of shape {shape}. Pick "
                f"one, as in poly[{', '.join('0' * len(shape))}].formula()."
            )
        chebyshev = np.asarray(self._series).ravel()
        box = np.asarray(self._box).reshape(2, self.dim)
        if not (np.isfinite(chebyshev).all() and np.isfinite(box).all()):
            raise ValueError("The polynomial holds NaN or inf. Check info.ok of the fit behind it.")
        names = self._form.names or [f"x{axis}" for axis in range(self.dim)]
        return formula.write(self.index_set, box, chebyshev, list(names), digits)

    @over_batch
    def _converted(self, basis: str) -> Array:
        indices = self.index_set
        nodes = self._form.nodes
        return series.convert(
            self._series, self._box, basis=basis, indices=indices, nodes=nodes, inverse=False
        )

    @over_batch
    def diff(self, orders: ArrayLike) -> "Polynomial":
        """A partial derivative, in the user's units.

        Args:
            orders: The order along each axis, ``(dim,)``; in one variable, an integer will do.

        Returns:
            A `Polynomial` with the same index set, domain and outputs.

        Raises:
            ValueError: Unless there is one non-negative integer per axis.
        """
        static = read_orders(orders, self.dim)
        return self._with(
            series.derivative(self._series, self._box, indices=self.index_set, orders=static)
        )

    @over_batch
    def antiderivative(self, orders: ArrayLike) -> "Polynomial":
        """The polynomial whose `diff` of these orders is this one.

        Each integration along an axis starts from 0 on the domain's lower face.

        Args:
            orders: How often to integrate along each axis, ``(dim,)``; in one variable, an integer
                will do.

        Returns:
            A `Polynomial` on the same domain, whose degrees are higher by ``orders``.

        Raises:
            ValueError: Unless there is one non-negative integer per axis, or if a degree would pass
                4,096.
        """
        static = read_orders(orders, self.dim)
        larger = sets.product(self.index_set, sets.index_set(self.dim, static, math.inf))
        result = series.antiderivative(
            self._series, self._box, indices=self.index_set, larger=larger, orders=static
        )
        return self._with(result, indices=larger, nodes=None if any(static) else self._form.nodes)

    def roots(self) -> Array:
        """The distinct real roots within the domain, for one variable.

        A value within rounding of 0 counts as 0, and a constant has no roots. Simple roots are
        differentiable.

        Where over 1% of the domain (4% in float32) is within rounding of 0 at a stretch, a plain
        call warns. The stretch gives one root if the sign changes across it, or if it lies inside
        the domain and covers at most a tenth of it, as around a root of high order; otherwise none.

        Returns:
            The roots in ascending order, ``(count, *out)``. NaN pads outputs that have fewer. Under
            ``jit``, ``vmap`` and ``grad`` the count is the degree.

        Raises:
            ValueError: If there are several variables or, in a plain call, all coefficients are
                NaN.
            TypeError: If the polynomial is complex.

        Example:
            >>> cosine = jaxreg.interpolate(lambda x: jnp.cos(x[:, 0]), 1, 20, domain=(0, 6))
            >>> [round(float(root / np.pi), 3) for root in cosine.roots()]
            [0.5, 1.5]
        """
        features.check_has_roots(self.dim, self._series)
        return features.report_roots(lambda poly: series.roots(poly._series, poly._box), self)

    def minimum(self) -> tuple[Array, Array]:
        """Where each output is lowest in the domain, faces included, and its value there.

        Both are differentiable in the coefficients. In one variable they are exact. In more,
        Newton's method descends from the 128 lowest of at least 8,192 fixed points, so it can miss
        a well that holds none of those.

        Returns:
            ``(point, value)``. The value has shape ``out``. The point has shape ``(*out, dim)``, or
            ``out`` after a fit to ``x`` of shape ``(N,)``.

        Raises:
            TypeError: If the polynomial is complex.
        """
        return self._extremum(1)

    def maximum(self) -> tuple[Array, Array]:
        """Where each output is highest in the domain, and its value there.

        Returns:
            ``(point, value)``, found and shaped as in `minimum`.

        Raises:
            TypeError: If the polynomial is complex.
        """
        return self._extremum(-1)

    @over_batch
    def _extremum(self, sign: int) -> tuple[Array, Array]:
        features.check_real(self.dtype, "An extremum")
        point, value = series.extremum(self._series, self._box, indices=self.index_set, sign=sign)
        return point[..., 0] if self._form.elementwise else point, value

    @over_batch
    def integrate(self, box: BoxLike | None = None) -> Array:
        """The integral over the domain, or over a box.

        Args:
            box: ``(lower, upper)``, numbers or one per axis; by default the domain. Each axis whose
                limits are reversed changes the sign.

        Returns:
            One integral for each output, of shape ``out``.

        Raises:
            ValueError: If ``box`` is not such a pair.
        """
        dtype = self._box.dtype
        names = self._form.names
        whole = self._box, np.ones((), dtype)
        region, sign = whole if box is None else as_region(box, self.dim, dtype, names)
        return series.integral(self._series, self._box, region, sign, indices=self.index_set)

    def with_nodes(self, generating_nodes: GeneratingNodes) -> "Polynomial":
        """The same polynomial, with other generating nodes for its Lagrange and Newton bases.

        Args:
            generating_nodes: As in `interpolate`. ``None`` restores the default.

        Returns:
            A `Polynomial` with the same values, and other `nodes`.

        Raises:
            ValueError: If an axis has too few distinct nodes, or the members of a batch differ in
                their domains.
            TypeError: If the nodes or the domain are traced.
        """
        nodes = as_nodes(generating_nodes, self.index_set, self._shared_box("with_nodes"))
        return self._with(self._series, nodes=nodes)

    def freeze_domain(self) -> "Polynomial":
        """The same polynomial with a static domain: the coefficients are its only leaf.

        Use it to train a polynomial, so that neither gradients nor weight decay move the domain.

        Returns:
            A `Polynomial` with the same values.

        Raises:
            TypeError: If the domain is traced.
            ValueError: If the members of a batch differ in their domains.

        Example:
            >>> poly = jaxreg.fit([0.0, 1.0, 2.0], [1.0, 3.0, 5.0], 1).freeze_domain()
            >>> [leaf.shape for leaf in jax.tree.leaves(poly)]
            [(2,)]
        """
        box = self._shared_box("freeze_domain")
        return self._with(self._series, frozen_box=tuple(map(tuple, box.tolist())))

    def _shared_box(self, method: str) -> np.ndarray:
        if is_traced(self._box):
            raise TypeError(f"{method} needs the domain's values. Call it outside jit and vmap.")
        boxes = np.asarray(self._box).reshape(-1, 2, self.dim)
        if (boxes != boxes[0]).any():
            raise ValueError(f"{method} needs one domain for the batch. Fit it with domain=...")
        return boxes[0]

    def _combine(self, other: Operand, multiply: bool) -> "Polynomial":
        if isinstance(other, Polynomial) and other.batch_shape:
            if not self.batch_shape:
                return jax.vmap(lambda right: self._combine(right, multiply))(other)
            return jax.vmap(lambda left, right: left._combine(right, multiply))(self, other)
        if self.batch_shape:
            if not isinstance(other, Polynomial):
                operands.check_shared(as_numeric(other, "The operand").shape, self.output_shape)
            return jax.vmap(lambda left: left._combine(other, multiply))(self)
        if isinstance(other, Polynomial) and max(other.index_set.degrees) > max(
            self.index_set.degrees
        ):
            turned = other._combine(self, multiply)  # Moving the lower degree loses fewer digits.
            return turned._with(turned._series, elementwise=self._form.elementwise)
        left = self.index_set
        right, second = self._operand(other)
        operands.check_broadcast(self.output_shape, second.shape[1:])
        if multiply:
            indices = sets.product(left, right)
            result = series.multiply(self._series, second, self._box, left=left, right=right)
        else:
            indices = sets.union(left, right)
            result = series.add(self._series, second, left=left, right=right)
        nodes = self._form.nodes if indices.degrees == left.degrees else None
        changes = {"output_ndim": result.ndim - 1, "nodes": nodes, "names": self._names_with(other)}
        return self._with(result, indices=indices, **changes)

    def _names_with(self, other: object) -> Names:
        own = self._form.names
        theirs = other._form.names if isinstance(other, Polynomial) else None
        if own and theirs and own != theirs:
            warn(
                f"Polynomials in {list(own)} and in {list(theirs)} are combined by the position of "
                "their variables. Fit both to the same columns, in the same order."
            )
        return own or theirs

    def _operand(self, other: Operand) -> tuple[IndexSet, AnyArray]:
        """The terms of the right operand, and its coefficients on this domain."""
        if not isinstance(other, Polynomial):
            return sets.index_set(self.dim, 0), operands.read_operand(other, self._series)[None]
        if other.dim != self.dim:
            raise ValueError(
                f"Polynomials in {self.dim} and {other.dim} variables cannot be combined. Build "
                "both in the same variables; an axis may have degree 0."
            )
        indices = other.index_set
        old = other._box
        new = self._box
        if old is new or (not is_traced(old, new) and np.array_equal(old, new)):
            return indices, other._series
        moved = series.rebased(other._series, old, new, indices=indices)
        if not is_traced(moved):
            growth = np.abs(moved).max() / max(
                np.abs(other._series).max(), np.finfo(moved.dtype).tiny
            )
            if growth**2 * np.finfo(moved.dtype).eps > 1:
                warn(
                    f"One polynomial grows {growth:.0e} times on the domain of the other, so the "
                    "result loses that much accuracy on the smaller domain. Fit both on one domain."
                )
        return indices, moved

    def __add__(self, other: Operand) -> "Polynomial":
        return self._combine(other, multiply=False)

    def __mul__(self, other: Operand) -> "Polynomial":
        return self._combine(other, multiply=True)

    __radd__ = __add__
    __rmul__ = __mul__

    def __pow__(self, exponent: int) -> "Polynomial":
        count = static_integer(exponent, "The exponent")
        if count < 2:
            return self if count else self * 0 + 1
        half = self ** (count // 2)
        return half * half * self if count % 2 else half * half

    def __neg__(self) -> "Polynomial":
        return self._with(-self._series)

    def __sub__(self, other: Operand) -> "Polynomial":
        return -(-self + other)

    def __rsub__(self, other: Operand) -> "Polynomial":
        return -self + other

    def __truediv__(self, other: Operand) -> "Polynomial":
        if isinstance(other, Polynomial):
            return NotImplemented
        return self * operands.reciprocal(other)

    def __repr__(self) -> str:
        indices = self.index_set
        text = f"dim={self.dim}, degree={sets.describe_degrees(indices)}, terms={len(indices)}"
        if hasattr(self._series, "shape") and self._series.ndim > self._form.output_ndim:
            for name in ("output_shape", "batch_shape"):
                text += f", {name}={getattr(self, name)}" if getattr(self, name) else ""
            text += f"{describe_box(self._box)}, {self.dtype}"
        return f"Polynomial({text})"


def assemble(form: Form, chebyshev: Array, box: Array | None) -> Polynomial:
    """Build a polynomial from parts that are already checked."""
    return Polynomial.tree_unflatten(form, (chebyshev, box))


def known_box(box: AnyArray) -> Array:
    """The box as a JAX array. A literal one stays concrete inside ``jit``, and can be frozen."""
    with jax.ensure_compile_time_eval():
        return jax.device_put(box) if isinstance(box, np.ndarray) else box


def as_fitted(poly: Polynomial, names: Names, domain: AnyArray | None) -> Polynomial:
    """A result of compiled code, with its column names and with the ``domain`` as it was given."""
    literal = isinstance(domain, np.ndarray) and is_traced(poly._stored_box)
    box = known_box(domain) if literal else poly._stored_box  # type: ignore[arg-type]
    return assemble(dataclasses.replace(poly._form, names=names), poly._series, box)
