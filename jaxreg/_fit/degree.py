"""Choose the degree from the data, by the leave-one-out error."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._basis.ranked import rank
from jaxreg._core.convert import is_traced
from jaxreg._core.linalg import norm, to_columns
from jaxreg._core.sharding import compiled
from jaxreg._core.warn import warn
from jaxreg._fit import faults
from jaxreg._fit.task import Task, check_dense
from jaxreg._solve import nested
from jaxreg._solve.nested import Curves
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


@compiled("indices", "p")
def _curve(task: Task, *, indices: IndexSet, p: float) -> tuple[Curves, Array]:
    samples, terms, box = task.samples, rank(indices, p), task.box()
    if task.separates(indices):
        errors = nested.curve_on_grid(terms, samples.x, to_columns(samples.y, samples.dim), box)
        repeats = jnp.zeros(len(terms), bool)
    else:
        errors, repeats = task.over_groups(lambda one, _: nested.curve_on_points(terms, one), box)
        errors, repeats = jax.tree.map(lambda a: a.swapaxes(0, 1), errors), repeats.any(axis=0)
    shape = terms.top + 1, *samples.output_shape, -1
    return Curves(*(norm(a.reshape(shape), -1) for a in errors)), repeats


def curve(task: Task, indices: IndexSet, p: float) -> tuple[Curves, Array]:
    """The curves, each ``(D, *out)``, and the ranked terms that are redundant."""
    if not task.separates(indices):
        check_dense(indices)
    return _curve(task, indices=indices, p=check_p(p))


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


def _best(task: Task, sizes: np.ndarray, curves: Curves) -> tuple[int, bool]:
    """The best degree, and whether the curves end while its error is still falling.

    Leave-one-out misjudges two cases, which the drift of the coefficients with the degree mends.
    On a lattice it cannot see swings between the lines, as other samples share each coordinate.
    On clean data it stops early, as a fit without an outermost sample must extrapolate.
    """
    loo, residual, step, fringe = (np.asarray(a, float).reshape(len(sizes), -1) for a in curves)
    later = np.pad(step, [(0, 2), (0, 0)])
    # The second step is for functions of one parity. It counts less, as it amplifies more rounding.
    drift = later[1:-1] + later[2:] / 3 + fringe
    count, lines = faults.fewest_samples(task.samples), faults.distinct_values(task.samples)
    lattice = len(lines) > 1 and math.prod(map(len, lines)) <= 4 * count
    loo = _scores(task, np.maximum(loo, _SWING_SHARE * drift) if lattice else loo)
    best, spare = int(np.argmax(loo <= loo.min() + np.log(_AS_GOOD))), count - sizes
    residual = residual * (count / np.maximum(spare, 1))[:, None]
    drift[-2:] = np.inf
    noise, error = _scores(task, residual), _scores(task, residual + drift)
    clean = (noise < noise[best] - np.log(_CLEAR_GAIN)) & (spare >= 5) & (error < error[best])
    if clean[best:].any():
        best += int(np.argmin(np.where(clean, error, np.inf)[best:]))
        return best, bool(noise[best] > 3 and best >= len(loo) - 3)
    return best, bool(noise[best] > 3 and not np.isfinite(loo[best + 1 :]).any())


def search(task: Task, p: float) -> tuple[IndexSet, Array, int, bool]:
    """The terms that ``degree="auto"`` tries, their leave-one-out errors and the best degree.

    The flag says that the samples might have supported a better one.
    """
    indices, cut_short = _candidates(task, p)
    curves, repeats = curve(task, indices, p)
    if is_traced(curves):
        raise TypeError('degree="auto" does not work inside jit. Choose the degree outside it.')
    terms = rank(indices, check_p(p))
    best, falling = _best(task, terms.sizes, curves)
    stop = np.isfinite(_scores(task, np.asarray(curves.residual))).sum()
    if best >= stop - 3 and (np.asarray(repeats) & (terms.degree == stop)).any():
        # Columns that depend on each other, as one-hot ones do, ended the curve. Drop such terms.
        keep = np.empty(len(terms), bool)
        keep[terms.order] = ~np.asarray(repeats)
        indices = from_sorted(closed_part(indices.exponents[keep]))
        curves, terms = curve(task, indices, p)[0], rank(indices, check_p(p))
        best, falling = _best(task, terms.sizes, curves)
    return indices, curves.left_out, best, falling and (cut_short or best < terms.top - 2)


def choose_degree(task: Task, p: float) -> IndexSet:
    """The terms that should predict best."""
    indices, _, best, blocked = search(task, p)
    if blocked:
        warn(
            f'degree="auto" stopped at degree {best}, though a higher one may be better: it is too '
            "costly to search, or it depends on single samples. Pass a degree, or give "
            "diagnostics.degree_curve a max_degree and a ridge."
        )
    return from_sorted(indices.exponents[lp_ball.degrees_of(indices.exponents, p) <= best])
