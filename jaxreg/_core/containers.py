"""What users' containers hold besides numbers: masks, units and labels.

No library of containers is imported. They are recognised by what their objects offer.
"""

from collections.abc import Hashable
from typing import Any, TypeAlias

import numpy as np

# What a user passes, which may be of pandas, xarray or polars. None of them is imported.
Labelled: TypeAlias = Any
Names: TypeAlias = tuple[str, ...] | None


def is_pandas(value: object) -> bool:
    """Whether this is a series or a frame with labelled axes, as in pandas."""
    return hasattr(type(value), "iloc") and hasattr(type(value), "axes")


def mask_of(value: object) -> np.ndarray | None:
    """The entries that a container hides, if it has a mask. In pandas, ``mask`` is a method."""
    mask = getattr(value, "mask", None)
    return np.asarray(mask) if getattr(mask, "dtype", None) == np.bool_ else None


def under_mask(value: object) -> object:
    """The values of a masked container, the hidden ones included."""
    for attribute in ("unmasked", "data"):
        if isinstance(inner := getattr(value, attribute, None), np.ndarray):
            return inner
    return value


def unit_of(value: object) -> str:
    """The physical unit of a quantity, as astropy, pint and unyt have them; else empty."""
    if hasattr(value, "dims"):  # xarray may wrap a quantity
        value = getattr(value, "data", None)
    unit = getattr(value, "unit", None)
    if unit is None and hasattr(type(value), "__array__"):
        unit = getattr(value, "units", None)
    # Dates have a string there, and a frame may have a column of that name.
    plain = unit is None or isinstance(unit, str) or hasattr(unit, "shape")
    return "" if plain or str(unit) == "dimensionless" else str(unit)


def frame_columns(value: object) -> list[Hashable] | None:
    """The labels of the columns, if ``value`` is a data frame or a table."""
    for attribute in ("column_names", "colnames", "columns"):
        if hasattr(type(value), attribute) or attribute in getattr(value, "__dict__", ()):
            return list(getattr(value, attribute))
    return None


def axis_labels(value: object) -> list[np.ndarray | None]:
    """The labels along each axis of a pandas or xarray object; empty for other containers."""
    if hasattr(value, "indexes") and hasattr(value, "dims"):
        indexes = [value.indexes.get(dim) for dim in value.dims]
    else:
        indexes = list(getattr(value, "axes", [])) if is_pandas(value) else []
    return [None if index is None else np.asarray(index) for index in indexes]


def axis_names(value: object) -> tuple[Hashable, ...]:
    """The name of each axis of a pandas or xarray object, or None for it; empty for others."""
    if is_pandas(value):
        return tuple(index.name for index in getattr(value, "axes", []))
    return tuple(getattr(value, "dims", ()))


def variable_name(value: object) -> str | None:
    """The name of the axis that a 1-D array of coordinates belongs to."""
    dims = list(getattr(value, "dims", ()))
    name = dims[0] if len(dims) == 1 and dims[0] != "dim_0" else getattr(value, "name", None)
    return name if isinstance(name, str) and name else None


def last_axis_names(value: object) -> Names:
    """The labels along the last axis as names, unless they repeat or merely count."""
    labels = frame_columns(value)
    if labels is None:
        last = (axis_labels(value) or [None])[-1]
        labels = [] if last is None else last.tolist()
    names = tuple(map(str, labels))
    counting = names == tuple(map(str, range(len(names))))
    return None if counting or len(set(names)) < len(names) else names


def select_columns(value: Labelled, positions: list[int]) -> Labelled:
    """The container with these entries of its last axis."""
    if is_pandas(value):
        return value.take(positions, axis=value.ndim - 1)
    labels = frame_columns(value)
    if labels is None:
        return value[..., positions]
    chosen = [labels[position] for position in positions]
    return value.select(chosen) if hasattr(value, "select") else value[chosen]
