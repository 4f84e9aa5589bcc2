"""Rows that are exact copies of others, as in a bootstrap sample or after a careless join.

Two independent readings that agree exactly would prove that there is no noise. So wherever the
noise is learnt, a row and its copies are one sample, which has the weight of them all.

In discrete data, independent readings do agree by chance. A row is taken to recur by chance if its
point also occurs with other values, and its values also occur at other points.
"""

import numpy as np
from jax import Array

from jaxreg._core.control import stop_gradient
from jaxreg._core.convert import AnyArray, namespace
from jaxreg._core.ragged import indices, max_by, pick, put, running_sum, sum_by

_MAX_REPEATS = 2**17  # rows that counts may add; a search on so many takes seconds


def hash_rows(rows: AnyArray) -> Array:
    """32 bits for each row. Sorting by them is far quicker to compile than by every column."""
    xp = namespace(rows)
    words = xp.where(rows == 0, 0, rows).ravel().view(np.uint32).reshape(len(rows), -1)  # -0 is 0
    odd = np.random.default_rng(0).integers(2**32, size=(2, 1, words.shape[1]), dtype=np.uint32) | 1
    for factors in odd:  # A product carries bits upwards, and the shift brings them down again.
        words = (words ^ (words >> 15)) * factors
    return (words ^ (words >> 15)).sum(axis=1, dtype=np.uint32)


def _first_equal(rows: AnyArray, used: AnyArray) -> Array:
    """For each of the ``used`` rows, the number of the first that equals it; else its own."""
    xp = namespace(rows, used)
    keys = xp.where(used, hash_rows(rows) | 1, 0)
    order = xp.argsort(keys, stable=True).astype(np.int32)
    rows, used = pick((rows, used), order)
    repeats = (rows[1:] == rows[:-1]).all(axis=1) & used[:-1]
    starts = xp.pad(~repeats, (1, 0), constant_values=True)
    run = running_sum(starts) - 1
    leaders = max_by(run, xp.where(starts, order, 0), len(order))
    return put(order, order, pick(leaders, run))


def _recurs(first: Array, counted: Array) -> Array:
    """Whether several of the ``counted`` rows share each row's entry of ``first``."""
    return pick(sum_by(first, counted.astype(np.int32)), first) > 1


def merge_copies(x: AnyArray, y: AnyArray, weights: AnyArray) -> Array:
    """Weights ``(N,)`` for points ``(N, dim)`` and real values ``(N, M)``, with 0 for copies.

    All weights are then scaled to the sum that the originals had. So weight 1 still means the noise
    of one reading, and copying every row changes nothing.
    """
    xp = namespace(x, y, weights)
    x, y = stop_gradient((x, y))
    used = weights > 0
    own = indices(len(x), xp)
    original = _first_equal(xp.concatenate([x, y], axis=1), used)
    distinct = original == own
    by_chance = _recurs(_first_equal(x, used), distinct) & _recurs(_first_equal(y, used), distinct)
    original = xp.where(by_chance, own, original)

    shares = weights / stop_gradient(weights.max())
    kept = stop_gradient(xp.where(original == own, shares, 0).sum() / shares.sum())
    return sum_by(original, kept * weights)


def spell_out_counts(
    x: np.ndarray, y: np.ndarray, weights: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Samples whose whole-number weights are counts of readings, as scikit-learn has it.

    Only rows that share their point with another can recur by chance, and so be several samples.
    Those are repeated, and share out their weight. Any other weights are returned as they are.
    """
    if (
        weights is None
        or weights.shape not in ((len(x),), y.shape)
        or weights.dtype.kind not in "iuf"
    ):
        return x, y, weights
    table = weights.reshape(len(x), -1).astype(float)
    if not (np.isfinite(table) & (table >= 0) & (table == np.floor(table))).all():
        return x, y, weights
    counts = table.max(axis=1)
    tied = _recurs(_first_equal(x, counts > 0), counts > 0)
    extra = np.where(tied, counts - 1, 0)
    repeats = 1 + (extra * min(1, _MAX_REPEATS / max(extra.sum(), 1))).astype(int)
    shares = (table / repeats[:, None]).reshape(weights.shape)
    return x.repeat(repeats, axis=0), y.repeat(repeats, axis=0), shares.repeat(repeats, axis=0)
