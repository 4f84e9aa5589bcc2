"""Evaluating piecewise models, beside SciPy's quintic spline and interpax's bicubic one.

python -m bench.evaluation [points] [loop] [blend]
"""

import argparse
import functools

import interpax
import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import cbook
from numpy.linalg import norm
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
    for name, model in ("F1", fitted(f1)), ("F1, smooth", fitted(f1).smooth()):
        calls = _orbit(model), _orbit(bicubic(f1))
        first = once(calls[0])[1]
        paths, (ours, theirs) = zip(*common.alternating(*calls, budget=2), strict=True)
        errors = [np.abs(slopes - exact_gradient(f1, np.asarray(x))).max() for x, slopes in paths]
        times = map(seconds, (first, ours, theirs))
        rows.append([name, *times, f"{ours / theirs:.2f}", "{:.0e} / {:.0e}".format(*errors)])
    return table(["Model", "First call", "Warm", "interpax", "Ratio", "Errors"], rows)


def _blend_cases():
    """Names, models, new points, and the truth there."""
    yield "F1, grid fit", fitted(f1), NEW, f1(NEW)
    yield "the same, on a `Grid`", fitted(f1), jaxreg.Grid(FINE, FINE), on_grid(f1, FINE)
    sampled = jaxreg.approximate(lambda x: f1(np.asarray(x)), 2, TOL / 10, max_degree=12)
    yield "F1, `approximate`, degree 12", sampled, NEW, f1(NEW)
    z = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"].astype(float)
    cells = np.indices(z.shape).reshape(2, -1).T.astype(float)
    known, new = np.split(np.random.default_rng(0).permutation(z.size), [10_000])
    terrain = jaxreg.fit_adaptive(cells[known], z.ravel()[known])
    yield "Terrain, 10,000 points", terrain, cells[new], z.ravel()[new]


def blend():
    """`smooth`: the time to make the model, and its ratios to the unblended one."""
    rows = []
    for name, model, x, truth in _blend_cases():
        smooth, making = once(model.smooth)
        calls = [functools.partial(each, x) for each in (smooth, model)]
        first = once(calls[0])[1]
        results, (ours, plain) = zip(*common.alternating(*calls, budget=1), strict=True)
        after, before = (np.abs(values - truth) for values in results)
        ratios = ours / plain, after.max() / before.max(), norm(after) / norm(before)
        rows.append([name, *map(seconds, (making, first, ours)), *(f"{r:.2f}" for r in ratios)])
    header = ["Model", "`smooth()`", "First call", "Warm", "Time", "Largest error", "Rms error"]
    return table(header, rows)


def main():
    parts = {part.__name__: part for part in (points, loop, blend)}
    parser = argparse.ArgumentParser(prog="python -m bench.evaluation", description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    print(common.machine() + "\n")
    for name in parser.parse_args().parts:
        print(parts[name].__doc__ + "\n")
        print(parts[name](), flush=True)


if __name__ == "__main__":
    main()
