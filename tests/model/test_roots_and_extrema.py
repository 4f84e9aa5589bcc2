"""Antiderivatives, roots and extrema of a polynomial."""

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from numpy.polynomial import Chebyshev, chebyshev

import jaxreg
from tests.truth import close


def series(coefficients, domain=(-1, 1)):
    indices = jaxreg.index_set(1, len(coefficients) - 1)
    return jaxreg.Polynomial(coefficients, indices, "chebyshev", domain=domain)


def test_antiderivative_against_numpy(rng):
    indices, x = jaxreg.index_set(3, (3, 2, 0)), rng.uniform(1, 2, (5, 3))
    c = rng.normal(size=len(indices)) + 1j
    poly = jaxreg.Polynomial(c, indices, "chebyshev", domain=((1, 0, 1), (2, 4, 6)))
    dense = np.zeros((4, 3, 1), complex)
    dense[tuple(indices.exponents.T)] = c
    for axis, (order, width) in enumerate([(2, 1), (0, 4), (1, 5)]):
        dense = chebyshev.chebint(dense, order, lbnd=-1, scl=width / 2, axis=axis)
    t = (2 * x - [3, 4, 7]) / [1, 4, 5]
    close(poly.antiderivative((2, 0, 1))(x), chebyshev.chebval3d(*t.T, dense), 1e-14)


def test_all_zeros_of_a_bessel_function():
    poly = jaxreg.interpolate(lambda x: scipy.special.j0(x[:, 0]), 1, 160, domain=(0, 100))
    assert np.abs(poly.roots() - scipy.special.jn_zeros(0, 32)).max() < 1e-12
    padded = np.asarray(jax.jit(jaxreg.Polynomial.roots)(poly))
    assert np.isnan(padded).tolist() == [False] * 32 + [True] * 128


@pytest.mark.parametrize(
    ("roots", "expected", "tol"),
    [
        ([-1, 1, 0.25, 3, 1.001], [-1, 0.25, 1], 1e-13),
        ([0.3, 0.3, -0.5, -0.5, -0.5], [-0.5, 0.3], 1e-9),
        ([0.5, 0.5 + 1e-6, 0.5 + 1j, 0.5 - 1j], [0.5, 0.5 + 1e-6], 1e-8),
        ([1e-4j, -1e-4j], [], 0),
        ([0.7], [0.7], 1e-15),
        ([], [], 0),
    ],
)
def test_ends_multiple_roots_and_lower_degrees(roots, expected, tol):
    c = chebyshev.chebfromroots(roots).real
    found = series(1e-200 * np.pad(c, (0, 6 - len(c)))).roots()
    assert found.shape == (len(expected),)
    assert np.abs(found - np.array(expected)).max(initial=0) <= tol


def bell(x):
    return np.exp(-(x**2))


@pytest.mark.parametrize(
    ("f", "domain", "expected", "tol"),
    [
        (bell, (-8, 8), [], 0),
        (bell, (-6.1, 3), [], 0),
        (lambda x: bell(x - 7) + bell(x + 7), (-8, 8), [], 0),
        (lambda x: (x - 1) * bell(x), (-8, 8), [1], 1e-12),
        (lambda x: x**10, (-1, 1), [0], 0.03),
        (lambda x: x**21, (-1, 1), [0], 0.2),
    ],
)
def test_a_stretch_within_rounding_of_zero(f, domain, expected, tol):
    """Where the root of a power lies within its stretch is unknown: the tolerance is its width."""
    poly = jaxreg.interpolate(lambda x: f(np.asarray(x[:, 0])), 1, 160, domain=domain)
    with pytest.warns(jaxreg.FitWarning, match="within rounding of 0 from"):
        found = poly.roots()
    assert found.shape == (len(expected),)
    assert np.abs(np.asarray(found) - expected).max(initial=0) <= tol
    assert np.isfinite(jax.jit(jaxreg.Polynomial.roots)(poly)).sum() == len(expected)


@pytest.mark.slow
def test_float32_finds_no_root_of_exp_and_keeps_a_fourfold_one(x32):
    def f(x):
        return np.stack([(x - 7) ** 4, np.exp(x)], axis=1)

    poly = jaxreg.interpolate(lambda x: f(np.asarray(x[:, 0], float)), 1, 40, domain=(0, 20))
    with pytest.warns(jaxreg.FitWarning, match="Output 1 .* from 0 to .*jax_enable_x64"):
        np.testing.assert_allclose(poly.roots(), [[7, np.nan]], 1e-2)


@pytest.mark.parametrize(("dtype", "tol"), [(float, 1e-12), (np.float32, 1e-4)])
def test_random_polynomials_in_one_variable(dtype, tol, rng):
    c = rng.normal(size=(13, 40)).astype(dtype)
    poly = series(c, (2, 5))
    roots, (point, value) = np.asarray(poly.roots()), poly.maximum()
    assert roots.dtype == value.dtype == dtype
    for k, theirs in enumerate(Chebyshev(column, (2, 5)) for column in c.T.astype(float)):
        zeros, flat = (f.roots() for f in (theirs, theirs.deriv()))
        zeros, flat = (z.real[(z.imag == 0) & (abs(z - 3.5) <= 1.5)] for z in (zeros, flat))
        close(roots[: len(zeros), k], zeros, tol)
        assert np.isnan(roots[len(zeros) :, k]).all()
        places = np.r_[2, flat, 5]
        close(point[k, 0], places[theirs(places).argmax()], tol)
        close(value[k], theirs(places).max(), tol)


@pytest.mark.parametrize(
    ("dim", "degree", "side", "dtype"),
    [
        (2, 9, 400, float),
        pytest.param(2, 25, 500, np.float32, marks=pytest.mark.slow),
        pytest.param(3, 6, 70, float, marks=pytest.mark.slow),
        pytest.param(5, 3, 13, float, marks=pytest.mark.slow),
    ],
)
def test_minima_against_a_fine_grid(dim, degree, side, dtype, rng):
    indices = jaxreg.index_set(dim, degree)
    c = rng.normal(size=(len(indices), 20)).astype(dtype)
    poly = jaxreg.Polynomial(c, indices, "chebyshev", domain=(0, 2))
    point, value = poly.minimum()
    grid = jaxreg.Grid(*[1 - np.cos(np.linspace(0, np.pi, side))] * dim)
    lowest = np.asarray(poly(grid)).reshape(-1, 20).min(axis=0)
    assert (np.asarray(value) <= lowest * (1 - 100 * np.finfo(dtype).eps)).all()
    assert ((point >= 0) & (point <= 2)).all()
    close(np.diagonal(poly(point)), value, 1000 * np.finfo(dtype).eps)


@pytest.mark.slow
def test_a_curved_valley_a_flat_axis_and_the_gradient():
    def valley(x):
        return (1 - x[:, 0]) ** 2 + 100 * (x[:, 1] - x[:, 0] ** 2) ** 2

    poly = jaxreg.interpolate(valley, 3, (4, 2, 0), p=np.inf, domain=(-2, 2)).freeze_domain()
    point, value = poly.minimum()
    close(point[:2], [1, 1], 1e-10)
    assert abs(value) < 1e-11
    slope = jax.grad(lambda poly: poly.minimum()[1])(poly).chebyshev
    close(slope, jaxreg.design_matrix(point, poly.index_set, "chebyshev", (-2, 2)), 1e-9)


def test_shapes_and_errors():
    poly = jaxreg.fit([0.0, 1, 2], [1.0, -1, 1], 2)
    close(poly.minimum(), [1, -1], 1e-14)
    batch = jax.tree.map(lambda *a: np.stack(a), poly, poly + 5)
    assert np.isnan(batch.roots()).tolist() == [[False, False], [True, True]]
    assert np.isnan((poly * np.nan).maximum()).all()
    for model, message in [
        (poly * 1j, "needs real values"),
        (poly * np.nan, "model is NaN"),
        (jaxreg.Polynomial([1.0], jaxreg.index_set(2, 0), "chebyshev"), "one variable"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            model.roots()


@pytest.mark.slow
def test_roots_and_extrema_of_pieces():
    """The roots at 0, 1/4 and 1/2 lie on faces, and the kink is the minimum."""
    t = np.linspace(-1, 1, 2001)
    y = np.stack([np.sin(20 * np.pi * t), np.abs(t) - 0.3 + np.exp(-900 * (t - 0.8) ** 2)], axis=1)
    model = jaxreg.fit_adaptive(t, y, 1e-8)
    roots = np.asarray(model.roots())
    inner = roots[np.abs(roots[:, 0]) < 0.99, 0]
    assert model.num_leaves > 2
    close(inner, np.arange(-19, 20) / 20, 1e-8)
    close(roots[:2, 1], [-0.3, 0.3], 1e-7)
    assert np.isnan(roots[2:, 1]).all()
    (low, least), (high, most) = model.minimum(), model.maximum()
    close(least, [-1, -0.3], 1e-7)
    assert abs(low[1]) < 1e-9
    peak = scipy.optimize.brentq(lambda u: 1 - 1800 * u * np.exp(-900 * u * u), 0, 0.01)
    close([high[1], most[1]], [0.8 + peak, 0.5 + peak + np.exp(-900 * peak**2)], 1e-7)


@pytest.mark.slow
def test_roots_on_both_sides_of_a_face_are_two():
    t, depths = np.linspace(1000, 1010, 401), np.array([1e-6, 0.04, 1])
    model = jaxreg.fit_adaptive(t, np.abs(t - 1005)[:, None] - depths, 1e-9, max_degree=3)
    assert 1005 in np.asarray(model.boxes[0])
    close(model.roots() - 1005, [-depths, depths], 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [float, np.float32])
def test_a_root_near_a_face_counts_once(dtype, rng):
    t = np.linspace(-1, 1, 300).astype(dtype)
    shifts = (rng.normal(size=60) * np.geomspace(1e-9, 1e-2, 60)).astype(dtype)
    model = jaxreg.fit_adaptive(t, np.expm1(2 * (t[:, None] - shifts[None])), 1e-2, max_degree=3)
    assert 0 in np.asarray(model.boxes[0])
    assert model.roots().shape == (1, 60)
    assert np.abs(model.roots()[0] - shifts).max() < 1e-2
    padded = np.asarray(jax.jit(type(model).roots)(model))
    assert np.isnan(padded[1:]).all()
    assert len(model.diff(1).roots()) == 0


@pytest.mark.slow
def test_extrema_of_pieces_against_a_fine_grid(rng):
    grid, centres = jaxreg.points.equispaced((120, 120)), rng.uniform(-1.1, 1.1, (8, 6, 2))
    squares = np.square(np.asarray(grid.points)[:, :, None, None] - centres).sum(axis=-1)
    y = (rng.normal(size=(8, 6)) / (1 + 40 * squares)).sum(axis=-1)
    model = jaxreg.fit_adaptive(grid, y, 1e-3, max_degree=12)
    values = np.asarray(model(jaxreg.points.equispaced((700, 700))))
    for sign, (point, value) in [(1, model.minimum()), (-1, model.maximum())]:
        assert (sign * value <= (sign * values).min(axis=(0, 1)) + 1e-13).all()
        assert np.abs(np.diagonal(model(point)) - value).max() < 2e-3
    slope = jax.grad(lambda s: model.refit(grid, s * y).maximum()[1].sum())(1.0)
    close(slope, value.sum(), 1e-9)


@pytest.mark.slow
def test_pieces_within_rounding_of_zero_have_no_roots():
    """The shapes are those of the roots on both sides of a face, to share compiled code."""
    t = np.linspace(1000, 1010, 401)
    y = np.where(t < 1005, 1e-17 * np.sin(t), (t - 1005) * (t - 1007))
    model = jaxreg.fit_adaptive(t, y[:, None] * np.array([1, -1, 2]), 1e-9, max_degree=3)
    with jax.debug_nans(), pytest.warns(jaxreg.FitWarning, match="rounding of 0 from 1000 to"):
        close(model.roots(), [[1007] * 3], 1e-12)
