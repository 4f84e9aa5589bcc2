"""On an accelerator, the host reads nothing that grows with the number of points."""

import jax
import numpy as np
import pytest

import jaxreg
from tests.truth import close, runge

put = jax.device_put


def scattered(count):
    x = np.random.default_rng(0).uniform(-1, 1, (count, 2))
    return put(x), put(runge(x))


def plain(count):
    x, y = scattered(count)
    return jaxreg.fit(x, y, 3)(x)


def stream(count):
    x, y = scattered(count)
    state = jaxreg.Accumulator.start(2, 3, domain=(-1, 1))
    return state.add(x, y, put(np.ones(count))).solve().chebyshev


def integers(count):
    x = put(np.arange(count))
    return jaxreg.fit(x, put(np.sin(np.arange(count) / count)), 3)(x)


def grid(count):
    axes = np.linspace(0, 1, count), np.linspace(0, 1, 7)
    x = jaxreg.Grid(*map(put, axes))
    return jaxreg.fit(x, put(np.exp(np.add.outer(*axes))), 3)(x)


def ill_conditioned(count):
    """Cholesky gives up, so the samples are searched for faults before QR takes over."""
    x, y = scattered(count)
    poly, info = jaxreg.fit(x, y, 3, weights=put(np.ones(count)), domain=(-1, 60), full=True)
    assert info.route == "qr"
    return poly(x)


def slopes(count):
    x, y = scattered(count)
    return jaxreg.fit(x, y, 3, gradients=x, gradient_weights=put(np.ones(x.shape))).chebyshev


def test_reads_are_counted(bytes_read):
    x = put(np.zeros(10))
    assert bytes_read(lambda: np.isfinite(x)) == 80


@pytest.mark.parametrize(
    "call",
    [plain]
    + [
        pytest.param(call, marks=pytest.mark.slow)
        for call in (stream, integers, grid, ill_conditioned, slopes)
    ],
)
def test_ten_times_the_points_are_no_more_to_read(call, bytes_read):
    results = []
    few, many = (bytes_read(lambda n=n: results.append(call(n))) for n in (70, 700))
    assert few == many < 200
    close(results[0], call(70), 1e-7)


def test_a_fault_on_the_device_is_named(bytes_read):
    x, y = scattered(70)
    with pytest.raises(ValueError, match=r"y holds nan .* row 5"):
        bytes_read(lambda: jaxreg.fit(x, y.at[5].set(np.nan), 3))
