"""`fit_bayesian` with a given degree, under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec

import jaxreg
from jaxreg import fit_bayesian
from tests.compiling import quick_jit
from tests.truth import close

# 15 candidate terms: fewer samples than that, and more.
DEGREE, WIDE, TALL = 4, 12, 40
NEW = np.random.default_rng(1).uniform(-0.8, 0.8, (5, 2))
BOTH = pytest.mark.parametrize("count", [WIDE, TALL])


def samples(count, noise=0.05):
    rng = np.random.default_rng(count)
    x = rng.uniform(-1, 1, (count, 2))
    y = np.exp(x[:, 0]) * np.cos(x[:, 1]) + rng.normal(0, noise, count)
    return x, y, rng.uniform(1, 3, count)


def results(x, y, w):
    poly, posterior = fit_bayesian(x, y, DEGREE, weights=w, full=True)
    return poly(NEW), posterior.std(NEW), posterior.noise


jitted = jax.jit(results)


@pytest.mark.slow
@BOTH
def test_jit_agrees_with_the_plain_call_and_flags_bad_data(count):
    x, y, w = samples(count)
    x[0], y[1], w[:2] = np.nan, np.inf, 0
    x[3:5], y[3:5] = x[5], y[5]  # copies
    with jax.debug_nans(True):
        found = jitted(x, y, w)
    for traced, plain in zip(found, results(x[2:], y[2:], w[2:]), strict=True):
        close(traced, plain, 1e-7)
    for weight, row in [(1, 0), (1, 1), (-1, 2)]:
        spoilt = np.where(np.arange(count) == row, weight, w)
        assert all(np.isnan(a).all() for a in jitted(x, y, spoilt))
    assert np.isnan(jitted(x, y, 0 * w)[0]).all()


def ridge_with_the_learnt_prior(x, y, w):
    """The prediction as a function of the data, by the normal equations with the prior held."""
    poly, posterior = fit_bayesian(x, y, DEGREE, weights=w, full=True)
    learnt = jax.tree.map(lambda a: np.asarray(a[0]), posterior._columns)
    exponents = np.zeros((len(poly.index_set), 2), int)
    for axes, powers in zip(*learnt.factors, strict=True):
        exponents[np.arange(1, len(exponents)), axes] += powers

    def predict(x, y, w):
        def terms(points):
            t = (2 * points - x.min(axis=0) - x.max(axis=0)) / np.ptp(x, axis=0)
            tables = np.polynomial.chebyshev.chebvander(t.T, DEGREE) @ learnt.basis
            return tables[0][:, exponents[:, 0]] * tables[1][:, exponents[:, 1]]

        weighted = terms(x).T * w / np.exp(np.log(w).mean())
        gram = weighted @ terms(x) + np.diag(np.r_[0, learnt.deviations**-2])
        return (terms(NEW) @ np.linalg.solve(gram, weighted @ y)).sum()

    return predict


@pytest.mark.slow
@BOTH
def test_derivatives_hold_the_prior_fixed_inside_loops_too(count, rng):
    data = samples(count)
    directions, held = (
        [rng.normal(0, 0.1, a.shape) for a in data],
        ridge_with_the_learnt_prior(*data),
    )

    def along(f, s):
        return f(*(a + s * direction for a, direction in zip(data, directions, strict=True)))

    @jax.checkpoint
    def predict(x, y, w):
        return fit_bayesian(x, y, DEGREE, weights=w)(NEW).sum()

    def looped(s):
        return jax.lax.map(lambda s: along(predict, s), s[None])[0]

    with jax.debug_nans(True):
        first, second = quick_jit(lambda s: jax.jvp(jax.grad(looped), (s,), (1.0,)))(jnp.zeros(()))
    before, here, after = (along(held, s) for s in (-1e-3, 0, 1e-3))
    close(first, (after - before) / 2e-3, 1e-5)
    close(second, (after - 2 * here + before) / 1e-6, 1e-4)


@pytest.mark.slow
def test_derivatives_on_exact_data_with_dependent_columns():
    u = np.linspace(-1, 1, 30)

    def f(s):
        x = jnp.stack([u, 2 * u, jnp.ones(30)], axis=1)
        return fit_bayesian(x, (s * u) ** 2, 2)(jnp.array([0.5, 1, 1]))

    with jax.debug_nans(True):
        close(quick_jit(jax.value_and_grad(f))(3.0), [2.25, 1.5], 1e-9)


@pytest.mark.slow
def test_vmap_in_shard_map_and_an_empty_batch():
    x, y, w = samples(WIDE)
    ys, mesh = np.stack([y, y**2]), jax.make_mesh((1,), ("a",), (jax.sharding.AxisType.Auto,))
    batch = jax.vmap(lambda y: fit_bayesian(x, y, DEGREE, weights=w, full=True))
    mapped = jax.shard_map(
        batch, mesh=mesh, in_specs=PartitionSpec("a"), out_specs=PartitionSpec("a")
    )
    poly, posterior = quick_jit(mapped)(ys)
    found = poly(NEW), posterior.std(NEW), posterior.noise
    for traced, plain in zip(found, results(x, ys.T, w), strict=True):
        close(traced, np.transpose(plain), 1e-7)
    poly, posterior = jax.eval_shape(batch, ys[:0])
    assert posterior.noise.shape == (0,)
    assert batch(ys[:0])[0].chebyshev.shape == (0, 15)


@pytest.mark.slow
def test_a_complex_output_on_a_grid_in_chunks_in_float32(x32):
    grid = jaxreg.Grid(np.linspace(0, 1, 150), np.linspace(5, 9, 120))

    def f(x):
        return x[..., 0] * x[..., 1] + 1j * x[..., 0] ** 2

    z = f(np.asarray(grid.points))
    poly, posterior = quick_jit(lambda z: fit_bayesian(grid, z, DEGREE, full=True))(z)
    assert poly.dtype == np.complex64
    close(poly(grid), z, 1e-5)
    assert 0 < posterior.noise < 1e-4
