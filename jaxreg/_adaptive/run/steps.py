"""The two ways to run the steps of a search: on the host, or inside one traced program.

The search is written once, against `Runner`, and each call picks its runner once, in `fit.py`.
A step is either *light* bookkeeping on the arrays of all boxes, written for NumPy and JAX alike,
or *heavy* work on the samples of one box, written for JAX.
"""

import abc
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array, lax

from jaxreg._adaptive.base.plan import Plan, steps_per_pass
from jaxreg._adaptive.base.state import State
from jaxreg._adaptive.run import blocks
from jaxreg._adaptive.run.blocks import Items
from jaxreg._adaptive.samples.source import Source, tile_shape, tile_size
from jaxreg._core.chunks import side_by_side
from jaxreg._core.convert import PyTree
from jaxreg._core.platform import settings, tracing_for
from jaxreg._core.sharding import quickly_compiled

T = TypeVar("T")


def working_space(plan: Plan, source: Source, size: int, gridded: bool = False) -> int:
    """About how many floats one box of a size class takes."""
    groups, outputs = source.y.shape[1:]
    # Each step that is scored has its values, and two kinds of residuals.
    per_sample = 3 * steps_per_pass() * outputs
    if gridded and plan.grid:
        terms = math.prod(min(lines, size) for lines in plan.grid)
        return per_sample * (terms + math.prod(tile_shape(plan, size).tolist()))
    row_numbers = 0 if plan.grid else plan.samples
    matrices = size * (3 * size + tile_size(plan, size))
    return groups * (matrices + per_sample * (size + tile_size(plan, size))) + row_numbers


@dataclass(frozen=True)
class Runner(abc.ABC):
    """What a search needs from the place where it runs."""

    plan: Plan

    @abc.abstractmethod
    def keep_books(self, step: Callable[..., T], *args: PyTree) -> T:
        """The light ``step(*args, plan=plan)``."""

    @abc.abstractmethod
    def call(self, step: Callable[..., T], *args: PyTree, **options: Hashable) -> T:
        """The heavy ``step(*args, plan=plan, **options)``."""

    @abc.abstractmethod
    def on_device(self, arrays: T) -> T:
        """Arrays that many heavy steps will read."""

    @abc.abstractmethod
    def needs(self, mask: Array) -> bool:
        """Whether any entry may be true, so that the work on such entries cannot be skipped."""

    @abc.abstractmethod
    def only_if(self, condition: Array, step: Callable[..., T], value: T) -> T:
        """``value`` after a light ``step``, or as it is unless the ``condition`` holds."""

    @abc.abstractmethod
    def room_for(self, number: Array, sizes: tuple[int, ...]) -> int:
        """One of the ascending ``sizes`` that is sure to hold ``number``."""

    @abc.abstractmethod
    def begin_round(self, state: State) -> State:
        """The state in which to run a round of fits."""

    @abc.abstractmethod
    def for_each(
        self, step: Callable[[Items], PyTree], results: T, chosen: Array, items: Items, floats: int
    ) -> T:
        """Write the light ``step(item)`` of each ``chosen`` box, which takes so many ``floats``."""

    @abc.abstractmethod
    def _run(self, jobs: Sequence["_Job"], results: T) -> T:
        """The ``results`` after some jobs."""

    def by_class(
        self,
        step: Callable[..., PyTree],
        results: T,
        items: PyTree,
        numbers: Array,
        classes: Sequence[tuple[Hashable, int]],
        *shared: PyTree,
        rows: int = 0,
    ) -> T:
        """Write the heavy ``step(item, *shared, plan=plan, kind=kind, rows=rows)`` of some boxes.

        ``items`` and ``numbers`` have a row per box; the number is that of its class, or -1. A
        class is a ``kind`` for the step, and the floats of working space that one box takes.
        """
        plan = self.plan
        shared = self.on_device(shared)
        jobs = []
        for number, (kind, floats) in enumerate(classes):
            size = blocks.block_size(floats, plan.boxes, plan.fanout)
            size = plan.fanout if plan.literal else size
            options = {"kind": kind, "rows": rows}
            jobs.append(_Job(step, options, size, numbers == number, items, shared))
        return self._run(jobs, results)


class _Job(NamedTuple):
    """A heavy step on the boxes of one class."""

    step: Callable[..., PyTree]
    options: dict[str, Hashable]
    size: int  # of a block
    chosen: Array
    items: PyTree
    shared: tuple[PyTree, ...]


def _on_block(items: PyTree, *args: PyTree, f: Callable[..., T], **options: Hashable) -> T:
    with tracing_for(settings()):  # A plain call knows its platform, so kernels need no wrapping.
        return side_by_side(lambda item: f(item, *args, **options), items)


@dataclass(frozen=True)
class Traced(Runner):
    """All steps become part of one program, which must provide for the largest search."""

    same_boxes: bool  # as in `blocks.in_blocks`

    def keep_books(self, step: Callable[..., T], *args: PyTree) -> T:
        return step(*args, plan=self.plan)

    def call(self, step: Callable[..., T], *args: PyTree, **options: Hashable) -> T:
        return step(*args, plan=self.plan, **options)

    def on_device(self, arrays: T) -> T:
        return arrays

    def needs(self, mask: Array) -> bool:
        return True

    def only_if(self, condition: Array, step: Callable[..., T], value: T) -> T:
        return lax.cond(condition, partial(step, plan=self.plan), lambda same: same, value)

    def room_for(self, number: Array, sizes: tuple[int, ...]) -> int:
        return sizes[-1]

    def begin_round(self, state: State) -> State:
        return state

    def for_each(
        self, step: Callable[[Items], PyTree], results: T, chosen: Array, items: Items, floats: int
    ) -> T:
        size = blocks.most_per_block(floats, self.plan.extent.leaves)
        return blocks.in_blocks(step, size, results, chosen, items)

    def _run(self, jobs: Sequence[_Job], results: T) -> T:
        for job in jobs:
            step = partial(job.step, plan=self.plan, **job.options)
            work = job.chosen, job.items, *job.shared
            results = blocks.in_blocks(step, job.size, results, *work, same_boxes=self.same_boxes)
        return results


@dataclass(frozen=True)
class Host(Runner):
    """Light steps run in NumPy. Heavy ones are compiled, in just the sizes that the data needs."""

    on_round: Callable[[int, int], None]  # hears the depth and the number of boxes of each round

    def keep_books(self, step: Callable[..., T], *args: PyTree) -> T:
        with np.errstate(all="ignore"):  # Unused rows hold anything.
            return step(*jax.tree.map(np.asarray, args), plan=self.plan)

    def call(self, step: Callable[..., T], *args: PyTree, **options: Hashable) -> T:
        return quickly_compiled(step, "plan", *options)(*args, plan=self.plan, **options)

    def on_device(self, arrays: T) -> T:
        there = all(isinstance(array, Array) for array in jax.tree.leaves(arrays))
        return arrays if there else jax.device_put(arrays)

    def needs(self, mask: Array) -> bool:
        return bool(np.asarray(mask).any())

    def only_if(self, condition: Array, step: Callable[..., T], value: T) -> T:
        return self.on_device(self.keep_books(step, value)) if condition else value

    def room_for(self, number: Array, sizes: tuple[int, ...]) -> int:
        return next(size for size in sizes if size >= number)

    def begin_round(self, state: State) -> State:
        """Announce the round, and keep just the rows that the next level can fill."""
        waiting = state.pending >= 0
        self.on_round(int(state.boxes.depth[waiting][0]), int(waiting.sum()))
        first, end = state.level
        size = min(end + (end - first) * self.plan.fanout, self.plan.boxes)

        def resized(array: np.ndarray) -> np.ndarray:
            unused = np.zeros((size - end, *array.shape[1:]), array.dtype)
            return np.concatenate([array[:end], unused])

        boxes, fits = jax.tree.map(resized, (state.boxes, state.fits))
        pending = np.r_[state.pending[:end], np.full(size - end, -1, np.int32)]
        return state._replace(boxes=boxes, fits=fits, pending=pending)

    def for_each(
        self, step: Callable[[Items], PyTree], results: T, chosen: Array, items: Items, floats: int
    ) -> T:
        return blocks.from_host(partial(side_by_side, step), 1, results, chosen, items)

    def _run(self, jobs: Sequence[_Job], results: T) -> T:
        for job in jobs:
            on_block = partial(self._on_block, job)
            results = blocks.from_host(on_block, job.size, results, job.chosen, job.items)
        return results

    def _on_block(self, job: _Job, block: PyTree) -> PyTree:
        return self.call(_on_block, block, *job.shared, f=job.step, **job.options)
