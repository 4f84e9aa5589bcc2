"""Fits inside a model, where samples may be few or none. All in float32, against float64."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import jaxreg
from jaxreg import diagnostics
from tests.truth import close, least_squares, vandermonde

pytestmark = pytest.mark.usefixtures("x32")
DOMAIN = (-1, 1)


def dual_fit(x, y, w, ridge, exponents, at):
    """The ridge fit's values, by a system that is well conditioned where samples are few."""
    matrix = vandermonde(x, exponents)
    kernel = w[:, None] * (matrix @ matrix.T) + ridge * np.eye(len(x))
    return vandermonde(at, exponents) @ matrix.T @ np.linalg.solve(kernel, w * y)


def differences(f, args, steps):
    """The gradient of ``f`` in each argument, by central differences in float64."""
    args = [np.array(a, float) for a in args]

    def slope(i, index):
        moved = [[a.copy() for a in args] for _ in range(2)]
        moved[0][i][index] += steps[i]
        moved[1][i][index] -= steps[i]
        return (f(*moved[0]) - f(*moved[1])) / (2 * steps[i])

    return [
        np.reshape([slope(i, j) for j in np.ndindex(a.shape)], a.shape) for i, a in enumerate(args)
    ]


def few(dim, count, rng):
    x = np.linspace(-0.9, 0.9, count)[:, None] if dim == 1 else rng.uniform(-1, 1, (count, dim))
    return [a.astype("f4") for a in (x, np.exp(x.sum(axis=1)), rng.uniform(0.5, 2, count))]


def padded(samples, rows):
    fills = np.nan, np.nan, 0
    return [
        np.concatenate([a, np.full((rows, *a.shape[1:]), v, "f4")])
        for a, v in zip(samples, fills, strict=True)
    ]


@pytest.mark.parametrize(
    ("dim", "degree", "count", "padding"),
    [
        (1, 8, 5, 11),
        pytest.param(1, 8, 5, 0, marks=pytest.mark.slow),
        pytest.param(1, 5, 3, 0, marks=pytest.mark.slow),
        pytest.param(4, 4, 10, 6, marks=pytest.mark.slow),
    ],
)
def test_derivatives_with_a_small_ridge(dim, degree, count, padding, rng):
    samples, at = few(dim, count, rng), np.full((1, dim), 0.3, "f4")
    indices = jaxreg.index_set(dim, degree)

    def value(x, y, w, ridge):
        return jaxreg.fit(x, y, indices, weights=w, ridge=ridge, domain=DOMAIN)(at)[0]

    gradient = jax.jit(jax.grad(value, range(4)))
    for ridge in np.float32([1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8]):
        steps = 1e-6, 1e-3, 1e-2, 1e-6
        truth = differences(
            lambda *a: dual_fit(*a, indices.exponents, at)[0], [*samples, ridge], steps
        )
        found = gradient(*padded(samples, padding), ridge)
        for ours, expected in zip(found[:3], truth, strict=False):
            close(ours[:count], expected, 1e-3)
            assert not ours[count:].any()
        close(found[3], truth[3], 1e-3)


@pytest.mark.slow
def test_forward_mode_and_second_derivatives_with_a_small_ridge():
    x = np.linspace(-1, 1, 5)
    y, exponents = np.exp(x), np.arange(9)[:, None]

    def value(s, ridge):
        return jaxreg.fit(s * x.astype("f4"), y, 8, ridge=ridge, domain=DOMAIN)(0.3)

    both = jax.jit(lambda *a: (jax.jacfwd(value)(*a), jax.hessian(value)(*a)))
    for ridge in (1e-6, 1e-8):
        low, mid, high = (
            dual_fit(s * x, y, np.ones(5), ridge, exponents, [0.3])[0]
            for s in 0.9 + np.array([-1e-4, 0, 1e-4])
        )
        slope, curvature = both(0.9, ridge)
        close(slope, (high - low) / 2e-4, 1e-4)
        close(curvature, (high - 2 * mid + low) / 1e-8, 1e-3)


def test_a_ridge_without_samples_gives_zero(rng):
    x, y, _ = few(1, 6, rng)

    def value(y, w):
        poly, info = jaxreg.fit(x, y, 2, weights=w, ridge=0.5, domain=DOMAIN, full=True)
        return poly(np.float32([0.3])), info.ok

    (zero, ok), (in_y, in_w) = jax.jit(jax.value_and_grad(value, (0, 1), has_aux=True))(y, 0 * y)
    assert (ok, zero, in_y.any()) == (True, 0, False)
    exponents = np.arange(3)[:, None]
    close(in_w, y * (vandermonde(x, exponents) @ vandermonde([0.3], exponents)[0]) / 0.5, 1e-6)


@pytest.mark.parametrize(
    "options",
    [{}, *(pytest.param(o, marks=pytest.mark.slow) for o in [{"solver": "qr"}, {"loss": "huber"}])],
)
def test_an_empty_output_leaves_the_derivatives_of_another(options, rng):
    x, y, w = few(1, 12, rng)
    y += rng.normal(0, 0.1, 12).astype("f4")

    def alone(x, y, w):
        return jaxreg.fit(x, y, 2, weights=w, **options)(x / 2).sum()

    def beside(x, y, w):
        weights = jnp.stack([w, jnp.zeros_like(w)], 1)
        values = jaxreg.fit(x, jnp.stack([y, y], 1), 2, weights=weights, **options)(x / 2)
        return values[:, 0].sum(), values[:, 1]

    found, empty = jax.jit(jax.grad(beside, range(3), has_aux=True))(x, y, w)
    assert np.isnan(empty).all()
    for ours, expected in zip(found, jax.jit(jax.grad(alone, range(3)))(x, y, w), strict=True):
        close(ours, expected, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("domain", [None, DOMAIN])
def test_an_empty_step_of_a_scan_leaves_the_derivatives_of_the_others(domain, rng):
    x, y, w = few(1, 12, rng)
    weights = np.stack([w, 0 * w, w[::-1]])

    def total(s, y):
        def step(_, w):
            poly, info = jaxreg.fit(s * x, y, 2, weights=w, domain=domain, full=True)
            return None, jnp.where(info.ok, jnp.square(poly(s * s * x)).sum(), 0)

        return jax.lax.scan(step, None, weights)[1].sum()

    def truth(s, y):
        exponents = np.arange(3)[:, None]
        fits = [least_squares(s * x, y, exponents, DOMAIN, w) for w in weights[::2]]
        return np.square(vandermonde(s * s * x, exponents) @ np.transpose(fits)).sum()

    gradient = jax.jit(jax.grad(total, (0, 1)))
    for ours, expected in zip(
        gradient(0.9, y), differences(truth, [0.9, y], [1e-5] * 2), strict=True
    ):
        close(ours, expected, 1e-4)
    assert np.isnan(gradient(0.9, np.where(np.arange(12) == 3, np.float32("nan"), y))[0])


def refits(x, y, w, ridge, exponents):
    others = ~np.eye(len(x), dtype=bool)
    fits = [dual_fit(x[o], y[o], w[o], ridge, exponents, x[~o])[0] for o in others]
    return y - fits


@pytest.mark.slow
def test_leave_one_out_with_a_small_ridge(rng):
    samples, exponents = few(1, 5, rng), np.arange(9)[:, None]
    x, y, w = padded(samples, 3)
    for ridge in (1.0, 1e-2, 1e-5, 1e-8):
        found = diagnostics.leave_one_out(x, y, 8, weights=w, ridge=ridge, domain=DOMAIN)
        close(found[:5], refits(*samples, ridge, exponents), 1e-4)
        assert np.isnan(found[5:]).all()


@pytest.mark.slow
def test_derivatives_of_leave_one_out_beside_missing_samples(rng):
    samples, exponents = few(1, 5, rng), np.arange(9)[:, None]

    def loss(x, y, w, ridge):
        errors = diagnostics.leave_one_out(x, y, 8, weights=w, ridge=ridge, domain=DOMAIN)
        return jnp.where(w > 0, errors**2, 0).sum()

    gradient = jax.jit(jax.grad(loss, range(4)))
    for ridge in np.float32([1, 1e-3, 1e-5, 1e-8]):
        truth = differences(
            lambda *a: np.square(refits(*a, exponents)).sum(),
            [*samples, ridge],
            (1e-6, 1e-3, 1e-2, 1e-6),
        )
        found = gradient(*padded(samples, 3), ridge)
        for ours, expected in zip(found[:3], truth, strict=False):
            close(ours[:5], expected, 1e-3)
            assert not ours[5:].any()
        close(found[3], truth[3], 1e-3)


@pytest.mark.slow
def test_derivatives_of_an_accumulator_with_a_small_ridge(rng):
    samples, exponents = few(1, 5, rng), np.arange(9)[:, None]

    def value(x, y, w, ridge):
        start = jaxreg.Accumulator.start(1, 8, domain=DOMAIN)
        chunks = x.reshape(2, 4, 1), y.reshape(2, 4), w.reshape(2, 4)
        state = jax.lax.scan(lambda state, chunk: (state.add(*chunk), None), start, chunks)[0]
        return state.solve(ridge=ridge)(0.3)

    gradient = jax.jit(jax.grad(value, range(4)))
    for ridge in np.float32([1, 1e-3, 1e-6, 1e-8]):
        steps = 1e-6, 1e-3, 1e-2, 1e-6
        truth = differences(lambda *a: dual_fit(*a, exponents, [0.3])[0], [*samples, ridge], steps)
        found = gradient(*padded(samples, 3), ridge)
        close(found[0][:5], truth[0], 1e-3)
        close(found[1][:5], truth[1], 1e-3)
        # A weight scales a row and its value, and those two effects, of size 1, cancel to rounding.
        np.testing.assert_allclose(found[2][:5], truth[2], rtol=1e-3, atol=32 * 2.0**-23)
        close(found[3], truth[3], 1e-3)
    x, y, _ = few(1, 8, rng)
    in_weights = y * (vandermonde(x, exponents) @ vandermonde([0.3], exponents)[0]) / 0.5
    close(gradient(x, y, 0 * y, np.float32(0.5))[2], in_weights, 1e-6)


@pytest.mark.slow
def test_derivatives_where_few_samples_have_weight_among_very_many(rng):
    """These take several chunks."""
    samples, exponents = few(1, 5, rng), np.arange(9)[:, None]

    def value(x, y, w, ridge):
        return jaxreg.fit(x, y, 8, weights=w, ridge=ridge, domain=DOMAIN)(0.3)

    many = [np.roll(a, -2, axis=0) for a in padded(samples, 70_002)]
    found = jax.jit(jax.grad(value, (0, 1)))(*many, np.float32(1e-7))
    truth = differences(
        lambda *a: dual_fit(*a, samples[2], 1e-7, exponents, [0.3])[0], samples[:2], (1e-6, 1e-3)
    )
    for ours, expected in zip(found, truth, strict=True):
        close(np.roll(ours, 2, axis=0)[:5], expected, 1e-3)


@pytest.mark.slow
def test_error_bars_and_evidence_with_a_small_ridge(rng):
    samples, exponents = few(1, 5, rng), np.arange(9)[:, None]

    def ours(x, y, w, ridge):
        options = {"weights": w, "ridge": ridge, "noise_variance": ridge, "domain": DOMAIN}
        stats = diagnostics.statistics(x, y, 8, **options)
        return stats.standard_error(0.3) / jnp.sqrt(ridge) + stats.log_evidence()

    def truth(x, y, w, ridge):
        matrix = vandermonde(x, exponents)
        kernel = matrix @ matrix.T + np.diag(ridge / w)
        gains = np.linalg.solve(kernel, matrix @ vandermonde([0.3], exponents)[0])
        return np.sqrt(gains**2 @ (1 / w)) + multivariate_normal(cov=kernel).logpdf(y)

    both = jax.jit(jax.value_and_grad(ours, range(3)))
    for ridge in np.float32([1, 1e-3, 1e-5, 1e-8]):
        value, slopes = both(*padded(samples, 7), ridge)
        close(value, truth(*samples, ridge), 1e-4)
        expected = differences(partial(truth, ridge=ridge), samples, (1e-6, 1e-4, 1e-4))
        for found, wanted in zip(slopes, expected, strict=True):
            close(found[:5], wanted, 1e-3)
