"""The kernels that evaluate pieces, against NumPy's Chebyshev series."""

import contextlib

import jax
import numpy as np
import pytest
from numpy.polynomial import chebyshev

import jaxreg
from jaxreg._core.platform import emulating_accelerator
from jaxreg._model.tiles import deal
from tests.releases import DATA
from tests.truth import close


@pytest.fixture(scope="module")
def model():
    """Four leaves of degree 3 on [0, 2] x [0, 3], with random coefficients."""
    stored = jaxreg.load(DATA / "piecewise-v1.jaxreg")
    pool = np.random.default_rng(0).normal(size=stored._pool.shape)
    return stored.tree_unflatten(stored._layout, (stored._tree, pool, stored._tol))


def by_numpy(model, point, orders):
    tree = jax.device_get(model._tree)
    leaf = 1 + (point[0] >= 1) + 2 * (point[1] >= 1.5)
    slots = tree.offset[leaf] + np.arange(tree.size[leaf])
    tensor, (lower, upper) = np.zeros((4, 4)), tree.window[leaf]
    tensor[tuple(tree.exponents[slots].T)] = model._pool[slots]
    for axis, order in enumerate(orders):
        tensor = chebyshev.chebder(tensor, order, 2 / (upper - lower)[axis], axis)
    return chebyshev.chebval2d(*(2 * point - lower - upper) / (upper - lower), tensor)


@pytest.mark.parametrize("orders", [(2, 1), (0, 7)])
def test_one_point_at_a_time(model, orders):
    points = np.array([[0.3, 0.2], [1.0, 1.1], [0.5, 2.9], [2.5, 1.5]])
    in_a_loop = jax.lax.map(model.diff(orders), points)
    close(in_a_loop, [by_numpy(model, point, orders) for point in points], 1e-13)


def test_a_gradient_at_one_point_passes_over_the_terms_once(model):
    """Products and gathered lists of terms would triple the time of a step in a solver's loop."""
    point = np.array([1.3, 0.2])
    gradient = jax.jit(jax.grad(model)).lower(point).compile()
    close(gradient(point), [by_numpy(model, point, orders) for orders in [(1, 0), (0, 1)]], 1e-13)
    assert " dot(" not in gradient.as_text()


@pytest.mark.parametrize("accelerator", [False, True])
def test_dealing_points_into_tiles(accelerator, rng):
    """A CPU counts, and an accelerator sorts."""
    leaf = rng.choice(np.int32([1, 2, 5, 6]), 1001, p=[0.7, 0.2, 0.098, 0.002])
    with emulating_accelerator() if accelerator else contextlib.nullcontext():
        boxes, rows, place = jax.device_get(jax.jit(lambda a: deal(a, 8, 35, 32))(leaf))
    assert (leaf[rows] == boxes[:, None]).all()
    assert (rows.ravel()[place] == np.arange(1001)).all()
