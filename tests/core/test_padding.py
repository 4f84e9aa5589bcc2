"""Plain calls on data of changing size reuse compiled code, and padding does not show."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxreg
from jaxreg import diagnostics
from jaxreg._core.padding import padded_shape
from tests.truth import close, least_squares, runge, vandermonde


def test_there_are_few_sizes_and_little_waste():
    sizes = np.arange(10, 100_001)
    padded = np.array([padded_shape((size,))[0] for size in sizes.tolist()])
    assert len(set(padded)) <= 45
    assert ((sizes <= padded) & (padded <= np.maximum(sizes * 9 / 8, sizes + 1024))).all()
    assert padded_shape((3,) * 12) == (3,) * 12


def everything(x, y):
    poly = jaxreg.fit(x, y, 2)
    streamed = jaxreg.Accumulator.start(2, 2, domain=(-1, 1)).add(x, y).solve()
    return {
        "values": poly(x),
        "streamed": streamed(x),
        "residual": jaxreg.fit(x, y, 2, full=True)[1].residual_norm,
        "matrix": jaxreg.design_matrix(x, poly.index_set, "chebyshev"),
        "leverages": diagnostics.leverages(x, 2),
        "left out": diagnostics.leave_one_out(x, y, 2),
        "spread": diagnostics.standard_error(x, y, 2, x),
        "condition": diagnostics.condition_number(x, 2),
        "bound": diagnostics.error_bound(x, y, 2, 0.0),
    }


@pytest.mark.slow
@pytest.mark.parametrize("on_grid", [False, True])
def test_every_entry_point(on_grid, rng, compilations):
    def data(extra, put):
        if on_grid:
            x = jaxreg.Grid(*(put(rng.uniform(-1, 1, size + extra)) for size in (9, 10)))
            return x, put(runge(np.stack(np.meshgrid(*map(np.asarray, x.axes), indexing="ij"), -1)))
        x = rng.uniform(-1, 1, (70 + extra, 2))
        return put(x), put(runge(x))

    x, y = data(0, np.asarray)
    jax.tree.map(lambda a, b: close(a, b, 1e-12), everything(x, y), jax.jit(everything)(x, y))
    compilations.clear()
    everything(*data(1, np.asarray))
    everything(*data(1, jax.device_put))
    assert not compilations


@pytest.mark.parametrize("put", [np.asarray, jax.device_put])
def test_new_sizes_compile_nothing(put, rng, compilations):
    for count in range(17, 32, 2):
        x, y = rng.uniform(2, 5, count), rng.normal(size=count)
        poly = jaxreg.fit(put(x), put(y), 3)
        exponents, domain = poly.index_set.exponents, (x.min(), x.max())
        expected = vandermonde(x, exponents, domain) @ least_squares(x, y, exponents, domain)
        close(poly(put(x)), expected, 1e-13)
        assert count == 17 or not compilations
        compilations.clear()


def test_padded_results_are_jax_arrays_of_the_right_shape(rng):
    poly = jaxreg.Polynomial(rng.normal(size=(3, 2)), jaxreg.index_set(2, 1), "monomial")
    batch, x = jax.tree.map(lambda a: jnp.stack([a, a]), poly), rng.normal(size=(3, 5, 2))
    expected = np.concatenate([np.ones((3, 5, 1)), x], axis=-1) @ poly.coefficients("monomial")
    assert isinstance(poly(x), jax.Array)
    close(batch(x), [expected, expected], 1e-14)
    assert poly(np.zeros((0, 2))).shape == (0, 2)
