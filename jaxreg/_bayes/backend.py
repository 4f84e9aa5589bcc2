"""Passes over the samples of a plain call, written once for the host and for an accelerator.

NumPy arrays are worked on in NumPy, in float64, and compile nothing. JAX arrays stay where they
are, in their own precision, and only small results are fetched.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxreg._core.chunks import map_rows, side_by_side
from jaxreg._core.convert import AnyArray, PyTree, namespace
from jaxreg._core.kernel import per_platform
from jaxreg._core.ragged import pick
from jaxreg._core.sharding import compiled

P = ParamSpec("P")
T = TypeVar("T")


def _in_double(tree: T) -> T:
    def widen(leaf: ArrayLike) -> np.ndarray:
        array = np.asarray(leaf)
        return array.astype(np.float64, copy=False) if array.dtype.kind == "f" else array

    return jax.tree.map(widen, tree)


def fetch(tree: PyTree) -> PyTree:
    """A pytree of small arrays on the host, with the floats in float64."""
    return _in_double(jax.device_get(tree))


def in_place(*static: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Run a function where its arrays are: in NumPy, or compiled, with these static keywords."""

    def decorate(f: Callable[P, T]) -> Callable[P, T]:
        program = compiled(*static)(per_platform(f))

        @functools.wraps(f)
        def call(*args: P.args, **options: P.kwargs) -> T:
            if namespace(args) is np:
                return f(*_in_double(args), **options)
            return program(*args, **options)

        return call

    return decorate


def each(f: Callable[[T], AnyArray], items: T) -> AnyArray:
    """``vmap`` for a function that gives one array."""
    if namespace(items) is not np:
        return side_by_side(f, items)
    return np.stack([f(pick(items, i)) for i in range(len(jax.tree.leaves(items)[0]))])


def in_chunks(f: Callable[[T], AnyArray], rows: T, size: int) -> AnyArray:
    """`chunks.map_rows` for a function that gives one array."""
    if namespace(rows) is not np:
        return map_rows(f, rows, size)
    starts = range(0, len(jax.tree.leaves(rows)[0]) or 1, size)
    return np.concatenate([f(pick(rows, np.s_[start : start + size])) for start in starts])  # type: ignore[arg-type]
