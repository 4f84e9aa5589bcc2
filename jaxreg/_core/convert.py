"""Turn whatever users pass into numeric arrays, or say why that cannot be done."""

import itertools
import math
import numbers
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxreg._core import containers
from jaxreg._core.platform import x64_advice
from jaxreg._core.warn import warn

# Host data stays in NumPy until its dtype is settled, so that rounding can be noticed.
AnyArray: TypeAlias = jax.Array | np.ndarray
PyTree: TypeAlias = Any  # arrays in any nesting of containers
Mask: TypeAlias = np.ndarray | None
T = TypeVar("T")

_LISTS = {list, tuple}


# Rounding may move a point by at most this share of the range of its column.
MAX_ROUNDING = 2.0**-12


class Namespace(ModuleType):
    """The type of ``numpy`` and ``jax.numpy`` alike: functions that both spell the same.

    It is for one formula in either library. Where the algorithms differ, they have their own names.
    """

    linalg: "Namespace"
    inf: float
    nan: float

    def __getattr__(self, name: str) -> Callable[..., Any]:
        raise AttributeError(name)


def namespace(*trees: PyTree) -> Namespace:
    """``jax.numpy`` if any leaf is a JAX array, and otherwise ``numpy``."""
    in_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees))
    return jnp if in_jax else np  # type: ignore[return-value]


def is_traced(*trees: PyTree) -> bool:
    """Whether any leaf is a JAX tracer, whose value cannot be inspected."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def as_numeric(value: object, name: str, *, real: bool = False) -> AnyArray:
    """Convert to a numeric array without rounding. Masked entries become NaN."""
    return as_masked(value, name, real=real)[0]


def as_masked(value: object, name: str, *, real: bool = False) -> tuple[AnyArray, Mask]:
    """`as_numeric`, and which entries were masked, if any were."""
    array, mask = (value, None) if isinstance(value, jax.Array) else _unwrap(value, name)
    if real and jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(
            f"{name} must be real, but has dtype {array.dtype}. Take its real part, or treat "
            "the real and imaginary parts as separate real variables."
        )
    return array, mask


def _unwrap(value: containers.Labelled, name: str) -> tuple[AnyArray, Mask]:
    if type(value) in (np.ndarray, float, int):
        return _from_host(value, name), None
    columns = containers.frame_columns(value)
    if columns and not containers.is_pandas(value):
        # Such frames would turn dates into numbers on the way to one common dtype.
        return _stack([_unwrap(value[column], name) for column in columns], name, axis=-1)
    if isinstance(value, list | tuple) and _holds_containers(value):
        return _stack([_unwrap(part, name) for part in value], name, axis=0)
    if unit := containers.unit_of(value):
        warn(
            f"{name} has the unit {unit}, which is dropped: models know only numbers. Use the same "
            "unit in every call, and pass the bare values to silence this."
        )
    mask = containers.mask_of(value)
    array = _from_host(value if mask is None else containers.under_mask(value), name)
    if mask is None or not mask.any():
        return array, None
    return np.where(mask, np.nan, array), np.broadcast_to(mask, array.shape)


def _holds_containers(parts: Sequence[object]) -> bool:
    """Whether a list holds masks or units, which NumPy would drop or refuse."""
    kinds = set(map(type, parts))
    if any(hasattr(kind, "unit") or hasattr(kind, "mask") for kind in kinds):
        return True
    nested = [part for part in parts if isinstance(part, list | tuple)] if kinds & _LISTS else []
    return bool(nested) and _holds_containers(list(itertools.chain.from_iterable(nested)))


def _stack(parts: list[tuple[AnyArray, Mask]], name: str, axis: int) -> tuple[AnyArray, Mask]:
    array = _from_host([values for values, _ in parts], name)
    if all(mask is None for _, mask in parts):
        return (array.T if axis else array), None
    masks = [np.zeros(values.shape, bool) if mask is None else mask for values, mask in parts]
    return (array.T if axis else array), np.stack(masks, axis)


def _from_host(value: containers.Labelled, name: str) -> AnyArray:
    try:
        array = np.asarray(value)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(value)
    except ValueError as error:
        shapes = [np.shape(part) for part in value[:4]]
        raise ValueError(
            f"{name} is ragged: its first parts have shapes {shapes}. Give one rectangular "
            "array; the axes of a tensor grid go in jaxreg.Grid(axis0, axis1, ...)."
        ) from error
    if array.dtype.kind == "O":
        array = _from_objects(array, name)
    if array.dtype.kind in "mMSUT":
        raise _not_numeric(name, str(array.dtype))
    if array.dtype.names is not None:
        raise TypeError(
            f"{name} is a structured array. Convert it with "
            "numpy.lib.recfunctions.structured_to_unstructured."
        )
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def _from_objects(array: np.ndarray, name: str) -> np.ndarray:
    """Read an object array, as pandas makes from mixed or nullable columns."""
    items = [
        np.nan if item is None or type(item).__name__ == "NAType" else item for item in array.flat
    ]
    kinds = set(map(type, items))
    for kind in kinds:
        if not issubclass(kind, numbers.Number | np.bool_) or kind is np.timedelta64:
            raise _not_numeric(name, kind.__name__)
    is_complex = any(issubclass(kind, complex | np.complexfloating) for kind in kinds)
    return np.array(items, dtype=complex if is_complex else float).reshape(array.shape)


def _not_numeric(name: str, kind: str) -> TypeError:
    return TypeError(
        f"{name} must hold numbers, but holds {kind}. Convert dates to elapsed time, as in "
        '(t - t.min()) / np.timedelta64(1, "s"), numeric strings with .astype(float), and '
        "sparse matrices with .toarray(); encode categories as numbers."
    )


def working_dtype(*arrays: AnyArray | None) -> np.dtype:
    """The real dtype to compute in: JAX's promotion of the floats, and at least float32."""
    sizes = [
        jnp.finfo(array.dtype).bits
        for array in arrays
        if array is not None
        and jnp.issubdtype(array.dtype, jnp.inexact)
        and not getattr(array, "weak_type", False)
    ]
    widest = np.float32 if sizes and max(sizes) <= 32 else np.float64
    return np.dtype(jax.dtypes.canonicalize_dtype(widest))


def cast(array: AnyArray, dtype: np.dtype, name: str) -> AnyArray:
    """Cast to the real ``dtype``, or to its complex partner for complex data."""
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        dtype = np.result_type(dtype, np.complex64)
    if array.dtype == dtype and not getattr(array, "weak_type", False):
        return array
    try:
        with np.errstate(over="raise"):
            return array.astype(dtype)
    except FloatingPointError:
        raise ValueError(
            f"{name} holds values too large for {dtype}. Rescale it, or {x64_advice()}."
        ) from None


def coarse_columns(points: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The columns of ``points`` (N, dim) whose spread is lost when rounded to ``dtype``."""
    if not points.size or points.dtype == dtype or points.dtype.kind == "b":
        return np.zeros(0, int)
    exact = points if points.dtype.kind == "f" else points.astype(np.longdouble)
    with np.errstate(all="ignore"):
        exact = np.where(np.isfinite(exact), exact, np.nan)
        spread = np.fmax.reduce(exact, axis=0) - np.fmin.reduce(exact, axis=0)
        moved = np.fmax.reduce(np.abs(exact.astype(dtype) - exact), axis=0)
        return np.flatnonzero((spread > 0) & (moved > MAX_ROUNDING * spread))


def check_resolved(points: np.ndarray, dtype: np.dtype, name: str) -> None:
    """Raise if rounding to ``dtype`` would blur a column of ``points``, as with timestamps."""
    for column in coarse_columns(points, dtype)[:1]:
        values = points[:, column]
        remedy = "" if dtype == np.float64 else f", or {x64_advice()}"
        raise ValueError(
            f"{dtype} cannot resolve column {column} of {name}, which runs from "
            f"{np.nanmin(values)} to {np.nanmax(values)}. Subtract an offset or rescale "
            f"it{remedy}."
        )


def check_option(name: str, value: object, options: Sequence[str]) -> None:
    """Raise unless ``value`` is one of the strings in ``options``."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"Unknown {name} {value!r}. Use one of {', '.join(map(repr, options))}.")


def read_amount(given: object, name: str, *, positive: bool = False, advice: str = ".") -> AnyArray:
    """One number. Unless traced, it must be finite and at least 0, or above 0 if ``positive``."""
    value = as_numeric(given, name, real=True)

    def is_allowed(number: float) -> bool:
        return 0 < number < math.inf or (number == 0 and not positive)

    if value.ndim or not (is_traced(value) or is_allowed(float(value))):
        bound = "above 0" if positive else "of at least 0"
        raise ValueError(f"{name} is {given!r}. Use one finite number {bound}{advice}")
    return value


def static_integers(value: object, name: str) -> np.ndarray:
    """Read non-negative whole numbers that fix array shapes, and so cannot be traced."""
    if is_traced(value):
        raise TypeError(
            f"{name} is traced, but it fixes array shapes and must be a Python value. Close over "
            "it, or list it in static_argnames of jax.jit."
        )
    array = np.asarray(value)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be made of non-negative integers, not {value!r}.")
    bad = ~np.isfinite(array) | (array < 0) | (array != np.floor(array))
    if bad.any():
        raise ValueError(f"{name} holds {array[bad][0]}. Use non-negative integers.")
    return np.minimum(array.astype(np.float64), 2.0**62).astype(np.int64)


def static_integer(value: object, name: str, minimum: int = 0) -> int:
    """Read one static whole number of at least ``minimum``."""
    array = static_integers(value, name)
    if array.ndim or array < minimum:
        raise ValueError(f"{name} is {value!r}. Use one integer of at least {minimum}.")
    return int(array)


def in_available_precision(arrays: T, boxes: Sequence[np.ndarray], what: str) -> T:
    """The NumPy arrays of a stored model, rounded with a warning if float64 is switched off.

    ``boxes`` are those of them, shaped ``(..., 2, dim)``, that float32 must then resolve.
    """
    dtype = working_dtype()
    if dtype == np.float64 or not any(map(is_double, jax.tree.leaves(arrays))):
        return arrays
    for box in filter(is_double, boxes):
        check_resolved(np.moveaxis(box, -2, 0).reshape(2, -1), dtype, f"the domain of {what}")
    warn(
        f"{what} holds float64 numbers, which are rounded to float32. To keep them, {x64_advice()}."
    )
    return jax.tree.map(lambda a: cast(a, dtype, what) if is_double(a) else a, arrays)


def is_double(array: object) -> bool:
    """Whether this is an array that needs ``jax_enable_x64``."""
    return str(getattr(array, "dtype", None)) in ("float64", "complex128")
