"""A regression task: samples with a domain and a ridge, as `fit` and the diagnostics take them."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxreg._core import limits, padding
from jaxreg._core.convert import AnyArray, as_numeric, cast, is_traced, namespace, read_amount
from jaxreg._core.linalg import nan_unless
from jaxreg._input import faults
from jaxreg._input.constraint import Bound
from jaxreg._input.samples import Samples, read_samples
from jaxreg._space.domain import BoxLike, as_box, bounding_box
from jaxreg._space.grid import Grid
from jaxreg._space.index_set import IndexSet, as_index_set
from jaxreg._space.names import variable_names


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Task:
    """Checked arguments. ``ridged`` says whether the ridge may be positive."""

    samples: Samples
    domain: AnyArray | None  # (2, dim)
    ridge: AnyArray  # as `read_ridge` gives it
    ridged: bool = dataclasses.field(metadata={"static": True})
    bounds: tuple[Bound, ...] = ()  # from `through` and the constraints
    listed: int = dataclasses.field(default=0, metadata={"static": True})  # how many constraints
    robust: bool = dataclasses.field(default=False, metadata={"static": True})
    # Whether the weights of the slopes refer to the user's units, or are yet to be scaled.
    slopes_in_units: bool = dataclasses.field(default=False, metadata={"static": True})
    # Whether the fit hands on its dense factor, as the diagnostics need it.
    keeps_solution: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def pinned(self) -> int:
        """The number of values that are pinned at points, and so count as samples."""
        return sum(len(bound.values) for bound in self.bounds if bound.is_sample)

    @property
    def through_count(self) -> int:
        """The number of points in ``through``, which must not pass that of the terms."""
        return sum(len(bound.values) for bound in self.bounds if bound.source is None)

    @property
    def bound_points(self) -> list[AnyArray]:
        """The points of the bounds that have any, each ``(m, dim)``."""
        return [bound.at for bound in self.bounds if bound.at is not None]

    def equations(self, count: int) -> int:
        """What ``count`` samples amount to, with their slopes and the pinned values."""
        return count * (1 if self.samples.slopes is None else 1 + self.samples.dim) + self.pinned

    def terms(self, degree: ArrayLike | IndexSet, p: float) -> IndexSet:
        """Read the degree, and check that there are enough samples for it."""
        if isinstance(degree, str):
            raise TypeError(
                f"degree is {degree!r}, which only jaxreg.fit can choose. Fit first, and pass the "
                "model's index_set."
            )
        indices = as_index_set(degree, self.samples.dim, p)
        check_ridge(self.ridge, indices)
        if self.through_count > len(indices):
            raise ValueError(
                f"through has {self.through_count} points, but the polynomial has only "
                f"{len(indices)} coefficients. Remove points, or raise the degree."
            )
        if not self.ridged:
            faults.check_enough(self.equations(self.samples.count), indices, p)
        return indices

    @property
    def is_plain_grid(self) -> bool:
        """Whether the samples are a grid, and nothing couples its axes."""
        extras = self.samples.weights, self.samples.slopes
        plain = all(extra is None for extra in extras)
        plain &= not (self.ridged or self.robust or self.bounds or self.keeps_solution)
        return plain and isinstance(self.samples.x, Grid)

    def separates(self, indices: IndexSet) -> bool:
        """Whether the task can be solved axis by axis, with each axis's matrix factored whole."""
        if not self.is_plain_grid:
            return False
        sizes = zip(indices.degrees, self.samples.shape, strict=True)
        return all((degree + 1) * size <= limits.MAX_AXIS_ENTRIES for degree, size in sizes)

    def padded(self, indices: IndexSet | None = None) -> "Task":
        """In a plain call, the task in one of a few shapes. A grid stays one if it `separates`."""
        if not padding.is_plain(self.domain, self.ridge, self.bounds):
            return self
        as_grid = indices is not None and self.separates(indices)
        task = dataclasses.replace(self, samples=self.samples.padded(as_grid=as_grid))
        return self if as_grid and not task.separates(indices) else task  # type: ignore[arg-type]

    def without_starved(self, indices: IndexSet) -> "Task":
        """The task in which outputs with too few samples for these terms are NaN; it warns."""
        each = self.equations(1) - self.pinned
        needed = np.array(max(1, math.ceil((len(indices) - self.pinned) / each)))
        if is_traced(self.ridge):
            return self
        if self.ridged:
            held = holds_all_terms(self.ridge)
            needed = np.where(held, 0, 1).reshape(
                self.samples.output_shape if len(held) > 1 else ()
            )
        samples = faults.set_aside(self.samples, needed)
        return dataclasses.replace(self, samples=samples)

    def box(self) -> Array:
        """The domain, or else the box around the samples and the points of the bounds."""
        if self.domain is not None:
            return jnp.asarray(self.domain)
        box = self.samples.bounding_box()
        if self.samples.weights is not None:  # Without any weight there is no fit, on any box.
            unit = np.array([[-1], [1]], box.dtype)
            box = namespace(box).where((box[0] > box[1])[None], unit, box)
        if not self.bound_points:
            return box
        around = bounding_box(jnp.concatenate([box, *self.bound_points]), None, rounded=False)
        return nan_unless(jnp.isfinite(box).all(), around)


def read_task(
    x: ArrayLike | Grid,
    y: object,
    weights: ArrayLike | None,
    domain: BoxLike | None,
    ridge: ArrayLike,
) -> Task:
    """Read the arguments that all global fits share."""
    samples = read_samples(x, y, weights)
    box = None if domain is None else as_box(domain, samples.dim, samples.dtype, variable_names(x))
    penalty = read_ridge(ridge, samples.dtype, samples.output_shape)
    if penalty.shape[1:] > (1,):  # Such outputs share no factorisation.
        samples = samples.with_own_weights()
    return Task(samples, box, penalty, is_traced(penalty) or bool(np.asarray(penalty).any()))


def read_ridge(ridge: ArrayLike, dtype: np.dtype, output_shape: tuple[int, ...]) -> AnyArray:
    """One number, or a row for each term and a column for each output; either may be shared.

    A traced ridge that is negative gives NaN later.
    """
    given = padding.keep_concrete(as_numeric(ridge, "ridge", real=True))
    if not given.ndim:
        return cast(padding.keep_concrete(read_amount(ridge, "ridge")), dtype, "ridge")
    out = given.shape[1:]
    fits = len(out) == len(output_shape) and all(map(lambda a, b: a in (1, b), out, output_shape))
    if out and not fits:
        raise ValueError(
            f"ridge has shape {given.shape}, and the outputs have shape {output_shape}. Give one "
            "number, one for each term, (K,), or one for each term and output, (K, *out)."
        )
    if not is_traced(given) and not (host := np.asarray(given) >= 0).all():
        raise ValueError(
            f"ridge holds {np.asarray(given)[~host][0]}. Use numbers of at least 0; inf leaves a "
            "term out."
        )
    given = cast(given, dtype, "ridge")
    if math.prod(out) > 1:
        given = namespace(given).broadcast_to(given, (len(given), *output_shape))
    return given.reshape(len(given), math.prod(given.shape[1:]))


def check_ridge(ridge: AnyArray, indices: IndexSet | None) -> None:
    """Raise unless the ridge suits these terms, or with None, terms that are yet to be chosen."""
    if ridge.ndim and indices is None:
        raise ValueError(
            "A ridge for each term or output needs known terms. Give the degree, or one number."
        )
    if ridge.ndim and indices is not None and len(ridge) not in (1, len(indices)):
        raise ValueError(
            f"ridge has {len(ridge)} rows, but there are {len(indices)} terms. Give one for each "
            "row of jaxreg.index_set(dim, degree, p).exponents, or one number."
        )


def holds_all_terms(ridge: AnyArray) -> np.ndarray:
    """Whether a concrete ridge defines a fit without samples: one flag, or one for each output."""
    return np.atleast_2d(np.asarray(ridge)).min(axis=0) > 0


def check_dense(indices: IndexSet) -> None:
    """Refuse a K x K factorisation that would not fit in memory."""
    limits.check_size(
        "This needs a dense factorisation for {} coefficients",
        len(indices),
        limits.MAX_DENSE_COEFFICIENTS,
        "Lower the degree or p, use jaxreg.fit_adaptive, or fit a Grid without weights or ridge.",
    )
