"""Laws that every global fit keeps, on seeded data of many kinds.

Automatic fits are evaluated in NumPy, since each has its own terms, and JAX would compile for each.
"""

import jax
import numpy as np
import pytest

import jaxreg
from jaxreg._fit.auto.degree import choose_degree
from jaxreg._input.task import read_task
from tests.predictions import predictor, rms
from tests.truth import ROOT, central_difference, close, least_squares, vandermonde

COUNT = 64
DESIGNS = {
    "even": lambda rng, n: rng.uniform(-1, 1, (n, 2)),
    "skewed": lambda rng, n: rng.lognormal(0, 0.5, (n, 2)) - 1,
    "tied": lambda rng, n: rng.integers(-2, 3, (n, 2)) / 2,
    "correlated": lambda rng, n: rng.normal(0, 0.5, (n, 1)) + rng.normal(0, 0.01, (n, 2)),
}


def draw(design, rng, count=COUNT):
    """Points, and two noisy outputs: a curved one, and a plane in the inputs' difference."""
    x = DESIGNS[design](rng, count)
    across = (x[:, 0] - x[:, 1]) / (0.01 if design == "correlated" else 1)
    return x, np.c_[np.sin(2 * x[:, 0]) + x.prod(axis=1), across] + rng.normal(0, 0.05, (count, 2))


# Each method maps samples to a function of new points.


def fixed(x, y):
    return predictor(jaxreg.fit(x, y, 2))


def on_terms(x, y, exponents):
    box = x.min(axis=0), x.max(axis=0)
    series = least_squares(x, y, exponents, box)
    return lambda new: vandermonde(new, exponents, box) @ series


def auto(x, y):
    return on_terms(x, y, choose_degree(read_task(x, y, None, None, 0.0), 2).exponents)


def linear(x, y):
    return on_terms(x, y, jaxreg.index_set(2, 1).exponents)


def bayesian(x, y):
    return predictor(jaxreg.fit_bayesian(x, y))


def estimator(x, y):
    pytest.importorskip("sklearn")
    from jaxreg.sklearn import PolynomialRegressor

    return predictor(PolynomialRegressor(2).fit(x, y).polynomial_)


def bayesian_estimator(x, y):
    pytest.importorskip("sklearn")
    from jaxreg.sklearn import BayesianPolynomialRegressor

    return BayesianPolynomialRegressor().fit(x, y).predict


every_design = pytest.mark.parametrize("design", DESIGNS)


@every_design
@pytest.mark.parametrize("fit", [fixed, auto, bayesian, estimator, bayesian_estimator])
def test_units_offsets_and_order_change_nothing(fit, design, rng):
    x, y = draw(design, rng)
    x_units, y_units = 10 ** rng.uniform(-12, 12, (2, 2))
    x_offsets, y_offsets = rng.normal(0, 30, (2, 2))
    rows = rng.permutation(COUNT)
    moved_x = (x + x_offsets) * x_units
    moved_y = (y + y_offsets) * y_units
    moved = fit(moved_x[rows], moved_y[rows, ::-1])(moved_x)[:, ::-1]
    close(moved / y_units - y_offsets, fit(x, y)(x), 1e-8)


def test_the_order_of_many_rows_changes_nothing(rng):
    """The first stages of a search see only some of them."""
    x = rng.uniform(-1, 1, (4100, 1))
    y = np.abs(x[:, 0]) + rng.normal(0, 0.3, len(x))
    close(bayesian(x[::-1], y[::-1])(x), bayesian(x, y)(x), 1e-8)


@every_design
@pytest.mark.parametrize("fit", [auto, bayesian])
def test_an_output_is_fitted_about_as_well_beside_others(fit, design, rng):
    (x, y), (new, truth) = draw(design, rng, 200), draw(design, rng, 500)
    noise = rng.normal(0, 1e6, len(x))
    together = fit(x, np.c_[y, noise])(new)
    for output in range(2):
        alone = rms(fit(x, y[:, output])(new) - truth[:, output])
        assert rms(together[:, output] - truth[:, output]) < 1.5 * alone


@every_design
@pytest.mark.parametrize("fit", [auto, bayesian])
def test_an_automatic_fit_is_not_clearly_worse_than_a_plane(fit, design, rng):
    (x, y), (new, truth) = draw(design, rng), draw(design, rng, 500)
    for values, wanted in zip(y.T, truth.T, strict=True):
        assert rms(fit(x, values)(new) - wanted) < 1.25 * rms(linear(x, values)(new) - wanted)


@pytest.mark.filterwarnings("ignore:The fit has rank")
@pytest.mark.parametrize("seed", range(12))
def test_a_rising_fit_rises_and_beats_every_rising_line(seed):
    rng = np.random.default_rng(seed)
    x = np.sort(rng.lognormal(0, rng.uniform(0.1, 3), COUNT)).round(rng.integers(1, 9))
    y = 100 + np.sin(rng.uniform(1, 5) * np.log1p(x)) + rng.normal(0, 0.1, COUNT)
    poly = jaxreg.fit(x, y, 9, constraints=[jaxreg.Constraint(1, lower=0)], full=True)[0]
    values = predictor(poly)(x)
    assert np.diff(values).min() > -1e-6 * y.std()
    slope = max(np.polyfit(x, y, 1)[0], 0)
    assert rms(values - y) < (1 + 1e-9) * np.std(y - slope * x)


@jax.jit
def value_and_slope(samples, direction, ridge):
    def value(samples):
        x, y, weights = samples[:, :2], samples[:, 2], samples[:, 3]
        return jaxreg.fit(x, y, 2, weights=weights, ridge=ridge)(np.array([0.3, 0.3]))

    return jax.jvp(value, (samples,), (direction,))


@pytest.mark.slow
@every_design
@pytest.mark.parametrize("ridge", [0.0, 0.1])
def test_derivatives_agree_with_finite_differences(design, ridge, rng):
    x, y = draw(design, rng)
    samples = np.c_[x, y[:, 0], rng.uniform(1, 2, COUNT)]
    # A ridge depends on the box of the samples, which has a kink unless tied ends move together.
    direction = np.cos(3 * samples) if ridge else rng.normal(size=samples.shape)
    expected = central_difference(lambda a: value_and_slope(a, a, ridge)[0], samples, direction)
    close(value_and_slope(samples, direction, ridge)[1], expected, 1e-6)


def contents(model):
    leaves, structure = jax.tree.flatten(model)
    return structure, [(a.dtype, a.shape, np.asarray(a).tobytes()) for a in leaves]


@pytest.mark.parametrize("resaved", [False, True], ids=["as released", "saved again"])
@pytest.mark.parametrize("name", ["polynomial-v2", "piecewise-v3", "posterior-v3"])
def test_a_damaged_file_is_refused_or_loads_unchanged(name, resaved, tmp_path, rng):
    source, path = ROOT / "tests" / "data" / f"{name}.jaxreg", tmp_path / "model"
    model = jaxreg.load(source)
    jaxreg.save(path, model)
    data = (path if resaved else source).read_bytes()
    # Only the directory at the end has no checksum. Its last entries are the optional arrays.
    for place in [*rng.integers(len(data), size=30), *range(len(data) - 200, len(data))]:
        damaged = bytearray(data)
        damaged[place] ^= 1 << rng.integers(8)
        path.write_bytes(damaged)
        try:
            loaded = jaxreg.load(path)
        except ValueError as error:
            assert "damaged" in str(error) or "not a jaxreg model" in str(error)  # noqa: PT017
        else:
            assert contents(loaded) == contents(model)
