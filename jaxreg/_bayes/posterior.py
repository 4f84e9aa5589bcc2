"""What a Bayesian fit knows of its own error."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxreg._bayes.backend import each, in_chunks, in_place
from jaxreg._bayes.basis import design, factors_of
from jaxreg._bayes.data import Summary
from jaxreg._bayes.evidence import Rows, condition
from jaxreg._bayes.learning import TermPrior
from jaxreg._bayes.levels import hidden_terms, hidden_values
from jaxreg._core import padding
from jaxreg._core.chunks import chunk_rows
from jaxreg._core.containers import Names
from jaxreg._core.control import stop_gradient
from jaxreg._core.convert import AnyArray, namespace
from jaxreg._core.linalg import matmul, norm
from jaxreg._core.transfers import entry_points
from jaxreg._model.batch import Immutable, over_batch
from jaxreg._model.query import evaluate_at
from jaxreg._space.domain import to_reference
from jaxreg._space.grid import Grid, as_rows, shape_of

# Empirical: with this many degrees of freedom, residuals are as likely signal as noise.
_FREEDOM_TO_TELL_NOISE = 5


class Covariance(NamedTuple):
    """The posterior covariance of one real output, on K terms and M rows."""

    basis: AnyArray  # (dim, degree + 1, degree + 1)
    factors: AnyArray  # (2, most factors, K), integers
    term_means: AnyArray  # (K,)
    deviations: AnyArray  # (K,), of the prior
    upper: AnyArray  # (K, M) and
    lower: AnyArray  # (M, M): the two blocks of Q in a `RidgeFactor`
    sway: AnyArray  # (K, P): how the doubt in the prior's parameters pulls on the mean
    constant_variance: AnyArray
    unit: AnyArray  # the noise of a new sample of typical weight, in the user's units
    noise: AnyArray  # the estimated noise at weight 1
    hidden: AnyArray | None = None  # from `levels.hidden_terms`

    def std(self, t: AnyArray) -> AnyArray:
        """The standard deviation at points ``(N, dim)`` of the reference box.

        For scaled terms z the variance is ``z^T (I - upper upper^T) z``. That difference would
        cancel; as Q has orthonormal columns, it is also a sum of squares. The doubt in the
        prior adds to it, to first order.
        """
        xp = namespace(self, t)
        terms = design(self.basis, self.factors, t) - self.term_means[:, None]
        z = self.deviations[:, None] * terms
        seen = matmul(self.upper.T, z)
        unseen = z - matmul(self.upper, seen)
        parts = [unseen, matmul(self.lower, seen), matmul(self.sway.T, unseen)]
        if self.hidden is not None:
            parts.append(hidden_values(self.hidden, t).T)
        variance = self.constant_variance + sum(xp.square(part).sum(axis=0) for part in parts)
        return self.unit * xp.sqrt(variance)


class Estimate(NamedTuple):
    """One real output's posterior. The mean is in the orthonormal basis and the user's units."""

    constant: AnyArray
    coefficients: AnyArray  # (K,)
    covariance: Covariance


def student_factor(freedom: AnyArray) -> AnyArray:
    """The noise level is itself estimated, which makes the posterior Student's t.

    Its standard deviation is ``sqrt(n / (n - 2))``. Below 3 degrees of freedom there is none, and
    that of 3 stands in.
    """
    xp = namespace(freedom)
    n = xp.maximum(freedom, 3)
    return xp.sqrt(n / (n - 2))


def unresolved_share(rows: Rows, effective_terms: AnyArray) -> AnyArray:
    """The share of the noise variance that may in truth be a part of the function.

    A few samples of a wavy function look like noise, and the likelihood cannot tell the two apart.
    The doubt fades with the degrees of freedom that the fit leaves to the residuals.
    """
    left = namespace(rows).maximum(rows.freedom - effective_terms, 0)
    return 1 / (1 + (left / _FREEDOM_TO_TELL_NOISE) ** 2)


def estimate(
    summary: Summary,
    rows: Rows,
    basis: AnyArray,
    exponents: np.ndarray,
    levels: AnyArray,
    prior: TermPrior,
) -> Estimate:
    """The posterior, for the terms with these exponents and the constant."""
    xp = namespace(rows)
    belief = condition(rows, prior.deviations)
    coefficients = prior.deviations * belief.mean
    constant = rows.value_mean - (rows.term_means * coefficients).sum()
    # One sample says nothing of the noise.
    noise = xp.where(rows.freedom > 0, summary.unit * xp.sqrt(belief.noise_variance), xp.inf)
    signal_to_noise = stop_gradient(summary.variance / belief.noise_variance)
    covariance = Covariance(
        basis,
        xp.asarray(factors_of(exponents)),
        rows.term_means,
        prior.deviations,
        belief.factor.basis,
        belief.factor.inverse,
        prior.doubt * (belief.mean / xp.sqrt(belief.noise_variance))[:, None],
        1 / summary.total_weight + unresolved_share(rows, prior.effective_terms),
        noise * student_factor(rows.freedom),
        noise * xp.sqrt(summary.typical_weight),
        hidden_terms(levels, xp.sqrt(signal_to_noise)),
    )
    unit = summary.unit
    return Estimate(summary.offset + unit * constant, unit * coefficients, covariance)


@dataclasses.dataclass(frozen=True)
class Layout:
    """The static part of a posterior."""

    output_shape: tuple[int, ...]
    elementwise: bool
    names: Names


@jax.tree_util.register_pytree_node_class
@entry_points
class Posterior(Immutable):
    """The uncertainty of a fit, from ``fit_bayesian(..., full=True)``. It is an immutable pytree.

    For a complex output, the variances of the real and the imaginary part are added.
    """

    __slots__ = ("_box", "_columns", "_layout", "_noise")
    _layout: Layout
    _columns: Covariance  # stacked over the real columns
    _box: Array
    _noise: Array

    def tree_flatten(self) -> tuple[tuple[Covariance, Array, Array], Layout]:
        return (self._columns, self._box, self._noise), self._layout

    @classmethod
    def tree_unflatten(cls, layout: Layout, leaves: tuple[object, ...]) -> "Posterior":
        posterior = object.__new__(cls)
        fields = zip(("_layout", "_columns", "_box", "_noise"), (layout, *leaves), strict=True)
        for name, value in fields:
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
        """For each output, the standard deviation of the noise in a sample of weight 1.

        It includes whatever the terms cannot express, and is infinite after a fit to one sample.
        """
        return self._noise

    @property
    def _typical_noise(self) -> AnyArray:
        """The spread of a new measurement about the function, if its weight is like the others'."""
        return by_output(np.asarray(self._columns.unit), self._layout.output_shape)

    def std(self, x: ArrayLike | Grid) -> Array:
        """The standard deviation of the function's value at ``x``, shaped like ``poly(x)``.

        The truth lies within 1.96 of these of ``poly(x)`` at about 95% of the points. For the
        spread of a new measurement, take ``hypot(std(x), noise)``.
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
            return _std_at(*arrays, shape=self._layout.output_shape)
        with np.errstate(over="ignore", invalid="ignore"):  # as JAX is, at infinite points
            values = _std_at(*padding.nearby(arrays), shape=self._layout.output_shape)
            return jax.device_put(values.astype(jax.tree.leaves(points)[0].dtype))

    def __repr__(self) -> str:
        return f"Posterior(noise={self._noise})"


def by_output(values: AnyArray, shape: tuple[int, ...]) -> AnyArray:
    """From standard deviations ``(..., columns)`` to those of the outputs, ``(..., *shape)``."""
    parts = values.reshape(*values.shape[:-1], *shape, values.shape[-1] // math.prod(shape))
    if parts.shape[-1] == 1:
        return parts[..., 0]
    return np.hypot.reduce(parts, -1) if isinstance(parts, np.ndarray) else norm(parts, -1)


@in_place("shape")
def _std_at(columns: Covariance, box: Any, points: Any, *, shape: tuple[int, ...]) -> Any:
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
