"""What a fit reports about itself."""

import dataclasses

import jax
import numpy as np
from jax import Array

from jaxreg._solve.problem import ROUTES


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
        ok: For each output, whether the fit is finite and of full rank. It is false exactly where
            a call outside ``jit`` would have raised or warned.
    """

    residual_norm: Array
    rank: Array
    condition: Array
    ok: Array
    _route: Array = dataclasses.field(repr=False)

    @property
    def route(self) -> str | list[str]:
        """``"separable"``, ``"cholesky"``, ``"qr"``, ``"svd"`` or ``"lstsq"``; outside ``jit``."""
        return np.array(ROUTES)[np.asarray(self._route)].tolist()
