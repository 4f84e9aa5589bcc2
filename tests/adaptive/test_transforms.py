"""fit_adaptive, refit and merge under jit, vmap and differentiation."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxreg
from tests.compiling import quick_jit
from tests.truth import central_difference, close

pytestmark = pytest.mark.slow

AT = np.random.default_rng(1).uniform(-0.9, 0.9, (7, 2))
X = np.random.default_rng(2).uniform(-1, 1, (900, 2))


def peak(x, sharpness=2.0):
    return 1 / (1 + sharpness * np.square(x - 0.3).sum(axis=-1))


def adapt(x, y, weights=None):
    return jaxreg.fit_adaptive(x, y, 3e-3, weights=weights, max_depth=3, max_degree=6)


def test_vmap_and_jit_agree_with_eager_calls(tmp_path):
    jump, spoilt = np.sign(X[:, 0] - 0.3), np.where(X[:, 0] > 0.9, np.nan, 1)
    y = np.stack([peak(X), peak(X, 0.3), jump, spoilt])
    batch = quick_jit(jax.vmap(lambda y: adapt(X, y)))(y)
    for i in range(2):
        eager = adapt(X, y[i])
        assert batch.num_leaves[i] == eager.num_leaves
        assert np.array_equal(batch.degrees[i, : int(eager.num_leaves)], eager.degrees)
        close(batch(AT)[i], eager(AT), 1e-12)
        close(batch.integrate()[i], eager.integrate(), 1e-12)
    assert batch.num_leaves[0] > batch.num_leaves[1]
    assert batch.converged.tolist() == [True, True, False, False]
    assert np.isnan(batch(AT)).any(axis=1).tolist() == [False, False, False, True]
    jaxreg.save(tmp_path / "batch", batch)
    assert np.array_equal(jaxreg.load(tmp_path / "batch")(AT), batch(AT), equal_nan=True)


def test_gradients_of_the_search_and_of_refit(rng):
    y, w = peak(X), rng.uniform(0.5, 2, len(X))
    model = adapt(X, y, w)
    assert model.num_leaves > 1

    def loss(fitted):
        return jnp.sin(fitted(AT)).sum() + fitted.merge(5)(AT[0]) + fitted.integrate()

    searched = quick_jit(jax.grad(lambda *data: loss(adapt(*data)), (0, 1, 2)))(X, y, w)
    refit = quick_jit(jax.value_and_grad(lambda d: loss(model.refit(*d[:2], weights=d[2]))))
    data = [X, y, w]
    for i, gradient in enumerate(refit(data)[1]):
        close(searched[i], gradient, 1e-7)
        direction = rng.normal(size=data[i].shape)

        def along(value, i=i):
            return refit([*data[:i], value, *data[i + 1 :]])[0]

        step = [1e-7, 1e-3, 1e-3][i]  # x must not cross the edge of a window
        close(
            (gradient * direction).sum(), central_difference(along, data[i], direction, step), 1e-4
        )


def test_refit_on_a_grid_to_second_order(rng):
    axis = np.linspace(-1, 1, 30)
    y = peak(np.asarray(jaxreg.Grid(axis, axis).points))
    model, direction = adapt(jaxreg.Grid(axis, axis), y), rng.normal(size=30)
    assert model.num_leaves > 1

    def loss(first):
        return jnp.square(model.refit(jaxreg.Grid(first, axis), y)(AT)).sum()

    both = quick_jit(lambda a: jax.jvp(jax.value_and_grad(loss), (a,), (direction,)))
    (_, gradient), (_, curvature) = both(axis)
    close(gradient @ direction, central_difference(lambda a: both(a)[0][0], axis, direction), 1e-6)
    close(curvature, central_difference(lambda a: both(a)[0][1], axis, direction), 1e-6)


def test_refit_under_vmap_and_as_a_scan_carry():
    model, y = adapt(X, peak(X)), np.stack([X[:, 0], X[:, 1]])
    close(quick_jit(jax.vmap(lambda y: model.refit(X, y)(AT)))(y), AT.T, 1e-12)
    last, _ = quick_jit(partial(jax.lax.scan, lambda carry, y: (carry.refit(X, y), None)))(model, y)
    close(last(AT), AT[:, 1], 1e-12)
