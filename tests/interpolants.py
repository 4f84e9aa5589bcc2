"""Piecewise models built in NumPy: interpolants without overlap, which need no compiled search."""

import numpy as np
from numpy.polynomial import chebyshev

import jaxreg
from jaxreg._model.piecewise import Layout
from jaxreg._model.tree import Extent, Tree

DEGREE = 7
# One size for all models of a dimension, so that they share their compiled code.
LEAVES = {1: 64, 2: 512, 3: 64}
DEPTH = 40


def _series(f, box):
    nodes, dim = chebyshev.chebpts1(DEGREE + 1), box.shape[1]
    t = np.stack(np.meshgrid(*[nodes] * dim, indexing="ij"), axis=-1)
    series = f(box[0] + (t + 1) / 2 * (box[1] - box[0]))
    inverse = np.linalg.inv(chebyshev.chebvander(nodes, DEGREE))
    for axis in range(dim):
        series = np.moveaxis(np.tensordot(inverse, series, (1, axis)), 0, axis)
    return series


def interpolant(f, dim, tol, domain=(-1, 1), depth=DEPTH):
    """Halve each axis until the last two coefficients along it are within ``tol``."""
    boxes, depths = [np.outer(domain, np.ones(dim))], [0]
    child, halved, errors, pool = [], [], [], []
    for box, level in zip(boxes, depths, strict=True):  # Both grow on the way.
        series = _series(f, box)
        tails = np.array([np.abs(series.take([-2, -1], axis)).sum() for axis in range(dim)])
        halved.append((tails > tol) & (level < depth))
        axes = np.flatnonzero(halved[-1])
        child.append(len(boxes) if len(axes) else 0)
        errors.append(0 if len(axes) else max(tails.max(), 1e-16))
        if not len(axes):
            pool.append(series.reshape(-1, *series.shape[dim:]))
            continue
        for place in range(2 ** len(axes)):
            half = box.copy()
            half[1 - (place >> np.arange(len(axes)) & 1), axes] = box.mean(axis=0)[axes]
            boxes.append(half)
            depths.append(level + 1)

    def padded(array, size=2 * LEAVES[dim], fill=0):
        array = np.asarray(array)
        array = array.astype(np.int32) if array.dtype.kind == "i" else array
        widths = [(0, size - len(array))] + [(0, 0)] * (array.ndim - 1)
        return np.pad(array, widths, constant_values=fill)

    terms = np.indices([DEGREE + 1] * dim).reshape(dim, -1).T
    slots, child = LEAVES[dim] * len(terms), padded(child, fill=-1)
    size = len(terms) * (child == 0).astype(np.int32)
    tree = Tree(
        child=child,
        halved=padded(halved),
        bounds=padded(boxes),
        window=padded(boxes, fill=(0, 1)) + np.where(child < 0, 1, 0)[:, None, None] * boxes[0],
        bare=child == 0,
        degrees=np.full((len(child), dim), DEGREE, np.int32),
        offset=size.cumsum(dtype=np.int32) - size,
        size=size,
        prior=np.zeros((len(child), 1 + dim)),
        error=padded(errors),
        share=np.zeros(len(child)),
        outside=np.zeros(len(child), bool),
        exponents=padded(np.tile(terms, (len(pool), 1)), slots),
    )
    extent = Extent(DEGREE, len(terms), DEPTH, LEAVES[dim])
    layout = Layout(np.inf, extent, (0,) * dim, False, True, False, dim == 1, samples=1)
    parts = tree, padded(np.concatenate(pool), slots), np.array(tol)
    return jaxreg.PiecewisePolynomial.tree_unflatten(layout, parts)
