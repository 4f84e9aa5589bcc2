"""Prune: undo the splits that did not pay, and pack what is left into a tree."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxreg._adaptive.method.score import ratio
from jaxreg._adaptive.method.state import Fit, State
from jaxreg._adaptive.run.plan import Plan, size_classes
from jaxreg._adaptive.run.steps import Runner
from jaxreg._basis.listed import list_ball
from jaxreg._core.control import fori_loop
from jaxreg._core.convert import namespace
from jaxreg._core.ragged import indices, owner, pick, put, running_sum, select, sum_by
from jaxreg._model.tree import Tree


class Pruned(NamedTuple):
    """For each box of a search."""

    alive: Array  # whether no ancestor is a leaf
    split: Array  # whether it keeps its children
    unresolved: Array  # whether neither it nor any partition of it meets the tolerance


def prune(state: State) -> Pruned:
    """From the deepest level up, keep the better of a box and the best partition of its children.

    Meeting the tolerance comes first. Then fewer terms win or, where both fail, the lower loss.
    """
    xp = namespace(state)
    boxes, fits, deepest = state.boxes, state.fits, state.boxes.depth.max()
    # A box with too few samples to judge is taken to be as good as its parent, and no better.
    share = ratio(fits.weight, pick(fits.weight, boxes.parent))
    inherited = xp.where(share > 0, share, 1) * pick(fits.loss, boxes.parent)
    loss = xp.where(fits.loss < np.inf, fits.loss, xp.where(share > 0, inherited, 0))
    own = xp.stack([(~fits.passed).astype(loss.dtype), fits.size.astype(loss.dtype), loss], axis=1)

    def rise(done: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        best, split = carry
        below = sum_by(boxes.parent, xp.where((boxes.depth == deepest - done)[:, None], best, 0))
        failures, size, total = below.T
        cheaper, closer = size < own[:, 1], total < loss
        better = xp.where(failures == 0, cheaper | ~fits.passed, closer & ~fits.passed)
        keep = (boxes.depth == deepest - done - 1) & (boxes.child > 0) & better
        return select(keep, below, best), split | keep

    best, split = fori_loop(deepest, rise, (own, xp.zeros_like(fits.passed)))
    root = indices(len(own), xp) == 0

    def descend(_: Array, marks: Array) -> Array:
        inherits = pick(marks, boxes.parent) & (boxes.depth > 0)[:, None]
        return (root[:, None] | inherits) & xp.stack([split, best[:, 0] > 0], axis=1)

    marks = fori_loop(deepest + 1, descend, xp.zeros((len(own), 2), bool))
    alive = root | (boxes.depth > 0) & pick(marks[:, 0], boxes.parent)
    return Pruned(alive, marks[:, 0], marks[:, 1])


def with_terms(run: Runner, tree: Tree, caps: Array) -> Tree:
    """The tree with the exponents of all leaves filled in."""
    plan = run.plan
    xp = namespace(tree)
    room = run.room_for(tree.size.max(), size_classes(plan.extent.terms))

    def terms_of(leaf: Array) -> tuple[Array, Array]:
        degrees, cap, offset, size = pick((tree.degrees, caps, tree.offset, tree.size), leaf)
        place = indices(room, xp)
        slots = xp.where(place < size, offset + place, plan.pool)
        return slots, list_ball(plan.shares, degrees, cap, room)[0]

    def store(exponents: Array, _: Array, terms: tuple[Array, Array]) -> Array:
        return put(exponents, *terms)

    exponents = run.for_each(terms_of, store, tree.exponents, tree.size > 1, 8 * room * plan.top)
    return tree._replace(exponents=exponents)


def pack(state: State, pruned: Pruned, *, plan: Plan) -> tuple[Tree, Fit, Array]:
    """The tree, the fit of each of its boxes, and whether room ran out.

    Leaves that find no room become constants.
    """
    xp = namespace(state)
    ends, number = running_sum(pruned.alive), indices(plan.boxes, xp)
    used = number < ends[-1]
    old = xp.where(used, owner(ends, number)[0], 0)
    boxes, fits, split = pick((state.boxes, state.fits, pruned.split), old)
    leaf, split = used & ~split, used & split
    wanted = xp.where(leaf, fits.size, 0)
    # This sum is in floats, since it is the one that may be large.
    extra = xp.cumsum(xp.maximum(wanted - 1, 0).astype(np.float32))
    fitting = leaf & (extra <= plan.pool - leaf.sum(dtype=np.float32))
    size = xp.where(fitting, wanted, leaf.astype(np.int32))
    tree = Tree(
        child=xp.where(split, pick(ends, boxes.child) - 1, xp.where(leaf, np.int32(0), -1)),
        halved=boxes.halved & split[:, None],
        bounds=boxes.bounds,
        window=fits.window,
        bare=leaf & fits.bare,
        degrees=xp.where(fitting[:, None], fits.degrees, 0),
        offset=running_sum(size) - size,
        size=size,
        prior=xp.where(leaf[:, None], fits.prior, 0),
        error=xp.where(leaf & ~fitting, np.inf, xp.zeros_like(fits.error)),
        share=xp.zeros_like(fits.error),
        outside=leaf & fits.outside,
        exponents=xp.zeros((plan.pool, plan.dim), np.int32),
    )
    return tree, fits, state.exhausted | (leaf & ~fitting).any()
