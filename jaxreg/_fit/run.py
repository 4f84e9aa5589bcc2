"""Run the program of a fit and, on concrete data, explain any fault that it flags."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core import limits, padding
from jaxreg._core.containers import Names
from jaxreg._core.convert import is_traced
from jaxreg._core.sharding import on_this_host, quickly_compiled
from jaxreg._core.warn import warn
from jaxreg._fit.info import FitInfo
from jaxreg._fit.program import fit_program
from jaxreg._input import faults
from jaxreg._input.constraint import PIN
from jaxreg._input.samples import Samples
from jaxreg._input.task import Task, check_dense
from jaxreg._model.polynomial import Polynomial
from jaxreg._space.index_set import IndexSet

Fitted = tuple[Polynomial, FitInfo]

# Up to this size of the regression matrix, compiling is what a plain call waits for.
_QUICK_ENTRIES = 2**20


def fit_task(
    task: Task, indices: IndexSet, p: float, solver: str, full: bool, names: Names = None
) -> Fitted:
    """Solve, and on concrete data raise or warn of any fault. Residual norms need ``full``."""
    solver = _settle_solver(task, indices, solver)
    samples = task.samples
    run = partial(run_program, indices=indices, solver=solver, full=full)
    if is_traced(task) or padding.is_staging():
        return run(task)
    # The slower routes are compiled only once a fit turns out to need them.
    lazy = solver == "auto" and not (task.robust or task.bounds)
    poly, info = run(task, solver="tentative" if lazy else solver)
    if _all_ok(info.ok, samples):
        return poly, info
    faults.check_values(samples)
    if not task.ridged:
        faults.check_enough(task.equations(faults.fewest_samples(samples)), indices, p)
    if solver == "cholesky" and not _all_ok(info.rank > 0, samples):
        raise faults.fast_route_error(samples.dtype)
    if lazy:
        run = partial(run, solver="qr")
        poly, info = run(task)
    if not _all_ok(jnp.isfinite(poly._series).all(axis=0), samples):
        if not task.bounds:
            raise faults.overflow_error(samples.dtype)
        condition = float(info.condition.max())
        if len(task.bounds) == 1 and task.bounds[0].can_be_met(indices):
            raise faults.unsolved_error(samples.dtype, condition)
        raise faults.contradiction_error(samples.dtype, listed=task.listed > 0, condition=condition)
    if not _all_ok(info.ok, samples):
        _warn_if_unreliable(task, indices, info, run, names)
    return poly, info


def _settle_solver(task: Task, indices: IndexSet, solver: str) -> str:
    """The solver that is compiled: the one asked for, "separable" on a grid, or "qr" for slopes."""
    if solver == "auto" and task.separates(indices):
        return "separable"
    check_dense(indices)
    if any(bound.side != PIN for bound in task.bounds):
        unknowns = len(indices) * (1 + indices.dim)
        what = "Inequality constraints on so many terms need a system of {} unknowns"
        limits.check_size(what, unknowns, limits.MAX_CONTACT_UNKNOWNS, "Lower the degree or p.")
    if solver not in ("auto", "qr") and task.samples.slopes is not None:
        raise ValueError(f'solver="{solver}" takes no gradients. Use solver="auto".')
    if solver not in ("auto", "cholesky", "qr") and task.ridge.ndim:
        raise ValueError(f'solver="{solver}" takes one number as its ridge. Use solver="auto".')
    if solver == "lstsq":
        entries = task.samples.count * len(indices)
        what = "The regression matrix has {} entries"
        limits.check_size(what, entries, limits.MAX_MATRIX_ENTRIES, 'Use solver="auto".')
    return solver if task.samples.slopes is None else "qr"


def run_program(task: Task, *, indices: IndexSet, solver: str, full: bool) -> Fitted:
    """The fit, with its faults flagged but not explained."""
    padded = task.padded(indices)
    program = fit_program
    if task.samples.count * len(indices) <= _QUICK_ENTRIES and padding.is_plain(task):
        program = quickly_compiled(fit_program, "indices", "solver", "full")
    poly, info = program(padded, indices=indices, solver=solver, full=full)
    if info.robust_weights is None:
        return poly, info
    weights = padding.trim(info.robust_weights, padded.samples.shape, task.samples.shape)
    return poly, replace(info, robust_weights=weights)


def _all_ok(flags: Array, samples: Samples) -> bool:
    """Whether the flag of every output is set, but for outputs that were set aside."""
    if not on_this_host(flags):
        return bool(flags.all())
    ok = np.asarray(flags)
    if ok.all():
        return True
    absent = faults.sample_counts(samples) == 0
    return bool((ok | absent).all() and not absent.all())


def _has_far_points(task: Task) -> bool:
    pinned = [np.asarray(bound.at) for bound in task.bounds if bound.is_sample]
    if not pinned or task.domain is None:
        return False
    points = np.concatenate(pinned)
    lower, upper = np.asarray(task.domain)
    return bool(((points < lower) | (points > upper)).any())


def _warn_if_unreliable(
    task: Task, indices: IndexSet, info: FitInfo, run: Callable[[Task], Fitted], names: Names
) -> None:
    """Say why a finite fit is not ``ok``."""
    samples = task.samples
    rank = int(jnp.where(faults.sample_counts(samples) > 0, info.rank, len(indices)).min())
    if rank == len(indices):
        warn(
            'loss="huber" did not converge, so the fit may be inexact. It needs well over twice as '
            "many samples as coefficients, and few outliers: lower the degree, or add samples."
        )
        return
    if _has_far_points(task):
        culprit = "A pin" if task.listed else "through"
        warn(
            f"The fit has rank {rank} of {len(indices)}. {culprit} has points outside the domain, "
            "where the basis is huge: leave out domain, widen it to hold them, or lower the degree."
        )
        return
    if samples.weights is not None:
        equal = replace(samples, weights=(samples.weights > 0).astype(samples.dtype))
        if _all_ok(run(replace(task, samples=equal))[1].ok, samples):
            faults.warn_of_stiff_weights(samples, indices, rank)
            return
    faults.warn_of_lost_rank(samples, indices, rank, names)
