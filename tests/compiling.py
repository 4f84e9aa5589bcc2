"""For tests of transformations, which run on a few samples and would spend their time in LLVM."""

from jaxreg._core.sharding import quickly_compiled


def quick_jit(f):
    """An outermost `jax.jit` that takes half as long to compile."""
    return quickly_compiled(f, optimise=False)
