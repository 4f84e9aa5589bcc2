"""Models inside equinox and flax modules, in orbax checkpoints, and in pickles."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxreg
from tests.truth import close

X = np.arange(10.0)
Y = 1 + 2 * X


@pytest.fixture(autouse=True)
def _as_frameworks_expect():
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def test_checkpoints(tmp_path):
    orbax = pytest.importorskip("orbax.checkpoint")
    poly = jaxreg.fit(X, Y, 1)
    state = {"frozen": poly.freeze_domain(), "free": poly}
    with orbax.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "step", state)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "step", jax.tree.map(jnp.zeros_like, state))
        assert set(checkpointer.restore(tmp_path / "step")["free"]) == {"_series", "_stored_box"}
    for model in restored.values():
        close(model(X), Y, 1e-14)


@pytest.mark.parametrize(
    "make",
    [
        lambda: jaxreg.Polynomial(np.zeros(2), jaxreg.index_set(1, 1), "chebyshev", domain=(0, 9)),
        lambda: jaxreg.fit(X, 0 * X, 1, domain=(0, 9)),
        lambda: jaxreg.interpolate(lambda x: 0 * x[:, 0], 1, 1, domain=(0, 9)),
    ],
)
def test_a_linen_parameter_with_a_literal_domain(make):
    linen = pytest.importorskip("flax.linen")

    class Layer(linen.Module):
        @linen.compact
        def __call__(self, x):
            return self.param("poly", lambda key: make().freeze_domain())(x)

    def step(params, _):
        slope = jax.grad(lambda params: jnp.square(Layer().apply(params, X) - Y).mean())(params)
        return jax.tree.map(lambda a, b: a - b / 2, params, slope), None

    params = Layer().init(jax.random.key(0), X)
    close(Layer().apply(jax.lax.scan(step, params, length=60)[0], X), Y, 1e-12)


def test_the_coefficients_are_a_public_leaf():
    equinox = pytest.importorskip("equinox")
    poly = jaxreg.fit(X, Y, 1)
    for model in (poly, poly.freeze_domain()):
        for where in (lambda p: p.chebyshev, lambda p: p.coefficients("chebyshev")):
            close(equinox.tree_at(where, model, 2 * model.chebyshev)(X), 2 * Y, 1e-14)


def test_abstract_models_have_a_repr():
    poly, info = jax.eval_shape(lambda x: jaxreg.fit(x, Y, 1, full=True), X)
    assert repr(poly) == "Polynomial(dim=1, degree=1, terms=2, float64)"
    assert "ShapeDtypeStruct" in repr(info)


def test_pickles_warn_where_float64_is_off():
    days = 2_460_000.5 + np.linspace(0, 1, 10)
    poly = jaxreg.fit(days, days - days[0], 1)
    state = jaxreg.Accumulator.start(1, 1, domain=days[[0, -1]])
    for model in (poly, poly.freeze_domain(), state):
        data = pickle.dumps(model)
        for twin in (pickle.loads(data), copy.deepcopy(model)):
            assert jax.tree.all(jax.tree.map(np.array_equal, twin, model))
        with jax.enable_x64(False), pytest.warns(jaxreg.FitWarning, match="rounded to float32"):
            pickle.loads(data)
    with jax.enable_x64(False), pytest.warns(jaxreg.FitWarning, match="evaluated in float32"):
        jax.device_get(poly)(days)


def test_weight_decay_trains_the_coefficients_and_leaves_the_domain():
    optax = pytest.importorskip("optax")
    x = np.linspace(10, 14, 50)
    poly = jaxreg.fit(x, np.zeros(50), 3).freeze_domain()
    optimiser = optax.adamw(optax.cosine_decay_schedule(0.1, 500), weight_decay=1e-3)

    def step(carry, _):
        poly, state = carry
        gradient = jax.grad(lambda poly: ((poly(x) - (x - 12) ** 2) ** 2).mean())(poly)
        updates, state = optimiser.update(gradient, state, poly)
        return (optax.apply_updates(poly, updates), state), None

    with jax.numpy_dtype_promotion("standard"):  # optax's schedules mix int32 and float
        (trained, _), _ = jax.lax.scan(step, (poly, optimiser.init(poly)), length=500)
    assert np.ravel(trained.domain).tolist() == [10, 14]
    close(trained(x), (x - 12) ** 2, 1e-3)
