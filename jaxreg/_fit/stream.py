"""Least squares on data that arrives in chunks."""

import dataclasses
import math
from typing import Literal, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from jaxreg._core import padding
from jaxreg._core.containers import Names
from jaxreg._core.convert import (
    AnyArray,
    PyTree,
    cast,
    is_traced,
    read_amount,
    static_integer,
    static_integers,
    working_dtype,
)
from jaxreg._core.linalg import nan_unless
from jaxreg._core.sharding import compiled
from jaxreg._core.transfers import entry_points
from jaxreg._fit import changes
from jaxreg._fit.info import FitInfo, Result, present
from jaxreg._input import faults
from jaxreg._input.samples import Samples, read_samples
from jaxreg._input.task import check_dense, check_ridge, holds_all_terms, read_ridge
from jaxreg._least_squares.triangle import (
    Triangle,
)
from jaxreg._model.batch import pickled
from jaxreg._model.polynomial import Form, Polynomial
from jaxreg._solve.problem import Problem
from jaxreg._space.domain import BoxLike, as_box
from jaxreg._space.grid import Grid
from jaxreg._space.index_set import IndexSet, as_index_set, check_p
from jaxreg._space.names import variable_names

# Chunks gather in one triangle, which is emptied into a second after this many. Rounding then
# grows with the length of two short chains and not of one long one.
_CHAIN = 64


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
@entry_points
class Accumulator:
    """A least-squares fit in progress, for data beyond memory. Create one with `start`.

    It is an immutable pytree of fixed size, about ``2 K (K + outputs)`` numbers: the triangular
    factor of a QR factorisation of all samples so far. It works as the carry of ``lax.scan``.

    What `solve` returns has derivatives of any order in the samples, the domain, the factors of
    `forget` and the ridge. After 64 chunks, or `combine`, they need a condition number below about
    200 in float32, or 5e6 in float64, and are NaN beyond it. For ``residual_norm``, so must be the
    ratio of the values to their residuals. The leaves are not to be trained.

    Example:
        >>> state = jaxreg.Accumulator.start(dim=1, degree=1, domain=(0, 10))
        >>> for x in np.arange(10.0).reshape(5, 2):
        ...     state = state.add(x, 1 + 2 * x)
        >>> round(float(state.solve()(4.5)), 3)
        10.0
    """

    _recent: Triangle  # each array has a leading axis for the groups of outputs
    _settled: Triangle
    _chunks: Array
    _count: Array  # (G,): samples with weight, as a float so that it cannot wrap
    _validity: Array  # shaped and typed like one sample of y: 1, or NaN once an output is spoilt
    _box: Array
    _indices: IndexSet = dataclasses.field(metadata={"static": True})
    _p: float = dataclasses.field(metadata={"static": True})
    _names: Names = dataclasses.field(default=None, metadata={"static": True})

    @classmethod
    def start(
        cls,
        dim: int,
        degree: ArrayLike | IndexSet,
        *,
        domain: BoxLike,
        p: float = 2,
        output_shape: tuple[int, ...] = (),
        dtype: DTypeLike | None = None,
        weights_per_output: bool = False,
    ) -> "Accumulator":
        """An accumulator without samples.

        Args:
            dim: The number of variables.
            degree: An integer, one per axis, or an `IndexSet`.
            domain: ``(lower, upper)``, numbers or one per axis. It must be known in advance, and
                should fit the data.
            p: The norm that measures the degree.
            output_shape: The shape ``out`` of one sample of ``y``.
            dtype: The dtype of the result, complex for complex ``y``; by default JAX's float.
            weights_per_output: Allow weights shaped like ``y``, at one factor for each output.

        Returns:
            An `Accumulator`, to `add` samples to.

        Raises:
            ValueError: For a bad ``dim``, ``degree``, ``domain`` or ``p``, or more than 30,000
                terms.
        """
        indices = as_index_set(degree, static_integer(dim, "dim", minimum=1), p)
        check_dense(indices)
        out = tuple(np.atleast_1d(static_integers(output_shape, "output_shape")).tolist())
        example = np.zeros((), float if dtype is None else dtype)
        real = working_dtype(example)
        parts = 2 if np.iscomplexobj(example) else 1
        groups = math.prod(out) if weights_per_output else 1
        size = len(indices)
        columns = math.prod(out) * parts // groups
        shapes = (groups, size, size), (groups, size, columns), (groups, columns)
        empty = Triangle(*(jnp.zeros(shape, real) for shape in shapes))
        validity = jnp.ones(out, np.result_type(real, np.complex64) if parts == 2 else real)
        box = jnp.asarray(as_box(domain, indices.dim, real))
        count = jnp.zeros(groups, real)
        return cls(empty, empty, jnp.int32(0), count, validity, box, indices, check_p(p))

    def add(
        self, x: ArrayLike | Grid, y: ArrayLike, weights: ArrayLike | None = None
    ) -> "Accumulator":
        """The accumulator with one more chunk of samples.

        The first chunk with named columns fixes their order; later ones are matched by name.

        Args:
            x: Points ``(N, dim)``, ``(N,)`` in one dimension, or a `Grid`.
            y: Values ``(N, *out)``, or ``(n0, n1, ..., *out)`` on a grid.
            weights: As in `fit`: one per sample or, with ``weights_per_output``, shaped like ``y``.

        Returns:
            A new `Accumulator` of the same shape.

        Raises:
            ValueError: If the shapes do not suit the arguments of `start`, or for NaN or infinite
                samples or bad weights. Traced values cannot raise here: `solve` reports them.
            TypeError: If ``y`` is complex and the accumulator is real.
        """
        samples = read_samples(x, y, weights, dtype=self._box.dtype, whole=False, names=self._names)
        expected = self._indices.dim, self._validity.shape
        if (samples.dim, samples.output_shape) != expected:
            raise ValueError(
                f"The chunk has dim={samples.dim} and output_shape={samples.output_shape}, but the "
                f"accumulator was started with dim={expected[0]} and output_shape={expected[1]}."
            )
        if jnp.iscomplexobj(samples.y) and not jnp.iscomplexobj(self._validity):
            raise TypeError("y is complex. Start the accumulator with dtype=complex.")
        if samples.weights is not None and samples.weights.size > samples.count * len(self._count):
            raise ValueError(
                "The outputs have their own weights or masks. Start the accumulator with "
                "weights_per_output=True."
            )
        if not is_traced(samples):
            faults.check_values(samples, allow_no_weight=True)
        state = _add(self, samples.padded() if padding.is_plain(self) else samples)
        return dataclasses.replace(state, _names=self._names or variable_names(x))

    def combine(self, other: "Accumulator") -> "Accumulator":
        """The accumulator of the samples of both.

        Args:
            other: An `Accumulator` that was started with the same arguments.

        Returns:
            A new `Accumulator` of the same shape.

        Raises:
            ValueError: If the two differ in degree, domain, outputs, dtype or column names. Traced
                domains that differ cannot raise here: `solve` reports them.
        """
        if isinstance(other, Accumulator) and not (self._names and other._names):
            names = self._names or other._names
            self, other = (dataclasses.replace(side, _names=names) for side in (self, other))
        shapes = [jax.tree.map(lambda a: (a.shape, a.dtype), side) for side in (self, other)]
        alike = isinstance(other, Accumulator) and vars(shapes[0]) == vars(shapes[1])
        if not alike or not (is_traced(self, other) or np.array_equal(self._box, other._box)):
            raise ValueError(
                "These accumulators differ in degree, domain, outputs, dtype or column names. "
                "Start both with the same arguments, and give them the same columns."
            )
        return _combine(self, other)

    def forget(self, factor: ArrayLike) -> "Accumulator":
        """The accumulator in which the weights of all samples so far are multiplied by ``factor``.

        Args:
            factor: One number of at least 0. Before each `add`, 0.99 gives a memory of about 100
                chunks; 0 forgets all. The ridge of `solve` does not fade.

        Returns:
            An `Accumulator` of the same shape.

        Raises:
            ValueError: If the factor is negative or not finite. A traced one then gives NaN.

        Example:
            >>> state = jaxreg.Accumulator.start(dim=1, degree=0, domain=(0, 1)).add([0.5], [8.0])
            >>> round(float(state.forget(1 / 3).add([0.5], [4.0]).solve()(0.5)), 3)
            5.0
        """
        amount = padding.keep_concrete(read_amount(factor, "factor"))
        return _forget(self, cast(amount, self._box.dtype, "factor"))

    @overload
    def solve(self, *, ridge: ArrayLike = ..., full: Literal[False] = ...) -> Polynomial: ...
    @overload
    def solve(
        self, *, ridge: ArrayLike = ..., full: Literal[True]
    ) -> tuple[Polynomial, FitInfo]: ...
    @overload
    def solve(
        self, *, ridge: ArrayLike = ..., full: bool
    ) -> Polynomial | tuple[Polynomial, FitInfo]: ...
    def solve(
        self, *, ridge: ArrayLike = 0.0, full: bool = False
    ) -> Polynomial | tuple[Polynomial, FitInfo]:
        """The polynomial that `fit` would give for all samples so far.

        In one dimension the result behaves as a fit to ``x`` of shape ``(N, 1)`` does.

        Args:
            ridge: As in `fit`: one number, ``(K,)`` or ``(K, *out)``.
            full: Also return a `FitInfo`.

        Returns:
            A `Polynomial`, and with ``full`` its `FitInfo`.

        Raises:
            ValueError: For a bad ridge, too few samples, or bad values that were added under
                ``jit``. Traced values cannot raise: ``ok`` is then false.
        """
        penalty = read_ridge(ridge, self._box.dtype, self._validity.shape)
        check_ridge(penalty, self._indices)
        poly, info = _solve(self, penalty)
        if not is_traced(info) and not np.asarray(info.ok).all():
            poly, info = self._solve_despite_faults(penalty)
        return (poly, info) if full else poly

    def _solve_despite_faults(self, ridge: AnyArray) -> tuple[Polynomial, FitInfo]:
        """Raise with the cause of a failed fit, or return what is sound of it, with a warning."""
        state = _by_output(self) if ridge.shape[1:] > (1,) else self
        counts = np.asarray(state._count)
        ridged = np.asarray(ridge).any()
        needed = np.where(holds_all_terms(ridge), 0, 1 if ridged else len(self._indices))
        if not counts.any() and needed.any():
            raise ValueError("No sample with weight was added. Call add before solve.")
        if not ridged:
            faults.check_enough(int(counts.max()), self._indices, self._p)
        if not np.isfinite(np.asarray(self._validity)).all():
            raise ValueError(
                "A chunk added under jit held NaN, inf or a negative weight or factor, or "
                "accumulators with different domains were combined. Add chunks outside jit to "
                "find it."
            )
        starved = (counts < needed).reshape(self._validity.shape if len(counts) > 1 else ())
        if starved.any():
            faults.warn_of_starved(starved, int(needed.max()))
        poly, info = _solve(dataclasses.replace(state, _count=counts * ~starved.ravel()), ridge)
        if not (np.isfinite(np.asarray(poly._series)).all(axis=0) | starved).all():
            raise faults.overflow_error(self._box.dtype)
        if not (np.asarray(info.ok) | starved).all():
            rank = np.where(starved, len(self._indices), info.rank).min()
            faults.warn_of_lost_rank(None, self._indices, int(rank), None)
        return poly, info

    def __reduce__(self) -> tuple[object, ...]:
        return pickled(self)

    def _domains(self) -> list[Array]:
        return [self._box]

    def __repr__(self) -> str:
        return f"Accumulator({self._indices})"


def _triangles(state: Accumulator) -> changes.Triangles:
    return changes.Triangles(state._recent, state._settled)


def _with(state: Accumulator, triangles: changes.Triangles, **fields: PyTree) -> Accumulator:
    return dataclasses.replace(
        state, _recent=triangles.recent, _settled=triangles.settled, **fields
    )


@compiled()
def _add(state: Accumulator, samples: Samples) -> Accumulator:
    y = samples.y.astype(state._validity.dtype)
    x, values, weights = dataclasses.replace(samples, y=y).grouped()
    groups = len(state._count)
    values = values.reshape(len(x), groups, -1)
    w = jnp.broadcast_to(jnp.ones((), x.dtype) if weights is None else weights, values.shape[:2])
    bad = ~jnp.isfinite(values) | ~jnp.isfinite(x).all(axis=1)[:, None, None]
    spoilt = ((bad & (w != 0)[..., None]) | ~(jnp.isfinite(w) & (w >= 0))[..., None]).any(axis=0)
    count = state._count + (w > 0).sum(axis=0, dtype=x.dtype)

    def group(old: changes.Triangles, y: Array, w: Array, count: Array) -> changes.Triangles:
        problem = Problem(x, y, None if weights is None else w, state._box, jnp.zeros((), x.dtype))
        return changes.add(old, problem, count, indices=state._indices)

    # A missing value has no residual, so the weight of its sample has no derivative.
    w = jnp.where(bad.any(axis=2), lax.stop_gradient(w), w)
    added = jax.vmap(group, (0, 1, 1, 0))(_triangles(state), jnp.where(bad, 0, values), w, count)
    chunks = state._chunks + 1
    triangles = lax.cond(chunks % _CHAIN == 0, jax.vmap(_emptied), lambda same: same, added)
    spoilt = spoilt.reshape(*samples.output_shape, -1).any(axis=-1)
    validity = jnp.where(spoilt, jnp.nan, state._validity)
    return _with(state, triangles, _chunks=chunks, _count=count, _validity=validity)


def _emptied(triangles: changes.Triangles) -> changes.Triangles:
    empty = jax.tree.map(jnp.zeros_like, triangles.recent)
    return changes.Triangles(empty, changes.settle((triangles.settled,), triangles.recent))


@compiled()
def _combine(first: Accumulator, second: Accumulator) -> Accumulator:
    validity = jnp.where(
        (first._box == second._box).all(), first._validity * second._validity, jnp.nan
    )
    settled = jax.vmap(changes.settle)((first._settled, second._settled), second._recent)
    count = first._count + second._count
    return dataclasses.replace(first, _settled=settled, _count=count, _validity=validity)


@compiled()
def _forget(state: Accumulator, factor: Array) -> Accumulator:
    valid = (factor >= 0) & (factor < np.inf)
    triangles = jax.vmap(changes.scale, (0, None))(_triangles(state), factor)
    count = jnp.where(factor > 0, state._count, 0)
    return _with(state, triangles, _count=count, _validity=nan_unless(valid, state._validity))


def _by_output(state: Accumulator) -> Accumulator:
    """The same samples, with a group for each output."""
    outputs = state._validity.size
    if len(state._count) == outputs:
        return state

    def split(triangle: Triangle) -> Triangle:
        matrix, rhs, rest = triangle
        rhs = rhs.reshape(len(state._indices), outputs, -1).swapaxes(0, 1)
        return Triangle(jnp.repeat(matrix, outputs, axis=0), rhs, rest.reshape(outputs, -1))

    triangles = changes.Triangles(*map(split, _triangles(state)))
    return _with(state, triangles, _count=jnp.repeat(state._count, outputs))


@compiled()
def _solve(state: Accumulator, ridge: Array) -> tuple[Polynomial, FitInfo]:
    def group(item: tuple[changes.Triangles, Array, Array, Array]) -> Result:
        triangles, count, validity, ridge = item
        solution, norms = changes.solve(triangles, ridge, count)
        columns = nan_unless((ridge >= 0).all(), solution.coefficients * validity[None])
        # Without samples or a ridge there is no fit. Selecting keeps that out of all derivatives.
        defined = (count > 0) | (ridge != 0).all()
        columns, norms = (jnp.where(defined, a, jnp.nan) for a in (columns, norms))
        return Result(columns, norms, solution.rank, solution.condition, solution.route)

    state = _by_output(state) if ridge.shape[1:] > (1,) else state
    groups = len(state._count)
    each = ridge.T[..., None] if ridge.ndim else ridge[None]
    ridges = jnp.broadcast_to(each, (groups, *each.shape[1:]))
    validity = state._validity.real.reshape(groups, -1)
    validity = jnp.repeat(validity, state._recent.rest.shape[1] // validity.shape[1], axis=1)
    result = lax.map(group, (_triangles(state), state._count, validity, ridges))
    form = Form(state._indices, state._validity.ndim, names=state._names)
    return present(result, form, state._box, state._validity)
