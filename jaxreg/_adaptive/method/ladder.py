"""Fit: one factorisation gives a box a whole ladder of nested least-squares fits.

Each rung has one degree per axis. Step t holds the terms of rank up to t.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._adaptive.method.state import Box, Goal
from jaxreg._adaptive.run.groups import max_groups, sum_groups
from jaxreg._adaptive.run.plan import LOOKAHEAD, Plan
from jaxreg._adaptive.samples.source import Selection, Source, WindowStats
from jaxreg._adaptive.solve import dense, gridded
from jaxreg._adaptive.solve.problem import STABLE_RATE, Factor, Problem, project
from jaxreg._basis.listed import BUDGET, in_ball
from jaxreg._core.chunks import largest
from jaxreg._core.convert import namespace
from jaxreg._core.linalg import sum_together, take
from jaxreg._core.platform import settings
from jaxreg._core.ragged import count, indices, running_sum, select

_NEVER = 2**30
# Terms that add less than this share of the tolerance at the samples are all equally negligible.
# It is so small because they may be far larger between the samples.
_NEGLIGIBLE = 1e-4
# From this p on, a ball is a box for the purpose of picking terms to try.
_BOX_LIKE = 16


class Ladder(NamedTuple):
    """The fits of one group of outputs in one box."""

    problem: Problem
    degrees: Array  # (T, dim): of each step
    rank: Array  # (K,): the first step that holds each term
    energy: Array  # (K,): what each term takes off the residual sum of squares
    size: Array  # (T,)
    squares: Array  # (T,): the residual sum of squares
    stable: Array  # the last step that the samples determine, or -1
    last: Array  # the last step that may be chosen
    # From steps (t, low, high), the series (K, steps, M) of fit t and of fit high less fit low.
    series: Callable[[Array, Array, Array], tuple[Array, Array]]


class _Arranged(NamedTuple):
    """The steps of a ladder, and the least-squares fit with its terms in their order."""

    degrees: Array  # (T, dim)
    rank: Array  # (K,)
    factor: Factor
    stable: Array  # (K,)
    z: Array  # (K, M): the orthonormal coefficients
    rest: Array  # the squares that no stable term explains


def supported_terms(samples: Array) -> Array:
    """The most terms with enough samples for each to have a chance."""
    xp = namespace(samples)
    return xp.maximum(samples - samples // 3, xp.minimum(samples, 12))


def nearest_terms(
    plan: Plan, size: int, shape: Array, distinct: Array, margin: Array
) -> tuple[Array, Array, Array]:
    """The first terms that a growing ball with semi-axes ``shape`` takes in, with its margin.

    The margin holds all that lies up to ``margin`` beyond the ball along one axis. Returns the
    exponents, the size of the ball when each enters with the margin, and when it enters itself.
    """
    a, axes, boxy = indices(plan.top + 1), indices(plan.dim), plan.p >= _BOX_LIKE
    join = jnp.maximum if boxy else jnp.add

    def cost(exponent: Array, axis: Array) -> Array:
        share = exponent.astype(jnp.float32) / take(shape, axis).astype(jnp.float32)
        return jnp.where(a < take(distinct, axis), share ** (1 if boxy else plan.p), jnp.inf)[None]

    def extend(carry: tuple[Array, ...], axis: Array) -> tuple[tuple[Array, ...], None]:
        exponents, entry, norm = carry
        full, reduced = cost(a, axis), cost(jnp.maximum(a - margin, 0), axis)
        entries = jnp.minimum(join(entry[:, None], full), join(norm[:, None], reduced))
        negated, best = lax.top_k(-entries.ravel(), size)
        parent, exponent = jnp.divmod(best.astype(jnp.int32), len(a))
        exponents = jnp.where(axes[None] == axis, exponent[:, None], take(exponents, parent))
        return (exponents, -negated, join(take(norm, parent), take(full[0], exponent))), None

    start = jnp.where(indices(size) == 0, jnp.float32(0), jnp.inf)
    constant: tuple[Array, ...] = jnp.zeros((size, plan.dim), jnp.int32), start, start
    exponents, entry, norm = lax.scan(extend, constant, axes)[0]
    return exponents, entry, norm


def isotropic_steps(plan: Plan, exponents: Array) -> tuple[Array, Array]:
    """Step t has degree t on every axis."""
    steps = indices(plan.top + 1)
    outside = count(take(plan.shares.T, exponents), axis=1) > BUDGET
    return jnp.broadcast_to(steps[:, None], (len(steps), plan.dim)), count(outside, axis=1)


def _enclosing(plan: Plan, exponents: Array, chosen: Array) -> Array:
    """Degrees in the proportions of the ``chosen`` terms, whose ball holds them all."""
    terms = jnp.where(chosen[:, None], exponents, 0).astype(jnp.float32)
    extent = terms.max(axis=0)
    norms = jnp.linalg.norm(terms / jnp.maximum(extent, 1)[None], min(plan.p, _BOX_LIKE), axis=1)
    return jnp.minimum(jnp.ceil(extent * norms.max()), plan.top).astype(jnp.int32)


def greedy_steps(
    plan: Plan, problem: Problem, energy: Array, floor: Array, highest: Array, via: Array
) -> tuple[Array, Array]:
    """Steps that suit the function. Step t has degrees that add up to t.

    From degrees that hold all terms with energy above the ``floor``, lower the axis that loses the
    least energy per term dropped, again and again. The steps pass through the degrees ``via``.
    """
    exponents, axes, length = problem.exponents.T, indices(plan.dim), plan.dim * plan.top + 1
    start = jnp.maximum(_enclosing(plan, problem.exponents, energy > floor), via) + LOOKAHEAD
    start = jnp.maximum(jnp.minimum(start, highest), via)
    total = count(start)

    def lower(done: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        # Each term has ``used`` part of the ball's budget; lowering axis i adds ``extra[i]``.
        n, used, extra, degrees, rank = carry
        held, step = used <= BUDGET, jnp.maximum(total - done, 0)
        dropped = (held[None] & (used[None] + extra > BUDGET)).astype(energy.dtype)
        terms, lost = sum_together([dropped, dropped * energy[None]], (1,))
        price = jnp.where(terms > 0, (lost + floor) / jnp.maximum(terms, 1), 0)
        allowed = n > jnp.where((n > via).any(), via, 0)
        axis = jnp.argmin(jnp.where(allowed, price, jnp.inf)).astype(jnp.int32)
        lowered = jnp.maximum(n - (axes == axis).astype(jnp.int32), 0)
        used = jnp.minimum(used + extra[axis], BUDGET + 1)
        extra = extra.at[axis].set(take(rise[lowered[axis]], exponents[axis]))
        return lowered, used, extra, degrees.at[step].set(n), jnp.where(held, step, rank)

    # How much more of the budget each exponent takes when the degree of its axis falls by one.
    rise = jnp.asarray(-np.diff(plan.shares, axis=0, prepend=plan.shares[:1]))
    used = count(take(plan.shares, (start[:, None], exponents)), axis=0)
    used, extra = (
        jnp.where(problem.present, used, BUDGET + 1),
        take(rise, (start[:, None], exponents)),
    )
    rest = jnp.broadcast_to(start, (length, plan.dim)), jnp.full(len(energy), total + 1)
    stop = length if settings().accelerator else largest(total) + 1
    return lax.fori_loop(jnp.int32(0), stop, lower, (start, used, extra, *rest))[3:]


def scattered_problem(
    plan: Plan, size: int, source: Source, selection: Selection, box: Box, margin: Array
) -> tuple[Problem, Array]:
    """The problem of the terms that a box is to try, and which of them have their margin too."""
    shape = jnp.maximum(box.shape, 0.5)
    exponents, entry, norm = nearest_terms(plan, size + 1, shape, selection.distinct, margin)
    number = jnp.minimum(selection.size if plan.refit else supported_terms(selection.size), size)
    present = (indices(size) < number) & (entry[:size] < jnp.inf)
    exponents, inner = jnp.where(present[:, None], exponents[:size], 0), norm < take(entry, number)
    gram = dense.gram_matrix(plan, source, selection, box.window, exponents)
    place = box.bounds, box.window
    return dense.problem(plan, source, selection, place, exponents, present, gram), inner[:size]


def _orthonormal(
    problem: Problem, rank: Array, seen: WindowStats, goal: Goal
) -> tuple[Factor, Array, Array, Array]:
    """A factor, the stable terms, their orthonormal coefficients, and the squares left over."""
    factor = problem.factor(rank)
    stable = problem.present & (factor.rate < STABLE_RATE)
    zeros = jnp.zeros((len(rank), len(seen.span)), factor.rate.dtype)
    return factor, stable, *project(problem, factor, stable, zeros, enough=1e-3 * goal.tol)


def _arrange(
    plan: Plan,
    problem: Problem,
    steps: Callable[[Array], tuple[Array, Array]],
    seen: WindowStats,
    goal: Goal,
) -> _Arranged:
    """Find the steps, by ``steps(energy)`` where axes may differ, and fit in their order."""
    order = indices(len(problem.present))
    if plan.isotropic or plan.dim == 1:
        degrees, rank = isotropic_steps(plan, problem.exponents)
        return _Arranged(degrees, rank, *_orthonormal(problem, rank, seen, goal))
    if plan.grid:
        fit = _orthonormal(problem, order, seen, goal)
        degrees, rank = steps(jnp.square(fit[2]).sum(axis=1))
        return _Arranged(degrees, rank, *fit)

    # A Cholesky factor depends on the order, so a pilot fit finds the order for a second one.
    def attempt(turn: int | Array, last: _Arranged) -> _Arranged:
        factor, stable, z, rest = _orthonormal(problem, last.rank, seen, goal)
        # z errs high where larger terms come later, and c where the fit is nearly unstable.
        found = steps(jnp.minimum(z**2, seen.weight * factor.backward(z) ** 2).sum(axis=1))
        degrees, rank = select(jnp.equal(turn, 0), found, (last.degrees, last.rank))
        return _Arranged(degrees, rank, factor, stable, z, rest)

    shapes = jax.eval_shape(lambda: _orthonormal(problem, order, seen, goal))
    no_steps = jnp.zeros((plan.dim * plan.top + 1, plan.dim), jnp.int32)
    return lax.fori_loop(
        0, 2, attempt, _Arranged(no_steps, order, *jax.tree.map(jnp.zeros_like, shapes))
    )


def first_rank(rank: Array, chosen: Array) -> Array:
    """The first step that holds any of the ``chosen`` terms."""
    return jnp.where(chosen, rank, _NEVER).min()


def last_step(plan: Plan, degrees: Array, size: Array, samples: Array) -> Array:
    """The last step within ``max_degree`` that has fewer terms than samples."""
    return count((degrees.max(axis=1) <= plan.max_degree) & (size < samples.astype(jnp.int32))) - 1


def _highest_degrees(plan: Plan, problem: Problem, distinct: Array) -> Array:
    """Degrees for the top of a ladder.

    An axis that is used up needs more: some to keep its products, and the lookahead beyond those.
    """
    highest = jnp.where(problem.present[:, None], problem.exponents, 0).max(axis=0)
    raised = jnp.where(highest + 1 >= distinct, highest + 2 * LOOKAHEAD, highest)
    return jnp.minimum(raised, plan.top)


def _series(
    plan: Plan,
    exponents: Array,
    distinct: Array,
    fits: _Arranged,
    step: Array,
    low: Array,
    high: Array,
) -> tuple[Array, Array]:
    """`Ladder.series`. A fit is ``L^-T`` times the orthonormal coefficients of its terms."""
    rank, z = fits.rank[:, None], fits.z
    fit = rank <= step[None]
    # Higher degrees add nothing along an axis that is used up, so its last terms count as error.
    unchecked = (exponents + LOOKAHEAD >= distinct[None]).any(axis=1)
    change = (rank > low[None]) & (rank <= high[None]) | fit & unchecked[:, None]
    if plan.grid:
        # Terms can be nearly invisible on grid lines and large between them, which delays their
        # step. Here any terms can be added exactly, so every axis gets its lookahead.
        ahead = jnp.minimum(take(fits.degrees, step) + LOOKAHEAD, plan.top)
        change |= jax.vmap(lambda n: in_ball(plan.shares, n, exponents), out_axes=1)(ahead) & ~fit
    parts = jnp.where(jnp.stack([fit, change], axis=1)[..., None], z[:, None, None], 0)
    both = fits.factor.backward(parts.reshape(len(z), -1)).reshape(parts.shape)
    return both[:, 0], both[:, 1]


def climb(
    plan: Plan,
    size: int,
    goal: Goal,
    source: Source,
    selection: Selection,
    seen: WindowStats,
    box: Box,
) -> Ladder:
    """The ladder of a box in a size class.

    With ``R^T W R = L L^T`` and ``z = L^-1 R^T W y``, term k takes ``z[k]^2`` off the squares.
    """
    if plan.grid:
        problem = gridded.problem(plan, size, source, selection, (box.bounds, box.window))
        checkable = problem.present
    else:
        margin = jnp.where(goal.validated, jnp.int32(LOOKAHEAD), 1)
        problem, checkable = scattered_problem(plan, size, source, selection, box, margin)
    via = (box.shape if plan.refit else 0 * box.shape).astype(jnp.int32)
    highest = jnp.maximum(_highest_degrees(plan, problem, selection.distinct), via)

    def steps(energy: Array) -> tuple[Array, Array]:
        floor = sum_groups(seen.weight) * (_NEGLIGIBLE * goal.tol) ** 2
        return greedy_steps(plan, problem, sum_groups(energy), floor, highest, via)

    fits = _arrange(plan, problem, steps, seen, goal)
    degrees, rank, energy = fits.degrees, fits.rank, jnp.square(fits.z).sum(axis=1)
    # The squares of a step are the energy of all terms that enter later, or never.
    by_step = partial(jax.ops.segment_sum, segment_ids=jnp.minimum(rank, len(degrees)))
    sizes = running_sum(by_step(problem.present.astype(jnp.int32), num_segments=len(degrees)))
    gains = by_step(energy, num_segments=len(degrees) + 1)
    squares = fits.rest + lax.cumsum(gains[1:], reverse=True)

    top = plan.top if plan.isotropic or plan.dim == 1 else count(degrees[-1])
    stable = jnp.minimum(first_rank(rank, problem.present & ~fits.stable) - 1, top)
    stable = jnp.where(seen.samples > 0, stable, -1)
    last = first_rank(rank, problem.present & ~checkable) - 1
    if plan.refit:  # Its degrees are given, so a step counts even if no higher one can check it.
        last += plan.steps_ahead
        stable = jnp.minimum(stable, last)
    last = jnp.minimum(last, max_groups(stable))
    last = jnp.minimum(last, last_step(plan, degrees, sizes, max_groups(seen.samples)))
    series = partial(_series, plan, problem.exponents, selection.distinct, fits)
    return Ladder(problem, degrees, rank, energy, sizes, squares, stable, last, series)
