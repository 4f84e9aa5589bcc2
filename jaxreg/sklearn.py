"""scikit-learn estimators around `fit` and `fit_bayesian`. They need the ``sklearn`` extra."""

from contextlib import AbstractContextManager
from typing import Literal, Self

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxreg._bayes import host
from jaxreg._bayes.fit import fit_bayesian
from jaxreg._core.extras import import_extra
from jaxreg._core.platform import default_device
from jaxreg._fit.fit import fit
from jaxreg._space.domain import Bounds
from jaxreg._space.index_set import IndexSet

import_extra("sklearn", "sklearn")

from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["BayesianPolynomialRegressor", "PolynomialRegressor"]


def _double_precision() -> AbstractContextManager[None]:
    """Users of scikit-learn expect float64, whatever JAX's setting. A TPU has none."""
    return jax.enable_x64(default_device().platform != "tpu")


def _merge_equal_rows(
    x: np.ndarray, y: np.ndarray, weights: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Equal rows as one sample with the sum of their weights, in a fixed order.

    scikit-learn equates repeats with weights. And repeats from resampling, as in bagging, would
    make the data look free of noise.
    """
    weights = np.ones(len(x)) if weights is None else np.ma.filled(weights.astype(np.float64), 0)
    if weights.shape != (len(x),) or not (weights >= 0).all():
        return x, y, weights  # for the fit to read or refuse
    table = np.column_stack([x, y])
    _, first, group = np.unique(table, return_index=True, return_inverse=True, axis=0)
    return x[first], y[first], np.bincount(group.ravel(), weights)


class _Regressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    def _read(
        self, X: ArrayLike, y: ArrayLike, weights: ArrayLike | None, *, learning: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        x, values = validate_data(self, X, y, dtype=np.float64, multi_output=True, y_numeric=True)
        if np.isscalar(weights):
            weights = np.full(len(x), weights)
        weights = None if weights is None else np.asanyarray(weights)
        return _merge_equal_rows(x, values, weights) if learning else (x, values, weights)

    def __getstate__(self) -> dict[str, object]:
        # Unpickling would round JAX arrays to float32 where x64 is off; NumPy arrays survive.
        state = dict(super().__getstate__())
        fitted = state.keys() & {"polynomial_", "posterior_"}
        return state | {name: jax.device_get(state[name]) for name in fitted}


class PolynomialRegressor(_Regressor):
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
        degree: ArrayLike | IndexSet | Literal["auto"] = "auto",
        *,
        p: float = 2,
        ridge: float = 0.0,
        domain: Bounds | None = None,
        solver: str = "auto",
    ) -> None:
        self.degree = degree
        self.p = p
        self.ridge = ridge
        self.domain = domain
        self.solver = solver

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit ``X`` of shape ``(N, features)`` to ``y`` of shape ``(N,)`` or ``(N, outputs)``."""
        x, values, weights = self._read(X, y, sample_weight, learning=isinstance(self.degree, str))
        options = {name: getattr(self, name) for name in ("p", "ridge", "domain", "solver")}
        with _double_precision():
            self.polynomial_ = fit(x, values, self.degree, weights=weights, **options)
        return self

    def predict(self, X: ArrayLike) -> np.ndarray:
        """The polynomial's values at the rows of ``X``."""
        check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float64, reset=False)
        with _double_precision():
            return np.array(self.polynomial_(X))


class BayesianPolynomialRegressor(_Regressor):
    """Polynomial regression that learns its terms and gives error bars, computed in float64.

    Args:
        degree, p, domain: As in `jaxreg.fit_bayesian`. By default the terms are searched for.

    Attributes:
        polynomial_: The fitted `jaxreg.Polynomial`. Use it with ``jax_enable_x64`` on.
        posterior_: Its `jaxreg.Posterior`, likewise.
        n_features_in_: The number of columns seen in ``fit``.

    Example:
        >>> from jaxreg.sklearn import BayesianPolynomialRegressor
        >>> X = np.arange(10.0)[:, None]
        >>> model = BayesianPolynomialRegressor().fit(X, X[:, 0] ** 2)
        >>> [a.round(3).tolist() for a in model.predict([[4.5]], return_std=True)]
        [[20.25], [0.0]]
    """

    def __init__(
        self,
        degree: ArrayLike | IndexSet | None = None,
        *,
        p: float = 1,
        domain: Bounds | None = None,
    ) -> None:
        self.degree = degree
        self.p = p
        self.domain = domain

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit ``X`` of shape ``(N, features)`` to ``y`` of shape ``(N,)`` or ``(N, outputs)``."""
        x, values, weights = self._read(X, y, sample_weight, learning=True)
        with _double_precision():
            self.polynomial_, self.posterior_ = fit_bayesian(
                x, values, self.degree, p=self.p, weights=weights, domain=self.domain, full=True
            )
        return self

    def predict(
        self, X: ArrayLike, return_std: bool = False
    ) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """The values at the rows of ``X`` and, with ``return_std``, their standard deviations.

        As in ``BayesianRidge``, these are of a new measurement: they include the noise.
        ``posterior_.std`` leaves it out.
        """
        check_is_fitted(self)
        x, poly = validate_data(self, X, dtype=np.float64, reset=False), self.polynomial_
        # Each fit has its own terms, for which the polynomial's own evaluation would compile anew.
        t = host.to_reference(x, poly._box)
        values = host.evaluate(poly.index_set.exponents, np.asarray(poly.chebyshev), t)
        if not return_std:
            return values
        with _double_precision():
            return values, np.hypot(self.posterior_.std(x), self.posterior_.noise)
