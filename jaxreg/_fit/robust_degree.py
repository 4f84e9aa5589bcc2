"""The automatic degree under Huber's loss, where outliers must not steer the choice either."""

from dataclasses import replace

import jax
import numpy as np

from jaxreg._bayes.columns import read_columns
from jaxreg._fit.auto.degree import choose_degree, require_values
from jaxreg._fit.auto.probes import nearest_samples
from jaxreg._fit.run import run_program
from jaxreg._input import faults
from jaxreg._input.task import Task
from jaxreg._space.index_set import IndexSet

# Huber's weight falls to this at 2.7 scales from the fit, beyond 99% of normal noise.
_OUTLYING = 0.5
# The same distance in median absolute residuals, of which a scale has 1 / 0.6745.
_OUTLYING_MEDIANS = 4
_NEIGHBOURS = 9  # Their median withstands four outliers in a row.
_MAX_ROUNDS = 6


def _unlike_their_neighbours(task: Task) -> np.ndarray:
    """Which values of y lie far from the median of those around them.

    Unlike the residuals of a fit, this sees an outlier at the edge, through which a high degree
    would pass. The neighbours are found by a k-d tree, so the samples come to the host.
    """
    columns = read_columns(jax.device_get(task))
    t = np.asarray(columns.t)
    outlying = np.zeros(columns.y.shape, bool)
    near = np.empty((0, 0), int)
    last_used = np.empty(0, bool)
    for column in columns.weighted:
        used = np.asarray(columns.weights[column]) > 0
        if not np.array_equal(used, last_used):
            near = nearest_samples(t[used], _NEIGHBOURS, slack=1)
            last_used = used
        y = columns.y[column, used]
        distances = np.abs(y - np.median(y[near], axis=1)) * np.sqrt(columns.weights[column, used])
        # Where y is monotonic, most values are their own median, and tell nothing of the scale.
        if distances.any():
            typical = np.median(distances[distances > 0])
            outlying[column, used] = distances > _OUTLYING_MEDIANS * typical
    return outlying.T.reshape(task.samples.y.shape)


def _choose_without(outlying: np.ndarray, task: Task, p: float) -> IndexSet:
    samples = task.samples.with_own_weights()
    assert samples.weights is not None
    weights = np.where(outlying, 0, samples.weights)
    return choose_degree(replace(task, samples=replace(samples, weights=weights)), p)


def choose_robust_degree(task: Task, p: float) -> IndexSet:
    """Choose, fit, and choose again without that fit's outliers, until a choice repeats."""
    require_values(task)
    faults.check_values(task.samples)
    tried = [_choose_without(_unlike_their_neighbours(task), task, p)]
    for _ in range(_MAX_ROUNDS):
        info = run_program(task, indices=tried[-1], solver="auto", full=False)[1]
        indices = _choose_without(np.asarray(info.robust_weights) < _OUTLYING, task, p)
        if indices in tried:
            break
        tried.append(indices)
    return indices
