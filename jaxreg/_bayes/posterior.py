"""What a Bayesian fit knows of its own error."""

import dataclasses
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxreg._bayes.backend import each, in_chunks, in_place
from jaxreg._bayes.covariance import Covariance
from jaxreg._bayes.draws import Mean, draw_series, read_key
from jaxreg._core import limits, padding
from jaxreg._core.chunks import chunk_rows
from jaxreg._core.containers import Names
from jaxreg._core.convert import AnyArray, namespace, static_integer
from jaxreg._core.linalg import norm
from jaxreg._core.transfers import entry_points
from jaxreg._model.batch import Immutable, over_batch
from jaxreg._model.polynomial import Form, Polynomial, assemble
from jaxreg._model.query import evaluate_at
from jaxreg._space.domain import to_reference
from jaxreg._space.grid import Grid, as_rows, shape_of
from jaxreg._space.index_set import IndexSet


@dataclasses.dataclass(frozen=True)
class Layout:
    """The static part of a posterior."""

    output_shape: tuple[int, ...]
    elementwise: bool
    names: Names
    indices: IndexSet | None = None  # the terms of a draw


@jax.tree_util.register_pytree_node_class
@entry_points
class Posterior(Immutable):
    """The uncertainty of a fit, from ``fit_bayesian(..., full=True)``. It is an immutable pytree.

    For a complex output, the variances of the real and the imaginary part are added.
    """

    __slots__ = ("_box", "_columns", "_layout", "_mean", "_noise")
    _layout: Layout
    _columns: Covariance  # stacked over the real columns
    _box: Array
    _noise: Array
    _mean: Mean | None  # Pickles and checkpoints from before `sample` lack this last child.

    def tree_flatten(self) -> tuple[tuple[Covariance, Array, Array, Mean | None], Layout]:
        return (self._columns, self._box, self._noise, self._mean), self._layout

    @classmethod
    def tree_unflatten(cls, layout: Layout, leaves: tuple[object, ...]) -> "Posterior":
        posterior = object.__new__(cls)
        names = "_layout", "_columns", "_box", "_noise", "_mean"
        for name, value in itertools.zip_longest(names, (layout, *leaves)):
            object.__setattr__(posterior, name, value)
        return posterior

    def _domains(self) -> list[AnyArray]:
        return [self._box]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of a batch of posteriors from ``vmap``; they lead every result too."""
        return self._box.shape[:-2]

    @property
    def noise(self) -> Array:
        """The standard deviation of the noise in a sample of weight 1, of shape ``out``.

        It includes whatever the terms cannot express, and is infinite after a fit to one sample.
        """
        return self._noise

    @property
    def _typical_noise(self) -> AnyArray:
        """The spread of a new measurement about the function, if its weight is like the others'."""
        return by_output(np.asarray(self._columns.unit), self._layout.output_shape)

    def std(self, x: ArrayLike | Grid) -> Array:
        """The standard deviation of the function's value at ``x``.

        The truth lies within 1.96 of these of ``poly(x)`` at about 95% of the points. For the
        spread of a new measurement, take ``hypot(std(x), noise)``.

        Args:
            x: Points ``(..., dim)`` or a `Grid`, as the fitted polynomial ``poly`` takes them.

        Returns:
            A real array shaped like ``poly(x)``.

        Raises:
            ValueError: If the points do not have ``dim`` coordinates.
        """
        return evaluate_at(
            self._std,
            x,
            self._box.shape[-1],
            elementwise=self._layout.elementwise,
            like=self._box,
            names=self._layout.names,
            width=math.prod(self._noise.shape),
            batch_ndim=len(self.batch_shape),
        )

    @over_batch
    def _std(self, points: AnyArray | Grid) -> Array:
        arrays = self._columns, self._box, points
        # Each fit has its own number of terms, so on a CPU a plain call would compile for each.
        if not padding.is_plain(arrays) or padding.stays_on_device(arrays):
            return jnp.asarray(_std_at(*arrays, shape=self._layout.output_shape))
        with np.errstate(over="ignore", invalid="ignore"):  # as JAX is, at infinite points
            values = _std_at(*padding.nearby(arrays), shape=self._layout.output_shape)
            return jax.device_put(values.astype(jax.tree.leaves(points)[0].dtype))

    def sample(self, key: Array, count: int) -> Polynomial:
        """Draw a batch of ``count`` polynomials that the samples leave plausible.

        They are Gaussian and independent. At any ``x`` their mean is the fit, and their standard
        deviation is `std`. So whatever is computed from each gets error bars: a slope, an integral
        or the place of a minimum. Outputs are independent, as are real and imaginary parts.

        Args:
            key: One key from ``jax.random.key``.
            count: How many to draw; static under ``jit``. Its axis follows `batch_shape`.

        Returns:
            A `Polynomial` that is a batch, as from ``vmap``. It may have terms that the fit left
            out as too uncertain.

        Raises:
            TypeError: If ``key`` is not a JAX random key.
            ValueError: For several keys, draws that need more than 2^30 numbers, or a posterior
                that was stored without its fit.

        Example:
            >>> x = np.linspace(0, 1, 50)
            >>> y = x**2 + np.random.default_rng(0).normal(0, 0.01, 50)
            >>> posterior = jaxreg.fit_bayesian(x, y, full=True)[1]
            >>> areas = posterior.sample(jax.random.key(0), 1000).integrate()
            >>> round(float(areas.mean()), 2), round(float(areas.std()), 3)
            (0.33, 0.001)
        """
        key = read_key(key)
        count = static_integer(count, "count")
        if not self._has_mean:
            raise ValueError(
                "This posterior was stored by a release that did not keep the fit with it, so it "
                "cannot be sampled. Call fit_bayesian(..., full=True) again."
            )
        size = count * sum(array.size for array in jax.tree.leaves(self._mean))
        remedy = "Draw fewer at a time."
        limits.check_size("The draws need {} numbers", size, limits.MAX_MATRIX_ENTRIES, remedy)
        return self._sample(key, count)

    @property
    def _has_mean(self) -> bool:
        return bool(jax.tree.leaves(self._mean))

    def _sample(self, key: Array, count: int) -> Polynomial:
        if self.batch_shape:
            keys = jax.random.split(key, self.batch_shape[0])
            return jax.vmap(lambda one, key: one._sample(key, count))(self, keys)
        layout = self._layout
        assert layout.indices is not None
        columns = draw_series(self._columns, self._mean, key, indices=layout.indices, count=count)
        parts = jnp.asarray(_parts(columns, layout.output_shape))
        series = lax.complex(parts[..., 0], parts[..., 1]) if parts.shape[-1] > 1 else parts[..., 0]
        form = Form(
            layout.indices, len(layout.output_shape), layout.elementwise, names=layout.names
        )
        return assemble(form, series, jnp.broadcast_to(self._box, (count, *self._box.shape)))

    def __repr__(self) -> str:
        return f"Posterior(noise={self._noise})"


def _parts(values: AnyArray, shape: tuple[int, ...]) -> AnyArray:
    """From ``(..., columns)`` to ``(..., *shape, parts)``: a complex output has two parts."""
    return values.reshape(*values.shape[:-1], *shape, values.shape[-1] // math.prod(shape))


def by_output(values: AnyArray, shape: tuple[int, ...]) -> AnyArray:
    """From standard deviations ``(..., columns)`` to those of the outputs, ``(..., *shape)``."""
    parts = _parts(values, shape)
    if parts.shape[-1] == 1:
        return parts[..., 0]
    return np.hypot.reduce(parts, -1) if isinstance(parts, np.ndarray) else norm(parts, -1)


@in_place("shape")
def _std_at(
    columns: Covariance, box: AnyArray, points: AnyArray | Grid, *, shape: tuple[int, ...]
) -> AnyArray:
    xp = namespace(points)
    rows = as_rows(points, xp)
    columns, box = jax.tree.map(
        lambda a: a.astype(rows.dtype, copy=False) if a.dtype.kind == "f" else a, (columns, box)
    )

    def part(chunk: Array) -> Array:
        t = to_reference(chunk, box)
        values = each(lambda column: column.std(t), columns).T
        return xp.where(xp.isnan(t).any(axis=1, keepdims=True), np.nan, values)

    values = in_chunks(part, rows, chunk_rows(4 * columns.deviations.size))
    return by_output(values.reshape(*shape_of(points), values.shape[1]), shape)
