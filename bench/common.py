"""Timing, memory, tables and test functions for the benchmarks."""

import json
import math
import os
import platform
import resource
import statistics
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxreg

# A TPU has no float64; everything else is measured in it.
DOUBLE = jax.default_backend() != "tpu"
jax.config.update("jax_enable_x64", DOUBLE)


def runge(x):
    return 1 / (1 + (x**2).sum(axis=-1))


def f1(x):
    sharp, broad = (np.square(x - c).sum(axis=-1) for c in [(-0.65, -0.5), (0.5, 0.65)])
    return 1 / (1 + 50 * sharp) - 1 / (1 + 5 * broad)


def f2(x):
    phase = 25 * np.pi * (x @ [0.1, 0.7])
    return np.exp(-np.square(x - [-0.45, 0.65]).sum(axis=-1)) * (np.cos(phase) + np.sin(phase))


def f3(x):
    return np.where((x >= 0).all(axis=-1), np.prod(x ** [1, 2, 3], axis=-1), 0)


def chebyshev_matrix(x, degree, by):
    """The matrix as a user would write it: in one line by cosines, or faster by recurrence."""
    exponents = jaxreg.index_set(x.shape[1], degree).exponents
    if by == "cosines":
        return jnp.cos(exponents.astype(x.dtype) * jnp.arccos(x)[:, None]).prod(axis=2)
    table = [jnp.ones_like(x), x]
    for _ in range(degree - 1):
        table.append(2 * x * table[-1] - table[-2])
    table = jnp.stack(table, axis=-1)
    return math.prod(table[:, axis, column] for axis, column in enumerate(exponents.T))


def max_error(model, f, x):
    return float(np.abs(np.asarray(model(x)) - f(x)).max())


def once(call):
    """The result of one call, and its seconds."""
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return result, time.perf_counter() - start


def warm(call, budget=2.0, least=3):
    """The result, and the median seconds of calls after a first one, for about `budget` seconds."""
    result, times = once(call)[0], []
    while len(times) < least or (sum(times) < budget and len(times) < 500):
        times.append(once(call)[1])
    return result, statistics.median(times)


def alternating(*calls, budget=4.0, least=3):
    """`warm` for calls that take turns, so that drift in the machine's speed affects all alike."""
    results, rounds = [once(call)[0] for call in calls], []
    while len(rounds) < least or sum(map(sum, rounds)) < budget:
        rounds.append([once(call)[1] for call in calls])
    return list(zip(results, np.median(rounds, axis=0), strict=True))


def peak_bytes():
    """The most memory that this process has held so far, on the device if that keeps count."""
    stats = jax.devices()[0].memory_stats()
    if stats:
        return stats["peak_bytes_in_use"]
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def in_new_process(module, *arguments):
    """Run ``python -m module --child ...``, which answers with one line of JSON.

    A shell stands between, because Linux hands a parent's peak memory down to its direct child.
    """
    command = [sys.executable, "-m", module, "--child", *map(str, arguments)]
    env = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    env.pop("JAX_COMPILATION_CACHE_DIR", None)
    shell = ["sh", "-c", '"$@"; exit $?', "sh"]
    done = subprocess.run(shell + command, env=env, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def seconds(value):
    return f"{value:.3g} s" if value >= 1 else f"{1e3 * value:.3g} ms"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines) + "\n"


def machine():
    return (
        f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores, {platform.machine()}, "
        f"{'float64' if jax.enable_x64.value else 'float32'}, JAX {jax.__version__}, "
        f"Python {platform.python_version()}"
    )
