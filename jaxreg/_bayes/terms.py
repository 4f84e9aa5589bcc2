"""Downward-closed sets of the terms that a prior finds likeliest."""

import heapq
import operator
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from jaxreg._bayes import prior
from jaxreg._space import exponents as sets

MAX_DEGREE = 300
# Terms are scored in batches, for speed. A batch that adds only this share to the terms that are
# taken hardly departs from the order of one at a time.
_BATCH_SHARE = 1 / 30


def degree_caps(distinct: np.ndarray) -> np.ndarray:
    """The highest degree worth having on axes with so many distinct values.

    It passes their number, or exact samples would force the one polynomial through them, however
    it swings in between. Two values are taken as categories, with nothing in between.
    """
    return np.where(distinct <= 2, distinct - 1, np.minimum(3 * distinct, MAX_DEGREE))


def likeliest_terms(
    parameters: np.ndarray, caps: np.ndarray, size: int, least: float
) -> np.ndarray:
    """Every linear term, and best first up to ``size`` more of log variance above ``least``.

    A term waits for all those just below it, which keeps the set downward closed.
    """
    linear = np.eye(len(caps), dtype=np.int32)[caps > 0]
    leading = np.argsort(-prior.features(linear) @ parameters, kind="stable")
    axes = np.flatnonzero(caps)[np.sort(leading[: prior.MAX_DISTINCT_AXES])]  # these go further
    tops = caps[axes].tolist()
    places = [(MAX_DEGREE + 2) ** i for i in range(len(axes))]
    # How many terms just below a term are taken, by the number whose digits are its exponents.
    taken_below: defaultdict[int, int] = defaultdict(int)

    def unlocked_by(term: list[int]) -> Iterator[list[int]]:
        key = sum(map(operator.mul, term, places))
        inputs = len(term) - term.count(0)
        for i, exponent in enumerate(term):
            taken_below[key + places[i]] += 1
            if exponent < tops[i] and taken_below[key + places[i]] == inputs + (exponent == 0):
                yield [*term[:i], exponent + 1, *term[i + 1 :]]

    def lifted(terms: list[list[int]]) -> np.ndarray:
        rows = np.zeros((len(terms), len(caps)), np.int32)
        rows[:, axes] = np.reshape(terms, (len(terms), len(axes)))
        return rows

    newest: list[list[int]] = np.eye(len(axes), dtype=int).tolist()
    taken: list[list[int]] = []
    queue: list[tuple[float, list[int]]] = []
    while newest:
        ready = [following for term in newest for following in unlocked_by(term)]
        for score, term in zip(prior.features(lifted(ready)) @ parameters, ready, strict=True):
            if score > least:
                heapq.heappush(queue, (-round(float(score), 9), term))
        batch = min(len(queue), size - len(taken), 1 + int(_BATCH_SHARE * len(taken)))
        newest = [heapq.heappop(queue)[1] for _ in range(batch)]
        taken += newest
    return np.vstack([linear, lifted(taken)])


def downward_closure(exponents: np.ndarray) -> np.ndarray:
    """The sorted rows, with all rows below them. The first is the constant."""
    rows = frontier = sets.unique(np.pad(exponents, [(1, 0), (0, 0)]))[0]
    while len(frontier):
        below = np.vstack([sets.lowered(frontier, axis) for axis in range(rows.shape[1])])
        frontier = sets.unique(below[sets.Lookup(rows)(below) < 0])[0]
        rows = sets.unique(np.vstack([rows, frontier]))[0]
    return rows
