"""A regression task: samples with a domain and a ridge, as `fit` and the diagnostics take them."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core import limits, padding
from jaxreg._core.convert import AnyArray, as_numeric, cast, is_traced
from jaxreg._core.linalg import nan_unless
from jaxreg._fit import faults
from jaxreg._fit.samples import Samples, read_samples, valid_weights
from jaxreg._solve import separable
from jaxreg._solve.problem import Problem
from jaxreg._space.domain import as_box
from jaxreg._space.grid import Grid
from jaxreg._space.index_set import IndexSet, as_index_set
from jaxreg._space.names import variable_names


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Task:
    """Checked arguments. ``ridged`` says whether the ridge may be positive."""

    samples: Samples
    domain: Any
    ridge: Any
    ridged: bool = dataclasses.field(metadata={"static": True})

    def terms(self, degree: Any, p: float) -> IndexSet:
        """Read the degree, and check that there are enough samples for it."""
        if isinstance(degree, str):
            raise TypeError(
                f"degree is {degree!r}, which only jaxreg.fit can choose. Fit first, and pass the "
                "model's index_set."
            )
        indices = as_index_set(degree, self.samples.dim, p)
        if not self.ridged:
            faults.check_enough(self.samples.count, indices, p)
        return indices

    def separates(self, indices: IndexSet) -> bool:
        """Whether the task can be solved axis by axis."""
        x, plain = self.samples.x, self.samples.weights is None and not self.ridged
        return isinstance(x, Grid) and plain and separable.suits(indices, x)

    def padded(self, indices: IndexSet | None = None) -> "Task":
        """In a plain call, the task in one of a few shapes. A grid stays one if it `separates`."""
        if not padding.is_plain(self.domain, self.ridge):
            return self
        as_grid = indices is not None and self.separates(indices)
        task = dataclasses.replace(self, samples=self.samples.padded(as_grid=as_grid))
        return self if as_grid and not task.separates(indices) else task  # type: ignore[arg-type]

    def without_starved(self, indices: IndexSet) -> "Task":
        """The task in which outputs with too few samples for these terms are NaN; it warns."""
        samples = faults.set_aside(self.samples, 1 if self.ridged else len(indices))
        return dataclasses.replace(self, samples=samples)

    def box(self) -> Array:
        """The domain, or else the box around the samples."""
        return self.samples.bounding_box() if self.domain is None else self.domain

    def over_groups(self, f: Callable[[Problem, Array], Any], box: Array) -> Any:
        """Stack ``f(problem, scale)`` over the groups of outputs that share their weights.

        The problem's weights and ridge are divided by ``scale``, which keeps sums in range.
        """
        points, values, weights = self.samples.grouped()

        def group(y: Array, w: Array | None) -> Any:
            valid, scale = self.ridge >= 0, jnp.ones((), box.dtype)
            if w is not None:
                valid, scale = valid & valid_weights(w[:, None])[0], lax.stop_gradient(w.max())
            # A NaN box spoils every result, and keeps the slower routes from running.
            spoilt = nan_unless(valid, box)
            scaled = None if w is None else w / scale
            return f(Problem(points, y, scaled, spoilt, self.ridge / scale), scale)

        if values.shape[1] > 1:
            return jax.vmap(group, in_axes=1)(values, weights)
        result = group(values[:, 0], None if weights is None else weights[:, 0])
        return jax.tree.map(lambda a: a[None], result)


def read_task(x: Any, y: Any, weights: Any, domain: Any, ridge: Any) -> Task:
    """Read the arguments that all global fits share."""
    samples = read_samples(x, y, weights)
    box = None if domain is None else as_box(domain, samples.dim, samples.dtype, variable_names(x))
    penalty = read_ridge(ridge, samples.dtype)
    return Task(samples, box, penalty, is_traced(penalty) or bool(np.asarray(penalty) > 0))


def read_ridge(ridge: Any, dtype: np.dtype) -> AnyArray:
    """Read the ridge parameter; a traced one that is negative gives NaN later."""
    value = as_numeric(ridge, "ridge", real=True)
    if value.ndim or not (is_traced(value) or 0 <= float(value) < math.inf):
        raise ValueError(f"ridge is {ridge!r}. Use one finite number of at least 0.")
    return cast(value, dtype, "ridge")


def check_dense(indices: IndexSet) -> None:
    """Refuse a K x K factorisation that would not fit in memory."""
    limits.check_size(
        "This needs a dense factorisation for {} coefficients",
        len(indices),
        limits.MAX_DENSE_COEFFICIENTS,
        "Lower the degree or p, use jaxreg.fit_adaptive, or fit a Grid without weights or ridge.",
    )
