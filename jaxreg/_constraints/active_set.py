"""The point nearest to a given one within finitely many half-spaces.

This is the dual method of Goldfarb and Idnani (1983). It starts from the free solution, and takes
in one violated inequality at a time, letting go of any whose multiplier would turn negative. Every
iterate is the solution for the inequalities that it holds, so more can be offered at any time.

Distances are measured in z, where ``c = basis z``. The normals that are held stay independent, so K
slots are enough, and a step costs a few products of a K x K matrix with a vector.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxreg._core.control import either, while_loop
from jaxreg._core.convert import AnyArray, namespace
from jaxreg._core.lapack import invert_triangular, qr
from jaxreg._core.linalg import matmul
from jaxreg._core.ragged import indices, pick

ROUNDING = 4  # of a sum of products, in eps of the sum of their sizes


class HalfSpaces(NamedTuple):
    """``rows @ c >= targets``, scaled so that the normals in z have length 1."""

    rows: Array  # (n, K)
    targets: Array
    tolerances: Array  # Smaller violations are ignored.
    normals: Array  # (n, K): rows @ basis
    lengths: Array  # what each was divided by


def half_spaces(
    rows: AnyArray, targets: AnyArray, tolerances: AnyArray, basis: AnyArray
) -> HalfSpaces:
    xp = namespace(rows, basis)
    normals = matmul(rows, basis)
    lengths = xp.linalg.norm(normals, axis=1)
    lengths = xp.where(lengths > 0, lengths, 1)
    each = lengths[:, None]
    return HalfSpaces(rows / each, targets / lengths, tolerances / lengths, normals / each, lengths)


class Span(NamedTuple):
    """The span of the normals N that are held, one to a slot. Empty slots hold zeros.

    A ``slot`` is given as a vector with a 1 in its place.
    """

    frame: Array  # (K, K): Q, whose rows are an orthonormal basis of it
    inverse: Array  # (K, K): (Q N^T)^-1

    def split(self, normals: Array, vector: Array) -> tuple[Array, Array]:
        """``vector = N^T shares + rest``, where the rest is orthogonal to the span."""
        # Both are corrected once, for cancellation and for the rounding that updates have left.
        inside = matmul(self.frame, vector)
        rest = vector - matmul(inside, self.frame)
        rest = rest - matmul(matmul(self.frame, rest), self.frame)
        shares = matmul(self.inverse, inside)
        miss = vector - matmul(shares, normals)
        return shares + matmul(self.inverse, matmul(self.frame, miss)), rest

    def reach(self, normals: Array, changes: Array) -> Array:
        """The u for which ``N Q^T u = changes``."""
        first = matmul(changes, self.inverse)
        miss = changes - matmul(normals, matmul(first, self.frame))
        return first + matmul(miss, self.inverse)

    def add(self, slot: Array, shares: Array, rest: Array, length: Array) -> "Span":
        """With one more normal, from its `split` and the length of its rest."""
        frame = self.frame + slot[:, None] * (rest / length)[None]
        return Span(frame, self.inverse + ((slot - shares) / length)[:, None] * slot[None])

    def drop(self, normals: Array, slot: Array) -> "Span":
        """Without a normal. A reflection makes the direction that only it spans its row of Q."""
        xp = namespace(self)
        freed = self.reach(normals, slot)
        mirror = freed + xp.where((freed * slot).sum() < 0, -slot, slot) * xp.linalg.norm(freed)
        mirror = mirror / xp.maximum(xp.linalg.norm(mirror), xp.finfo(slot.dtype).tiny)
        frame = self.frame - 2 * mirror[:, None] * matmul(mirror, self.frame)[None]
        inverse = self.inverse - 2 * matmul(self.inverse, mirror)[:, None] * mirror[None]
        kept = 1 - slot
        return Span(frame * kept[:, None], inverse * kept[:, None] * kept[None])


class ActiveSet(NamedTuple):
    """An iterate: ``z = z_free + N^T multipliers``, on the boundary of each half-space it holds."""

    coefficients: Array
    held: Array  # (K,): whether each slot is in use
    members: Array  # (K,): the half-space in each slot
    multipliers: Array  # (K,)

    def normals(self, spaces: HalfSpaces) -> Array:
        return namespace(self).where(self.held[:, None], pick(spaces.normals, self.members), 0)

    def drift(self, violations: Array) -> Array:
        """How far rounding has moved the iterate off each boundary that it holds."""
        return namespace(self).where(self.held, pick(violations, self.members), 0)


def unconstrained(coefficients: AnyArray) -> ActiveSet:
    """The iterate that holds nothing."""
    xp = namespace(coefficients)
    zeros = xp.zeros_like(coefficients)
    return ActiveSet(xp.asarray(coefficients), zeros > 0, zeros.astype(np.int32), zeros)


def _violations(spaces: HalfSpaces, active: ActiveSet) -> Array:
    return spaces.targets - matmul(spaces.rows, active.coefficients)


def _resume(active: ActiveSet, spaces: HalfSpaces, basis: AnyArray) -> tuple[ActiveSet, Span]:
    """Factor the normals that are held, and move back onto their boundaries."""
    xp = namespace(active)
    held_first = xp.argsort(~active.held, stable=True)
    active = ActiveSet(active.coefficients, *pick(active[1:], held_first))
    normals = active.normals(spaces)
    q, r = qr(normals.T)
    both = active.held[:, None] & active.held[None]
    inverse = invert_triangular(xp.where(both, r, xp.eye(len(r), dtype=r.dtype)), lower=False)
    span = Span(xp.where(active.held[:, None], q.T, 0), xp.where(both, inverse, 0))
    move = span.reach(normals, active.drift(_violations(spaces, active)))
    coefficients = active.coefficients + matmul(basis, matmul(move, span.frame))
    multipliers = xp.maximum(active.multipliers + matmul(span.inverse, move), 0)
    return active._replace(coefficients=coefficients, multipliers=multipliers), span


class _Progress(NamedTuple):
    active: ActiveSet
    span: Span
    violations: Array  # (n,)
    waived: Array  # (n,): those that are violated only by drift
    entering: Array  # the violated half-space that is being taken in, or -1 for none
    multiplier: Array  # its multiplier so far
    contradicted: Array
    steps: Array


def _most_violated(spaces: HalfSpaces, violations: Array, waived: Array) -> Array:
    xp = namespace(spaces)
    counted = xp.where((violations > spaces.tolerances) & ~waived, violations, 0)
    return xp.where(counted.max() > 0, counted.argmax(), -1).astype(np.int32)


def _step(spaces: HalfSpaces, basis: AnyArray, last: _Progress) -> _Progress:
    """Raise the entering multiplier until its inequality is met, or another's falls to 0."""
    xp = namespace(last)
    active = last.active
    normals = active.normals(spaces)
    violation = pick(last.violations, last.entering)
    shares, rest = last.span.split(normals, pick(spaces.normals, last.entering))
    noise = ROUNDING * xp.finfo(shares.dtype).eps * (1 + xp.abs(shares).sum())
    independent = (xp.linalg.norm(rest) > noise) & ~active.held.all()
    length = xp.where(independent, xp.linalg.norm(rest), 1)
    to_meet = xp.where(independent, xp.maximum(violation, 0) / length**2, np.inf)
    # To drop a normal would lengthen the rest by its share over the norm of its row of the inverse.
    least_share = xp.where(independent, 0, noise * xp.linalg.norm(last.span.inverse, axis=1))
    falling = active.held & (shares > least_share)
    to_vanish = xp.where(falling, active.multipliers / xp.where(falling, shares, 1), np.inf)
    stride = xp.minimum(to_meet, to_vanish.min())

    # If no stride will do, the boundaries that are held fix the violation, apart from their drift.
    stuck = ~xp.isfinite(stride)
    fixed = violation - (shares * active.drift(last.violations)).sum()
    contradicted = stuck & (fixed > pick(spaces.tolerances, last.entering))
    waived = last.waived | (stuck & (indices(len(last.waived), xp) == last.entering))
    stride = xp.where(stuck, 0, stride)

    met = independent & (to_meet <= to_vanish.min())
    place = xp.where(met, active.held.argmin(), to_vanish.argmin()).astype(np.int32)
    slot = (indices(len(shares), xp) == place) & ~stuck
    multiplier = last.multiplier + stride
    others = xp.maximum(active.multipliers - stride * shares, 0)
    active = ActiveSet(
        active.coefficients + xp.where(independent, stride, 0) * matmul(basis, rest),
        xp.where(slot, met, active.held),
        xp.where(slot, last.entering, active.members),
        xp.where(slot, xp.where(met, multiplier, 0), others),
    )
    marker = slot.astype(shares.dtype)
    span = either(met, last.span.add(marker, shares, rest, length), last.span.drop(normals, marker))
    violations = _violations(spaces, active)
    done = met | stuck
    entering = xp.where(done, _most_violated(spaces, violations, waived), last.entering)
    multiplier = xp.where(done, 0, multiplier)
    steps = last.steps + 1
    return _Progress(active, span, violations, waived, entering, multiplier, contradicted, steps)


def take_in(
    active: ActiveSet, spaces: HalfSpaces, basis: AnyArray, limit: int
) -> tuple[ActiveSet, Array]:
    """Take about ``limit`` steps at most toward the solution, and tell if there is none."""
    xp = namespace(active, spaces)

    def going(state: _Progress) -> Array:
        # An iterate is valid only between two inequalities. Each step before that empties a slot.
        patient = (state.steps < limit) | (state.multiplier > 0)
        return (state.entering >= 0) & ~state.contradicted & patient

    active, span = _resume(active, spaces, basis)
    violations = _violations(spaces, active)
    waived = xp.zeros_like(violations, bool)
    entering = _most_violated(spaces, violations, waived)
    zero = xp.zeros_like(violations[0])
    steps = xp.zeros_like(entering)
    start = _Progress(active, span, violations, waived, entering, zero, zero > 0, steps)
    end = while_loop(going, lambda state: _step(spaces, basis, state), start)
    return end.active, end.contradicted
