"""The automatic degree under Huber's loss, where outliers must not steer the choice either."""

from dataclasses import replace

import numpy as np

from jaxreg._fit.auto.degree import choose_degree
from jaxreg._fit.run import run_program
from jaxreg._input.task import Task
from jaxreg._space.index_set import IndexSet

# Huber's weight falls to this at 2.7 scales from the fit, beyond 99% of normal noise.
_OUTLYING = 0.5
_MAX_ROUNDS = 6


def choose_robust_degree(task: Task, p: float) -> IndexSet:
    """Choose, fit, and choose again without that fit's outliers, until a choice repeats."""
    tried, samples = [choose_degree(task, p)], task.samples.with_own_weights()
    for _ in range(_MAX_ROUNDS):
        info = run_program(task, indices=tried[-1], method="auto", full=False)[1]
        weights = np.where(np.asarray(info.robust_weights) < _OUTLYING, 0, samples.weights)
        indices = choose_degree(replace(task, samples=replace(samples, weights=weights)), p)
        if indices in tried:
            break
        tried.append(indices)
    return indices
