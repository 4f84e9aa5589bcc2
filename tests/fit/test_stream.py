import pickle

import jax
import numpy as np
import pytest
import scipy.linalg

import jaxreg
from jaxreg import Accumulator
from tests.truth import close, least_squares, vandermonde


def scanned(start, *chunks):
    return jax.lax.scan(lambda state, chunk: (state.add(*chunk), None), start, chunks)[0]


@pytest.mark.slow
def test_chunks_of_any_size_combine_to_the_whole_fit(rng):
    x, y, w = rng.uniform(0, 2, (403, 2)), rng.normal(size=(403, 2)), rng.random(403)
    start = Accumulator.start(2, 4, domain=(0, 2), output_shape=(2,))
    first = scanned(
        start, x[:400].reshape(80, 5, 2), y[:400].reshape(80, 5, 2), w[:400].reshape(80, 5)
    )
    whole = start.add(x[400:], y[400:], w[400:]).combine(first)
    assert [a.shape for a in jax.tree.leaves(whole)] == [a.shape for a in jax.tree.leaves(start)]
    poly, info = whole.solve(ridge=0.3, full=True)
    expected = least_squares(x, y, poly.index_set.exponents, (0, 2), w, 0.3)
    close(poly.coefficients("chebyshev"), expected, 1e-13)
    close(info.residual_norm, np.sqrt(w @ np.square(y - poly(x))), 1e-13)


@pytest.mark.parametrize(("dtype", "widths"), [(np.float64, [1, 0.5, 0.2]), (np.float32, [1, 0.7])])
@pytest.mark.slow
def test_a_long_stream_is_as_accurate_as_one_qr(dtype, widths, rng):
    exponents, start = (
        np.arange(13)[:, None],
        Accumulator.start(1, 12, domain=(-1, 1), output_shape=(3,), dtype=dtype),
    )
    run = jax.jit(lambda x, y: scanned(start, x, y).solve().coefficients("chebyshev"))
    for width in widths:
        x, truth = rng.uniform(-width, width, 100_000).astype(dtype), rng.normal(size=(13, 3))
        matrix = vandermonde(x, exponents)
        y = (matrix @ truth).astype(dtype)
        q, r = scipy.linalg.qr(matrix.astype(dtype), mode="economic")
        theirs = np.linalg.norm(scipy.linalg.solve_triangular(r, q.T @ y) - truth)
        assert (
            np.linalg.norm(np.asarray(run(x.reshape(2000, 50), y.reshape(2000, 50, 3))) - truth)
            <= 10 * theirs
        )


@pytest.mark.slow
def test_complex_outputs_with_their_own_weights(rng):
    x, w = rng.uniform(-1, 1, (30, 1)), rng.random((30, 2))
    y = rng.normal(size=(30, 2)) + 1j * rng.normal(size=(30, 2))
    options = {"output_shape": (2,), "dtype": complex, "weights_per_output": True}
    poly = Accumulator.start(1, 3, domain=(-1, 1), **options).add(x, y, w).solve()
    for k in range(2):
        close(
            poly.coefficients("monomial")[::-1, k],
            np.polyfit(x[:, 0], y[:, k], 3, w=w[:, k] ** 0.5),
            1e-12,
        )


@pytest.mark.slow
def test_a_sorted_stream_in_float32_may_have_narrow_chunks(x32):
    state = Accumulator.start(1, 1, domain=(0, 1000))
    for x in (np.linspace(0, 0.1, 9), np.linspace(999.9, 1000, 9)):
        state = state.add(x, 2 * x)
    close(state.solve()(400.0), 800, 1e-6)


def test_an_accumulator_survives_pickling():
    x = np.arange(6.0)
    state = jaxreg.Accumulator.start(1, 1, domain=(0, 5)).add(x, 1 + 2 * x)
    close(state.combine(pickle.loads(pickle.dumps(state))).solve()(x), 1 + 2 * x, 1e-14)


def test_faults():
    start, x = Accumulator.start(1, 2, domain=(0, 1)), np.array([0.0, 1.0])
    with pytest.raises(ValueError, match=r"2 samples .* 3 coefficients"):
        start.add(x, x).solve()
    with pytest.warns(jaxreg.FitWarning, match="rank 2"):
        start.add(x, x).add(x, x).solve()
    with pytest.raises(ValueError, match="added under jit held NaN"):
        jax.jit(start.add)(x, x * np.nan).add(x / 3, x).solve()
    with pytest.raises(ValueError, match="differ in degree, domain"):
        start.combine(Accumulator.start(1, 2, domain=(0, 2)))
    with pytest.raises(ValueError, match="output_shape"):
        start.add(x, np.ones((2, 3)))
    with pytest.raises(ValueError, match="factor is -1"):
        start.forget(-1)
    with pytest.raises(ValueError, match="negative weight or factor"):
        jax.jit(start.add(x, x).forget)(-1.0).add(x / 3, x).add(x / 2, x).solve()
    with pytest.raises(ValueError, match="No sample with weight"):
        start.add(x, x).forget(0).solve()
    assert start.solve(ridge=1.0)(0.5) == 0


def with_differences(ours, truth, start, rng, tol):
    """Compare the value, and the first two derivatives along one direction."""
    direction = rng.normal(size=len(start))
    slope = jax.grad(lambda s: ours(start + s * direction))
    found = jax.jit(lambda s: (ours(start), *jax.jvp(slope, (s,), (1.0,))))(0.0)
    low, mid, high = (truth(start + s * direction) for s in (-1e-4, 0, 1e-4))
    for a, b in zip(found, (mid, (high - low) / 2e-4, (high - 2 * mid + low) / 1e-8), strict=True):
        close(a, b, tol)


@pytest.mark.slow
def test_online_regression_and_its_derivatives(rng):
    """It starts with fewer samples than terms, and goes on until the first triangle is emptied."""
    count, exponents = 70, np.arange(3)[:, None]
    start = np.r_[rng.uniform(-1, 1, 2 * count), rng.uniform(0.5, 1, count), 0.9, 0.1, 1.5]
    start[2 * count + np.array([0, 66])] = 0  # weights

    def ours(v):
        factor, ridge, upper = v[-3:]

        def step(state, sample):
            poly, info = state.solve(ridge=ridge, full=True)
            return state.forget(factor).add(*sample), poly(sample[0]) + info.residual_norm**2

        empty = Accumulator.start(1, 2, domain=(-1, upper))
        state, values = jax.lax.scan(step, empty, v[:-3].reshape(3, count, 1).swapaxes(0, 1))
        return values[2:].sum() + state.combine(state).solve()(0.3)

    def truth(v):
        (x, y, w), (factor, ridge, upper) = v[:-3].reshape(3, count), v[-3:]
        matrix, total = vandermonde(np.r_[x, 0.3], exponents, (-1, upper)), 0
        for n in range(2, count + 1):
            weights, rows = w[:n] * factor ** np.arange(n)[::-1], matrix[:n]
            gram = rows.T * weights @ rows + ridge * (n < count) * np.eye(3)
            c = np.linalg.solve(gram, rows.T * weights @ y[:n])
            total += matrix[n] @ c + (n < count) * weights @ (y[:n] - rows @ c) ** 2
        return total

    with_differences(ours, truth, start, rng, 1e-5)
