"""A fit with its uncertainty, its leave-one-out errors and its evidence."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxreg._basis.transform import BASES, from_chebyshev
from jaxreg._core.chunks import side_by_side
from jaxreg._core.convert import AnyArray, as_numeric, cast, check_option, is_traced
from jaxreg._core.linalg import magnitude, matmul
from jaxreg._core.padding import trim
from jaxreg._core.sharding import compiled
from jaxreg._core.transfers import entry_point, entry_points
from jaxreg._diagnostics import hat
from jaxreg._diagnostics import solved as programs
from jaxreg._diagnostics.factor import read
from jaxreg._diagnostics.solved import Solved, Spread, sandwich, solved, with_factor
from jaxreg._fit.info import FitInfo
from jaxreg._fit.run import fit_task
from jaxreg._input.samples import Samples
from jaxreg._model.batch import over_batch
from jaxreg._model.export import check_variances
from jaxreg._model.polynomial import Polynomial, as_fitted
from jaxreg._model.query import evaluate_at
from jaxreg._space.domain import BoxLike
from jaxreg._space.grid import Grid, as_rows, shape_of
from jaxreg._space.index_set import IndexSet
from jaxreg._space.names import variable_names


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
@entry_points
class FitStatistics:
    """A fit and what its one factorisation tells; an immutable pytree from `statistics`.

    It holds the samples too. In a batch from ``vmap``, the batch axes lead every result.

    Attributes:
        model: The `Polynomial` that `jaxreg.fit` gives.
        info: Its `FitInfo`.
        noise: The standard deviation of a sample of weight 1, for each output: the root of
            ``noise_variance``, or else an estimate from the residuals. It is NaN where the fit is
            not ``ok``, and where it interpolates the samples, which leaves nothing to go by.
    """

    model: Polynomial
    info: FitInfo
    noise: Array
    _fit: Solved
    _spread: Spread
    _shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})  # of the samples

    @property
    def _indices(self) -> IndexSet:
        return self.model.index_set

    def covariance(self, basis: str) -> Array:
        """The covariance of the fitted coefficients under independent noise.

        It does not include the bias of a ridge or of too low a degree. A plain call warns of
        variances that underflow or overflow, as those of monomials soon do.

        Args:
            basis: One of the bases of `Polynomial.coefficients`.

        Returns:
            Shape ``(*out, K, K)``; NaN where `noise` is.

        Raises:
            ValueError: For an unknown basis or, in a plain call, if the noise is neither given nor
                can be estimated.
        """
        check_option("basis", basis, BASES)
        self._check_noise()
        matrices, uncertain = _covariance(self, basis=basis)
        check_variances(matrices, uncertain)
        return matrices

    def standard_error(self, at: ArrayLike | Grid) -> Array:
        """The standard deviation of the fit's values, on the assumptions of `covariance`.

        For the spread of a new measurement, add its own variance to the square of this.

        Args:
            at: Points ``(..., dim)`` or a `Grid`, as `model` takes them.

        Returns:
            An array shaped like ``model(at)``; NaN where `noise` is.

        Raises:
            ValueError: If the points do not have ``dim`` coordinates or, in a plain call, the noise
                is neither given nor can be estimated.
        """
        self._check_noise()
        form = self.model._form
        return evaluate_at(
            partial(_standard_error, self),
            at,
            self.model.dim,
            elementwise=form.elementwise,
            like=self.noise,
            names=form.names,
            width=math.prod(self.noise.shape),
            batch_ndim=len(self.batch_shape),
        )

    def leverages(self) -> Array:
        """How much each sample's own value moves the fit there, from 0 to 1.

        Returns:
            The hat matrix's diagonal: one entry per sample or, where the outputs have their own
            weights or ridges, an array shaped like ``y``.
        """
        return _per_sample(self, programs.leverages)

    def leave_one_out(self) -> Array:
        """Each sample's value minus its prediction from all other samples.

        Returns:
            An array shaped like ``y``; infinite where the fit cannot do without that sample.
        """
        return _per_sample(self, programs.left_out)

    def log_evidence(self) -> Array:
        """The log density of ``y``, with the coefficients integrated out.

        The Chebyshev coefficients have the prior ``N(0, noise ** 2 / ridge)``, and the errors are
        ``N(0, noise ** 2 / weights)``. Maximise it to learn a ridge. A ridge of 0 is a prior of
        infinite width: the result is then minus infinity, though its derivatives are finite.

        Returns:
            One number for each output, of shape ``out``; NaN where `noise` is.

        Raises:
            ValueError: In a plain call, if the noise is neither given nor can be estimated.
        """
        self._check_noise()
        return _log_evidence(self)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of a batch from ``vmap``."""
        return self.model.batch_shape

    def _check_noise(self) -> None:
        if is_traced(self.noise, self.info.ok) or self.batch_shape:
            return
        if (np.isnan(self.noise) & np.asarray(self.info.ok)).any():
            raise ValueError(
                "The fit interpolates the samples, so its residuals say nothing about the noise. "
                "Lower the degree, add samples, or pass noise_variance."
            )

    def __repr__(self) -> str:
        return f"FitStatistics({self.model})"


@entry_point
def statistics(
    x: ArrayLike | Grid,
    y: ArrayLike,
    degree: ArrayLike | IndexSet,
    *,
    p: float = 2,
    weights: ArrayLike | None = None,
    domain: BoxLike | None = None,
    ridge: ArrayLike = 0.0,
    noise_variance: ArrayLike | None = None,
) -> FitStatistics:
    """Fit, and keep the factorisation for error bars, leave-one-out errors and the evidence.

    It takes the routes of `jaxreg.fit`, and works under ``jit``, ``vmap`` and ``grad``. A grid
    counts as a list of points. Where fewer samples have weight than there are terms, the error
    bars and the evidence have no derivative in a weight that is 0.

    Args:
        x, y, degree, p, weights, domain, ridge: As in `jaxreg.fit`.
        noise_variance: The variance of a sample of weight 1: a number, or one per output. Pass 1
            if the weights are known inverse variances. By default the residuals estimate it.

    Returns:
        A `FitStatistics`.

    Raises:
        ValueError: As `jaxreg.fit` does, and for a bad ``noise_variance``.

    Example:
        >>> stats = jaxreg.diagnostics.statistics([0.0, 1.0, 2.0, 3.0], [0.0, 2.0, 2.0, 4.0], 1)
        >>> [round(float(a), 3) for a in (stats.model(1.5), stats.standard_error(1.5), stats.noise)]
        [2.0, 0.316, 0.632]
    """
    task, indices = read(x, y, degree, p, weights, domain, ridge, dense=True)
    variance = _read_variance(noise_variance, task.samples)
    names = variable_names(x)
    task = with_factor(task)
    poly, info = fit_task(task, indices, p, "auto", True, names)
    fit = solved(task, poly, info)
    # The methods read the samples later, by when the caller may have changed a NumPy array.
    fit = jax.tree.map(lambda a: a.copy() if isinstance(a, np.ndarray) else a, fit)
    spread = programs.spread(fit, indices=indices)
    info = dataclasses.replace(info, _solution=None)
    noise = _noise(info, spread.freedom, variance)
    model = as_fitted(poly, names, task.domain)
    return FitStatistics(model, info, noise, fit, spread, task.samples.shape)


def _read_variance(given: ArrayLike | None, samples: Samples) -> AnyArray | None:
    if given is None:
        return None
    known = as_numeric(given, "noise_variance", real=True)
    out = samples.output_shape
    if known.shape not in ((), out) or not (is_traced(known) or (np.asarray(known) >= 0).all()):
        raise ValueError(
            f"noise_variance is {given!r}. Give a number of at least 0, or one for each "
            f"output, shape {out}; variances of single samples go in weights."
        )
    return cast(known, samples.dtype, "noise_variance")


@compiled()
def _noise(info: FitInfo, freedom: Array, variance: Array | None) -> Array:
    """Where it is NaN, so is no factor of a derivative: outputs share their points."""
    out = info.ok.shape
    if variance is not None:
        return jnp.where(info.ok, jnp.sqrt(jnp.where(info.ok, variance, 1)), jnp.nan)
    freedom = freedom.reshape(out if freedom.size > 1 else ())
    known = info.ok & ~jnp.isnan(freedom)
    noise = jnp.where(known, info.residual_norm, 0) / jnp.sqrt(jnp.where(known, freedom, 1))
    return jnp.where(known, noise, jnp.nan)


@over_batch
def _per_sample(stats: FitStatistics, program: Callable[..., Array]) -> Array:
    values = program(stats._fit, indices=stats._indices)
    return trim(values, stats._fit.task.samples.shape, stats._shape)


@over_batch
def _log_evidence(stats: FitStatistics) -> Array:
    arrays = stats._fit, stats.info.residual_norm, stats.noise
    return programs.log_evidence(*arrays, indices=stats._indices)


@over_batch
def _covariance(stats: FitStatistics, *, basis: str) -> tuple[Array, Array]:
    arrays = stats._spread, stats._fit.box, stats.noise
    return _covariance_program(*arrays, indices=stats._indices, basis=basis)


@over_batch
def _standard_error(stats: FitStatistics, at: Array | Grid) -> Array:
    return _error_program(stats._spread, stats._fit.box, stats.noise, at, indices=stats._indices)


def _without_nan(spread: Spread, noise: Array) -> tuple[Spread, Array]:
    """Zeros for what an unknown noise would make NaN, so that reverse mode meets none."""
    return jax.tree.map(lambda a: jnp.where(jnp.isnan(a), 0, a), (spread, noise))


@compiled("indices", "basis")
def _covariance_program(
    spread: Spread, box: Array, noise: Array, *, indices: IndexSet, basis: str
) -> tuple[Array, Array]:
    """The matrices, and which coefficients the noise moves at all."""
    shape = *noise.shape, len(indices)
    (roots, overlap, _), levels = _without_nan(spread, noise.reshape(-1, 1, 1))
    moved = roots if overlap is None else matmul(roots, overlap)
    uncertain = (levels[:, 0] > 0) & (moved != 0).any(axis=2)
    roots = jax.vmap(lambda root: from_chebyshev(basis, indices, None, box, root))(roots)
    # The sizes come in last: a square may leave the range of floats where the result does not.
    units = magnitude(roots, 2)
    sizes = levels * units
    matrices = sandwich(roots / units, overlap) * (sizes * sizes.swapaxes(1, 2))
    matrices = jnp.where(jnp.isnan(noise).reshape(-1, 1, 1), jnp.nan, matrices)
    return matrices.reshape(*shape, len(indices)), uncertain.reshape(shape)


@compiled("indices")
def _error_program(
    spread: Spread, box: Array, noise: Array, at: Array | Grid, *, indices: IndexSet
) -> Array:
    points = as_rows(at)
    spread, box, noise = jax.tree.map(lambda a: a.astype(points.dtype), (spread, box, noise))
    (roots, overlap, _), levels = _without_nan(spread, noise.reshape(len(spread.root), -1))
    each = partial(hat.standard_errors, box, points, indices=indices)
    errors = side_by_side(lambda group: each(*group), (roots, overlap)).T[..., None] * levels[None]
    errors = errors.reshape(len(points), *noise.shape)
    return jnp.where(jnp.isnan(noise)[None], jnp.nan, errors).reshape(shape_of(at) + noise.shape)
