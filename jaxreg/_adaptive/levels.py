"""The steps of a search: start at the root, fit the waiting boxes, move a level down."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._adaptive import oracle
from jaxreg._adaptive.box import Measures, measure
from jaxreg._adaptive.gridded import Gridded
from jaxreg._adaptive.plan import LOOKAHEAD, Plan
from jaxreg._adaptive.scattered import Scattered
from jaxreg._adaptive.state import (
    Boxes,
    Fit,
    Goal,
    State,
    in_blocks,
    indices,
    owner,
    pick,
    running_sum,
    select,
)
from jaxreg._adaptive.tiles import open_ended
from jaxreg._adaptive.tree import Tree, middle
from jaxreg._basis.ranked import Terms, ranked_terms
from jaxreg._core.chunks import chunk_rows, side_by_side
from jaxreg._core.linalg import take

Source: TypeAlias = Scattered | Gridded

# A box this far above the tolerance may be seeing a kink just beyond a face.
_RETRY_FACTOR = 10


def over_groups(f: Any, source: Source, *args: Array) -> Any:
    """``f(source, *args)`` for each group of outputs, which is axis 1 of ``args``."""

    def one(y: Array, w: Any, *args: Array) -> Any:
        return f(source._replace(y=y, w=w), *args)

    operands: tuple[Any, ...] = source.y, source.w, *args
    if source.y.shape[1] > 1:
        return jax.vmap(one, in_axes=1)(*operands)
    return jax.tree.map(lambda a: a[None], one(*jax.tree.map(lambda a: a[:, 0], operands)))


def block_size(plan: Plan, source: Source, terms: Terms) -> int:
    """How many boxes are fitted side by side."""
    floats = source.floats_per_box(plan, terms) * source.y.shape[1]
    return min(chunk_rows(floats, minimum=1), plan.boxes)


def size_class(plan: Plan, limit: Array) -> Array:
    """The first class whose top degree is at least ``limit``."""
    tops = np.array(plan.classes, np.int32)
    return (tops[None] < limit[:, None]).sum(axis=1, dtype=jnp.int32)


def start(plan: Plan, source: Source, fixed: Tree | None) -> State:
    """A search with the root waiting. With a ``fixed`` tree it is a refit."""
    rows, first, count = source.root(plan)
    zero, no, real = jnp.int32(0), jnp.bool_(False), jnp.zeros((), source.y.dtype)
    limit = source.supported_degree(plan, count[None])[0]
    root = Boxes(
        source.domain, source.outer, zero, zero, zero, first, count, limit, no, source.outer
    )
    boxes, fits, offset = jax.tree.map(
        lambda a: jnp.broadcast_to(a, (plan.boxes, *a.shape)),
        (
            root,
            Fit(zero, jnp.zeros(source.y.shape[1], jnp.int32), no, real, real, no, real, zero),
            zero - 1,
        ),
    )
    pending = indices(plan.boxes) == 0
    if fixed is not None:
        boxes = boxes._replace(limit=jnp.minimum(boxes.limit, fixed.degree + LOOKAHEAD))
        pending &= fixed.child == 0
    pool = jnp.zeros((plan.pool, *source.y.shape[1:]), real.dtype)
    used = count if plan.grid is None else zero
    return State(boxes, fits, offset, pending, indices(2), no, rows, used, pool, zero, no)


def fit_class(
    plan: Plan, number: int, source: Source, goal: Goal, fixed: Tree | None, state: State
) -> State:
    """Fit all waiting boxes of one size class, a block at a time under ``vmap``."""
    terms = ranked_terms(plan.dim, plan.classes[number], plan.p)

    def fit_box(index: Array) -> tuple[Array, Fit]:
        box, degrees = pick(state.boxes, index), indices(terms.top + 1)
        if fixed is not None:
            wanted = jnp.clip(box.limit, 0, take(fixed.degree, index))
            degrees = jnp.maximum(wanted - LOOKAHEAD, 0) + indices(2 * LOOKAHEAD + 1)

        def group(source: Source) -> tuple[Array, Measures]:
            operator = source.operator(plan, terms, state.rows, box)
            return measure(operator, terms, box, degrees, source.y.shape[1], goal)

        series, groups = over_groups(group, source)
        if fixed is None:
            choice, fit = oracle.choose(plan, goal, degrees, groups)
        else:
            choice, fit = oracle.hold(goal, degrees, groups, take(fixed.degree, index))
        return take(series, (indices(len(choice)), slice(None), choice)).swapaxes(0, 1), fit

    def step(index: Array, real: Array, carry: Any) -> Any:
        fits, offset, pool, used = carry
        series, fit = side_by_side(fit_box, index)
        store = real & (fit.passed | ~state.retrying)
        size = jnp.where(store, jnp.maximum(terms.size(fit.degree), 1), 0)
        stop = used + running_sum(size)
        place = (stop - size)[:, None] + indices(len(terms))[None]
        pool = pool.at[jnp.where(place < stop[:, None], place, plan.pool)].set(series, mode="drop")
        target = jnp.where(store, index, plan.boxes)
        fits = jax.tree.map(lambda a, b: a.at[target].set(b, mode="drop"), fits, fit)
        offset = offset.at[target].set(jnp.where(stop <= plan.pool, stop - size, -1), mode="drop")
        return fits, offset, pool, jnp.minimum(stop[-1], plan.pool)

    chosen = state.pending & (size_class(plan, state.boxes.limit) == number)
    carry = state.fits, state.offset, state.pool, state.pool_used
    fits, offset, pool, used = in_blocks(chosen, block_size(plan, source, terms), step, carry)
    exhausted = state.exhausted | (chosen & (offset < 0)).any()
    return state._replace(fits=fits, offset=offset, pool=pool, pool_used=used, exhausted=exhausted)


def _window(source: Source, bounds: Array, wanted: Array, parent: Array) -> Array:
    """``wanted`` within the parent's window, and out to it at the boundary of the domain."""
    lower, upper = open_ended(bounds, source.domain)
    lower = jnp.maximum(jnp.minimum(wanted[:, 0], lower), parent[:, 0])
    return jnp.stack([lower, jnp.minimum(jnp.maximum(wanted[:, 1], upper), parent[:, 1])], axis=1)


def _without_overlap(bounds: Array) -> Array:
    """The bounds, with room for the rounding of samples that lie on a face."""
    slack = 1e-5 * (bounds[:, 1] - bounds[:, 0])
    return jnp.stack([bounds[:, 0] - slack, bounds[:, 1] + slack], axis=1)


def _second_attempts(plan: Plan, source: Source, goal: Goal, state: State, level: Array) -> State:
    """Queue boxes to be fitted again without overlap, or settle the attempts just made.

    Where an attempt needs a dense factorisation, only boxes that converge slowly get one.
    """
    boxes, fits = state.boxes, state.fits
    slow = fits.rough | (fits.predicted > plan.fanout * len(plan.terms)) | bool(plan.grid)
    suspect = slow & ~fits.passed & (fits.error > _RETRY_FACTOR * goal.tol)
    retry = level & suspect & (boxes.depth > 0) & (state.offset >= 0)
    retry &= goal.validated & ~state.retrying
    # An attempt that failed has left the first fit in place, which needs its window back.
    bare = retry | (boxes.bare & fits.passed)
    narrow = _window(source, boxes.bounds, _without_overlap(boxes.bounds), boxes.wide)
    boxes = boxes._replace(bare=bare, window=select(bare, narrow, boxes.wide))
    return state._replace(boxes=boxes, pending=retry, retrying=retry.any())


def _halve(plan: Plan, state: State, split: Array) -> tuple[State, Array]:
    """Append the children of the ``split`` boxes, as far as there is room, and mark them."""
    boxes, number, first = state.boxes, indices(plan.boxes), state.level[1]
    ends = running_sum(split)
    room = ends <= (plan.boxes - first) // plan.fanout
    end = first + (split & room).sum(dtype=jnp.int32) * plan.fanout
    new, place = (number >= first) & (number < end), number - first
    parent = jnp.where(new, owner(ends, place // plan.fanout)[0], boxes.parent)
    whole = take(boxes.bounds, parent)
    high = (place[:, None] >> indices(plan.dim)[None]) & 1 == 1
    lower, centre, upper = whole[:, 0], middle(whole), whole[:, 1]
    halved = jnp.stack([jnp.where(high, centre, lower), jnp.where(high, upper, centre)], axis=1)
    boxes = boxes._replace(
        bounds=select(new, halved, boxes.bounds),
        parent=parent,
        child=jnp.where(split & room, first + (ends - 1) * plan.fanout, boxes.child),
        depth=jnp.where(new, take(boxes.depth, parent) + 1, boxes.depth),
    )
    level = jnp.where(state.retrying, state.level, jnp.stack([first, end]))
    exhausted = state.exhausted | (split & ~room).any()
    return state._replace(boxes=boxes, level=level, exhausted=exhausted), new


def advance(plan: Plan, source: Source, goal: Goal, fixed: Tree | None, state: State) -> State:
    """After a round of fits, queue a second attempt for some boxes, or else the next level."""
    number = indices(plan.boxes)
    level = (number >= state.level[0]) & (number < state.level[1])
    if fixed is None:
        state = _second_attempts(plan, source, goal, state, level)
        state, new = _halve(plan, state, oracle.worth_halving(plan, state, level) & ~state.retrying)
        boxes, above = state.boxes, pick(state.fits, state.boxes.parent)
        wide = source.widen(plan, boxes.bounds, above.own)
        wanted = jnp.where(goal.validated, wide, _without_overlap(boxes.bounds))
        window = _window(source, boxes.bounds, wanted, take(boxes.window, boxes.parent))
        # Under a box that passed, only a lower degree could pay.
        cap = jnp.where(above.passed, above.degree + LOOKAHEAD, plan.terms.top)
        retry, wants_fit = state.pending, new
    else:
        state, new = _halve(plan, state, level & (fixed.child > 0))
        boxes, window, cap = state.boxes, fixed.window, fixed.degree + LOOKAHEAD
        retry, wants_fit = jnp.zeros_like(new), new & (fixed.child == 0)
    window, wide = select(new, (window, window), (boxes.window, boxes.wide))
    state = state._replace(boxes=boxes._replace(window=window, wide=wide))
    state, listed = source.assign(plan, state, new)
    limit = jnp.minimum(source.supported_degree(plan, state.boxes.length), cap)
    return state._replace(
        boxes=state.boxes._replace(limit=jnp.where(new, limit, boxes.limit)),
        pending=retry | (wants_fit & listed),
        exhausted=state.exhausted | (new & ~listed).any(),
    )


def unfinished(state: State) -> Array:
    """Whether the deepest level has boxes."""
    return state.level[0] < state.level[1]
