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
from jaxreg._solve.qr import Triangle, add_ridge, reduce_rows
from jaxreg._solve.triangular import leading_conditions, rank_cutoff
from jaxreg._space.grid import Grid

_LONG_AXIS = 7  # from this degree on, a fit can swing between the lines of a grid


class Curves(NamedTuple):
    """Measures of the fit of each degree, ``(top + 1, M)``; infinite where it is not determined."""

    left_out: Array  # the weighted rms of the leave-one-out residuals
    residual: Array  # the weighted rms of the residuals
    step: Array  # the 2-norm of the change in Chebyshev coefficients from the degree below
    fringe: Array  # the 2-norm of the coefficients at the last two exponents of a long axis


def _on_fringe(terms: Terms) -> np.ndarray:
    degrees = np.array(terms.indices.degrees)
    return ((terms.exponents >= degrees - 1) & (degrees >= _LONG_AXIS)).max(axis=1)


def _indispensable(leverage: Array) -> Array:
    """Whether a leverage is 1, up to the rounding of a fit that is not well conditioned."""
    return 1 - leverage <= float(jnp.finfo(leverage.dtype).eps) ** 0.75


def left_out(residual: Array, leverage: Array) -> Array:
    """Leave-one-out residuals; infinite where the fit cannot do without the sample."""
    needed = _indispensable(leverage)
    slack = jnp.where(needed, 1, 1 - leverage).astype(residual.dtype)
    return jnp.where(needed, jnp.inf, residual / slack)


def curve_on_points(terms: Terms, problem: Problem) -> tuple[Curves, Array, Triangle]:
    """The curves of scattered samples, which terms repeat earlier ones, and the factorisation."""
    indices, columns, (problem, unit) = terms.indices, problem.y.shape[1], in_units(problem)
    upper, z, rest = add_ridge(reduce_rows(indices, problem, terms.order), problem.ridge)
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
    increments = jnp.diff(series.reshape(len(members), columns, -1), axis=0, prepend=0)
    steps = solve_triangular(invertible, increments.reshape(series.shape).T, lower=False)
    steps = steps.reshape(len(terms), -1, columns)
    fringe = jnp.where(_on_fringe(terms)[:, None, None], jnp.cumsum(steps, axis=1), 0)
    table = jnp.concatenate([safe_sqrt(squares / weight), norm(jnp.stack([steps, fringe]), 1)])
    table = jnp.where((usable & (weight > 0))[None, :, None], unit[None] * table, jnp.inf)
    table = nan_unless(jnp.isfinite(z[0]) & jnp.isfinite(upper[0]).all(), table)
    repeats = jnp.abs(jnp.diagonal(upper)) <= 8 * cutoff * jnp.abs(upper[0, 0])
    return Curves(*table), repeats, Triangle(upper, unit * z, unit[0] * rest)


def curve_on_grid(terms: Terms, grid: Grid, y: Array, box: Array) -> Curves:
    """The curves of a grid, whose Q is a product over the axes."""
    factor = separable.factor_grid(terms.indices, grid, box)
    inside, position = (a[terms.order] for a in separable.in_box(terms.indices, factor.kept.shape))
    degrees = np.full(factor.kept.shape, terms.top + 1, np.int32)
    degrees.flat[position[inside]] = terms.degree[inside]
    outermost = np.zeros(degrees.shape, bool)
    outermost.flat[position[inside]] = _on_fringe(terms)[inside]
    z = contract_axes([q.T for q in factor.qs], y)

    def one(degree: Array) -> Curves:
        members, axes = factor.kept & (degree >= degrees), tuple(range(grid.dim))
        own = jnp.where(members[..., None], z, 0)
        residual = y - contract_axes(factor.qs, own)
        errors = left_out(residual, separable.grid_leverages(factor, members))
        newest = jnp.where((members & (degree == degrees))[..., None], z, 0)
        rms = [norm(values, axes) / math.prod(grid.shape) ** 0.5 for values in (errors, residual)]
        step = norm(separable.back_substitute(factor, newest), axes)
        fringe = jnp.where(outermost[..., None], separable.back_substitute(factor, own), 0)
        usable = (members.sum(dtype=jnp.int32) == terms.size(degree)) | ~factor.finite
        return Curves(*jnp.where(usable, jnp.stack([*rms, step, norm(fringe, axes)]), jnp.inf))

    return lax.map(one, jnp.arange(terms.top + 1, dtype=jnp.int32))
