"""The fast route for a batch of tiny problems: the method of `cholesky.py`, without LAPACK.

A library call or a matrix product costs more than such a problem's arithmetic. So each formula is
written out term by term, on arrays whose last axis is the batch, where vector units want it.
"""

import functools
import itertools
import math
from collections.abc import Iterable
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core.linalg import sum_together, take
from jaxreg._core.platform import settings
from jaxreg._solve.cholesky import refinement_steps
from jaxreg._solve.problem import CHOLESKY, Problem, Solution, read_chunk
from jaxreg._space import exponents as sets
from jaxreg._space.index_set import IndexSet

# Compilation grows with the square of the terms, and with the number of sums in one pass.
MAX_TERMS = 20
_MAX_UNROLLED = 8
_MAX_SUMS = 80
_MAX_SAMPLES = 1024  # Sums run in sequence, so their rounding grows with this.


def is_tiny(indices: IndexSet, samples: int, columns: int) -> bool:
    """Whether a batch of problems of this size belongs here."""
    if len(indices) > MAX_TERMS or samples > _MAX_SAMPLES:
        return False
    return max(len(_moment_plan(indices)[0]), len(indices) * columns) <= _MAX_SUMS


def is_unrolled(indices: IndexSet, samples: int, columns: int) -> bool:
    """Whether derivatives are written out too. They compile so for a single problem as well."""
    return len(indices) <= _MAX_UNROLLED and is_tiny(indices, samples, columns)


@lru_cache(maxsize=32)
def _moment_plan(indices: IndexSet) -> tuple[np.ndarray, np.ndarray]:
    """The exponents of the moments, and as ``(n, K, K)`` those whose mean is each entry of G."""
    terms = indices.exponents
    exponents = sets.sum_set(terms, terms)
    find, entries = sets.Lookup(exponents), []
    for a, b in itertools.product(terms, terms):
        # T_a T_b = (T_{a+b} + T_{|a-b|}) / 2 on each axis
        pairs = map(set, zip(a + b, abs(a - b), strict=True))
        entries.append(find(np.array(list(itertools.product(*pairs)))))
    most = max(map(len, entries))  # All lengths are powers of 2, so repeating keeps the mean.
    places = np.array([np.resize(entry, most) for entry in entries], np.int32)
    return exponents, places.T.reshape(most, len(terms), len(terms))


def _basis(t: Array, exponents: np.ndarray) -> list[Array]:
    """Each term at the points ``(B, dim, N)``. As a list, it is fused into the sums that use it."""
    tables = []
    for axis, degree in enumerate(exponents.max(axis=0)):
        table = [jnp.ones_like(t[:, axis]), t[:, axis]]
        for _ in range(degree - 1):
            table.append(2 * table[1] * table[-1] - table[-2])
        tables.append(table)
    one = jnp.where(jnp.isnan(t[:, 0]), jnp.nan, tables[0][0])
    factors = ([table[n] for table, n in zip(tables, row, strict=True) if n] for row in exponents)
    return [math.prod(some[1:], start=some[0]) if some else one for some in factors]


def normal_residual(problem: Problem, coefficients: Array, *, indices: IndexSet) -> Array:
    """As `problem.normal_residual`. It stores no table, nor do its derivatives, in any batch."""
    chunk = read_chunk(indices, problem.box, problem[:3], None)
    terms = [term.T for term in _basis(chunk.t[None], indices.exponents)]
    fitted = _add(term * c[None] for term, c in zip(terms, coefficients, strict=True))
    weighted = chunk.weigh(chunk.known(chunk.y - fitted))
    return jnp.stack([(term * weighted).sum(0) for term in terms]) - problem.ridge * coefficients


def solve_gram(factor: Array, rhs: Array) -> Array:
    """As `triangular.solve_gram`, by forward and back substitution."""
    size, z = len(factor), list(rhs)
    for j in range(size):
        z[j] = (z[j] - sum(factor[j, k] * z[k] for k in range(j))) / factor[j, j]
    for j in reversed(range(size)):
        z[j] = (z[j] - sum(factor[k, j] * z[k] for k in range(j + 1, size))) / factor[j, j]
    return jnp.stack(z)


def _factorise(gram: Array) -> tuple[Array, Array]:
    """``U`` and ``U^-T`` for ``gram = U^T U``, by elimination on ``[gram, I]``: ``(K, K, B)``."""
    size = len(gram)

    def next_row(j: Array | int, rows: Array | list[Array]) -> Array:
        def subtract(row: Array, above: Array) -> Array:
            return row - above[j, None] * above

        unit = jnp.broadcast_to(jnp.arange(size)[:, None] == j, gram.shape[1:]).astype(gram.dtype)
        row = jnp.concatenate([gram[j], unit])
        if isinstance(rows, list) or settings().accelerator:
            row = functools.reduce(subtract, rows, row)
        else:  # The rows from j on are still 0, and a CPU gains by stopping there.
            row = lax.fori_loop(0, j, lambda k, row: subtract(row, rows[k]), row)
        return row * lax.rsqrt(row[j, None])

    if size <= _MAX_UNROLLED:
        done: list[Array] = []
        for j in range(size):
            done.append(next_row(j, done))
        rows = jnp.stack(done)
    else:
        zeros = jnp.zeros((size, 2 * size, gram.shape[2]), gram.dtype)
        rows = lax.fori_loop(0, size, lambda j, rows: rows.at[j].set(next_row(j, rows)), zeros)
    return jnp.where(np.tri(size, dtype=bool).T[..., None], rows[:, :size], 0), rows[:, size:]


def _add(terms: Iterable[Array]) -> Array:
    """A sum over a short axis, written out so that it fuses with its terms."""
    return functools.reduce(jnp.add, terms)


def _times(matrix: Array, columns: Array) -> Array:
    """``(K, K, B)`` times ``(K, M, B)``."""
    return _add(matrix[:, k, None] * columns[k, None] for k in range(len(columns)))


def _estimate_condition(upper: Array, inverse: Array) -> Array:
    """The first row of ``U`` and the longest row of ``U^-T`` bound their norms from below."""
    first = _add(entry**2 for entry in upper[0])
    rows = _add(inverse[:, k] ** 2 for k in range(len(inverse)))
    estimate = jnp.sqrt(first * functools.reduce(jnp.maximum, rows))
    return jnp.where(jnp.isnan(estimate), jnp.inf, jnp.maximum(estimate, 1))


def solve_tiny(indices: IndexSet, batch: Problem) -> tuple[Solution, Array]:
    """As `cholesky.solve_cholesky`, for problems whose arrays all have a leading batch axis."""
    size, (count, _, columns) = len(indices), batch.y.shape
    chunk = jax.vmap(partial(read_chunk, indices, real=None))(batch.box, batch[:3])
    exponents, places = _moment_plan(indices)

    def weigh(values: Array) -> Array:
        return values if chunk.w is None else values * chunk.w

    moments = jnp.stack(sum_together([weigh(term) for term in _basis(chunk.t, exponents)], (1,)))
    gram = _add(take(moments, place) for place in places) / len(places)
    gram += jnp.eye(size, dtype=gram.dtype)[..., None] * batch.ridge[None, None]
    upper, inverse = _factorise(gram)
    condition = _estimate_condition(upper, inverse)
    steps = refinement_steps(condition, jnp.finfo(gram.dtype).eps * condition)

    def refine(_: Array, c: Array) -> Array:
        terms = _basis(chunk.t, indices.exponents)
        residuals = [
            weigh(chunk.y[..., m] - sum(term * c[k, m, :, None] for k, term in enumerate(terms)))
            for m in range(columns)
        ]
        sums = sum_together([term * residual for term in terms for residual in residuals], (1,))
        normal = jnp.stack(sums).reshape(c.shape) - batch.ridge[None, None] * c
        return c + _times(inverse.swapaxes(0, 1), _times(inverse, normal))

    series = lax.fori_loop(
        0, 1 + steps.max(initial=0), refine, jnp.zeros((size, columns, count), gram.dtype)
    )
    rank, route = (jnp.full(count, value, jnp.int32) for value in (size, CHOLESKY))
    series, upper = (jnp.moveaxis(a, -1, 0) for a in (series, upper))
    return Solution(series, upper, condition, rank, route), jnp.isfinite(moments).all(axis=0)
