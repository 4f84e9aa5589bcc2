"""Blend the pieces by a partition of unity (Aiton and Driscoll, SIAM J. Sci. Comput., 2019).

The blend is ``sum(w p) / sum(w)`` over the leaves' polynomials p. A leaf's weight w is a product of
quintic ramps, one across each of its inner faces. So a point has an *owner*, the leaf that it lies
in, and near a face also *guests*, whose ramps reach it.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core.chunks import largest
from jaxreg._core.linalg import take
from jaxreg._core.platform import settings
from jaxreg._core.ragged import count, indices, put, running_sum
from jaxreg._model.tree import Extent, Orders, Tree, child_strides, middle, open_ended

# Partial derivatives by their orders. With each of them, it holds all lower ones.
Jet: TypeAlias = dict[Orders, Array]

# It rises from 0 to 1 on [0, 1], with two derivatives that vanish at both ends.
_RAMP = np.array([6.0, -15, 10, 0, 0, 0])
RAMP_DEGREE = len(_RAMP) - 1
# A route has one bit of an int32 for each fork, and their number fits in five bits.
_MOST_FORKS = 30
_FORK_BITS = 5


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Blend:
    """How the pieces are blended."""

    # (C, 2, dim). For a leaf, how far the ramp at each face reaches to either side of that face.
    # For an inner box, how far the weights of its halves reach below and above its middle.
    ramps: Array
    orders: Orders = dataclasses.field(metadata={"static": True})  # of the pieces, before blending

    def after(self, orders: Orders) -> Orders:
        """The share of a model's ``orders`` that differentiates the blend itself."""
        return tuple(total - n for total, n in zip(orders, self.orders, strict=True))

    def of_pieces(self, wanted: Sequence[Orders]) -> dict[Orders, Orders]:
        """The orders of the `Jet` that holds ``wanted``, and for each, those of the pieces."""
        jet = sorted({lower for each in wanted for lower, _, _ in _splits(self.after(each))})
        return {each: tuple(map(sum, zip(each, self.orders, strict=True))) for each in jet}


def _splits(orders: Orders) -> Iterator[tuple[Orders, Orders, int]]:
    """The terms of Leibniz's rule: the orders of the two factors, and the binomial coefficient."""
    for first in itertools.product(*(range(n + 1) for n in orders)):
        second = tuple(n - k for n, k in zip(orders, first, strict=True))
        yield first, second, math.prod(map(math.comb, orders, first))


def product(weight: Jet, values: Jet) -> Jet:
    """The derivatives of ``weight * values``."""
    return {
        orders: reduce(jnp.add, (n * weight[a] * values[b] for a, b, n in _splits(orders)))
        for orders in values
    }


def quotient(sums: Jet, weight: Jet) -> Jet:
    """Undo `product`, from the lowest orders up."""
    values: Jet = {}
    for orders in sorted(sums):
        known = (n * weight[a] * values[b] for a, b, n in _splits(orders) if any(a))
        values[orders] = reduce(jnp.subtract, known, sums[orders]) / weight[min(weight)]
    return values


def supports(tree: Tree, blend: Blend | None) -> Array:
    """For each leaf, the box in which it has weight, which is infinite at the domain's faces."""
    lower, upper = open_ended(tree.bounds, tree.bounds[0])
    if blend is not None:
        lower = lower - blend.ramps[:, 0]
        upper = upper + blend.ramps[:, 1]
    return jnp.stack([lower, upper], axis=1)


def weights(
    tree: Tree, blend: Blend, leaf: Array, coordinates: Sequence[Array], jet: Sequence[Orders]
) -> Jet:
    """The weight of a leaf. Its ``coordinates``, one array for each axis, broadcast with it."""
    lower, upper = open_ended(take(tree.bounds, leaf), tree.bounds[0])
    ramps = take(blend.ramps, leaf)

    def along(axis: int, order: int) -> Array:
        from_lower = (coordinates[axis] - lower[..., axis]) / ramps[..., 0, axis]
        from_upper = (upper[..., axis] - coordinates[axis]) / ramps[..., 1, axis]
        # The two ramps never meet, so only the nearer one counts.
        s = jnp.clip((1 + jnp.minimum(from_lower, from_upper)) / 2, 0, 1)
        value = jnp.zeros_like(s)
        for coefficient in np.polyder(_RAMP, order).tolist():
            value = value * s + coefficient
        if not order:
            return value
        half = jnp.where(from_lower < from_upper, ramps[..., 0, axis], -ramps[..., 1, axis])
        return jnp.where((s > 0) & (s < 1), value / (2 * half) ** order, 0)

    return {each: reduce(jnp.multiply, itertools.starmap(along, enumerate(each))) for each in jet}


def _descend(
    tree: Tree, blend: Blend, depth: int, points: Array, route: Array
) -> tuple[Array, Array]:
    """The leaf at the end of each point's ``route``, and the next route, or 0 after the last.

    A *fork* is a halving at which weights from both halves may reach the point. Bit k of the route
    says whether to leave the point's own half at the k-th fork. So route 0 leads to the owner.
    """
    centres = middle(tree.bounds)
    strides = child_strides(tree.halved)
    first = jnp.where(tree.child > 0, tree.child, indices(len(tree.child)))
    reach = jnp.where(tree.halved[:, None], blend.ramps, 0)

    def step(_: int, state: Array) -> Array:
        box, forks = _unpacked(state)
        child = take(first, box)
        for axis in range(points.shape[1]):
            offset = points[:, axis] - take(centres[:, axis], box)
            below, above = (take(reach[:, side, axis], box) for side in (0, 1))
            is_fork = (-below < offset) & (offset < above) & (forks < _MOST_FORKS)
            crosses = is_fork & (route >> forks & 1 == 1)
            forks += is_fork.astype(jnp.int32)
            child += jnp.where((offset >= 0) != crosses, take(strides[:, axis], box), 0)
        return child << _FORK_BITS | forks

    leaf, forks = _unpacked(lax.fori_loop(0, depth, step, jnp.zeros_like(route)))
    # Depth first: the next route turns off at the last fork where this one did not.
    untaken = ~route & ((1 << forks) - 1)
    last = 1 << (31 - lax.clz(untaken | 1))
    return leaf, jnp.where(untaken > 0, route & (last - 1) | last, 0)


def _unpacked(state: Array) -> tuple[Array, Array]:
    """A box and a number of forks. They share an integer, or XLA would do each step twice."""
    return state >> _FORK_BITS, state & (2**_FORK_BITS - 1)


class _List(NamedTuple):
    """Integers in an array with room for more."""

    items: Array
    length: Array

    def extended(self, items: Array, chosen: Array) -> "_List":
        place = self.length + running_sum(chosen) - 1
        place = jnp.where(chosen, place, self.items.shape[0])
        return _List(put(self.items, place, items), self.length + count(chosen))


def _empty(room: int) -> _List:
    return _List(jnp.zeros(room, jnp.int32), jnp.int32(0))


def room_for_guests(dim: int, extent: Extent) -> int:
    """Per point. No ramp reaches past a neighbour, and at most ``2 ** dim`` leaves share a corner.

    The rest is for T-junctions next to a corner. All points of a chunk share their room.
    """
    return min(2 ** (dim + 1), extent.leaves)


def _block(n: int, parts: int) -> int:
    """How many items a step takes. Each step has a fixed cost, which is high on an accelerator."""
    if jax.export.is_symbolic_dim(n) or settings().accelerator:
        return n
    return max(-(-n // parts), min(n, 64))


def _find_guests(tree: Tree, blend: Blend, extent: Extent, points: Array, routes: Array) -> _List:
    """Each guest as ``leaf * n + row``, from each point's first route after that to its owner."""
    n, dim = points.shape
    size = _block(n, 32)
    reached = supports(tree, blend)

    def step(state: tuple[_List, Array, _List]) -> tuple[_List, Array, _List]:
        waiting, routes, guests = state
        place = waiting.length - 1 - indices(size)
        real = place >= 0
        rows = take(waiting.items, jnp.maximum(place, 0))
        x = take(points, rows)
        leaf, following = _descend(tree, blend, extent.depth, x, take(routes, rows))
        lower, upper = jnp.unstack(take(reached, leaf), axis=1)
        waiting = waiting._replace(length=jnp.maximum(place[-1], 0))
        return (
            waiting.extended(rows, real & (following > 0)),
            put(routes, jnp.where(real, rows, n), following),
            guests.extended(leaf * n + rows, real & ((lower <= x) & (x <= upper)).all(axis=1)),
        )

    waiting = _empty(n).extended(indices(n), routes > 0)
    start = waiting, routes, _empty(n * room_for_guests(dim, extent))
    return lax.while_loop(lambda state: state[0].length > 0, step, start)[2]


def _sum_over_leaves(
    f: Callable[[Array, Array], Jet], points: Array, owner: Array, guests: _List
) -> Jet:
    """The sum of ``f(leaf, point)`` over each point's owner and guests."""
    n = points.shape[0]
    size = _block(n, 4)
    needed = largest(guests.length)

    def add_block(sums: Jet, start: Array) -> Jet:
        place = start + indices(size)
        # Padding repeats a guest, whose polynomial is finite there.
        items = take(guests.items, jnp.maximum(jnp.minimum(place, guests.length - 1), 0))
        rows = jnp.where(place < guests.length, items % n, n)
        terms = f(items // n, take(points, items % n))
        return jax.tree.map(lambda a, b: a.at[rows].add(b, mode="drop"), sums, terms)

    def step(sums: Jet, start: Array) -> tuple[Jet, None]:
        return lax.cond(start < needed, add_block, lambda sums, _: sums, sums, start), None

    def add_all(sums: Jet) -> Jet:
        # Reverse mode needs a fixed number of steps. Those past the last guest are skipped.
        return lax.scan(step, sums, indices(-(-guests.items.shape[0] // size)) * size)[0]

    return lax.cond(needed > 0, add_all, lambda sums: sums, f(owner, points))


def at_points(
    in_leaves: Callable[..., Array],
    tree: Tree,
    blend: Blend,
    extent: Extent,
    points: Array,
    orders: tuple[Orders, ...],
) -> Array:
    """Several derivatives of the blend: ``(n, orders, M)``. ``in_leaves`` evaluates the pieces."""
    jet = blend.of_pieces(orders)

    def weight(leaf: Array, x: Array) -> Jet:
        return weights(tree, blend, leaf[:, None], jnp.split(x, x.shape[1], axis=1), list(jet))

    def weighted(leaf: Array, x: Array) -> Jet:
        values = jnp.unstack(in_leaves(leaf, x, orders=tuple(jet.values())), axis=1)
        return product(weight(leaf, x), dict(zip(jet, values, strict=True)))

    fixed = lax.stop_gradient(points)
    owner, routes = _descend(tree, blend, extent.depth, fixed, jnp.zeros(fixed.shape[0], jnp.int32))
    guests = _find_guests(tree, blend, extent, fixed, routes)
    # Only the first sum is linear in the pool. Reverse mode cannot take both in one loop.
    values = quotient(*(_sum_over_leaves(f, points, owner, guests) for f in (weighted, weight)))
    stacked = jnp.stack([values[blend.after(each)] for each in orders], axis=1)
    return jnp.where(guests.length <= guests.items.shape[0], stacked, jnp.nan)
