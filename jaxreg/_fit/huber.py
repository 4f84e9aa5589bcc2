"""Huber's M-estimate of one output, with the scale from the median absolute residual.

With ``e = sqrt(w) (y - R c)`` and ``scale = median|e| / 0.6745``, the estimate solves
``R^T sqrt(W) clip(e, -k scale, k scale) = ridge c``. Iteratively reweighted least squares finds
which residuals are clipped, and which are the median. Given that, the equations are linear in c and
the scale. Solving them once more gives the result and, as it is exact, its implicit derivatives.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._basis.evaluate import evaluate
from jaxreg._constraints.impose import impose, prepare
from jaxreg._core.chunks import chunk_rows
from jaxreg._core.kernel import per_platform
from jaxreg._core.linalg import safe_sqrt
from jaxreg._input.constraint import PIN, Bound
from jaxreg._least_squares.condition import rank_cutoff
from jaxreg._least_squares.implicit import Linear
from jaxreg._solve.batching import in_blocks
from jaxreg._solve.problem import Problem, Solution, normal_residual
from jaxreg._solve.scattered import inverse_gram
from jaxreg._space.index_set import IndexSet

Solver = Callable[[Problem, Sequence[Bound]], tuple[Solution, Array | None]]
Constrain = Callable[[Array], tuple[Array, Array]]

HUBER_K = 1.345  # 95% as efficient as least squares on normal noise
_NORMAL_MAD = 0.6744897501960817  # the median of |e| for a standard normal e
_MAX_ITERATIONS = 500
_BLOCK_FLOATS = 32  # of working space for each sample, in a block of a batch


class Robust(NamedTuple):
    """What Huber's loss adds to a solution."""

    weights: Array  # (N,), from 0 to 1
    scale: Array
    converged: Array


class _Iterate(NamedTuple):
    solution: Solution
    residuals: Array  # (N,): e, and 0 where a sample has no weight
    moving: Array
    iteration: Array


def _weights(problem: Problem) -> Array:
    return jnp.ones_like(problem.y[:, 0]) if problem.w is None else problem.w


@per_platform
def _weighted_residuals(problem: Problem, coefficients: Array, *, indices: IndexSet) -> Array:
    """``sqrt(w) (y - R c)``, shaped ``(N, M)``."""
    root = safe_sqrt(_weights(problem))[:, None]
    used = root > 0
    x, y = jnp.where(used, problem.x, problem.box[:1]), jnp.where(used, problem.y, 0)
    return root * (y - evaluate(indices, coefficients, problem.box, x))


def _smallest(keys: Array, place: Array) -> Array:
    """The entry that sorting would put at ``place``, for integers of at least 0.

    It is found bit by bit, from the top. On a CPU, that is many times faster than a sort.
    """
    bits = jnp.iinfo(keys.dtype).bits - 1

    def try_bit(found: Array, bit: Array) -> tuple[Array, None]:
        return jnp.where(
            (keys < found + bit).sum(dtype=place.dtype) <= place, found + bit, found
        ), None

    powers = jnp.asarray(1 << np.arange(bits, dtype=np.int64)[::-1], keys.dtype)
    return lax.scan(try_bit, jnp.zeros_like(keys[0]), powers)[0]


def _middle_sizes(residuals: Array, used: Array) -> tuple[Array, Array]:
    """The sizes of the residuals, infinite where unused, and the two whose mean is their median."""
    sizes = jnp.where(used, jnp.abs(residuals), jnp.inf)
    # Floats of at least 0 have the order of their bits.
    keys = lax.bitcast_convert_type(sizes, f"int{jnp.finfo(sizes.dtype).bits}")
    count = used.sum(dtype=jnp.int32)
    low = lax.bitcast_convert_type(_smallest(keys, (count - 1) // 2), sizes.dtype)
    repeated = (sizes <= low).sum(dtype=jnp.int32) > count // 2
    high = jnp.where(repeated, low, jnp.where(sizes > low, sizes, jnp.inf).min())
    return sizes, jnp.stack([low, high])


@per_platform
def _middle(residuals: Array, used: Array) -> Array:
    """The two samples, often one twice, whose mean absolute residual is the median."""
    sizes, middle = _middle_sizes(residuals, used)
    return lax.argmax(sizes[None] == middle[:, None], 1, jnp.int32)


def _threshold(middle: Array, rounding: Array) -> Array:
    """``k scale``. Where most samples are met exactly, rounding must not count as outlying."""
    return jnp.maximum(HUBER_K / _NORMAL_MAD * jnp.abs(middle).mean(), rounding)


def _rounding(problem: Problem, solution: Solution) -> Array:
    """The size of residuals that are only rounding.

    It follows the size of the fit. A fit that tends to 0 would never get within its own rounding,
    so the smallest value other than 0 counts too: unlike a larger one, no outlier can inflate it.
    """
    sizes = jnp.abs(lax.stop_gradient(problem.y[:, 0]))
    smallest = jnp.where((sizes > 0) & (_weights(problem) > 0), sizes, jnp.inf).min()
    size = jnp.maximum(
        jnp.abs(solution.coefficients).sum(), jnp.where(jnp.isfinite(smallest), smallest, 0)
    )
    return rank_cutoff(size.dtype) * size + jnp.finfo(size.dtype).tiny


@per_platform
def _reweight(
    problem: Problem, bounds: Sequence[Bound], *, indices: IndexSet, solve: Solver
) -> _Iterate:
    """`_iterate`, for a batch in blocks. A slow problem then holds up only its own block."""
    size = chunk_rows(_BLOCK_FLOATS * len(problem.x) + len(indices) ** 2, minimum=1)
    return in_blocks(partial(_iterate, indices, solve), size)(problem, bounds)


def _iterate(
    indices: IndexSet, solve: Solver, problem: Problem, bounds: Sequence[Bound]
) -> _Iterate:
    """Weigh by ``min(1, k scale / |e|)`` and solve, until the residuals stand still."""
    weights = _weights(problem)
    used = weights > 0
    tolerance = float(jnp.finfo(weights.dtype).eps) ** 0.5

    def step(last: _Iterate) -> _Iterate:
        rounding = _rounding(problem, last.solution)
        middle = jnp.where(used.any(), _middle_sizes(last.residuals, used)[1], 0)
        threshold = _threshold(middle, rounding)
        factors = threshold / jnp.maximum(jnp.abs(last.residuals), threshold)
        solution = solve(problem._replace(w=weights * factors), bounds)[0]
        # Without derivatives, no point need be replaced. So a batch can go on sharing them.
        misfit = problem.y - evaluate(indices, solution.coefficients, problem.box, problem.x)
        residuals = jnp.where(used, jnp.sqrt(weights) * misfit[:, 0], 0)
        # The factors keep a huge outlier's own rounding from counting as a change.
        change = jnp.abs((last.residuals - residuals) * factors).max()
        moving = change > tolerance * threshold + rounding
        return _Iterate(solution, residuals, moving, last.iteration + 1)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, problem, bounds)[0])
    start = _Iterate(blank, jnp.zeros_like(weights), jnp.bool_(True), jnp.int32(0))
    return lax.while_loop(lambda it: it.moving & (it.iteration < _MAX_ITERATIONS), step, start)


def _base_and_pull(
    indices: IndexSet, inliers: Problem, outliers: Problem, inverse: Linear, start: Array
) -> Array:
    """The two columns of the free fit ``c = base + k scale * pull``.

    ``base`` fits the inliers, and ``pull = G^-1 R^T sqrt(W) signs``. The first is found as a
    correction of ``start``, which thus stays in any direction that the inliers leave open.
    """
    zero = jnp.zeros_like(start)
    forces = [
        normal_residual(inliers, start, indices=indices),
        normal_residual(outliers, zero, indices=indices),
    ]
    return jnp.hstack([start, zero]) + inverse(jnp.hstack(forces))


def _tangent_line(constrain: Constrain, line: Array, threshold: Array) -> tuple[Array, Array]:
    """Base and pull of the constrained fit near ``k scale = threshold``, and which bounds bind."""
    base = line[:, :1]
    pull = line[:, 1:]
    fit, slope, active = jax.jvp(constrain, (base + threshold * pull,), (pull,), has_aux=True)
    return jnp.hstack([fit - threshold * slope, slope]), active


def solve_huber(
    indices: IndexSet, solve: Solver, problem: Problem, bounds: Sequence[Bound]
) -> tuple[Solution, Array | None, Robust]:
    """The estimate for one column of y from the least-squares solver, and which bounds bind."""
    found = _reweight(*lax.stop_gradient((problem, bounds)), indices=indices, solve=solve)
    weights = _weights(problem)
    used = weights > 0
    rounding = _rounding(problem, found.solution)
    middle = _middle(found.residuals, used)
    reached = _threshold(found.residuals[middle], rounding)
    clipped = jnp.abs(found.residuals) > reached
    signs = jnp.where(clipped, jnp.sign(found.residuals), 0)
    inliers = prepare(problem._replace(w=jnp.where(signs == 0, weights, 0)), bounds)
    outliers = problem._replace(y=signs[:, None], w=jnp.abs(signs) * safe_sqrt(weights))
    of_inliers = solve(lax.stop_gradient(inliers), ())[0]
    inverse = inverse_gram(indices, inliers, of_inliers)
    line = _base_and_pull(indices, inliers, outliers, inverse, found.solution.coefficients)
    constrain = partial(impose, indices, inliers, bounds, of_inliers.factor, inverse)
    samples = problem._replace(y=jnp.pad(problem.y, [(0, 0), (0, 1)]))

    def rescale(threshold: Array, _: None) -> tuple[Array, tuple[Array, Array, Array | None]]:
        both, active = _tangent_line(constrain, line, threshold) if bounds else (line, None)
        # e = e_base + k scale * e_pull, so median|e| = 0.6745 scale is linear in the scale.
        e_base, e_pull = _weighted_residuals(samples, both, indices=indices).T
        offset, slope = ((jnp.sign(found.residuals) * e)[middle].mean() for e in (e_base, e_pull))
        threshold = HUBER_K * offset / (_NORMAL_MAD - HUBER_K * slope)
        fit = both[:, :1] + threshold * both[:, 1:]
        return threshold, (fit, e_base + threshold * e_pull, active)

    if all(bound.side == PIN for bound in bounds):
        threshold, (fit, residuals, active) = rescale(reached, None)
    else:
        # The fit is not linear in the scale, so these are steps of Newton's method. Two of them
        # give three derivatives.
        threshold, steps = lax.scan(rescale, reached, length=2)
        fit, residuals, active = jax.tree.map(lambda a: a[-1], steps)
    scale = jnp.abs(threshold) / HUBER_K
    threshold = jnp.maximum(threshold, rounding)
    factors = threshold / jnp.where(clipped, jnp.abs(residuals), threshold)
    robust = Robust(jnp.where(used, factors, 0), scale, ~found.moving)
    return found.solution._replace(coefficients=fit), active, robust
