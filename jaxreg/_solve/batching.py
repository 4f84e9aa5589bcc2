"""How a solver behaves under ``vmap``.

A batch of right-hand sides becomes more columns of one problem, which shares the factorisation.
Any other batch is solved in cache-sized blocks, and a block takes a slower route only when one
of its own problems needs it. Nested batches are flattened into one.
"""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec

from jaxreg._core.chunks import chunk_rows, count_lanes, map_rows, side_by_side
from jaxreg._core.platform import settings
from jaxreg._solve.problem import Problem, Solution

_SMALL_PROBLEM = 2**16  # samples
# A CPU gains little from batched products, and more from a block that stays in its nearest caches.
_CPU_BLOCK_SHARE = 1 / 4


def solve_batchable(
    solver: Callable[[Problem], Solution], floats: int, problem: Problem
) -> Solution:
    """``solver(problem)``, where one problem needs ``floats`` of working space."""

    @jax.custom_batching.custom_vmap
    def solve_stack(stack: Problem) -> Solution:
        return _solve_stack(solver, floats, stack)

    @solve_stack.def_vmap
    def _(size: int, batched: list[Any], stack: Problem) -> tuple[Solution, Solution]:
        (mapped,) = batched
        if stack.slopes is None and not any(jax.tree.leaves(mapped._replace(y=False))):
            _, inner, rows, columns = stack.y.shape
            wide = jnp.moveaxis(stack.y, 0, 2).reshape(inner, rows, size * columns)
            solution = solve_stack(stack._replace(y=wide))
            split = solution.coefficients.reshape(*solution.upper.shape[:2], size, columns)
            solution = solution._replace(coefficients=jnp.moveaxis(split, 2, 0))
            return solution, Solution(True, False, False, False, False)  # type: ignore[arg-type]
        inner = max(jax.tree.leaves(jax.tree.map(lambda a, m: a.shape[int(m)], stack, mapped)))

        def flatten(array: Array, is_mapped: bool) -> Array:
            if not is_mapped and len(array) == 1:
                return array
            tail = array.shape[1 + is_mapped :]
            return jnp.broadcast_to(array, (size, inner, *tail)).reshape(size * inner, *tail)

        solution = solve_stack(jax.tree.map(flatten, stack, mapped))
        solution = jax.tree.map(lambda a: a.reshape(size, inner, *a.shape[1:]), solution)
        return solution, jax.tree.map(lambda _: True, solution)

    return jax.tree.map(lambda a: a[0], solve_stack(jax.tree.map(lambda a: a[None], problem)))


def _solve_stack(solver: Callable[[Problem], Solution], floats: int, stack: Problem) -> Solution:
    """Solve problems stacked along a first axis; an array of length 1 there is shared."""
    own = {name: a for name, a in stack._asdict().items() if a is not None and len(a) != 1}
    shared = Problem(*(None if a is None or len(a) != 1 else a[0] for a in stack))  # type: ignore[arg-type]
    if not own:
        return jax.tree.map(lambda a: a[None], solver(shared))

    def solve_all(own: dict[str, Array], shared: Problem) -> Solution:
        def one(fields: dict[str, Array]) -> Solution:
            shaped = {name: a.reshape(own[name].shape[1:]) for name, a in fields.items()}
            return solver(shared._replace(**shaped))

        share = 2 if settings().accelerator else _CPU_BLOCK_SHARE
        # XLA would copy an array with an axis of length 1 on its way into the loop.
        flat = jax.tree.map(lambda a: lax.collapse(a[..., None], 1), own)
        return map_rows(partial(side_by_side, one), flat, chunk_rows(floats / share, minimum=1))

    # On a mesh, small problems are dealt out whole, so that devices need not agree on routes.
    first = next(iter(own.values()))
    mesh = jax.typeof(stack.y).sharding.mesh
    on_mesh = not mesh.empty and count_lanes(first) == mesh.size > 1
    if on_mesh and stack.x.shape[1] <= _SMALL_PROBLEM:
        spread = PartitionSpec(mesh.axis_names)
        whole = PartitionSpec()
        options: dict[str, Any] = {"in_specs": (spread, whole), "out_specs": spread}
        # JAX refuses while vmap holds an explicit mesh axis; devices then share their route flags.
        with contextlib.suppress(ValueError):
            return jax.shard_map(solve_all, mesh=mesh, check_vma=False, **options)(own, shared)
    return solve_all(own, shared)
