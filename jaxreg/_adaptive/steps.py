"""Run the steps of a search, either inside one traced program or one by one from Python.

A plain call takes the second way. It compiles only the steps and size classes that the data
needs, and can show progress.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array, lax

from jaxreg._adaptive.blocks import block_sizes, schedule
from jaxreg._adaptive.plan import Plan, size_classes
from jaxreg._adaptive.source import Source, tile_size
from jaxreg._adaptive.state import State
from jaxreg._core.ragged import count
from jaxreg._core.sharding import quickly_compiled

T = TypeVar("T")


def working_space(plan: Plan, source: Source, size: int, gridded: bool = False) -> int:
    """About how many floats one box of a size class takes."""
    groups, outputs = source.y.shape[1:]
    if gridded and plan.grid:
        return 64 * outputs * math.prod(min(lines, size) for lines in plan.grid)
    listed = 0 if plan.grid else plan.samples
    return groups * size * (3 * size + tile_size(plan, size) + 16 * outputs) + listed


class Runner(NamedTuple):
    """With a ``listener``, which hears each round's depth and boxes, it runs in Python."""

    plan: Plan
    listener: Callable[[int, int], None] | None = None

    def call(self, step: Callable[..., T], *args: Any, **options: Hashable) -> T:
        """``step(*args, plan=plan, **options)``."""
        if self.listener:
            step = quickly_compiled(step, "plan", *options)
        return step(*args, plan=self.plan, **options)

    def keep_books(self, step: Callable[..., T], *args: Any) -> T:
        """`call` for a light step, which in Python runs on NumPy arrays and is never compiled."""
        with np.errstate(all="ignore"):
            return step(*(jax.device_get(args) if self.listener else args), plan=self.plan)

    def on_live_boxes(self, step: Callable[..., State], state: State, *args: Any) -> State:
        """`keep_books`, in Python on only as many boxes as the next level can bring."""
        if not self.listener:
            return self.keep_books(step, state, *args)
        first, end = np.asarray(state.level)
        state, live = jax.device_get(state), end + (end - first) * self.plan.fanout
        rows = state.boxes, state.fits, state.pending
        boxes, fits, pending = jax.tree.map(lambda a: a[:live], rows)
        new = self.keep_books(step, state._replace(boxes=boxes, fits=fits, pending=pending), *args)
        changed, old = (new.boxes, new.pending), (state.boxes, state.pending)
        boxes, pending = jax.tree.map(lambda a, b: np.concatenate([a, b[live:]]), changed, old)
        return new._replace(boxes=boxes, fits=state.fits, pending=pending)

    def at_hand(self, array: Array) -> Array:
        """In Python, a NumPy copy, on which operations need no compiling."""
        return np.asarray(array) if self.listener else array  # type: ignore[return-value]

    def announce(self, state: State) -> None:
        """Tell the listener of the round that is about to start."""
        if self.listener:
            waiting = np.asarray(state.pending) >= 0
            self.listener(int(np.asarray(state.boxes.depth)[waiting][0]), int(waiting.sum()))

    def rows(self, samples: Array, source: Array, marks: Array, least: int = 0) -> int:
        """For the literal route, room for ``samples[source]`` of boxes with ``marks >= least``."""
        if not (self.plan.literal and self.listener):
            return self.plan.samples * self.plan.literal
        most = np.asarray(samples)[np.asarray(source)][np.asarray(marks) >= least].max()
        return next(rows for rows in size_classes(self.plan.samples) if rows >= most)

    def needs(self, mask: Array | bool) -> bool:
        """Whether any entry may be true."""
        return not self.listener or bool(np.asarray(mask).any())

    def repeat(self, going: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
        """Take steps while ``going``."""
        if not self.listener:
            return lax.while_loop(going, step, state)
        while going(state):
            state = step(state)
        return state

    def by_class(
        self,
        step: Callable[..., T],
        carry: T,
        numbers: Array,
        classes: Sequence[tuple[Hashable, int]],
        *args: Any,
        rows: int = 0,
    ) -> T:
        """Fold ``step`` over all blocks of boxes, given the number of each box's class, or -1.

        A class is a ``kind`` for the step, and the floats of working space that one box takes.
        """
        plan, numbers_at_hand = self.plan, self.at_hand(numbers)
        for number, (kind, floats) in enumerate(classes):
            chosen = numbers_at_hand == number
            sizes = (plan.fanout,) if plan.literal else block_sizes(floats, plan.boxes)
            for size, (first, steps) in schedule(count(chosen), sizes):
                if self.needs(steps > 0):
                    span = (np.int32(first), np.int32(steps)) if self.listener else (first, steps)
                    options = {"kind": kind, "block": size, "rows": rows}
                    carry = self.call(step, carry, chosen, span, *args, **options)
        return carry
