"""What users bring, at every entry point that takes samples."""

import datetime
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxreg
from jaxreg import diagnostics
from tests.truth import close, least_squares

pd = pytest.importorskip("pandas")

X = np.arange(12.0)
Y = 1 + 2 * X
AT = np.array([0.5, 7.25])
STAMPS = 1_700_000_000 + np.arange(12)


def adaptive(x, y, weights=None):
    return jaxreg.fit_adaptive(x, y, 1e-3, weights=weights, max_depth=1, max_degree=1)


@functools.cache
def template():
    return adaptive(X, Y)


def streamed(x, y, weights=None, domain=(0, 11)):
    return jaxreg.Accumulator.start(1, 1, domain=domain).add(x, y, weights).solve()


MODELS = {
    "fit": lambda x, y, weights=None: jaxreg.fit(x, y, 1, weights=weights),
    "stream": streamed,
    "adaptive": adaptive,
    "refit": lambda x, y, weights=None: template().refit(x, y, weights=weights),
}
DIAGNOSTICS = {
    "auto": lambda x, y, weights=None: jaxreg.fit(x, y, "auto", weights=weights),
    "curve": lambda x, y, weights=None: diagnostics.degree_curve(x, y, 1, weights=weights),
    "loo": lambda x, y, weights=None: diagnostics.leave_one_out(x, y, 1, weights=weights),
    "cov": lambda x, y, weights=None: diagnostics.covariance(x, y, 1, "newton", weights=weights),
    "se": lambda x, y, weights=None: diagnostics.standard_error(x, y, 1, AT, weights=weights),
    "bound": lambda x, y, weights=None: diagnostics.error_bound(x, y, 1, 0, weights=weights),
}


def cases(entries):
    slow = {"adaptive", "refit"}
    return [
        pytest.param(f, id=k, marks=[pytest.mark.slow] * (k in slow)) for k, f in entries.items()
    ]


every_model = pytest.mark.parametrize("fit", cases(MODELS))
every_entry = pytest.mark.parametrize("call", cases(MODELS | DIAGNOSTICS))


def replaced(array, row, value):
    array = np.array(array, float)
    array[row] = value
    return array


@every_model
def test_containers_and_dtypes(fit):
    for convert in [
        list,
        tuple,
        pd.Series,
        lambda a: a.astype(np.uint8),
        lambda a: jnp.asarray(a, jnp.int32),
        lambda a: a.astype(">f8"),
        lambda a: a.astype(object),
        lambda a: pd.Series(a).astype("Int64"),
    ]:
        model = fit(convert(X), convert(Y))
        close(model(convert(X)), Y, 1e-14)
        assert model.dtype == np.float64


@pytest.mark.slow
def test_frames_with_mixed_columns():
    frame = pd.DataFrame({"size": np.arange(8), "flag": np.arange(8) % 2 == 0})
    y = 1 + 2 * frame["size"] + 3 * frame["flag"]
    close(jaxreg.fit(frame, y, 1).coefficients("monomial"), [1, 2, 3], 1e-14)
    with pytest.warns(jaxreg.FitWarning, match=r"column 1 \('flag'\) of x has only 2 distinct"):
        poly, info = jaxreg.fit(frame, y, 2, full=True)
    close(poly(frame), y, 1e-13)
    assert info.rank == 5


def test_coefficients_are_in_the_users_units():
    x = np.arange(10, 15)
    assert (
        np.abs(np.asarray(jaxreg.fit(x, x**2, 2).coefficients("monomial")) - [0, 0, 1]).max()
        < 1e-11
    )


@pytest.mark.parametrize("dtype", [np.int64, np.float64])
def test_timestamps(dtype):
    for y in (Y, Y.astype(np.float32)):
        close(jaxreg.fit(STAMPS.astype(dtype), y, 1).coefficients("monomial")[1], 2, 1e-12)


@every_entry
@pytest.mark.parametrize("dtype", [np.int64, np.float64, np.float32])
def test_timestamps_without_x64_name_the_setting(call, dtype):
    if call is MODELS["refit"]:
        template()
    if call is streamed:  # A chunk may be narrow; the domain is what must be resolved.
        call = functools.partial(streamed, domain=STAMPS[[0, -1]])
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        call(STAMPS.astype(dtype), Y)


def test_an_offset_in_y_that_float32_cannot_bear(x32):
    with pytest.warns(jaxreg.FitWarning, match="resolve output 0 of y.*jax_enable_x64"):
        jaxreg.fit(X, 1.7e9 + 10 * X, 1)
    close(jaxreg.fit(X, np.sin(X) ** 2 + np.cos(X) ** 2, 1)(AT), [1, 1], 1e-6)


def test_diagnostics_do_not_choose_the_degree():
    with pytest.raises(TypeError, match="pass the model's index_set"):
        diagnostics.leave_one_out(X, Y, "auto")


@pytest.mark.slow
def test_a_singular_fit_has_a_large_positive_condition(rng):
    def condition(x):
        return jaxreg.fit(x, x, 4, weights=np.arange(40) < 3, full=True)[1].condition

    assert (jax.vmap(condition)(rng.uniform(0, 5, (8, 40))) > 1e14).all()


def test_traced_timestamps_without_x64_give_no_line(x32):
    f = jax.jit(lambda x: jaxreg.fit(x, Y, 1, full=True))
    for stamps in (STAMPS, STAMPS.astype(float), 1_700_000_000.0 + 40 * X):
        poly, info = f(stamps)
        assert not info.ok
        assert np.isnan(poly.coefficients("monomial")).all()


def test_integer_points_do_not_overflow():
    power = jaxreg.Polynomial(np.eye(11)[10], jaxreg.index_set(1, 10), "monomial")
    close(power(np.int32(73)), 73.0**10, 1e-13)
    close(jaxreg.design_matrix(np.int32([73]), power.index_set, "monomial")[0, -1], 73.0**10, 1e-15)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_columns_of_very_different_sizes(dtype, rng):
    x, y = rng.uniform(1, 2, (40, 2)).astype(dtype), rng.normal(size=40).astype(dtype)
    scaled = x * np.array([1e-16, 1e6], dtype)
    close(jaxreg.fit(scaled, y, 3)(scaled), jaxreg.fit(x, y, 3)(x), 100 * np.finfo(dtype).eps)


def test_one_sample_and_a_weighted_mean():
    assert jaxreg.fit([3.0], [7.0], 0)(5.0) == 7
    close(jaxreg.fit([0, 1], [0, 1], 0, weights=[1, 3])(0.0), 0.75, 1e-15)


@pytest.mark.parametrize(("dtype", "count"), [(np.float64, 30), (np.float32, 200_000)])
def test_a_constant_column(dtype, count, rng):
    x = np.stack([rng.random(count), np.full(count, 0.3)], axis=1).astype(dtype)
    y = (x[:, 0] ** 2 + rng.normal(0, 0.1, count)).astype(dtype)
    with pytest.warns(jaxreg.FitWarning, match="column 1 of x is constant"):
        poly, info = jaxreg.fit(x, y, 2, full=True)
    expected = np.polynomial.Polynomial.fit(x[:, 0].astype(float), y.astype(float), 2)(x[:, 0])
    close(poly(x), expected, 100 * np.finfo(dtype).eps)
    assert info.rank == 3


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("count", [2_000, 30_000, 229_376, 3_000_000])
def test_many_samples_do_not_hide_a_two_valued_column(dtype, count, rng):
    x = np.stack([rng.random(count), rng.integers(2, size=count)], axis=1).astype(dtype)
    with pytest.warns(jaxreg.FitWarning, match="column 1"):
        assert jaxreg.fit(x, x[:, 0] ** 3, 2, full=True)[1].rank == 5


def test_too_few_samples(rng):
    x, y = rng.random((12, 2)), rng.random(12)
    with pytest.raises(ValueError, match=r"12 samples .* 26 coefficients.*highest degree .* is 3"):
        jax.jit(lambda x: jaxreg.fit(x, y, 5))(x)
    with pytest.raises(ValueError, match=r"1 samples .* 2 coefficients.*is 0"):
        jaxreg.fit(X, Y, 1, weights=X == 3)


@every_model
def test_repeated_and_unsorted_points(fit):
    x = np.array([11, 0, 5, 5, 5, 2, 11, 9, 0, 7, 3, 3.0])
    close(fit(x, 1 + 2 * x)(AT), 1 + 2 * AT, 1e-14)


@every_entry
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((replaced(X, 4, np.nan), Y), "x holds nan.*row 4.*weight 0"),
        ((X, replaced(Y, 2, np.inf)), "y holds inf.*row 2.*weight 0"),
        ((X, Y, replaced(X, 5, -1)), "weights holds -1.0 in row 5"),
        ((X, Y, 0 * X), "All weights are zero|No sample with weight"),
        ((X + 1j, Y), "x must be real"),
        ((np.stack([X, X]), Y), r"\(2, 12\).*\(12,\).*x\.T"),
        ((X, Y[:5]), r"\(12,\).*\(5,\).*same length"),
        ((np.meshgrid(X, X[:3]), np.ones((3, 12))), r"\(2, 3, 12\).*\(3, 12\).*jaxreg.Grid"),
        ((np.meshgrid(X, X[:3], sparse=True), np.ones((3, 12))), "ragged.*jaxreg.Grid"),
        ((jaxreg.Grid(X, X[:3]), np.ones((3, 12))), r"\(12, 3\).*\(3, 12\).*Transpose"),
        ((X, Y, Y[:5]), r"weights has shape \(5,\).*\(12,\)"),
        ((np.zeros(0), np.zeros(0)), "at least one sample"),
        ((X.astype("datetime64[D]"), Y), "Convert dates"),
        (([datetime.date(2020, 1, 1)] * 12, Y), "Convert dates"),
        ((X, pd.Series(Y).astype(str)), r"astype\(float\)"),
    ],
)
def test_bad_samples(call, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(*arguments)


@every_model
def test_ignored_rows(fit):
    weights = replaced(np.ones(12), 6, 0)
    hidden = np.ma.masked_array(replaced(Y, 6, 99), weights == 0)
    for arguments in [
        (X, replaced(Y, 6, np.nan), weights),
        (replaced(X, 6, np.nan), Y, weights),
        (replaced(X, 6, 1e300), Y, weights),
        (X, hidden),
        (np.ma.masked_array(replaced(X, 6, -99), weights == 0), Y),
        (X, hidden.data, np.ma.masked_array(np.ones(12), weights == 0)),
    ]:
        model = fit(*arguments)
        close(model(AT), 1 + 2 * AT, 1e-14)
        assert np.ravel(model.domain).tolist() == [0, 11]


@pytest.mark.slow
def test_ignored_rows_have_finite_gradients():
    def slope(x, y, w):
        return jaxreg.fit(x, y, 1, weights=w).coefficients("monomial")[1]

    f, w = jax.jit(jax.value_and_grad(slope, (0, 1, 2))), replaced(np.ones(12), 11, 0)
    for x, y in [(replaced(X, 11, np.nan), Y), (X, replaced(Y, 11, np.nan))]:
        value, gradients = f(x, y, w)
        close(value, 2, 1e-14)
        assert np.isfinite(gradients).all()
        assert not np.asarray(gradients)[:, 11].any()


@every_model
def test_bad_values_under_jit_give_nan(fit):
    if fit is MODELS["refit"]:
        template()
    f, ones = jax.jit(lambda *data: fit(*data)(AT)), np.ones(12)
    close(f(X, Y, ones), 1 + 2 * AT, 1e-14)
    for data in [
        (replaced(X, 3, np.inf), Y, ones),
        (X, replaced(Y, 3, np.nan), ones),
        (X, Y, replaced(ones, 3, -1e-9)),
        (X, Y, 0 * ones),
    ]:
        assert np.isnan(f(*data)).all()


@pytest.mark.parametrize("solver", ["auto", "qr", "lstsq"])
def test_under_jit_only_the_bad_output_is_lost(solver):
    y = np.stack([replaced(Y, 3, np.inf), Y], axis=1)
    poly, info = jax.jit(lambda y: jaxreg.fit(X, y, 9, solver=solver, full=True))(y)
    assert info.ok.tolist() == [False, True]
    assert np.isnan(poly.coefficients("chebyshev")[:, 0]).all()
    close(poly(AT)[:, 1], 1 + 2 * AT, 1e-13)
    close(info.residual_norm[1] + 1, 1, 1e-12)


def test_traced_options_out_of_range_give_nan():
    f = jax.jit(lambda ridge, upper: jaxreg.fit(X, Y, 1, ridge=ridge, domain=(0, upper))(AT))
    assert np.isfinite(f(0.0, 11.0)).all()
    assert np.isnan([f(-1e-3, 11.0), f(0.0, -11.0)]).all()


def test_each_output_with_its_own_weights_on_a_grid(rng):
    grid = jaxreg.Grid(np.linspace(3, 0, 5), [1, 2, 4, 7])
    y, w = rng.normal(size=(5, 4, 3)), rng.random((5, 4, 3))
    poly, info = jaxreg.fit(grid, y, 2, weights=w, full=True)
    x, exponents = np.reshape(grid.points, (20, 2)), poly.index_set.exponents
    for k in range(3):
        expected = least_squares(x, y[..., k].ravel(), exponents, poly.domain, w[..., k].ravel())
        close(poly.coefficients("chebyshev")[:, k], expected, 1e-13)
    assert info.rank.tolist() == [6, 6, 6]


@pytest.mark.parametrize(
    ("x", "y", "result"),
    [
        (np.float32, np.float64, np.float64),
        (np.float32, np.float32, np.float32),
        (np.int32, np.float32, np.float32),
        (np.float16, jnp.bfloat16, np.float32),
        (np.float64, np.complex64, np.complex128),
    ],
)
def test_promotion(x, y, result):
    poly = jaxreg.fit(X.astype(x), Y.astype(y), 1)
    assert poly.dtype == poly(X.astype(x)).dtype == poly(1.0).dtype == result
    close(poly(X.astype(x)), Y, 8 * np.finfo(result).eps)


@pytest.mark.slow
def test_complex_values_and_their_gradient(rng):
    y = rng.normal(size=12) + 1j * rng.normal(size=12)
    close(jaxreg.fit(X, y, 2).coefficients("monomial"), np.polyfit(X, y, 2)[::-1], 1e-12)
    row = np.array([9, 3, 1]) @ np.linalg.pinv(np.vander(X, 3))
    gradient = jax.jit(jax.grad(lambda y: jnp.abs(jaxreg.fit(X, y, 2)(3.0)) ** 2))(y)
    close(gradient, 2 * np.conj(row @ y) * row, 1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"domain": (1, 0)}, "domain runs from 1.0 to 0.0.*lower < upper"),
        ({"domain": (0, 1, 2)}, "domain is not a pair"),
        ({"solver": "fast"}, "Unknown solver 'fast'.*'auto'"),
        ({"ridge": -1}, "ridge is -1"),
        ({"p": -2}, "p is -2"),
        ({"degree": "best"}, "Unknown degree 'best'"),
        ({"degree": jaxreg.index_set(3, 1)}, "3 dimensions, but the points have 1"),
        ({"x": np.ones((12, 20)), "degree": 10, "p": np.inf}, "members; the limit"),
        ({"x": np.ones((12, 3)), "degree": 60, "ridge": 1}, "coefficients; the limit is 30,000"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        jaxreg.fit(**{"x": X, "y": Y, "degree": 1, **options})


def test_through_warns_where_it_could_be_a_list_of_pairs():
    x = np.linspace(0, 2, 16)
    pairs = [(0, 1), (2, -1)]
    for through in (pairs, tuple(pairs), np.array(pairs), list(map(list, pairs))):
        with pytest.warns(jaxreg.FitWarning, match=r"counts as \(points, values\)"):
            poly = jaxreg.fit(x, x, 2, through=through)
        close(poly(x)[0], 2, 1e-13)
    close(jaxreg.fit(x, x, 2, through=([0, 2], [1, -1]))(x)[::15], [1, -1], 1e-13)
    close(jaxreg.fit(x, x, 2, through=[(0, 2), (2, 5)])(x)[::15], [2, 5], 1e-13)  # either way
    with pytest.raises(TypeError, match="through is a dict"):
        jaxreg.fit(x, x, 2, through=dict(pairs))
