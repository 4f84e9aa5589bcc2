"""A scikit-learn estimator around `jaxreg.fit`. It needs the ``sklearn`` extra."""

from typing import Any

import jax
import numpy as np

from jaxreg._core.extras import import_extra
from jaxreg._fit.fit import fit

import_extra("sklearn", "sklearn")

from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["PolynomialRegressor"]


def _double_precision() -> Any:
    """Users of scikit-learn expect float64, whatever JAX's setting. A TPU has none."""
    return jax.enable_x64(jax.default_backend() != "tpu")


class PolynomialRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Least-squares polynomial regression of l_p degree, computed in float64.

    Args:
        degree, p, ridge, domain, solver: As in `jaxreg.fit`. The default degree is ``"auto"``.
            ``p=1`` gives the terms of ``PolynomialFeatures``, and suits tables with many columns:
            with 10 of them, degree 2 has 66 terms at ``p=1`` and 396 at ``p=2``.

    Attributes:
        polynomial_: The fitted `jaxreg.Polynomial`. Use it with ``jax_enable_x64`` on.
        n_features_in_: The number of columns seen in ``fit``.

    Example:
        >>> from jaxreg.sklearn import PolynomialRegressor
        >>> model = PolynomialRegressor(degree=2).fit([[0], [1], [2], [3]], [0, 1, 4, 9])
        >>> model.predict([[4]]).round(6).tolist()
        [16.0]
    """

    def __init__(
        self,
        degree: Any = "auto",
        *,
        p: float = 2,
        ridge: float = 0.0,
        domain: Any = None,
        solver: str = "auto",
    ) -> None:
        self.degree = degree
        self.p = p
        self.ridge = ridge
        self.domain = domain
        self.solver = solver

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "PolynomialRegressor":
        """Fit ``X`` of shape ``(N, features)`` to ``y`` of shape ``(N,)`` or ``(N, outputs)``."""
        X, y = validate_data(self, X, y, dtype=np.float64, multi_output=True, y_numeric=True)
        if np.isscalar(sample_weight):
            sample_weight = np.full(len(X), sample_weight)
        options = {name: getattr(self, name) for name in ("p", "ridge", "domain", "solver")}
        with _double_precision():
            self.polynomial_ = fit(X, y, self.degree, weights=sample_weight, **options)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The polynomial's values at the rows of ``X``."""
        check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float64, reset=False)
        with _double_precision():
            return np.array(self.polynomial_(X))

    def __getstate__(self) -> dict[str, Any]:
        # Unpickling would round JAX arrays to float32 where x64 is off; NumPy arrays survive.
        state = dict(super().__getstate__())
        if "polynomial_" in state:
            state["polynomial_"] = jax.device_get(state["polynomial_"])
        return state
