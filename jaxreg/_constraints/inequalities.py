"""Bounds as linear inequalities ``a(t) . c >= b`` in the coefficients, on the reference box.

The row a(t) holds a derivative of each term at the point t, negated for an upper bound. An
inequality on the whole domain *roams*: it stands for one at every t.
"""

import dataclasses
from collections.abc import Sequence
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._basis import minimise, roots
from jaxreg._basis.calculus import derivative_matrices
from jaxreg._basis.fibres import along_axes
from jaxreg._basis.products import products
from jaxreg._basis.recurrence import chebyshev
from jaxreg._core.convert import AnyArray, namespace
from jaxreg._core.linalg import einsum, magnitude, matmul, take
from jaxreg._input.constraint import LOWER, PIN, UPPER, Bound
from jaxreg._space.domain import from_reference, to_reference
from jaxreg._space.index_set import IndexSet
from jaxreg._space.nodes import reference_nodes

# A polynomial has about as many minima as terms, at most. Each should get a cell of its own.
_CELLS_PER_TERM = 2
_FEWEST_CELLS = 64
_MOST_CELLS = 1024
_SAMPLES_PER_CELL = 64
_CELLS_OF_DATA = 32


def derivative_terms(indices: IndexSet, orders: AnyArray, top: int, t: Array) -> Array:
    """The rows ``(n, K)`` of the derivatives ``(n, dim)`` at points ``(n, dim)``.

    The ``orders`` may be traced, and are at most ``top``.
    """
    degree = max(indices.degrees)
    table = chebyshev(degree, t.T)
    if top:
        matrices = derivative_matrices(degree, tuple(range(top + 1))).astype(t.dtype)
        tables = einsum("ojk,jdn->okdn", matrices, table)
        wanted = np.arange(top + 1, dtype=np.int32)[:, None, None] == orders.T[None]
        table = jnp.where(wanted[:, None], tables, 0).sum(axis=0)
    return products(table, indices.exponents).T


def capped_orders(bound: Bound, degree: int) -> np.ndarray:
    """The orders. All that pass the degree give the same derivative, 0."""
    return np.minimum(bound.orders, degree + 1).astype(np.int32)


def reference_values(bound: Bound, box: AnyArray, degree: int) -> AnyArray:
    """The values of a bound, for the derivative on the reference box."""
    xp = namespace(bound, box)
    finite = xp.isfinite(bound.values)
    values = xp.where(finite, bound.values, 0)
    half = (box[1] - box[0]) / 2
    # One factor at a time: their product alone may overflow where the result does not.
    for axis in np.repeat(np.arange(len(half)), capped_orders(bound, degree)):
        values = values * half[axis]
    return xp.where(finite, values, bound.values)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Inequalities:
    """n inequalities, of which those that roam come first. A pin is two opposite ones."""

    targets: Array  # (n,): b, or (n, M) for several outputs
    t: Array  # (n, dim); the upper corner for those that roam
    orders: Array  # (n, dim)
    signs: Array  # (n,)
    owners: Array  # (n,): the place of each one's `Bound` in their list
    pins: Array  # which of them are the lower side of a pin
    data_cells: Array  # (cells, samples, dim): points of the data, where minima are sought too
    indices: IndexSet = dataclasses.field(metadata={"static": True})
    roaming: tuple[tuple[int, ...], ...] = dataclasses.field(metadata={"static": True})  # orders
    top: int = dataclasses.field(metadata={"static": True})  # the highest order

    def rows(self, which: Array, t: Array) -> Array:
        """``a(t)`` of the inequalities ``which``, each at its own point."""
        terms = derivative_terms(self.indices, take(self.orders, which), self.top, t)
        return take(self.signs, which)[:, None] * terms

    def roams(self, which: Array) -> Array:
        return which < len(self.roaming)

    def series(self, coefficients: Array) -> Array:
        """For each inequality that roams, the coefficients of ``t -> a(t) . c``."""
        degree = max(self.indices.degrees)
        terms = np.eye(len(self.indices))
        operators = [
            along_axes(self.indices, derivative_matrices(degree, orders), terms)
            for orders in self.roaming
        ]
        stacked = matmul(np.stack(operators).astype(coefficients.dtype), coefficients)
        return self.signs[: len(stacked), None] * stacked

    def weak_spots(self, coefficients: Array) -> tuple[Array, Array]:
        """Inequalities and points, among which are those that ``coefficients`` violate most."""
        which = np.arange(len(self.targets), dtype=np.int32)
        count = len(self.roaming)
        if not count:
            return jnp.asarray(which), self.t
        minima = lax.map(partial(_minima, self.indices, self.data_cells), self.series(coefficients))
        which = np.r_[which[:count].repeat(minima.shape[1]), which[count:]]
        return jnp.asarray(which), jnp.concatenate([lax.collapse(minima, 0, 2), self.t[count:]])


def pin_at_nodes(bound: Bound, indices: IndexSet, box: AnyArray) -> Bound:
    """A pin on the whole domain as one at unisolvent nodes; any other bound as it is."""
    if bound.side != PIN or bound.at is not None:
        return bound
    xp = namespace(bound, box)
    at = from_reference(xp.asarray(reference_nodes(indices, None), box.dtype), xp.asarray(box))
    return dataclasses.replace(bound, at=at, values=xp.repeat(bound.values, len(at), axis=0))


def _data_cells(x: Array, box: Array) -> Array:
    """Evenly chosen rows of x, in the reference box and in groups.

    Where they fill little of the domain, a fit has dips among them that are far smaller than its
    values elsewhere, and narrower than the spacing of `_cells`.
    """
    shares = np.linspace(0, 1, _CELLS_OF_DATA * _SAMPLES_PER_CELL, False, dtype=box.dtype)
    rows = (jnp.asarray(shares) * x.shape[0]).astype(np.int32)
    t = to_reference(*lax.stop_gradient((take(x, rows), box)))
    return jnp.nan_to_num(t).clip(-1, 1).reshape(_CELLS_OF_DATA, _SAMPLES_PER_CELL, -1)


def as_inequalities(
    indices: IndexSet, x: Array, box: Array, bounds: Sequence[Bound]
) -> Inequalities:
    """The inequalities of bounds whose values are ``(m, M)``, on a fit to samples at x."""
    degree = max(indices.degrees)
    bounds = [pin_at_nodes(bound, indices, box) for bound in bounds]
    sides = [
        (owner, bound, sign)
        for owner, bound in sorted(enumerate(bounds), key=lambda item: item[1].at is not None)
        for sign in ((LOWER, UPPER) if bound.side == PIN else (bound.side,))
    ]
    counts = [len(bound.values) for _, bound, _ in sides]
    corner = jnp.ones_like(box[:1])
    points = [corner if b.at is None else to_reference(jnp.asarray(b.at), box) for _, b, _ in sides]
    orders = np.repeat([capped_orders(bound, degree) for _, bound, _ in sides], counts, axis=0)
    pinned = np.repeat([bound.side == PIN and sign == LOWER for _, bound, sign in sides], counts)
    return Inequalities(
        targets=jnp.concatenate([sign * reference_values(b, box, degree) for _, b, sign in sides]),
        t=jnp.concatenate(points),
        orders=jnp.asarray(orders),
        signs=jnp.asarray(np.repeat([sign for _, _, sign in sides], counts), box.dtype),
        owners=jnp.asarray(np.repeat([owner for owner, _, _ in sides], counts), np.int32),
        pins=jnp.asarray(np.flatnonzero(pinned), np.int32),
        data_cells=_data_cells(x, box),
        indices=indices,
        roaming=tuple(bound.orders for _, bound, _ in sides if bound.at is None),
        top=int(orders.max()),
    )


def _minima(indices: IndexSet, data_cells: Array, series: Array) -> Array:
    """Points ``(S, dim)`` among which are the local minima of a series, on faces too."""
    if indices.dim == 1:
        turns = [roots.candidates(roots.slope_of(series)[:-1])] if len(series) > 2 else []
        return jnp.concatenate([jnp.array([-1, 1], series.dtype), *turns])[:, None]
    varying = jnp.where(jnp.isfinite(series), series, 0).at[0].set(0)
    f = partial(minimise.values_at, indices, varying / magnitude(varying, 0))
    cells = jnp.concatenate([jnp.asarray(_cells(indices), series.dtype), data_cells])
    lowest = f(lax.collapse(cells, 0, 2)).reshape(cells.shape[:2]).argmin(axis=1)
    return minimise.descend(f, cells[np.arange(len(cells)), lowest])


@lru_cache(maxsize=32)
def _cells(indices: IndexSet) -> np.ndarray:
    """Sample points in groups of neighbours, ``(cells, samples, dim)``, by halving at medians.

    A constrained fit touches its bound in many places. The lowest samples overall would crowd into
    a few of them.
    """
    wanted = np.clip(_CELLS_PER_TERM * len(indices), _FEWEST_CELLS, _MOST_CELLS)
    halvings = int(np.ceil(np.log2(wanted)))
    cells = minimise.sample_points(_SAMPLES_PER_CELL << halvings, indices.dim, np.dtype(float))[
        None
    ]
    room = np.array(indices.degrees, float)  # for oscillations, within one cell
    for _ in range(halvings):
        axis = room.argmax()
        room[axis] /= 2
        order = cells[..., axis].argsort(axis=1, kind="stable")
        cells = np.take_along_axis(cells, order[..., None], axis=1)
        cells = cells.reshape(2 * len(cells), -1, indices.dim)
    return cells
