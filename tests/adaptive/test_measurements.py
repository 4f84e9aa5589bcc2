"""Real measurements: outliers under Huber's loss, and rounded or correlated noise."""

import jax
import numpy as np
import pytest
from scipy.signal import lfilter

import jaxreg
from tests.truth import central_difference, close

X = np.linspace(0, 10, 1000)
RAMP, SLOPE = X + 0.8 * np.sin(X), 1 + 0.8 * np.cos(X)
SMALL = {"max_degree": 4, "max_depth": 1, "loss": "huber"}


def rms(errors):
    return np.sqrt(np.square(np.asarray(errors)).mean())


def with_outliers(y, places, values=-9999):
    spoilt = y.copy()
    spoilt[places] = values
    return spoilt


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": 0.1, "loss": "huber"}, 'loss="huber" would give up'),
        ({"tol": 0.1, "smoothing": 2}, "smoothing would give up"),
        ({"loss": "absolute"}, "loss"),
        *(({"smoothing": bad}, "smoothing is") for bad in (0, -1, np.nan, np.inf, [1, 2])),
    ],
)
def test_errors(options, message):
    with pytest.raises(ValueError, match=message):
        jaxreg.fit_adaptive(X, RAMP, **options)


@pytest.mark.slow
@pytest.mark.parametrize("places", [[], [137, 520, 846], [400, 401, 402], [0, 300, 302]])
def test_three_gross_outliers_cost_little(places, rng):
    y = RAMP + rng.normal(0, 0.1, len(X))
    model = jaxreg.fit_adaptive(X, with_outliers(y, places), loss="huber")
    assert rms(model(X) - RAMP) <= 1.5 * rms(jaxreg.fit_adaptive(X, y)(X) - RAMP)
    assert model.error_estimate == pytest.approx(0.1, rel=0.1)


CLOSE = [500, 501, 502, 504, 505]
DROPOUTS = {
    "close together": lambda y, rng: with_outliers(y, CLOSE),
    "close together, not equal": lambda y, rng: with_outliers(y, CLOSE, y[CLOSE] + 1e4),
    "a tenth": lambda y, rng: with_outliers(y, rng.random(len(y)) < 0.1),
    "a long run": lambda y, rng: with_outliers(y, slice(500, 540)),
    "three marks": lambda y, rng: with_outliers(
        y, rng.integers(len(y), size=240), np.tile([-9999, -999, 9999], 80)
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DROPOUTS)
def test_dropouts_that_hide_each_other_cost_little(name, rng):
    truth = np.sin(0.6 * X)
    y = DROPOUTS[name](truth + rng.normal(0, 0.05, len(X)), rng)
    assert rms(jaxreg.fit_adaptive(X, y, loss="huber")(X) - truth) < 0.007


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0, 1e-6, 1e-3])
def test_a_peak_survives_however_quiet_its_background(noise, rng):
    y = with_outliers(rng.normal(0, noise, len(X)), slice(500, 504), 1)
    y = with_outliers(y, [90, 700], [-9999, 1])
    values = np.asarray(jaxreg.fit_adaptive(X, y, loss="huber")(X))
    assert values[501] == pytest.approx(1, abs=0.15)
    assert np.abs(values[[90, 700]]).max() < 0.01


@pytest.mark.slow
def test_dropouts_on_a_flat_background_and_beside_a_smooth_peak(rng):
    truth = np.exp(-np.square(np.arange(len(X)) - 200.0))
    for places in CLOSE, 300 + rng.choice(700, 150):
        y = with_outliers(truth + rng.normal(0, 1e-6, len(X)), places)
        values = np.asarray(jaxreg.fit_adaptive(X, y, loss="huber")(X))
        assert values[200] > 0.8
        assert np.abs(values[300:]).max() < 1e-5


@pytest.mark.slow
def test_absurd_levels_and_flickering_steps_are_no_dropouts(rng):
    level = with_outliers(np.sin(X) + rng.normal(0, 0.05, len(X)), slice(700, None), 1e3)
    flicker = with_outliers(1.0 * (rng.random(len(X)) < 0.05), slice(800, 820), 1)
    for y in level, flicker:
        assert jaxreg.fit_adaptive(X, y, loss="huber")(X)[810] == pytest.approx(y[810], rel=0.15)


@pytest.mark.slow
def test_outliers_that_hide_on_a_steep_slope(rng):
    """They are smaller than the steps between samples, so only a fit shows them."""
    y = RAMP + rng.normal(0, 1e-4, len(X))
    places = rng.choice(len(X), 30, replace=False)
    spoilt = with_outliers(y, places, y[places] + 4e-3)
    robust, plain = (jaxreg.fit_adaptive(X, spoilt, loss=loss) for loss in ("huber", "squared"))
    assert rms(robust(X) - RAMP) < 3e-5 < 1e-4 < rms(plain(X) - RAMP)


@pytest.mark.slow
def test_peaks_and_jumps_survive(rng):
    i = np.arange(len(X))
    truth = np.sin(X) + 3 * np.exp(-((i - 300) ** 2) / 8) + 2 * (abs(i - 603) < 3) + (i > 811)
    y = truth + rng.normal(0, 0.1, len(X))
    values = np.asarray(jaxreg.fit_adaptive(X, with_outliers(y, [90, 700]), loss="huber")(X))
    assert np.abs(values - truth)[[300, 603, 808, 815]].max() < 0.3
    assert rms(values - truth) <= 1.2 * rms(jaxreg.fit_adaptive(X, y)(X) - truth)


@pytest.mark.slow
def test_smoothing_sees_through_rounding():
    rounded = np.round(4 * RAMP) / 4
    slopes = (jaxreg.fit_adaptive(X, rounded, smoothing=s).diff(1)(X) for s in (1, 10, 30))
    stairs, *smooth = (rms(slope - SLOPE) for slope in slopes)
    assert stairs > 1
    assert max(smooth) < 0.1


@pytest.mark.slow
def test_more_smoothing_is_smoother(rng):
    y = RAMP + lfilter([0.1 * np.sqrt(1 - 0.9**2)], [1, -0.9], rng.normal(size=len(X)))
    fits = [np.asarray(jaxreg.fit_adaptive(X, y, smoothing=s)(X)) for s in (1, 3, 20, 300, 1e30)]
    residuals = [rms(values - y) for values in fits]
    assert residuals == sorted(residuals)
    assert rms(fits[2] - RAMP) < 0.7 * rms(fits[0] - RAMP)
    assert rms(fits[-1] - np.polyval(np.polyfit(X, y, 1), X)) < 0.3 * rms(RAMP - X)


@pytest.mark.slow
@pytest.mark.parametrize("smoothing", [len(X), 1e9])
@pytest.mark.parametrize("noise", [1e-6, 0.1])
def test_no_smoothing_flattens_a_line(smoothing, noise, rng):
    model = jaxreg.fit_adaptive(X, 1 + 2 * X + rng.normal(0, noise, len(X)), smoothing=smoothing)
    assert rms(model(X) - 1 - 2 * X) < noise / 8


@pytest.mark.slow
def test_outputs_have_their_own_outliers_and_weights_in_float32(x32, rng):
    x = rng.uniform(-1, 1, (900, 2))
    truth = np.stack([np.exp(x[:, 0] * x[:, 1] / 2), 1e-3 * (x[:, 0] + 1j * x[:, 1])], axis=1)
    sizes = np.array([[1, 1e-3]])
    noise = 0.02 * rng.uniform(0.5, 2, truth.shape)
    y = truth + sizes * noise * rng.normal(size=truth.shape)
    y[:20, 0], y[20:40, 1], y[40:400, 1] = -9999, 5j, np.nan
    weights = np.where(np.isnan(y), 0, noise**-2)
    model = jaxreg.fit_adaptive(x, y, weights=weights, **SMALL)
    assert model.dtype == np.complex64
    assert (np.sqrt(np.mean(np.abs(np.asarray(model(x)) - truth) ** 2, 0)) < 0.006 * sizes[0]).all()


@pytest.mark.slow
def test_dead_pixels_on_a_grid(rng):
    grid = jaxreg.Grid(np.linspace(-1, 1, 37), np.linspace(-1, 1, 27))
    truth = 50 + np.exp(np.asarray(grid.points).prod(axis=-1) / 2)
    y = truth + rng.normal(0, 0.02, truth.shape)
    y[rng.random(y.shape) < 0.03] = y[-1, -1] = 0
    assert rms(jaxreg.fit_adaptive(grid, y, **SMALL)(grid) - truth) < 0.005


@pytest.mark.slow
def test_a_saved_model_refits_robustly_with_exact_derivatives(rng, tmp_path):
    t = X[::10] / 10
    y = with_outliers(t**2 + rng.normal(0, 0.01, len(t)), [7, 60])
    model = jaxreg.fit_adaptive(t, y, smoothing=2, **SMALL)
    jaxreg.save(tmp_path / "model", model)
    loaded = jaxreg.load(tmp_path / "model")
    value = jax.jit(jax.value_and_grad(lambda y: loaded.refit(t, y)(0.55)))
    assert value(y)[0] == pytest.approx(float(model(0.55)), abs=1e-3)
    assert value(y)[0] == pytest.approx(0.55**2, abs=0.006)
    direction = rng.normal(size=len(t))
    close(
        value(y)[1] @ direction, central_difference(lambda y: value(y)[0], y, direction, 1e-8), 1e-4
    )
    assert not np.asarray(value(y)[1])[[7, 60]].any()


@pytest.mark.slow
def test_traced_fits_agree_with_plain_ones(rng):
    t = rng.uniform(0, 1, 100)
    y = with_outliers(np.sin(5 * t) + rng.normal(0, 0.05, len(t)), [7, 60])

    def fit(t, y, smoothing):
        return jaxreg.fit_adaptive(t, y, smoothing=smoothing, **SMALL)(t)

    ys = np.stack([y, y, with_outliers(y, [3], np.nan)])
    good, *bad = jax.jit(jax.vmap(fit, (None, 0, 0)))(t, ys, np.array([2.0, -1, 2]))
    close(good, fit(t, y, 2), 1e-8)
    assert rms(good - np.sin(5 * t)) < 0.04
    assert np.isnan(np.asarray(bad)).all()
