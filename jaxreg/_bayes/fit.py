"""Regression that learns which inputs and degrees matter."""

from typing import Literal, overload

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxreg._bayes import plain, search, traced
from jaxreg._bayes.columns import read_columns
from jaxreg._bayes.draws import centre_draws
from jaxreg._bayes.plain import Fitted
from jaxreg._bayes.posterior import Layout, Posterior, by_output
from jaxreg._core import limits
from jaxreg._core.containers import Names
from jaxreg._core.convert import AnyArray, is_traced
from jaxreg._core.linalg import from_columns
from jaxreg._core.sharding import on_this_host
from jaxreg._core.transfers import entry_point
from jaxreg._input import faults
from jaxreg._input.samples import Samples
from jaxreg._input.task import Task, read_task
from jaxreg._model.polynomial import Form, Polynomial, as_fitted, assemble
from jaxreg._space.domain import BoxLike
from jaxreg._space.grid import Grid
from jaxreg._space.index_set import IndexSet, as_index_set, check_p
from jaxreg._space.names import variable_names

_MAX_DIM = 500
_MAX_ENTRIES = 10_000_000  # terms x rows, of one output
_MAX_KEPT_ENTRIES = 2**28  # the same in a posterior, over all outputs


@overload
def fit_bayesian(
    x: ArrayLike | Grid,
    y: ArrayLike,
    degree: ArrayLike | IndexSet | None = ...,
    *,
    p: float = ...,
    weights: ArrayLike | None = ...,
    domain: BoxLike | None = ...,
    full: Literal[False] = ...,
) -> Polynomial: ...


@overload
def fit_bayesian(
    x: ArrayLike | Grid,
    y: ArrayLike,
    degree: ArrayLike | IndexSet | None = ...,
    *,
    p: float = ...,
    weights: ArrayLike | None = ...,
    domain: BoxLike | None = ...,
    full: Literal[True],
) -> tuple[Polynomial, Posterior]: ...


@entry_point
def fit_bayesian(
    x: ArrayLike | Grid,
    y: ArrayLike,
    degree: ArrayLike | IndexSet | None = None,
    *,
    p: float = 1,
    weights: ArrayLike | None = None,
    domain: BoxLike | None = None,
    full: bool = False,
) -> Polynomial | tuple[Polynomial, Posterior]:
    """Fit a polynomial whose terms and noise level are learnt from the samples.

    It suits few samples of many inputs, and may use more terms than samples. The coefficients get
    a Gaussian prior, which the marginal likelihood adapts to each output: which inputs matter, how
    fast their terms decay, and how sparse the function is. The result is the posterior mean.

    With a ``degree`` it works under ``jit`` and ``vmap``, and has derivatives of any order in
    ``x``, ``y``, positive ``weights`` and ``domain``. **Derivatives hold the learnt prior fixed**:
    its basis, and the ratio of each term's variance to the noise variance. They are those of a
    ridge regression with these penalties, and differ from finite differences, which learn anew.

    Args:
        x, y, domain: As in `fit`.
        degree: The candidate terms: an integer, one per axis, or an `IndexSet`. By default they
            are searched for, up to 2,000 for each output, which needs concrete data. Only the
            64 inputs that matter most get terms beyond their linear one.
        p: The norm that measures a given degree: 1 total, 2 Euclidean, infinity maximum.
        weights: 1 / variance of the noise, up to a common factor; one per sample or shaped like
            ``y``. A sample of weight 0 is ignored, even if it is NaN.
        full: Also return a `Posterior`, with error bars, the noise level and random draws.

    Returns:
        A `Polynomial`, and with ``full`` its `Posterior`.

    Raises:
        ValueError: For bad shapes, NaN or infinite samples, bad weights or a size past the limits.
            Traced values cannot raise: the outputs they spoil are NaN.
        TypeError: If ``degree`` is left out while the data are traced, or lie on several hosts.

    Example:
        >>> x = np.random.default_rng(0).uniform(-1, 1, (60, 10))
        >>> poly = jaxreg.fit_bayesian(x, np.exp(x[:, 0]) + x[:, 1] * x[:, 2])
        >>> round(float(poly(np.full(10, 0.5))), 3)  # exp(0.5) + 0.25
        1.899
    """
    task = read_task(x, y, weights, domain, 0.0)
    names = variable_names(x)
    samples = task.samples
    concrete = not is_traced(task) and on_this_host(task)
    given = _read_degree(degree, samples.dim, p, concrete)
    _check_limits(samples, given, bool(full))
    if concrete:
        fitted, series, box = _fit_plain(task, given, bool(full))
    else:
        assert given is not None
        fitted, series, box = _fit_traced(task, given)
    form = Form(fitted.indices, len(samples.output_shape), samples.elementwise)
    poly = as_fitted(assemble(form, series, box), names, task.domain)
    return (poly, _posterior(fitted, box, samples, names)) if full else poly


def _read_degree(
    degree: ArrayLike | IndexSet | None, dim: int, p: float, concrete: bool
) -> IndexSet | None:
    check_p(p)
    if isinstance(degree, str):
        raise ValueError(f"degree is {degree!r}. Leave it out to search for terms, or give one.")
    if degree is None and not concrete:
        raise TypeError(
            "Searching for terms needs the data's values, and the terms fix array shapes. Inside "
            "jit, vmap and grad, or on several hosts, pass a degree: a generous one, or the "
            "index_set of a fit made outside jit."
        )
    return None if degree is None else as_index_set(degree, dim, p)


def _check_limits(samples: Samples, given: IndexSet | None, full: bool) -> None:
    limits.check_size("x has {} columns", samples.dim, _MAX_DIM, "Select or combine them first.")
    terms = search.most_terms(samples.count) + samples.dim if given is None else len(given)
    remedy = "Lower the degree or p, or leave the degree out to search for terms."
    limits.check_size("There are {} candidate terms", terms, limits.MAX_DENSE_COEFFICIENTS, remedy)
    rows = min(terms, samples.count)
    what = f"{terms:,} candidate terms on {samples.count:,} samples need a matrix of {{}} entries"
    limits.check_size(what, terms * rows, _MAX_ENTRIES, remedy)
    kept = full * (terms + rows) * rows * (samples.y.size // samples.count)
    remedy = "Fit fewer outputs at a time, or leave out full=True."
    limits.check_size("The posterior may hold {} numbers", kept, _MAX_KEPT_ENTRIES, remedy)


def _fit_plain(task: Task, given: IndexSet | None, full: bool) -> tuple[Fitted, Array, Array]:
    """The fit of the real columns, the series of the outputs, and the domain."""
    samples = task.samples
    faults.check_values(samples)
    faults.set_aside(samples, 1)  # for its warning
    columns = read_columns(task)
    fitted = plain.fit_columns(columns, given, full)
    if not np.abs(fitted.series[:, columns.weighted]).max() <= np.finfo(samples.dtype).max:
        raise faults.overflow_error(samples.dtype)
    series = fitted.series.astype(samples.dtype).view(samples.y.dtype)
    series = series.reshape(len(series), *samples.output_shape)
    return fitted, jax.device_put(series), jax.device_put(columns.box)


def _fit_traced(task: Task, given: IndexSet) -> tuple[Fitted, Array, Array]:
    """The same under a trace, where any axis may turn out to have a hidden term."""
    columns, covariances, box = traced.fit_columns(task, indices=given)
    fitted = Fitted(given, columns, covariances, [given.exponents[1:]], np.ones(given.dim, bool))
    return fitted, from_columns(columns, task.samples.y, leading=len(task.samples.shape)), box


def _posterior(fitted: Fitted, box: Array, samples: Samples, names: Names) -> Posterior:
    def on_device(leaf: AnyArray) -> AnyArray:
        if isinstance(leaf, Array):
            return leaf
        return jax.device_put(leaf.astype(samples.dtype) if leaf.dtype.kind == "f" else leaf)

    assert fitted.covariances is not None
    indices, mean = centre_draws(fitted.indices, fitted.series, fitted.candidates, fitted.hidden)
    noise = by_output(fitted.covariances.noise, samples.output_shape)
    children = jax.tree.map(on_device, (fitted.covariances, box, noise, mean))
    layout = Layout(samples.output_shape, samples.elementwise, names, indices)
    return Posterior.tree_unflatten(layout, children)
