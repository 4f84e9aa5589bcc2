"""The fast route for one small problem: the same method as `cholesky.py`, in a short program.

Such a fit takes a millisecond to run and far longer to compile, about 15 ms for each loop over an
array. So there are no chunks, one table serves all passes, and the factor is inverted outright.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._basis.products import best_split
from jaxreg._basis.recurrence import chebyshev
from jaxreg._core.lapack import cholesky, solve_triangular
from jaxreg._core.linalg import matmul, sum_together
from jaxreg._solve.cholesky import refinement_steps
from jaxreg._solve.gram import gram_plan
from jaxreg._solve.problem import CHOLESKY, Chunk, Problem, Solution, read_chunk
from jaxreg._space.index_set import IndexSet

_MAX_TERMS = 128
_MAX_ENTRIES = 2**19


def is_small(indices: IndexSet, problem: Problem) -> bool:
    """Whether a problem belongs here."""
    size, (samples, columns) = len(indices), problem.y.shape
    return columns <= size <= _MAX_TERMS and samples * size <= _MAX_ENTRIES


def _prepare(indices: IndexSet, problem: Problem) -> tuple[Chunk, Array, Callable[[Array], Array]]:
    """The samples, their Chebyshev table, and the function ``c -> R^T W (y - R c) - ridge c``."""
    chunk = read_chunk(indices, problem.box, problem[:3], None)
    table = chebyshev(gram_plan(indices, len(problem.x)).degree, chunk.t)

    def residual(c: Array) -> Array:
        split = best_split(indices, c.shape[1])
        factors = split.factors(table)
        misfit = chunk.known(chunk.y - split.apply(factors, c))
        return split.adjoint(factors, chunk.weigh(misfit)) - problem.ridge * c

    return chunk, table, residual


def normal_residual(problem: Problem, coefficients: Array, *, indices: IndexSet) -> Array:
    """As `problem.normal_residual`. Its table is that of the fit, so XLA compiles it once."""
    return _prepare(indices, problem)[2](coefficients)


def solve_small(indices: IndexSet, problem: Problem) -> tuple[Solution, Array]:
    """As `cholesky.solve_cholesky`."""
    (chunk, table, residual), plan = _prepare(indices, problem), gram_plan(indices, len(problem.x))
    identity = jnp.eye(len(indices), dtype=table.dtype)
    gram = plan.finish(plan.accumulate(table, chunk.w)) + problem.ridge * identity
    factor = cholesky(gram.T)
    inverse = solve_triangular(factor, identity, lower=True)
    condition = _estimate_condition(gram, matmul(inverse.T, inverse))
    steps = refinement_steps(condition, jnp.finfo(gram.dtype).eps * condition)

    def refine(_: Array, c: Array) -> Array:
        return c + matmul(inverse.T, matmul(inverse, residual(c)))

    zero = jnp.zeros((len(indices), chunk.y.shape[1]), gram.dtype)
    coefficients = lax.fori_loop(0, 1 + steps, refine, zero)
    rank, route = jnp.int32(len(indices)), jnp.int32(CHOLESKY)
    finite = jnp.isfinite(gram[0, -1])  # Where this misses a NaN, QR runs in vain.
    return Solution(coefficients, factor.T, condition, rank, route), finite


def _estimate_condition(gram: Array, inverse: Array) -> Array:
    """The condition number of R, from below: ``|M v|^2 / (v^T M v)`` bounds an eigenvalue of M.

    The constant term leads in the Gram matrix. For its inverse, v runs over all unit vectors.
    """
    unit, diagonal = gram[0, 0], np.eye(len(gram), dtype=bool)
    first = jnp.square(gram / unit) * (np.arange(len(gram)) == 0)[None].astype(gram.dtype)
    parts = [first, jnp.square(inverse * unit), jnp.where(diagonal, inverse * unit, 0)]
    largest, squares, trace = sum_together(parts, (0, 1))
    estimate = jnp.sqrt(largest * squares / trace)
    return jnp.where(jnp.isnan(estimate), jnp.inf, jnp.maximum(estimate, 1))
