"""Prune: undo the splits that did not pay, and pack what is left into a tree."""

from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxreg._adaptive.base.plan import Plan, size_classes
from jaxreg._adaptive.base.state import Box, Fit, Goal, State
from jaxreg._adaptive.box.outputs import gain_in_likelihood
from jaxreg._adaptive.box.score import ratio
from jaxreg._adaptive.run.blocks import Slotted
from jaxreg._adaptive.run.steps import Runner
from jaxreg._basis.listed import list_ball
from jaxreg._core.control import fori_loop
from jaxreg._core.convert import namespace
from jaxreg._core.ragged import indices, owner, pick, running_sum, select, sum_by
from jaxreg._model.tree import Tree


class Pruned(NamedTuple):
    """For each box of a search."""

    alive: Array  # whether no ancestor is a leaf
    split: Array  # whether it is alive and keeps its children
    unresolved: Array  # whether no partition meets the tolerance, of it or of any ancestor


class _Cost(NamedTuple):
    """Sums over the leaves of a partition of each box."""

    failures: Array  # leaves that miss the tolerance
    terms: Array
    loss: Array  # (G, M)


def _cost_as_leaf(state: State) -> _Cost:
    xp = namespace(state)
    fits = state.fits
    parent_weight, parent_loss = pick((fits.weight, fits.loss), state.boxes.parent)
    # A box with too few samples to judge is taken to be as good as its parent, and no better.
    share = ratio(fits.weight, parent_weight)[..., None]
    inherited = share * xp.where(share > 0, parent_loss, 0)
    loss = xp.where(fits.loss < np.inf, fits.loss, inherited)
    return _Cost((~fits.passed).astype(loss.dtype), fits.size.astype(loss.dtype), loss)


def _for_fewer_readings(cost: _Cost, samples: Array, goal: Goal) -> _Cost:
    """The cost of a box's partition if every s of its N samples count as one reading.

    Akaike's criterion for K terms is then ``log(loss) + 2 s K / N``, of which cross-validation has
    paid the part with s = 1. With more terms than readings, even an exact fit shows nothing.
    """
    xp = namespace(cost)
    unpaid = (goal.smoothing - 1) * cost.terms / xp.maximum(samples, 1).astype(cost.terms.dtype)
    factor = xp.exp(2 * unpaid)[:, None, None]
    return cost._replace(
        failures=xp.where(unpaid < 1, cost.failures, 1 + cost.failures),
        loss=xp.where(unpaid[:, None, None] < 1, cost.loss * factor, np.inf),
    )


def _split_pays(leaf: _Cost, children: _Cost, weight: Array) -> Array:
    """Meeting the tolerance comes first. If both do, fewer terms win; if neither, less loss."""
    xp = namespace(leaf)
    passed = leaf.failures == 0
    children_pass = children.failures == 0
    return xp.where(
        passed,
        children_pass & (children.terms < leaf.terms),
        children_pass | (gain_in_likelihood(leaf.loss, children.loss, weight) > 0),
    )


def _with_all_ancestors(boxes: Box, holds: Array) -> Array:
    """Where something ``holds`` of a box, and of every box above it."""

    def descend(_: Array, so_far: Array) -> Array:
        return so_far & pick(so_far, boxes.parent)  # The root is its own parent.

    return fori_loop(boxes.depth.max(), descend, holds)


def in_any_descendant(boxes: Box, holds: Array) -> Array:
    """Where something ``holds`` of a box, or of any box below it."""

    def rise(_: Array, so_far: Array) -> Array:
        return so_far | (sum_by(boxes.parent, so_far.astype(np.int32)) > 0)

    return fori_loop(boxes.depth.max(), rise, holds)


def prune(state: State, goal: Goal, *, plan: Plan) -> Pruned:
    """From the deepest level up, keep the better of a box and its children's best partitions."""
    xp = namespace(state)
    boxes = state.boxes
    deepest = boxes.depth.max()
    as_leaf = _cost_as_leaf(state)
    judged = partial(_for_fewer_readings, samples=state.fits.own, goal=goal)

    def rise(done: Array, carry: tuple[_Cost, Array]) -> tuple[_Cost, Array]:
        best, pays = carry
        is_child = boxes.depth == deepest - done
        is_parent = (boxes.depth == deepest - done - 1) & (boxes.child > 0)
        parts = select(is_child, best, _Cost(*map(xp.zeros_like, best)))
        children = _Cost(*(sum_by(boxes.parent, part) for part in parts))
        # An output with too few samples to judge a box has no say in its parts either.
        loss = xp.where(state.fits.loss < np.inf, children.loss, as_leaf.loss)
        children = children._replace(loss=loss)
        keep = is_parent & _split_pays(judged(as_leaf), judged(children), state.fits.weight)
        return select(keep, children, best), pays | keep

    best, pays = fori_loop(deepest, rise, (as_leaf, xp.zeros_like(state.fits.passed)))
    is_root = indices(len(pays), xp) == 0
    is_below = boxes.depth > 0  # Other rows are unused.
    split = _with_all_ancestors(boxes, pays)
    return Pruned(
        alive=is_root | is_below & pick(split, boxes.parent),
        split=split,
        unresolved=(is_root | is_below) & _with_all_ancestors(boxes, best.failures > 0),
    )


def pack(state: State, pruned: Pruned, unknown: Array, *, plan: Plan) -> tuple[Tree, Fit, Array]:
    """The tree without its exponents, the fit of each of its boxes, and whether room ran out.

    Leaves that find no room become constants. Their error is infinite, as is that of the
    ``unknown`` boxes.
    """
    xp = namespace(state)
    ends = running_sum(pruned.alive)
    number = indices(plan.boxes, xp)
    used = number < ends[-1]
    old_number = xp.where(used, owner(ends, number)[0], 0)
    boxes, fits, split, unknown = pick((state.boxes, state.fits, pruned.split, unknown), old_number)
    leaf = used & ~split
    split &= used

    # Each leaf is sure of its constant. The sum of the other terms may be too large for integers.
    other_terms = xp.cumsum(xp.where(leaf, xp.maximum(fits.size - 1, 0), 0).astype(np.float32))
    has_room = leaf & (other_terms <= plan.pool - leaf.sum(dtype=np.float32))
    size = xp.where(has_room, fits.size, leaf.astype(np.int32))
    tree = Tree(
        child=xp.where(split, pick(ends, boxes.child) - 1, xp.where(leaf, np.int32(0), -1)),
        halved=boxes.halved & split[:, None],
        bounds=boxes.bounds,
        window=fits.window,
        bare=leaf & fits.bare,
        degrees=xp.where(has_room[:, None], fits.degrees, 0),
        offset=running_sum(size) - size,
        size=size,
        prior=xp.where(leaf[:, None], fits.prior, 0),
        error=xp.where(leaf & (unknown | ~has_room), np.inf, xp.zeros_like(fits.error)),
        share=xp.zeros_like(fits.error),
        outside=leaf & fits.outside,
        exponents=xp.zeros((plan.pool, plan.dim), np.int32),
    )
    return tree, fits, state.exhausted | (leaf & ~has_room).any()


def with_terms(run: Runner, tree: Tree, caps: Array) -> Tree:
    """The tree with the exponents of all leaves filled in."""
    plan = run.plan
    xp = namespace(tree)
    room = run.room_for(tree.size.max(), size_classes(plan.extent.terms))

    def terms_of(leaf: tuple[Array, ...]) -> Slotted:
        degrees, cap, offset, size = leaf
        place = indices(room, xp)
        slots = xp.where(place < size, offset + place, plan.pool)
        return Slotted(slots, list_ball(plan.shares, degrees, cap, room)[0])

    leaves = tree.degrees, caps, tree.offset, tree.size
    exponents = run.for_each(terms_of, tree.exponents, tree.size > 1, leaves, 8 * room * plan.top)
    return tree._replace(exponents=exponents)
