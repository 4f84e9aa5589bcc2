"""`Constraint` as users write it, and the checked `Bound`s that the solvers take."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxreg._core import padding
from jaxreg._core.containers import Names
from jaxreg._core.convert import (
    AnyArray,
    PyTree,
    as_numeric,
    cast,
    is_traced,
    namespace,
    static_integers,
)
from jaxreg._core.transfers import entry_points
from jaxreg._input.samples import Samples
from jaxreg._model.batch import read_orders
from jaxreg._space.grid import Grid, as_rows
from jaxreg._space.index_set import IndexSet
from jaxreg._space.names import match_names

LOWER, UPPER, PIN = 1, -1, 0  # values of `Bound.side`


@jax.tree_util.register_pytree_node_class
@entry_points
class Constraint:
    """Bounds on a fit or on one of its derivatives: ``lower <= poly.diff(orders) <= upper``.

    It is a pytree of its bounds and points, which may be traced and differentiated.

    Args:
        orders: The order of the derivative along each axis, as in `Polynomial.diff`. The default,
            0, bounds the values in any number of variables.
        lower, upper: The bounds, in the user's units. They broadcast to the shape of one value of
            ``y`` or, with ``at``, to ``(m, *out)``. Equal bounds pin the derivative.
        at: The points where the bounds hold: ``(m, dim)``, one point, or a `Grid`, whose points
            count row by row. By default they hold on the whole domain, and not beyond it.

    Raises:
        ValueError: If a bound is NaN, no number lies between the bounds, or their shapes do not
            broadcast.
        TypeError: If the bounds are complex and not equal.

    Example:
        >>> rising = jaxreg.Constraint(1, lower=0)
        >>> poly = jaxreg.fit([0, 1, 2, 3], [4, 3, 2, 1], 2, constraints=[rising])
        >>> round(float(poly(0.0)), 4)
        2.5
    """

    def __init__(
        self,
        orders: ArrayLike = 0,
        *,
        lower: ArrayLike = -math.inf,
        upper: ArrayLike = math.inf,
        at: ArrayLike | Grid | None = None,
    ) -> None:
        static = static_integers(orders, "orders")
        if static.ndim > 1:
            raise ValueError(f"orders is {orders!r}. Give one order per axis.")
        self._orders = tuple(static.tolist()) if static.ndim else int(static)
        self._at = at
        self._bounds = _read_sides(lower, upper)

    @property
    def orders(self) -> int | tuple[int, ...]:
        """The orders of the derivative: an integer, or one per axis."""
        return self._orders

    @property
    def lower(self) -> AnyArray | float:
        """The lower bound, a number or an array; ``-inf`` if there is none."""
        return self._bounds.get(PIN, self._bounds.get(LOWER, -math.inf))

    @property
    def upper(self) -> AnyArray | float:
        """The upper bound, a number or an array; ``inf`` if there is none."""
        return self._bounds.get(PIN, self._bounds.get(UPPER, math.inf))

    @property
    def at(self) -> ArrayLike | Grid | None:
        """The points, ``(m, dim)``, one point or a `Grid`; None for the whole domain."""
        return self._at

    def __repr__(self) -> str:
        given = {"lower": self.lower, "upper": self.upper, "at": self.at}
        defaults = ("-inf", "inf", "None")
        parts = [f"{name}={value}" for name, value in given.items() if f"{value}" not in defaults]
        return f"Constraint({', '.join([str(self.orders), *parts])})"

    def tree_flatten(self) -> tuple[tuple[PyTree, PyTree], int | tuple[int, ...]]:
        return (self._bounds, self._at), self._orders

    @classmethod
    def tree_unflatten(cls, orders: int | tuple[int, ...], children: Sequence[PyTree]) -> Self:
        constraint = object.__new__(cls)
        constraint._orders = orders
        constraint._bounds, constraint._at = children
        return constraint


def _read_sides(lower: ArrayLike, upper: ArrayLike) -> dict[int, AnyArray]:
    """The bounds by their side, without any that is known to be infinite."""
    low, high = padding.keep_concrete((as_numeric(lower, "lower"), as_numeric(upper, "upper")))
    given = {"lower": low, "upper": high}
    known = {name: np.asarray(a) for name, a in given.items() if not is_traced(a)}
    for name, unmet in (("lower", np.inf), ("upper", -np.inf)):
        if name in known and (np.isnan(known[name]) | (known[name] == unmet)).any():
            raise ValueError(
                f"{name} holds NaN, {unmet} or masked entries. Use {-unmet} for no bound."
            )
    try:
        np.broadcast_shapes(low.shape, high.shape)
    except ValueError:
        raise ValueError(
            f"lower has shape {low.shape} and upper has shape {high.shape}. Give shapes that "
            "broadcast."
        ) from None
    if lower is upper or (len(known) == 2 and (known["lower"] == known["upper"]).all()):
        return {PIN: low}
    if jnp.iscomplexobj(low) or jnp.iscomplexobj(high):
        raise TypeError("Complex numbers have no order. Give real bounds, or equal ones.")
    if len(known) == 2 and (known["lower"] > known["upper"]).any():
        raise ValueError("lower is above upper: the bounds contradict each other. Swap them.")
    sides = {LOWER: low, UPPER: high}
    return {
        side: a for side, a in sides.items() if is_traced(a) or np.isfinite(np.asarray(a)).any()
    }


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bound:
    """One side of a constraint, or a pin, with checked shapes and in the samples' precision."""

    values: AnyArray  # (m, *out), where m is 1 on the whole domain
    at: AnyArray | None  # (m, dim)
    orders: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    side: int = dataclasses.field(metadata={"static": True})
    # Its place in the user's list of constraints; None for `through`.
    source: int | None = dataclasses.field(metadata={"static": True})

    @property
    def is_sample(self) -> bool:
        """Whether it gives values at points, as samples do."""
        return self.side == PIN and self.at is not None and not any(self.orders)

    def can_be_met(self, indices: IndexSet) -> bool:
        """Whether some fit surely meets it: one term adds any constant to its derivative."""
        return self.side != PIN and bool((indices.exponents == self.orders).all(axis=1).any())


def as_list(constraints: Sequence[Constraint] | Constraint | None) -> list[Constraint]:
    """Read the ``constraints`` argument."""
    if constraints is None:
        return []
    listed = list(constraints) if isinstance(constraints, list | tuple) else [constraints]
    for item in listed:
        if not isinstance(item, Constraint):
            raise TypeError(
                f"constraints holds a {type(item).__name__}. Give a list of jaxreg.Constraint, "
                "such as [jaxreg.Constraint(1, lower=0)] for a rising curve."
            )
    return listed  # type: ignore[return-value]


def like_y(values: AnyArray, samples: Samples, name: str) -> AnyArray:
    """``values`` in the dtype of y."""
    if jnp.iscomplexobj(values) and not jnp.iscomplexobj(samples.y):
        raise TypeError(f"{name} is complex, but y is real. Make y complex too.")
    return cast(values, samples.dtype, name).astype(samples.y.dtype)


def count_points(points: AnyArray, dim: int) -> int:
    """How many points this is, as rows or as one point; 0 if it has another shape."""
    fits = points.ndim <= 2 and (points.shape[-1:] == (dim,) or (dim == 1 and points.ndim < 2))
    return points.size // dim if fits else 0


def read_bounds(constraint: Constraint, source: int, samples: Samples, names: Names) -> list[Bound]:
    """The sides of the constraint at place ``source`` in the user's list."""
    name = f"constraints[{source}]"
    orders = read_orders(constraint.orders or (0,) * samples.dim, samples.dim)
    at = None if constraint.at is None else _read_points(constraint.at, samples, names, name)
    shape = samples.output_shape if at is None else (len(at), *samples.output_shape)
    bounds = []
    for side, given in sorted(constraint._bounds.items()):
        if side != PIN and jnp.iscomplexobj(samples.y):
            raise TypeError(
                f"{name} is an inequality, but y is complex. Fit its two parts as two outputs."
            )
        values = like_y(padding.keep_concrete(as_numeric(given, name)), samples, name)
        try:
            values = namespace(values).broadcast_to(values, shape)
        except ValueError:
            each = "output" if at is None else "point and output"
            raise ValueError(
                f"{name} has bounds of shape {values.shape}. Give one number, or an array that "
                f"broadcasts to {shape}: one for each {each}."
            ) from None
        bounds.append(Bound(values[None] if at is None else values, at, orders, side, source))
    return bounds


def _read_points(at: ArrayLike | Grid, samples: Samples, names: Names, name: str) -> AnyArray:
    """The points ``(m, dim)``."""
    given = padding.keep_concrete(match_names(at, names, "at")[0])
    if isinstance(given, Grid):
        given = as_rows(given, jnp if is_traced(given) else np)
    points = padding.keep_concrete(as_numeric(given, "at", real=True))
    count = count_points(points, samples.dim)
    if not count:
        raise ValueError(
            f"{name} has points of shape {points.shape}. Give at as one or more points in "
            f"{samples.dim} dimensions, shaped (m, {samples.dim})."
        )
    if not is_traced(points) and not np.isfinite(points).all():
        raise ValueError(f"{name} has NaN, inf or masked entries in at. Leave those points out.")
    return cast(points, samples.dtype, "at").reshape(count, samples.dim)
