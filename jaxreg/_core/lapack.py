"""Factorisations and triangular solves of real matrices, with any leading batch axes.

jaxlib hands a batched LAPACK call to its thread pool, and blocks a thread of that pool until it is
done. As many such calls at once as there are cores therefore deadlock, so on a CPU a batch becomes
a loop. The derivative rules are built from the same functions, and from full-precision products.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.chunks import count_lanes
from jaxreg._core.linalg import matmul


def one_at_a_time(f: Callable[..., Any]) -> Callable[..., Any]:
    """``f``, with a loop for any ``vmap`` over its first argument on a single CPU.

    The result has no derivative.
    """
    wrapped = jax.custom_batching.custom_vmap(lambda *args: f(*args))

    @wrapped.def_vmap
    def _(size: int, batched: list[Any], *args: Any) -> tuple[Any, Any]:
        (leaves, structure), mapped = jax.tree.flatten(args), jax.tree.leaves(batched)

        def one(items: list[Array]) -> Any:
            own = iter(items)
            merged = [next(own) if m else a for a, m in zip(leaves, mapped, strict=True)]
            return wrapped(*jax.tree.unflatten(structure, merged))

        items = [a for a, m in zip(leaves, mapped, strict=True) if m]
        one_cpu = jax.default_backend() == "cpu" and count_lanes(items[0]) == 1
        if one_cpu and size > 1 and any(jax.tree.leaves(batched[0])):
            result = lax.map(one, items)
        else:
            axes = jax.tree.unflatten(structure, [0 if m else None for m in mapped])
            result = one_at_a_time(jax.vmap(f, axes))(*args)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def _on_stacks(f: Callable[..., Any]) -> Callable[..., Any]:
    """`one_at_a_time` for a function of matrices, and over their leading axes too."""
    single = one_at_a_time(f)

    def mapped(*matrices: Array) -> Any:
        return single(*matrices) if matrices[0].ndim == 2 else jax.vmap(mapped)(*matrices)

    return mapped


cholesky = _on_stacks(partial(lax.linalg.cholesky, symmetrize_input=False))
"""The lower factor, read from the lower triangle; NaN on failure. It has no derivative."""


def solve_triangular(matrix: Array, rhs: Array, *, lower: bool, transpose: bool = False) -> Array:
    """Solve ``matrix @ z = rhs``, or the transposed system."""

    def multiply(z: Array) -> Array:
        triangle = jnp.tril(matrix) if lower else jnp.triu(matrix)
        return matmul(triangle.mT if transpose else triangle, z)

    def solver(transposed: bool) -> Callable[[Any, Array], Array]:
        options = {"left_side": True, "lower": lower, "transpose_a": transposed}
        return lambda _, b: _on_stacks(partial(lax.linalg.triangular_solve, **options))(matrix, b)

    return lax.custom_linear_solve(multiply, rhs, solver(transpose), solver(not transpose))


qr = jax.custom_jvp(_on_stacks(lambda matrix: tuple(jnp.linalg.qr(matrix))))
qr_triangle = jax.custom_jvp(_on_stacks(partial(jnp.linalg.qr, mode="r")))
svd = jax.custom_jvp(_on_stacks(lambda square: tuple(jnp.linalg.svd(square, full_matrices=False))))
singular_values = jax.custom_jvp(_on_stacks(partial(jnp.linalg.svd, compute_uv=False)))


@qr.defjvp
def _qr_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    # Q^T dQ is antisymmetric and dR R^-1 is triangular, and together they make Q^T dA R^-1.
    (q, r), (change,) = qr(*primals), tangents
    size = q.shape[-1]
    moved = solve_triangular(r[..., :size], change[..., :size].mT, lower=False, transpose=True).mT
    inside = matmul(q.mT, moved)
    turn = jnp.tril(inside, -1) - jnp.tril(inside, -1).mT
    dr = jnp.triu(matmul(q.mT, change) - matmul(turn, r))
    return (q, r), (moved + matmul(q, turn - inside), dr)


@qr_triangle.defjvp
def _qr_triangle_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (_, r), (_, dr) = _qr_jvp(primals, tangents)
    return r, dr


@svd.defjvp
def _svd_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    u, s, vt = svd(*primals)
    change = matmul(u.mT, matmul(tangents[0], vt.mT))
    rows, columns = s[..., :, None], s[..., None, :]
    # Vectors of equal singular values are not unique; they are held still against each other.
    gaps = (columns - rows) * (columns + rows)
    inverse = jnp.where(gaps == 0, 0, 1 / jnp.where(gaps == 0, 1, gaps))
    left, right = (inverse * (a + a.mT) for a in (change * columns, rows * change))
    ds = jnp.diagonal(change, axis1=-2, axis2=-1)
    return (u, s, vt), (matmul(u, left), ds, matmul(right.mT, vt))


@singular_values.defjvp
def _singular_values_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    u, s, vt = svd(*primals)
    return s, (matmul(u.mT, tangents[0]) * vt).sum(axis=-1)
