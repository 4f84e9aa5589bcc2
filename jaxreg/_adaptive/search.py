"""Run a search or a refit from samples to a tree.

Traced calls run the steps in one compiled loop. Concrete calls run the same steps level by
level, so that they compile only the size classes they meet, and can show progress.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._adaptive import derivative, levels, prune
from jaxreg._adaptive.gridded import Gridded, sort_axes
from jaxreg._adaptive.levels import Source
from jaxreg._adaptive.plan import Plan
from jaxreg._adaptive.scattered import Scattered
from jaxreg._adaptive.state import Goal, State, indices
from jaxreg._adaptive.tiles import reach
from jaxreg._adaptive.tree import Tree, face_gaps
from jaxreg._basis.ranked import ranked_terms
from jaxreg._core.convert import AnyArray
from jaxreg._core.kernel import per_platform
from jaxreg._core.linalg import nan_unless, take
from jaxreg._core.sharding import compiled, quickly_compiled
from jaxreg._fit.samples import Samples, valid_weights

# In eps times the largest value: the tolerance a search stops at, and the least error it claims.
FINEST_TOL = 32
_LEAST_ERROR = 2


class Request(NamedTuple):
    """What the user asked for."""

    samples: Samples
    domain: Any
    tol: Any
    validated: Any
    fixed: Tree | None


class Found(NamedTuple):
    """A finished search, and where the tree's parts are in it."""

    tree: Tree
    leaves: Array  # in the numbering of the search
    old: Array  # the search's number for each box of the tree
    entries: Array  # from `prune.pool_sources`


class Outcome(NamedTuple):
    """The model's arrays, and what a warning needs to name a cause."""

    tree: Tree
    pool: Array  # (P, columns)
    rough: Array
    own: Array
    gaps: Array
    exhausted: Array
    finest: Array
    covered: Array  # whether every output has samples in the domain


def _finite_data(samples: Samples, inside: Array) -> tuple[derivative.Data, Array]:
    """The samples with non-finite entries replaced, and the outputs ``(G, M)`` that they spoil."""
    x, y, w = samples.grouped()
    bad = ~jnp.isfinite(y) | ~jnp.isfinite(x).all(axis=1)[:, None, None]
    spoilt = (bad if w is None else bad & (w != 0)[..., None]).any(axis=0)
    if w is not None:
        valid = valid_weights(w)
        spoilt |= ~valid[:, None]
        w = jnp.where(valid[None], jnp.where(w > 0, w, 0), 1)
        w = w / lax.stop_gradient(w.max(axis=0, keepdims=True))
        bad |= (w == 0)[..., None]
    x = jnp.where(jnp.isfinite(x), x, inside[None])
    return (x, jnp.where(bad | spoilt[None], 0, y), w), spoilt


@compiled("plan")
def _begin(request: Request, *, plan: Plan) -> tuple[Source, Goal, Array, State]:
    samples, fixed = request.samples, request.fixed
    outer = samples.bounding_box()
    domain = outer if request.domain is None else request.domain
    outer = jnp.stack([jnp.minimum(outer[0], domain[0]), jnp.maximum(outer[1], domain[1])])
    outer = jnp.clip(outer, *reach(domain)[:, None]) if fixed is None else fixed.window[0]
    (x, y, w), spoilt = _finite_data(samples, domain[0])
    spoilt |= ~jnp.isfinite(domain).all() | ~(request.tol > 0)
    source: Source = Scattered(x, y, w, domain, outer)
    if plan.grid:
        source = Gridded(*sort_axes(samples.x.axes), y, None, domain, outer)
    scale = jnp.maximum(jnp.abs(y).max(), jnp.finfo(y.dtype).tiny)
    tol = jnp.fmax(request.tol / _parts(samples), FINEST_TOL * jnp.finfo(y.dtype).eps * scale)
    goal = Goal(tol, request.validated, scale)
    state = levels.start(plan, source, fixed)
    state = state._replace(level=jnp.where(spoilt.all(), 0, state.level))
    return source, goal, spoilt, state


def _parts(samples: Samples) -> float:
    """A complex error is at most this many times the larger error of its two parts."""
    return 2**0.5 if jnp.iscomplexobj(samples.y) else 1.0


@compiled("plan")
def _finish(state: State, fixed: Tree | None, *, plan: Plan) -> Found:
    if fixed is None:
        alive, leaves = prune.leaves_after_pruning(plan, state)
        tree, old = prune.compact(plan, state, alive, leaves)
    else:
        leaves, old = fixed.child == 0, indices(plan.boxes)
        error = jnp.where(state.offset >= 0, state.fits.error, jnp.inf)
        tree = fixed._replace(error=jnp.where(leaves, error, 0))
    return Found(tree, leaves, old, prune.pool_sources(plan, state, tree, old, leaves))


def _pack(pool: Array, entries: Array) -> Array:
    packed = take(pool, (jnp.maximum(entries, 0), indices(pool.shape[1])[None]))
    return jnp.where(entries[..., None] >= 0, packed, 0).reshape(len(packed), -1)


@compiled("plan")
def _gaps(found: Found, pool: Array, *, plan: Plan) -> Array:
    terms = ranked_terms(plan.dim, plan.max_degree, plan.p)
    return face_gaps(terms, plan.max_depth, found.tree, _pack(pool, found.entries))


@compiled("parts")
def _conclude(
    found: Found, state: State, goal: Goal, spoilt: Array, gaps: Array, pool: Array, *, parts: float
) -> Outcome:
    tree, eps = found.tree, jnp.finfo(pool.dtype).eps
    spoilt |= found.entries[0, :, None] < 0
    # Where neighbours disagree on a face, one of them is off by at least half the gap.
    error = parts * jnp.maximum(jnp.maximum(tree.error, gaps / 2), _LEAST_ERROR * eps * goal.scale)
    error = jnp.where(tree.child == 0, jnp.where(spoilt.any(), jnp.nan, error), 0)
    pool = nan_unless(~spoilt.ravel(), _pack(pool, found.entries))
    rough, own = take(state.fits.rough, found.old), take(state.fits.own, found.old)
    finest = parts * FINEST_TOL * eps * goal.scale
    tree, covered = tree._replace(error=error), (found.entries[0] >= 0).all()
    return Outcome(tree, pool, rough, own, gaps, state.exhausted, finest, covered)


@compiled("plan", "number")
def _fit_class(
    source: Source, goal: Goal, fixed: Tree | None, state: State, *, plan: Plan, number: int
) -> State:
    return levels.fit_class(plan, number, source, goal, fixed, state)


@compiled("plan")
def _advance(source: Source, goal: Goal, fixed: Tree | None, state: State, *, plan: Plan) -> State:
    return levels.advance(plan, source, goal, fixed, state)


@compiled("plan")
def run_traced(request: Request, *, plan: Plan) -> Outcome:
    """The whole search as one differentiable program."""

    def search(request: Request) -> tuple[Source, Goal, Array, State, Found, Array]:
        source, goal, spoilt, state = _begin(request, plan=plan)

        def round_of_fits(state: State) -> State:
            for number in range(len(plan.classes)):
                state = levels.fit_class(plan, number, source, goal, request.fixed, state)
            return levels.advance(plan, source, goal, request.fixed, state)

        state = lax.while_loop(levels.unfinished, round_of_fits, state)
        found = _finish(state, request.fixed, plan=plan)
        return source, goal, spoilt, state, found, _gaps(found, state.pool, plan=plan)

    # Searches of different data share no work, while refits of different values share most.
    batchable = search if plan.refit else jax.custom_batching.sequential_vmap(search)
    source, goal, spoilt, state, found, gaps = per_platform(batchable)(lax.stop_gradient(request))
    data = _finite_data(request.samples, source.domain[0])[0]
    pool = derivative.coefficients(data, (source, state, found.leaves), plan=plan)
    return _conclude(found, state, goal, spoilt, gaps, pool, parts=_parts(request.samples))


def run_concrete(request: Request, plan: Plan, on_round: Callable[[int, int], None]) -> Outcome:
    """The search, level by level. ``on_round`` hears each round's depth and number of boxes."""
    begin, advance, finish, face_gaps_of = (
        partial(quickly_compiled(step, "plan"), plan=plan)
        for step in (_begin, _advance, _finish, _gaps)
    )
    fit = partial(quickly_compiled(_fit_class, "plan", "number"), plan=plan)
    source, goal, spoilt, state = begin(request)
    while (level := np.asarray(state.level))[0] < level[1]:
        limits = np.asarray(state.boxes.limit)[np.asarray(state.pending)]
        on_round(int(np.asarray(state.boxes.depth)[level[0]]), len(limits))
        for number in np.unique(np.searchsorted(plan.classes, limits)).tolist():
            state = fit(source, goal, request.fixed, state, number=number)
        state = advance(source, goal, request.fixed, state)
    found = finish(state, request.fixed)
    gaps: AnyArray = np.zeros(plan.boxes, state.pool.dtype)
    if np.asarray(found.tree.bare).any():
        gaps = face_gaps_of(found, state.pool)
    return _conclude(found, state, goal, spoilt, gaps, state.pool, parts=_parts(request.samples))
