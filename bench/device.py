"""Run the jobs of `jobs.py` on the device that JAX finds, and check them against SciPy.

python -m bench.device [words of titles]

It needs only jaxreg's own dependencies, and exits with 1 if a result is wrong.
"""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import numpy as np

from bench import common, jobs
from bench.common import alternating, once, seconds, table

SECONDS_OF_TIMING = 0.3


def relative_error(found, expected):
    """The largest over the results, each relative to its own size; infinite for NaN."""
    pairs = zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True)
    errors = [np.abs(a - b).max() / (np.abs(b).max() or 1) for a, b in pairs]
    return np.nan_to_num(np.max(errors), nan=np.inf)


def gradient_error(job, arrays, gradient):
    """Against a central difference, halfway between the gradient's direction and a random one."""
    *others, last = arrays
    length = np.linalg.norm(gradient)
    if not 0 < length < np.inf:
        return np.inf
    random = np.random.default_rng(0).normal(size=last.shape)
    direction = gradient / length + random / np.linalg.norm(random)
    step = job.step * np.abs(last).max()
    ends = [
        jax.tree.map(np.asarray, job.truth(*others, last + s * direction)) for s in (step, -step)
    ]
    expected = (jobs.loss(ends[0]) - jobs.loss(ends[1])) / (2 * step)
    return abs((gradient * direction).sum() - expected) / length


def error_of(job, arrays, result):
    """Of a batch, the first, the middle and the last problem are checked."""
    errors = []
    for member in (0, job.batch // 2, -1) if job.is_batched else [...]:
        own, found = jax.tree.map(lambda a: np.asarray(a)[member].astype(float), (arrays, result))  # noqa: B023
        if job.is_gradient:
            errors.append(gradient_error(job, own, found))
        else:
            errors.append(relative_error(found, job.truth(*own)))
    return max(errors)


def start_compiling(job, pool):
    """For ours and any hand-written program: the seconds of tracing, and a future of the rest."""
    place = jobs.placement(job, jax.devices())
    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=place) for a in job.arrays()]
    functions = filter(None, (job.ours, job.by_hand))
    traces = [once(partial(job.program(f).lower, *shapes)) for f in functions]
    return [(time, pool.submit(once, lowered.compile)) for lowered, time in traces]


def row(job, started):
    """The cells of the table, and whether the result was right."""
    arrays = job.arrays()
    on_device = jax.device_put(arrays, jobs.placement(job, jax.devices()))
    programs, compiling = zip(*(future.result() for _, future in started), strict=True)
    calls = [partial(program, *on_device) for program in programs]
    (result, time), *peer = alternating(*calls, budget=SECONDS_OF_TIMING, least=1)
    error = error_of(job, arrays, result)
    right = error <= (10 * job.tol if job.is_gradient else job.tol)
    beside = ["", ""]
    if peer:
        beside = [f"{time / peer[0][1]:.2f}", f"{error_of(job, arrays, peer[0][0]):.0e}"]
    cells = [job.title, seconds(started[0][0] + compiling[0]), seconds(time), beside[0]]
    return [*cells, f"{error:.0e}", beside[1], "right" if right else "WRONG"], right


def checked(job, started):
    try:
        cells, right = row(job, started)
    except jax.errors.JaxRuntimeError as error:  # One job out of memory must not hide the others.
        cells, right = [job.title, *[""] * 5, f"FAILED: {str(error).splitlines()[0][:80]}"], False
    print(*cells, sep=" | ", file=sys.stderr, flush=True)
    return cells, right


def run(chosen):
    """Print the table of some jobs, and give the exit status."""
    with ThreadPoolExecutor(min(os.cpu_count(), 16)) as pool:  # The slowest jobs are the last.
        started = [start_compiling(job, pool) for job in reversed(chosen)][::-1]
    rows, right = zip(*map(checked, chosen, started), strict=True)
    print(f"{common.machine()}, {jax.device_count()} device(s)\n")
    header = ["Job", "Compiling", "Warm", "Over by hand", "Error", "Error by hand", "Result"]
    print(table(header, rows))
    return 0 if all(right) else 1


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", False)
    sys.exit(run(jobs.select(sys.argv[1:])))
