"""For tests of transformations, which run on a few samples and would spend their time in LLVM."""

import jax

from jaxreg._core.sharding import quick_options

_UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}


def quick_jit(f):
    """An outermost `jax.jit` that takes half as long to compile."""
    return jax.jit(f, compiler_options=quick_options() | _UNOPTIMISED)
