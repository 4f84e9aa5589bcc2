"""Batches of fits and training steps through fits, in float32, against lines written by hand.

python -m bench.layers [words that select jobs]
"""

import math
import sys
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular

import jaxreg
from bench import common
from bench.common import alternating, once, seconds, table
from jaxreg import diagnostics

DOMAIN = (-1, 1)


class Job(NamedTuple):
    """Two functions of the same arrays, whose results agree to `tol` times their size."""

    ours: Any
    by_hand: Any
    arrays: tuple
    tol: float = 1e-3


def terms(x, degree):
    """The Chebyshev matrix of total degree at points (..., dim)."""
    table = [jnp.ones_like(x), x]
    for _ in range(degree - 1):
        table.append(2 * x * table[-1] - table[-2])
    if x.shape[-1] == 1:
        return jnp.concatenate(table, axis=-1)
    # A product with zeros and ones picks the factors. Its gradient is far faster than a gather's.
    table = jnp.stack(table, axis=-1)
    picks = np.eye(degree + 1, dtype=x.dtype)[jaxreg.index_set(x.shape[-1], degree, 1).exponents.T]
    return math.prod(table[..., axis, :] @ pick.T for axis, pick in enumerate(picks))


def series(count, points, outliers=0.0):
    """Shared points, and noisy series on them. A fifth of the values is NaN, with weight 0."""
    rng = np.random.default_rng(0)
    x = np.linspace(-1, 1, points)
    y = np.sin(rng.uniform(1, 3, (count, 1)) * x) + rng.normal(0, 0.1, (count, points))
    y += 5 * (rng.random(y.shape) < outliers)
    w = rng.uniform(0.5, 2, y.shape) * (rng.random(y.shape) > 0.2)
    return x, np.where(w > 0, y, np.nan), w


def masked_solve(matrix, y, w):
    """Two products give all normal equations. Returns the coefficients and the factors."""
    size = matrix.shape[1]
    pairs = (matrix[:, :, None] * matrix[:, None]).reshape(-1, size**2)
    lower = jnp.linalg.cholesky((w @ pairs).reshape(-1, size, size))
    return cho_solve((lower, True), ((w * y) @ matrix)[..., None])[..., 0], lower


def masked(count, points, degree, columns, domain):
    """The results are values at a point, since coefficients depend on each series' domain."""

    def ours(x, y, w):
        def fit(y, w):
            return jaxreg.fit(x, y, degree, weights=w, domain=domain)(0.3)

        return fit(y, w) if columns else jax.vmap(fit)(y, w)

    def by_hand(x, y, w):
        y, w = (y.T, w.T) if columns else (y, w)
        c = masked_solve(terms(x[:, None], degree), jnp.where(w > 0, y, 0), w)[0]
        return c @ terms(jnp.array([0.3]), degree)

    x, y, w = series(count, points)
    return Job(ours, by_hand, (x, y.T, w.T) if columns else (x, y, w))


def error_bars(count, points, degree):
    def ours(x, y, w):
        def one(y, w):
            return diagnostics.statistics(x, y, degree, weights=w, domain=DOMAIN).standard_error(x)

        return jax.vmap(one)(y, w)

    def by_hand(x, y, w):
        matrix, y = terms(x[:, None], degree), jnp.where(w > 0, y, 0)
        c, lower = masked_solve(matrix, y, w)
        variance = (w * (y - c @ matrix.T) ** 2).sum(1) / ((w > 0).sum(1) - degree - 1)
        # It waits for c: two batched LAPACK calls at once can deadlock jaxlib.
        identity = jnp.eye(degree + 1) + 0 * c[:, None]
        inverse = cho_solve((lower, True), identity).reshape(len(y), -1)
        pairs = (matrix[:, :, None] * matrix[:, None]).reshape(len(x), -1)
        return jnp.sqrt(variance[:, None] * (inverse @ pairs.T))

    return Job(ours, by_hand, series(count, points))


def huber(count, points, degree):
    def ours(x, y, w):
        def one(y, w):
            return jaxreg.fit(x, y, degree, weights=w, domain=DOMAIN, loss="huber").chebyshev

        return jax.vmap(one)(y, w)

    def by_hand(x, y, w):
        matrix, y = terms(x[:, None], degree), jnp.where(w > 0, y, 0)

        def reweigh(_, c):
            sizes = jnp.sqrt(w) * jnp.abs(y - c @ matrix.T)
            limit = (
                1.345 / 0.6745 * jnp.nanmedian(jnp.where(w > 0, sizes, jnp.nan), 1, keepdims=True)
            )
            return masked_solve(matrix, y, w * limit / jnp.maximum(sizes, limit))[0]

        return jax.lax.fori_loop(0, 20, reweigh, masked_solve(matrix, y, w)[0])

    return Job(ours, by_hand, series(count, points, outliers=0.02), tol=1e-2)


def tasks(count, points, dim):
    """The parameters of a small network and a ridge, and the inputs and values of some tasks."""
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(count, points, 8))
    parameters = rng.normal(0, 0.35, (8, dim)), np.log(0.1)
    return parameters, inputs, np.sin(inputs[..., 0] + rng.normal(size=(count, 1)) * inputs[..., 1])


def training_step(errors):
    """The gradient of the mean square of ``errors(x, y, ridge)``, where x comes from a network."""

    def loss(parameters, inputs, y):
        x, ridge = jnp.tanh(inputs @ parameters[0]), jnp.exp(parameters[1])
        return jnp.square(jax.vmap(errors, (0, 0, None))(x, y, ridge)).mean()

    return jax.grad(loss)


def few_shot(points, dim, degree):
    def ours(x, y, ridge):
        head = jaxreg.fit(x[:points], y[:points], degree, p=1, ridge=ridge, domain=DOMAIN)
        return head(x[points:]) - y[points:]

    def by_hand(x, y, ridge):
        known, new = jnp.split(terms(x, degree), [points])
        if points < known.shape[1]:
            c = known.T @ jnp.linalg.solve(known @ known.T + ridge * jnp.eye(points), y[:points])
        else:
            gram = known.T @ known + ridge * jnp.eye(known.shape[1])
            c = jnp.linalg.solve(gram, known.T @ y[:points])
        return new @ c - y[points:]

    return Job(training_step(ours), training_step(by_hand), tasks(64, points + 30, dim))


def left_out(points, dim, degree):
    def ours(x, y, ridge):
        return diagnostics.leave_one_out(x, y, degree, p=1, ridge=ridge, domain=DOMAIN)

    def by_hand(x, y, ridge):
        matrix = terms(x, degree)
        lower = jnp.linalg.cholesky(matrix.T @ matrix + ridge * jnp.eye(matrix.shape[1]))
        # The gradient of a solve with the matrix itself has two LAPACK calls that can deadlock.
        basis = solve_triangular(lower, jnp.eye(len(lower)), lower=True) @ matrix.T
        return (y - (basis @ y) @ basis) / (1 - jnp.square(basis).sum(axis=0))

    return Job(training_step(ours), training_step(by_hand), tasks(64, points, dim))


def layer(width, degree, count, as_one):
    """A polynomial on each edge. The step gives the gradient in the layer and in its inputs."""

    def one_polynomial(c, x):
        powers = np.concatenate([n * np.eye(width, dtype=int) for n in range(degree + 1)])
        series = jnp.concatenate([c[:, 0].sum(axis=0)[None], c[:, 1:].reshape(-1, width)])
        return jaxreg.Polynomial(series, jaxreg.IndexSet(powers), "chebyshev")(x)

    def by_vmap(c, x):
        def from_input(c, x):
            return jaxreg.Polynomial(c, jaxreg.index_set(1, degree), "chebyshev")(x)

        return jax.vmap(from_input, (0, 1))(c, x[..., None]).sum(axis=0)

    def by_hand(c, x):
        return jnp.einsum("bik,iko->bo", terms(x[..., None], degree), c)

    rng = np.random.default_rng(0)
    arrays = rng.normal(size=(width, degree + 1, width)), rng.uniform(-1, 1, (count, width))
    ours = one_polynomial if as_one else by_vmap
    steps = [jax.grad(lambda *a, f=f: jnp.square(f(*a)).mean(), (0, 1)) for f in (ours, by_hand)]
    return Job(*steps, arrays)


def euler(steps, count):
    indices = jaxreg.index_set(3, 2, 1)

    def integrate(field, states):
        return jax.lax.fori_loop(0, steps, lambda _, s: s + field(s) / steps, states)

    def ours(c, states):
        return integrate(jaxreg.Polynomial(c, indices, "monomial"), states)

    def by_hand(c, states):
        def field(states):
            x, y, z = states.T
            return jnp.stack([x**0, x, x * x, y, x * y, y * y, z, x * z, y * z, z * z], 1) @ c

        return integrate(field, states)

    rng = np.random.default_rng(0)
    return Job(ours, by_hand, (rng.normal(0, 0.1, (10, 3)), rng.uniform(-1, 1, (count, 3))))


def jobs():
    """Names, and functions that make a `Job`."""
    for size in (20_000, 100, 4), (3000, 600, 9):
        name = "{:,} masked series of {} points, degree {}".format(*size)
        yield f"{name}: by `vmap`", partial(masked, *size, False, DOMAIN)
        yield f"{name}: by `vmap`, no domain", partial(masked, *size, False, None)
        yield f"{name}: as columns", partial(masked, *size, True, DOMAIN)
        yield f"{name}: as columns, no domain", partial(masked, *size, True, None)
        yield f"{name}: with standard errors", partial(error_bars, *size)
    yield "5,000 masked series of 100 points, Huber's loss", partial(huber, 5000, 100, 4)
    yield "step through 64 fits of 100 points in 3-D, degree 3", partial(few_shot, 100, 3, 3)
    yield "step through 64 fits of 10 points in 4-D, degree 4", partial(few_shot, 10, 4, 4)
    yield "step on `leave_one_out`, 64 x 200 points in 2-D, degree 4", partial(left_out, 200, 2, 4)
    name = "step of a layer, 32 x 32 edges of degree 6, 512 inputs"
    yield f"{name}: as one polynomial", partial(layer, 32, 6, 512, True)
    yield f"{name}: by `vmap`", partial(layer, 32, 6, 512, False)
    yield "2,000 Euler steps of 1,000 states, 10 terms", partial(euler, 2000, 1000)


def row(name, job):
    arrays = jax.tree.map(lambda a: jnp.asarray(a, np.float32), job.arrays)
    calls = [partial(jax.jit(f), *arrays) for f in job[:2]]
    first = [once(call)[1] for call in calls]
    (ours, time), (theirs, hand) = alternating(*calls, budget=2, least=2)
    for found, expected in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        if not np.abs(found - expected).max() <= job.tol * np.abs(expected).max():
            raise SystemExit(f"The results of '{name}' differ.")
    cells = [name, seconds(time), seconds(hand), f"{time / hand:.1f}"]
    cells += [seconds(first[0]), f"{first[0] / first[1]:.1f}"]
    print(cells, file=sys.stderr, flush=True)
    return cells


def main(words):
    common.DOUBLE = False
    jax.config.update("jax_enable_x64", False)
    jax.config.update("jax_enable_compilation_cache", False)
    jax.config.update("jax_default_matmul_precision", "highest")
    rows = [row(name, make()) for name, make in jobs() if all(word in name for word in words)]
    print(common.machine() + "\n")
    print(table(["Job", "jaxreg", "By hand", "Ratio", "First call", "Its ratio"], rows))


if __name__ == "__main__":
    main(sys.argv[1:])
