"""First calls and data of changing size, each in a new process.

python -m bench.waiting
"""

import json
import statistics
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxreg
from bench import common
from bench.common import once, runge, seconds, table

X = jaxreg.points.random(100_000, 2)
Y = runge(X)
DATA, DEGREE = (X[:4096], Y[:4096]), 10


def plain(x, y):
    return jnp.linalg.lstsq(common.chebyshev_matrix(x, DEGREE, by="recurrence"), y)[0]


def plain_by_cosines(x, y):
    return jnp.linalg.lstsq(common.chebyshev_matrix(x, DEGREE, by="cosines"), y)[0]


def ours(x, y):
    return jaxreg.fit(x, y, DEGREE).chebyshev


def gradient(f):
    return jax.jit(jax.grad(lambda x, y: f(x, y).sum(), (0, 1)))(*DATA)


def fit_and_evaluate(sizes, degree):
    for size in sizes:
        values = jaxreg.fit(X[:size], Y[:size], degree)(X[:size])
    return values


def grids(sides):
    for side in sides:
        grid = jaxreg.Grid(X[:side, 0], X[:side, 1])
        values = jaxreg.fit(grid, Y[: side * side].reshape(side, side), 5)(grid)
    return values


def left_out(sizes):
    return [jaxreg.diagnostics.leave_one_out(X[:size], Y[:size], 5) for size in sizes]


def estimators(sizes):
    from jaxreg.sklearn import PolynomialRegressor

    return [PolynomialRegressor(5).fit(X[:n], Y[:n]).predict(X[:n]) for n in sizes]


THIRTY = range(200, 230)
CASES = {
    "plain": lambda: jax.jit(plain)(*DATA),
    "plain by cosines": lambda: jax.jit(plain_by_cosines)(*DATA),
    "plain gradient": lambda: gradient(plain),
    "plain gradient by cosines": lambda: gradient(plain_by_cosines),
    "first `fit`": lambda: ours(*DATA),
    "first `jit` of its gradient in x and y": lambda: gradient(ours),
    "fit and evaluate 30 sets of 200 to 229 points": lambda: fit_and_evaluate(THIRTY, 5),
    "the same on 30 grids of 200^2 to 229^2": lambda: grids(THIRTY),
    "`leave_one_out` on the 30 sets": lambda: left_out(THIRTY),
    "the estimator on the 30 sets": lambda: estimators(THIRTY),
    "sizes": lambda: fit_and_evaluate(np.linspace(10, 100_000, 5000).astype(int), 2),
}


def measure(name):
    once(lambda: jax.jit(jnp.negative)(1.0))  # starts the backend
    if "estimator" in name:
        import jaxreg.sklearn  # noqa: F401
    elapsed, maps = once(CASES[name])[1], Path("/proc/self/maps")
    mappings = len(maps.read_text().splitlines()) if maps.exists() else 0
    print(json.dumps([elapsed, common.peak_bytes(), mappings]))


def main():
    names = [name for name in CASES if name != "sizes"]
    runs = [{n: common.in_new_process("bench.waiting", n)[0] for n in names} for _ in range(3)]
    times = {name: statistics.median(run[name] for run in runs) for name in names}
    rows = []
    for name in names[4:]:
        unit = "plain gradient" if "gradient" in name else "plain"
        ratios = (times[name] / times[unit + way] for way in ("", " by cosines"))
        rows.append([name, seconds(times[name]), *(f"{ratio:.1f}" for ratio in ratios)])
    print(common.machine() + "\n")
    print(table(["Case", "Time", "Units, by recurrence", "Units, by cosines"], rows))
    print(table(["Unit", "Time"], [[name, seconds(times[name])] for name in names[:4]]))
    elapsed, memory, mappings = common.in_new_process("bench.waiting", "sizes")
    print(
        f"5,000 sizes from 10 to 100,000: {seconds(elapsed)}, {memory / 1e6:,.0f} MB and "
        f"{mappings:,} memory mappings."
    )


if __name__ == "__main__":
    measure(sys.argv[2]) if "--child" in sys.argv else main()
