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
from jaxreg._core.kernel import per_platform, with_derivative
from jaxreg._core.linalg import matmul
from jaxreg._core.platform import settings

Pair = tuple[Array, Array]
Triple = tuple[Array, Array, Array]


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
        one_cpu = not settings().accelerator and count_lanes(items[0]) == 1
        if one_cpu and size > 1 and any(jax.tree.leaves(batched[0])):
            result = lax.map(one, items)
        else:
            axes = jax.tree.unflatten(structure, [0 if m else None for m in mapped])
            result = one_at_a_time(jax.vmap(f, axes))(*args)
        return result, jax.tree.map(lambda _: True, result)

    return per_platform(wrapped)


def _on_stacks(f: Callable[..., Any]) -> Callable[..., Any]:
    """`one_at_a_time` for a function of matrices, and over their leading axes too."""
    single = one_at_a_time(f)

    def mapped(*matrices: Array) -> Any:
        return single(*matrices) if matrices[0].ndim == 2 else jax.vmap(mapped)(*matrices)

    return mapped


cholesky = _on_stacks(partial(lax.linalg.cholesky, symmetrize_input=False))
"""The lower factor, read from the lower triangle; NaN on failure. It has no derivative."""


@per_platform
def solve_triangular(matrix: Array, rhs: Array, *, lower: bool, transpose: bool = False) -> Array:
    """Solve ``matrix @ z = rhs``, or the transposed system."""

    def multiply(z: Array) -> Array:
        triangle = jnp.tril(matrix) if lower else jnp.triu(matrix)
        return matmul(triangle.mT if transpose else triangle, z)

    def solver(transposed: bool) -> Callable[[Any, Array], Array]:
        options = {"left_side": True, "lower": lower, "transpose_a": transposed}
        return lambda _, b: _on_stacks(partial(lax.linalg.triangular_solve, **options))(matrix, b)

    return lax.custom_linear_solve(multiply, rhs, solver(transpose), solver(not transpose))


def _qr_tangent(factors: Pair, args: tuple[Array], tangents: tuple[Array]) -> Pair:
    # Q^T dQ is antisymmetric and dR R^-1 is triangular, and together they make Q^T dA R^-1.
    (q, r), (change,) = factors, tangents
    size = q.shape[-1]
    moved = solve_triangular(r[..., :size], change[..., :size].mT, lower=False, transpose=True).mT
    inside = matmul(q.mT, moved)
    turn = jnp.tril(inside, -1) - jnp.tril(inside, -1).mT
    return moved + matmul(q, turn - inside), jnp.triu(matmul(q.mT, change) - matmul(turn, r))


@with_derivative(_qr_tangent)
def qr(matrix: Array) -> Pair:
    """The thin factors Q and R."""
    return _on_stacks(lambda one: tuple(jnp.linalg.qr(one)))(matrix)


@with_derivative(lambda _, args, tangents: _qr_tangent(qr(*args), args, tangents)[1])
def qr_triangle(matrix: Array) -> Array:
    """The factor R alone."""
    return _on_stacks(partial(jnp.linalg.qr, mode="r"))(matrix)


def _svd_tangent(factors: Triple, args: tuple[Array], tangents: tuple[Array]) -> Triple:
    u, s, vt = factors
    change = matmul(u.mT, matmul(tangents[0], vt.mT))
    rows, columns = s[..., :, None], s[..., None, :]
    # Vectors of equal singular values are not unique; they are held still against each other.
    gaps = (columns - rows) * (columns + rows)
    inverse = jnp.where(gaps == 0, 0, 1 / jnp.where(gaps == 0, 1, gaps))
    left, right = (inverse * (a + a.mT) for a in (change * columns, rows * change))
    return matmul(u, left), jnp.diagonal(change, axis1=-2, axis2=-1), matmul(right.mT, vt)


@with_derivative(_svd_tangent)
def svd(square: Array) -> Triple:
    """U, the singular values and V^T."""
    return _on_stacks(lambda one: tuple(jnp.linalg.svd(one, full_matrices=False)))(square)


@with_derivative(lambda _, args, tangents: _svd_tangent(svd(*args), args, tangents)[1])
def singular_values(square: Array) -> Array:
    """The singular values alone, descending."""
    return _on_stacks(partial(jnp.linalg.svd, compute_uv=False))(square)


@per_platform
def solve_symmetric(matrix: Array, rhs: Array) -> Array:
    """Solve a small symmetric system by its pseudoinverse, with derivatives at constant rank."""
    u, s, vt = svd(lax.stop_gradient(jnp.where(jnp.isfinite(matrix), matrix, 0)))
    kept = s > len(s) * jnp.finfo(s.dtype).eps * s[0]
    inverse = matmul(vt.T / jnp.where(kept, s, jnp.inf)[None], u.T)
    return lax.custom_linear_solve(
        partial(matmul, matrix), rhs, lambda _, b: matmul(inverse, b), symmetric=True
    )
