"""Arithmetic with numbers, and antiderivatives, of piecewise models."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate

import jaxreg
from tests.interpolants import interpolant
from tests.truth import close

T = np.linspace(-1, 1, 4096)


def kinked(x):
    return np.abs(x[..., 0] - 0.5) + np.sin(7 * x[..., 0])


def its_integral(t):
    return ((t - 0.5) * np.abs(t - 0.5) + 2.25) / 2 + (np.cos(7) - np.cos(7 * t)) / 7


@pytest.fixture(scope="module")
def model():
    return interpolant(kinked, 1, 1e-6)


@pytest.mark.parametrize(
    "f",
    [
        lambda a: 3 * a - 0.5,
        lambda a: 2 - (-a) / 4,
        lambda a: np.float64(2) + a * jnp.array(-3.0),
        pytest.param(lambda a: (a + 1j) * (2 - 1j), marks=pytest.mark.slow),
    ],
)
def test_numbers_on_either_side(f, model):
    with jax.numpy_dtype_promotion("standard"):
        expected = f(np.asarray(model(T)))
    close(f(model)(T), expected, 1e-14)


def test_what_becomes_of_errors_and_the_tolerance(model):
    close((model * -1e3).errors, 1e3 * model.errors, 1e-15)
    close((model + 5).error_estimate, model.error_estimate, 0)
    assert (model * 1e3).converged
    assert (model * 0).converged
    assert not (model + 1e12).converged  # The sum is rounded by more than the tolerance.
    predictive = model._with(tol=np.array(np.inf))
    assert (predictive * 0)._tol == np.inf
    assert np.isnan(predictive.antiderivative().error_estimate)


@pytest.mark.slow
def test_arrays_batches_and_traced_operands(model):
    values, row = np.asarray(model(T)), np.array([1.0, -2])
    close((row * model + row[:, None])(T), row * values[:, None, None] + row[:, None], 1e-14)
    batch = jax.vmap(lambda level: model - level)(row)
    close((2 * batch)(T), 2 * (values - row[:, None]), 1e-14)
    with pytest.raises(ValueError, match=r"use jax\.vmap"):
        batch + row
    single = jax.tree.map(lambda a: a.astype(np.float32) if a.dtype == float else a, model)
    assert (single * 2.0 + 1).antiderivative().dtype == np.float32
    assert (single * np.float64(2)).errors.dtype == np.float64


@pytest.mark.slow
@pytest.mark.parametrize("blend", [False, True])
def test_levels_of_a_model_and_of_its_slope(blend, tmp_path):
    model = interpolant(lambda x: np.exp(3 * x[..., 0]), 1, 1e-9)
    model = model.smooth() if blend else model
    close((model - 0.5).roots(), [np.log(0.5) / 3], 1e-9)
    slope = 2 * (model.diff(1) - 1) - 4
    jaxreg.save(tmp_path / "slope", slope)
    slope = jaxreg.load(tmp_path / "slope")
    assert np.abs(slope.roots()) < 1e-7
    close(slope(T), 6 * np.exp(3 * T) - 6, 1e-8)
    close(slope.diff(1)(T), 18 * np.exp(3 * T), 1e-6)
    area = 2 * (np.exp(3 * T) - np.exp(-3)) - 6 * (T + 1)
    close(slope.integrate(), area[-1], 1e-9)
    close(slope.antiderivative()(T), area, 1e-9)


@pytest.mark.slow
def test_an_antiderivative_is_continuous_and_within_its_errors(model):
    area = model.antiderivative()
    assert np.abs(area(T) - its_integral(T)).max() <= area.error_estimate <= 2e-6
    assert area.converged
    faces = np.resize(area.boxes[0], len(T))
    close(area(faces), area(faces - 1e-15), 1e-14)
    close(area.diff(1)(T), model(T), 1e-13)


@pytest.mark.slow
def test_antiderivatives_of_blends_and_derivatives(model):
    rough = interpolant(lambda x: kinked(x) + 0.1 * np.sign(x[..., 0]), 1, 1e-2)
    smooth = rough.smooth()
    close(smooth.diff(1).antiderivative()(T), smooth(T) - smooth(T)[0], 1e-13)
    close(rough.diff(1).antiderivative()(T), kinked(T[:, None]) - kinked(T[:1]), 1e-3)
    assert np.abs(smooth.antiderivative().diff(1)(T) - smooth(T)).max() < 1e-3
    twice = scipy.integrate.cumulative_simpson(its_integral(T), x=T, initial=0)
    close(model.antiderivative(2)(T), twice, 1e-7)


@pytest.mark.slow
def test_results_can_be_refitted_to_their_own_tolerance():
    t = np.linspace(-1, 1, 513)
    model = jaxreg.fit_adaptive(t, kinked(t[:, None]), 1e-5, max_degree=8)
    area = (1e4 * model).antiderivative()
    refitted = area.refit(t, 1e4 * its_integral(t))
    assert refitted.converged
    assert np.abs(refitted(T) - 1e4 * its_integral(T)).max() < 0.2


def test_bad_operands(model):
    line = jaxreg.Polynomial([0.0, 1.0], jaxreg.index_set(1, 1), "monomial")
    for combine in lambda: model + model, lambda: model / line, lambda: model - line:
        with pytest.raises(TypeError, match="numbers and arrays"):
            combine()
    with pytest.raises(TypeError):
        1 / model
    with pytest.raises(ValueError, match="do not broadcast"):
        model * np.ones(2) + np.ones(3)
    with pytest.raises(ValueError, match="one variable"):
        interpolant(kinked, 2, 1e-2).antiderivative((1, 0))
