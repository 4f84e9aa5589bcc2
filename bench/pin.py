"""Seeded fits and diagnostics, compared between this checkout and another.

python -m bench.pin --against ../other    # a checkout, or a record made by --save
python -m bench.pin --checkout ../other --save other.json
python -m bench.pin --against other.json tiny grid    # the cases whose names hold these words

The exit status is 1 if a rank, a route or a value has moved. Times are only reported, as CPU time
of the process. On a busy machine the size of the optimised programs is the steadier measure.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import jax
import numpy as np

import jaxreg
from jaxreg import diagnostics

jax.config.update("jax_enable_x64", True)

# A condition number is an estimate, which FitInfo promises within this factor.
CONDITION_FACTOR = 3
WARM_SECONDS = 0.3


def samples(*shape, width=1.0, noise=0.0, dtype=np.float64):
    """Points of the given shape within ``width`` of 0, Runge's function there, and weights."""
    rng = np.random.default_rng(0)
    x = width * rng.uniform(-1, 1, shape)
    y = 1 / (1 + ((x - 0.1) ** 2).sum(axis=-1)) + noise * rng.normal(size=shape[:-1])
    return x.astype(dtype), y.astype(dtype), rng.uniform(0.1, 2, shape[:-1]).astype(dtype)


def report(x, y, degree, **options):
    poly, info = jaxreg.fit(x, y, degree, full=True, **options)
    return {
        "values": poly.chebyshev,
        "norm": info.residual_norm,
        "rank": info.rank,
        "route": info._route,
        "condition": info.condition,
    }


def fit(shape, degree, *, weighted=False, width=1.0, dtype=np.float64, outputs=1, **options):
    x, y, w = samples(*shape, width=width, noise=0.01, dtype=dtype)
    y = y if outputs == 1 else np.cos(np.outer(y, np.arange(outputs)))
    return partial(report, x, y, degree, weights=w if weighted else None, **options)


def grid(lines, degree, f=report):
    points = jaxreg.Grid(*(np.linspace(-1, 1, n) for n in lines))
    y = np.abs(np.asarray(points.points) - 0.1).sum(axis=-1) ** 3
    return partial(f, points, y, degree)


def squares(degree, x, y, w):
    return (jaxreg.fit(x, y, degree, weights=w).chebyshev ** 2).sum()


def gradient(shape, degree):
    f = jax.grad(partial(squares, degree), (0, 1, 2))
    f = jax.vmap(f) if len(shape) == 3 else f
    return partial(jax.jit(f), *jax.device_put(samples(*shape, noise=0.01)))


def batch(shape, degree, outputs=1):
    def one(x, y):
        poly, info = jaxreg.fit(x, y, degree, full=True)
        return {"values": poly.chebyshev, "route": info._route, "condition": info.condition}

    x, y, _ = samples(*shape)
    y = y if outputs == 1 else np.cos(y[..., None] * np.arange(outputs))
    return partial(jax.jit(jax.vmap(one)), *jax.device_put((x, y)))


def stream():
    x, y, w = samples(4, 2000, 2, noise=0.01)

    def run():
        state = jaxreg.Accumulator.start(2, 6, domain=(-1, 1))
        for chunk in zip(x, y, w, strict=True):
            state = state.add(*chunk)
        return state.solve(ridge=0.1).chebyshev

    return run


def diagnostic(f, *args):
    x, y, w = samples(3000, 2, noise=0.01)
    return partial(f, x, y, 8, *args, weights=w)


def searched(f, shape, *args, noise=0.01, traced=False, **options):
    """The values at some points of a model whose terms or boxes depend on the data."""
    x, y, _ = samples(*shape, noise=noise)

    def run(x, y):
        return f(x, y, *args, **options)(x[:200] / 2)

    return partial(jax.jit(run) if traced else run, x, y)


def adaptive(x, y, tol):
    return jaxreg.fit_adaptive(x, y, tol=tol)


def adaptive_gradient():
    x, y, _ = samples(400, 1)
    model = adaptive(x, y, 1e-8)
    return partial(jax.jit(jax.grad(lambda x, y: (model.refit(x, y)(x / 2) ** 2).sum(), 1)), x, y)


THROUGH = np.array([[0.0, 0.5], [0.3, -1.0]]), np.array([1.0, 0.4])
SLOPES = np.cos(samples(500, 2)[0])
UNIT = {"domain": (-1, 1)}

# Each case has the relative change that rounding explains, and makes the call to measure.
CASES = {
    "small": (1e-12, lambda: fit((200, 1), 8)),
    "small, weighted, ridge": (1e-12, lambda: fit((1000, 2), 10, weighted=True, ridge=0.1)),
    "small, float32": (1e-4, lambda: fit((1000, 2), 6, dtype=np.float32)),
    "chunked": (1e-12, lambda: fit((100_000, 2), 20)),
    "chunked, weighted, 5-D": (1e-12, lambda: fit((20_000, 5), 4, weighted=True)),
    "chunked, float32": (1e-4, lambda: fit((100_000, 3), 6, dtype=np.float32)),
    "many outputs": (1e-12, lambda: fit((20_000, 2), 4, outputs=60, ridge=1.0)),
    "condition 1e5": (1e-9, lambda: fit((600, 1), 12, width=0.62, **UNIT)),
    "condition 1e10": (1e-4, lambda: fit((600, 1), 12, width=0.28, **UNIT)),
    "lost rank": (1e-1, lambda: fit((600, 1), 12, width=0.05, **UNIT)),
    "qr": (1e-12, lambda: fit((30_000, 2), 10, weighted=True, ridge=0.1, solver="qr")),
    "lstsq": (1e-11, lambda: fit((500, 2), 5, solver="lstsq")),
    "slopes": (1e-12, lambda: fit((500, 2), 5, gradients=SLOPES)),
    "through": (1e-12, lambda: fit((500, 2), 5, through=THROUGH)),
    "huber": (1e-9, lambda: fit((500, 2), 5, loss="huber")),
    "grid": (1e-11, lambda: grid((300, 200), 30)),
    "grid, short axis": (1e-11, lambda: grid((30, 3, 20), 5)),
    "tiny batch, 1-D": (1e-11, lambda: batch((50_000, 20, 1), 2)),
    "tiny batch, 2-D": (1e-10, lambda: batch((5000, 100, 2), 4)),
    "tiny batch, 3 outputs": (1e-10, lambda: batch((20_000, 30, 2), 2, outputs=3)),
    "batch": (1e-10, lambda: batch((256, 400, 2), 8)),
    "gradient, small": (1e-10, lambda: gradient((1000, 2), 6)),
    "gradient, chunked": (1e-10, lambda: gradient((50_000, 2), 14)),
    "gradient, tiny batch": (1e-10, lambda: gradient((20_000, 30, 2), 2)),
    "accumulator": (1e-12, stream),
    "leave-one-out": (1e-11, lambda: diagnostic(diagnostics.leave_one_out)),
    "degree curve": (1e-11, lambda: diagnostic(diagnostics.degree_curve)),
    "degree curve, grid": (1e-11, lambda: grid((60, 50), 12, diagnostics.degree_curve)),
    "covariance": (1e-11, lambda: diagnostic(diagnostics.covariance, "legendre")),
    "error bound": (1e-11, lambda: diagnostic(diagnostics.error_bound, 0.1)),
    "auto": (1e-9, lambda: searched(jaxreg.fit, (2000, 2), "auto")),
    "auto, through": (1e-9, lambda: searched(jaxreg.fit, (500, 2), "auto", through=THROUGH)),
    "auto, grid": (1e-9, lambda: grid((60, 50), "auto")),
    "bayesian": (1e-6, lambda: searched(jaxreg.fit_bayesian, (3000, 3))),
    "bayesian, few samples": (1e-6, lambda: searched(jaxreg.fit_bayesian, (150, 4))),
    "bayesian, traced": (1e-6, lambda: searched(jaxreg.fit_bayesian, (3000, 2), 6, traced=True)),
    "adaptive": (1e-10, lambda: searched(adaptive, (20_000, 2), 1e-7, noise=0)),
    "adaptive, noise": (1e-6, lambda: searched(adaptive, (2000, 1), None)),
    "adaptive, grid": (1e-10, lambda: grid((100, 100), 1e-3, lambda *a: adaptive(*a)(a[0]))),
    "adaptive, gradient": (1e-9, adaptive_gradient),
}


def cpu_seconds(call):
    start = time.process_time()
    result = jax.block_until_ready(call())
    return result, time.process_time() - start


def instructions():
    """The number of instructions in all optimised programs so far."""
    programs = jax.devices()[0].client.live_executables()
    return sum(m.to_string().count(" = ") for p in programs for m in p.hlo_modules())


def measure(call):
    """Up to about 1,000 entries of each result, and the times of a first and of the best call."""
    jax.clear_caches()
    before = instructions()
    result, first = cpu_seconds(call)
    size = instructions() - before
    times = []
    while len(times) < 2 or sum(times) < WARM_SECONDS:
        times.append(cpu_seconds(call)[1])
    named = result if isinstance(result, dict) else dict(enumerate(jax.tree.leaves(result)))
    results = {key: np.ravel(a)[:: 1 + a.size // 1000].tolist() for key, a in named.items()}
    return {"results": results, "first": first, "warm": min(times), "size": size}


def record(checkout, words):
    """Run the cases on the jaxreg of a checkout, in a new process without a compilation cache."""
    env = os.environ | {"PYTHONPATH": str(checkout)}
    env.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = [sys.executable, __file__, "--child", *words]
    done = subprocess.run(command, env=env, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout)


def change(new, old):
    """The largest difference, relative to the largest finite entry."""
    new, old = np.array(new, float), np.array(old, float)
    finite = np.isfinite(old)
    if new.shape != old.shape or not np.array_equal(new[~finite], old[~finite], equal_nan=True):
        return np.inf
    gaps = np.nan_to_num(np.abs(new[finite] - old[finite]), nan=np.inf)
    return gaps.max(initial=0) / (np.abs(old[finite]).max(initial=0) or 1)


def compare(name, new, old):
    """Print one line on a case, and return whether its results held."""
    changes = {key: change(new["results"][key], value) for key, value in old["results"].items()}
    factor = 1.0
    if changes.pop("condition", 0):
        ratios = np.divide(new["results"]["condition"], old["results"]["condition"])
        factor = ratios[np.abs(np.log(ratios)).argmax()]
    exact = not any(changes.get(key) for key in ("rank", "route"))
    worst = max(changes.values())
    held = exact and worst <= CASES[name][0] and 1 / CONDITION_FACTOR < factor < CONDITION_FACTOR
    print(
        f"{name:24} {'held ' if held else 'MOVED'} values {worst:7.0e}  condition x{factor:4.2f}"
        f"  program x{(1 + new['size']) / (1 + old['size']):4.2f}"
        f"  first {new['first']:5.2f} s x{new['first'] / old['first']:4.2f}"
        f"  warm {1e3 * new['warm']:7.2f} ms x{new['warm'] / old['warm']:4.2f}"
    )
    return held


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("words", nargs="*", help="run only cases whose names hold one of these")
    parser.add_argument("--checkout", type=Path, default=Path(__file__).parents[1])
    parser.add_argument("--against", type=Path)
    parser.add_argument("--save", type=Path)
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        warnings.simplefilter("ignore", jaxreg.FitWarning)
        jaxreg.fit([0.0, 1.0], [0.0, 1.0], 1)  # so that no case pays for starting JAX
        names = [name for name in CASES if any(word in name for word in options.words or [""])]
        print(json.dumps({name: measure(CASES[name][1]()) for name in names}))
        return
    if not (options.against or options.save):
        parser.error("give --against or --save")
    new = record(options.checkout, options.words)
    if options.save:
        options.save.write_text(json.dumps(new))
    if other := options.against:
        old = record(other, options.words) if other.is_dir() else json.loads(other.read_text())
        held = [compare(name, new[name], old[name]) for name in new]
        sys.exit(not all(held))


if __name__ == "__main__":
    main()
