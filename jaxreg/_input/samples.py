"""The edge where samples enter: every fitting function reads ``x``, ``y`` and weights here."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxreg._core import padding
from jaxreg._core.containers import Names
from jaxreg._core.convert import (
    MAX_ROUNDING,
    AnyArray,
    Mask,
    as_masked,
    cast,
    check_resolved,
    coarse_columns,
    is_traced,
    namespace,
    working_dtype,
)
from jaxreg._core.limits import MAX_INT32, check_size
from jaxreg._core.linalg import to_columns
from jaxreg._core.platform import x64_advice
from jaxreg._core.sharding import on_this_host
from jaxreg._core.warn import warn
from jaxreg._input.labels import align
from jaxreg._space.domain import bounding_box
from jaxreg._space.grid import Grid, as_rows, padded_grid
from jaxreg._space.names import match_names

# In place of y, for results that depend on the points alone.
NO_VALUES = object()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Samples:
    """Samples of checked shapes and one precision. Their values are not checked yet."""

    x: AnyArray | Grid  # (N, dim)
    y: AnyArray  # (*shape, *output_shape)
    weights: AnyArray | None  # (*shape) or the shape of y
    elementwise: bool = dataclasses.field(metadata={"static": True})
    # Whether x came as float32 while x64 is off, so that JAX may have rounded it on the way here.
    rounded: bool = dataclasses.field(metadata={"static": True})
    lengths: AnyArray | None = None  # (dim,) on a padded grid: how many lines of each axis are real
    slopes: AnyArray | None = None  # (*y.shape, dim)
    slope_weights: AnyArray | None = (
        None  # (*shape, dim) or the shape of slopes; factors of `weights`
    )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.x.shape if isinstance(self.x, Grid) else self.x.shape[:1]

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    @property
    def dim(self) -> int:
        return self.x.dim if isinstance(self.x, Grid) else self.x.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return jax.tree.leaves(self.x)[0].dtype

    @property
    def output_shape(self) -> tuple[int, ...]:
        return self.y.shape[len(self.shape) :]

    @property
    def grid(self) -> Grid:
        """The points of samples that are known to lie on a grid."""
        assert isinstance(self.x, Grid)
        return self.x

    @property
    def query(self) -> AnyArray | Grid:
        """The points in the form that a model fitted to them takes."""
        return self.x[:, 0] if self.elementwise and not isinstance(self.x, Grid) else self.x

    def grouped(self) -> tuple[Array, Array, Array | None]:
        """Points ``(N, dim)``, real values ``(N, G, M)`` and weights ``(N, G)``.

        The outputs in each of the G groups share their weights.
        """
        xp = namespace(self)
        values = to_columns(xp.asarray(self.y), len(self.shape))
        groups = 1 if self.weights is None else self.weights.size // self.count
        weights = (
            None
            if self.weights is None
            else namespace(self.weights).reshape(self.weights, (self.count, groups))
        )
        values = values.reshape(self.count, groups, values.shape[-1] // groups)
        return as_rows(self.x, xp), values, weights

    def with_own_weights(self) -> "Samples":
        """The same samples, with weights shaped like y."""
        shared = np.ones(self.shape, self.dtype) if self.weights is None else self.weights
        aligned = shared.reshape(shared.shape + (1,) * (self.y.ndim - shared.ndim))
        xp = namespace(aligned)
        return dataclasses.replace(self, weights=xp.broadcast_to(aligned, self.y.shape))

    def bounding_box(self) -> Array:
        """The box around the samples that have weight."""
        if isinstance(self.x, Grid) and self.weights is None:
            sides = [
                bounding_box(axis[:, None], None, rounded=self.rounded) for axis in self.x.axes
            ]
            return namespace(sides).concatenate(sides, axis=1)
        points, _, weights = self.grouped()
        used = None if weights is None else (weights != 0).any(axis=1)
        return bounding_box(points, used, rounded=self.rounded)

    def padded(
        self, *, as_grid: bool = False, rounded: padding.Rounding = padding.padded_shape
    ) -> "Samples":
        """In a plain call, the same problem in one of a few shapes; otherwise as it is.

        The result is a list of rows, the added ones of weight 0. With ``as_grid``, a grid without
        weights stays one: its last lines are repeated, with values 0, past its `lengths`.
        """
        shape = self.shape if as_grid else (self.count,)
        width = self.dim + math.prod(self.output_shape)
        if not padding.is_worthwhile(shape, width, self, rounded=rounded):
            return self
        size = rounded(shape)
        if as_grid:
            y = padding.pad(self.y, size)
            lengths = np.array(shape, np.int32)
            return dataclasses.replace(self, x=padded_grid(self.grid, size), y=y, lengths=lengths)
        weights = np.ones(self.shape, self.dtype) if self.weights is None else self.weights

        def rows(array: AnyArray) -> AnyArray:
            listed = padding.nearby(array).reshape(shape + array.shape[len(self.shape) :])
            return padding.pad(listed, size)

        given = {"y": self.y, "slopes": self.slopes, "slope_weights": self.slope_weights}
        zeroed = jax.tree.map(rows, given | {"weights": weights})
        points = padding.nearby(self.x)
        x = padding.pad(as_rows(points, namespace(points)), size, repeat=True)
        return dataclasses.replace(self, x=x, **zeroed)


def read_samples(
    x: ArrayLike | Grid,
    y: object,
    weights: ArrayLike | None = None,
    *,
    like: AnyArray | None = None,
    dtype: np.dtype | None = None,
    whole: bool = True,
    names: Names = None,
) -> Samples:
    """Check shapes and kinds, turn masks into weights, and settle the dtype.

    ``like`` is an array of an existing model, which takes part in the promotion; a ``dtype``
    overrules the promotion. Unless the points are a ``whole`` data set, their range means nothing,
    and rounding is not measured against it. Named columns are put in the order of ``names``.
    """
    y, weights = align(x, y, weights)
    matched, order = match_names(x, names)
    x = x if isinstance(x, Grid) else matched  # a grid is reordered last, with its values
    points, x_mask = (x, _grid_mask(x)) if isinstance(x, Grid) else as_masked(x, "x", real=True)
    if y is NO_VALUES:
        y = np.zeros(points.shape if isinstance(points, Grid) else points.shape[:1], bool)
    values, y_mask = as_masked(y, "y")
    shape = _sample_shape(points, values)
    check_size("There are {} samples", math.prod(shape), MAX_INT32, "Add them to an Accumulator.")
    given, w_mask = (None, None) if weights is None else as_masked(weights, "weights", real=True)
    if dtype is None:
        dtype = working_dtype(*jax.tree.leaves(points), values, given, like)
    points, values, given = padding.keep_concrete((points, values, given))
    if padding.padded_shape(shape) != shape:
        # Reshaping and casting in JAX would compile for each shape.
        points, values, given = padding.to_host((points, values, given), like)
    elementwise = False
    if not isinstance(points, Grid) and points.ndim == 1:
        points = points[:, None]
        elementwise = True
    given = _broadcast_weights(given, shape, values.shape)
    w_mask = None if w_mask is None else np.asarray(_broadcast_weights(w_mask, shape, values.shape))
    x_mask = None if x_mask is None else x_mask.reshape(*shape, -1).max(axis=-1)
    given = _apply_masks(given, [y_mask, w_mask, x_mask], shape)
    if isinstance(points, Grid) and order is not None:
        points = points._reordered(order)
        values, given = jax.tree.map(lambda a: _axes_first(a, order), (values, given))
    arrived = {leaf.dtype for leaf in jax.tree.leaves(points)}
    rounded = (
        whole
        and math.prod(shape) > 1
        and working_dtype() == np.float32
        and np.dtype("f4") in arrived
    )
    if whole:
        points, dtype = _cast_points(points, dtype, given)
        _warn_of_offset(values, len(shape), dtype)
    else:
        points = jax.tree.map(lambda leaf: cast(leaf, dtype, "x"), points)
    if isinstance(given, np.ndarray):
        _check_no_underflow(given, dtype)
    given = None if given is None else cast(given, dtype, "weights")
    return Samples(points, cast(values, dtype, "y"), given, elementwise, rounded)


def _sample_shape(x: AnyArray | Grid, y: AnyArray) -> tuple[int, ...]:
    if isinstance(x, Grid):
        if y.shape[: x.dim] == x.shape and y.size:
            return x.shape
        remedy = f"Reshape y to start with {x.shape}."
        if sorted(y.shape[: x.dim]) == sorted(x.shape):
            remedy = 'Transpose y, or build it with meshgrid(..., indexing="ij").'
        raise ValueError(f"x is a Grid of shape {x.shape}, but y has shape {y.shape}. {remedy}")
    if x.ndim not in (1, 2):
        remedy = (
            "Give x as (N, dim) or (N,). In place of meshgrid output, pass "
            "jaxreg.Grid(axis0, axis1, ...) with y of shape (n0, n1, ...)."
        )
    elif not x.size or not y.size:
        remedy = "Give at least one sample, one variable and one output."
    elif y.shape[:1] == x.shape[:1]:
        return x.shape[:1]
    elif x.ndim == 2 and y.shape[:1] == x.shape[1:]:
        remedy = (
            "Samples go in rows, (N, dim): pass x.T, or jaxreg.Grid(axis0, axis1, ...) if these "
            "are the axes of a grid."
        )
    elif y.shape[-1:] == x.shape[:1]:
        remedy = "Samples go along the first axis of y, and outputs after it: pass y.T."
    else:
        remedy = "Give both the same length, with one row per sample."
    raise ValueError(f"x has shape {x.shape} and y has shape {y.shape}. {remedy}")


def _axes_first(array: AnyArray, order: list[int]) -> AnyArray:
    return array.transpose(*order, *range(len(order), array.ndim))


def _grid_mask(grid: Grid) -> Mask:
    """The samples on a masked line of the grid."""
    if all(mask is None for mask in grid._masks):
        return None
    lines = [
        np.zeros(n, bool) if m is None else m for m, n in zip(grid._masks, grid.shape, strict=True)
    ]
    return functools.reduce(np.logical_or.outer, lines)


def _broadcast_weights(
    array: AnyArray | None, shape: tuple[int, ...], full: tuple[int, ...]
) -> AnyArray | None:
    """Weights shaped like the samples or, where outputs have their own, like y."""
    if array is None or array.shape == shape:
        return array
    fits = all(size in (1, wanted) for size, wanted in zip(array.shape, full, strict=False))
    if array.ndim not in (len(shape), len(full)) or not fits:
        raise ValueError(
            f"weights has shape {array.shape} and y has shape {full}. Give one weight per sample, "
            f"shape {shape}, or weights shaped like y; an axis of length 1 is broadcast."
        )
    xp = namespace(array)
    if math.prod(array.shape[len(shape) :]) == 1:
        return xp.broadcast_to(array.reshape(array.shape[: len(shape)]), shape)
    return xp.broadcast_to(array, full)


def _apply_masks(
    given: AnyArray | None, masks: list[Mask], shape: tuple[int, ...]
) -> AnyArray | None:
    """Give weight zero to whatever is masked."""
    for mask in (mask for mask in masks if mask is not None):
        by_sample = mask.reshape(*shape, -1)
        if (by_sample == by_sample[..., :1]).all():
            mask = by_sample[..., 0]
        given = np.ones(shape, bool) if given is None else given
        rank = max(mask.ndim, given.ndim)
        hidden, given = (a.reshape(a.shape + (1,) * (rank - a.ndim)) for a in (mask, given))
        given = namespace(given).where(hidden, 0, given)
    return given


def _check_no_underflow(weights: np.ndarray, dtype: np.dtype) -> None:
    if weights.dtype != dtype and 0 < np.max(weights) < np.finfo(dtype).tiny ** 0.75:
        raise ValueError(f"weights are too small for {dtype}. Divide them by their maximum.")


def _warn_of_offset(values: AnyArray, leading: int, dtype: np.dtype) -> None:
    """Warn if an output is so far from 0 that float32 has only a few steps across its range."""
    wide = isinstance(values, np.ndarray) and values.dtype in (np.float64, np.int64, np.int32)
    if not wide or dtype != np.float32:
        return
    axes = tuple(range(leading))
    low, high = (np.ravel(f.reduce(values, axes)).astype(float) for f in (np.fmin, np.fmax))
    with np.errstate(all="ignore"):
        share = (high - low) / np.abs(high)
    # A constant that carries the rounding of float64 has nothing to lose.
    for output in np.flatnonzero((share > 1e-13) & (share < 64 * np.finfo(dtype).eps))[:1]:
        warn(
            f"float32 cannot resolve output {output} of y, which runs from {low[output]} to "
            f"{high[output]}. Subtract an offset, or {x64_advice()}."
        )


def _may_round(array: AnyArray, dtype: np.dtype) -> bool:
    """Whether a cast to ``dtype`` may change a value. Of integers, only the largest is read."""
    if not jnp.issubdtype(array.dtype, jnp.integer):
        return not np.can_cast(array.dtype, dtype)
    if not padding.stays_on_device(array):
        return True
    return max(int(array.max()), -int(array.min())) > 1 / np.finfo(dtype).eps


def _cast_points(
    points: AnyArray | Grid, dtype: np.dtype, weights: AnyArray | None
) -> tuple[AnyArray | Grid, np.dtype]:
    """Cast the points, in float64 after all if only that can tell them apart."""
    grid = isinstance(points, Grid)
    hosts = []
    for leaf in jax.tree.leaves(points):
        if _may_round(leaf, dtype) and not is_traced(leaf) and on_this_host(leaf):
            host = np.asarray(leaf).reshape(len(leaf), -1)
            if not grid and weights is not None and not is_traced(weights):
                host = host[np.asarray(weights).reshape(len(host), -1).any(axis=1)]
            hosts.append(host)
    if any(len(coarse_columns(host, dtype)) for host in hosts):
        dtype = working_dtype()
        for host in hosts:
            check_resolved(host, dtype, "a Grid axis" if grid else "x")

    def convert(leaf: AnyArray) -> AnyArray:
        rounded = cast(leaf, dtype, "x")
        if is_traced(leaf) and jnp.issubdtype(leaf.dtype, jnp.integer):
            # Traced integers cannot raise, so those that rounding blurs become NaN.
            moved = jnp.abs((rounded.astype(leaf.dtype) - leaf).astype(dtype)).max(axis=0)
            spread = rounded.max(axis=0) - rounded.min(axis=0)
            varies = leaf.max(axis=0) > leaf.min(axis=0)
            return jnp.where((varies & (moved > MAX_ROUNDING * spread))[None], jnp.nan, rounded)
        return rounded

    return jax.tree.map(convert, points), dtype


def valid_weights(weights: Array) -> Array:
    """For each column of ``(N, G)`` weights, whether it defines a fit."""
    return ((weights >= 0) & (weights < np.inf)).all(axis=0) & (weights > 0).any(axis=0)
