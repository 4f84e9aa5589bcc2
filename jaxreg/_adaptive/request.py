"""From what the user asked for to the samples and the goal that a search works with."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxreg._adaptive.method.state import Goal
from jaxreg._adaptive.run.plan import Plan
from jaxreg._adaptive.samples.source import Source, index_grid, index_points, reach
from jaxreg._core.control import stop_gradient
from jaxreg._core.convert import AnyArray, namespace
from jaxreg._input.samples import Samples, valid_weights
from jaxreg._model.tree import Tree

# In eps times the largest value, the finest tolerance that a search pursues.
FINEST_TOL = 32
# Without a tolerance, a box is left alone once this share of the digits is right.
_ENOUGH_DIGITS = 0.85


Observations = tuple[Array, Array, Array]  # points (N, dim), values (N, G, M), weights (N, G)


class Request(NamedTuple):
    """What the user asked for."""

    samples: Samples
    domain: AnyArray | None
    tol: AnyArray  # infinite for none
    validated: AnyArray | np.bool_
    fixed: Tree | None  # in a refit


class Setting(NamedTuple):
    """A request, made ready for a search."""

    source: Source
    goal: Goal
    scale: Array  # the unit of the values in the source
    unit: Array  # and that of errors: a complex one is up to sqrt(2) times that of its parts
    spoilt: Array  # (G, M): the outputs that must come out as NaN


def finite_data(samples: Samples, inside: Array) -> tuple[Observations, Array]:
    """The samples with non-finite entries replaced, and the outputs ``(G, M)`` that they spoil.

    The weights that are positive get a mean of 1, which is what the priors refer to.
    """
    xp = namespace(samples, inside)
    x, y, w = samples.grouped()
    w = xp.ones_like(y[..., 0]) if w is None else w
    bad = ~xp.isfinite(y) | ~xp.isfinite(x).all(axis=1)[:, None, None]
    valid = valid_weights(w)
    spoilt = (bad & (w != 0)[..., None]).any(axis=0) | ~valid[:, None]
    # A group with bad weights gets zeros wherever the others have samples, which any fit meets.
    others = ((w > 0) & valid[None]).any(axis=1, keepdims=True) | ~valid.any()
    w = xp.where(valid[None], xp.where(w > 0, w, 0), others.astype(w.dtype))
    w = w / stop_gradient(w).max(axis=0, keepdims=True)
    total = w.T.copy().sum(axis=1)  # NumPy sums pairwise only along rows
    w = w * ((w > 0).sum(axis=0, dtype=w.dtype) / total)[None]
    x = xp.where(xp.isfinite(x), x, inside[None])
    return (x, xp.where(bad | spoilt[None] | (w == 0)[..., None], 0, y), w), spoilt


def prepare(request: Request, *, plan: Plan) -> Setting:
    """Index the samples, and scale the values and the tolerance alike."""
    xp, samples, fixed = namespace(request), request.samples, request.fixed
    if fixed is None:
        around = samples.bounding_box()
        domain = around if request.domain is None else xp.asarray(request.domain)
        outer = xp.stack([xp.minimum(around[0], domain[0]), xp.maximum(around[1], domain[1])])
        outer = xp.clip(outer, *reach(domain)[:, None])
    else:
        domain, outer = fixed.bounds[0], fixed.window[0]
    usable = xp.isfinite(outer).all()
    anywhere = -xp.ones_like(domain[0])
    (x, y, w), spoilt = finite_data(samples, xp.where(usable, domain[0], anywhere))
    spoilt |= ~usable | ~(request.tol > 0)
    index = index_grid(samples.x, samples.lengths) if plan.grid else index_points(x, w, domain)
    y, info = xp.where(spoilt[None], 0, y), np.finfo(y.dtype)
    scale = xp.maximum(xp.abs(y).max(), info.tiny)
    unit = scale * (2**0.5 if xp.iscomplexobj(samples.y) else 1)
    predictive = xp.isinf(request.tol)
    tol = xp.where(predictive, float(info.eps) ** _ENOUGH_DIGITS, request.tol / unit)
    tol = xp.fmin(xp.fmax(tol, FINEST_TOL * info.eps), 1 / info.eps)
    goal = Goal(tol, xp.asarray(request.validated), predictive)
    return Setting(Source(x, y / scale, w, domain, outer, *index), goal, scale, unit, spoilt)
