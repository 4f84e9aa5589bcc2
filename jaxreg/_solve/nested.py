"""Leave-one-out errors of the fits of all degrees, from one factorisation.

With terms ranked by degree, the leading columns of Q span each lower degree. Leaving sample i out
changes its residual r to ``r / (1 - h)``, where the leverage h is the squared norm of its row in Q.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._basis.evaluate import contract_axes
from jaxreg._basis.products import products
from jaxreg._basis.ranked import Terms
from jaxreg._basis.recurrence import chebyshev
from jaxreg._core.chunks import chunk_rows
from jaxreg._core.lapack import solve_triangular
from jaxreg._core.linalg import matmul, nan_unless, norm, safe_sqrt, take
from jaxreg._solve import separable
from jaxreg._solve.problem import Chunk, Problem, in_units, sum_chunks
from jaxreg._solve.qr import add_ridge, reduce_rows
from jaxreg._solve.triangular import leading_conditions, rank_cutoff
from jaxreg._space.grid import Grid


class Curves(NamedTuple):
    """Measures of the fit of each degree, ``(top + 1, M)``; infinite where it is not determined."""

    left_out: Array  # the weighted rms of the leave-one-out residuals
    residual: Array  # the weighted rms of the residuals


def _indispensable(leverage: Array) -> Array:
    """Whether a leverage is 1, up to the rounding of a fit that is not well conditioned."""
    return 1 - leverage <= float(jnp.finfo(leverage.dtype).eps) ** 0.75


def left_out(residual: Array, leverage: Array) -> Array:
    """Leave-one-out residuals; infinite where the fit cannot do without the sample."""
    needed = _indispensable(leverage)
    slack = jnp.where(needed, 1, 1 - leverage).astype(residual.dtype)
    return jnp.where(needed, jnp.inf, residual / slack)


def curve_on_points(terms: Terms, problem: Problem) -> tuple[Curves, Array]:
    """The curves of scattered samples, and which terms repeat earlier ones."""
    indices, columns, (problem, unit) = terms.indices, problem.y.shape[1], in_units(problem)
    upper, z, _ = add_ridge(reduce_rows(indices, problem, terms.order), problem.ridge)
    conditions, cutoff = leading_conditions(lax.stop_gradient(upper)), rank_cutoff(upper.dtype)
    usable = take(conditions, terms.sizes - 1) * cutoff < 1
    members = (terms.degree[None] <= np.arange(terms.top + 1)[:, None]) & usable[:, None]
    series = jnp.where(members[:, None], z.T[None], 0).reshape(-1, len(terms))
    invertible = jnp.where(jnp.any(members, axis=0)[None], upper, jnp.eye(len(z), dtype=z.dtype))

    def part(chunk: Chunk) -> tuple[Array, Array]:
        rows = products(chebyshev(max(indices.degrees), chunk.t), terms.exponents)
        q = solve_triangular(invertible.T, rows, lower=True)
        q = jnp.where(jnp.any(members, axis=0)[:, None], q, 0)
        w = jnp.ones_like(chunk.t[:1]) if chunk.w is None else chunk.w[None]
        residual = chunk.y.T[None] - matmul(series, q).reshape(len(members), columns, -1)
        leverage = matmul(members.astype(q.dtype), q * q) * w
        # A category of one sample would otherwise make every degree above 0 infinitely bad.
        w = jnp.where(_indispensable(leverage[min(1, terms.top)])[None], 0, w)
        errors = jnp.where(w[None] > 0, left_out(residual, leverage[:, None]), 0)
        return (w[None, None] * jnp.square(jnp.stack([errors, residual]))).sum(axis=3), w.sum()

    size = chunk_rows(len(terms) + len(series), minimum=1024)
    squares, weight = sum_chunks(indices, problem, part, size)
    table = safe_sqrt(squares / weight)
    table = jnp.where((usable & (weight > 0))[None, :, None], unit[None] * table, jnp.inf)
    table = nan_unless(jnp.isfinite(z[0]) & jnp.isfinite(upper[0]).all(), table)
    repeats = jnp.abs(jnp.diagonal(upper)) <= 8 * cutoff * jnp.abs(upper[0, 0])
    return Curves(*table), repeats


def curve_on_grid(terms: Terms, grid: Grid, y: Array, box: Array, lengths: Array | None) -> Curves:
    """The curves of a grid, whose Q is a product over the axes. Past ``lengths`` it is padding."""
    factor = separable.factor_grid(terms.indices, grid, box, lengths)
    inside, position = (a[terms.order] for a in separable.in_box(terms.indices, factor.kept.shape))
    degrees = np.full(factor.kept.shape, terms.top + 1, np.int32)
    degrees.flat[position[inside]] = terms.degree[inside]
    count = math.prod(grid.shape) if lengths is None else lengths.astype(y.dtype).prod()
    z = contract_axes([q.T for q in factor.qs], y)

    def one(degree: Array) -> Curves:
        members, axes = factor.kept & (degree >= degrees), tuple(range(grid.dim))
        own = jnp.where(members[..., None], z, 0)
        residual = y - contract_axes(factor.qs, own)
        errors = left_out(residual, separable.grid_leverages(factor, members))
        rms = [norm(values, axes) / count**0.5 for values in (errors, residual)]
        usable = (members.sum(dtype=jnp.int32) == terms.size(degree)) | ~factor.finite
        return Curves(*jnp.where(usable, jnp.stack(rms), jnp.inf))

    return lax.map(one, jnp.arange(terms.top + 1, dtype=jnp.int32))
