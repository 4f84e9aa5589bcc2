"""Time and memory at one and ten million scattered points, 2-D, degree 16.

python -m bench.scale
"""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxreg
from bench import common
from bench.common import runge, seconds, table, warm

DEGREE = 16
AT = jaxreg.points.random(100, 2, seed=1)


def measure(task, count):
    """One case in a new process. The data is made in place, so that it leaves no earlier peak."""

    @jax.jit
    def data():
        t = jnp.arange(count, dtype=float)[:, None] * jnp.array([[2**0.5, 3**0.5]])
        return 2 * (t % 1) - 1

    x = data()
    y = jax.jit(runge)(x).block_until_ready()
    before, poly = common.peak_bytes(), jaxreg.interpolate(runge, 2, DEGREE)
    gradient = jax.jit(jax.grad(lambda x, y: jaxreg.fit(x, y, DEGREE)(AT[0]), (0, 1)))
    call, error = {
        "fit": (lambda: jaxreg.fit(x, y, DEGREE), lambda fitted: fitted(AT) - runge(AT)),
        "gradient": (lambda: gradient(x, y), lambda slopes: slopes[1] @ y - runge(AT[0])),
        "evaluation": (lambda: poly(x), lambda values: values[-1000:] - y[-1000:]),
    }[task]
    if not np.abs(error(call())).max() < 1e-4:
        raise SystemExit(f"The {task} is wrong.")
    elapsed = warm(lambda: jax.block_until_ready(call()) is None)[1]
    print(json.dumps([elapsed, common.peak_bytes() - before]))


def main():
    rows = []
    for task in ("fit", "gradient", "evaluation"):
        (small, _), (large, memory) = (
            common.in_new_process("bench.scale", task, 10**n) for n in (6, 7)
        )
        ratio, extra = f"{large / small:.1f}", f"{memory / 1e6:,.0f} MB"
        rows.append([task, seconds(small), seconds(large), ratio, extra])
    print(common.machine() + "\n")
    header = ["Task", "1e6 points", "1e7 points", "Ratio", "Beyond the data"]
    print(table(header, rows))


if __name__ == "__main__":
    measure(sys.argv[2], int(sys.argv[3])) if "--child" in sys.argv else main()
