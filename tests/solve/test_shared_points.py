"""Batches of series that weigh the same points differently."""

import jax
import numpy as np
import pytest

import jaxreg
from jaxreg._fit import huber
from tests.truth import close, least_squares


@pytest.mark.parametrize(
    ("dim", "degree", "ridge"),
    [
        (1, 3, 0.0),
        pytest.param(2, 6, np.linspace(0, 0.1, 28), marks=pytest.mark.slow),
    ],
)
def test_masked_series_with_far_and_missing_points(dim, degree, ridge, rng):
    x, y, w = rng.uniform(-1, 1, (80, dim)), rng.normal(size=(6, 80, 2)), rng.random((6, 80))
    x[0], x[1] = np.nan, 1e200
    w[:, :2] = 0
    w[:, 2:] *= rng.random((6, 78)) > 0.2
    y[w == 0] = np.nan
    w[3, 0], y[3, 0] = 1, 0  # A NaN point with weight spoils this series alone.
    w[4, 5] = -1
    w[5] = 0

    def fit(y, w):
        options = {"weights": w, "ridge": ridge, "domain": (-1, 1)}
        return jaxreg.fit(x, y, degree, p=1, full=True, **options)

    polys, info = jax.jit(jax.vmap(fit))(y, w)
    assert info.ok[:, 0].tolist() == [True] * 3 + [False] * 3
    assert info.route[:3] == ["cholesky"] * 3
    assert np.isnan(polys.chebyshev[3:]).all()
    assert jax.eval_shape(jax.vmap(fit), y[:0], w[:0])[1].ok.shape == (0, 2)
    for i, used in enumerate(w[:3] > 0):
        samples = x[used], y[i, used], polys.index_set.exponents
        close(polys.chebyshev[i], least_squares(*samples, (-1, 1), w[i, used], ridge), 1e-12)
        squares = w[i, used] @ np.square(y[i, used] - polys[i](x[used]))
        close(info.residual_norm[i], np.sqrt(squares), 1e-12)


@pytest.mark.slow
def test_a_series_that_weighs_a_far_point_takes_the_careful_route(x32, rng):
    x, y, w = np.linspace(-1, 1, 20), rng.normal(size=(2, 20)), np.ones((2, 20))
    x[0], w[:, 0] = 20, (0, 1e-12)
    polys, info = jax.jit(
        jax.vmap(lambda y, w: jaxreg.fit(x, y, 4, weights=w, domain=(-1, 1), full=True))
    )(y, w)
    assert info.route == ["cholesky", "qr"]
    for i in range(2):
        close(
            polys.chebyshev[i], least_squares(x, y[i], np.arange(5)[:, None], (-1, 1), w[i]), 1e-5
        )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_median_without_a_sort(dtype, rng):
    residuals = (rng.integers(-3, 4, (200, 9)) * 10.0 ** rng.integers(-30, 30, (200, 1))).astype(
        dtype
    )
    used = np.c_[np.ones(200, bool), rng.random((200, 8)) > 0.3]
    middle = np.asarray(jax.vmap(huber._middle)(residuals, used))
    found = np.abs(np.take_along_axis(residuals, middle, 1)).mean(axis=1)
    assert np.array_equal(found, np.nanmedian(np.where(used, np.abs(residuals), np.nan), axis=1))
