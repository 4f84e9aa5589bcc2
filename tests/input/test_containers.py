"""Masks, labels, units and dates, in the containers of the real libraries."""

import datetime
import warnings

import jax
import numpy as np
import pytest

import jaxreg
from jaxreg import FitWarning, diagnostics
from tests.truth import close, least_squares

pd, pl, xr = map(pytest.importorskip, ["pandas", "polars", "xarray"])
units, tables = map(pytest.importorskip, ["astropy.units", "astropy.table"])
Masked = pytest.importorskip("astropy.utils.masked").Masked

X = np.arange(10.0)
Y = 1 + 2 * X
LAST = X == 9
A, B = np.random.default_rng(0).uniform((0, 5), (1, 9), (10, 2)).T
PLANE = 1 + 2 * A - 3 * B
FRAMES = [pd.DataFrame, pl.DataFrame, tables.Table]


def streamed(x, y, weights=None):
    dim = len(x.columns) if hasattr(x, "columns") else getattr(x, "ndim", 1)
    out = getattr(y, "shape", ())[1:]
    state = jaxreg.Accumulator.start(
        dim, 1, domain=(0, 9), output_shape=out, weights_per_output=bool(out)
    )
    return state.add(x, y, weights).solve()


def fit(x, y, weights=None):
    return jaxreg.fit(x, y, 1, weights=weights)


both = pytest.mark.parametrize("fit", [fit, streamed])


class Hiding:
    """The least that a container with a mask offers."""

    def __init__(self, values, mask):
        self.data, self.mask = values, mask


@both
@pytest.mark.parametrize(
    "hide", [Masked, Hiding, np.ma.masked_array, lambda *a: list(np.ma.masked_array(*a))]
)
def test_masks(fit, hide):
    spoilt = np.where(LAST, 1000, Y)
    for arguments in [
        (X, hide(spoilt, LAST)),
        (hide(X, LAST), spoilt),
        (X, spoilt, hide(np.ones(10), LAST)),
    ]:
        poly = fit(*arguments)
        close(poly.coefficients("monomial"), [1, 2], 1e-14)
    assert np.isnan(poly(hide(X, LAST))).tolist() == LAST.tolist()


def test_masks_in_a_table_in_rows_and_on_a_grid_axis():
    spoilt = np.where(LAST, 1000, PLANE)
    table = tables.Table({"a": tables.MaskedColumn(A, mask=LAST), "b": B})
    rows = list(np.ma.masked_array(np.c_[A, B], np.c_[LAST, LAST]))
    for x in (table, rows):
        close(fit(x, spoilt).coefficients("monomial"), [1, 2, -3], 1e-13)
    grid = jaxreg.Grid(Masked(X, LAST))
    close(fit(grid, np.where(LAST, 1000, Y)).coefficients("monomial"), [1, 2], 1e-14)


def cube():
    """A good output, one wholly masked, and one with a single sample."""
    return np.ma.masked_array(np.c_[Y, Y, Y], np.c_[X < 0, X >= 0, X > 0])


@both
@pytest.mark.slow
def test_outputs_without_enough_samples_are_nan(fit):
    with pytest.warns(FitWarning, match="2 of 3 outputs.*first is output 1") as caught:
        values = np.asarray(fit(X, cube())(X))
    assert len(caught) == 1
    close(values[:, 0], Y, 1e-14)
    assert np.isnan(values[:, 1:]).all()


@pytest.mark.slow
def test_such_outputs_in_info_and_diagnostics():
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert jaxreg.fit(X, cube(), 1, full=True)[1].ok.tolist() == [True, False, False]
        errors = (
            diagnostics.standard_error(X, cube(), 1, X),
            diagnostics.leave_one_out(X, cube(), 1),
        )
    assert len(caught) == 3
    for values in errors:
        assert np.isfinite(values).all(axis=0).tolist() == [True, False, False]
    with pytest.raises(ValueError, match="1 samples with weight for 2 coefficients"):
        fit(X, cube()[:, 1:])


@both
@pytest.mark.parametrize("frame", FRAMES)
def test_columns_are_matched_by_name(fit, frame, tmp_path):
    poly = fit(frame({"a": A, "b": B}), PLANE)
    jaxreg.save(tmp_path / "model", poly)
    for model in (poly, jaxreg.load(tmp_path / "model"), jax.jit(lambda p: p * 1)(poly)):
        assert model.column_names == ("a", "b")
        close(model(frame({"b": B, "a": A})), PLANE, 1e-14)
    close(poly(frame({"b": B, "id": list("abcdefghij"), "a": A})), PLANE, 1e-14)
    close(poly(np.c_[A, B]), PLANE, 1e-14)
    with pytest.warns(FitWarning, match=r"\['b', 'c'\].*\['a', 'b'\].*by position"):
        close(poly(frame({"b": A, "c": B})), PLANE, 1e-14)


@pytest.mark.slow
def test_names_wherever_two_tables_meet():
    frame = pd.DataFrame({"a": A, "b": B})
    turned = frame[["b", "a"]]
    poly = jaxreg.fit(frame, PLANE, 1, domain=(turned.min(), turned.max()))
    close(poly.domain[0], frame.min(), 0)
    close(poly(turned.iloc[3]), PLANE[3], 1e-14)
    close(poly(xr.DataArray(turned)), PLANE, 1e-14)
    close(poly.integrate((turned.min(), turned.max())), poly.integrate(), 1e-14)
    close(*(diagnostics.standard_error(frame, Y, 1, at) for at in (turned, frame)), 1e-14)
    state = jaxreg.Accumulator.start(2, 1, domain=(0, 9))
    both = state.add(frame[:5], PLANE[:5]).add(turned[5:], PLANE[5:])
    close(state.combine(both).solve()(turned), PLANE, 1e-13)
    with pytest.raises(ValueError, match="column names"):
        both.combine(state.add(turned, PLANE))
    with pytest.warns(FitWarning, match="combined by the position"):
        poly + fit(turned, PLANE)


@both
def test_series_with_the_same_labels_in_another_order(fit):
    x, y = pd.Series(X), pd.Series(Y)
    for arguments in [(x, y[::-1]), (x, y, 1 + x[::-1]), (X, y, 1 + x[::-1])]:
        with pytest.warns(FitWarning, match="paired by position"):
            fit(*arguments)
    close(fit(x, y.set_axis(X + 20))(X), Y, 1e-14)


@pytest.fixture
def field():
    lat, lon = np.linspace(-60, 60, 5), np.linspace(0, 90, 5)
    return xr.DataArray(lat[:, None] + 2 * lon, {"lat": lat, "lon": lon})


def test_grid_axes_are_matched_by_name(field):
    poly = fit(jaxreg.Grid(field.lon, field.lat), field)
    close(poly.coefficients("monomial"), [0, 2, 1], 1e-13)
    close(poly(jaxreg.Grid(field.lat, field.lon[:3])), field[:, :3], 1e-14)
    with pytest.raises(ValueError, match=r"dims \('lat', 'lon'\)"):
        fit(jaxreg.Grid(field.lon, field.lat.values), field)
    with pytest.warns(FitWarning, match="first two axes in different orders"):
        fit(jaxreg.Grid(field.lon.values, field.lat.values), field)
    with pytest.warns(FitWarning, match="same labels in different orders"):
        fit(jaxreg.Grid(field.lat[::-1], field.lon), field)


def test_weights_broadcast_on_a_grid(field):
    grid, y = jaxreg.Grid(field.lat, field.lon), np.sin(field / 50)
    area = np.cos(np.radians(field.lat))
    x, w = np.reshape(grid.points, (-1, 2)), np.repeat(area.values, 5)
    for weights in (area.values[:, None], area, area.broadcast_like(field).T):
        poly = fit(grid, y, weights)
        expected = least_squares(x, y.values.ravel(), poly.index_set.exponents, poly.domain, w)
        close(poly.chebyshev, expected, 1e-13)


@both
def test_units_are_dropped_with_a_warning(fit):
    for arguments in [(X * units.km, Y), (X, Y * units.km), (list(X * units.km), Y)]:
        with pytest.warns(FitWarning, match="unit km, which is dropped"):
            poly = fit(*arguments)
    with pytest.warns(FitWarning, match="unit m, which is dropped"):
        poly(X * units.m)
    close(poly(X * units.dimensionless_unscaled), Y, 1e-14)
    close(poly(xr.DataArray(X, attrs={"units": "km"})), Y, 1e-14)


@pytest.mark.parametrize("frame", FRAMES)
def test_dates_in_any_frame(frame):
    days = [datetime.date(2020, 1, day) for day in range(1, 11)]
    for dates in (days, np.array(days, "M8[us]"), np.arange(10).astype("m8[ms]")):
        for call in (lambda x: fit(x, Y), fit(np.c_[A, B], PLANE)):
            with pytest.raises(TypeError, match="Convert dates"):
                call(frame({"when": dates, "b": B}))


@pytest.mark.parametrize("rows", [[0], [4], [9], [2, 9]])
@pytest.mark.slow
def test_heavy_weights_wherever_they_stand(rows):
    x, weights = X.astype(np.float32), np.ones(10, np.float32)
    weights[rows] = 1e10
    poly, info = jaxreg.fit(x, x**2, 2, weights=weights, full=True)
    assert info.ok
    assert np.abs(poly(x) - x**2).max() < 1e-4
    state = jaxreg.Accumulator.start(1, 2, domain=(0, 9), dtype=np.float32)
    for part in np.split(np.arange(10), 2):
        state = state.add(x[part], x[part] ** 2, weights[part])
    assert np.abs(state.solve()(x) - x**2).max() < 1e-4
    with pytest.warns(FitWarning, match="because its weights run from 1 to 1e"):
        jaxreg.fit(x, x**2, 2, weights=weights**1.5)


def test_an_integral_run_backwards():
    poly = fit(X, Y)
    close(poly.integrate((2, 1)), -4, 1e-14)
    close(jax.vmap(lambda b: poly.integrate((2, b)))(np.array([1.0, 2, 3])), [-4, 0, 6], 1e-14)
    plane = fit(np.c_[A, B], PLANE)
    close(plane.integrate((1, 0)), plane.integrate((0, 1)), 1e-14)
