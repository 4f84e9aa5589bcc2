"""Choose the degree from the data, by the leave-one-out error."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._basis.ranked import rank
from jaxreg._core.convert import is_traced
from jaxreg._core.linalg import safe_sqrt, to_columns
from jaxreg._core.sharding import compiled
from jaxreg._core.warn import warn
from jaxreg._fit import faults
from jaxreg._fit.task import Task, check_dense
from jaxreg._solve import nested
from jaxreg._space import lp_ball
from jaxreg._space.index_set import IndexSet, check_p, from_sorted, index_set

# The search for a degree stays within seconds: bounds on its degree, terms and arithmetic.
_MAX_DEGREE = 200
_MAX_TERMS = {False: 3_000, True: 500_000}  # with a dense factorisation, and axis by axis
_MAX_WORK = 1e11
# A lower degree is preferred if its error is within this factor of the least.
_AS_GOOD = 1.01


@compiled("indices", "p")
def _curve(task: Task, *, indices: IndexSet, p: float) -> Array:
    samples, terms, box = task.samples, rank(indices, p), task.box()
    if task.separates(indices):
        squares = nested.curve_on_grid(terms, samples.x, to_columns(samples.y, samples.dim), box)
    else:
        squares = task.over_groups(lambda problem, _: nested.curve_on_points(terms, problem), box)
        squares = jnp.swapaxes(squares, 0, 1)
    return safe_sqrt(squares.reshape(terms.top + 1, *samples.output_shape, -1).sum(axis=-1))


def curve(task: Task, indices: IndexSet, p: float) -> Array:
    """The leave-one-out error of the terms of ``indices`` up to each degree: ``(D, *out)``."""
    if not task.separates(indices):
        check_dense(indices)
    return _curve(task, indices=indices, p=check_p(p))


def candidates(task: Task, p: float) -> tuple[IndexSet, bool]:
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


def choose_degree(task: Task, p: float) -> IndexSet:
    """The terms with the least leave-one-out error, each output measured by its own spread."""
    indices, cut_short = candidates(task, p)
    errors = curve(task, indices, p)
    if is_traced(errors):
        raise TypeError('degree="auto" does not work inside jit. Choose the degree outside it.')
    table = np.asarray(errors, np.float64).reshape(len(errors), -1)
    size = np.nan_to_num(np.abs(np.asarray(task.samples.y)), posinf=0).reshape(-1, table.shape[1])
    if task.samples.weights is not None:
        size = size * (np.asarray(task.samples.weights).reshape(len(size), -1) > 0)
    rounding = 4 * np.finfo(errors.dtype).eps * size.max(axis=0) + np.finfo(float).tiny
    table = np.maximum(np.where(np.isnan(table), np.inf, table), rounding)
    with np.errstate(over="ignore"):
        score = np.sqrt(np.square(table / np.minimum(table[0], 1e300)).mean(axis=1))
    best = int(np.argmax(score <= _AS_GOOD * score.min()))
    if cut_short and best == len(score) - 1:
        warn(
            f'degree="auto" stopped at degree {best}, where its search becomes costly, and a '
            "higher one may be better. Give diagnostics.degree_curve a max_degree to go on."
        )
    return from_sorted(indices.exponents[lp_ball.degrees_of(indices.exponents, p) <= best])
