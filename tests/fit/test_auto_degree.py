"""The choice of one degree per axis, judged by SciPy's least-squares fits on the chosen terms."""

import numpy as np
import pytest

import jaxreg
from jaxreg._fit.auto.degree import choose_degree
from jaxreg._input.task import read_task
from tests.truth import close, least_squares, vandermonde


def choose(x, y, p=2, weights=None, ridge=0.0):
    return choose_degree(read_task(x, y, weights, None, ridge), p)


def error(indices, x, y, f, new):
    box = x.min(axis=0), x.max(axis=0)
    series = least_squares(x, y, indices.exponents, box)
    return np.sqrt(np.mean((vandermonde(new, indices.exponents, box) @ series - f(new)) ** 2))


def uneven(x):
    return np.sin(5 * x[..., 0]) + x[..., 1] ** 2


@pytest.mark.parametrize("p", [1, 2, np.inf])
def test_each_axis_gets_its_own_degree_in_the_given_norm(p, rng):
    x = rng.uniform(-1, 1, (120, 3))
    indices = choose(x, uneven(x) + rng.normal(0, 1e-3, 120), p)
    assert indices == jaxreg.index_set(3, indices.degrees, p)
    assert 9 <= indices.degrees[0] <= 13
    assert indices.degrees[1] == 2
    assert indices.degrees[2] <= 1  # Noise alone can make a slope look worth having.


def test_a_grid_gets_the_degrees_of_its_rows(rng):
    axes = np.linspace(-1, 1, 30), np.linspace(-1, 1, 7)
    rows = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    z = uneven(rows) + rng.normal(0, 1e-3, (30, 7))
    assert choose(jaxreg.Grid(*axes), z) == choose(rows.reshape(-1, 2), z.ravel())
    assert choose(jaxreg.Grid(*axes), rows[..., 0] ** 3).degrees == (3, 0)


@pytest.mark.parametrize("scatter", [0, 1e-9, pytest.param(1e-2, marks=pytest.mark.slow)])
def test_a_dependent_column_costs_no_accuracy(scatter, rng):
    def f(x):
        return np.sin(3 * x[:, 0])

    u = rng.uniform(-1, 1, 600)
    x, new = np.split(np.c_[u, 1.8 * u + 32 + scatter * rng.normal(size=600)], 2)
    assert error(choose(x, f(x)), x, f(x), f, new) < (1e-7 if scatter else 1e-13)


def test_products_of_one_hot_columns_are_left_out(rng):
    x = np.c_[rng.uniform(-1, 1, 90), np.eye(4)[np.arange(90) % 4]]
    y = x[:, 0] ** 2 * (x[:, 1:] @ [1, 2, 3, 5])
    matrix = vandermonde(x, choose(x, y).exponents, (-1, 1))
    assert np.linalg.matrix_rank(matrix) == matrix.shape[1]
    close(matrix @ np.linalg.lstsq(matrix, y)[0], y, 1e-12)


def test_weights_may_tell_of_noise_or_of_importance(rng):
    x = np.linspace(-1, 1, 200)
    noise = np.where(np.arange(200) % 2, 1, 1e-4)
    assert choose(x, np.exp(x) + rng.normal(0, noise), weights=noise**-2).degrees[0] >= 5
    near = np.exp(-np.square(x / 0.1))
    assert choose(x, x + rng.normal(0, 0.01, 200), weights=near).degrees[0] <= 3


def test_a_ridge_is_part_of_the_fits_that_are_compared():
    x = np.linspace(-1, 1, 50)
    assert choose(x, np.exp(x), ridge=1e-3).degrees < choose(x, np.exp(x)).degrees


def test_masks_and_a_wholly_masked_output():
    x = np.arange(16.0)
    y = np.ma.masked_invalid(np.c_[np.where(x == 9, np.nan, x**2), np.full(16, np.nan)])
    with pytest.warns(jaxreg.FitWarning, match="1 of 2 outputs") as caught:
        series = np.asarray(jaxreg.fit(x, y, "auto").chebyshev)
    assert len(caught) == 1
    close(series[:, 0], 7.5**2 * np.array([1.5, 2, 0.5]), 1e-13)
    assert np.isnan(series[:, 1]).all()


@pytest.mark.slow
def test_changing_sizes_and_named_columns_reuse_compiled_code(compilations, rng):
    frame = pytest.importorskip("pandas").DataFrame(rng.uniform(-1, 1, (60, 2)), columns=["a", "b"])
    y, counts = (frame.a**2 + frame.b).to_numpy(), []
    for count in (50, 53, 59):
        poly = jaxreg.fit(frame[:count], y[:count], "auto")
        close(poly(frame[["b", "a"]][:count]), y[:count], 1e-13)
        jaxreg.diagnostics.degree_curve(frame[:count], y[:count], 3)
        counts.append(len(compilations))
    assert counts[0] == counts[-1]


@pytest.mark.slow
def test_a_search_that_is_cut_short_warns():
    x = np.cos(np.linspace(0, np.pi, 1000))
    with pytest.warns(jaxreg.FitWarning, match="too costly to search"):
        assert choose(x, np.abs(x)).degrees[0] >= 199


def test_the_choice_has_the_terms_to_pass_through_points(rng):
    """Without them, the samples ask for a constant."""
    t, pins = np.linspace(1, 21, 41), ([0, 10.2, 10.4], [4.9, 5, 5.01])
    poly = jaxreg.fit(t, 5 + rng.normal(0, 0.05, 41), "auto", through=pins)
    close(poly(np.array(pins[0])), pins[1], 1e-12)
    assert np.abs(poly(t) - 5).max() < 0.15


@pytest.mark.slow
def test_outliers_do_not_steer_the_choice_under_hubers_loss(rng):
    t = np.linspace(0, 10, 200)
    y = np.sin(t) + rng.normal(0, 0.01, 200) + 1000 * (np.arange(200) % 25 == 7)
    assert np.abs(jaxreg.fit(t, y, "auto", loss="huber")(t) - np.sin(t)).max() < 0.02


def test_one_hard_output_among_many_is_consulted(rng):
    t = rng.uniform(-1, 1, 80)
    y = t[:, None] * np.arange(1, 41)[None]
    y[:, 7] = np.sin(4 * t)
    assert choose(t, y).degrees[0] > 12
