"""JAX's default precision."""

import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxreg
from jaxreg import diagnostics
from tests.truth import f1, runge, true_error


def test_importing_changes_no_setting():
    check = "import jax; a = dict(jax.config.values); import jaxreg; assert a == jax.config.values"
    assert subprocess.run([sys.executable, "-c", check], timeout=120).returncode == 0


def test_runge(x32, rng):
    x = rng.uniform(-1, 1, (20_000, 2))
    poly = jaxreg.fit(x, runge(x), 16)
    assert poly.dtype == np.float32
    assert true_error(poly, runge) < 2e-5


def test_interpolation_at_high_degree(x32):
    poly = jaxreg.interpolate(runge, 2, 200)
    assert true_error(poly, runge, 2000) < 2e-5
    with pytest.raises(ValueError, match="Newton coefficients grow"):
        poly.coefficients("newton")


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "qr"])
def test_ten_million_points(solver, x32, rng):
    x = rng.random(10_000_000, np.float32)
    poly, info = jaxreg.fit(x, 1 + 2 * x, 1, solver=solver, full=True)
    assert np.abs(np.asarray(poly.coefficients("monomial")) - [1, 2]).max() < 1e-5
    assert info.rank == 2


@pytest.mark.slow
@pytest.mark.parametrize("scattered", [False, True])
def test_adaptive(scattered, x32, rng):
    x = rng.uniform(-1, 1, (40_000, 2)) if scattered else jaxreg.points.equispaced((200, 200))
    y = f1(x if scattered else np.asarray(x.points))
    model = jaxreg.fit_adaptive(x, y, 1e-4)
    assert model.dtype == np.float32
    assert model.converged
    assert true_error(model, f1) < 5e-4
    assert true_error(model.merge(100), f1, 2500) < 5e-3
    with pytest.warns(jaxreg.FitWarning, match="precision of float32.*jax_enable_x64"):
        assert true_error(jaxreg.fit_adaptive(x, y, 1e-9), f1) < 5e-5


def everything(x, y, axis):
    """A number that depends on all the numerical code."""
    poly, info = jaxreg.fit(x, y, 3, weights=1 + y * y, ridge=0.1, full=True)
    pieces = jaxreg.fit_adaptive(x, y, 0.1, max_depth=1, max_degree=2)
    results = [
        (poly * poly + 1.0).diff((1, 0)).integrate(),
        *map(poly.coefficients, ["lagrange", "newton", "legendre", "monomial"]),
        info.residual_norm,
        jaxreg.fit(x, y, 3, solver="lstsq")(x),
        jaxreg.fit(x, x[:, :, None] * x[:, None], 1)(x),
        jaxreg.fit(jaxreg.Grid(axis, axis), y[:25].reshape(5, 5), 2)(jaxreg.Grid(axis, axis)),
        pieces.merge(3)(x),
        pieces.diff((0, 1)).integrate(),
        pieces.refit(jaxreg.Grid(axis, axis), y[:25].reshape(5, 5))(x),
        diagnostics.leave_one_out(x, y, 2),
        diagnostics.degree_curve(x, y, 2),
        diagnostics.standard_error(x, y, 2, x),
        diagnostics.condition_number(x, 2),
        diagnostics.sobol_indices(poly)[0],
    ]
    assert {result.dtype for result in results} == {np.dtype("float32")}
    return sum(result.sum() for result in results)


@pytest.fixture(scope="module")
def traced():
    """Traced with x64 on, where a stray float64 constant would widen the computation."""
    shapes = [jax.ShapeDtypeStruct(shape, np.float32) for shape in [(60, 2), (60,), (5,)]]
    return jax.jit(jax.value_and_grad(everything, (0, 1, 2))), shapes


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.slow
def test_lowers_for_accelerators_in_float32_at_full_precision(platform, traced):
    function, shapes = traced
    text = jax.export.export(function, platforms=[platform])(*shapes).mlir_module()
    assert "callback" not in text
    # The other factorisations would go through a batch one matrix at a time.
    assert set(re.findall(r"custom_call @(\w+)", text)) <= {"cusolver_potrf_ffi"}
    # A bare scalar is a weakly typed Python number.
    assert [line for line in text.splitlines() if "xf64>" in line] == []
    products = [line for line in text.splitlines() if "dot_general " in line and "xf32" in line]
    assert len(products) > 20
    assert [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line] == []


@pytest.mark.slow
def test_no_lapack_call_is_batched():
    """Two such calls at once can deadlock jaxlib's thread pool."""
    shapes = [jax.ShapeDtypeStruct((3, *shape), np.float32) for shape in [(60, 2), (60,), (5,)]]
    step = jax.jit(jax.vmap(jax.grad(everything, (0, 1, 2))))
    text = jax.export.export(step, platforms=["cpu"])(*shapes).mlir_module()
    operands = re.findall(r"custom_call @lapack.* : \(tensor<([\dx]+)xf32>", text)
    assert len(operands) > 20
    assert {size for shape in operands for size in shape.split("x")[:-2]} <= {"1"}


@pytest.mark.slow
def test_x64_can_be_switched_within_one_process():
    """Tables that are cached on the host must not carry one setting's dtypes into the other."""
    shapes = [jax.ShapeDtypeStruct(shape, np.float32) for shape in [(61, 2), (61,), (5,)]]
    programs = []  # kept alive, and with them JAX's record of their constants
    for x64 in (True, False):
        with jax.enable_x64(x64):
            programs.append(jax.jit(jax.grad(everything)).lower(*shapes))
    assert "f64" not in programs[-1].as_text()
