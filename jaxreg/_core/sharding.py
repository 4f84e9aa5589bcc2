"""Compile kernels so that they accept arrays on any kind of device mesh."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
from jax.sharding import NamedSharding, PartitionSpec

from jaxreg._core.convert import AnyArray, PyTree
from jaxreg._core.platform import default_device

R = TypeVar("R")


def vary_alike(tree: R) -> R:
    """Inside ``shard_map``, mark every array as varying over all axes that any of them does.

    Loops and branches demand that their values agree in this, and it costs nothing at run time.
    """
    leaves, structure = jax.tree.flatten(tree)
    own = [jax.typeof(leaf).manual_axis_type.varying for leaf in leaves]
    axes = frozenset().union(*own)
    marked = [
        jax.lax.pcast(leaf, tuple(axes - has), to="varying") if axes - has else leaf
        for leaf, has in zip(leaves, own, strict=True)
    ]
    return jax.tree.unflatten(structure, marked)


def compiled(
    *static: str, layout: Callable[..., PyTree] | None = None
) -> Callable[[Callable[..., R]], Callable[..., R]]:
    """Like ``jax.jit``, for a function with array arguments and ``static`` keyword arguments.

    On a mesh with explicit axes, JAX wants a sharding spelled out for each ambiguous operation.
    Such axes are handed to the compiler instead. The results are then replicated, unless
    ``layout``, called with the results' shapes and the arguments, gives their specs.
    """

    def decorate(f: Callable[..., R]) -> Callable[..., R]:
        @functools.wraps(f)
        def on_any_mesh(*args: PyTree, **options: object) -> R:
            meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(args))
            mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
            if mesh is None:
                return f(*vary_alike(args), **options)

            def place(spec: PartitionSpec) -> NamedSharding:
                return NamedSharding(mesh, spec)

            kernel = functools.partial(f, **options)
            with jax.sharding.use_abstract_mesh(mesh):
                specs = PartitionSpec()
                if layout is not None:
                    plain = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), args)
                    specs = layout(jax.eval_shape(kernel, *plain), *args, **options)
                shardings = jax.tree.map(place, specs)
                return jax.sharding.auto_axes(kernel, out_sharding=shardings)(*args)

        return jax.jit(on_any_mesh, static_argnames=static)

    return decorate


# XLA's options for a CPU. Each saves a third of the compilation.
_QUICK = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}


@functools.cache
def _is_known(option: str, value: bool | int) -> bool:
    """Whether this version of XLA has an option."""
    try:
        jax.jit(lambda: (), compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def quick_options() -> dict[str, bool | int]:
    """Those of the options above that this version of XLA has."""
    return {name: value for name, value in _QUICK.items() if _is_known(name, value)}


@functools.cache
def _jit_quickly(
    f: Callable[..., PyTree], static: tuple[str, ...], on_cpu: bool
) -> jax.stages.Wrapped:
    return jax.jit(f, static_argnames=static, compiler_options=quick_options() if on_cpu else None)


def quickly_compiled(f: Callable[..., PyTree], *static: str) -> jax.stages.Wrapped:
    """``jax.jit`` for concrete arrays only, where compiling takes longer than running."""
    return _jit_quickly(f, static, default_device().platform == "cpu")


def on_this_host(*trees: PyTree) -> bool:
    """Whether this process holds all the data, so that it can be searched."""
    return all(getattr(leaf, "is_fully_addressable", True) for leaf in jax.tree.leaves(trees))


def spec_of(array: AnyArray) -> tuple[str | tuple[str, ...] | None, ...]:
    """The explicit mesh axis, or ``None``, that each axis of ``array`` is sharded over."""
    spec = tuple(jax.typeof(array).sharding.spec)
    return spec + (None,) * (array.ndim - len(spec))
