"""Run a search or a refit, on the host or traced, and put its result in the user's units."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array, lax

from jaxreg._adaptive.base.plan import Plan
from jaxreg._adaptive.base.state import FINEST_TOL
from jaxreg._adaptive.box.score import ratio
from jaxreg._adaptive.method import derivative, leaves, refit
from jaxreg._adaptive.method.search import Found, Measured, search
from jaxreg._adaptive.run.blocks import for_batches
from jaxreg._adaptive.run.steps import Host, Traced
from jaxreg._adaptive.samples.request import Observations, Request, finite_data
from jaxreg._core.convert import namespace
from jaxreg._core.kernel import per_platform
from jaxreg._core.linalg import nan_unless
from jaxreg._core.sharding import compiled
from jaxreg._model.tree import Tree, least_error

# Derived. In eps times the largest value, the least error that a leaf claims: evaluating rounds.
_LEAST_ERROR = 2


class Outcome(NamedTuple):
    """The model's arrays, and what a warning needs to name a cause."""

    tree: Tree
    pool: Array  # (P, columns)
    measured: Measured  # with `on_faces` in the units of y
    whole: Array  # (C,): whether the samples determine the leaf's terms
    finest: Array  # the finest tolerance that the precision allows
    covered: Array  # whether every output has samples in the domain


def on_host(request: Request, plan: Plan, on_round: Callable[[int, int], None]) -> Outcome:
    """A search or a refit, step by step."""
    run = Host(plan, on_round)
    if plan.refit:
        found = refit.solve(run, request)
        measured = refit.measure(run, found)
    else:
        found, measured = search(run, request)
    return run.keep_books(_conclude, found, measured, None)


@compiled("plan")
def traced(request: Request, *, plan: Plan) -> Outcome:
    """A search or a refit as one differentiable program."""
    run = Traced(plan, same_boxes=plan.refit)
    constant = lax.stop_gradient(request)
    if plan.refit:  # Under vmap, refits of different values share most of their work.
        found = per_platform(partial(refit.solve, run))(constant)
        measured = per_platform(partial(refit.measure, run))(found)
    else:
        found, measured = per_platform(partial(_search, run))(constant)
    data, _ = finite_data(request.samples, found.setting.source.domain[0])
    return _conclude(found, measured, data, plan=plan)


def _search(run: Traced, request: Request) -> tuple[Found, Measured]:
    return for_batches(partial(search, run))(request)


def _conclude(
    found: Found, measured: Measured, data: Observations | None, *, plan: Plan
) -> Outcome:
    """Scale back, fill the empty leaves, and mark spoilt outputs. With ``data``, differentiably."""
    setting, tree, solved, donors = found
    pool = solved.pool * setting.scale[None]
    if data is not None:
        pool = derivative.coefficients(data, (setting.source, tree, pool), plan=plan)
    covered = ((tree.child == 0)[:, None] & ~solved.empty).any(axis=0)
    spoilt = setting.spoilt | ~covered[:, None]
    pool = nan_unless(~spoilt, leaves.fill_empty(tree, pool, solved.empty, donors))
    whole = (solved.whole & ~solved.empty).all(axis=1)
    finest = FINEST_TOL * np.finfo(pool.dtype).eps * setting.unit
    return Outcome(
        tree=_with_errors(found, measured, whole, spoilt.any()),
        pool=pool.reshape(plan.pool, spoilt.size),
        measured=measured._replace(on_faces=measured.on_faces * setting.unit),
        whole=whole,
        finest=namespace(finest).maximum(finest, least_error(pool.dtype)),
        covered=covered.all(),
    )


def _with_errors(found: Found, measured: Measured, whole: Array, spoilt: Array) -> Tree:
    """The tree with each leaf's error in the units of y: the largest, or without tol the rms."""
    xp = namespace(found)
    setting = found.setting
    tree = found.tree
    fits = measured.fits
    largest = xp.maximum(fits.error, measured.on_faces)
    largest = xp.where(whole & ~fits.outside, largest, np.inf)
    outputs = setting.source.y.shape[2]
    weight = fits.weight.sum(axis=1)
    risk = (fits.risk * xp.square(setting.scale / setting.scale.max())[None]).sum(axis=(1, 2))
    rms = xp.where(weight > 0, xp.sqrt(ratio(risk, weight * outputs)), np.inf)

    error = xp.where(setting.goal.predictive, rms, largest)
    error = setting.unit * xp.maximum(error, _LEAST_ERROR * np.finfo(error.dtype).eps)
    error = xp.maximum(error, least_error(error.dtype))
    error = xp.maximum(error, tree.error)  # which `prune.pack` made infinite where it is unknown
    error = xp.where(spoilt, np.nan, error)

    leaf = tree.child == 0
    weight = xp.where(leaf, weight, 0)
    return tree._replace(
        error=xp.where(leaf, error, 0),
        share=ratio(weight, weight.sum()),
        outside=leaf & fits.outside,
    )
