"""Least squares subject to inequalities, of which some hold at infinitely many points.

The exchange method finds the points where the fit violates them most, solves for those and the ones
that it already holds, and repeats. `contacts.py` then sharpens the result, and differentiates it.
Coefficients are in units that make the free fit's values and the bounds at most about 1.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._constraints import contacts
from jaxreg._constraints.active_set import ROUNDING, ActiveSet, half_spaces, take_in, unconstrained
from jaxreg._constraints.contacts import Contacts, Projection, Touching
from jaxreg._constraints.inequalities import Inequalities
from jaxreg._core.chunks import side_by_side
from jaxreg._core.control import either
from jaxreg._core.kernel import with_derivative
from jaxreg._core.lapack import cholesky, invert_triangular
from jaxreg._core.linalg import magnitude, matmul, nan_unless, take
from jaxreg._core.ragged import indices, pick
from jaxreg._least_squares.factor import Triangular
from jaxreg._least_squares.implicit import Linear

# The violation that the search leaves, as a share of the derivative's variation at the samples.
# At 1e-5, contacts in two variables are often still the wrong ones, and so is the derivative.
_SHARE = 1e-8
# A longer search doubles the share each round, up to a tenth of what `fit` promises.
_PATIENT_ROUNDS = 60
_MOST_IN_ONE_VARIABLE = 1e-7
_MOST_IN_SEVERAL = 1e-4
_MAX_ROUNDS = 200
_STEPS_PER_TERM = 20  # in a round: far more than it takes, but rounding could make it cycle
_MAX_FAILURES = 3  # One may be rounding, which the next round sees differently.
_MOST_AT_SAMPLES = 4  # a few times the values and the bounds


class _Allowance(NamedTuple):
    """For each inequality, by how much a fit may miss it: the sum of the two."""

    margin: Array  # Bounds give way by their rounding, so that two which meet do not contradict.
    tolerance: Array


def _row_sizes(system: Inequalities) -> Array:
    """``(n, K)`` bounds on the entries of the rows. In the box, they are largest at a corner."""
    which = indices(len(system.targets))
    return jnp.abs(system.rows(which, jnp.maximum(jnp.abs(system.t), 1)))


def _allowance(problem: Projection, sizes: Array, coefficients: Array, rounds: Array) -> _Allowance:
    system = problem.system
    dtype = coefficients.dtype
    rounding = ROUNDING * jnp.finfo(dtype).eps * (1 + matmul(sizes, jnp.abs(coefficients)))
    if not system.roaming:
        return _Allowance(rounding, rounding)
    most = _MOST_IN_ONE_VARIABLE if system.indices.dim == 1 else _MOST_IN_SEVERAL
    share = jnp.clip(_SHARE * 2 ** (rounds - _PATIENT_ROUNDS).astype(dtype), _SHARE, most)
    tolerance = share * _variation(system.series(coefficients), problem)
    # A fit that lies flat on its bound does not vary, so a long search goes by the data too.
    tolerance += (share - _SHARE) * _variation(problem.free[None], problem)
    # A fit takes all the margin it gets, and here along whole stretches, so it gets only one eps.
    return _Allowance(rounding / ROUNDING, rounding.at[: len(tolerance)].add(tolerance))


def _variation(series: Array, problem: Projection) -> Array:
    """How much each of the series ``(n, K)`` varies at the samples, whatever it does far away."""
    return jnp.abs(matmul(series, problem.lower)[:, 1:]).max(axis=1, initial=0)


class _Round(NamedTuple):
    active: ActiveSet
    which: Array  # (K,): the inequality in each slot
    t: Array  # (K, dim): and its point
    lengths: Array  # (K,): of its normal
    satisfied: Array  # whether the round found nothing to do
    failures: Array  # rounds in a row that ended in a contradiction
    number: Array


def _search(problem: Projection, sizes: Array) -> _Round:
    system = problem.system
    free = problem.free
    basis = matmul(problem.basis, cholesky(problem.metric))
    slots = indices(len(free))
    limit = _STEPS_PER_TERM * len(free)

    def exchange(last: _Round) -> _Round:
        fit = last.active.coefficients
        margin, tolerance = _allowance(problem, sizes, fit, last.number)
        new_which, new_t = system.weak_spots(fit)
        which = jnp.concatenate([last.which, new_which])
        t = jnp.concatenate([last.t, new_t])
        limits = pick((system.targets - margin, tolerance), which)
        spaces = half_spaces(system.rows(which, t), *limits, basis)
        slack = matmul(spaces.rows, fit) - spaces.targets
        satisfied = (slack >= -spaces.tolerances).all()
        active, contradicted = take_in(last.active._replace(members=slots), spaces, basis, limit)
        failures = jnp.where(contradicted | jnp.isnan(slack).any(), last.failures + 1, 0)
        held = pick((which, t, spaces.lengths), active.members)
        following = _Round(active, *held, satisfied, failures, last.number + 1)
        return either(satisfied, last._replace(satisfied=satisfied), following)

    def going(state: _Round) -> Array:
        return ~state.satisfied & (state.failures < _MAX_FAILURES) & (state.number < _MAX_ROUNDS)

    unused = jnp.zeros_like(slots)
    empty = unused, take(system.t, unused), jnp.ones_like(free)
    start = _Round(unconstrained(free), *empty, jnp.bool_(False), jnp.int32(0), jnp.int32(0))
    return lax.while_loop(going, exchange, start)


def _satisfies(system: Inequalities, coefficients: Array, allowance: _Allowance) -> Array:
    which, t = system.weak_spots(coefficients)
    lowest = system.targets - allowance.margin - allowance.tolerance
    return (matmul(system.rows(which, t), coefficients) >= take(lowest, which)).all()


def _is_moderate(problem: Projection, coefficients: Array) -> Array:
    """False for a fit so large that its rounding hides the bounds, as of all but opposite normals.

    One that is large only away from the samples has been held in check by the damping.
    """
    growth = jnp.abs(coefficients).max() / jnp.abs(problem.free).max().clip(1)
    like_the_data = jnp.abs(matmul(coefficients, problem.lower)).max() < _MOST_AT_SAMPLES
    return like_the_data | (growth < float(jnp.finfo(growth.dtype).eps) ** -0.5)


def _tangent(
    result: tuple[Touching, Array, Array], args: tuple[Projection], tangents: tuple[Projection]
) -> tuple[Touching, None, None]:
    return contacts.tangent(result[0], *args, *tangents), None, None


@with_derivative(_tangent)
def _solve(problem: Projection) -> tuple[Touching, Array, Array]:
    """The solution, which inequalities bind, and whether all are met."""
    system = problem.system
    sizes = _row_sizes(system)
    found = _search(problem, sizes)
    rough, held = found.active[:2]
    multipliers = jnp.where(held, found.active.multipliers / found.lengths, 0)
    allowance = _allowance(problem, sizes, rough, found.number)
    tolerances = take(allowance.tolerance, found.which)
    nowhere = jnp.zeros_like(found.t, shape=(*found.t.shape, system.indices.dim))
    fixed = Touching(rough, multipliers, found.t, Contacts(found.which, held, nowhere))
    start = contacts.gather(system, fixed, tolerances)
    sharp = contacts.sharpen(problem, start)
    # Newton's method may have gone astray. By duality, the squared distance of the solution from
    # the search's result is at most 4 sum(multiplier * tolerance), with the solution's multipliers.
    moved = jnp.square(matmul(sharp.coefficients - rough, problem.lower)).sum()
    near = moved <= 16 * (multipliers * tolerances).sum()
    sound = near & _satisfies(system, sharp.coefficients, allowance)
    binding = jnp.zeros(len(system.targets), bool).at[found.which].max(held)
    return either(sound, sharp, start), binding, found.satisfied & _is_moderate(problem, rough)


def project(
    system: Inequalities, factor: Triangular, inverse_gram: Linear, free: Array
) -> tuple[Array, Array]:
    """The constrained fits ``(K, M)`` from the free ones, and which inequalities bind, ``(n, M)``.

    A fit is NaN where no polynomial was found that satisfies them.
    """
    lower = jnp.tril(lax.stop_gradient(jnp.asarray(factor.lower)))
    # This would be the identity, but for the rounding of L. It also carries the derivatives of G.
    metric = matmul(lower.T, inverse_gram(lower))
    metric = (metric + metric.T) / 2
    lower = lower / jnp.abs(lower[0, 0])
    # Inverting L^T keeps L^T basis near the identity. The transpose of L^-1 is off by eps cond^2.
    basis = invert_triangular(lower.T, lower=False)
    largest = _row_sizes(lax.stop_gradient(system)).max(axis=1).clip(1)

    def one(column: tuple[Array, Array]) -> tuple[Array, Array]:
        free, targets = column
        # L^T c has the size of the values at the samples. The coefficients can be far larger.
        unit = magnitude(jnp.concatenate([matmul(free, lower), targets.clip(0) / largest]), 0)
        scaled = replace(system, targets=targets / unit)
        fit, binding, ok = _solve(Projection(free / unit, lower, basis, metric, scaled))
        return nan_unless(ok, unit * fit.coefficients), binding & ok

    fits, binding = side_by_side(one, (free.T, system.targets.T))
    return fits.T, binding.T
