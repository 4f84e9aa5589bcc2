"""Count the steps of loops and the branches that a program runs, and a batch of searches to try."""

import collections
from unittest import mock

import jax
import numpy as np
from jax import lax

from jaxreg._core.platform import emulating_accelerator
from tests.compiling import quick_jit


def counting(f):
    """``jit(f)`` with the accelerator's settings, which also gives its loop steps and branches."""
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

    def call(*args):
        counts.clear()
        patches = {"fori_loop": fori_loop, "while_loop": while_loop, "cond": cond}
        with emulating_accelerator(), mock.patch.multiple(lax, **patches):
            result = jax.block_until_ready(compiled(*args))
        jax.effects_barrier()
        return result, [counts["steps"], counts["ifs"]]

    jax.clear_caches()
    compiled = quick_jit(f)  # Nothing is timed here.
    return call


def fronts(count, samples, dim):
    """Points, and for each search a front of its own place and steepness."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (samples, dim))
    place = rng.uniform(-0.8, 0.8, (count, 1))
    steepness = rng.uniform(1, 20 / dim**2, (count, 1))
    return x, np.tanh(steepness * (x.mean(axis=1)[None] - place))
