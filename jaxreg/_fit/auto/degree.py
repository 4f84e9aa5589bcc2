"""Choose one degree per axis: that of the least-squares fit of least expected error.

A Bayesian fit, with the prior of `fit_bayesian`, stands in for the unknown function. The expected
squared error of any other fit is its squared distance from that reference, plus the posterior
variance. Unlike leave-one-out, this sees the gaps between the samples. Degrees are tried in
*chains* of growing term sets, since one factorisation gives the fits of a whole chain.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxreg._bayes import search
from jaxreg._bayes.backend import fetch
from jaxreg._bayes.columns import Columns, read_columns
from jaxreg._bayes.outputs import Outputs
from jaxreg._core.convert import is_traced
from jaxreg._core.sharding import on_this_host
from jaxreg._core.warn import warn
from jaxreg._fit.auto.constrained import Constrainer
from jaxreg._fit.auto.consulted import consulted
from jaxreg._fit.auto.reference import PointReference
from jaxreg._fit.auto.reference_grid import GridReference, suits_grid
from jaxreg._input import faults
from jaxreg._input.task import Task
from jaxreg._space import exponents as sets
from jaxreg._space import lp_ball
from jaxreg._space.index_set import IndexSet, check_p, from_sorted

# The search stays within seconds: bounds on its degree, its terms, and samples x terms^2.
MAX_DEGREE = 200
MAX_TERMS = {False: 3_000, True: 500_000}  # with a dense factorisation, and axis by axis
MAX_WORK = 1e11
_MAX_TUNED_AXES = 32
# A fit with twice the terms must have 5% less error. Empirical: the reference errs too, and fits
# with spare terms can follow its errors.
_PRICE_OF_TERMS = 0.07
_DEGREES_FOR_BOUNDS = 30  # that are tried in addition, before bounds count as contradictory
_PROGRESS = 0.05  # the fall of the log error that earns another round of tuning
_ROUNDING = 100  # in eps; empirical
# With fewer, a fit meets half of the samples, and the median residual says nothing of the noise.
_SAMPLES_PER_ROBUST_TERM = 3

Reference = PointReference | GridReference


class _Choice(NamedTuple):
    loss: float
    degrees: np.ndarray  # of the l_p ball, before the caps
    exponents: np.ndarray


class _Judge(NamedTuple):
    """Compares the least-squares fits of all outputs with their references."""

    references: Sequence[Reference]
    p: float
    caps: np.ndarray  # the highest exponent that each axis determines
    max_terms: int
    cost: int  # of a factorisation, over the square of its terms
    floor: float  # smaller errors are all alike, relative to the size of an output

    def _ranked(
        self, chain: Iterable[np.ndarray]
    ) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
        """The affordable degrees of a chain, all their terms, and the link where each enters."""
        links = []
        balls = []
        for degrees in chain:
            bounded = tuple(np.minimum(degrees, self.caps).tolist())
            if degrees.max() > MAX_DEGREE or lp_ball.count(bounded, self.p)[0] > self.max_terms:
                break
            rows = lp_ball.members(tuple(degrees.tolist()), self.p, self.caps)
            if len(rows) > self.max_terms:
                break
            links.append(degrees)
            balls.append(sets.Lookup(rows))
            largest = rows
        entries = sum(find(largest) < 0 for find in balls) + np.zeros(len(largest), int)
        order = np.lexsort([largest.sum(axis=1), entries])
        return links, largest[order], entries[order]

    def best_of(self, chain: Iterable[np.ndarray]) -> _Choice:
        """The best of some growing degrees, the first of which is affordable."""
        links, exponents, entries = self._ranked(chain)
        while True:
            sizes = np.searchsorted(entries, np.arange(len(links)), side="right")
            verdicts = [reference.judge(exponents, sizes) for reference in self.references]
            repeats = np.any([verdict.repeats for verdict in verdicts], axis=0)
            if not repeats.any():
                break
            # Columns depend on each other, as one-hot ones do. Drop the terms that they repeat.
            kept = (
                sets.Lookup(sets.closed_part(sets.unique(exponents[~repeats])[0]))(exponents) >= 0
            )
            exponents = exponents[kept]
            entries = entries[kept]
        errors = np.log([np.hypot(verdict.errors, self.floor) for verdict in verdicts]).mean(axis=0)
        losses = errors + _PRICE_OF_TERMS * np.log(sizes)
        best = int(losses.argmin())
        return _Choice(losses[best], links[best], exponents[: sizes[best]])


def _covering(wanted: np.ndarray, p: float) -> Iterator[np.ndarray]:
    """Degrees that grow from 0, one step at a time, to take in each of the ``wanted`` terms."""
    degrees = np.zeros(wanted.shape[1], int)
    yield degrees
    for term in wanted:
        while True:
            shares = term / np.maximum(degrees, 0.5)
            if np.linalg.norm(shares, p) <= 1 + 1e-14:
                break
            degrees = degrees + (np.arange(len(term)) == shares.argmax())
            yield degrees


def _around(degrees: np.ndarray, axes: np.ndarray) -> list[np.ndarray]:
    """A chain through ``degrees`` that moves the marked axes, a little way past them."""
    top = int(degrees[axes].max())
    return [np.maximum(degrees + step * axes, 0) for step in range(-top, 3 + top // 8)]


def _search(judge: _Judge, wanted: np.ndarray, pins: int) -> _Choice:
    """Follow the terms that the references want, then tune the degrees until none gains."""
    dim = len(judge.caps)
    usable = judge.caps > 0
    equal = [degree * usable for degree in range(wanted.max(initial=pins) + 2)]
    best = min(map(judge.best_of, [equal, _covering(wanted, judge.p)]), key=lambda c: c.loss)
    if np.isinf(best.loss):  # Bounds can ask for a higher degree than the samples do.
        best = judge.best_of(degree * usable for degree in range(len(equal) + _DEGREES_FOR_BOUNDS))
    by_need = dict.fromkeys([*np.nonzero(wanted)[1], *np.flatnonzero(usable)])
    moves = [np.arange(dim) == axis for axis in list(by_need)[:_MAX_TUNED_AXES]]
    moves += [usable] * (len(moves) > 1)
    idle = 0
    work = 0
    for axes in itertools.cycle(moves):  # This ends, as the loss cannot fall for ever.
        found = judge.best_of(_around(best.degrees, axes))
        idle = 0 if found.loss < best.loss - _PROGRESS else idle + 1
        best = min(best, found, key=lambda choice: choice.loss)
        work += judge.cost * len(best.exponents) ** 2
        if idle == len(moves) or work > MAX_WORK:
            break
    return best


def _wanted_terms(references: Sequence[Reference], caps: np.ndarray) -> np.ndarray:
    """The terms that stand out of the noise in any output, by falling size of coefficient."""
    exponents, sizes = map(np.concatenate, zip(*(r.significant for r in references), strict=True))
    return np.minimum(exponents[np.argsort(-sizes, kind="stable")], caps)


def _point_reference(task: Task, columns: Columns, column: int, output: Outputs) -> PointReference:
    summary = output.summary.output(0)
    constrain = None
    if task.bounds:
        constrain = Constrainer(task, columns, column, float(summary.offset), float(summary.unit))
    ridge_per_weight = float(task.ridge) / float(fetch(columns.weights[column].sum()))
    return PointReference(output, ridge_per_weight * float(summary.total_weight), constrain)


def _references(task: Task) -> list[Reference]:
    """A reference for each of the outputs that are consulted."""
    columns = read_columns(task)
    outputs = {i: next(columns.runs([i])) for i in consulted(columns, bool(task.bounds))}
    # Repeated lines may hold copies, and without those the samples are no grid.
    if suits_grid(task) and all(one.count == task.samples.count for one in outputs.values()):
        return [GridReference(one, task.samples.shape) for one in outputs.values()]
    return [_point_reference(task, columns, *output) for output in outputs.items()]


def require_values(task: Task) -> None:
    """Raise unless this process can read all the samples."""
    if is_traced(task) or not on_this_host(task):
        raise TypeError(
            "Choosing the degree needs the data's values, and the degree fixes array shapes. "
            "Choose it outside jit, vmap and grad, on data of one host, and pass it in."
        )


def choose_degree(task: Task, p: float) -> IndexSet:
    """The terms that should predict best."""
    samples = task.samples
    p = check_p(p)
    require_values(task)
    faults.check_values(samples)
    references = _references(task)
    if not references:
        return from_sorted(np.zeros((1, samples.dim), int))
    # Copies of a row count once, as they would if they were given as its weight.
    count = min(faults.fewest_samples(samples), *(reference.count for reference in references))
    on_grid = isinstance(references[0], GridReference)
    caps = np.min([reference.caps for reference in references], axis=0)
    affordable = MAX_TERMS[on_grid]
    if not on_grid:
        affordable = min(affordable, max(int((MAX_WORK / count) ** 0.5), 2 * samples.dim + 1))
    supported = count // _SAMPLES_PER_ROBUST_TERM if task.robust else count - 1
    # Outputs that are exact but for rounding must not deny the others their degrees.
    floor = _ROUNDING * float(np.finfo(samples.dtype).eps) * (len(references) > 1)
    max_terms = max(1, min(affordable, supported))
    judge = _Judge(references, p, caps, max_terms, 0 if on_grid else count, floor)
    best = _search(judge, _wanted_terms(references, caps), task.pinned)
    if task.bounds and np.isinf(best.loss):
        raise faults.contradiction_error(samples.dtype, listed=task.listed > 0)
    seen = affordable if on_grid else min(affordable, search.MAX_TERMS)
    if best.degrees.max() >= MAX_DEGREE - 1 or len(best.exponents) > max(
        0.9 * seen, samples.dim + 1
    ):
        warn(
            f'degree="auto" stopped at degree {best.exponents.max()}, with {len(best.exponents):,} '
            "terms, though a higher one may be better: it is too costly to search. Pass a degree, "
            "or use jaxreg.fit_adaptive."
        )
    return from_sorted(sets.unique(best.exponents)[0])
