"""The rows that a posterior is found from: the samples, with the constant term projected out."""

import numpy as np

from jaxreg._bayes.data import Data, Summary
from jaxreg._bayes.evidence import Rows
from jaxreg._core.convert import AnyArray, namespace
from jaxreg._core.linalg import matmul, safe_sqrt
from jaxreg._least_squares.triangle import Triangle


def in_echelon_form(triangle: Triangle) -> Triangle:
    """The same rows on the host, reflected so that no term which repeats others starts a row.

    QR gives such a term a row that rounding has chosen. Which rows are faint, and so the course of
    a search, would then depend on the order and the units of the samples.
    """
    size = triangle.matrix.shape[1]
    rows = np.hstack(triangle[:2])
    # To take a small pivot for a repeat does no harm, so the cutoff is far above rounding.
    roundings = np.finfo(rows.dtype).eps ** 0.5 * np.linalg.norm(triangle.matrix, axis=0)
    rank = 0
    for term in range(size):
        block = rows[rank : term + 1]  # Lower rows are still 0 in this column.
        length = np.linalg.norm(block[:, term])
        if length <= roundings[term]:
            continue
        if len(block) > 1:
            mirror = block[:, term].copy()
            mirror[0] += np.copysign(length, mirror[0])
            block -= np.outer(mirror, 2 * mirror @ block / (mirror @ mirror))
            block[1:, term] = 0
        rank += 1
    return Triangle(rows[:, :size], rows[:, size:], triangle.rest)  # type: ignore[arg-type]


def rows_of(triangle: Triangle, summary: Summary) -> Rows:
    """Read the triangle of the weighted samples, whose first term is the constant.

    Its first row holds the weighted means, and the others are orthogonal to the constant.
    """
    upper, values, rest = triangle
    return Rows(
        terms=upper[1:, 1:].T,
        values=values[1:].T,
        rest=rest**2 + summary.rounding,
        freedom=summary.freedom,
        term_means=upper[0, 1:] / upper[0, 0],
        value_mean=values[0] / upper[0, 0],
    )


def centred_rows(terms: AnyArray, data: Data, summary: Summary) -> Rows:
    """The samples themselves, less their means. Unlike a wide triangle, they have a derivative."""
    xp = namespace(data)
    size = len(terms)
    columns = xp.concatenate([terms, data.y.T])
    means = matmul(columns, data.weights / summary.total_weight)
    centred = (columns - means[:, None]) * safe_sqrt(data.weights)[None]
    rest = xp.full_like(summary.variance, summary.rounding)
    return Rows(centred[:size], centred[size:], rest, summary.freedom, means[:size], means[size:])
