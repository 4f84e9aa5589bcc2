"""Searches on an accelerator's arrays: the host reads little, and finds what it would by itself."""

import jax
import numpy as np
import pytest

import jaxreg
from jaxreg._fit.auto.degree import choose_degree
from jaxreg._input.task import read_task
from tests.truth import close

put = jax.device_put
NEW = np.linspace(-0.9, 0.9, 16)


def samples(count, outputs=1):
    """Noisy values at 12 levels, which bound the degree, and with it the size of a triangle."""
    rng = np.random.default_rng(0)
    x = rng.choice(np.linspace(-1, 1, 12), count)
    return x, np.sin(np.outer(x, 2 + np.arange(outputs))) + rng.normal(0, 0.05, (count, outputs))


def searched(count, degree=None):
    """The first output has a copied row and a missing one; the other two share their weights."""
    x, y = samples(count, 3)
    weights = np.ones_like(y)
    x[1], y[1, 0] = x[0], y[0, 0]
    y[2, 0], weights[2, 0] = np.nan, 0
    poly, posterior = jaxreg.fit_bayesian(put(x), put(y), degree, weights=put(weights), full=True)
    return poly(NEW), posterior.std(put(x)), posterior.noise


def given_degree(count):
    return searched(count, 5)


def automatic(count):
    x, y = samples(count)
    weights = 1 + np.arange(count) % 3.0
    return [jaxreg.fit(put(x), put(y[:, 0]), "auto", weights=put(weights))(NEW)]


def automatic_on_a_grid(count):
    """Only the terms that are tried come back, and a second axis of two lines has few."""
    axes = np.linspace(-1, 1, count), np.array([0.0, 1.0])
    z = np.sin(np.add.outer(*axes)) + np.random.default_rng(0).normal(0, 0.05, (count, 2))
    task = read_task(jaxreg.Grid(*map(put, axes)), put(z), None, None, 0.0)
    return [choose_degree(task, 2).degrees]


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [searched, given_degree, automatic, automatic_on_a_grid],
)
def test_ten_times_the_points_are_no_more_to_read(call, bytes_read):
    results = []
    few, many = (bytes_read(lambda n=n: results.append(call(n))) for n in (256, 2560))
    # A search may take another step, but even one byte for each further sample would be more.
    assert many - few < 2560 - 256
    for found, expected in zip(results[0], call(256), strict=True):
        close(found, expected, 1e-7)


@pytest.mark.slow
def test_many_samples_and_outputs_in_float32(x32, bytes_read):
    """Early stages see a part of the samples, a few outputs are consulted, and a column repeats."""
    x, y = samples(9000, 9)
    x = np.c_[x, x > 0, x <= 0].astype(np.float32)
    results = []

    def call():
        chosen = choose_degree(read_task(put(x), put(y), None, None, 0.0), 2)
        poly, posterior = jaxreg.fit_bayesian(put(x), put(y[:, 0]), full=True)
        results.append((chosen.degrees, poly(x[:50]), posterior.std(x[:50])))

    bytes_read(call)
    call()
    (degrees, values, spread), on_host = results
    assert degrees == on_host[0]
    assert degrees[2] == 0
    close(values, on_host[1], 1e-3)
    close(spread / on_host[2], np.ones(50), 0.05)
