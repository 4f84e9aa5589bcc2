"""Batches of series that weigh the same points differently."""

import jax
import numpy as np
import pytest

import jaxreg
from jaxreg._fit import huber
from jaxreg._solve import rebased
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
@pytest.mark.parametrize("own_domain", [False, True])
def test_a_series_that_weighs_a_far_point_leaves_the_shared_table(own_domain, x32, rng):
    x, y, w = np.linspace(-1, 1, 40), rng.normal(size=(2, 40)), np.ones((2, 40))
    x[0], w[:, 0] = 20, (0, 1e-12)

    def fit(y, w, end):
        return jaxreg.fit(x, y, 4, weights=w, domain=(-1, end if own_domain else 1), full=True)

    polys, info = jax.jit(jax.vmap(fit))(y, w, np.ones(2))
    assert info.route == ["cholesky", "cholesky" if own_domain else "qr"]
    for i in range(2):
        close(
            polys.chebyshev[i], least_squares(x, y[i], np.arange(5)[:, None], (-1, 1), w[i]), 1e-5
        )


def masked_series(rng, dim, count=5, points=300):
    """Series that lack up to two of the outermost points at each end of each axis."""
    axes = [rng.permutation(np.linspace(3, 5 + axis, points)) for axis in range(dim)]
    x = np.stack(axes, axis=1)
    w = rng.uniform(0.5, 2, (count, points))
    for weights in w:
        for order in np.argsort(x, axis=0).T:
            weights[order[: rng.integers(3)]] = weights[order[::-1][: rng.integers(3)]] = 0
    return x, np.where(w[..., None] > 0, rng.normal(size=(count, points, 2)), np.nan), w


def check_own_boxes(fit, x, y, w, ridge, tol):
    """Compare with the truth on the box of each series, and return whether those were alike."""
    polys, info = fit(x, y, w)
    boxes = np.array([[x[used].min(axis=0), x[used].max(axis=0)] for used in w > 0])
    assert info.route == ["cholesky"] * len(w)
    for i, used in enumerate(w > 0):
        samples = x[used], y[i, used], polys.index_set.exponents
        close(polys.chebyshev[i], least_squares(*samples, boxes[i], w[i, used], ridge), tol)
        close(np.array(polys[i].domain).reshape(2, -1), boxes[i], tol)
    return rebased.are_alike(polys.index_set, boxes)


def own_boxes(degree, ridge):
    def fit(x, y, w):
        return jaxreg.fit(x, y, degree, p=1, weights=w, ridge=ridge, full=True)

    return jax.jit(jax.vmap(fit, (None, 0, 0)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dim", "degree", "ridge"),
    [
        (1, 2, 0.0),
        (1, 9, 1e-8),
        (2, 3, np.linspace(0, 30, 10)),
    ],
)
def test_masked_series_keep_their_own_boxes(dim, degree, ridge, rng):
    x, y, w = masked_series(rng, dim)
    x[10], x[11], w[:, 10:12] = np.nan, 1e200, 0
    fit = own_boxes(degree, ridge)
    assert check_own_boxes(fit, x, y, w, ridge, 1e-12)

    spoilt = w.copy()
    spoilt[0, 10], spoilt[1, 20] = 1, -1
    for empty in False, True:
        spoilt[2] *= not empty
        polys, info = fit(x, y, spoilt)
        assert info.ok[:, 0].tolist() == [False, False, not empty, True, True]
        close(polys.chebyshev[3:], fit(x, y, w)[0].chebyshev[3:], 1e-12)

    w[0, x[:, 0] > 3.5] = 0
    assert not check_own_boxes(fit, x, y, w, ridge, 1e-12)


@pytest.mark.slow
def test_own_boxes_in_float32_far_from_0(x32, rng):
    x, y, w = masked_series(rng, 1)
    x = (x + 1000).astype(np.float32).astype(float)
    assert check_own_boxes(own_boxes(8, 1e-8), x, y, w, 1e-8, 2e-6)


@pytest.mark.slow
def test_a_series_of_lost_rank_among_boxes_that_are_alike(rng):
    x, y, w = masked_series(rng, 1)
    w[0] = np.isin(x[:, 0], np.sort(x[:, 0])[[1, 100, -2]])
    y[0] = 1
    info = own_boxes(4, 0.0)(x, y, w)[1]
    assert info.rank.tolist() == [3, 5, 5, 5, 5]
    assert info.route[1:] == ["cholesky"] * 4


@pytest.mark.slow
@pytest.mark.parametrize("ridge", [1e-8, 3.0])
def test_derivatives_on_own_boxes(ridge, rng):
    arguments = *masked_series(rng, 1), np.array(ridge)
    used = arguments[2] > 0
    changes = [rng.normal(size=a.shape) for a in arguments]
    changes[2] *= used
    changes[3] *= ridge
    exponents = np.arange(5)[:, None]

    def loss(x, y, w, ridge):
        fits = jax.vmap(lambda y, w: jaxreg.fit(x, y, 4, weights=w, ridge=ridge))(y, w)
        return (fits.chebyshev**2).sum()

    def true_loss(x, y, w, ridge):
        boxes = [(x[u].min(), x[u].max()) for u in used]
        return sum(
            np.square(least_squares(x[u], y[i, u], exponents, boxes[i], w[i, u], ridge)).sum()
            for i, u in enumerate(used)
        )

    def moved(k, step):
        return true_loss(*arguments[:k], arguments[k] + step * changes[k], *arguments[k + 1 :])

    expected = [(moved(k, 1e-6) - moved(k, -1e-6)) / 2e-6 for k in range(4)]
    for double, tol in (True, 1e-7), (False, 1e-4):
        with jax.enable_x64(double):
            gradients = jax.jit(jax.grad(loss, range(4)))(*arguments)
        close([np.vdot(*pair) for pair in zip(gradients, changes, strict=True)], expected, tol)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_median_without_a_sort(dtype, rng):
    residuals = (rng.integers(-3, 4, (200, 9)) * 10.0 ** rng.integers(-30, 30, (200, 1))).astype(
        dtype
    )
    used = np.c_[np.ones(200, bool), rng.random((200, 8)) > 0.3]
    middle = np.asarray(jax.vmap(huber._middle)(residuals, used))
    found = np.abs(np.take_along_axis(residuals, middle, 1)).mean(axis=1)
    assert np.array_equal(found, np.nanmedian(np.where(used, np.abs(residuals), np.nan), axis=1))
