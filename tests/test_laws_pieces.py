"""Laws that piecewise models obey, on seeded random cases."""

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
