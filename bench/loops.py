"""What would make a GPU wait for its host: steps of loops of dynamic length, and branches.

The rows of bench.speed and bench.batches run here with the accelerator's settings.

python -m bench.loops
"""

import collections
import os
from unittest import mock

import jax
from jax import lax

import jaxreg
from bench import batches, speed
from bench.common import runge, table
from jaxreg._core.platform import emulating_accelerator


def round_trips(f, *args):
    """How many steps of dynamic loops, and how many branches, one call of ``jit(f)`` runs."""
    counts, originals = collections.Counter(), (lax.fori_loop, lax.while_loop, lax.cond)

    def counted(kind, g):
        def call(*operands):
            jax.debug.callback(lambda: counts.update([kind]))
            return g(*operands)

        return call

    def fori_loop(lower, upper, body, start, **options):
        body = counted("steps", body) if isinstance(upper, jax.core.Tracer) else body
        return originals[0](lower, upper, body, start, **options)

    def while_loop(condition, body, start):
        return originals[1](condition, counted("steps", body), start)

    def cond(predicate, yes, no, *operands):
        return originals[2](predicate, counted("ifs", yes), counted("ifs", no), *operands)

    jax.clear_caches()
    patches = {"fori_loop": fori_loop, "while_loop": while_loop, "cond": cond}
    with emulating_accelerator(), mock.patch.multiple(lax, **patches):
        jax.block_until_ready(jax.jit(f)(*args))
    jax.effects_barrier()
    return [counts["steps"], counts["ifs"]]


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
    print(table(["Case", "Loop steps", "Branches"], rows()))
