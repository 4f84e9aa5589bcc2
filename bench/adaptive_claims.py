"""Statistical studies of adaptive fits, held to what the docs claim. They take three minutes.

pytest bench/adaptive_claims.py
"""

import jax
import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator, RectBivariateSpline

import jaxreg
from tests.cases.promise import SIZES, check_the_promise, smooth_functions
from tests.predictions import rms
from tests.truth import f1, jacksboro

jax.config.update("jax_enable_x64", True)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize(("dim", "side", "tols", "max_degree"), [(*SIZES[2], 10), (*SIZES[3], 5)])
def test_converged_can_be_trusted_on_scattered_points(dim, side, tols, max_degree, rng):
    x = rng.uniform(-1, 1, (side**dim, dim))
    check_the_promise(x, smooth_functions(dim, rng)[::2], tols, max_degree=max_degree)


@pytest.mark.filterwarnings("ignore::jaxreg.FitWarning")
def test_rough_terrain_against_a_bicubic_spline():
    latitude, longitude, z = jacksboro()
    rows, columns, z = latitude[::-1], longitude, z[::-1].astype(float)
    withheld = np.ones(z.shape, bool)
    withheld[::2, ::2] = False
    model = jaxreg.fit_adaptive(jaxreg.Grid(rows[::2], columns[::2]), z[::2, ::2], 20)
    spline = RectBivariateSpline(rows[::2], columns[::2], z[::2, ::2])
    predictions = np.asarray(model(jaxreg.Grid(rows, columns))), spline(rows, columns)
    ours, theirs = (np.sqrt(np.square(values - z)[withheld].mean()) for values in predictions)
    assert ours <= 1.5 * theirs


def test_noisy_f1(rng):
    x, new = rng.uniform(-1, 1, (2, 10_000, 2))
    model = jaxreg.fit_adaptive(x, f1(x) + rng.normal(0, 0.01, len(x)))
    # bench/adaptive.py finds 0.0026 for RBFInterpolator at its best smoothing.
    assert rms(model(new) - f1(new)) <= 0.7 * 0.0026


def test_scattered_terrain_against_thin_plate_splines(rng):
    z = jacksboro()[2].astype(float)
    order = rng.permutation(z.size)[:20_000]
    x, y = np.c_[np.unravel_index(order, z.shape)].astype(float), z.ravel()[order]
    model, peer = (f(x[:10_000], y[:10_000]) for f in (jaxreg.fit_adaptive, _thin_plate))
    ours, theirs = (rms(f(x[10_000:]) - y[10_000:]) for f in (model, peer))
    assert ours <= 1.2 * theirs
    assert model.error_estimate == pytest.approx(ours, rel=0.1)


def _thin_plate(x, y):
    return RBFInterpolator(x, y, neighbors=40)
