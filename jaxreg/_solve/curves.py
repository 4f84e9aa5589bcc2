"""The leave-one-out errors of the fits of all degrees, from one factorisation.

With the terms sorted by degree, those fits are nested; see `nested.py`.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._basis.evaluate import contract_axes
from jaxreg._basis.graded import GradedTerms
from jaxreg._core.chunks import chunk_rows
from jaxreg._core.convert import AnyArray
from jaxreg._core.lapack import solve_triangular
from jaxreg._core.linalg import matmul, nan_unless, norm, safe_sqrt, take
from jaxreg._least_squares import nested, separable
from jaxreg._least_squares.condition import rank_cutoff
from jaxreg._least_squares.design import Dense
from jaxreg._least_squares.factor import Triangular
from jaxreg._least_squares.fold import Chunk
from jaxreg._least_squares.triangle import add_ridge
from jaxreg._solve.penalty import balance, total_weight
from jaxreg._solve.problem import Problem, dense_fold, in_units
from jaxreg._solve.qr import reduce_rows
from jaxreg._space.grid import Grid


class Curves(NamedTuple):
    """Measures of the fit of each degree, ``(top + 1, M)``; infinite where it is not determined."""

    left_out: Array  # the weighted rms of the leave-one-out residuals
    residual: Array  # the weighted rms of the residuals


def curve_on_points(terms: GradedTerms, problem: Problem) -> tuple[Curves, Array]:
    """The curves of scattered samples, and which terms repeat earlier ones."""
    problem, unit = in_units(problem)
    ridge = problem.ridge
    if ridge.ndim:
        ridge = take(jnp.broadcast_to(ridge, (len(terms), 1)), terms.order)
    triangle = add_ridge(reduce_rows(terms.indices, problem, terms.order), ridge)
    upper, z, _ = triangle
    balanced = upper.T * balance(ridge, total_weight(problem)) if ridge.ndim else upper.T
    factor = Triangular(lax.stop_gradient(balanced))
    conditions = factor.leading_conditions().low
    usable = take(conditions, terms.sizes - 1) * rank_cutoff(z.dtype) < 1
    members = (terms.degree[:, None] <= np.arange(terms.top + 1)[None]) & usable[None]
    fits = nested.truncated(z, members).reshape(len(z), -1)
    used = jnp.any(members, axis=1)
    invertible = jnp.where(used[None], upper, jnp.eye(len(z), dtype=z.dtype))

    def part(chunk: Chunk[Dense]) -> tuple[Array, Array]:
        """The weighted sums of both squares, ``(2, top + 1, M)``, and of the weights."""
        q = solve_triangular(invertible.T, chunk.design.terms, lower=True)
        q = jnp.where(used[:, None], q, 0)
        residual = chunk.y.T[None] - matmul(fits.T, q).reshape(terms.top + 1, z.shape[1], -1)
        leverage = nested.leverages(q, chunk.w, members)
        # A category of one sample would otherwise make every degree above 0 infinitely bad.
        alone = nested.is_indispensable(leverage[min(1, terms.top)])
        w = jnp.where(alone, 0, jnp.ones_like(q[0]) if chunk.w is None else chunk.w)[None, None]
        errors = jnp.where(w > 0, nested.left_out(residual, leverage[:, None]), 0)
        return (w[None] * jnp.square(jnp.stack([errors, residual]))).sum(axis=3), w.sum()

    size = chunk_rows(sum(fits.shape), minimum=1024)
    squares, weight = dense_fold(terms.indices, problem, size, terms.order).sum(part)
    table = unit[None] * safe_sqrt(squares / weight)
    table = jnp.where((usable & (weight > 0))[None, :, None], table, jnp.inf)
    table = nan_unless(jnp.isfinite(z[0]) & jnp.isfinite(upper[0]).all(), table)
    return Curves(*table), factor.repeats(rank_cutoff(z.dtype))


def curve_on_grid(
    terms: GradedTerms, grid: Grid, y: Array, box: Array, lengths: AnyArray | None
) -> Curves:
    """The curves of a grid, whose Q is a product over the axes. Past ``lengths`` it is padding."""
    qr = separable.factor_grid(terms.indices, grid, box, lengths)
    inside, position = (a[terms.order] for a in separable.in_box(terms.indices, qr.kept.shape))
    degrees = np.full(qr.kept.shape, terms.top + 1, np.int32)
    degrees.flat[position[inside]] = terms.degree[inside]
    count = math.prod(grid.shape) if lengths is None else lengths.astype(y.dtype).prod()
    z = qr.project(y)

    def one(degree: Array) -> Curves:
        members = qr.kept & (degree >= degrees)
        residual = y - contract_axes(qr.qs, jnp.where(members[..., None], z, 0))
        errors = nested.left_out(residual, qr.leverages(members))
        rms = [norm(values, tuple(range(grid.dim))) / count**0.5 for values in (errors, residual)]
        usable = (members.sum(dtype=jnp.int32) == take(terms.sizes, degree)) | ~qr.finite
        return Curves(*jnp.where(usable, jnp.stack(rms), jnp.inf))

    return lax.map(one, jnp.arange(terms.top + 1, dtype=jnp.int32))
