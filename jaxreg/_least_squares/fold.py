"""Folds: passes over all samples that hold only one chunk of them at a time."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Generic, NamedTuple, Protocol, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core.control import fori_loop
from jaxreg._core.convert import AnyArray, namespace
from jaxreg._least_squares.design import Design

T = TypeVar("T")
D = TypeVar("D", bound=Design, covariant=True)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Chunk(Generic[D]):
    """Some samples, safe to multiply by their weights. Padding has weight 0."""

    design: D
    y: AnyArray  # (n, M)
    w: AnyArray | None  # (n,), or (n, M) where the columns have their own
    missing: AnyArray | None = None  # (n, M): values that were NaN or infinite, at weight 0

    def weigh(self, values: AnyArray) -> Array:
        """``W values``, for values ``(n, M)``."""
        xp = namespace(values, self.w)
        if self.w is None:
            return xp.asarray(values)
        return xp.multiply(values, self.w if self.w.ndim == values.ndim else self.w[..., None])

    def residuals(self, coefficients: Array) -> AnyArray:
        """``y - R c``. It is 0 where y is missing, for the sake of the derivative in w."""
        residuals = self.y - self.design.apply(coefficients)
        if self.missing is None:
            return residuals
        return namespace(residuals).where(self.missing, 0, residuals)


C = TypeVar("C", bound=Chunk[Design], covariant=True)


class Fold(Protocol[D]):
    """The samples of a problem, with designs of the kind D."""

    def sum(self, f: Callable[[Chunk[D]], T]) -> T:
        """The sum over the chunks of ``f``, which gives a pytree of arrays."""


class Whole(NamedTuple, Generic[D]):
    """Samples that make one chunk, whose design then serves every pass."""

    chunk: Chunk[D]

    def sum(self, f: Callable[[Chunk[D]], T]) -> T:
        return f(self.chunk)


class Sequential(NamedTuple, Generic[C]):
    """Chunks that are read one after another, by number.

    Their count may be traced, as for the samples in a window; reverse mode cannot pass through
    that. A Python number makes the loop a Python one, for NumPy arrays on the host;
    it must be at least 1.
    """

    chunks: Array | int
    read: Callable[[Array], C]

    def scan(self, step: Callable[[T, C], T], initial: T) -> T:
        """Carry a state through the chunks."""
        return fori_loop(self.chunks, lambda number, state: step(state, self.read(number)), initial)

    def sum(self, f: Callable[[C], T]) -> T:
        add = partial(jax.tree.map, lambda a, b: a + b)
        if isinstance(self.chunks, int):
            numbers = cast(Iterable[Array], range(self.chunks))
            return reduce(add, (f(self.read(number)) for number in numbers))
        # Under jit, f is traced once for both its shapes and the loop.
        part = jax.jit(lambda number: f(self.read(number)), inline=True)
        zeros = jax.tree.map(jnp.zeros_like, part.eval_shape(jnp.int32(0)))
        return fori_loop(self.chunks, lambda number, total: add(total, part(number)), zeros)
