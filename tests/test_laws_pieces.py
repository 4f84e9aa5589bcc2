"""Laws that piecewise models obey, on seeded random cases."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import quick_jit
from truth import close

import jaxreg

# Derivatives


@pytest.mark.parametrize("dim", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_an_integral_grows_by_the_integrand_at_its_limits_also_on_faces(dim, rng):
    model = jaxreg.approximate(lambda x: (1 + np.abs(x)).prod(axis=1), dim, 1e-12)
    assert model.num_leaves == 2**dim

    def exact(limits):
        primitive = limits + limits * jnp.abs(limits) / 2
        return (primitive[1] - primitive[0]).prod()

    # Among these are faces of the leaves and of the domain, and equal and reversed limits.
    limits = rng.choice([-1, -0.4, 0, 0, 0.7, 1], (200, 2, dim))
    ours, truth = (
        quick_jit(jax.vmap(jax.value_and_grad(f)))(limits)
        for f in (lambda limits: model.integrate(tuple(limits)), exact)
    )
    close(ours[0], truth[0], 1e-12)
    close(ours[1], truth[1], 1e-12)


@pytest.mark.slow
def test_a_refit_has_its_derivative_where_many_windows_reach_into_one_cluster():
    rng = np.random.default_rng(1)
    x = np.r_[rng.random(48), rng.normal(0.3, 1e-4, 2000)]
    y = np.sin(6 * x) + np.exp(-np.square((x - 0.3) / 1e-4))
    with warnings.catch_warnings(action="ignore", category=jaxreg.FitWarning):
        model = jaxreg.fit_adaptive(x, y, 1e-6)
    lower, upper = np.asarray(model._tree.window)[np.asarray(model._tree.child) == 0, :, 0].T
    assert ((lower[:, None] <= x[None]) & (x[None] <= upper[:, None])).sum() > 4 * len(x)

    at = np.asarray(model.boxes).mean(axis=0)[:, 0]
    total = quick_jit(jax.value_and_grad(lambda y: model.refit(x, y)(at).sum()))
    direction = rng.normal(size=len(x))
    close(total(y)[1] @ direction, total(direction)[0], 1e-7)  # A refit is linear in y.
