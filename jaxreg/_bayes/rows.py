"""Reduce samples to at most one row per term."""

from functools import partial

import numpy as np

from jaxreg._bayes.basis import design, factors_of
from jaxreg._bayes.data import Data
from jaxreg._bayes.evidence import Rows
from jaxreg._solve.on_host import reduce_samples
from jaxreg._solve.qr import Triangle


def rows_of(triangle: Triangle, data: Data) -> Rows:
    """Read the triangle of the weighted samples, whose first term is the constant.

    Its first row holds the weighted means, and the others are orthogonal to the constant.
    """
    upper = triangle.matrix
    values = triangle.rhs[:, 0]
    return Rows(
        terms=upper[1:, 1:].T,
        values=values[1:],
        rest=triangle.rest[0] ** 2 + data.rounding,
        freedom=data.freedom,
        term_means=upper[0, 1:] / upper[0, 0],
        value_mean=values[0] / upper[0, 0],
    )


def reduce_rows(data: Data, basis: np.ndarray, exponents: np.ndarray) -> Rows:
    """The rows of concrete data, for terms other than the constant.

    With the terms in order of falling variance the rows fall in size too, which lets Cholesky
    factor their covariance even where there is next to no noise.
    """
    with_constant = np.pad(exponents, [(1, 0), (0, 0)])
    terms_at = partial(design, basis, factors_of(with_constant))
    triangle = reduce_samples(terms_at, len(with_constant), data.t, data.y[:, None], data.weights)
    return rows_of(triangle, data)
