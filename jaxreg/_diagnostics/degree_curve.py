"""The leave-one-out error of every degree, for `diagnostics.degree_curve`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._basis.graded import GradedTerms, by_degree
from jaxreg._core.convert import is_traced
from jaxreg._core.kernel import per_platform
from jaxreg._core.linalg import norm, to_columns
from jaxreg._core.sharding import compiled
from jaxreg._fit.auto.degree import MAX_DEGREE, MAX_TERMS, MAX_WORK, require_values
from jaxreg._input import faults
from jaxreg._input.task import Task, check_dense
from jaxreg._solve.curves import Curves, curve_on_grid, curve_on_points
from jaxreg._solve.groups import over_groups
from jaxreg._space import lp_ball
from jaxreg._space.exponents import closed_part
from jaxreg._space.index_set import IndexSet, check_p, from_sorted, index_set


class DegreeScan(NamedTuple):
    """What one factorisation tells of all degrees."""

    curves: Curves  # each (D, *out)
    repeats: Array  # which terms are redundant, in order of degree


@compiled("indices", "p")
@per_platform
def _scan(task: Task, *, indices: IndexSet, p: float) -> DegreeScan:
    samples = task.samples
    terms = by_degree(indices, p)
    box = task.box()
    if task.separates(indices):
        values = to_columns(samples.y, samples.dim)
        errors = curve_on_grid(terms, samples.grid, values, box, samples.lengths)
        repeats = jnp.zeros((1, len(terms)), bool)
    else:
        errors, repeats = over_groups(task, lambda one, _: curve_on_points(terms, one), box)
        errors = jax.tree.map(lambda a: a.swapaxes(0, 1), errors)
    shape = terms.top + 1, *samples.output_shape, -1
    return DegreeScan(Curves(*(norm(a.reshape(shape), -1) for a in errors)), repeats.any(axis=0))


def scan_degrees(task: Task, indices: IndexSet, p: float) -> DegreeScan:
    """Fit every degree within ``indices``."""
    if not task.separates(indices):
        check_dense(indices)
    return _scan(task.padded(indices), indices=indices, p=check_p(p))


def _candidates(task: Task, p: float) -> IndexSet:
    """The terms worth trying on concrete data.

    An axis with few distinct values is capped at the degree that they determine.
    """
    samples = task.samples
    require_values(task)
    faults.check_values(samples)
    caps = np.array([len(values) - 1 for values in faults.distinct_values(samples)])
    count = faults.fewest_samples(samples)
    indices = index_set(samples.dim, 0)
    separates = task.separates(indices)
    for degree in range(1, MAX_DEGREE + 1):
        if lp_ball.count(tuple(np.minimum(caps, degree).tolist()), p)[0] > MAX_TERMS[separates]:
            return indices
        rows = lp_ball.members((degree,) * samples.dim, p, caps)
        if len(rows) >= count or (len(rows) == len(indices) and degree > caps.max()):
            return indices
        work = samples.count * (degree if separates else len(rows)) ** 2
        if len(rows) > MAX_TERMS[separates] or (work > MAX_WORK and degree > 2):
            return indices
        indices = from_sorted(rows)
    return indices


def _ends_early(task: Task, terms: GradedTerms, found: DegreeScan) -> bool:
    """Whether redundant terms end the curve while its error may still be falling."""
    left_out, residual = (np.asarray(a, float).reshape(terms.top + 1, -1) for a in found.curves)
    weighted = np.broadcast_to(faults.sample_counts(task.samples).ravel() > 0, residual.shape[1])
    stop = np.isfinite(residual[:, weighted]).all(axis=1).sum()
    best = np.log(left_out[:, weighted] + np.finfo(float).tiny).mean(axis=1).argmin()
    return bool((np.asarray(found.repeats) & (terms.degree == stop)).any() and best >= stop - 3)


def scan_candidates(task: Task, p: float) -> DegreeScan:
    """Fit all degrees that the samples and a few seconds of work allow."""
    p = check_p(p)
    indices = _candidates(task, p)
    found = scan_degrees(task, indices, p)
    if is_traced(found):
        raise TypeError("Inside jit, degree_curve needs a max_degree.")
    terms = by_degree(indices, p)
    if not _ends_early(task, terms, found):
        return found
    # Columns depend on each other, as one-hot ones do. Drop the terms that they repeat.
    keep = np.empty(len(terms), bool)
    keep[terms.order] = ~np.asarray(found.repeats)
    return scan_degrees(task, from_sorted(closed_part(indices.exponents[keep])), p)
