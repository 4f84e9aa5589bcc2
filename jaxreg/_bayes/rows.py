"""The rows that a posterior is found from: the samples, with the constant term projected out."""

from jaxreg._bayes.data import Data, Summary
from jaxreg._bayes.evidence import Rows
from jaxreg._core.convert import AnyArray, namespace
from jaxreg._core.linalg import matmul, safe_sqrt
from jaxreg._solve.qr import Triangle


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
