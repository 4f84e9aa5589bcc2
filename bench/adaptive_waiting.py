"""How long a user waits for adaptive fits, each case in a new process, beside another checkout.

python -m bench.adaptive_waiting [noisy] [scattered] [gradient] [--against CHECKOUT] [--repeat N]
"""

import argparse
import json
import sys
import time

if "--child" in sys.argv:  # It may be asked to time another checkout.
    sys.path.insert(0, sys.argv[-1])
    import jaxreg

    sys.path.pop(0)

import jax
import numpy as np

import jaxreg
from bench import common
from bench.common import f1, max_error, seconds, table

TOL = 1e-7 if common.DOUBLE else 1e-4
NEW = np.random.default_rng(1).uniform(-1, 1, (20_000, 2))


def timed(call):
    """The result, and its seconds on the clock and of the CPU. They differ where threads help."""
    start = time.process_time()
    result, elapsed = common.once(call)
    return result, [elapsed, time.process_time() - start]


def noisy():
    """The error is the rms distance from the curve."""
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 1, 200)
    y = np.sin(6 * x) + rng.normal(0, 0.1, len(x))
    model, first = timed(lambda: jaxreg.fit_adaptive(x, y))
    later = min(timed(lambda: jaxreg.fit_adaptive(x, y))[1] for _ in range(5))
    error = float(np.sqrt(np.mean((np.asarray(model(x)) - np.sin(6 * x)) ** 2)))
    return {"first fit, 200 noisy points in 1-D": first, "200 noisy points, warm": later}, error


def scattered():
    """The error is the largest at new points."""
    x = np.random.default_rng(0).uniform(-1, 1, (40_000, 2))
    y = f1(x)
    model, first = timed(lambda: jaxreg.fit_adaptive(x, y, TOL))
    _, later = timed(lambda: jaxreg.fit_adaptive(x, y, TOL))
    times = {"first fit, F1 from 40,000 random points": first, "F1 from random points, warm": later}
    return times, max_error(model, f1, NEW)


def gradient():
    """Refitting is linear and keeps constants, so the gradient of a mean must add up to 1."""
    axis = np.linspace(-1, 1, 200)
    grid = jaxreg.Grid(axis, axis)
    y = f1(np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1))
    model = jaxreg.fit_adaptive(grid, y, TOL)
    slope = jax.jit(jax.grad(lambda y: model.refit(grid, y)(NEW[:1000]).mean()))
    slopes, first = timed(lambda: slope(y))
    error = abs(float(np.sum(slopes)) - 1)
    return {"first `jit(grad(...))` through `refit`, F1's grid": first}, error


CASES = {case.__name__: case for case in (noisy, scattered, gradient)}


def rows(case, checkouts, repeat):
    """The checkouts take turns, so that drift in the machine's speed affects all alike."""
    runs = [
        [common.in_new_process("bench.adaptive_waiting", case, checkout) for checkout in checkouts]
        for _ in range(repeat)
    ]
    errors = " / ".join(f"{error:.1e}" for _, error in runs[0])
    for name in runs[0][0][0]:
        clock, cpu = np.median([[times[name] for times, _ in run] for run in runs], axis=0).T
        ratios = [f"{each[0] / each[1]:.2f}" for each in (clock, cpu) if len(each) > 1]
        yield [
            name,
            " / ".join(map(seconds, clock)),
            " / ".join(map(seconds, cpu)),
            errors,
            *ratios,
        ]


def main():
    parser = argparse.ArgumentParser(prog="python -m bench.adaptive_waiting", description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--against", nargs=1, default=[], help="another checkout")
    parser.add_argument("--repeat", type=int, default=1, help="runs to take the median of")
    options = parser.parse_args()
    checkouts = [".", *options.against]
    header = ["Case", "Time", "CPU time", "Error", *["Ratio", "Of CPU time"] * len(options.against)]
    print(common.machine() + "\n")
    print(
        table(header, [r for case in options.cases for r in rows(case, checkouts, options.repeat)])
    )


if __name__ == "__main__":
    if "--child" in sys.argv:
        common.once(lambda: jax.jit(jax.numpy.negative)(1.0))  # starts the backend
        print(json.dumps(CASES[sys.argv[2]]()))
    else:
        main()
