"""Many small fits under vmap, against the normal equations.

python -m bench.batches
"""

import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxreg
from bench import common
from bench.common import alternating, once, runge, seconds, table

CASES = [(100_000, 20, 1, 2), (50_000, 30, 2, 2), (10_000, 100, 2, 4), (1024, 400, 2, 8)]


def ours(degree, x, y):
    return jaxreg.fit(x, y, degree)


def normal_equations(way, degree, x, y):
    matrix = common.chebyshev_matrix(x, degree, by=way)
    return jnp.linalg.solve(matrix.T @ matrix, matrix.T @ y)


def loss(fit, x, y):
    """Not linear, or the peer's two batched solves would run at once, which can deadlock jaxlib."""
    return jnp.square(jax.tree.leaves(fit(x, y))[0]).sum()


def errors(polys, series, x, y, degree, count=200):
    """The largest differences of both from LAPACK's fit in float64, at the samples."""
    fitted = jax.vmap(lambda poly, x: poly(x))(*jax.tree.map(lambda a: a[:count], (polys, x)))
    matrix_of = partial(common.chebyshev_matrix, degree=degree, by="recurrence")
    matrices = np.asarray(jax.vmap(matrix_of)(x[:count].astype(float)))
    exact = matrices @ (np.linalg.pinv(matrices) @ np.asarray(y[:count, :, None], float))
    theirs = matrices @ np.asarray(series[:count, :, None])
    return np.abs(fitted - exact[..., 0]).max(), np.abs(theirs - exact).max()


def row(count, samples, dim, degree, dtype, gradient):
    x = jaxreg.points.random(count * samples, dim).reshape(count, samples, dim).astype(dtype)
    x, y = jax.device_put((x, runge(x)))
    fits = [ours, *(partial(normal_equations, way) for way in ("recurrence", "cosines"))]
    fits = [partial(f, degree) for f in fits]
    if gradient:
        fits = [jax.grad(partial(loss, f), (0, 1)) for f in fits]
    calls = [partial(jax.jit(jax.vmap(f)), x, y) for f in fits]
    first = once(calls[0])[1]
    (polys, time), (series, fast), (_, short) = alternating(*calls, budget=2)
    accuracy = ""
    if not gradient:
        error, theirs = errors(polys, series, x, y, degree)
        if error > theirs + 100 * np.finfo(dtype).eps:
            raise SystemExit(f"Accuracy differs: {error:.1e} against {theirs:.1e}.")
        accuracy = f"{error:.0e} / {theirs:.0e}"
    name = "  its gradient in x and y" if gradient else f"{count:,} x {samples}, {dim}, {degree}"
    name = "  in float32" if dtype == np.float32 and common.DOUBLE else name
    cells = [name, seconds(time), seconds(first), f"{fast / time:.1f}", f"{short / time:.1f}"]
    print(cells, file=sys.stderr, flush=True)
    return [*cells, accuracy]


def main():
    dtype = np.float64 if common.DOUBLE else np.float32
    kinds = (dtype, False), (dtype, True), (np.float32, False)
    rows = [row(*case, *kind) for case in CASES for kind in kinds]
    print(common.machine() + "\n")
    header = ["Fits x points, dim, degree", "jaxreg", "First call", "Speed-up, by recurrence"]
    print(table([*header, "By cosines", "Error, ours / peer's"], rows))


if __name__ == "__main__":
    main()
