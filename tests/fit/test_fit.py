import warnings
from functools import partial

import jax
import numpy as np
import pytest
import scipy.linalg

import jaxreg
from tests.truth import close, jacksboro, least_squares, nist, runge, vandermonde

NIST = {
    "Norris": (1, 11),
    "Pontius": (2, 11),
    "Filip": (10, 11),
    "Wampler1": (5, 8),
    "Wampler2": (5, 11),
    "Wampler3": (5, 8),
    "Wampler4": (5, 8),
    "Wampler5": (5, 7),
    "Longley": (1, 10),
}


def agrees_with_scipy(poly, x, y, tol=1e-12, **options):
    expected = least_squares(x, y, poly.index_set.exponents, poly.domain, **options)
    close(poly.coefficients("chebyshev"), expected, tol)


@pytest.mark.parametrize("name", NIST)
def test_nist_certified_digits(name):
    (degree, digits), (x, y, certified, _) = NIST[name], nist(name)
    found = jaxreg.fit(x, y, degree).coefficients("monomial")
    assert np.abs(found / certified - 1).max() < 10.0**-digits


@pytest.mark.parametrize("p", [1.0, 2.0, np.inf])
def test_same_polynomial_as_minterpy(p, rng):
    mp = pytest.importorskip("minterpy")
    x, new = rng.uniform(-1, 1, (2, 500, 2))
    theirs = mp.OrdinaryRegression(mp.MultiIndexSet.from_degree(2, 7, p))
    theirs.fit(x, runge(x), compute_loocv=False)
    close(jaxreg.fit(x, runge(x), 7, p=p)(new), theirs.predict(new), 1e-12)


@pytest.mark.parametrize("solver", ["auto", "cholesky", "qr", "lstsq"])
def test_weights_ridge_and_outputs(solver, rng):
    x, y, w = rng.uniform(2, 5, (300, 3)), rng.normal(size=(300, 2)), rng.uniform(0, 9, 300)
    poly, info = jaxreg.fit(x, y, (4, 2, 3), weights=w, ridge=0.3, solver=solver, full=True)
    agrees_with_scipy(poly, x, y, weights=w, ridge=0.3)
    close(info.residual_norm, np.sqrt(w @ np.square(y - poly(x))), 1e-13)
    assert info.ok.tolist() == [True, True]
    assert info.route == {"auto": "cholesky"}.get(solver, solver)


@pytest.mark.parametrize(("dim", "degree", "samples"), [(1, 40, 9001), (4, 4, 3001), (9, 2, 400)])
@pytest.mark.slow
def test_each_gram_plan_stays_on_the_fast_route(dim, degree, samples, rng):
    x, y = rng.uniform(-1, 1, (samples, dim)), rng.normal(size=samples)
    poly, info = jaxreg.fit(x, y, degree, full=True)
    agrees_with_scipy(poly, x, y)
    assert info.route == "cholesky"
    matrix = vandermonde(x, poly.index_set.exponents, poly.domain)
    assert 1 / 3 < info.condition / np.linalg.cond(matrix) < 1.01


@pytest.mark.slow
def test_one_hundred_dimensions(rng):
    def f(x):
        return 1 + x[:, 3] * x[:, 97] - x[:, 50] ** 2

    x, new = rng.uniform(-1, 1, (5600, 100)), rng.uniform(-1, 1, (10, 100))
    close(jaxreg.fit(x, f(x), 2, p=1)(new), f(new), 1e-11)


@pytest.mark.parametrize("solver", ["auto", "qr"])
@pytest.mark.slow
def test_more_outputs_than_coefficients_over_several_chunks(solver, rng):
    x, y, w = rng.uniform(-1, 1, (60013, 2)), rng.normal(size=(60013, 12)), rng.random(60013)
    poly = jaxreg.fit(x, y, 3, weights=w, ridge=2.0, solver=solver)
    agrees_with_scipy(poly, x, y, weights=w, ridge=2.0)


def test_a_ridge_allows_more_coefficients_than_samples(rng):
    x, y = rng.uniform(-1, 1, (8, 2)), rng.normal(size=8)
    agrees_with_scipy(jaxreg.fit(x, y, 5, ridge=0.1), x, y, ridge=0.1)


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize(("dim", "degree", "outputs"), [(1, 12, 8), (2, 10, 8), (1, 12, 40)])
def test_as_accurate_as_scipy_at_any_condition(dim, degree, outputs, traced, rng):
    """Points that fill less and less of the domain take the condition from 1 to 1e14."""
    exponents = jaxreg.index_set(dim, degree).exponents
    spread = np.cos(rng.uniform(0, np.pi, (600, dim)))

    def fit(x, y):
        return jaxreg.fit(x, y, degree, domain=(-1, 1), full=True)

    fit, conditions, routes = jax.jit(fit) if traced else fit, [], set()
    for width in np.geomspace(1, 0.06, 40):
        matrix = vandermonde(width * spread, exponents)
        if np.linalg.cond(matrix) > 1e14:
            break
        truth = rng.normal(size=(len(exponents), outputs))
        poly, info = fit(width * spread, matrix @ truth)
        theirs = np.linalg.norm(scipy.linalg.lstsq(matrix, matrix @ truth)[0] - truth)
        assert np.linalg.norm(poly.coefficients("chebyshev") - truth) <= 10 * theirs
        conditions.append(np.linalg.cond(matrix))
        routes.add(info.route)
    assert conditions[0] < 5
    assert conditions[-1] > 3e13
    assert routes == {"cholesky", "qr", "svd"}


def test_lost_rank_gives_the_solution_of_least_norm(rng):
    t, y = rng.uniform(-1, 1, 50), rng.normal(size=50)
    x = np.stack([t, t], axis=1)
    with pytest.warns(jaxreg.FitWarning, match="rank 5 for 11"):
        poly, info = jaxreg.fit(x, y, 3, domain=(-1, 1), full=True)
    expected = np.linalg.pinv(vandermonde(x, poly.index_set.exponents), rcond=1e-10) @ y
    close(poly.coefficients("chebyshev"), expected, 1e-12)
    assert (info.rank, info.route, info.ok) == (5, "svd", False)


def test_the_fast_route_alone_is_right_or_fails(x32, rng):
    x = rng.uniform(-1, 1, (3, 200)).astype(np.float32)
    x[1] /= 10  # too narrow for the domain
    y = np.sin(x)
    fit = partial(jaxreg.fit, degree=5, domain=(-1, 1), solver="cholesky", full=True)
    polys, info = jax.vmap(fit)(x, y)
    assert info.ok.tolist() == [True, False, True]
    assert np.isnan(polys.chebyshev[1]).all()
    close(polys.chebyshev[2], least_squares(x[2], y[2], polys.index_set.exponents, (-1, 1)), 1e-6)
    slopes = jax.vmap(jax.grad(lambda y, x: fit(x, y)[0](0.05)))(y, x)
    assert np.isfinite(slopes).all(axis=1).tolist() == [True, False, True]
    assert fit(x[0], y[0])[1].route == "cholesky"
    with pytest.raises(ValueError, match=r'cannot be accurate in float32.*solver="auto"'):
        fit(x[1], y[1])
    with pytest.raises(ValueError, match="takes no gradients"):
        fit(x[0], y[0], gradients=np.cos(x[0]))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"loss": "huber"}, {"through": (0.0, 0.0)}])
def test_the_fast_route_alone_fails_with_any_option(options, rng):
    x = rng.uniform(-1, 1, 200)
    fit = partial(jaxreg.fit, degree=9, domain=(-1, 1), solver="cholesky", **options)
    close(fit(x, np.sin(x))(x), np.sin(x), 1e-9)
    with pytest.raises(ValueError, match="cannot be accurate"):
        fit(x / 20, np.sin(x))
    assert np.isnan(jax.jit(fit)(x / 20, np.sin(x)).chebyshev).all()


def test_a_bad_output_leaves_the_others_their_triangle(rng):
    """Few outputs are appended to the matrix, where QR would carry a NaN to those after it."""
    x, y = rng.uniform(-1, 1, 50), rng.normal(size=(50, 2))
    y[7, 0] = np.nan
    start = jaxreg.Accumulator.start(1, 9, domain=(-1, 1), output_shape=(2,))
    poly, info = jax.jit(lambda y: start.add(x, y).solve(full=True))(y)
    alone, expected = jaxreg.fit(x, y[:, 1], 9, domain=(-1, 1), full=True)
    assert info.ok.tolist() == [False, True]
    close(poly.chebyshev[:, 1], alone.chebyshev, 1e-12)
    close(info.residual_norm[1], expected.residual_norm, 1e-12)


def test_constants_inside_jit_still_get_the_careful_route(rng):
    x = rng.uniform(0, 0.2, 40)
    poly = jax.jit(lambda: jaxreg.fit(x, np.exp(x), 8, domain=(-1, 1)))()
    close(poly(x), np.exp(x), 1e-13)


@pytest.mark.parametrize("options", [{}, {"ridge": 0.5}])
@pytest.mark.slow
def test_grid_with_any_spacing_and_order(options, rng):
    grid = jaxreg.Grid(rng.uniform(0, 3, 11), np.linspace(5, -5, 7), [1, 2, 2, 3, 5, 8])
    y = rng.normal(size=(*grid.shape, 2))
    poly, info = jaxreg.fit(grid, y, (5, 4, 3), full=True, **options)
    agrees_with_scipy(poly, np.reshape(grid.points, (-1, 3)), y.reshape(-1, 2), **options)
    close(info.residual_norm, np.sqrt(np.square(y - poly(grid)).sum(axis=(0, 1, 2))), 1e-13)
    assert info.route == ("cholesky" if options else "separable")


@pytest.mark.parametrize("axis", [[0.0, 1.0], [0.0, 1.0, 1.0, 0.0, 1.0]])
def test_grid_axis_too_short_for_its_degree(axis, rng):
    grid = jaxreg.Grid(np.linspace(0, 1, 9), axis)
    y, x = rng.normal(size=grid.shape), np.reshape(grid.points, (-1, 2))
    with pytest.warns(jaxreg.FitWarning, match="column 1 of x has only 2 distinct"):
        poly, info = jaxreg.fit(grid, y, 3, full=True)
    matrix = vandermonde(x, poly.index_set.exponents, poly.domain)
    close(poly(grid).ravel(), matrix @ np.linalg.pinv(matrix, rcond=1e-10) @ y.ravel(), 1e-12)
    assert int(info.rank) == np.linalg.matrix_rank(matrix)


def test_ill_conditioned_grid_is_as_accurate_as_scipy(rng):
    grid, indices = jaxreg.Grid(np.linspace(-1, 1, 44), np.linspace(-1, 1, 12)), (42, 6)
    exponents = jaxreg.index_set(2, indices).exponents
    matrix = vandermonde(np.reshape(grid.points, (-1, 2)), exponents)
    truth = rng.normal(size=(len(exponents), 8))
    with warnings.catch_warnings(action="error"):
        poly = jaxreg.fit(grid, (matrix @ truth).reshape(44, 12, 8), indices)
    theirs = np.linalg.norm(scipy.linalg.lstsq(matrix, matrix @ truth)[0] - truth)
    assert np.linalg.cond(matrix) > 1e8
    assert np.linalg.norm(poly.coefficients("chebyshev") - truth) <= 10 * theirs


def test_jacksboro_in_degrees_and_metres():
    latitude, longitude, z = jacksboro()
    grid = jaxreg.Grid(latitude, longitude)
    poly = jaxreg.fit(grid, z, 8)
    # Longitudes near 84 that span 0.3 cost the reference's own mapping about three digits.
    agrees_with_scipy(poly, np.reshape(grid.points, (-1, 2)), z.ravel().astype(float), 1e-11)
    area = np.ptp(latitude) * np.ptp(longitude)
    assert poly.integrate() / area == pytest.approx(z.mean(), rel=2e-3)
