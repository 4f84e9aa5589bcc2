"""Choose the degree from the data, by the leave-one-out error."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._basis.ranked import Terms, rank
from jaxreg._core.convert import is_traced
from jaxreg._core.linalg import norm, to_columns
from jaxreg._core.sharding import compiled
from jaxreg._core.warn import warn
from jaxreg._fit import faults, reference
from jaxreg._fit.task import Task, check_dense
from jaxreg._solve import nested
from jaxreg._solve.nested import Curves
from jaxreg._solve.qr import Triangle
from jaxreg._space import lp_ball
from jaxreg._space.exponents import closed_part
from jaxreg._space.index_set import IndexSet, check_p, from_sorted, index_set

# The search for a degree stays within seconds: bounds on its degree, terms and arithmetic.
_MAX_DEGREE = 200
_MAX_TERMS = {False: 3_000, True: 500_000}  # with a dense factorisation, and axis by axis
_MAX_WORK = 1e11
# A lower degree is preferred if its error is within this factor of the least.
_AS_GOOD = 1.01
# Residuals that fall by this factor, allowing for the added terms, were not noise.
_CLEAR_GAIN = 3
# Chebyshev coefficients stress the boundary, so only this share of their drift counts as error.
_SWING_SHARE = 0.1


class Survey(NamedTuple):
    """What one factorisation tells of all degrees."""

    curves: Curves  # each (D, *out)
    repeats: Array  # the ranked terms that are redundant
    triangle: Triangle | None  # where one dense factorisation, without a ridge, serves all outputs


@compiled("indices", "p")
def _survey(task: Task, *, indices: IndexSet, p: float) -> Survey:
    samples, terms, box, shared = task.samples, rank(indices, p), task.box(), None
    if task.separates(indices):
        errors = nested.curve_on_grid(terms, samples.x, to_columns(samples.y, samples.dim), box)
        repeats = jnp.zeros((1, len(terms)), bool)
    else:
        errors, repeats, triangles = task.over_groups(
            lambda one, _: nested.curve_on_points(terms, one), box
        )
        errors = jax.tree.map(lambda a: a.swapaxes(0, 1), errors)
        if len(repeats) == 1 and not task.ridged:
            shared = jax.tree.map(lambda a: a[0], triangles)
    shape = terms.top + 1, *samples.output_shape, -1
    curves = Curves(*(norm(a.reshape(shape), -1) for a in errors))
    return Survey(curves, repeats.any(axis=0), shared)


def survey(task: Task, indices: IndexSet, p: float) -> Survey:
    """Fit every degree within ``indices``."""
    if not task.separates(indices):
        check_dense(indices)
    return _survey(task, indices=indices, p=check_p(p))


def _candidates(task: Task, p: float) -> tuple[IndexSet, bool]:
    """The terms worth trying on concrete data, and whether cost is what bounds them.

    An axis with few distinct values is capped at the degree that they determine.
    """
    samples, p = task.samples, check_p(p)
    if is_traced(task) or not faults.on_this_host(task):
        raise TypeError(
            "Choosing the degree needs the data's values, and the degree fixes array shapes. "
            "Choose it outside jit, vmap and grad, on data of one host, and pass it in."
        )
    faults.check_values(samples)
    caps = np.array([len(values) - 1 for values in faults.distinct_values(samples)])
    count, indices = faults.fewest_samples(samples), index_set(samples.dim, 0)
    separates = task.separates(indices)
    for degree in range(1, _MAX_DEGREE + 1):
        if lp_ball.count(tuple(np.minimum(caps, degree).tolist()), p)[0] > _MAX_TERMS[separates]:
            return indices, True
        rows = lp_ball.members((degree,) * samples.dim, p, caps)
        if len(rows) == len(indices) and degree > caps.max():
            return indices, False
        if len(rows) >= count:
            return indices, False
        work = samples.count * (degree if separates else len(rows)) ** 2
        if len(rows) > _MAX_TERMS[separates] or (work > _MAX_WORK and degree > 2):
            return indices, True
        indices = from_sorted(rows)
    return indices, True


def _scores(task: Task, values: np.ndarray) -> np.ndarray:
    """The log of the geometric mean over outputs, in units of their rounding errors."""
    samples = task.samples
    size = np.nan_to_num(np.abs(np.asarray(samples.y)), posinf=0).reshape(samples.count, -1)
    if samples.weights is not None:
        size = size * (np.asarray(samples.weights).reshape(len(size), -1) > 0)
    rounding = float(np.finfo(samples.dtype).eps) * size.max(axis=0).astype(float) + 1e-300
    table = np.asarray(values, np.float64).reshape(len(values), -1)
    table = np.maximum(np.where(np.isnan(table), np.inf, table), rounding)
    return (np.log(table) - np.log(rounding)).mean(axis=1)


def _last_gain(noise: np.ndarray, spare: np.ndarray) -> int:
    """The highest degree worth a look: two past the last real fall of the residual."""
    doubt = np.log(1 + 2 / np.sqrt(np.maximum(spare, 1)))
    level = int(np.argmax(noise <= (noise + doubt).min()))
    return min(level + 2, int(np.isfinite(noise).sum()) - 1)


def _best(task: Task, terms: Terms, found: Survey) -> tuple[int, bool]:
    """The best degree, and whether the curves end while its error is still falling.

    Leave-one-out misjudges two cases. On a lattice it cannot see swings between the lines, as other
    samples share each coordinate. On clean data it stops early, as a fit without an outermost
    sample must extrapolate. A reference fit mends the second where it is affordable; elsewhere the
    drift of the coefficients with the degree mends both.
    """
    loo, residual, step, fringe = (
        np.asarray(a, float).reshape(terms.top + 1, -1) for a in found.curves
    )
    later = np.pad(step, [(0, 2), (0, 0)])
    # The second step is for functions of one parity. It counts less, as it amplifies more rounding.
    drift = later[1:-1] + later[2:] / 3 + fringe
    count, lines = faults.fewest_samples(task.samples), faults.distinct_values(task.samples)
    lattice = len(lines) > 1 and math.prod(map(len, lines)) <= 4 * count
    loo = _scores(task, np.maximum(loo, _SWING_SHARE * drift) if lattice else loo)
    first, spare = int(np.argmax(loo <= loo.min() + np.log(_AS_GOOD))), count - terms.sizes
    inflation = (count / np.maximum(spare, 1))[:, None]
    last = _last_gain(_scores(task, residual * np.sqrt(inflation)), spare)
    residual = residual * inflation
    noise = _scores(task, residual)
    if found.triangle and not lattice and last > first and terms.sizes[last] <= reference.MAX_TERMS:
        gaps = reference.distances(terms, found.triangle, count, last)
        gaps = np.hypot.reduce(gaps.reshape(last + 1, residual.shape[1], -1), axis=2)
        error = _scores(task, gaps)
    else:
        drift[-2:] = np.inf
        error = _scores(task, residual + drift)
        clean = (noise < noise[first] - np.log(_CLEAR_GAIN)) & (spare >= 5)
        error = np.where(clean & (error < error[first]), error, np.inf)
    best = first + int(np.argmin(error[first:]))
    at_end = best >= len(loo) - 3 if best > first else not np.isfinite(loo[best + 1 :]).any()
    return best, bool(noise[best] > 3 and at_end)


def survey_candidates(task: Task, p: float) -> tuple[Terms, Survey, bool]:
    """The terms that ``degree="auto"`` tries, their survey, and whether cost bounds them."""
    indices, cut_short = _candidates(task, p)
    found, terms = survey(task, indices, p), rank(indices, check_p(p))
    if is_traced(found):
        raise TypeError('degree="auto" does not work inside jit. Choose the degree outside it.')
    repeats = np.asarray(found.repeats)
    stop = np.isfinite(_scores(task, np.asarray(found.curves.residual))).sum()
    if (repeats & (terms.degree == stop)).any() and _best(task, terms, found)[0] >= stop - 3:
        # Columns that depend on each other, as one-hot ones do, ended the curve. Drop such terms.
        keep = np.empty(len(terms), bool)
        keep[terms.order] = ~repeats
        indices = from_sorted(closed_part(indices.exponents[keep]))
        found, terms = survey(task, indices, p), rank(indices, check_p(p))
    return terms, found, cut_short


def choose_degree(task: Task, p: float) -> IndexSet:
    """The terms that should predict best."""
    terms, found, cut_short = survey_candidates(task, p)
    (best, falling), indices = _best(task, terms, found), terms.indices
    if falling and (cut_short or best < terms.top - 2):
        warn(
            f'degree="auto" stopped at degree {best}, though a higher one may be better: it is too '
            "costly to search, or it depends on single samples. Pass a degree, or give "
            "diagnostics.degree_curve a max_degree and a ridge."
        )
    return from_sorted(indices.exponents[lp_ball.degrees_of(indices.exponents, p) <= best])
