"""Fits without a tolerance on untidy designs: outliers in x, copied rows, ends and long tails."""

import jax
import numpy as np
import pytest

import jaxreg
from tests.compiling import quick_jit
from tests.predictions import rms
from tests.truth import adapt_in_shared_shape as adapt
from tests.truth import close

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("strays", [[9999], [-9999], [-1e5, 50, 9999]])
def test_far_outliers_in_x_cost_nothing(strays, rng):
    x = np.r_[rng.random(999), strays]
    model = adapt(x, np.sin(12 * x) + rng.normal(0, 0.05, len(x)))
    assert model.converged
    assert rms(model(x[:999]) - np.sin(12 * x[:999])) < 0.01


def test_a_weak_signal_beside_an_outlier_is_not_taken_for_noise(rng):
    x = np.r_[rng.random(1999), 9999]
    model = adapt(x, np.sin(12 * x) + rng.normal(0, 4, len(x)))
    assert rms(model(x[:-1]) - np.sin(12 * x[:-1])) < 0.4  # The mean errs by 0.7.


def test_clusters_far_apart_are_each_resolved(rng):
    x = rng.random(1500) + np.repeat([0, 3000, 50_000], 500)
    model = adapt(x, np.sin(12 * x) + rng.normal(0, 0.05, len(x)))
    assert rms(model(x) - np.sin(12 * x)) < 0.015


def test_max_depth_is_named_where_it_cannot_close_in(rng):
    x = np.r_[rng.random(999), 1e12]
    with pytest.warns(jaxreg.FitWarning, match="max_depth=12 is too low.*outlier"):
        model = adapt(x, np.sin(12 * x) + rng.normal(0, 0.05, len(x)))
    assert not model.converged
    assert model.error_estimate == np.inf


@pytest.mark.parametrize("stray", [(9999, 0.5), (9999, -9999)])
def test_a_far_outlier_in_two_dimensions(stray, rng):
    x = np.r_[rng.random((5999, 2)), [stray]]
    truth = np.sin(5 * x[:, 0]) * np.cos(3 * x[:, 1])
    model = jaxreg.fit_adaptive(x, truth + rng.normal(0, 0.05, len(x)), max_degree=8)
    assert model.converged
    assert rms((model(x) - truth)[:-1]) < 0.01


@pytest.mark.parametrize(("at", "jitter"), [(0, 0), (0.5, 0), (1, 0), (0.3, 1e-6)])
def test_ties_make_no_long_tail_of_the_other_samples(at, jitter, rng):
    x = np.r_[at + jitter * rng.random(1650), rng.random(350)]
    model = adapt(x, np.sin(6 * x) + rng.normal(0, 0.02, len(x)))
    new = np.linspace(0, 1, 999)
    assert rms(model(new) - np.sin(6 * new)) < 0.006


def test_copies_count_as_weights_and_replicates_as_samples(rng):
    x = rng.random(500)
    y = np.sin(6 * x) + rng.normal(0, 0.1, len(x))
    rows = rng.integers(len(x), size=1500)  # a bootstrap sample
    copied = adapt(x[rows], y[rows])
    weighted = adapt(x, y, weights=np.bincount(rows, minlength=len(x)))
    close(copied(x), weighted(x), 1e-3)
    assert copied.error_estimate == pytest.approx(0.1, rel=0.1)
    replicated = adapt(x[rows], np.sin(6 * x[rows]) + rng.normal(0, 0.1, len(rows)))
    assert replicated.error_estimate == pytest.approx(0.1, rel=0.1)

    again = copied.refit(x[rows], y[rows])
    close(again(x), copied(x), 1e-10)
    assert again.error_estimate == pytest.approx(float(copied.error_estimate), rel=1e-6)


def test_copies_share_their_derivative(rng):
    x = np.tile(np.linspace(0, 1, 30), 2)
    y = np.sin(3 * x) + np.tile(rng.normal(0, 0.1, 30), 2)

    def at_middle(y):
        return jaxreg.fit_adaptive(x, y, max_degree=3, max_depth=0)(0.5)

    gradient = quick_jit(jax.grad(at_middle))(y)
    close(gradient[:30], gradient[30:], 1e-12)
    assert gradient.sum() == pytest.approx(1)  # Raising all values raises the fit as much.


def test_a_refit_forgets_the_errors_of_the_first_fit(rng):
    x = rng.random(1500)
    y = np.sin(6 * x) + rng.normal(0, 0.1, len(x))
    model = adapt(x, y)
    smaller = model.refit(x, y / 100)
    assert smaller.error_estimate == pytest.approx(float(model.error_estimate) / 100, rel=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_rough_series_stays_tame_a_few_spacings_beyond_its_ends(seed):
    t = np.arange(110.0)
    rng = np.random.default_rng(seed)
    y = np.exp(np.sin(0.65 * t + seed)) + rng.normal(0, 0.05, len(t))
    model = adapt(t[5:-5], y[5:-5])
    beyond = np.r_[:5, -5:0]
    # Its phase cannot be known out there. Without the rule, the fit explodes.
    assert rms(np.asarray(model(t))[beyond] - y[beyond]) < np.ptp(y)


@pytest.mark.parametrize("seed", range(3))
def test_a_long_tail_is_predicted_far_beyond_the_samples(seed):
    rng = np.random.default_rng(seed)
    x = np.sort(rng.lognormal(0, 2, 60))
    x[-1] = 10 * x[-2]
    y = x**0.75 * rng.lognormal(0, 0.3, len(x))
    model = adapt(x[:-1], y[:-1])
    assert abs(np.asarray(model(x))[-1] - y[-1]) < 2 * abs(y[:-1].mean() - y[-1])
