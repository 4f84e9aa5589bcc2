"""What would make a GPU wait for its host: steps of loops of dynamic length, and branches.

The rows of bench.speed and bench.batches run here with the accelerator's settings; or else
batches of adaptive searches do.

python -m bench.loops [searches]
"""

import functools
import os
import sys

import jax
import numpy as np

import jaxreg
from bench import batches, speed
from bench.common import runge, table
from tests.cases.loops import counting, fronts


def round_trips(f, *args):
    """How many steps of dynamic loops, and how many branches, one call of ``jit(f)`` runs."""
    return counting(f)(*args)[1]


def searches():
    """Each of 64 adaptive searches alone, and all under ``vmap``."""
    for dim, tol, max_degree, max_depth in (1, 1e-3, 6, 3), (2, 1e-2, 3, 1):
        x, ys = fronts(64, 256, dim)
        name = f"{dim}-D, to {tol:g}"
        options = {"tol": tol, "max_degree": max_degree, "max_depth": max_depth}
        search = functools.partial(jaxreg.fit_adaptive, x, **options)
        alone = counting(search)
        models, trips = zip(*map(alone, ys), strict=True)
        steps = [steps for steps, _ in trips]
        batch, (together, _) = counting(jax.vmap(search))(ys)
        gap = np.abs(batch(x) - np.stack([model(x) for model in models])).max()
        yield [name, max(steps), sum(steps), together, f"{together / max(steps):.2f}", f"{gap:.0e}"]


def rows():
    for dim, samples, degree in [*speed.SCATTERED, (2, 4096, 44)]:
        x, y, new = speed.problem(dim, samples)

        def value(x, y, degree=degree, new=new):
            return jaxreg.fit(x, y, degree)(new[:8]).sum()

        yield [f"{dim}-D, {samples:,} points, degree {degree}", *round_trips(value, x, y)]
        yield ["  its gradient in x and y", *round_trips(jax.grad(value, (0, 1)), x, y)]
    grid = jaxreg.points.equispaced((24, 24, 24))
    yield ["24^3 grid", *round_trips(lambda y: jaxreg.fit(grid, y, 16), runge(grid.points))]
    x, y, _ = speed.problem(2, 4096)
    many = y[:, None] * jax.numpy.ones(10_000)
    yield ["10,000 functions", *round_trips(lambda y: jaxreg.fit(x, y, 16), many)]
    for count, samples, dim, degree in batches.CASES:
        x = jaxreg.points.random(count * samples, dim).reshape(count, samples, dim)
        fits = jax.vmap(lambda x, degree=degree: jaxreg.fit(x, runge(x), degree))
        yield [f"{count:,} fits of {samples} points", *round_trips(fits, x)]


if __name__ == "__main__":
    os.environ["PJRT_NPROC"] = "16"  # spare threads, or batches of LAPACK calls can deadlock a CPU
    if "searches" in sys.argv:
        header = ["64 searches", "Longest", "In turn", "Under vmap", "Ratio", "Models differ by"]
        print(table(header, searches()))
    else:
        print(table(["Case", "Loop steps", "Branches"], rows()))
