"""Newton's method on the points where a constrained fit touches its bounds, and its derivative.

With multipliers l, the solution c and its *contacts* t satisfy

    c = c_free + G^-1 sum(l a(t)),    a(t) . c = b,    a'(t) . c = 0.

The last holds in each direction in which a contact can slide: it is a minimum of ``a(t) . c``. The
exchange method only brackets such a contact by close points. That leaves c with half the digits of
the violation, and to differentiate with those points fixed would be wrong in the first digit.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._constraints.inequalities import Inequalities, derivative_terms
from jaxreg._core.lapack import qr_triangle, svd
from jaxreg._core.linalg import einsum, matmul, take
from jaxreg._least_squares.factor import Triangular
from jaxreg._least_squares.implicit import inverse_of, solution_tangent
from jaxreg._least_squares.refine import refine

_MAX_SLIDES = 30  # Toward a minimum of high order, Newton's method is slow.
_NEWTON_STEPS = 3
_SOLVES = 3  # of each linear system: one, and two refinements
# Where a fit lies along its bound, the search leaves ripples of up to this many tolerances.
_RIPPLE = 16
# Conditions may repeat each other, so their system is factored with this many eps on its diagonal.
_SHIFT = 64


class Projection(NamedTuple):
    """Find the c nearest to ``free`` that satisfies ``system``; ``G^-1 = basis metric basis^T``."""

    free: Array  # (K,)
    lower: Array  # (K, K): L, without a derivative, in units that make its first entry 1
    basis: Array  # L^-T
    metric: Array  # (K, K), close to the identity
    system: Inequalities


class Contacts(NamedTuple):
    """The inequalities that hold with equality."""

    which: Array  # (m,)
    held: Array  # (m,): whether the slot is in use
    directions: Array  # (m, dim, dim): rows in which it slides, orthonormal or else 0


class Touching(NamedTuple):
    """The unknowns, and the contacts that they belong to."""

    coefficients: Array
    multipliers: Array  # (m,)
    t: Array  # (m, dim); read only for inequalities that roam
    contacts: Contacts


class _Local(NamedTuple):
    """``a(t)`` and its derivatives in t, at the contacts."""

    rows: Array  # (m, K)
    slopes: Array  # (m, dim, K)
    hessians: Array  # (m, dim, dim), of a(t) . c

    def along(self, directions: Array) -> "_Local":
        """With these directions for axes."""
        hessians = einsum("sij,sjk,slk->sil", directions, self.hessians, directions)
        return _Local(self.rows, matmul(directions, self.slopes), hessians)


def _expand(system: Inequalities, which: Array, t: Array, coefficients: Array) -> _Local:
    count, dim = t.shape
    units = np.eye(dim, dtype=np.int32)
    first, second = np.triu_indices(dim)
    pair = np.zeros((dim, dim), np.int32)
    pair[first, second] = pair[second, first] = np.arange(len(first))
    extra = np.concatenate([0 * units[:1], units, units[first] + units[second]])
    orders = (take(system.orders, which)[:, None] + extra[None]).reshape(-1, dim)
    points = jnp.where(system.roams(which)[:, None], t, take(system.t, which))
    terms = derivative_terms(system.indices, orders, system.top + 2, points.repeat(len(extra), 0))
    rows = take(system.signs, which)[:, None, None] * terms.reshape(count, len(extra), -1)
    curvatures = matmul(rows[:, 1 + dim :], coefficients)
    return _Local(rows[:, 0], rows[:, 1 : 1 + dim], curvatures[:, pair])


def _slide(system: Inequalities, fit: Touching, tolerances: Array) -> Touching:
    """One step of Newton's method toward each contact's minimum, in directions that have one."""
    which, held, _ = fit.contacts
    t = fit.t
    local = _expand(system, which, t, fit.coefficients)
    gradients = matmul(local.slopes, fit.coefficients)
    blocked = (jnp.abs(t) >= 1) & (gradients * t <= 0)
    free = (system.roams(which) & held & (fit.multipliers > 0))[:, None] & ~blocked
    counted = free[:, None] & free[..., None] & jnp.isfinite(local.hessians)
    hessians = jnp.where(counted, local.hessians, 0)
    axes = jnp.ones_like(hessians) if t.shape[1] == 1 else svd(hessians)[2]
    axes = jnp.where(free[:, None], axes, 0)
    curvatures = einsum("sij,sjk,sik->si", axes, hessians, axes)
    # A ripple of height 1 and degree n has about this curvature (Bernstein's and Markov's bounds).
    n = np.maximum(system.indices.degrees, 1).astype(t.dtype)[None]
    ripple = matmul(axes**2, (n**2 / (1 - t**2 + 3 / n**2))[..., None])[..., 0]
    curved = curvatures > _RIPPLE * tolerances[:, None] * ripple
    directions = jnp.where(curved[..., None], axes, 0)
    steps = einsum("sij,sj->si", directions, gradients) / jnp.where(curved, curvatures, 1)
    moved = jnp.clip(t - einsum("si,sij->sj", steps, directions), -1, 1)
    return Touching(fit.coefficients, fit.multipliers, moved, Contacts(which, held, directions))


def gather(system: Inequalities, fit: Touching, tolerances: Array) -> Touching:
    """Slide the points of the search down to their minima, and merge those that arrive together."""
    same = float(jnp.finfo(fit.t.dtype).eps) ** 0.5  # how well a minimum can be located

    def step(state: tuple[Touching, Array, Array]) -> tuple[Touching, Array, Array]:
        last, _, count = state
        moved = _slide(system, last, tolerances)
        return moved, (jnp.abs(moved.t - last.t).max() > same) & (count < _MAX_SLIDES), count + 1

    if system.roaming:
        fit = lax.while_loop(lambda state: state[1], step, (fit, jnp.bool_(True), jnp.int32(1)))[0]
    which, held, directions = fit.contacts
    t = fit.t
    close = jnp.abs(t[:, None] - t[None]).max(axis=2) <= 4 * same
    first = (close & (which[:, None] == which[None]) & held[None]).argmax(axis=1)
    multipliers = jnp.zeros_like(fit.multipliers).at[first].add(fit.multipliers)
    held = jnp.zeros_like(held).at[first].max(held)
    directions = jnp.where(held[:, None, None], directions, 0)

    def with_pins(array: Array, value: float) -> Array:
        """A pin binds even where the search found it met already."""
        widths = [(0, len(system.pins))] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, widths, constant_values=value)

    which = jnp.concatenate([which, system.pins])
    contacts = Contacts(which, with_pins(held, True), with_pins(directions, 0))
    return Touching(fit.coefficients, with_pins(multipliers, 0), with_pins(t, 0), contacts)


class _Residual(NamedTuple):
    """The three conditions, each as a difference that vanishes."""

    stationarity: Array  # (K,)
    values: Array  # (m,)
    gradients: Array  # (m, dim), along the directions


def _around(fit: Touching, problem: Projection) -> _Local:
    which, held, directions = fit.contacts
    local = _expand(problem.system, which, fit.t, fit.coefficients).along(directions)
    return local._replace(rows=jnp.where(held[:, None], local.rows, 0))


def _residual(fit: Touching, problem: Projection, local: _Local) -> _Residual:
    which, held, _ = fit.contacts
    force = matmul(matmul(fit.multipliers, local.rows), problem.basis)
    pulled = problem.free + matmul(problem.basis, matmul(problem.metric, force))
    targets = jnp.where(held, take(problem.system.targets, which), 0)
    values = matmul(local.rows, fit.coefficients) - targets
    return _Residual(pulled - fit.coefficients, values, matmul(local.slopes, fit.coefficients))


def _correction(fit: Touching, problem: Projection, local: _Local, residual: _Residual) -> Touching:
    """The change of the unknowns that cancels a residual, to first order.

    With the rows ``J = (a, a')`` and ``v = (dl, l dt)``, it is ``dc = stationarity + G^-1 J^T v``,
    where ``(J G^-1 J^T + diag(0, hessians / l)) v = -(values, gradients) - J stationarity``.
    """
    directions = fit.contacts.directions
    multipliers = jnp.where(directions.any(axis=(1, 2)), fit.multipliers, 1)
    # Each contact gets a block of unknowns: its dl and then, if any can slide, its l dt.
    width = 1 + fit.t.shape[1] if problem.system.roaming else 1
    rows = jnp.concatenate([local.rows[:, None], local.slopes], axis=1)[:, :width]
    misses = jnp.concatenate([residual.values[:, None], residual.gradients], axis=1)[:, :width]
    blocks = jnp.pad(local.hessians / multipliers[:, None, None], [(0, 0), (1, 0), (1, 0)])
    rhs = -misses - matmul(rows, residual.stationarity)
    v, pull = _solve_schur(problem, lax.collapse(rows, 0, 2), blocks[:, :width, :width], rhs)
    moves = einsum("si,sij->sj", v[:, 1:], directions[:, : width - 1]) / multipliers[:, None]
    return Touching(residual.stationarity + pull, v[:, 0], moves, Contacts(None, None, None))  # type: ignore[arg-type]


def _solve_schur(
    problem: Projection, rows: Array, blocks: Array, rhs: Array
) -> tuple[Array, Array]:
    """A solution of ``(J G^-1 J^T + blocks) v = rhs``, which may be singular, and ``G^-1 J^T v``.

    The factor comes from QR, since forming the matrix would square the condition number of L.
    """
    normals = matmul(rows, problem.basis)

    def pull(v: Array) -> Array:
        return matmul(problem.metric, matmul(normals.T, v))

    def times(v: Array) -> Array:
        return matmul(normals, pull(v)) + matmul(blocks, v.reshape(*rhs.shape, 1)).reshape(v.shape)

    shift = _SHIFT * jnp.finfo(rhs.dtype).eps * jnp.square(rows).sum(axis=1)
    diagonal = jnp.where(shift > 0, shift, 1) + jnp.abs(blocks.diagonal(axis1=1, axis2=2).ravel())
    stacked = jnp.concatenate([normals.T, jnp.diag(jnp.sqrt(diagonal))])
    factor = Triangular(qr_triangle(lax.stop_gradient(stacked)).T).inverted()

    def solve(b: Array) -> Array:
        return refine(factor, lambda v: b - times(v), jnp.zeros_like(b), jnp.int32(_SOLVES))

    v = inverse_of(times, solve)(rhs.reshape(-1, 1))
    return v.reshape(rhs.shape), matmul(problem.basis, pull(v))[:, 0]


def sharpen(problem: Projection, start: Touching) -> Touching:
    """Newton's method from ``start``."""

    def step(_: int, fit: Touching) -> Touching:
        local = _around(fit, problem)
        change = _correction(fit, problem, local, _residual(fit, problem, local))
        multipliers = fit.multipliers + change.multipliers
        t = jnp.clip(fit.t + change.t, -1, 1)
        return Touching(fit.coefficients + change.coefficients, multipliers, t, fit.contacts)

    return lax.fori_loop(0, _NEWTON_STEPS, step, start)


def tangent(fit: Touching, problem: Projection, change: Projection) -> Touching:
    """How the solution moves with its problem: the conditions keep holding."""

    def residual(problem: Projection) -> _Residual:
        return _residual(fit, problem, _around(fit, problem))

    correction = partial(_correction, fit, problem, _around(fit, problem))
    return solution_tangent(residual, correction, problem, change)
