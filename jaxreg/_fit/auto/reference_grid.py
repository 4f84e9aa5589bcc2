"""A Bayesian fit to a grid, axis by axis, and how far least-squares fits are from it.

Where the prior variance is a product over the axes, so is the covariance of the values, and one
small SVD per axis diagonalises it. That affords every term of a box of degrees.
"""

import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from jaxreg._basis.evaluate import contract_axes
from jaxreg._basis.recurrence import classical, tabulate
from jaxreg._bayes import prior
from jaxreg._bayes.backend import fetch, in_place
from jaxreg._bayes.data import Data
from jaxreg._bayes.evidence import Belief, Likelihood, learn
from jaxreg._bayes.mode import ON_HOST
from jaxreg._bayes.outputs import Outputs
from jaxreg._bayes.terms import degree_caps
from jaxreg._core.convert import AnyArray, namespace
from jaxreg._core.lapack import qr, qr_triangle, svd
from jaxreg._fit.auto.reference import (
    Verdict,
    count_usable,
    least_error,
    significant_terms,
)
from jaxreg._input.task import Task
from jaxreg._least_squares.factor import Kronecker, Triangular, kronecker_conditions

_FIRST_DEGREE = 32
_FIRST_TERMS = 2**14
_MAX_TERMS = 2**19
_MAX_DIM = 6
_MAX_LINES = 50_000


def suits_grid(task: Task) -> bool:
    """Whether the samples are a plain grid whose box of terms is affordable."""
    samples = task.samples
    return task.is_plain_grid and 1 < samples.dim <= _MAX_DIM and max(samples.shape) <= _MAX_LINES


def _contract(matrices: Sequence[np.ndarray], box: np.ndarray) -> np.ndarray:
    """`contract_axes` for a single output."""
    return np.asarray(contract_axes(matrices, box[..., None]))[..., 0]


class _Projector(NamedTuple):
    """An `evidence.Projector`. For ``A V^1/2 = U S Z^T``, it is ``S (S^2 + I)^-1/2 Z^T``."""

    gain: np.ndarray  # the diagonal factor, over the box
    vts: Sequence[np.ndarray]  # Z^T, axis by axis

    def project(self, columns: AnyArray) -> np.ndarray:
        box = columns.reshape(*(vt.shape[1] for vt in self.vts), -1)
        rotated = np.asarray(contract_axes(self.vts, box))
        return (self.gain[..., None] * rotated).reshape(self.gain.size, -1)


def _posterior(
    triangles: Sequence[np.ndarray], values: np.ndarray, rest: float, count: int, logs: AnyArray
) -> Belief[_Projector]:
    """`evidence.posterior_given`, where A is the Kronecker product of ``triangles``.

    The SVD of ``A V^1/2`` is the product of those of the axes, and makes C diagonal: ``S^2 + I``.
    """
    box = np.reshape(logs, [triangle.shape[1] for triangle in triangles])
    # The log variances are a sum over the axes, so the edges of the box tell them all.
    edges = [np.moveaxis(box, i, 0).reshape(n, -1)[:, 0] for i, n in enumerate(box.shape)]
    scaled = [r * np.exp((edge - logs[0]) / 2) for r, edge in zip(triangles, edges, strict=True)]
    us, singular, vts = zip(*map(svd, scaled), strict=True)
    signal = np.exp(logs[0] / 2) * reduce(np.multiply.outer, singular)
    total = np.hypot(signal, 1)
    gain = signal / total
    whitened = _contract([u.T for u in us], values) / total
    misfit = np.square(whitened).sum() + rest
    return Belief(
        np.log(total).sum() + count * np.log(misfit) / 2,
        misfit / count,
        _contract([vt.T for vt in vts], gain * whitened).ravel(),
        _contract([np.square(vt.T) for vt in vts], np.square(gain)).ravel(),
        whitened.ravel(),
        _Projector(gain, vts),
    )


def _within(degrees: np.ndarray, size: int) -> np.ndarray:
    """Lower the highest degrees until their box has at most ``size`` terms."""
    while math.prod((degrees + 1).tolist()) > size:
        degrees = np.minimum(degrees, degrees.max() - 1)
    return degrees


def _lines(data: Data, shape: tuple[int, ...]) -> list[AnyArray]:
    """The coordinates along each axis."""
    points = data.t.reshape(*shape, -1)
    return [points[..., i].swapaxes(i, 0).reshape(n, -1)[:, 0] for i, n in enumerate(shape)]


def _table(basis: str, degree: int, line: AnyArray) -> AnyArray:
    """The values ``(n, degree + 1)`` of a classical basis."""
    return tabulate(classical(basis, degree), line[None])[:, 0].T


@in_place("shape", "degrees")
def _reduce(
    data: Data, *, shape: tuple[int, ...], degrees: tuple[int, ...]
) -> tuple[Sequence[AnyArray], AnyArray, AnyArray]:
    """The triangle of each axis, the values rotated to match, and the squares that are left.

    Unlike `separable.factor_grid` it drops no column, as the prior decides those that are unstable.
    """
    xp = namespace(data)

    def orthonormal(line: AnyArray, degree: int) -> AnyArray:
        width = xp.ptp(line)
        t = (2 * line - line.min() - line.max()) / xp.where(width > 0, width, 1)
        norms = np.sqrt(np.arange(1, 2 * degree + 2, 2, dtype=line.dtype))
        return _table("legendre", degree, t) * norms[None]

    qs, triangles = zip(*map(qr, map(orthonormal, _lines(data, shape), degrees)), strict=True)
    y = data.y.reshape(*shape, 1)
    rotated = contract_axes([q.T for q in qs], y)
    return triangles, rotated[..., 0], xp.square(y - contract_axes(qs, rotated)).sum()


@in_place("shape", "degrees")
def _chebyshev_triangles(
    data: Data, *, shape: tuple[int, ...], degrees: tuple[int, ...]
) -> list[AnyArray]:
    axes = zip(degrees, _lines(data, shape), strict=True)
    return [qr_triangle(_table("chebyshev", degree, line)) for degree, line in axes]


class GridReference:
    """The reference for one output on a grid, in the Legendre basis of the grid's own box."""

    def __init__(self, output: Outputs, shape: tuple[int, ...]) -> None:
        self._output = output
        self._shape = shape
        self.count = output.count
        distinct = output.distinct
        caps = degree_caps(distinct)
        guesses = np.empty(0)
        degrees = _within(np.minimum(distinct - 1, _FIRST_DEGREE), _FIRST_TERMS)
        while True:
            guesses, short = self._learn(degrees, guesses)
            wider = _within(np.where(short, np.minimum(2 * degrees, caps), degrees), _MAX_TERMS)
            if (wider <= degrees).all() or (wider < degrees).any():
                break
            degrees = wider
        self.caps = np.minimum(distinct - 1, degrees)
        # The fit is made in the Chebyshev basis, so its rank depends on the conditions there.
        uppers = _chebyshev_triangles(output.data, shape=shape, degrees=tuple(self.caps.tolist()))
        self._conditions = [Triangular(r.T).leading_conditions().high for r in fetch(uppers)]

    def _learn(self, degrees: np.ndarray, guesses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fit a box of terms. Return the prior's parameters, and the axes that need more."""
        shape = tuple(degrees + 1)
        count = self._output.count
        reduced = _reduce(self._output.data, shape=self._shape, degrees=tuple(degrees.tolist()))
        self._triangles, self._rotated, squares = fetch(reduced)
        rest = float(squares + self._output.summary.rounding)
        posterior = partial(_posterior, self._triangles, self._rotated, rest, count)

        exponents = np.indices(shape).reshape(len(shape), -1).T
        features = prior.features(exponents)
        features[:, prior.JOINT_FEATURES] = 0
        hyperprior = prior.hyperprior(len(shape))
        likelihood = Likelihood(posterior, np.array(count), features, hyperprior, ON_HOST)
        guesses = guesses if len(guesses) else prior.first_guesses(exponents)
        parameters = np.asarray(learn(likelihood, guesses)[0])
        belief = posterior(features @ parameters)
        self._series = (np.exp(features @ parameters / 2) * belief.mean).reshape(shape)
        self._least = least_error(belief, self._output)
        self.significant = significant_terms(exponents, self._series.ravel(), belief)
        return parameters[None], belief.resolved @ (exponents >= degrees - 1) > 0.1

    def judge(self, exponents: np.ndarray, sizes: np.ndarray) -> Verdict:
        """Compare the fits on the first ``sizes`` terms with the reference, over the box."""
        conditions = kronecker_conditions(self._conditions, list(exponents.T))
        usable = count_usable(conditions, self._output.data.eps)
        errors = np.full(len(sizes), np.inf)
        for link in np.flatnonzero(sizes <= usable):
            terms = tuple(exponents[: sizes[link]].T)
            z = np.zeros([powers.max() + 1 for powers in terms])
            z[terms] = self._rotated[terms]
            blocks = zip(self._triangles, z.shape, strict=True)
            factor = Kronecker([Triangular(r[:n, :n].T).inverted() for r, n in blocks])
            # The basis is orthonormal over the box, so the gap is that of the coefficients.
            gap = self._series.copy()
            gap[tuple(map(slice, z.shape))] -= factor.backward(z[..., None])[..., 0]
            errors[link] = np.sqrt(np.square(gap).sum() + self._least)
        return Verdict(errors, np.zeros(len(exponents), bool))
