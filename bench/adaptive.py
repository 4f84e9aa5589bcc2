"""Adaptive regression of the paper's F1 against plain SciPy, and at ten times the samples.

python -m bench.adaptive
"""

import json
import sys

import jax
import numpy as np

import jaxreg
from bench import common, plain_adaptive
from bench.common import f1, max_error, once, seconds, table, verdict, warm

TOL = 1e-7 if common.DOUBLE else 1e-4
LEAST_SPEED_UP = {"grid": 20, "scattered": 10}
NEW = jaxreg.points.random(100_000, 2, seed=1)


def samples(kind, count):
    if kind == "scattered":
        x = jaxreg.points.random(count, 2)
        return x, x
    grid = jaxreg.points.equispaced((round(count**0.5),) * 2)
    return grid, np.asarray(grid.points, float)


def measure(kind, count):
    """One case in a new process, so that the first call and the memory are its own."""
    x, rows = samples(kind, count)
    y, events = f1(rows), []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    before, first = common.peak_bytes(), once(lambda: jaxreg.fit_adaptive(x, y, TOL))[1]
    compilations = sum(name.endswith("backend_compile_duration") for name in events)
    model, later = warm(lambda: jaxreg.fit_adaptive(x, y, TOL))
    memory, size = common.peak_bytes() - before, int(model.num_coefficients)
    refit = warm(lambda: model.refit(x, y))[1]
    print(json.dumps([first, compilations, later, refit, memory, size, max_error(model, f1, NEW)]))


def main():
    costs, ratios = [], []
    for kind, least in LEAST_SPEED_UP.items():
        for count in (400_000, 40_000):
            result = common.in_new_process("bench.adaptive", kind, count)
            first, compilations, ours, refit, memory, size, error = result
            times = seconds(first), compilations, seconds(ours), seconds(refit)
            costs.append([f"{kind}, {count:,}", *times, f"{memory / 1e6:,.0f} MB"])
        rows = samples(kind, count)[1].reshape(-1, 2)
        plain, theirs = once(lambda rows=rows: plain_adaptive.fit(rows, f1(rows), TOL))
        their_error = max_error(plain, f1, NEW)
        if error > max(2 * TOL, their_error):
            raise SystemExit(f"Accuracy differs: {error:.1e} against {their_error:.1e}.")
        their_size = sum(len(leaf.series) for leaf in plain.leaves())
        speed = f"{theirs / ours:.0f}", f"{least}: {verdict(theirs / ours >= least)}"
        quality = f"{error:.1e} / {their_error:.1e}", f"{size:,} / {their_size:,}"
        ratios.append([f"{kind}, {count:,}", seconds(ours), seconds(theirs), *speed, *quality])
    print(common.machine() + "\n")
    header = ["Samples", "jaxreg", "Plain", "Speed-up", "Target", "True error", "Coefficients"]
    print(table(header, ratios))
    print(table(["Samples", "First call", "Compilations", "Warm", "refit", "Peak memory"], costs))


if __name__ == "__main__":
    measure(sys.argv[2], int(sys.argv[3])) if "--child" in sys.argv else main()
