"""`diagnostics.statistics` against dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxreg.diagnostics import statistics
from tests.dense_statistics import DOMAIN, A, dense, everything
from tests.truth import central_difference, close


@pytest.fixture
def data(rng):
    return rng.uniform(-1, 1, (16, 2)), rng.normal(size=16), rng.uniform(0.2, 5, 16)


def test_all_statistics_of_a_ridge_fit(data):
    x, y, w = data
    expected = dense(x[1:], y[1:], w[1:], 0.3)
    y[0], w[0] = np.nan, 0
    stats = statistics(x, y, A, weights=w, ridge=0.3, domain=DOMAIN)
    y[:] = 0  # The statistics have their own samples.
    for found, truth in zip(everything(stats), expected, strict=True):
        close(found[1:] if found.shape == (16,) else found, truth, 1e-12)


@pytest.mark.slow
def test_a_batch_and_its_derivatives(data, rng):
    x, y, w = data
    start = np.r_[x.ravel(), y, w, 0.3]

    def arguments(v):
        return v[:32].reshape(16, 2), v[32:48], v[48:64], v[64]

    def ours(v):
        x, y, w, ridge = arguments(v)
        return statistics(x, y, A, weights=w, ridge=ridge, domain=DOMAIN)

    def truth(v):
        return np.hstack(dense(*arguments(v)))

    batch = jax.jit(jax.vmap(ours))(np.stack([start, 0.9 * start]))
    found = jax.jit(everything)(batch)
    close(np.hstack([a[1] for a in found]), truth(0.9 * start), 1e-12)
    mix, direction = rng.normal(size=38), rng.normal(size=65)
    gradient = jax.jit(jax.grad(lambda v: jnp.hstack(everything(ours(v))) @ mix))(start)
    close(gradient @ direction, central_difference(truth, start, direction) @ mix, 1e-7)


@pytest.mark.slow
def test_float32_keeps_its_digits_on_every_route(x32, rng):
    exponents, at = np.arange(6)[:, None], np.float32([0.1])
    run = jax.jit(lambda x, y: statistics(x, y, 5, domain=DOMAIN))
    routes = []
    for width in (1, 0.6, 0.4):
        x, y = (rng.uniform(-width, width, (2, 200))).astype("f4")
        stats = run(x, y)
        routes.append(stats.info.route)
        expected = dense(x, y, np.ones(200), 0, exponents, at)
        *found, evidence = everything(stats, at)
        for ours, truth in zip(found[1:], expected[1:], strict=False):
            close(ours, truth, 2e-7 * max(float(stats.info.condition), 50))
        assert evidence == -np.inf
    assert routes == ["cholesky", "cholesky", "qr"]


@pytest.mark.slow
def test_the_evidence_of_complex_outputs_is_that_of_their_parts(data):
    x, y, w = data
    options = {"weights": w, "ridge": 0.3, "domain": DOMAIN}
    whole = statistics(x, y + 1j * y[::-1], A, noise_variance=0.8, **options)
    parts = statistics(x, np.c_[y, y[::-1]], A, noise_variance=0.4, **options)
    close(whole.log_evidence(), parts.log_evidence().sum(), 1e-13)


@pytest.mark.slow
def test_an_empty_output_leaves_the_derivatives_of_another(data):
    x, y, w = data

    def first(x):
        stats = statistics(x, np.c_[y, y], A, weights=np.c_[w, 0 * w])
        return stats.standard_error(x / 2)[:, 0].sum() + stats.leverages()[0, 0]

    def truth(x):
        found = dense(x, y, w, 0, at=x / 2)
        return found[2].sum() + found[3][0]

    close(
        (jax.jit(jax.grad(first))(x) * x[::-1]).sum(), central_difference(truth, x, x[::-1]), 1e-7
    )


def test_an_interpolant_has_no_estimate_of_its_noise():
    stats = statistics([0.0, 1.0], [1.0, 3.0], 1)
    assert np.isnan(stats.noise)
    with pytest.raises(ValueError, match="pass noise_variance"):
        stats.standard_error(0.5)
    with pytest.raises(ValueError, match="noise_variance is -1"):
        statistics([0.0, 1.0], [1.0, 3.0], 1, noise_variance=-1)
