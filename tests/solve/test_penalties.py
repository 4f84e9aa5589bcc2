"""A ridge for each term and output, against SciPy's fit of the terms that are kept."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxreg
from jaxreg import diagnostics
from tests.dense_statistics import dense, everything
from tests.truth import central_difference, close, vandermonde

EXPONENTS = np.arange(5)[:, None]
RIDGE = np.array([0, np.inf, 0.3, 1e12, 0])
DOMAIN = (-1, 1)


def expected(x, y, w, ridge):
    kept = np.isfinite(ridge)
    rows = np.sqrt(w.astype(float))[:, None] * vandermonde(x, EXPONENTS[kept])
    matrix = np.r_[rows, np.diag(np.sqrt(ridge[kept]))]
    sizes = np.linalg.norm(matrix, axis=0)
    series = np.zeros(5)
    rhs = np.r_[np.sqrt(w) * y, np.zeros(kept.sum())]
    series[kept] = scipy.linalg.lstsq(matrix / sizes, rhs)[0] / sizes
    return series


@pytest.fixture
def data(rng):
    return rng.uniform(-1, 1, 16), rng.normal(size=16), rng.uniform(0.2, 5, 16)


@pytest.mark.parametrize("solver", ["auto", "qr"])
def test_free_heavy_and_left_out_terms_in_float32(solver, data, x32):
    x, y, w = (a.astype("f4") for a in data)
    options = {"weights": w, "ridge": RIDGE, "domain": DOMAIN, "solver": solver}
    poly, info = jaxreg.fit(x, y, 4, full=True, **options)
    # QR leaves a coefficient an error of eps over the root of its ridge.
    np.testing.assert_allclose(poly.chebyshev, expected(x, y, w, RIDGE), rtol=1e-4, atol=1e-12)
    assert poly.chebyshev[1] == 0
    assert info.ok
    assert info.route == {"auto": "cholesky"}.get(solver, solver)


@pytest.mark.slow
def test_a_degree_for_each_series(data, x32):
    x, y, w = (a.astype("f4") for a in data)
    ridge = np.where(np.array([0, 2, 4]) < EXPONENTS, np.inf, 0)
    truth = np.transpose([expected(x, y, w, column) for column in ridge.T])
    options = {"weights": w, "domain": DOMAIN}
    columns = jax.jit(lambda ridge: jaxreg.fit(x, np.c_[y, y, y], 4, ridge=ridge, **options))(ridge)
    close(columns.chebyshev, truth, 1e-5)
    state = jaxreg.Accumulator.start(1, 4, domain=DOMAIN, output_shape=(3,))
    streamed = state.add(x, np.c_[y, y, y], np.float32(1e25) * w).solve(ridge=ridge)
    close(streamed.chebyshev, truth, 1e-5)
    assert not np.asarray(streamed.chebyshev)[np.isinf(ridge)].any()
    close(diagnostics.leverages(x, 4, ridge=ridge).sum(axis=0), [1, 3, 5], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("streamed", [False, True])
def test_derivatives_beside_left_out_terms(streamed, data, rng):
    start = np.r_[*data, 0.1, 0.3, 0.2]

    def arguments(v, xp):
        return *v[:48].reshape(3, 16), xp.array([v[48], np.inf, v[49], np.inf, v[50]])

    def ours(v):
        x, y, w, ridge = arguments(v, jnp)
        if streamed:
            poly = jaxreg.Accumulator.start(1, 4, domain=DOMAIN).add(x, y, w).solve(ridge=ridge)
        else:
            poly = jaxreg.fit(x, y, 4, weights=w, ridge=ridge, domain=DOMAIN)
        return poly.chebyshev.sum()

    direction = rng.normal(size=51)
    truth = central_difference(lambda v: expected(*arguments(v, np)).sum(), start, direction)
    close(jax.jit(jax.grad(ours))(start) @ direction, truth, 1e-7)


@pytest.mark.slow
def test_diagnostics_are_those_of_the_terms_that_are_kept(data):
    x, y, w = data
    ridge, at = np.array([1e-3, np.inf, 0.3, np.inf, 2]), np.array([0.4])
    options = {"weights": w, "ridge": ridge, "domain": DOMAIN}
    stats = diagnostics.statistics(x, y, 4, **options)
    truth = dense(x, y, w, ridge[::2], EXPONENTS[::2], at)
    for found, wanted in zip(everything(stats, at), truth, strict=True):
        close(found, wanted, 1e-11)
    assert not stats.covariance("chebyshev")[1::2].any()
    curve = diagnostics.degree_curve(x, y, 4, **options)
    close(curve[4], np.sqrt(w @ truth[4] ** 2 / w.sum()), 1e-11)
    close(curve[3], curve[2], 1e-11)


@pytest.mark.slow
def test_constraints_and_huber_use_only_the_terms_that_are_kept(data):
    x, y, _ = data
    options = {"domain": DOMAIN, "through": (0.5, 1.0), "loss": "huber"}
    ridge = np.array([0, 0, 0, np.inf, np.inf])
    close(jaxreg.fit(x, y, 4, ridge=ridge, **options)(x), jaxreg.fit(x, y, 2, **options)(x), 1e-7)
    odd = np.array([np.inf, 0, np.inf, 0, np.inf])
    with pytest.raises(ValueError, match="No polynomial"):
        jaxreg.fit(x, y, 4, ridge=odd, **options | {"through": (0.0, 1.0)})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ridge": np.ones(4)}, "4 rows, but there are 5 terms"),
        ({"ridge": np.ones((5, 2))}, r"shape \(5, 2\)"),
        ({"ridge": [1, 1, -2, 1, 1]}, "ridge holds -2"),
        ({"ridge": [1, 1, np.nan, 1, 1]}, "ridge holds nan"),
        ({"ridge": RIDGE, "degree": "auto"}, "needs known terms"),
        ({"ridge": RIDGE, "solver": "lstsq"}, "one number"),
    ],
)
def test_bad_ridges(options, message, data):
    with pytest.raises(ValueError, match=message):
        jaxreg.fit(*data[:2], **{"degree": 4} | options)


def test_an_index_set_with_gaps_points_to_the_ridge():
    with pytest.raises(ValueError, match="inf in an array of ridges"):
        jaxreg.IndexSet([[0], [2]])
