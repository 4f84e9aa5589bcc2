"""Count and list the multi-indices with sum (a_i / n_i)^p <= 1, without walking their box."""

import math

import numpy as np

from jaxreg._space.exponents import check_count, count_up

# Points on the boundary, such as (2, 8) for degree 18 and p = 0.5, must survive rounding.
_SLACK = 1e-13
_MAX_STATES = 1_000_000


def _costs(degree: int, p: float) -> np.ndarray:
    """The share of the budget that each exponent 0..degree takes."""
    if math.isinf(p) or degree == 0:
        return np.zeros(degree + 1)
    with np.errstate(under="ignore"):
        costs = (np.arange(degree + 1) / degree) ** p
    costs[1:] = np.maximum(costs[1:], np.finfo(float).tiny)
    return costs


def _choices(used: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """How many exponents fit beside each ``used`` share of the budget."""
    fitting = np.searchsorted(costs, 1 + _SLACK - used, side="right")
    # A full degree on one axis leaves nothing for the others, however small large p makes them.
    fitting = np.where(used > 0, np.minimum(fitting, len(costs) - 1), fitting)
    return np.where(used >= 1, 1, np.maximum(fitting, 1))


def count(degrees: tuple[int, ...], p: float) -> tuple[int, bool]:
    """The size of the set, and whether it is exact or only a (large) lower bound."""
    if math.isinf(p):
        return math.prod(n + 1 for n in degrees), True
    ways: np.ndarray = np.ones(1)
    used = np.zeros(1)
    work = 0
    for degree in degrees[:-1]:
        costs = _costs(degree, p)
        choices = _choices(used, costs)
        work += int(choices.sum())
        total = float(ways @ choices)
        if total > 1e15 or (work > _MAX_STATES and total > 10 * _MAX_STATES):
            return int(total), False
        sums = np.repeat(used, choices) + costs[count_up(choices)]
        used, state = np.unique(sums, return_inverse=True)
        ways = np.bincount(state, np.repeat(ways, choices)).astype(float)
    return int(ways @ _choices(used, _costs(degrees[-1], p))), True


def members(degrees: tuple[int, ...], p: float, caps: np.ndarray | None = None) -> np.ndarray:
    """The set as a (K, dim) array, first coordinate fastest; with ``caps``, its part below them."""
    if caps is None:
        size, exact = count(degrees[::-1], p)
        check_count(size, len(degrees), "" if exact else "at least ")
    used = np.zeros(1)
    levels = []
    for axis, degree in reversed(list(enumerate(degrees))):
        costs = _costs(degree, p)
        choices = _choices(used, costs)
        if caps is not None:
            choices = np.minimum(choices, caps[axis] + 1)
            check_count(int(choices.sum()), len(degrees), "at least ")
        parent = np.repeat(np.arange(len(used)), choices)
        exponent = count_up(choices)
        used = used[parent] + costs[exponent]
        levels.append((parent, exponent))
    exponents = np.empty((len(used), len(degrees)), np.int32)
    row = np.arange(len(used))
    for axis, (parent, exponent) in enumerate(reversed(levels)):
        exponents[:, axis] = exponent[row]
        row = parent[row]
    return exponents


def degrees_of(exponents: np.ndarray, p: float) -> np.ndarray:
    """For each row, the lowest integer l_p degree whose set holds it."""
    top = exponents.max(axis=1).astype(np.int64)
    if math.isinf(p):
        return top
    with np.errstate(under="ignore"):
        shares = ((exponents / np.maximum(top, 1)[:, None]) ** p).sum(axis=1)
    lowest = np.ceil(top * (shares / (1 + _SLACK)) ** (1 / p)).astype(np.int64)
    return np.maximum(lowest, top + (np.count_nonzero(exponents, axis=1) > 1))
