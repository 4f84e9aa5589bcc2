"""Adaptive regression written the plain way: one `scipy.linalg.lstsq` per box and degree.

It is the peer in `bench.adaptive`: the same oracle and kind of test, with no shared work.
"""

import itertools

import numpy as np
import scipy.linalg
from numpy.polynomial.chebyshev import chebvander

import jaxreg


def _matrix(x, degree, window):
    t = (2 * x - window[0] - window[1]) / (window[1] - window[0])
    exponents = jaxreg.index_set(x.shape[1], degree).exponents.T
    return np.prod(
        [chebvander(c, degree)[:, e] for c, e in zip(t.T, exponents, strict=True)], axis=0
    )


class Box:
    """A box with the lowest degree that passes or, failing that, a predicted size."""

    def __init__(self, x, y, bounds, margin, tol, max_degree):
        self.bounds, self.children, dim = bounds, [], x.shape[1]
        self.window = np.clip(bounds + np.array([[-margin], [margin]]), -1, 1)
        inside = ((x >= self.window[0]) & (x <= self.window[1])).all(axis=1)
        self.x, self.y = x[inside], y[inside]
        nodes = (1 + np.cos(np.linspace(0, np.pi, max_degree + 4))) / 2
        checks = bounds[0] + np.array(list(itertools.product(nodes, repeat=dim))) * np.ptp(
            bounds, axis=0
        )
        fits, residuals, values, errors = [], [], [], []
        for degree in range(max_degree + 3):
            if 1.5 * len(jaxreg.index_set(dim, degree)) > len(self.y):
                break
            matrix = _matrix(self.x, degree, self.window)
            fits.append(scipy.linalg.lstsq(matrix, self.y)[0])
            residuals.append(np.abs(matrix @ fits[-1] - self.y).max())
            values.append(_matrix(checks, degree, self.window) @ fits[-1])
            if degree >= 2:
                errors.append(max(residuals[-3], np.abs(values[-1] - values[-3]).max()))
                if errors[-1] <= tol:
                    break
        self.degree = int(np.argmin(errors))
        self.series, self.error = fits[self.degree], errors[self.degree]
        self.passed, self.predicted = self.error <= tol, len(self.series)
        if not self.passed:
            slope, offset = np.polyfit(range(len(residuals)), np.log(residuals), 1)
            needed = max((np.log(tol) - offset) / min(slope, -1e-3), len(residuals))
            self.predicted = len(fits[-1]) * (needed / len(residuals)) ** dim

    def leaves(self):
        return [leaf for child in self.children for leaf in child.leaves()] or [self]

    def __call__(self, x):
        values = np.zeros(len(x))
        for leaf in self.leaves():
            inside = ((x >= leaf.bounds[0]) & (x <= leaf.bounds[1])).all(axis=1)
            values[inside] = _matrix(x[inside], leaf.degree, leaf.window) @ leaf.series
        return values


def fit(x, y, tol, max_degree=32):
    """The root box of a partition of [-1, 1]^dim."""
    dim = x.shape[1]
    margin = 2 * 2 / len(x) ** (1 / dim)

    def split(box):
        if len(box.y) < 50 * 2**dim:
            return
        marks = np.stack([box.bounds[0], box.bounds.mean(axis=0), box.bounds[1]])
        corners = [np.array(corner) for corner in itertools.product((0, 1), repeat=dim)]
        halves = [marks[[corner, corner + 1], range(dim)] for corner in corners]
        children = [Box(box.x, box.y, half, margin, tol, max_degree) for half in halves]
        if box.passed and sum(child.predicted for child in children) >= box.predicted:
            return
        for child in children:
            split(child)
        leaves = [leaf for child in children for leaf in child.leaves()]
        error, size = max(leaf.error for leaf in leaves), sum(len(leaf.series) for leaf in leaves)
        if (error <= tol and size < len(box.series)) if box.passed else error < box.error:
            box.children = children

    root = Box(x, y, np.array([[-1.0] * dim, [1.0] * dim]), margin, tol, max_degree)
    split(root)
    return root
