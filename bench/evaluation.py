"""Evaluating piecewise models, beside SciPy's quintic spline and interpax's bicubic one.

python -m bench.evaluation [points] [loop] [blend]
"""

import argparse
import functools

import interpax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.interpolate import RectBivariateSpline

import jaxreg
from bench import common
from bench.common import f1, f2, once, seconds, table

TOL = 1e-7 if common.DOUBLE else 1e-4
AXIS = np.linspace(-1, 1, 200)
FINE = np.linspace(-1, 1, 448)
NEW = np.random.default_rng(1).uniform(-1, 1, (200_000, 2))
STEPS = 10_000


def on_grid(f, axis):
    return f(np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1))


def exact_gradient(f, x):
    """By a complex step, which has no cancellation."""
    return np.stack([f(x + 1e-20j * step).imag * 1e20 for step in np.eye(2)], axis=1)


@functools.cache
def fitted(f):
    return jaxreg.fit_adaptive(jaxreg.Grid(AXIS, AXIS), on_grid(f, AXIS), TOL)


def bicubic(f):
    spline = interpax.Interpolator2D(AXIS, AXIS, on_grid(f, AXIS), method="cubic")
    return lambda x: spline(x[..., 0], x[..., 1])


def compare(truth, *calls):
    """The first call's seconds, then the warm seconds and the largest error of each call."""
    first = once(calls[0])[1]
    results, times = zip(*common.alternating(*calls, budget=1), strict=True)
    errors = " / ".join(f"{np.abs(values - truth).max():.0e}" for values in results)
    return first, times, errors


def _tasks(f):
    """Names, the truth, and the calls of jaxreg, SciPy and interpax."""
    model, cubic = fitted(f), bicubic(f)
    quintic = RectBivariateSpline(AXIS, AXIS, on_grid(f, AXIS), kx=5, ky=5)
    x, lines = jax.device_put(NEW), jaxreg.Grid(FINE, FINE)
    cubic_values = jax.jit(cubic)
    cubic_slopes = functools.partial(jax.jit(jax.grad(lambda x: cubic(x).sum())), x)
    listed = jnp.asarray(lines.points).reshape(-1, 2)
    gradient = jax.jit(jax.grad(lambda x: model(x).sum()))
    mapped = jax.jit(jax.vmap(jax.grad(model)))

    def slopes():
        return np.stack([quintic.ev(*NEW.T, dx=1), quintic.ev(*NEW.T, dy=1)], axis=1)

    def cubic_on_lines():
        return cubic_values(listed).reshape(lines.shape)

    exact, on_lines = exact_gradient(f, NEW), on_grid(f, FINE)
    yield "values", f(NEW), lambda: model(NEW), lambda: quintic.ev(*NEW.T), lambda: cubic_values(x)
    yield "gradient in x", exact, lambda: gradient(x), slopes, cubic_slopes
    yield "`vmap(grad(model))`", exact, lambda: mapped(x), slopes, cubic_slopes
    yield "on a `Grid`", on_lines, lambda: model(lines), lambda: quintic(FINE, FINE), cubic_on_lines


def points():
    """At 200,000 points. Errors are jaxreg's / SciPy's / interpax's."""
    rows = []
    for name, f in ("F1", f1), ("F2", f2):
        for task, *case in _tasks(f):
            first, (ours, *theirs), errors = compare(*case)
            ratios = " / ".join(f"{ours / time:.2f}" for time in theirs)
            rows.append([f"{name}, {task}", *map(seconds, (first, ours, *theirs)), ratios, errors])
    return table(["Task", "First call", "Warm", "SciPy", "interpax", "Ratios", "Errors"], rows)


def _orbit(model):
    """A call that follows a level curve, and gives the points and the gradients on its way."""

    def step(x, _):
        gradient = jax.grad(model)(x)
        return x + 1e-3 * jnp.stack([-gradient[1], gradient[0]]), (x, gradient)

    run = jax.jit(lambda x: jax.lax.scan(step, x, length=STEPS)[1])
    return functools.partial(run, jnp.array([0.3, 0.5]))


def loop():
    """10,000 steps of `grad(model)` at one point in `lax.scan`, and the error of that gradient."""
    rows = []
    for name, model in (("F1", fitted(f1)),):
        calls = _orbit(model), _orbit(bicubic(f1))
        first = once(calls[0])[1]
        paths, (ours, theirs) = zip(*common.alternating(*calls, budget=2), strict=True)
        errors = [np.abs(slopes - exact_gradient(f1, np.asarray(x))).max() for x, slopes in paths]
        times = map(seconds, (first, ours, theirs))
        rows.append([name, *times, f"{ours / theirs:.2f}", "{:.0e} / {:.0e}".format(*errors)])
    return table(["Model", "First call", "Warm", "interpax", "Ratio", "Errors"], rows)


def main():
    parts = {part.__name__: part for part in (points, loop)}
    parser = argparse.ArgumentParser(prog="python -m bench.evaluation", description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    print(common.machine() + "\n")
    for name in parser.parse_args().parts:
        print(parts[name].__doc__ + "\n")
        print(parts[name](), flush=True)


if __name__ == "__main__":
    main()
