"""From what the user asked for to the samples and the goal that a search works with."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxreg._adaptive.base.plan import Plan
from jaxreg._adaptive.base.state import FINEST_TOL, Goal
from jaxreg._adaptive.samples.hull import find_hull
from jaxreg._adaptive.samples.source import Source, in_use, index_grid, index_points, reach
from jaxreg._core.control import stop_gradient
from jaxreg._core.convert import AnyArray, namespace
from jaxreg._input.samples import Samples, valid_weights
from jaxreg._model.tree import Tree

# Empirical. Without a tolerance, a box is left alone once this share of the digits is right.
_ENOUGH_DIGITS = 0.85


Observations = tuple[Array, Array, Array]  # points (N, dim), values (N, G, M), weights (N, G)


class Request(NamedTuple):
    """What the user asked for."""

    samples: Samples
    domain: AnyArray | None
    tol: AnyArray  # infinite for none
    validated: AnyArray | np.bool_
    smoothing: AnyArray
    fixed: Tree | None  # in a refit


class Setting(NamedTuple):
    """A request, made ready for a search."""

    source: Source
    goal: Goal
    scale: Array  # (G, M): the units of the values in the source; with a tolerance, all the same
    unit: Array  # of errors: the largest scale, times sqrt(2) where two parts make a complex one
    spoilt: Array  # (G, M): the outputs that must come out as NaN


def _usable_weights(w: Array, valid: Array) -> Array:
    """Weights ``(N, G)`` whose positive ones have a mean of 1, as the priors assume."""
    xp = namespace(w)
    # A group with bad weights gets zeros as values wherever the others have samples, which any
    # fit meets.
    others = ((w > 0) & valid[None]).any(axis=1, keepdims=True) | ~valid.any()
    w = xp.where(valid[None], xp.where(w > 0, w, 0), others.astype(w.dtype))
    w = w / stop_gradient(w).max(axis=0, keepdims=True)  # so that the sum cannot overflow
    total = w.T.copy().sum(axis=1)  # NumPy sums pairwise only along rows
    return w * ((w > 0).sum(axis=0, dtype=w.dtype) / total)[None]


def finite_data(samples: Samples, inside: Array) -> tuple[Observations, Array]:
    """The samples with non-finite entries replaced, and the outputs ``(G, M)`` that they spoil.

    Points that are not finite are moved to the point ``inside``.
    """
    xp = namespace(samples, inside)
    x, y, w = samples.grouped()
    w = xp.ones_like(y[..., 0]) if w is None else w
    bad = ~xp.isfinite(y) | ~xp.isfinite(x).all(axis=1)[:, None, None]
    valid = valid_weights(w)
    spoilt = (bad & (w != 0)[..., None]).any(axis=0) | ~valid[:, None]
    w = _usable_weights(w, valid)
    x = xp.where(xp.isfinite(x), x, inside[None])
    y = xp.where(bad | spoilt[None] | (w == 0)[..., None], 0, y)
    return (x, y, w), spoilt


def root_box(request: Request) -> tuple[Array, Array]:
    """The bounds of the root, and its window, which takes in the samples just beyond them."""
    xp = namespace(request)
    if request.fixed is not None:
        return request.fixed.bounds[0], request.fixed.window[0]
    around = request.samples.bounding_box()
    domain = around if request.domain is None else xp.asarray(request.domain)
    both = xp.stack([xp.minimum(around[0], domain[0]), xp.maximum(around[1], domain[1])])
    return domain, xp.clip(both, *reach(domain)[:, None])


def _is_positive(value: AnyArray) -> AnyArray:
    return (value > 0) & (value < np.inf)


def _goal(request: Request, unit: Array) -> Goal:
    xp = namespace(request)
    eps = np.finfo(unit.dtype).eps
    predictive = xp.isinf(request.tol)
    tol = xp.where(predictive, float(eps) ** _ENOUGH_DIGITS, request.tol / unit)
    tol = xp.fmin(xp.fmax(tol, FINEST_TOL * eps), 1 / eps)
    smoothing = xp.where(_is_positive(request.smoothing), request.smoothing, 1)
    return Goal(tol, xp.asarray(request.validated), predictive, smoothing)


def prepare(request: Request, *, plan: Plan) -> Setting:
    """Index the samples, and scale the values and the tolerance alike."""
    xp = namespace(request)
    samples = request.samples
    domain, outer = root_box(request)
    usable = xp.isfinite(outer).all()
    anywhere = -xp.ones_like(domain[0])
    (x, y, w), spoilt = finite_data(samples, xp.where(usable, domain[0], anywhere))
    spoilt |= ~usable | ~(request.tol > 0) | ~_is_positive(request.smoothing)

    used = in_use(x, w, domain)
    y = xp.where(spoilt[None] | ~used[:, None, None], 0, y)
    scale = xp.maximum(xp.abs(y).max(axis=0), np.finfo(y.dtype).tiny)
    scale = xp.where(xp.isinf(request.tol), scale, scale.max())
    unit = scale.max() * (2**0.5 if xp.iscomplexobj(samples.y) else 1)

    hull = None
    if plan.grid:
        index = index_grid(samples.grid, samples.lengths)
    else:
        index = index_points(x, used)
        if plan.dim > 1:
            hull = find_hull(x, used, domain)
    source = Source(x, y / scale[None], w, domain, outer, hull=hull, **index)
    return Setting(source, _goal(request, unit), scale, unit, spoilt)
