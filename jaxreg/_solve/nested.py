"""Leave-one-out errors of the fits of all degrees, from one factorisation.

With terms ranked by degree, the leading columns of Q span each lower degree. Leaving sample i out
changes its residual r to ``r / (1 - h)``, where the leverage h is the squared norm of its row in Q.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._basis.evaluate import contract_axes
from jaxreg._basis.products import products
from jaxreg._basis.ranked import Terms
from jaxreg._basis.recurrence import chebyshev
from jaxreg._core.chunks import chunk_rows
from jaxreg._core.linalg import matmul, solve_triangular, take
from jaxreg._solve import separable
from jaxreg._solve.problem import Chunk, Problem, sum_chunks
from jaxreg._solve.qr import add_ridge, reduce_rows
from jaxreg._solve.triangular import leading_conditions, rank_cutoff
from jaxreg._space.grid import Grid


def left_out(residual: Array, leverage: Array) -> Array:
    """Leave-one-out residuals; infinite where the fit cannot do without the sample."""
    needed = 1 - leverage <= rank_cutoff(leverage.dtype)
    slack = jnp.where(needed, 1, 1 - leverage).astype(residual.dtype)
    return jnp.where(needed, jnp.inf, residual / slack)


def curve_on_points(terms: Terms, problem: Problem) -> Array:
    """The weighted mean square of the leave-one-out residuals: ``(top + 1, M)``."""
    indices, columns = terms.indices, problem.y.shape[1]
    upper, z, _ = add_ridge(reduce_rows(indices, problem, terms.order), problem.ridge)
    conditions = leading_conditions(lax.stop_gradient(upper))
    usable = take(conditions, terms.sizes - 1) * rank_cutoff(upper.dtype) < 1
    members = (terms.degree[None] <= np.arange(terms.top + 1)[:, None]) & usable[:, None]
    series = jnp.where(members[:, None], z.T[None], 0).reshape(-1, len(terms))

    def part(chunk: Chunk) -> Array:
        rows = products(chebyshev(max(indices.degrees), chunk.t), terms.exponents)
        q = jnp.where(
            jnp.any(members, axis=0)[:, None], solve_triangular(upper.T, rows, lower=True), 0
        )
        w = jnp.ones_like(chunk.t[:1]) if chunk.w is None else chunk.w[None]
        residual = chunk.y.T[None] - matmul(series, q).reshape(len(members), columns, -1)
        errors = left_out(residual, (matmul(members.astype(q.dtype), q * q) * w)[:, None])
        return (w[None] * jnp.square(jnp.where(w[None] > 0, errors, 0))).sum(axis=2)

    size = chunk_rows(len(terms) + len(series), minimum=1024)
    weight = len(problem.x) if problem.w is None else problem.w.sum()
    squares = jnp.where(usable[:, None], sum_chunks(indices, problem, part, size) / weight, jnp.inf)
    return jnp.where(jnp.isfinite(upper[0]).all(), squares, jnp.nan)


def curve_on_grid(terms: Terms, grid: Grid, y: Array, box: Array) -> Array:
    """`curve_on_points` for a grid, whose Q is a product over the axes."""
    factor = separable.factor_grid(terms.indices, grid, box)
    inside, position = (a[terms.order] for a in separable.in_box(terms.indices, factor.kept.shape))
    degrees = np.full(factor.kept.shape, terms.top + 1, np.int32)
    degrees.flat[position[inside]] = terms.degree[inside]
    z = contract_axes([q.T for q in factor.qs], y)

    def one(degree: Array) -> Array:
        members = factor.kept & (degree >= degrees)
        fitted = contract_axes(factor.qs, jnp.where(members[..., None], z, 0))
        errors = left_out(y - fitted, separable.grid_leverages(factor, members))
        usable = (members.sum(dtype=jnp.int32) == terms.size(degree)) | ~factor.finite
        return jnp.where(usable, jnp.square(errors).mean(axis=range(grid.dim)), jnp.inf)

    return lax.map(one, jnp.arange(terms.top + 1, dtype=jnp.int32))
