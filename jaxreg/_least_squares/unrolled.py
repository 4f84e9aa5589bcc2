"""Designs and factors for tiny problems, written out term by term.

A library call or a matrix product costs more than such a problem's arithmetic, while these formulas
fuse into a few loops. In a batch of B problems, samples are ``(B, n, ...)``. Coefficients and
factors have the batch as their last axis, where vector units want it.

Sums over the terms of a factor are written out only for a CPU, whose compiler fuses no reduction.
Those of accelerators do, and take far longer over the slices of a written-out sum.
"""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._basis.products import terms_written_out
from jaxreg._core.convert import AnyArray
from jaxreg._core.linalg import sum_together, take
from jaxreg._core.platform import settings
from jaxreg._least_squares.condition import conditions_of_batch
from jaxreg._least_squares.gram import product_degrees
from jaxreg._space import exponents as sets
from jaxreg._space.index_set import IndexSet

# Up to this many terms, loops over pairs of terms are written out too.
FEW_TERMS = 8


def _add(terms: Iterable[Array]) -> Array:
    """A sum over a short axis, written out so that it fuses with its terms."""
    return reduce(jnp.add, terms)


@lru_cache(maxsize=32)
def moment_plan(indices: IndexSet) -> tuple[np.ndarray, np.ndarray]:
    """The exponents of the moments, and as ``(n, K, K)`` those whose mean is each entry of G."""
    terms = indices.exponents
    exponents = sets.sum_set(terms, terms)
    find = sets.Lookup(exponents)
    entries = []
    degrees: np.ndarray = np.array(product_degrees(terms))  # (dim, 2, K, K)
    for a, b in np.ndindex(len(terms), len(terms)):
        pairs = map(set, degrees[:, :, a, b])  # The two are equal on most of many axes.
        entries.append(find(np.array(list(itertools.product(*pairs)))))
    most = max(map(len, entries))  # All lengths are powers of 2, so repeating keeps the mean.
    places = np.array([np.resize(entry, most) for entry in entries], np.int32)
    return exponents, places.T.reshape(most, len(terms), len(terms))


class UnrolledDesign(NamedTuple):
    """A `Design` of one problem that stores no table, nor do its derivatives, in any batch."""

    indices: IndexSet
    t: Array  # (dim, n)

    def apply(self, coefficients: Array) -> Array:
        terms = terms_written_out(self.t, self.indices.exponents)
        return _add(term[:, None] * c[None] for term, c in zip(terms, coefficients, strict=True))

    def adjoint(self, values: Array) -> Array:
        terms = terms_written_out(self.t, self.indices.exponents)
        return jnp.stack([(term[:, None] * values).sum(axis=0) for term in terms])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BatchDesign:
    """A `Design` of B problems. It takes all its sums in one pass, which differentiates badly.

    On a CPU, that gives a Gram matrix in about a tenth of the time of `gram_plan` under ``vmap``.
    """

    indices: IndexSet = field(metadata={"static": True})
    t: Array  # (B, dim, n)

    def apply(self, coefficients: Array) -> Array:
        terms = terms_written_out(self.t, self.indices.exponents)
        columns = [
            _add(term * coefficients[k, m, :, None] for k, term in enumerate(terms))
            for m in range(coefficients.shape[1])
        ]
        return jnp.stack(columns, axis=-1)

    def adjoint(self, values: Array) -> Array:
        terms = terms_written_out(self.t, self.indices.exponents)
        count, _, columns = values.shape
        parts = [term * values[..., m] for term in terms for m in range(columns)]
        return jnp.stack(sum_together(parts, (1,))).reshape(len(terms), columns, count)

    def gram(self, weights: AnyArray | None) -> Array:
        """``R^T W R``, from moments as in `gram.py`."""
        exponents, places = moment_plan(self.indices)
        terms = terms_written_out(self.t, exponents)
        weighted = terms if weights is None else [term * weights for term in terms]
        moments = jnp.stack(sum_together(weighted, (1,)))
        return _add(take(moments, place) for place in places) / len(places)


class UnrolledFactor(NamedTuple):
    """A `Factor` of one problem, by substitution."""

    lower: Array

    def forward(self, values: Array) -> Array:
        z = list(values)
        for j in range(len(z)):
            known = sum(self.lower[j, k] * z[k] for k in range(j))
            z[j] = (z[j] - known) / self.lower[j, j]
        return jnp.stack(z)

    def backward(self, values: Array) -> Array:
        z = list(values)
        for j in reversed(range(len(z))):
            known = sum(self.lower[k, j] * z[k] for k in range(j + 1, len(z)))
            z[j] = (z[j] - known) / self.lower[j, j]
        return jnp.stack(z)


class BatchFactor(NamedTuple):
    """A `Factor` of B problems, for vectors ``(K, M, B)``."""

    upper: Array  # (K, K, B): L^T
    inverse: Array  # (K, K, B): L^-1

    def forward(self, values: Array) -> Array:
        return times(self.inverse, values)

    def backward(self, values: Array) -> Array:
        return times(self.inverse.swapaxes(0, 1), values)

    def condition(self) -> Array:
        """The condition numbers ``(B,)``, from below."""
        return conditions_of_batch(self.upper, self.inverse)


def times(matrix: Array, columns: Array) -> Array:
    """``(K, K, B)`` times ``(K, M, B)``."""
    if settings().accelerator:
        return (matrix[:, :, None] * columns[None]).sum(axis=1)
    return _add(matrix[:, k, None] * columns[k, None] for k in range(len(columns)))


def factor_batch(gram: Array) -> BatchFactor:
    """Cholesky for ``(K, K, B)``: elimination turns ``[G, I]`` into ``[L^T, L^-1]``, row by row."""
    size = len(gram)

    def next_row(j: Array | int, rows: Array | list[Array]) -> Array:
        def subtract(row: Array, above: Array) -> Array:
            return row - above[j, None] * above

        unit = jnp.broadcast_to(jnp.arange(size)[:, None] == j, gram.shape[1:]).astype(gram.dtype)
        row = jnp.concatenate([gram[j], unit])
        if isinstance(rows, list):
            row = reduce(subtract, rows, row)
        elif settings().accelerator:
            row -= (rows[:, j, None] * rows).sum(axis=0)
        else:  # The rows from j on are still 0, and a CPU gains by stopping there.
            row = lax.fori_loop(0, j, lambda k, row: subtract(row, rows[k]), row)
        return row * lax.rsqrt(row[j, None])

    if size <= FEW_TERMS and not settings().accelerator:
        done: list[Array] = []
        for j in range(size):
            done.append(next_row(j, done))
        rows = jnp.stack(done)
    else:
        zeros = jnp.zeros((size, 2 * size, gram.shape[2]), gram.dtype)
        rows = lax.fori_loop(0, size, lambda j, rows: rows.at[j].set(next_row(j, rows)), zeros)
    upper = jnp.where(np.tri(size, dtype=bool).T[..., None], rows[:, :size], 0)
    return BatchFactor(upper, rows[:, size:])
