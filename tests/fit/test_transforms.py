"""fit under jit, vmap, scan and differentiation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxreg
from tests.compiling import quick_jit
from tests.truth import central_difference, close, least_squares, runge, vandermonde

AT = np.array([[0.3, -0.2], [0.1, 0.6]])
CORNERS = np.array([[-1.0, -1.0], [1.0, -1.0], [-1.0, 1.0], [1.0, 1.0]])


def expected_values(x, y, degree, **options):
    exponents, domain = jaxreg.index_set(2, degree).exponents, (x.min(axis=0), x.max(axis=0))
    return vandermonde(AT, exponents, domain) @ least_squares(x, y, exponents, domain, **options)


def test_equal_shapes_compile_once(rng, compilations):
    def work():
        x = rng.uniform(-1, 1, (37, 2))
        poly = jaxreg.fit(x, runge(x), 2, weights=rng.random(37), ridge=rng.random())
        return poly(x), poly.coefficients("monomial"), poly.integrate((0, rng.random()))

    work()
    assert compilations
    compilations.clear()
    work()
    assert not compilations


@pytest.mark.slow
def test_vmap_over_points_with_a_few_hard_problems(rng):
    x = rng.uniform(-1, 1, (301, 200, 2))
    x[7] *= 0.01
    x[300, :, 1] = x[300, :, 0]
    y = runge(x) + x[..., 0]
    polys, info = jax.vmap(lambda x, y: jaxreg.fit(x, y, 4, domain=(-1, 1), full=True))(x, y)
    assert {i: r for i, r in enumerate(info.route) if r != "cholesky"} == {7: "qr", 300: "svd"}
    fitted = jax.vmap(lambda poly, x: poly(x))(polys, x)
    for i in (0, 7, 8, 299, 300):
        matrix = vandermonde(x[i], polys.index_set.exponents)
        close(fitted[i], matrix @ np.linalg.lstsq(matrix, y[i])[0], 1e-12)


@pytest.mark.slow
def test_nested_vmap_over_ridge_points_and_values(rng):
    x, y = rng.uniform(-1, 1, (3, 30, 2)), rng.normal(size=(4, 30))
    ridge = np.array([0.0, 0.5])

    def f(ridge, x, y):
        return jaxreg.fit(x, y, 2, ridge=ridge)(AT)

    for axes in [(None, 0, None), (None, None, 0), (0, None, None)]:
        f = jax.vmap(f, axes)
    values = f(ridge, x, y)
    for i, j, k in np.ndindex(2, 4, 3):
        close(values[i, j, k], expected_values(x[k], y[j], 2, ridge=ridge[i]), 1e-12)


def test_vmap_over_values_shares_one_factorisation(rng):
    x = rng.uniform(-1, 1, (30, 2))
    program = jax.jit(jax.vmap(lambda y: jaxreg.fit(x, y, 3))).lower(np.zeros((7, 30))).as_text()
    assert "<11x11x" in program
    assert "7x11x11x" not in program


def test_scan(rng):
    x, y = rng.uniform(-1, 1, (3, 30, 2)), rng.normal(size=(3, 30))
    last, values = jax.lax.scan(
        lambda poly, data: (jaxreg.fit(*data, 2), poly(AT)), jaxreg.fit(x[2], y[2], 2), (x, y)
    )
    close(values[1], expected_values(x[0], y[0], 2), 1e-12)
    close(last(AT), values[0], 1e-12)


def loss_of_everything(solver):
    def loss(v):
        x, y, w = v[:40].reshape(20, 2), v[40:60], v[60:80] ** 2
        poly, info = jaxreg.fit(x, y, 2, weights=w, ridge=v[80] ** 2, solver=solver, full=True)
        return jnp.sin(poly(AT)).sum() + poly.integrate() + info.residual_norm

    return loss


@pytest.mark.parametrize("solver", ["auto", "lstsq"])
def test_gradient_in_every_argument_and_through_the_default_domain(solver, rng):
    f, v = quick_jit(jax.value_and_grad(loss_of_everything(solver))), rng.uniform(-1, 1, 81)
    expected = [central_difference(lambda v: f(v)[0], v, e) for e in np.eye(81)]
    close(f(v)[1], expected, 1e-7)


@pytest.mark.slow
def test_forward_mode_and_hessian(rng):
    loss, (v, direction) = loss_of_everything("auto"), rng.uniform(-1, 1, (2, 81))
    slope = quick_jit(lambda v: jax.jvp(loss, (v,), (direction,))[1])
    expected = [central_difference(slope, v, e) for e in np.eye(81)]
    close(quick_jit(jax.hessian(loss))(v) @ direction, expected, 1e-7)


def test_derivative_on_a_symmetric_point_set(rng):
    y = np.array([1.0, 2.0, 4.0, 3.0])
    f = quick_jit(jax.value_and_grad(lambda x: jaxreg.fit(x, y, 1)(AT[0])))
    direction = rng.normal(size=(4, 2))
    expected = central_difference(lambda x: expected_values(x, y, 1)[0], CORNERS, direction)
    close((f(CORNERS)[1] * direction).sum(), expected, 1e-8)


def test_gradient_in_y_on_every_route(rng):
    """Predictions at the samples are a projection of y, whatever the condition or rank."""
    spread, v = rng.uniform(-1, 1, (60, 2)), rng.normal(size=60)
    x = np.stack([spread, 0.15 * spread, 0.02 * spread, spread[:, [0, 0]]])

    def loss(y, x):
        poly, info = jaxreg.fit(x, y, 4, domain=(-1, 1), full=True)
        return poly(x) @ v, info

    gradient, info = quick_jit(jax.vmap(jax.grad(loss, has_aux=True), (None, 0)))(v, x)
    assert info.route == ["cholesky", "cholesky", "qr", "svd"]
    for points, found, tol in zip(x, gradient, [1e-13, 1e-9, 1e-6, 1e-13], strict=True):
        matrix = vandermonde(points / np.abs(points).max(), jaxreg.index_set(2, 4).exponents)
        close(found, matrix @ np.linalg.lstsq(matrix, v)[0], tol)


@pytest.mark.slow
def test_gradient_over_several_chunks(rng):
    x, direction = rng.uniform(-1, 1, (2, 30011, 2))
    y = runge(x)
    gradient = quick_jit(jax.grad(lambda x: jaxreg.fit(x, y, 3)(AT[0])))(x)
    expected = central_difference(lambda x: expected_values(x, y, 3)[0], x, direction, 1e-5)
    close((gradient * direction).sum(), expected, 1e-6)


def test_derivative_in_a_weight_that_is_zero(rng):
    x, y, w = rng.uniform(-1, 1, (12, 2)), rng.normal(size=12), np.ones(12)
    w[3] = 0
    f = quick_jit(jax.value_and_grad(lambda w: jaxreg.fit(x, y, 1, weights=w)(AT[0])))
    close(f(w)[1][3], (f(w + 1e-7 * (w == 0))[0] - f(w)[0]) / 1e-7, 1e-5)


@pytest.mark.slow
def test_grid_derivatives_in_axes_and_values(rng):
    def loss(v):
        grid = jaxreg.Grid(v[:5], v[5:9])
        return jnp.sin(jaxreg.fit(grid, v[9:].reshape(5, 4), 2)(AT)).sum()

    v = np.concatenate([np.linspace(-1, 1, 5), np.linspace(-1, 1, 4), rng.normal(size=20)])
    f, direction = quick_jit(jax.value_and_grad(loss)), rng.normal(size=29)
    close(f(v)[1] @ direction, central_difference(lambda v: f(v)[0], v, direction), 1e-7)
    second = quick_jit(lambda v: jax.jvp(jax.grad(loss), (v,), (direction,))[1])
    close(second(v), central_difference(lambda v: f(v)[1], v, direction), 1e-7)


def test_interpolation_is_differentiable():
    def integral(a):
        return jaxreg.interpolate(lambda x: jnp.exp(a * x[:, 0]), 1, 20, domain=(0, a)).integrate()

    close(jax.jit(jax.grad(integral))(1.0), np.e + 1, 1e-13)
