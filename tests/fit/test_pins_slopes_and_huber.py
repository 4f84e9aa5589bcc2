"""Points to pass through, slopes as samples, and Huber's loss."""

from fractions import Fraction

import jax
import numpy as np
import pytest
import scipy.linalg
from numpy.polynomial import chebyshev

import jaxreg
from tests.truth import close, vandermonde

X = np.random.default_rng(0).uniform((0, 10), (2, 50), (40, 2))
DOMAIN = (0, 10), (2, 50)
POINTS = np.array([[0.0, 10], [2, 20], [1, 50]])


@pytest.mark.parametrize(
    ("x", "y", "certified"),
    [(range(60, 71), range(130, 141), 2.07438016528926), ([4, 5, 6], [3, 4, 4], 0.727272727272727)],
    ids=["NoInt1", "NoInt2"],
)
def test_nist_lines_through_the_origin(x, y, certified):
    exact = Fraction(int(np.dot(x, y)), int(np.dot(x, x)))
    intercept, slope = jaxreg.fit(x, y, 1, through=(0, 0)).coefficients("monomial")
    assert abs(intercept) < 1e-13
    assert slope == pytest.approx(float(exact), rel=1e-15, abs=0)
    assert slope == pytest.approx(certified, rel=3e-15, abs=0)


def constrained(x, y, w, targets, exponents):
    """LAPACK's least squares with equality constraints."""
    root = np.sqrt(w)
    matrix, rows = (vandermonde(points, exponents, DOMAIN) for points in (x, POINTS))
    return scipy.linalg.lapack.dgglse(root[:, None] * matrix, rows, root * y, targets)[3]


@pytest.mark.parametrize(
    ("dtype", "count", "tol"),
    [
        (float, 40, 1e-13),
        pytest.param(float, 9, 1e-11, marks=pytest.mark.slow),
        pytest.param(np.float32, 40, 1e-5, marks=pytest.mark.slow),
    ],
)
def test_through_against_lapack(dtype, count, tol, rng):
    y, w, targets = rng.normal(size=(count, 2)), rng.random((count, 2)), rng.normal(size=(3, 2))
    x, y, w = (a.astype(dtype) for a in (X[:count], y, w))
    poly = jaxreg.fit(x, y, 3, weights=w, domain=DOMAIN, through=(POINTS, targets))
    assert poly.dtype == dtype
    # Summing the series rounds by this much. With 9 samples its terms far exceed the targets.
    rounding = np.finfo(dtype).eps * np.abs(poly.chebyshev).sum(axis=0)
    misses = np.abs(np.asarray(poly(POINTS.astype(dtype))) - targets)
    assert (misses <= 4 * rounding).all()
    for k in range(2):
        expected = constrained(x, y[:, k], w[:, k], targets[:, k], poly.index_set.exponents)
        close(poly.chebyshev[:, k], expected, tol)


@pytest.mark.slow
def test_constraints_that_repeat_or_contradict_each_other():
    line = np.array([[0.0, 10], [1, 20], [2, 30]])

    def fit(values):
        return jaxreg.fit(X, np.sin(X[:, 0]), 1, through=(line, values), full=True)

    close(fit(np.array([1.0, 2, 3]))[0](line), [1, 2, 3], 1e-14)
    with pytest.raises(ValueError, match="contradict each other"):
        fit(np.array([1.0, 2, 3.000001]))
    poly, info = jax.vmap(fit)(np.array([[1.0, 2, 3], [1, 2, 4]]))
    assert info.ok.tolist() == [True, False]
    assert np.isnan(poly.chebyshev[1]).all()


@pytest.mark.slow
def test_a_point_far_outside_the_domain_is_blamed_for_lost_rank():
    t = np.linspace(2000, 2010, 50)
    with pytest.warns(jaxreg.FitWarning, match="through has points outside the domain"):
        jaxreg.fit(t, np.sin(t / 2), 6, through=(0, 0), domain=(2000, 2010))


def test_the_weights_of_slopes_are_matched_by_name(rng):
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame(rng.random((40, 2)), columns=["a", "b"])
    data = {"y": rng.random(40), "degree": 1, "gradients": rng.random((40, 2))}
    named = jaxreg.fit(frame, **data, gradient_weights=pd.Series({"b": 0, "a": 9.0}))
    close(named.chebyshev, jaxreg.fit(frame, **data, gradient_weights=[9.0, 0]).chebyshev, 1e-15)


def slope_matrices(x, exponents):
    t = (2 * x - np.sum(DOMAIN, axis=0)) / np.ptp(DOMAIN, axis=0)
    identity = np.eye(exponents.max() + 1)
    values, slopes = (chebyshev.chebval(t.T, c) for c in (identity, chebyshev.chebder(identity)))
    a, b = exponents.T
    parts = slopes[a, 0] * values[b, 1], values[a, 0] * slopes[b, 1]
    return [2 * part.T / width for part, width in zip(parts, np.ptp(DOMAIN, axis=0), strict=True)]


@pytest.mark.parametrize("own", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_gradients_against_scipy(own, rng):
    y, g = rng.normal(size=(40, 2)), rng.normal(size=(40, 2, 2))
    w, v = rng.random(40), rng.random((40, 2, 2) if own else 2)
    hidden = np.ma.masked_array(g, rng.random(g.shape) < 0.1) if own else g
    poly = jaxreg.fit(X, y, 8, p=1, weights=w, domain=DOMAIN, gradients=hidden, gradient_weights=v)
    exponents, v = poly.index_set.exponents, v * ~np.ma.getmaskarray(hidden)
    assert len(exponents) == 45
    matrix = np.vstack([vandermonde(X, exponents, DOMAIN), *slope_matrices(X, exponents)])
    for k in range(2):
        root = np.sqrt(np.r_[w, w * v[:, k, 0], w * v[:, k, 1]])
        rhs = np.r_[y[:, k], g[:, k, 0], g[:, k, 1]]
        close(
            poly.chebyshev[:, k], scipy.linalg.lstsq(root[:, None] * matrix, root * rhs)[0], 1e-10
        )


@pytest.mark.slow
def test_the_default_weight_of_slopes_has_no_units(rng):
    y, g, unit = rng.normal(size=40) + 1j, rng.normal(size=(40, 2)), np.array([1e-9, 1e7])
    plain, scaled = jaxreg.fit(X, y, 4, gradients=g), jaxreg.fit(X * unit, y, 4, gradients=g / unit)
    close(scaled(X * unit), plain(X), 1e-13)
    stated = (np.ptp(X, axis=0) / (2 * 4)) ** 2
    close(jaxreg.fit(X, y, 4, gradients=g, gradient_weights=stated)(X), plain(X), 1e-13)


@pytest.mark.slow
def test_hermite_interpolation_on_a_grid_through_a_point(x32):
    x, grid = np.linspace(0, 2, 9), jaxreg.Grid([0.5, 2.0])
    ends = grid.axes[0]
    poly = jaxreg.fit(grid, ends**4, 4, gradients=4 * ends**3, through=(0, 0))
    close(poly(x), x**4, 1e-5)


def contaminated(rng, count=60):
    x = rng.uniform(*DOMAIN, (count, 2))
    y = np.sin(x) + rng.normal(0, 0.1, (count, 2))
    return x, y + (rng.random(y.shape) < 0.15) * rng.normal(0, 30, y.shape)


@pytest.mark.parametrize(
    ("weighted", "dtype", "tol"),
    [
        (True, float, 1e-9),
        (False, float, 1e-9),
        pytest.param(True, np.float32, 1e-3, marks=pytest.mark.slow),
    ],
)
def test_huber_against_statsmodels(weighted, dtype, tol, rng):
    rlm = pytest.importorskip("statsmodels.robust.robust_linear_model").RLM
    x, y = contaminated(rng, 60 + weighted)
    w = rng.uniform(1, 5, len(x)) if weighted else np.ones(len(x))
    options = {"weights": w.astype(dtype) if weighted else None, "loss": "huber", "full": True}
    poly, info = jaxreg.fit(x.astype(dtype), y.astype(dtype), 2, domain=DOMAIN, **options)
    matrix = np.sqrt(w)[:, None] * vandermonde(x, poly.index_set.exponents, DOMAIN)
    for k in range(2):
        theirs = rlm(np.sqrt(w) * y[:, k], matrix).fit(maxiter=999, tol=1e-14, conv="coefs")
        close(poly.chebyshev[:, k], theirs.params, tol)
        close(info.robust_weights[:, k], theirs.weights, tol)
        close(info.scale[k], theirs.scale, tol)


@pytest.mark.slow
@pytest.mark.parametrize("through", [None, (0, 1)])
def test_huber_on_exact_data_with_outliers_and_gaps(through):
    x = np.linspace(0, 3, 30)
    y = np.ma.masked_array(1 + x**2, x == 3)
    y[[4, 17]] = 1e9, -50
    poly, info = jaxreg.fit(x, y, 2, loss="huber", through=through, full=True)
    close(poly(x), 1 + x**2, 1e-13)
    assert np.flatnonzero(info.robust_weights < 0.5).tolist() == [4, 17, 29]


@pytest.mark.slow
@pytest.mark.parametrize("outliers", [(5, -3, 7), (5e-30, 3e-30, 7e-30), (5, 1e12, 7), (0, 0, 0)])
def test_huber_converges_to_zero(outliers):
    x, y = np.linspace(0, 3, 20), np.zeros(20)
    y[[4, 9, 17]] = outliers
    poly, info = jaxreg.fit(x, y, 2, loss="huber", full=True)
    assert info.ok
    assert np.abs(poly(x)).max() <= 1e-15 * outliers[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"through": (np.zeros((4, 2)), np.zeros(4))}, "4 points.*only 3 coefficients"),
        ({"through": (POINTS, [1, 2])}, r"shapes \(3, 2\) and \(2,\)"),
        ({"through": 0}, "through is not a pair"),
        ({"through": ([0, np.nan], 1)}, "through holds NaN"),
        ({"through": ([0, 0], 1j)}, "complex, but y is real"),
        ({"gradients": X.T}, r"\(2, 40\), but needs \(40, 2\)"),
        ({"gradients": X, "gradient_weights": -1}, "at least 0"),
        ({"gradients": X, "gradient_weights": np.ones(40)}, r"gradient_weights has shape \(40,\)"),
        ({"gradients": X, "degree": 15, "p": 1}, "120 samples with weight for 136"),
        ({"gradients": X, "solver": "lstsq"}, "takes no gradients"),
        ({"gradients": X, "loss": "huber"}, "takes no gradients"),
        ({"gradients": np.where(X > 49, np.inf, X)}, "gradients holds inf.*row"),
        ({"gradient_weights": 1}, "without gradients"),
        ({"loss": "l1"}, "Unknown loss 'l1'"),
        ({"loss": "huber", "y": X[:, 0] * 1j}, "needs real y"),
    ],
)
def test_errors(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxreg.fit(**{"x": X, "y": X[:, 0], "degree": 1, **options})
