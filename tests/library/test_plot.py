"""`jaxreg.plot`, and what happens without an extra."""

import importlib
import sys

import numpy as np
import pytest

import jaxreg
from tests.truth import ROOT, close


@pytest.fixture
def plot():
    pytest.importorskip("matplotlib").use("Agg")
    yield importlib.import_module("jaxreg.plot")
    importlib.import_module("matplotlib.pyplot").close("all")


def test_plots_in_one_dimension(plot):
    x = np.linspace(0, 2, 9)
    poly = jaxreg.Polynomial([1.0, 0.0, 0.25], jaxreg.index_set(1, 2), "monomial", domain=(0, 2))
    ax = plot.fit(poly, x, x)
    close(ax.lines[0].get_ydata(), 1 + ax.lines[0].get_xdata() ** 2 / 4, 1e-14)
    assert plot.residuals(poly, x, x, ax=ax) is ax
    close(ax.collections[-1].get_offsets()[:, 1], x - 1 - x**2 / 4, 1e-14)
    close(plot.coefficient_decay(poly).lines[0].get_ydata(), [1.375, 0.5, 0.125], 1e-14)
    assert plot.degree_curve([3, 1, 2, np.inf]).lines[1].get_xydata().tolist() == [[1, 1]]
    with pytest.raises(TypeError, match="PiecewisePolynomial"):
        plot.partition(poly)


@pytest.mark.parametrize("scale", ["log", "symlog", "linear"])
def test_the_degree_curve_on_any_scale(scale, plot):
    ax = importlib.import_module("matplotlib.pyplot").subplots()[1]
    ax.set_xscale(scale)
    if scale == "linear":
        ax.set_xticks([0, 2])
    assert plot.degree_curve([3, 1, 2], ax=ax).lines[0].get_ydata().tolist() == [3, 1, 2]
    assert ax.get_xscale() == scale


def test_plots_in_two_dimensions(plot):
    pieces = jaxreg.load(ROOT / "tests" / "data" / "piecewise-v1.jaxreg")
    grid = jaxreg.Grid([2.0, 0.0, 1.0], [0.0, 3.0])
    corners = plot.fit(pieces).collections[0].get_array()[[0, -1], [-1, 0]]
    close(corners, [0, 9], 1e-12)
    image = plot.residuals(pieces, grid, np.zeros((3, 2))).collections[0]
    close(image.get_array(), -np.array([[0, 0, 0], [9, 3, 15]]), 1e-12)
    assert plot.partition(pieces).collections[0].get_array().tolist() == pieces.degrees.tolist()


def test_plots_match_columns_by_name(plot, rng):
    x = rng.uniform(0, 1, (16, 2))
    frame = pytest.importorskip("pandas").DataFrame(x, columns=["a", "b"])
    poly = jaxreg.fit(frame, x @ [1, 10], 1)
    ax = plot.residuals(poly, frame[["b", "a"]], x @ [1, 10] + 0.5)
    close(ax.collections[0].get_array(), np.full(16, 0.5), 1e-13)
    close(ax.collections[0].get_offsets(), x, 0)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", "b")
    close(plot.fit(poly, frame[["b", "a"]], x @ [1, 10]).collections[1].get_offsets(), x, 0)
    grid = jaxreg.Grid(frame["b"][:2], frame["a"][:3])
    image = plot.residuals(poly, grid, 10 * x[:2, 1:] + x[:3, 0] + 0.5).collections[0]
    close(image.get_array(), np.full((2, 3), 0.5), 1e-13)


@pytest.mark.parametrize(("extra", "package"), [("plot", "matplotlib"), ("sklearn", "sklearn")])
def test_a_missing_extra_is_named(extra, package, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    monkeypatch.delitem(sys.modules, f"jaxreg.{extra}", raising=False)
    with pytest.raises(ImportError, match=rf"\[{extra}\]"):
        importlib.import_module(f"jaxreg.{extra}")
