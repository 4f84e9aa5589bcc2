"""Run the steps of a search, either inside one traced program or one by one from Python.

A plain call takes the second way. It keeps its books in NumPy, compiles only the work on one block
of boxes, in the size classes that the data needs, and can show progress.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array, lax

from jaxreg._adaptive.method.state import State
from jaxreg._adaptive.request import Request, Setting, prepare
from jaxreg._adaptive.run.blocks import block_sizes, from_host, in_blocks, schedule
from jaxreg._adaptive.run.plan import Plan, size_classes
from jaxreg._adaptive.samples.source import Source, tile_size
from jaxreg._core.chunks import side_by_side
from jaxreg._core.padding import pad
from jaxreg._core.ragged import count, pick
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
        """``step(*args, plan=plan, **options)``; in Python, compiled."""
        if self.listener:
            step = quickly_compiled(step, "plan", *options)
        return step(*args, plan=self.plan, **options)

    def set_up(self, request: Request) -> Setting:
        """Index the samples, and leave them on the device."""
        setting = self.keep_books(prepare, request)
        return jax.device_put(setting) if self.listener else setting

    def keep_books(self, step: Callable[..., T], *args: Any) -> T:
        """`call` for a light step, which in Python runs on NumPy arrays and is never compiled."""
        with np.errstate(all="ignore"):
            return step(*(jax.device_get(args) if self.listener else args), plan=self.plan)

    def with_room(self, state: State) -> State:
        """In Python, the state with just the rows that the next level can fill."""
        if not self.listener:
            return state
        first, end = state.level
        size = min(end + (end - first) * self.plan.fanout, self.plan.boxes)
        boxes, fits = jax.tree.map(lambda a: pad(a[:size], (size,)), (state.boxes, state.fits))
        pending = np.r_[state.pending[:end], np.full(size - end, -1, np.int32)]
        return state._replace(boxes=boxes, fits=fits, pending=pending)

    def announce(self, state: State) -> None:
        """Tell the listener of the round that is about to start."""
        if self.listener:
            waiting = state.pending >= 0
            self.listener(int(state.boxes.depth[waiting][0]), int(waiting.sum()))

    def rows(self, samples: Array, source: Array, marks: Array, least: int = 0) -> int:
        """For the literal route, room for ``samples[source]`` of boxes with ``marks >= least``."""
        if not (self.plan.literal and self.listener):
            return self.plan.samples * self.plan.literal
        most = samples[source][marks >= least].max()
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
        step: Callable[..., Any],
        store: Callable[[T, Array, Any], T],
        carry: T,
        items: Any,
        numbers: Array,
        classes: Sequence[tuple[Hashable, int]],
        *args: Any,
        rows: int = 0,
    ) -> T:
        """Fold ``store(carry, boxes, results)`` over the results ``step(item, *args)`` of boxes.

        ``items`` and ``numbers`` have a row per box; the number is that of its class, or -1. A
        class is a ``kind`` for the step, and the floats of working space that one box takes.
        """
        plan, fold = self.plan, from_host if self.listener else in_blocks
        args = jax.device_put(args) if self.listener else args

        def block(kind: Hashable, boxes: Array) -> Any:
            return self.call(_on_block, pick(items, boxes), *args, f=step, kind=kind, rows=rows)

        for number, (kind, floats) in enumerate(classes):
            chosen = numbers == number
            sizes = (plan.fanout,) if plan.literal else block_sizes(floats, plan.boxes)
            for size, span in schedule(count(chosen), sizes):
                carry = fold(partial(block, kind), store, carry, chosen, size, span)
        return carry


def _on_block(items: Any, *args: Any, f: Callable[..., T], **options: Hashable) -> T:
    return side_by_side(lambda item: f(item, *args, **options), items)
