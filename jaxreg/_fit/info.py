"""What a fit reports about itself."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.linalg import from_columns, nan_unless, norm
from jaxreg._model.polynomial import Form, Polynomial, assemble
from jaxreg._solve.problem import ROUTES, Solution


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FitInfo:
    """A small pytree from ``fit(..., full=True)``.

    Attributes:
        residual_norm: ``sqrt(sum(weights * abs(y - poly(x)) ** 2))`` for each output.
        rank: The numerical rank of the problem; below ``len(poly.index_set)`` when terms are
            undetermined. One number, or one per output where outputs have their own weights.
        condition: An estimate, usually within a factor of 3, of the condition number of the
            weighted Chebyshev matrix (the Lagrange matrix for ``solver="lstsq"``). Shaped like
            ``rank``.
        ok: For each output, whether the fit is finite and of full rank. Under ``jit`` it stands
            in for the errors and warnings about bad samples and lost rank.
        robust_weights: With ``loss="huber"``, the factor from 0 to 1 by which each value of ``y``
            was weighed down, shaped like ``y``; 0 where it had no weight. Otherwise None.
        scale: With ``loss="huber"``, the estimated standard deviation of the noise at weight 1,
            for each output. Otherwise None.
        active: With ``constraints``, whether each one holds the fit back, shaped
            ``(len(constraints), *out)``. A pin always counts. Where constraints repeat each
            other, just one of them may be marked. Without constraints, None.
    """

    residual_norm: Array
    rank: Array
    condition: Array
    ok: Array
    _route: Array = dataclasses.field(repr=False)
    robust_weights: Array | None = dataclasses.field(default=None, repr=False)
    scale: Array | None = None
    active: Array | None = None
    # For the diagnostics alone: that of each group of outputs, where the task keeps it.
    _solution: Solution | None = dataclasses.field(default=None, repr=False)

    @property
    def route(self) -> str | list[str]:
        """``"separable"``, ``"cholesky"``, ``"qr"``, ``"svd"`` or ``"lstsq"``; outside ``jit``."""
        return np.array(ROUTES)[np.asarray(self._route)].tolist()


class Result(NamedTuple):
    """A solver's answer for one group of outputs, or stacked for all G groups."""

    columns: Array  # (K, M)
    norms: Array  # (M,), of the weighted residuals
    rank: Array
    condition: Array
    route: Array
    active: Array | None = None  # (bounds, M)
    solution: Solution | None = None


def present(result: Result, form: Form, box: Array, value: Array) -> tuple[Polynomial, FitInfo]:
    """The model and its report from stacked results; ``value`` is shaped like one sample of y."""
    size = len(form.indices)
    out = value.shape
    series = from_columns(result.columns.swapaxes(0, 1).reshape(size, -1), value, leading=0)
    finite = jnp.isfinite(series).all(axis=0)
    series = nan_unless(finite, series)
    rank, condition, route = (a.reshape(out if a.size > 1 else ()) for a in result[2:5])
    norms = jnp.where(finite, norm(result.norms.reshape(*out, -1), -1), jnp.nan)
    info = FitInfo(
        norms, rank, condition, finite & (rank == size), route, _solution=result.solution
    )
    return assemble(form, series, box), info
