"""JAX's checks and guards, and arrays that a jitted function closes over."""

import inspect

import jax
import numpy as np
import pytest

import jaxreg
from jaxreg._core import padding, transfers
from tests.truth import ROOT, close

X = np.linspace(0, 2, 16)
Y = np.where(X == 2, 1000, 1 + 2 * X)  # The weights hide the last.
WEIGHTS = np.where(X == 2, 0, 1 + X)
BOX = np.array([[0.0], [2.0]])


def stored_pieces():
    """``|a - 1| b^2 + a b`` on [0, 2] x [0, 3]."""
    return jaxreg.load(ROOT / "tests" / "data" / "piecewise-v1.jaxreg")


def accumulated(x, y, weights, box):
    return jaxreg.Accumulator.start(1, 1, domain=box).add(x, y, weights).solve()


def chosen(x, y, weights, box, **options):
    return jaxreg.fit(x, y, "auto", weights=weights, domain=box, **options)


PIN, RIDGE = jax.device_put((np.array([[0.5], [2.0]]), 0.0))
FITS = {
    "fit": lambda x, y, w, box: jaxreg.fit(x, y, 1, weights=w, domain=box).freeze_domain(),
    "auto": lambda *data: chosen(*data, through=PIN, ridge=RIDGE),
    "bayesian": lambda x, y, w, box: jaxreg.fit_bayesian(x, y, weights=w, domain=box),
    "bayesian grid": lambda x, y, w, box: jaxreg.fit_bayesian(jaxreg.Grid(x), y, 2, weights=w),
    "accumulator": accumulated,
    "auto with huber": lambda *data: chosen(*data, loss="huber"),
}
QUICK = {"fit", "bayesian", "bayesian grid"}
NAMES = [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in FITS]


@pytest.mark.parametrize("name", NAMES)
def test_jit_closes_over_jax_arrays(name):
    data = jax.device_put((X, Y, WEIGHTS, BOX))
    close(jax.jit(lambda: FITS[name](*data))()(X), 1 + 2 * X, 1e-7)


def test_a_model_that_jit_closes_over_has_its_repr():
    pieces, texts = stored_pieces(), []
    jax.eval_shape(lambda: texts.append(repr(pieces)))
    assert texts == [repr(pieces)]


def test_a_fit_leaks_no_tracer():

    with jax.checking_leaks():
        close(jaxreg.fit(X, Y, 1, weights=WEIGHTS)(X), 1 + 2 * X, 1e-14)


def test_padding_and_unknown_errors_are_no_fault_to_debug_nans():
    pieces, indices = stored_pieces(), jaxreg.index_set(1, 5)
    monomials = np.array([[-0.25, 0, 1, 0, 0, 0], [-0.5, 1, 0, 0, 0, 0]]).T
    with jax.debug_nans():
        roots = jaxreg.Polynomial(monomials, indices, "monomial").roots()
        slope = pieces.diff((0, 1))
        assert (slope.num_leaves, slope.converged) == (4, False)
        assert np.isnan(slope.errors).all()
        assert "error_estimate=nan" in repr(slope)
    np.testing.assert_allclose(roots, [[-0.5, 0.5], [0.5, np.nan]], 1e-14)


@pytest.mark.parametrize("name", NAMES)
def test_fits_under_the_transfer_guard(name):
    data = jax.device_put((X, Y, WEIGHTS, BOX))
    with jax.transfer_guard("disallow"):
        values = FITS[name](*data)(data[0])
        with pytest.raises(jax.errors.JaxRuntimeError, match="Disallowed"):
            values + X  # The guard is back.
    close(values, 1 + 2 * X, 1e-7)


def test_points_stay_on_their_device_under_the_transfer_guard(monkeypatch):
    pieces = stored_pieces()
    poly = jaxreg.Polynomial([1.0, 2, 3], jaxreg.index_set(2, 1), "monomial")
    x = np.array([[0.3, 1.1], [1.7, 0.2], [1.0, 1.0]])
    points = jax.device_put(x)
    monkeypatch.delattr(padding, "pad")  # It is the way through the host, which a CPU cannot see.
    with jax.transfer_guard("disallow"):
        line, kink = (2 * poly)(points), pieces(points)
    close(line, 2 + x @ [4, 6], 1e-14)
    close(kink, np.abs(x[:, 0] - 1) * x[:, 1] ** 2 + x[:, 0] * x[:, 1], 1e-12)


def test_every_public_function_is_an_entry_point():
    wrapper = transfers.entry_point(len).__code__
    for module in (jaxreg, jaxreg.diagnostics, jaxreg.points):
        for name in set(module.__all__) - {"index_set"}:  # which only uses NumPy
            member = getattr(module, name)
            assert not inspect.isfunction(member) or member.__code__ is wrapper, name
