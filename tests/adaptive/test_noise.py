"""Fits without a tolerance, against the smoothers that a user would otherwise pick."""

import jax
import numpy as np
import pytest
from scipy.interpolate import make_smoothing_spline

import jaxreg
from tests.predictions import rms
from tests.truth import central_difference, close, true_error, vandermonde

pytestmark = pytest.mark.slow

T = np.linspace(0, 1, 2048)
SIGNALS = {
    "Doppler": np.sqrt(T * (1 - T)) * np.sin(2.1 * np.pi / (T + 0.05)),
    "HeaviSine": 4 * np.sin(4 * np.pi * T) - np.sign(T - 0.3) - np.sign(0.72 - T),
    "sine": np.sin(6 * T),
}


@pytest.mark.parametrize("name", SIGNALS)
def test_signals_against_smoothing_splines(name, rng):
    truth, noise = SIGNALS[name], SIGNALS[name].std() / 7
    y = truth + rng.normal(0, noise, len(T))
    model = jaxreg.fit_adaptive(T, y)
    best = min(rms(make_smoothing_spline(T, y, lam=10.0**k)(T) - truth) for k in range(-9, 0))
    by_default = rms(make_smoothing_spline(T, y)(T) - truth)
    assert rms(model(T) - truth) <= min(0.85 * by_default, best)  # best is known in hindsight only
    assert model.error_estimate == pytest.approx(noise, rel=0.06)


def test_a_leaf_is_a_ridge_regression_with_its_leave_one_out_error(rng):
    y, w = SIGNALS["sine"] + rng.normal(0, 0.3, len(T)), rng.uniform(5, 15, len(T))
    model = jaxreg.fit_adaptive(T, y, weights=w)
    assert model.num_leaves == 1
    tree, w = jax.device_get(model._tree), w / w.mean()
    (strength, rate), exponents = tree.prior[0], tree.exponents[: tree.size[0]]
    matrix = vandermonde(T, exponents, tree.window[0])
    penalty = np.diag(np.r_[0, strength * np.exp(rate * exponents[1:, 0])])
    gram, rhs = matrix.T * w @ matrix + penalty, matrix.T @ (w * y)
    close(model(T), matrix @ np.linalg.solve(gram, rhs), 1e-11)
    left_out = [
        value
        - row @ np.linalg.solve(gram - weight * np.outer(row, row), rhs - weight * value * row)
        for row, value, weight in zip(matrix, y, w, strict=True)
    ]
    assert model.error_estimate == pytest.approx(rms(np.sqrt(w) * left_out), rel=1e-9)

    again = model.refit(T, y, weights=w)
    close(again(T), model(T), 1e-11)
    assert again.error_estimate == pytest.approx(float(model.error_estimate), rel=1e-9)
    loss = jax.jit(jax.value_and_grad(lambda w: model.refit(T, y, weights=w)(0.4)))
    direction = rng.normal(size=len(T))
    slope = central_difference(lambda w: loss(w)[0], w, direction, 1e-4)
    close(loss(w)[1] @ direction, slope, 1e-6)


def test_units_and_offsets_do_not_matter(rng):
    y = SIGNALS["HeaviSine"] + rng.normal(0, 0.4, len(T))
    moved = jaxreg.fit_adaptive(4 * T, 1e-30 * (y + 100))
    close(1e30 * moved(4 * T) - 100, jaxreg.fit_adaptive(T, y)(T), 1e-6)


def test_clean_data_gets_nearly_all_digits():
    model = jaxreg.fit_adaptive(T, np.tanh(40 * (T - 0.3)))
    assert true_error(model, lambda x: np.tanh(40 * (x[:, 0] - 0.3))) < 1e-11
