"""scikit-learn estimators around `fit` and `fit_bayesian`. They need the ``sklearn`` extra."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Literal, Self

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxreg._bayes import basis
from jaxreg._bayes.fit import fit_bayesian
from jaxreg._core.containers import mask_of, under_mask
from jaxreg._core.convert import AnyArray
from jaxreg._core.extras import import_extra
from jaxreg._core.platform import default_device
from jaxreg._fit.fit import fit
from jaxreg._input.constraint import Constraint
from jaxreg._input.copies import spell_out_counts
from jaxreg._input.samples import read_samples
from jaxreg._model.outside import Outside, check_outside
from jaxreg._space.domain import BoxLike, to_reference
from jaxreg._space.index_set import IndexSet

import_extra("sklearn", "sklearn")

from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin  # noqa: E402
from sklearn.metrics import r2_score  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["BayesianPolynomialRegressor", "PolynomialRegressor"]

_FITTED = frozenset({"polynomial_", "posterior_"})


def _double_precision() -> AbstractContextManager[None]:
    """Users of scikit-learn expect float64, whatever JAX's setting. A TPU has none."""
    return jax.enable_x64(default_device().platform != "tpu")


def _unmasked(value: ArrayLike) -> ArrayLike:
    """``value`` with 0 under any mask. scikit-learn drops masks, and would refuse a hidden NaN."""
    mask = mask_of(value)
    return value if mask is None else np.where(mask, 0, np.asarray(under_mask(value)))


def _masked_like(array: np.ndarray, original: object) -> np.ndarray:
    """The validated ``array``, with the mask that the ``original`` had."""
    mask = mask_of(original)
    return array if mask is None else np.ma.masked_array(array, mask)


def _is_masked(*values: object) -> bool:
    return any(mask_of(value) is not None for value in values)


def _weights_from_masks(x: ArrayLike, y: ArrayLike, weights: ArrayLike | None) -> AnyArray | None:
    """The weights, with 0 for whatever is masked; shaped like ``y`` where its outputs differ."""
    with _double_precision():
        return read_samples(x, y, weights, whole=False).weights


class _Regressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    outside: Outside = "extend"  # for pickles from before this parameter

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "polynomial_")

    def _read(
        self, X: ArrayLike, y: ArrayLike, weights: ArrayLike | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        for name in _FITTED:  # If this fit fails, the last one must not answer for its columns.
            self.__dict__.pop(name, None)
        check_outside(self.outside)
        x, values = validate_data(
            self, _unmasked(X), _unmasked(y), dtype=np.float64, multi_output=True, y_numeric=True
        )
        if np.isscalar(weights):
            weights = np.full(len(x), weights)
        if _is_masked(X, y, weights):
            weights = _weights_from_masks(_masked_like(x, X), _masked_like(values, y), weights)
        weights = None if weights is None else np.asanyarray(weights)
        return x, values, weights

    def _read_points(self, X: ArrayLike) -> np.ndarray:
        """The rows to predict at, with NaN where they are masked."""
        check_is_fitted(self)
        x = validate_data(self, _unmasked(X), dtype=np.float64, reset=False)
        return np.ma.filled(_masked_like(x, X), np.nan)

    def _evaluate(self, x: np.ndarray) -> np.ndarray:
        with _double_precision():
            return np.array(self.polynomial_(x, outside=self.outside))

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """The coefficient of determination, averaged over outputs; masked entries have weight 0."""
        if not _is_masked(X, y, sample_weight):
            return super().score(X, y, sample_weight)
        predicted = self.predict(X)
        count = len(predicted)
        weights = _weights_from_masks(X, y, sample_weight)
        weights = np.ones(count) if weights is None else weights
        tables = [np.reshape(a, (count, -1)) for a in (_unmasked(y), predicted, weights)]
        scores = [
            r2_score(truth[w != 0], guess[w != 0], sample_weight=w[w != 0])
            for truth, guess, w in zip(*(a.T for a in np.broadcast_arrays(*tables)), strict=True)
        ]
        return float(np.mean(scores))

    def __getstate__(self) -> dict[str, object]:
        # Unpickling would round JAX arrays to float32 where x64 is off; NumPy arrays survive.
        state = dict(super().__getstate__())
        fitted = state.keys() & _FITTED
        return state | {name: jax.device_get(state[name]) for name in fitted}


class PolynomialRegressor(_Regressor):
    """Least-squares polynomial regression of l_p degree, computed in float64.

    Args:
        degree, p, ridge, domain, solver: As in `jaxreg.fit`. The default degree is ``"auto"``.
            ``p=1`` gives the terms of ``PolynomialFeatures``, and suits tables with many columns:
            with 10 of them, degree 2 has 66 terms at ``p=1`` and 396 at ``p=2``.
        constraints: A list of `jaxreg.Constraint`, in the units and the order of the columns that
            reach this estimator. They hold on the domain: widen it to where you will predict.
        outside: What ``predict`` gives beyond the domain, as in calling a `jaxreg.Polynomial`.

    Attributes:
        polynomial_: The fitted `jaxreg.Polynomial`. Use it with ``jax_enable_x64`` on.
        n_features_in_: The number of columns seen in ``fit``.

    Example:
        >>> from jaxreg.sklearn import PolynomialRegressor
        >>> model = PolynomialRegressor(degree=2).fit([[0], [1], [2], [3]], [0, 1, 4, 9])
        >>> model.predict([[4]]).round(6).tolist()
        [16.0]
    """

    constraints: Sequence[Constraint] | None = None  # for pickles from before this parameter

    def __init__(
        self,
        degree: ArrayLike | IndexSet | Literal["auto"] = "auto",
        *,
        p: float = 2,
        ridge: float = 0.0,
        domain: BoxLike | None = None,
        solver: str = "auto",
        outside: Outside = "extend",
        constraints: Sequence[Constraint] | None = None,
    ) -> None:
        self.degree = degree
        self.p = p
        self.ridge = ridge
        self.domain = domain
        self.solver = solver
        self.outside = outside
        self.constraints = constraints

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the polynomial, and keep it as ``polynomial_``.

        Args:
            X: The points, ``(N, features)``.
            y: The values, ``(N,)`` or ``(N, outputs)``.
            sample_weight: One number, or ``(N,)``. Whole numbers mean the same as repeating the
                rows.

        Returns:
            The estimator itself.

        Raises:
            ValueError: For data that scikit-learn refuses, and as `jaxreg.fit` does. The
                estimator's parameters are checked here too.
        """
        x, values, weights = self._read(X, y, sample_weight)
        if isinstance(self.degree, str):  # Only the choice of a degree counts samples.
            x, values, weights = spell_out_counts(x, values, weights)
        names = "p", "ridge", "domain", "solver", "constraints"
        options = {name: getattr(self, name) for name in names}
        with _double_precision():
            self.polynomial_ = fit(x, values, self.degree, weights=weights, **options)
        return self

    def predict(self, X: ArrayLike) -> np.ndarray:
        """The polynomial's values at the rows of ``X``.

        Args:
            X: The points, ``(N, features)``.

        Returns:
            A NumPy array ``(N,)`` or ``(N, outputs)``, with the outputs of the fitted ``y``.

        Raises:
            NotFittedError: Before `fit`.
            ValueError: If ``X`` has other columns than in `fit`, or holds NaN or infinity that is
                not masked.
        """
        return self._evaluate(self._read_points(X))


class BayesianPolynomialRegressor(_Regressor):
    """Polynomial regression that learns its terms and gives error bars, computed in float64.

    Args:
        degree, p, domain: As in `jaxreg.fit_bayesian`. By default the terms are searched for.
        outside: What ``predict`` gives beyond the domain, as in calling a `jaxreg.Polynomial`.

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
        domain: BoxLike | None = None,
        outside: Outside = "extend",
    ) -> None:
        self.degree = degree
        self.p = p
        self.domain = domain
        self.outside = outside

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit, and keep the results as ``polynomial_`` and ``posterior_``.

        Args:
            X, y, sample_weight: As in `PolynomialRegressor.fit`.

        Returns:
            The estimator itself.

        Raises:
            ValueError: For data that scikit-learn refuses, and as `jaxreg.fit_bayesian` does. The
                estimator's parameters are checked here too.
        """
        x, values, weights = spell_out_counts(*self._read(X, y, sample_weight))
        with _double_precision():
            self.polynomial_, self.posterior_ = fit_bayesian(
                x, values, self.degree, p=self.p, weights=weights, domain=self.domain, full=True
            )
        return self

    def predict(
        self, X: ArrayLike, return_std: bool = False
    ) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """The values at the rows of ``X`` and, with ``return_std``, their standard deviations.

        As in ``BayesianRidge``, these are of a new measurement: they include the noise, at the
        geometric mean of the sample weights. ``posterior_.std`` leaves it out.

        Beyond the domain, a tamer ``outside`` does not make the samples know more: the deviation is
        then the posterior's rms distance from the value given, which grows as fast as with
        ``"extend"`` and may be infinite. With ``"nan"`` it is NaN.

        Args:
            X: The points, ``(N, features)``.
            return_std: Also return the standard deviations.

        Returns:
            A NumPy array ``(N,)`` or ``(N, outputs)``, or with ``return_std`` a pair of them.

        Raises:
            NotFittedError, ValueError: As `PolynomialRegressor.predict` does.
        """
        x = self._read_points(X)
        values = self._extended(x) if self.outside == "extend" else self._evaluate(x)
        if not return_std:
            return values
        with _double_precision():
            spread = np.hypot(self.posterior_.std(x), self.posterior_._typical_noise)
        if self.outside == "extend":
            return values, spread
        with np.errstate(over="ignore", invalid="ignore"):
            spread = np.hypot(spread, self._extended(x) - values)
        spread[np.isnan(spread)] = np.inf  # The polynomial has overflowed.
        return values, np.where(np.isnan(values), np.nan, spread)

    def _extended(self, x: np.ndarray) -> np.ndarray:
        """The polynomial, in NumPy: each fit has its own terms, for which JAX would compile."""
        poly = self.polynomial_
        t = np.asarray(to_reference(x, np.asarray(poly._box)))  # type: ignore[arg-type]
        return basis.evaluate(None, poly.index_set.exponents, np.asarray(poly.chebyshev), t)
