"""From a finished search to a tree: undo splits that did not pay, and pack what is left."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._adaptive.plan import Plan
from jaxreg._adaptive.state import State, indices, owner, pick, running_sum, select
from jaxreg._adaptive.tree import Tree
from jaxreg._core.chunks import side_by_side
from jaxreg._core.linalg import take

# A smooth box refuses children that lower the loss if one of them is this much less certain.
_WILD_FACTOR = 10


class _Subtree(NamedTuple):
    size: Array
    failures: Array
    loss: Array
    error: Array
    known_error: Array  # without the leaves whose error is unknown


def _upwards(state: State, step: Any, carry: Any) -> Any:
    """Fold ``step(children, parents, carry)`` over the levels, from the deepest one up."""
    depth, deepest = state.boxes.depth, state.boxes.depth.max()

    def level(rise: Array, carry: Any) -> Any:
        parents = (depth == deepest - rise - 1) & (state.boxes.child > 0)
        return step(depth == deepest - rise, parents, carry)

    return lax.fori_loop(jnp.int32(0), deepest, level, carry)


def leaves_after_pruning(plan: Plan, state: State) -> tuple[Array, Array]:
    """Which boxes remain, and which of those are leaves.

    A box that passed keeps its children if they all pass with fewer coefficients. One that failed
    keeps them if they all pass, halve the error, or lower the loss with no wild leaf among them.
    """
    boxes, fits, stored = state.boxes, state.fits, state.offset >= 0
    # A box with too few samples to judge is taken to be as good as its parent, and no better.
    share = fits.own.astype(fits.loss.dtype) / take(fits.own, boxes.parent).astype(fits.loss.dtype)
    loss = jnp.where(jnp.isnan(fits.loss), share * take(fits.loss, boxes.parent), fits.loss)
    own = _Subtree(
        jnp.maximum(plan.terms.size(fits.degree), 1),
        (~fits.passed | ~stored).astype(jnp.int32),
        jnp.where(stored, loss, jnp.inf),
        jnp.where(stored, fits.error, jnp.inf),
        jnp.where(stored & jnp.isfinite(fits.error), fits.error, 0),
    )

    def step(children: Array, parents: Array, carry: Any) -> Any:
        best, split = carry
        target = jnp.where(children, boxes.parent, plan.boxes)
        sums = [jnp.zeros_like(a).at[target].add(a, mode="drop") for a in best[:3]]
        maxima = [jnp.zeros_like(a).at[target].max(a, mode="drop") for a in best[3:]]
        below = _Subtree(*sums, *maxima)
        closer = (below.loss < own.loss) & (
            fits.rough | (below.known_error <= _WILD_FACTOR * own.error)
        )
        better = (below.failures == 0) | closer | (2 * below.error < own.error)
        cheaper = (below.failures == 0) & (below.size < own.size)
        keep = parents & jnp.where(fits.passed, cheaper, better)
        return select(keep, below, best), split | keep

    split = _upwards(state, step, (own, jnp.zeros_like(stored)))[1]
    root = indices(plan.boxes) == 0

    def descend(_: Array, alive: Array) -> Array:
        return root | ((boxes.depth > 0) & take(alive & split, boxes.parent))

    alive = lax.fori_loop(jnp.int32(0), boxes.depth.max(), descend, root)
    return alive, alive & ~split


def donors(plan: Plan, state: State, leaves: Array, degree: Array) -> Array:
    """For each leaf, the leaf whose coefficients it takes: itself, unless it has no samples.

    An empty leaf becomes a constant, the mean level of the best-sampled leaf near it. ``degree``
    is that of one group of outputs. The result is -1 if no leaf has samples.
    """
    boxes, number = state.boxes, indices(plan.boxes)
    fitted = leaves & (degree >= 0) & (state.offset >= 0)

    def rise(children: Array, parents: Array, donor: Array) -> Array:
        target = jnp.where(children, boxes.parent, plan.boxes)
        own = jnp.where(donor >= 0, take(state.fits.own, jnp.maximum(donor, 0)), -1)
        most = jnp.full_like(own, -1).at[target].max(own, mode="drop")
        offer = jnp.where(own == take(most, boxes.parent), donor, -1)
        best = jnp.full_like(donor, -1).at[target].max(offer, mode="drop")
        return jnp.where(parents & ~leaves, best, donor)

    def inherit(_: Array, donor: Array) -> Array:
        return jnp.where(donor < 0, take(donor, boxes.parent), donor)

    donor = _upwards(state, rise, jnp.where(fitted, number, -1))
    return lax.fori_loop(jnp.int32(0), boxes.depth.max(), inherit, donor)


def compact(plan: Plan, state: State, alive: Array, leaves: Array) -> tuple[Tree, Array]:
    """The tree of the remaining boxes, and each one's number in the search."""
    ends, number = running_sum(alive), indices(plan.boxes)
    old, used = jnp.where(number < ends[-1], owner(ends, number)[0], 0), number < ends[-1]
    boxes, fits, leaf = pick(state.boxes, old), pick(state.fits, old), used & take(leaves, old)
    child = jnp.where(used, jnp.where(leaf, 0, take(ends, boxes.child) - 1), -1)
    degree = jnp.where(leaf, jnp.maximum(fits.degree, 0), 0)
    size = jnp.where(leaf, plan.terms.size(degree), 0)
    offset, error = running_sum(size) - size, jnp.where(leaf, fits.error, 0)
    return Tree(child, boxes.bounds, boxes.window, leaf & boxes.bare, degree, offset, error), old


def pool_sources(plan: Plan, state: State, tree: Tree, old: Array, leaves: Array) -> Array:
    """For each entry and group of the tree's pool, its row in the search's pool: ``(P, G)``.

    It is -1 for an entry that is zero; all are, for a group without samples.
    """
    size = jnp.where(tree.child == 0, plan.terms.size(tree.degree), 0)
    leaf, term = owner(tree.offset + size, indices(plan.pool))
    box = take(old, leaf)

    def group(degree: Array) -> Array:
        giver = take(donors(plan, state, leaves, degree), box)
        held = jnp.where(giver == box, plan.terms.size(take(degree, box)), 1)
        used = (term < held) & (term < take(size, leaf)) & (giver >= 0)
        return jnp.where(used, take(state.offset, jnp.maximum(giver, 0)) + term, -1)

    return side_by_side(group, state.fits.degrees.T).T
