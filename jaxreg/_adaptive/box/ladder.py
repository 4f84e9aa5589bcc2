"""Fit: one factorisation gives a box a whole ladder of nested least-squares fits.

Each step of the ladder has one degree per axis, and holds all terms of the steps below it. With the
terms in that order, ``R^T W R = L L^T`` and ``z = L^-1 R^T W y``, every step's fit is a leading
part of z, and term k takes its *energy* ``z[k]^2`` off the residual sum of squares.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._adaptive.base.plan import LOOKAHEAD, Plan
from jaxreg._adaptive.base.state import Box, Goal
from jaxreg._adaptive.box.outputs import noise_balance
from jaxreg._adaptive.samples.groups import max_groups, sum_groups
from jaxreg._adaptive.samples.source import Selection, Source, WindowStats
from jaxreg._adaptive.solve import dense, gridded
from jaxreg._adaptive.solve.problem import STABLE_RATE, BoxProblem, RatedFactor, fit_terms
from jaxreg._basis.listed import BUDGET, in_ball
from jaxreg._core.chunks import largest
from jaxreg._core.convert import namespace
from jaxreg._core.linalg import sum_together, take
from jaxreg._core.platform import settings
from jaxreg._core.ragged import count, indices, running_sum, select
from jaxreg._least_squares import nested

_NEVER = 2**30
# Empirical. Terms that add less than this share of the tolerance at the samples are all equally
# negligible. It is so small because they may be far larger between the samples.
_NEGLIGIBLE = 1e-4
# Empirical. From this p on, a ball is a box for the purpose of picking terms to try.
_BOX_LIKE = 16


class Ladder(NamedTuple):
    """The fits of one group of outputs in one box."""

    problem: BoxProblem
    degrees: Array  # (T, dim): of each step
    entry: Array  # (K,): the first step that holds each term
    energy: Array  # (K,): what each term takes off the residual sum of squares
    size: Array  # (T,)
    squares: Array  # (T,): the residual sum of squares
    stable: Array  # the last step that the samples determine, or -1
    last: Array  # the last step that may be chosen
    # From steps (t, low, high), the series (K, steps, M) of fit t and of fit high less fit low.
    series: Callable[[Array, Array, Array], tuple[Array, Array]]
    balance: Array  # (M,): the factor on each output in all energies and squares


class _Arranged(NamedTuple):
    """The steps of a ladder, and the least-squares fit with its terms in their order."""

    degrees: Array  # (T, dim)
    entry: Array  # (K,)
    factor: RatedFactor
    stable: Array  # (K,)
    z: Array  # (K, M): the orthonormal coefficients
    rest: Array  # the squares that no stable term explains
    balance: Array  # (M,)


def supported_terms(samples: Array) -> Array:
    """The most terms that are tried: two thirds of the samples, or all up to 12. Both empirical."""
    xp = namespace(samples)
    return xp.maximum(samples - samples // 3, xp.minimum(samples, 12))


def nearest_terms(
    plan: Plan, size: int, aim: Array, distinct: Array, margin: Array
) -> tuple[Array, Array, Array]:
    """The first terms that a growing ball with semi-axes ``aim`` takes in, with its margin.

    The margin holds all that lies up to ``margin`` beyond the ball along one axis. Returns the
    exponents, the ball's size when each is in the ball or its margin, and when it is in the ball.
    The list is built axis by axis, each time keeping the ``size`` best of all extensions.
    """
    a = indices(plan.top + 1)
    axes = indices(plan.dim)
    is_box = plan.p >= _BOX_LIKE
    combine = jnp.maximum if is_box else jnp.add

    def cost(exponent: Array, axis: Array) -> Array:
        share = exponent.astype(jnp.float32) / take(aim, axis).astype(jnp.float32)
        return jnp.where(a < take(distinct, axis), share ** (1 if is_box else plan.p), jnp.inf)

    def extend(carry: tuple[Array, ...], axis: Array) -> tuple[tuple[Array, ...], None]:
        exponents, with_margin, without = carry
        full = cost(a, axis)
        reduced = cost(jnp.maximum(a - margin, 0), axis)
        # The margin is spent either on an earlier axis, or on this one.
        candidates = jnp.minimum(
            combine(with_margin[:, None], full[None]), combine(without[:, None], reduced[None])
        )
        negated, best = lax.top_k(-candidates.ravel(), size)
        parent, exponent = jnp.divmod(best.astype(jnp.int32), len(a))
        exponents = jnp.where(axes[None] == axis, exponent[:, None], take(exponents, parent))
        return (exponents, -negated, combine(take(without, parent), take(full, exponent))), None

    start = jnp.where(indices(size) == 0, jnp.float32(0), jnp.inf)
    constant: tuple[Array, ...] = jnp.zeros((size, plan.dim), jnp.int32), start, start
    exponents, with_margin, without = lax.scan(extend, constant, axes)[0]
    return exponents, with_margin, without


def isotropic_steps(plan: Plan, exponents: Array) -> tuple[Array, Array]:
    """Degree t on every axis for step t, and the first step that holds each term."""
    steps = indices(plan.top + 1)
    outside = count(take(plan.shares.T, exponents), axis=1) > BUDGET
    return jnp.broadcast_to(steps[:, None], (len(steps), plan.dim)), count(outside, axis=1)


def _enclosing(plan: Plan, exponents: Array, chosen: Array) -> Array:
    """Degrees in the proportions of the ``chosen`` terms, whose ball holds them all."""
    terms = jnp.where(chosen[:, None], exponents, 0).astype(jnp.float32)
    extent = terms.max(axis=0)
    norms = jnp.linalg.norm(terms / jnp.maximum(extent, 1)[None], min(plan.p, _BOX_LIKE), axis=1)
    return jnp.minimum(jnp.ceil(extent * norms.max()), plan.top).astype(jnp.int32)


class _Descent(NamedTuple):
    """The way down a ladder, in `greedy_steps`."""

    current: Array  # (dim,): the degrees
    used: Array  # (K,): each term's share of the ball's budget; beyond it, the term is dropped
    extra: Array  # (dim, K): how much more it would take if that axis were lowered
    degrees: Array  # (T, dim): of the steps so far
    entry: Array  # (K,): the lowest step so far that held each term


def price_of_lowering(lost: Array, terms: Array) -> Array:
    """The energy lost per term dropped. The axis where that is least is lowered next."""
    return jnp.where(terms > 0, lost / jnp.maximum(terms, 1), 0)


def greedy_steps(
    plan: Plan, problem: BoxProblem, energy: Array, floor: Array, highest: Array, via: Array
) -> tuple[Array, Array]:
    """The degrees of steps that suit the function, and the first step that holds each term.

    From degrees that hold all terms with energy above the ``floor``, lower one axis by 1, again
    and again. So step t has degrees that add up to t. The steps pass through the degrees ``via``.
    """
    exponents = problem.exponents.T
    length = plan.dim * plan.top + 1
    start = jnp.maximum(_enclosing(plan, problem.exponents, energy > floor), via) + LOOKAHEAD
    start = jnp.maximum(jnp.minimum(start, highest), via)
    top_step = count(start)
    # How much more of the budget each exponent takes when the degree of its axis falls by one.
    rise = jnp.asarray(-np.diff(plan.shares, axis=0, prepend=plan.shares[:1]))

    def lower(done: Array, at: _Descent) -> _Descent:
        step = jnp.maximum(top_step - done, 0)
        held = at.used <= BUDGET
        dropped = (held[None] & (at.used[None] + at.extra > BUDGET)).astype(energy.dtype)
        terms, lost = sum_together([dropped, dropped * energy[None]], (1,))
        price = price_of_lowering(lost + floor, terms)
        allowed = at.current > jnp.where((at.current > via).any(), via, 0)
        axis = jnp.argmin(jnp.where(allowed, price, jnp.inf)).astype(jnp.int32)
        lowered = jnp.maximum(at.current - (indices(plan.dim) == axis).astype(jnp.int32), 0)
        return _Descent(
            current=lowered,
            used=jnp.minimum(at.used + at.extra[axis], BUDGET + 1),
            extra=at.extra.at[axis].set(take(rise[lowered[axis]], exponents[axis])),
            degrees=at.degrees.at[step].set(at.current),
            entry=jnp.where(held, step, at.entry),
        )

    used = count(take(plan.shares, (start[:, None], exponents)), axis=0)
    top = _Descent(
        current=start,
        used=jnp.where(problem.present, used, BUDGET + 1),
        extra=take(rise, (start[:, None], exponents)),
        degrees=jnp.broadcast_to(start, (length, plan.dim)),
        entry=jnp.full(len(energy), top_step + 1),
    )
    # A loop of fixed length spares an accelerator asking the host each time whether to go on.
    stop = length if settings().accelerator else largest(top_step) + 1
    bottom = lax.fori_loop(jnp.int32(0), stop, lower, top)
    return bottom.degrees, bottom.entry


def scattered_problem(
    plan: Plan, size: int, source: Source, selection: Selection, box: Box, margin: Array
) -> tuple[BoxProblem, Array]:
    """The problem of the terms that a box is to try, and which of them have their margin too."""
    aim = jnp.maximum(box.aim, 0.5)
    exponents, with_margin, without = nearest_terms(plan, size + 1, aim, selection.distinct, margin)
    number = jnp.minimum(selection.size if plan.refit else supported_terms(selection.size), size)
    present = (indices(size) < number) & (with_margin[:size] < jnp.inf)
    exponents = jnp.where(present[:, None], exponents[:size], 0)
    # A term has its margin if it is in the ball before the first term that is left out is needed.
    checkable = without[:size] < take(with_margin, number)
    gram = dense.gram_matrix(plan, source, selection, box.window, exponents)
    place = box.bounds, box.window
    return dense.problem(plan, source, selection, place, exponents, present, gram), checkable


def _orthonormal(
    problem: BoxProblem, entry: Array, seen: WindowStats, goal: Goal
) -> tuple[RatedFactor, Array, Array, Array, Array]:
    """The fields of `_Arranged` from its factor on."""
    factor = problem.factor(entry)
    stable = problem.present & (factor.rate < STABLE_RATE)
    fit = fit_terms(problem.samples, factor, stable, len(seen.span), enough=1e-3 * goal.tol)
    balance = noise_balance(fit.squares, count(stable), seen, goal)
    return factor, stable, fit.moved, jnp.maximum((balance**2 * fit.squares).sum(), 0), balance


def pilot_energy(z: Array, factor: RatedFactor, seen: WindowStats) -> Array:
    """Each term's energy, from a fit whose terms are not yet in order.

    There z errs high where larger terms come later, and the coefficients err high where the fit is
    nearly unstable. So the smaller of the two counts.
    """
    return jnp.minimum(z**2, seen.weight * factor.backward(z) ** 2).sum(axis=1)


def _arrange(
    plan: Plan,
    problem: BoxProblem,
    steps: Callable[[Array], tuple[Array, Array]],
    seen: WindowStats,
    goal: Goal,
) -> _Arranged:
    """Find the steps, by ``steps(energy)`` where axes may differ, and fit in their order."""
    as_listed = indices(len(problem.present))
    if plan.isotropic or plan.dim == 1:
        degrees, entry = isotropic_steps(plan, problem.exponents)
        return _Arranged(degrees, entry, *_orthonormal(problem, entry, seen, goal))
    if plan.grid:  # Its factor serves any order.
        factor, stable, z, rest, balance = _orthonormal(problem, as_listed, seen, goal)
        degrees, entry = steps(jnp.square(z * balance[None]).sum(axis=1))
        return _Arranged(degrees, entry, factor, stable, z, rest, balance)

    # A Cholesky factor depends on the order, so a pilot fit finds the order for a second one.
    # They are two turns of a loop, so that their code is compiled once.
    def fit(turn: int | Array, last: _Arranged) -> _Arranged:
        factor, stable, z, rest, balance = _orthonormal(problem, last.entry, seen, goal)
        found = steps(pilot_energy(z * balance[None], factor, seen))
        degrees, entry = select(jnp.equal(turn, 0), found, (last.degrees, last.entry))
        return _Arranged(degrees, entry, factor, stable, z, rest, balance)

    shapes = jax.eval_shape(lambda: _orthonormal(problem, as_listed, seen, goal))
    no_steps = jnp.zeros((plan.dim * plan.top + 1, plan.dim), jnp.int32)
    unfitted = _Arranged(no_steps, as_listed, *jax.tree.map(jnp.zeros_like, shapes))
    return lax.fori_loop(0, 2, fit, unfitted)


def first_step_with(entry: Array, chosen: Array) -> Array:
    """The first step that holds any of the ``chosen`` terms."""
    return jnp.where(chosen, entry, _NEVER).min()


def last_step(plan: Plan, degrees: Array, size: Array, samples: Array) -> Array:
    """The last step within ``max_degree`` that has fewer terms than samples."""
    return count((degrees.max(axis=1) <= plan.max_degree) & (size < samples.astype(jnp.int32))) - 1


def _highest_degrees(plan: Plan, problem: BoxProblem, distinct: Array) -> Array:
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
    entry = fits.entry[:, None]
    fit = entry <= step[None]
    # Higher degrees add nothing along an axis that is used up, so its last terms count as error.
    unchecked = (exponents + LOOKAHEAD >= distinct[None]).any(axis=1)
    change = (entry > low[None]) & (entry <= high[None])
    change |= fit & unchecked[:, None]
    if plan.grid:
        # Terms can be nearly invisible on grid lines and large between them, which delays their
        # step. Here any terms can be added exactly, so every axis gets its lookahead.
        ahead = jnp.minimum(take(fits.degrees, step) + LOOKAHEAD, plan.top)
        change |= jax.vmap(lambda n: in_ball(plan.shares, n, exponents), out_axes=1)(ahead) & ~fit
    both = nested.series_of(fits.factor, nested.truncated(fits.z, jnp.hstack([fit, change])))
    return both[:, : len(step)], both[:, len(step) :]


def _totals(problem: BoxProblem, fits: _Arranged, energy: Array) -> tuple[Array, Array]:
    """For each step its number of terms, and its residual sum of squares."""
    steps = len(fits.degrees)
    entry = jnp.minimum(fits.entry, steps)  # One more place takes the terms that never enter.
    new_terms = jax.ops.segment_sum(problem.present.astype(jnp.int32), entry, steps)
    gains = jax.ops.segment_sum(energy, entry, steps + 1)
    # A step leaves unexplained the energy of all terms that enter after it.
    return running_sum(new_terms), fits.rest + lax.cumsum(gains[1:], reverse=True)


def _limits(
    plan: Plan, problem: BoxProblem, fits: _Arranged, checkable: Array, sizes: Array, samples: Array
) -> tuple[Array, Array]:
    """`Ladder.stable` and `Ladder.last`. The steps between them serve only to check others."""
    top_step = plan.top if plan.isotropic or plan.dim == 1 else count(fits.degrees[-1])
    first_unstable = first_step_with(fits.entry, problem.present & ~fits.stable)
    stable = jnp.where(samples > 0, jnp.minimum(first_unstable - 1, top_step), -1)

    last_checkable = first_step_with(fits.entry, problem.present & ~checkable) - 1
    if plan.refit:  # Its degrees are given, so a step counts even if no higher one can check it.
        last_checkable += plan.steps_ahead
        stable = jnp.minimum(stable, last_checkable)
    last_allowed = last_step(plan, fits.degrees, sizes, max_groups(samples))
    return stable, jnp.minimum(jnp.minimum(last_checkable, last_allowed), max_groups(stable))


def climb(
    plan: Plan,
    size: int,
    goal: Goal,
    source: Source,
    selection: Selection,
    seen: WindowStats,
    box: Box,
) -> Ladder:
    """The ladder of a box in a size class."""
    if plan.grid:
        problem = gridded.problem(plan, size, source, selection, (box.bounds, box.window))
        checkable = problem.present
    else:
        margin = jnp.where(goal.validated, jnp.int32(LOOKAHEAD), 1)
        problem, checkable = scattered_problem(plan, size, source, selection, box, margin)
    via = box.aim.astype(jnp.int32) if plan.refit else jnp.zeros(plan.dim, jnp.int32)
    highest = jnp.maximum(_highest_degrees(plan, problem, selection.distinct), via)

    def steps(energy: Array) -> tuple[Array, Array]:
        floor = sum_groups(seen.weight) * (_NEGLIGIBLE * goal.tol) ** 2
        return greedy_steps(plan, problem, sum_groups(energy), floor, highest, via)

    fits = _arrange(plan, problem, steps, seen, goal)
    energy = jnp.square(fits.z * fits.balance[None]).sum(axis=1)
    sizes, squares = _totals(problem, fits, energy)
    stable, last = _limits(plan, problem, fits, checkable, sizes, seen.samples)
    series = partial(_series, plan, problem.exponents, selection.distinct, fits)
    return Ladder(
        problem,
        fits.degrees,
        fits.entry,
        energy,
        sizes,
        squares,
        stable,
        last,
        series,
        fits.balance,
    )
