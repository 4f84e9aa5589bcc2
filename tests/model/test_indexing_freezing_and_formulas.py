"""Models as parts of a larger one: picked from a batch, trained, written out and evaluated."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxreg
from tests.interpolants import interpolant
from tests.truth import close, vandermonde

A = jaxreg.index_set(2, 2, 1)
POINT = np.array([0.3, 0.8])
S = np.s_


@pytest.fixture(scope="module")
def batch():
    """A batch (2, 3) with outputs (4, 2) and a domain each, and its values at POINT."""
    rng = np.random.default_rng(0)
    series, upper = rng.normal(size=(2, 3, len(A), 4, 2)), rng.uniform(1, 2, (2, 3))

    def make(c, upper):
        return jaxreg.Polynomial(c, A, "chebyshev", domain=(0, upper))

    rows = [[vandermonde(POINT[None], A.exponents, (0, u))[0] for u in row] for row in upper]
    return jax.vmap(jax.vmap(make))(series, upper), np.einsum("abk,abkcd->abcd", rows, series)


@pytest.mark.parametrize(
    ("index", "batch_shape"),
    [
        (S[-1], (3,)),
        (S[..., 1], (2, 3)),
        (S[None, :, 1, ::-2], (1, 2)),
        (S[:, :, [3, 0, 1]], (2, 3)),
        (S[1, 2, :, [1, 0, 1]], ()),
        (S[np.eye(2, 3, dtype=bool)], (2,)),
        (S[:, [0, 2], [1, 3]], (2, 2)),
        (S[0, :, [1, 3]], (2, 3)),
        (S[:, :, [1, 3], None, 0], (2, 2, 3)),
    ],
)
def test_an_index_picks_as_in_an_array(batch, index, batch_shape):
    poly, values = batch
    assert poly[index].batch_shape == batch_shape
    close(poly[index](POINT), values[index], 1e-14)


def test_traced_and_bad_indices(batch):
    poly, values = batch
    found = jax.vmap(lambda i: poly[i, 1](POINT))(np.arange(3))
    close(found[:2], values[:, 1], 1e-14)
    assert np.isnan(found[2]).all()
    slopes = jax.grad(lambda poly: poly[3, 1](POINT))(poly[0, 0].freeze_domain()).chebyshev
    assert np.flatnonzero(np.abs(slopes).sum(axis=0)).tolist() == [7]
    for bad in (2, S[0, 0, 0, 0, 0], 0.5, "a", [0, 2]):
        with pytest.raises(IndexError, match=r"\(2, 3, 4, 2\)"):
            poly[bad]
    with pytest.raises(TypeError, match="not iterable"):
        _, _ = poly


@pytest.fixture(scope="module")
def pieces():
    return interpolant(lambda x: np.abs(x[..., 0] - 0.5), 1, 1e-6)


@pytest.mark.slow
def test_weight_decay_trains_frozen_pieces_and_leaves_their_boxes(pieces):
    optax = pytest.importorskip("optax")
    x = np.linspace(-1, 1, 64)
    target = 2 * np.abs(x - 0.5) + x
    optimiser = optax.adamw(optax.cosine_decay_schedule(0.1, 400), weight_decay=1e-3)

    def step(carry, _):
        model, state = carry
        gradient = jax.grad(lambda model: ((model(x) - target) ** 2).mean())(model)
        updates, state = optimiser.update(gradient, state, model)
        return (optax.apply_updates(model, updates), state), None

    frozen = pieces.freeze_domain()
    assert len(jax.tree.leaves(frozen)) == 1
    with jax.numpy_dtype_promotion("standard"):
        (trained, _), _ = jax.lax.scan(step, (frozen, optimiser.init(frozen)), length=400)
    close(trained.boxes, pieces.boxes, 0)
    close(trained(x), target, 1e-3)


@pytest.mark.slow
def test_frozen_pieces_keep_their_methods(pieces, tmp_path):
    x = np.linspace(-1, 1, 64)
    frozen = pieces.smooth().freeze_domain()
    expected = np.asarray(pieces.smooth()(x))
    assert len(jax.tree.leaves(frozen)) == 1
    assert jax.tree.structure(pickle.loads(pickle.dumps(frozen))) == jax.tree.structure(frozen)
    many = jax.vmap(lambda s: jax.tree.map(lambda a: s * a, frozen))(np.arange(3.0))
    close(many(x), np.outer(range(3), expected), 1e-14)
    jaxreg.save(tmp_path / "pieces", many)
    close(jaxreg.load(tmp_path / "pieces")(x), many(x), 0)
    close(jax.jit(lambda model: (2 * model + 1)(x))(frozen), 2 * expected + 1, 1e-14)
    close(frozen.resample(lambda x: 3 * x[:, 0])(x), 3 * x, 1e-6)
    assert "leaves=" in repr(frozen)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda model: model.freeze_domain())(pieces)
    with pytest.raises(ValueError, match="whole batch"):
        jax.vmap(lambda s: s * pieces)(np.arange(1.0, 3)).freeze_domain()


def test_formulas(rng):
    pandas = pytest.importorskip("pandas")
    x = rng.uniform(-1, 2, (30, 2))
    y = 1 + 2 * x[:, 0] - 0.5 * x[:, 0] * x[:, 1] ** 2
    poly = jaxreg.fit(x, np.c_[y, x[:, 1] / 3 - x[:, 0], 0 * y], 3)
    assert poly[0].formula() == "1 + 2 x0 - 0.5 x0 x1^2"
    assert poly[1].formula(digits=2) == "-x0 + 0.33 x1"
    assert poly[2].formula() == "0"
    named = jaxreg.fit(pandas.DataFrame(x, columns=["a", "b"]), np.c_[y, y, y], 3)
    assert named[0].formula() == "1 + 2 a - 0.5 a b^2"
    turned = jaxreg.Polynomial([1 + 2j, 3 - 1j], jaxreg.index_set(1, 1), "monomial")
    assert turned.formula() == "(1+2j) + (3-1j) x0"
    with pytest.raises(ValueError, match=r"poly\[0\]"):
        poly.formula()
    with pytest.raises(ValueError, match="digits"):
        poly[0].formula(0)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda poly: poly.formula())(poly[0])


def test_a_formula_tells_the_error_that_it_carries():
    years = np.linspace(2000, 2020, 101)
    poly = jaxreg.Polynomial(
        [1.1, 2.3, 0.7, 0.3], jaxreg.index_set(1, 3), "chebyshev", domain=(2000, 2020)
    )

    def error(text):
        code = text.replace(" x0", " * x0").replace("^", "**")
        return np.abs(eval(code, {"x0": years}) - np.asarray(poly(years))).max()

    with pytest.warns(jaxreg.FitWarning, match="more digits") as caught:
        text = poly.formula()
    told = float(str(caught[0].message).split("up to ")[1].split()[0])
    assert 0.9 * error(text) < told < 2 * error(text)
    assert error(poly.formula(digits=15)) < 1e-6


@pytest.mark.parametrize(("degree", "outputs"), [(2, 2), (2, 12), (7, 2)])
def test_values_and_derivatives_of_each_way_to_evaluate(degree, outputs, rng):
    indices = jaxreg.index_set(2, degree, 1)
    series, x = rng.normal(size=(len(indices), outputs)), rng.uniform(-1, 1, (4, 2))
    series[:, 1] = np.nan  # must not spoil the derivatives of output 0
    matrix = vandermonde(x, indices.exponents)

    def first(series, x):
        return jaxreg.Polynomial(series, indices, "chebyshev")(x)[:, 0]

    values = jax.jit(first)(series, np.r_[x, [[0, np.inf]]])
    close(values[:4], matrix @ series[:, 0], 1e-14)
    assert np.isnan(values[4])
    in_series, in_x = jax.jit(jax.grad(lambda *a: jnp.sum(first(*a)), (0, 1)))(series, x)
    close(in_series[:, 0], matrix.sum(axis=0), 1e-14)
    moved = [
        vandermonde(x + np.array([0, h]), indices.exponents) @ series[:, 0] for h in (1e-6, -1e-6)
    ]
    close(in_x[:, 1], (moved[0] - moved[1]) / 2e-6, 1e-8)
