"""The family of priors: the log variance of each term is linear in a few parameters.

At its heart is ``variance = s prod_i g_i r_i^(a_i - 1)`` over the axes where the exponent a_i is
positive: a relevance g and a rate of decay r for each input. Variances are in units of the noise
variance. The constant term is not among the terms; its prior is flat.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

# Past this many inputs each keeps its own relevance, but all share their decay and parity.
MAX_DISTINCT_AXES = 64


class Parameter(NamedTuple):
    """A normal prior on a parameter, cut off at ``most``."""

    mean: float
    spread: float
    most: float = np.inf


# Empirical, and in the order of the columns of `features`.
# The bounds keep variances from growing without end.
_SHARED = (
    Parameter(0, 30),  # the level
    Parameter(-2, 3),  # each further input in a term
    Parameter(-1.5, 3),  # each further degree
    Parameter(0, 1.5, most=0),  # log a!: the faster decay of entire functions
    Parameter(0, 1.5, most=0),  # log a: the slower decay of functions with kinks
    Parameter(0, 1.5, most=2),  # log (number of inputs)!
    Parameter(0, 1.5, most=2),  # the log multinomial coefficient, as for a function of a sum
)
_RELEVANCE = Parameter(0, 2.5)
_DECAY = Parameter(0, 1)
_PARITY = Parameter(0, 1)
# The features that are not sums over the axes.
JOINT_FEATURES = slice(5, 7)


def _own_axes(dim: int) -> int:
    return dim if dim <= MAX_DISTINCT_AXES else 1


def hyperprior(dim: int) -> np.ndarray:
    """The mean, spread and upper bound of every parameter: ``(3, P)``."""
    own = _own_axes(dim)
    return np.array([*_SHARED, *[_RELEVANCE] * dim, *[_DECAY] * own, *[_PARITY] * own]).T


def features(exponents: np.ndarray) -> np.ndarray:
    """``(K, P)``, such that the log variances are ``features @ parameters``."""
    present = exponents > 0
    further = np.maximum(exponents - 1, 0)
    inputs = present.sum(axis=1)
    log_factorial = gammaln(exponents + 1).sum(axis=1)
    shared = [
        np.ones(len(exponents)),
        inputs - 1,
        further.sum(axis=1),
        log_factorial,
        np.log1p(further).sum(axis=1),
        gammaln(inputs + 1),
        gammaln(exponents.sum(axis=1) + 1) - log_factorial,
    ]
    own = [further, further % 2]
    if exponents.shape[1] > MAX_DISTINCT_AXES:
        own = [columns.sum(axis=1) for columns in own]
    return np.column_stack([*shared, present, *own])


def with_likelier_parity(parameters: np.ndarray, dim: int) -> np.ndarray:
    """The parameters that give every exponent the variance it would have with the likelier parity.

    A term needs those below it, so the vanishing terms of an even or odd function must not stop a
    search.
    """
    own = _own_axes(dim)
    relevance = slice(len(_SHARED), len(_SHARED) + dim)
    result = parameters.copy()
    result[relevance] += np.maximum(parameters[-own:], 0)
    result[-own:] = 0
    return result


def first_guesses(exponents: np.ndarray) -> np.ndarray:
    """Parameters ``(8, P)`` to start from, as a level and a fall of log variance per degree.

    Three have a fast decay, at several levels of noise. From those alone a wavy function would look
    like noise, so three more have decays that span the terms. So would a plane whose slopes
    all but cancel, as on correlated inputs, so two have huge linear terms and little else.
    """
    top = max(2, exponents.sum(axis=1).max(initial=0))
    smooth = [(0, 2), (8, 2), (16, 4)]
    wavy = [(0, 4 / top), (5, 14 / top), (12, 40 / top)]
    planar = [(24, 12), (40, 20)]
    levels, falls = np.array(smooth + wavy + planar).T
    guesses = np.tile(hyperprior(exponents.shape[1])[0], (len(levels), 1))
    guesses[:, 0] = levels
    guesses[:, 1:3] = -falls[:, None]
    return guesses
