"""optax, scikit-learn, plots, and what happens without their extras."""

import importlib
import pickle
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from truth import close

import jaxreg


def test_weight_decay_trains_the_coefficients_and_leaves_the_domain():
    optax = pytest.importorskip("optax")
    x = np.linspace(10, 14, 50)
    poly = jaxreg.fit(x, np.zeros(50), 3).freeze_domain()
    optimiser = optax.adamw(optax.cosine_decay_schedule(0.1, 500), weight_decay=1e-3)

    def step(carry, _):
        poly, state = carry
        gradient = jax.grad(lambda poly: ((poly(x) - (x - 12) ** 2) ** 2).mean())(poly)
        updates, state = optimiser.update(gradient, state, poly)
        return (optax.apply_updates(poly, updates), state), None

    with jax.numpy_dtype_promotion("standard"):  # optax's schedules mix int32 and float
        (trained, _), _ = jax.lax.scan(step, (poly, optimiser.init(poly)), length=500)
    assert np.ravel(trained.domain).tolist() == [10, 14]
    close(trained(x), (x - 12) ** 2, 1e-3)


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


@pytest.fixture
def plot():
    pytest.importorskip("matplotlib").use("Agg")
    yield importlib.import_module("jaxreg.plot")
    importlib.import_module("matplotlib.pyplot").close("all")


def test_plots_in_one_dimension(plot):
    x = np.linspace(0, 2, 9)
    poly = jaxreg.Polynomial([1.0, 0.0, 0.25], jaxreg.index_set(1, 2), "monomial", domain=(0, 2))
    ax = plot.fit(poly, x, x)
    close(ax.lines[0].get_ydata(), 1 + ax.lines[0].get_xdata() ** 2 / 4, 1e-14)
    assert plot.residuals(poly, x, x, ax=ax) is ax
    close(ax.collections[-1].get_offsets()[:, 1], x - 1 - x**2 / 4, 1e-14)
    close(plot.coefficient_decay(poly).lines[0].get_ydata(), [1.375, 0.5, 0.125], 1e-14)
    assert plot.degree_curve([3, 1, 2, np.inf]).lines[1].get_xydata().tolist() == [[1, 1]]
    with pytest.raises(TypeError, match="PiecewisePolynomial"):
        plot.partition(poly)


@pytest.mark.parametrize("scale", ["log", "symlog", "linear"])
def test_the_degree_curve_on_any_scale(scale, plot):
    ax = importlib.import_module("matplotlib.pyplot").subplots()[1]
    ax.set_xscale(scale)
    if scale == "linear":
        ax.set_xticks([0, 2])
    assert plot.degree_curve([3, 1, 2], ax=ax).lines[0].get_ydata().tolist() == [3, 1, 2]
    assert ax.get_xscale() == scale


def test_plots_in_two_dimensions(plot):
    pieces = jaxreg.load(Path(__file__).parent / "data" / "piecewise-v1.jaxreg")
    grid = jaxreg.Grid([2.0, 0.0, 1.0], [0.0, 3.0])
    corners = plot.fit(pieces).collections[0].get_array()[[0, -1], [-1, 0]]
    close(corners, [0, 9], 1e-12)
    image = plot.residuals(pieces, grid, np.zeros((3, 2))).collections[0]
    close(image.get_array(), -np.array([[0, 0, 0], [9, 3, 15]]), 1e-12)
    assert plot.partition(pieces).collections[0].get_array().tolist() == pieces.degrees.tolist()


def test_plots_match_columns_by_name(plot, rng):
    x = rng.uniform(0, 1, (16, 2))
    frame = pytest.importorskip("pandas").DataFrame(x, columns=["a", "b"])
    poly = jaxreg.fit(frame, x @ [1, 10], 1)
    ax = plot.residuals(poly, frame[["b", "a"]], x @ [1, 10] + 0.5)
    close(ax.collections[0].get_array(), np.full(16, 0.5), 1e-13)
    close(ax.collections[0].get_offsets(), x, 0)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", "b")
    close(plot.fit(poly, frame[["b", "a"]], x @ [1, 10]).collections[1].get_offsets(), x, 0)
    grid = jaxreg.Grid(frame["b"][:2], frame["a"][:3])
    image = plot.residuals(poly, grid, 10 * x[:2, 1:] + x[:3, 0] + 0.5).collections[0]
    close(image.get_array(), np.full((2, 3), 0.5), 1e-13)


@pytest.mark.parametrize(("extra", "package"), [("plot", "matplotlib"), ("sklearn", "sklearn")])
def test_a_missing_extra_is_named(extra, package, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    monkeypatch.delitem(sys.modules, f"jaxreg.{extra}", raising=False)
    with pytest.raises(ImportError, match=rf"\[{extra}\]"):
        importlib.import_module(f"jaxreg.{extra}")
