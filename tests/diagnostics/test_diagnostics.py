"""Diagnostics against brute force."""

import jax
import numpy as np
import pytest
from scipy.stats import qmc

import jaxreg
from jaxreg import diagnostics, points
from tests.truth import (
    central_difference,
    close,
    least_squares,
    monomials,
    nist,
    runge,
    vandermonde,
)

A = jaxreg.index_set(2, 3)
DOMAIN = (-1, 1)


def lagrange_matrix(x, indices):
    nodes = np.asarray(jaxreg.Polynomial(np.ones(len(indices)), indices, "chebyshev").nodes)
    return vandermonde(x, indices.exponents) @ np.linalg.inv(vandermonde(nodes, indices.exponents))


def brute_lebesgue(indices, side):
    axis = np.cos(np.linspace(0, np.pi, side))
    x = np.stack(np.meshgrid(*[axis] * indices.dim), axis=-1).reshape(-1, indices.dim)
    return np.abs(lagrange_matrix(x, indices)).sum(axis=1).max()


def brute_leave_one_out(x, y, indices, w, ridge=0.0):
    e = indices.exponents
    fits = [
        least_squares(x, y, e, DOMAIN, w * (np.arange(len(x)) != i), ridge) for i in range(len(x))
    ]
    return y - np.einsum("nk,nk...->n...", vandermonde(x, e), fits)


@pytest.fixture
def data(rng):
    return rng.uniform(-1, 1, (40, 2)), rng.normal(size=(40, 2)), rng.uniform(0.2, 5, 40)


@pytest.mark.parametrize(
    ("dim", "degree", "p"),
    [
        (1, 50, 2),
        (2, 11, 2),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [(1, 7, 2), (2, 4, 1), (2, 17, 1), (2, 20, 2), (2, 12, np.inf)]
        ),
    ],
)
def test_lebesgue_constant(dim, degree, p):
    indices = jaxreg.index_set(dim, degree, p)
    truth = brute_lebesgue(indices, 20_001 if dim == 1 else 301)
    assert jaxreg.lebesgue_constant(indices) == pytest.approx(truth, rel=0.01)


def test_the_lebesgue_function_in_float32_does_not_warn(x32):
    close(diagnostics.lebesgue_function([0.0, 0.5], jaxreg.index_set(1, 2)), [1, 1.25], 1e-6)


def test_lebesgue_constant_of_own_nodes_inside_jit():
    def constant():
        nodes = np.linspace(0, 5, 11)
        return jaxreg.lebesgue_constant(
            jaxreg.index_set(1, 10), domain=(0, 5), generating_nodes=nodes
        )

    axis = np.linspace(0, 10, 20_001)
    cardinal = [np.prod([(axis - j) / (i - j) for j in range(11) if j != i], 0) for i in range(11)]
    assert jax.jit(constant)() == pytest.approx(np.abs(cardinal).sum(axis=0).max(), rel=1e-3)


@pytest.mark.slow
def test_stability_measures(data):
    x, _, w = data
    matrix, root = lagrange_matrix(x, A), np.sqrt(w)
    close(diagnostics.lebesgue_function(x, A), np.abs(matrix).sum(axis=1), 1e-13)
    condition = diagnostics.condition_number(x, A, weights=w, domain=DOMAIN)
    close(condition, np.linalg.cond(root[:, None] * matrix), 1e-12)
    norm = np.linalg.norm(np.linalg.pinv(root[:, None] * matrix) * root, np.inf)
    factor = diagnostics.approximation_factor(x, A, weights=w, domain=DOMAIN)
    close(factor, jaxreg.lebesgue_constant(A) * norm, 1e-12)


@pytest.mark.slow
def test_gradients(data, rng):
    x, y, _ = data

    def f(x):
        stability = diagnostics.condition_number(x, A) + diagnostics.approximation_factor(x, A)
        return stability + (diagnostics.leave_one_out(x, y, A, ridge=x[0, 0] ** 2) ** 2).sum()

    both, direction = jax.jit(jax.value_and_grad(f)), rng.normal(size=x.shape)
    close(
        (both(x)[1] * direction).sum(), central_difference(lambda x: both(x)[0], x, direction), 1e-6
    )


@pytest.mark.parametrize(
    ("dim", "degree", "p"),
    [
        (2, 3, 2),
        pytest.param(1, 9, 2, marks=pytest.mark.slow),
        pytest.param(3, 3, 1, marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_the_theorem_bounds_the_error_on_random_problems(dim, degree, p, rng):
    dense, ratios = np.cos(rng.uniform(0, np.pi, (4000, dim))), []
    for _ in range(20):
        frequency, kink = rng.normal(size=dim) * rng.uniform(0, 3), rng.integers(2)

        def f(x, frequency=frequency, kink=kink):
            return np.sin(np.asarray(x) @ frequency) + kink * np.abs(np.asarray(x)[:, 0] - 0.2)

        x = rng.uniform(-1, 1, (40, dim))
        at = np.concatenate([dense, x])
        given = np.abs(jaxreg.interpolate(f, dim, degree, p=p)(at) - f(at)).max()
        poly = jaxreg.fit(x, f(x), degree, p=p, domain=DOMAIN)
        bound = diagnostics.error_bound(x, f(x), degree, given, p=p, domain=DOMAIN)
        factor = diagnostics.approximation_factor(x, degree, p=p, domain=DOMAIN)
        close(bound, (1 + factor) * given + factor * np.abs(poly(x) - f(x)).max(), 1e-12)
        ratios.append(np.abs(poly(at) - f(at)).max() / bound)
    assert 0 < max(ratios) <= 1


@pytest.mark.slow
def test_leverages_leave_one_out_and_the_curve(data):
    x, y, w = data
    options = {"weights": w, "ridge": 0.2, "domain": DOMAIN}
    matrix = vandermonde(x, A.exponents)
    hat = matrix @ np.linalg.solve(matrix.T * w @ matrix + 0.2 * np.eye(len(A)), matrix.T * w)
    close(diagnostics.leverages(x, A, **options), np.diag(hat), 1e-12)
    errors = [brute_leave_one_out(x, y, jaxreg.index_set(2, n), w, 0.2) for n in range(4)]
    close(diagnostics.leave_one_out(x, y, A, **options), errors[3], 1e-11)
    close(
        diagnostics.degree_curve(x, y, 3, **options),
        np.sqrt(w @ np.square(errors) / w.sum()),
        1e-11,
    )


@pytest.mark.slow
def test_the_same_on_a_grid(rng):
    grid = jaxreg.Grid(np.linspace(-1, 1, 7), [-1, 0.2, 0.5, 1])
    x, y = np.reshape(grid.points, (28, 2)), rng.normal(size=28)
    errors = [brute_leave_one_out(x, y, jaxreg.index_set(2, n), np.ones(28)) for n in range(4)]
    close(diagnostics.leave_one_out(grid, y.reshape(7, 4), 3).ravel(), errors[3], 1e-11)
    curve = diagnostics.degree_curve(grid, y.reshape(7, 4), 4)
    close(curve[:4], np.sqrt(np.square(errors).mean(axis=1)), 1e-11)
    assert np.isinf(curve[4])


@pytest.mark.slow
def test_covariance_and_standard_errors_for_each_output(data, rng):
    (x, y, _), w, at = data, rng.uniform(0.2, 5, (40, 2)), rng.uniform(-1, 1, (5, 2))
    w[3] = 0
    covariance = diagnostics.covariance(x, y, A, "monomial", weights=w)
    errors = diagnostics.standard_error(x, y, A, at, weights=w)
    known = diagnostics.standard_error(x, y, A, at, weights=w, noise_variance=[1, 4])
    matrix, new = monomials(x, A.exponents), monomials(at, A.exponents)
    for k in range(2):
        inverse = np.linalg.inv(matrix.T * w[:, k] @ matrix)
        residual = y[:, k] - matrix @ inverse @ (matrix.T * w[:, k]) @ y[:, k]
        noise, spread = w[:, k] @ residual**2 / (39 - len(A)), np.diag(new @ inverse @ new.T)
        close(covariance[k], noise * inverse, 1e-11)
        close(errors[:, k], np.sqrt(noise * spread), 1e-11)
        close(known[:, k], (k + 1) * np.sqrt(spread), 1e-11)


@pytest.mark.slow
def test_covariance_with_a_ridge(data):
    x, y, _ = data
    matrix = vandermonde(x, A.exponents)
    solve = np.linalg.solve(matrix.T @ matrix + 3 * np.eye(len(A)), matrix.T)
    rest = np.eye(40) - matrix @ solve
    noise = np.square(rest @ y[:, 0]).sum() / np.square(rest).sum()
    found = diagnostics.covariance(x, y[:, 0], A, "chebyshev", ridge=3, domain=DOMAIN)
    close(found, noise * solve @ solve.T, 1e-12)


@pytest.mark.parametrize(
    ("name", "degree"),
    [
        ("Filip", 10),
        ("Longley", 1),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("Norris", 1),
                ("Pontius", 2),
                ("Wampler3", 5),
                ("Wampler4", 5),
                ("Wampler5", 5),
            ]
        ),
    ],
)
def test_nist_certified_standard_deviations(name, degree):
    x, y, _, certified = nist(name)
    found = np.sqrt(np.diag(diagnostics.covariance(x, y, degree, "monomial")))
    assert np.abs(found / certified - 1).max() < 1e-11


def best_and_chosen_errors(x, y, f, dim, degrees):
    """Test errors of the automatic fit, and the least of SciPy's fits of all degrees.

    They are judged within the box of the samples, so the fit is told that this is its domain.
    """
    rows = np.reshape(x.points, (-1, dim)) if isinstance(x, jaxreg.Grid) else x
    poly = jaxreg.fit(x, y, "auto", domain=(rows.min(axis=0), rows.max(axis=0)))
    new = np.random.default_rng(5).uniform(*np.asarray(poly.domain), (3000, dim))
    fits = [np.asarray(poly(new))]
    for exponents in (jaxreg.index_set(dim, n).exponents for n in degrees):
        c = least_squares(rows, y.ravel(), exponents, poly.domain)
        fits.append(vandermonde(new, exponents, poly.domain) @ c)
    errors = np.sqrt(np.square(fits - f(new)).mean(axis=1))
    return errors[1:].min(), errors[0]


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0, 1e-3, 0.1])
@pytest.mark.parametrize("kind", ["random 1", "random 2", "grid 1", "grid 2"])
def test_the_automatic_degree_is_near_the_best(kind, noise, rng):
    dim = int(kind[-1])
    side = {1: 150, 2: 26}[dim]
    x = points.random(side**dim, dim) if "random" in kind else points.equispaced((side,) * dim)
    rows = x if "random" in kind else np.asarray(x.points)
    for f in (lambda x: runge(2 * x), lambda x: np.sin(4 * x.sum(axis=-1))):
        y = f(rows) + noise * rng.normal(size=rows.shape[:-1])
        best, chosen = best_and_chosen_errors(x, y, f, dim, range({1: 70, 2: 25}[dim]))
        assert chosen <= 3 * max(best, 1e-15)


@pytest.mark.slow
def test_the_automatic_degree_on_few_clean_samples():
    """Leave-one-out alone stops far too early here. Single draws vary, so many are judged."""
    ratios = []
    for seed in range(8):
        x = points.random(60, 1, seed=seed)
        for f in (
            lambda x: runge(2 * x),
            lambda x: 1e3 + np.tanh(3 * x[:, 0]),
            lambda x: np.abs(x[:, 0] - 0.2) ** 3,
        ):
            best, chosen = best_and_chosen_errors(x, f(x), f, 1, range(59))
            ratios.append(chosen / best)
    assert np.quantile(ratios, 0.9) <= 3


@pytest.mark.slow
@pytest.mark.parametrize("as_rows", [False, True])
def test_the_automatic_degree_sees_swings_between_grid_lines(as_rows):
    def f(x):
        return np.abs(x[..., 0] - 0.2) ** 3

    grid = points.equispaced((26, 26))
    rows = np.asarray(grid.points).reshape((676, 2) if as_rows else (26, 26, 2))
    best, chosen = best_and_chosen_errors(rows if as_rows else grid, f(rows), f, 2, range(25))
    assert chosen <= 3 * best


def test_a_pivot_of_exactly_zero_leaves_the_lower_degrees_on_the_curve(rng):
    x, y = np.c_[rng.uniform(-1, 1, 30), np.zeros(30)], rng.normal(size=30)
    curve = diagnostics.degree_curve(x, y, 1, domain=(-1, 1))
    close(curve[0], y.std() * 30 / 29, 1e-13)
    assert curve[1] == np.inf


@pytest.mark.slow
def test_the_automatic_degree_respects_columns_with_few_values(rng):
    x = np.stack([rng.uniform(-1, 1, 30), rng.integers(0, 2, 30), np.ones(30)], axis=1)
    y = x[:, 0] ** 3 * (1 + x[:, 1])
    poly = jaxreg.fit(x, y, "auto")
    assert poly.index_set.degrees == (4, 1, 0)
    close(poly(x), y, 1e-13)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda y: jaxreg.fit(x, y, "auto"))(y)


def test_ishigami():
    a, b = 7, 0.1

    def f(x):
        x = np.asarray(x)
        return np.sin(x[:, 0]) * (1 + b * x[:, 2] ** 4) + a * np.sin(x[:, 1]) ** 2

    poly = jaxreg.interpolate(f, 3, (22, 30, 8), domain=(-np.pi, np.pi))
    v1, v2, v13 = (1 + b * np.pi**4 / 5) ** 2 / 2, a**2 / 8, 8 * b**2 * np.pi**8 / 225
    first, total = diagnostics.sobol_indices(poly)
    close(diagnostics.mean(poly), a / 2, 1e-10)
    close(diagnostics.variance(poly), v1 + v2 + v13, 1e-10)
    close(first, np.array([v1, v2, 0]) / (v1 + v2 + v13), 1e-10)
    close(total, np.array([v1 + v13, v2, v13]) / (v1 + v2 + v13), 1e-10)


def test_point_sets():
    close(points.legendre((5, 3)).axes[0], np.polynomial.legendre.leggauss(5)[0], 1e-15)
    close(points.equispaced((4, 3), domain=(0, (3, 1))).axes[0], np.arange(4), 1e-15)
    close(points.sobol(12, 3, domain=(0, 1)), qmc.Sobol(3, scramble=False).random(16)[:12], 0)
    close(points.halton(9, 2, seed=3), 2 * qmc.Halton(2, rng=3).random(9) - 1, 0)
    x = points.random(4000, 2, domain=(2, 4))
    assert x.min() >= 2
    close(x.mean(axis=0), [3, 3], 0.02)
    assert not np.array_equal(x, points.random(4000, 2, domain=(2, 4), seed=1))


@pytest.mark.slow
def test_points_of_shape_n(rng):
    x, y = rng.uniform(-1, 1, (2, 20))
    expected = brute_leave_one_out(x, y, jaxreg.index_set(1, 3), np.ones(20))
    close(diagnostics.leave_one_out(x, y, 3), expected, 1e-12)
    close(
        diagnostics.error_bound(x, y, 3, 0.1), diagnostics.error_bound(x[:, None], y, 3, 0.1), 1e-14
    )


@pytest.mark.slow
def test_the_automatic_degree_on_tables_with_dependent_or_rare_columns():
    x, level = np.linspace(-1, 1, 40), np.arange(40) % 3
    for table, y in [
        (np.c_[x, np.eye(3)[level]], x**2 + level),
        (np.c_[x, 1.8 * x + 32], x**3),
        (np.c_[x, np.arange(40) == 7], 3 * x),
    ]:
        close(jaxreg.fit(table, y, "auto")(table), y, 1e-12)


@pytest.mark.slow
def test_one_output_does_not_hold_back_the_automatic_degree(rng):
    x = np.linspace(-1, 1, 40)
    y = np.c_[np.exp(x) * np.sin(3 * x), np.ones(40), rng.normal(size=40)]
    close(jaxreg.fit(x, y, "auto")(x)[:, 0], y[:, 0], 1e-10)


@pytest.mark.slow
def test_squares_stay_in_range_in_float32(x32, rng):
    x = rng.uniform(-1, 1, (40, 2))
    y = x[:, 0] + x[:, 1] ** 2 + rng.normal(0, 0.01, 40)

    def results(unit):
        poly, info = jaxreg.fit(x, y * unit, 2, full=True)
        sizes = (
            diagnostics.degree_curve(x, y * unit, 2),
            diagnostics.standard_error(x, y * unit, 2, x),
        )
        return [np.asarray(a) / unit for a in (info.residual_norm, *sizes)] + [
            diagnostics.sobol_indices(poly)[0]
        ]

    for unit in (1e-25, 1e25):
        for found, expected in zip(results(unit), results(1), strict=True):
            close(found, expected, 1e-4)


def test_a_fitted_constant_has_no_sobol_indices(rng):
    for x in (np.arange(10.0), rng.uniform(0, 9, 10)):
        first, total = diagnostics.sobol_indices(jaxreg.fit(x, np.c_[0 * x + 7.3, 1e9 + x], 8))
        np.testing.assert_allclose([first, total], [[[np.nan, 1]]] * 2, rtol=1e-14)
