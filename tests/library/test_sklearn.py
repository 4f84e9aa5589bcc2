"""The estimators of `jaxreg.sklearn`."""

import importlib
import pickle

import jax
import numpy as np
import pytest

from tests.truth import close


@pytest.fixture
def regressor():
    pytest.importorskip("sklearn")
    return importlib.import_module("jaxreg.sklearn").PolynomialRegressor


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxreg.FitWarning")
def test_check_estimator(regressor):
    from sklearn.utils.estimator_checks import check_estimator

    results = check_estimator(regressor(), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 50


@pytest.fixture
def bayesian(regressor):
    return importlib.import_module("jaxreg.sklearn").BayesianPolynomialRegressor


@pytest.mark.slow
def test_check_the_bayesian_estimator(bayesian):
    from sklearn.utils.estimator_checks import check_estimator

    results = check_estimator(bayesian(), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 50


def test_the_bayesian_estimator_predicts_measurements_and_compiles_nothing(
    bayesian, compilations, rng
):
    x, new = rng.uniform(-1, 1, (100, 2)), rng.uniform(-1, 1, (2000, 2))
    y, measured = (np.exp(a[:, 0]) + rng.normal(0, 0.1, len(a)) for a in (x, new))
    values, spread = bayesian().fit(x, y).predict(new, return_std=True)
    assert 0.88 < np.mean(np.abs(values - measured) < 1.96 * spread) < 0.99
    close(bayesian().fit(np.r_[x, x], np.r_[y, y]).predict(new[:77]), values[:77], 1e-9)
    assert not compilations


@pytest.mark.parametrize("kind", ["regressor", "bayesian"])
def test_estimators_beyond_the_domain(kind, request):
    x = np.linspace(0, 2, 16)[:, None]
    model = request.getfixturevalue(kind)(3).fit(x, x[:, 0] ** 2)
    at = np.tile([[1.0], [3.0]], (8, 1))
    for outside, value in [("extend", 9), ("linear", 8), ("constant", 4), ("nan", np.nan)]:
        predicted = model.set_params(outside=outside).predict(at)
        np.testing.assert_allclose(predicted[:2], [1, value], 1e-7)
        if kind == "bayesian":  # The samples leave no doubt that the truth is 9.
            spread = model.predict(at, return_std=True)[1]
            np.testing.assert_allclose(spread[:2], [0, 9 - value], atol=1e-6)
    if kind == "bayesian":
        values, spread = model.set_params(outside="constant").predict(1e300 * at, return_std=True)
        np.testing.assert_allclose([values[0], spread[0]], [4, np.inf], 1e-7)
    with pytest.raises(ValueError, match="Unknown outside 'clip'"):
        model.set_params(outside="clip").fit(x, x[:, 0])


@pytest.mark.parametrize("kind", ["regressor", "bayesian"])
@pytest.mark.parametrize("hidden", [1000, np.nan])
@pytest.mark.parametrize("masked", ["X", "y", "sample_weight", "one output"])
def test_estimators_give_masked_entries_no_weight(kind, hidden, masked, request):
    x = np.arange(10.0)[:, None]
    truth = 1 + 2 * x @ np.ones((1, 2))
    given = {"X": x.copy(), "y": truth.copy(), "sample_weight": np.ones(10)}
    name, entry = ("y", (9, 0)) if masked == "one output" else (masked, 9)
    given["y"][9, 0] = 1000
    given[name][entry] = hidden
    given[name] = np.ma.masked_array(given[name])
    given[name][entry] = np.ma.masked
    model = request.getfixturevalue(kind)(1).fit(**given)
    close(model.predict(x), truth, 1e-8)
    close(model.score(**given), 1, 1e-8)
    assert np.isnan(model.predict(given["X"])[9]).all() == (masked == "X")


@pytest.mark.parametrize("kind", ["regressor", "bayesian"])
def test_a_failed_fit_leaves_an_estimator_unfitted(kind, request):
    from sklearn.exceptions import NotFittedError

    x = np.arange(10.0)[:, None]
    fresh, used = (request.getfixturevalue(kind)(1) for _ in range(2))
    for model in (fresh, used.fit(x, x[:, 0])):
        with pytest.raises(ValueError, match="weights"):
            model.fit(x, x[:, 0], -np.ones(10))
        with pytest.raises(NotFittedError):
            model.predict(x)


@pytest.mark.parametrize("kind", [pytest.param("regressor", marks=pytest.mark.slow), "bayesian"])
def test_whole_sample_weights_are_repeated_rows(kind, request, rng):
    estimator = request.getfixturevalue(kind)
    for _ in range(3):
        x = rng.integers(5, size=(80, 2)).astype(float)
        y = np.round(x[:, 0] + 0.3 * x[:, 1] ** 2 + rng.normal(0, 0.5, 80))
        counts = rng.integers(4, size=80)
        rows = rng.permutation(np.arange(80).repeat(counts))
        repeated = estimator().fit(x[rows], y[rows])
        close(estimator().fit(x, y, counts).predict(x), repeated.predict(x), 1e-10)


def test_estimators_keep_float64_when_unpickled_where_x64_is_off(regressor, bayesian):
    days = 2_460_000.5 + np.linspace(0, 1, 16)[:, None]
    y = days[:, 0] - days[0]
    pickles = [pickle.dumps(model.fit(days, y)) for model in (regressor(1), bayesian())]
    with jax.enable_x64(False):
        models = [pickle.loads(saved) for saved in pickles]
        for model in models:
            close(model.predict(days + 0.01), y + 0.01, 1e-8)
        assert models[1].predict(days, return_std=True)[1].max() < 1e-8


@pytest.mark.slow
def test_pipeline_and_grid_search_in_float64_with_x64_off(regressor, x32, rng):
    from sklearn.model_selection import GridSearchCV
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    x = rng.uniform(5, 9, (60, 2))
    y = x[:, 0] * x[:, 1]
    pipeline = make_pipeline(StandardScaler(), regressor())
    search = GridSearchCV(pipeline, {"polynomialregressor__degree": [1, 2]}, cv=2).fit(x, y)
    assert search.best_params_ == {"polynomialregressor__degree": 2}
    close(pickle.loads(pickle.dumps(search)).predict(x), y, 1e-13)
    assert not jax.config.jax_enable_x64
