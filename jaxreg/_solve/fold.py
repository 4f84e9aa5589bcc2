"""Folds: passes over all samples that hold only one chunk of them at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

from jax import Array

from jaxreg._core.convert import AnyArray, namespace

T = TypeVar("T")


class Chunk(NamedTuple):
    """Some samples, safe to multiply by their weights. Padding has weight 0."""

    design: Any  # a `Design`, of the kind that its fold makes
    y: AnyArray  # (n, M)
    w: AnyArray | None  # (n,)
    missing: AnyArray | None = None  # (n, M): values that were NaN or infinite, at weight 0

    def weigh(self, values: AnyArray) -> Array:
        """``W values``, for values ``(n, M)``."""
        xp = namespace(values, self.w)
        return xp.asarray(values) if self.w is None else xp.multiply(values, self.w[..., None])

    def residuals(self, coefficients: AnyArray) -> Array:
        """``y - R c``. It is 0 where y is missing, for the sake of the derivative in w."""
        residuals = self.y - self.design.apply(coefficients)
        if self.missing is None:
            return residuals
        return namespace(residuals).where(self.missing, 0, residuals)


class Fold(Protocol):
    """The samples of a problem."""

    def sum(self, f: Callable[[Chunk], T]) -> T:
        """The sum over the chunks of ``f``, which gives a pytree of arrays."""


class Whole(NamedTuple):
    """Samples that make one chunk, whose design then serves every pass."""

    chunk: Chunk

    def sum(self, f: Callable[[Chunk], T]) -> T:
        return f(self.chunk)
