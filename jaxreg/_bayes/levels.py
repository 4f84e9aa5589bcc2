"""What the samples cannot show of an input that takes only two or three values.

The product of ``t - level`` over the levels is 0 at every sample, so the function may hold any
multiple of it. With more levels, the learnt decay says how small that multiple is. But a decay
needs two degrees of the same parity, and so four levels. With fewer, the multiple is taken to be
about as large as the variation of y. That leaves the fit as it is, and widens its error bars
between the levels.
"""

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from jaxreg._bayes.data import Data
from jaxreg._core.convert import AnyArray, namespace
from jaxreg._core.linalg import matmul

HIDDEN_DEGREE = 3


def find_levels(data: Data) -> AnyArray:
    """For each axis, three factors ``slope * (t - level) + constant``: ``(3, 3, dim)``.

    Their product is of order 1 between the levels, and 0 on an axis with more than three.
    """
    xp = namespace(data.t)
    t = data.t
    counted = data.originals[:, None]
    lowest = xp.where(counted, t, np.inf).min(axis=0)
    highest = xp.where(counted, t, -np.inf).max(axis=0)
    inner = counted & (t > lowest[None]) & (t < highest[None])
    middle = xp.where(inner, t, lowest[None]).max(axis=0)
    few = ~(inner & (t != middle[None])).any(axis=0)

    present = xp.stack([few, highest > lowest, middle > lowest])
    half_width = xp.where(highest > lowest, (highest - lowest) / 2, 1)
    slopes = xp.where(present, 1 / half_width[None], 0)
    constants = (~present & few[None]).astype(t.dtype)
    return xp.stack([slopes, xp.stack([lowest, highest, middle]), constants])


def hidden_terms(levels: AnyArray, size: AnyArray) -> AnyArray:
    """The factors of `find_levels`, with a product of that ``size``: a standard deviation."""
    first_slope = np.arange(9).reshape(3, 3, 1) == 0
    return namespace(levels, size).where(first_slope, size * levels, levels)


def hidden_values(terms: AnyArray, t: AnyArray) -> AnyArray:
    """The values ``(N, dim)`` of the `hidden_terms` at points ``(N, dim)``."""
    slopes, levels, constants = terms[:, :, None]
    return (slopes * (t[None] - levels) + constants).prod(axis=0)


def hidden_series(terms: AnyArray) -> AnyArray:
    """The Chebyshev coefficients ``(HIDDEN_DEGREE + 1, dim)`` of each axis's hidden term."""
    nodes = chebpts1(HIDDEN_DEGREE + 1)
    interpolation = np.linalg.inv(chebvander(nodes, HIDDEN_DEGREE)).astype(terms.dtype)
    return matmul(interpolation, hidden_values(terms, nodes[:, None].astype(terms.dtype)))
