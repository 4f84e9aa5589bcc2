"""Serve the requests of all boxes with few calls of f, in few shapes, within the budget."""

from collections import deque
from collections.abc import Callable
from typing import TypeAlias

import jax
import numpy as np

from jaxreg._approximate.box import Box, Goal, Job, Samples, Sampling, first_degrees, refine
from jaxreg._core.convert import is_traced
from jaxreg._core.platform import x64_advice
from jaxreg._input.function import Function, values_of

# A round has this many points, times a power of 4. Those that do not fit wait for the next one.
SMALLEST_ROUND = 16

Work: TypeAlias = Sampling[list[Job]]


class Caller:
    """Calls f, and counts its samples."""

    def __init__(self, f: Function, on_round: Callable[[int], object]) -> None:
        self._f = f
        self._on_round = on_round
        self.count = 0
        self.output_shape: tuple[int, ...] = ()

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The values ``(n, M)`` at as many of the ``points`` as make a round."""
        size = SMALLEST_ROUND
        while 4 * size <= len(points):
            size *= 4
        padded = jax.device_put(np.resize(points[:size], (size, points.shape[1])))
        values = values_of(self._f, padded, "Choose a domain inside which f is finite.")
        if is_traced(values):
            raise traced_error()
        if self.count and values.shape[1:] != self.output_shape:
            raise ValueError(
                f"f returned outputs of shape {self.output_shape}, and then of shape "
                f"{values.shape[1:]}. It must map (N, dim) to (N, *out), with one out for all N."
            )
        if not values.size:
            raise ValueError(f"f returned the empty shape {values.shape}. Give it an output.")
        self.count += size
        self.output_shape = values.shape[1:]
        self._on_round(size)
        columns = np.array(values).reshape(size, -1)[: len(points)]
        if float(np.abs(columns).max()) > float(np.finfo(points.dtype).max) / 4:
            raise ValueError(f"f is too large for {points.dtype}. Rescale it, or {x64_advice()}.")
        return columns if columns.dtype.kind in "fc" else columns.astype(float)


def traced_error() -> TypeError:
    """For a search under a transformation."""
    return TypeError(
        "approximate chooses its boxes from the values of f, so it cannot run under jit, vmap or "
        "grad. Call it once outside, and use the model's resample(f) inside."
    )


def search(goal: Goal, call: Caller) -> Box:
    """The tree of boxes. Work whose next request would pass the budget ends where it is."""
    waiting: deque[tuple[Work, int]] = deque()  # with the number of values that each waits for
    unsent = deque[np.ndarray]()
    promised = 0

    def advance(work: Work, values: np.ndarray | None) -> None:
        nonlocal promised
        try:
            points = next(work) if values is None else work.send(values)
        except StopIteration as end:
            for job in end.value:
                advance(refine(goal, job), None)
            return
        if call.count + promised + len(points) + SMALLEST_ROUND <= goal.max_samples:
            waiting.append((work, len(points)))
            unsent.append(points)
            promised += len(points)

    root = Box(goal.domain.astype(float))
    nothing = Samples(goal.domain[:0], goal.domain[:0])
    advance(refine(goal, Job(root, first_degrees(goal), nothing)), None)
    ready = None  # values that are not yet handed out
    while waiting:
        points = np.vstack(unsent)
        values = call(points)
        unsent.clear()
        unsent.append(points[len(values) :])
        promised -= len(values)
        ready = values if ready is None else np.vstack([ready, values])
        while waiting and waiting[0][1] <= len(ready):
            work, count = waiting.popleft()
            advance(work, ready[:count])
            ready = ready[count:]
    return root
