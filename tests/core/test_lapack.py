"""Our rules for factorisations against JAX's own, and the loops that keep batches from hanging."""

from functools import partial

import jax
import jax.numpy as jnp
import pytest

from jaxreg._core import lapack
from tests.truth import close


def solve(module, matrix, transpose):
    triangle = matrix + 4 * jnp.eye(len(matrix))
    if module is lapack:
        return lapack.solve_triangular(triangle, matrix, lower=True, transpose=transpose)
    return jax.scipy.linalg.solve_triangular(triangle, matrix, lower=True, trans=int(transpose))


CASES = {
    "qr": (lapack.qr, jnp.linalg.qr, (6, 4)),
    "wide triangle": (lapack.qr_triangle, partial(jnp.linalg.qr, mode="r"), (3, 5)),
    "svd": (lapack.svd, partial(jnp.linalg.svd, full_matrices=False), (4, 4)),
    "values": (lapack.singular_values, partial(jnp.linalg.svd, compute_uv=False), (4, 4)),
    "solve": (
        partial(solve, lapack, transpose=False),
        partial(solve, jax, transpose=False),
        (4, 4),
    ),
    "back": (partial(solve, lapack, transpose=True), partial(solve, jax, transpose=True), (4, 4)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_batched_second_derivatives_agree_with_jax(name, rng):
    ours, theirs, shape = CASES[name]
    matrices, directions = rng.normal(size=(2, 3, *shape))

    def derivatives(f, matrix, direction):
        def loss(matrix):
            return sum(jnp.sin(part).sum() for part in jax.tree.leaves(f(matrix)))

        return jnp.stack(jax.jvp(jax.grad(loss), (matrix,), (direction,)))

    found = jax.jit(jax.vmap(partial(derivatives, ours)))(matrices, directions)
    expected = jax.lax.map(lambda pair: derivatives(theirs, *pair), (matrices, directions))
    close(found, expected, 1e-10)
