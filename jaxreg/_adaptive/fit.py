"""Adaptive regression: the public function, and the refit of its models."""

import dataclasses
from typing import NamedTuple, cast

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxreg._adaptive import huber, report
from jaxreg._adaptive import outcome as squares
from jaxreg._adaptive.base import plan as plans
from jaxreg._adaptive.outcome import Outcome
from jaxreg._adaptive.samples.request import Request
from jaxreg._core import limits, padding
from jaxreg._core.convert import AnyArray, check_option, is_traced, read_amount, static_integer
from jaxreg._core.linalg import from_columns
from jaxreg._core.sharding import on_this_host
from jaxreg._core.transfers import entry_point
from jaxreg._input import faults
from jaxreg._input.samples import Samples, read_samples
from jaxreg._model.piecewise import Layout, PiecewisePolynomial, in_precision
from jaxreg._model.tree import Tree, trim
from jaxreg._space.domain import BoxLike, as_box
from jaxreg._space.grid import Grid
from jaxreg._space.index_set import check_p
from jaxreg._space.names import variable_names


@entry_point
def fit_adaptive(
    x: ArrayLike | Grid,
    y: ArrayLike,
    tol: ArrayLike | None = None,
    *,
    p: float = 2,
    weights: ArrayLike | None = None,
    domain: BoxLike | None = None,
    max_depth: int = 12,
    max_degree: int | None = None,
    split: str = "auto",
    criterion: str = "validated",
    solver: str = "auto",
    progress: bool = False,
    loss: str = "squared",
    smoothing: ArrayLike = 1,
) -> PiecewisePolynomial:
    """Fit a piecewise polynomial, to a maximum error ``tol`` or to the least error of prediction.

    Each box gets the fewest terms that meet the tolerance, with one degree per axis. It is halved
    along the axis that needs the highest degree if none do, or if its halves need fewer. Without
    ``tol``, and wherever it is out of reach, coefficients are shrunk to suit the noise, and the
    splits are those that lower the leave-one-out error. It works under ``jit``, ``vmap`` and
    ``grad``, where boxes, degrees and shrinkage count as constant.

    Args:
        x: Points ``(N, dim)``, ``(N,)`` in one dimension, or a `Grid`; at most 8 dimensions.
        y: Values ``(N, *out)``, or ``(n0, n1, ..., *out)`` on a grid. Outputs share one partition
            and one shrinkage, in which each has a say by its own noise, whatever its unit.
        tol: The largest absolute error allowed in any output, in the units of ``y``. Leave it out
            for noisy or rough data.
        p: The norm that measures the degree.
        weights: As in `fit`. They shape each box's fit; ``tol`` applies to the unweighted error at
            every sample that has weight.
        domain: ``(lower, upper)``. The default is the box around the samples that have weight.
            Samples beyond it by more than 5% of its width are ignored.
        max_depth: How often each axis may be halved; static. Without ``tol``, as many halvings
            again may close in on samples that fill only a sliver of their box.
        max_degree: The highest degree on any axis of a box; static. The default is 60 on a grid of
            two or more axes, or less where the dimension calls for it, and 32 otherwise.
        split: ``"all"``, as in the paper, gives each box one degree and halves it on every axis.
        criterion: ``"validated"`` also estimates the error between the samples. ``"residual"``,
            the paper's test, looks at the samples alone, and can be wrong by orders of magnitude
            between them.
        solver: ``"lstsq"``, the slow reference, fits the children of a box by one ``vmap`` of
            ``jnp.linalg.lstsq`` for each degree. It implies ``split="all"``.
        progress: Show a progress bar, outside ``jit``. Needs the ``progress`` extra.
        loss: ``"huber"`` keeps outliers in ``y`` from steering the fit, and takes three searches.
            Three samples that stand out together count as a true peak, unless their height is
            absurd or their value marks dropouts, as -9999 may. `refit` keeps the loss. Only
            without ``tol``.
        smoothing: Above 1 the fit is smoother, as if so many samples were one independent reading.
            Use it where the errors of neighbours are alike, as after rounding or filtering. Only
            without ``tol``.

    Returns:
        A `PiecewisePolynomial`. If ``tol`` cannot be met, its ``converged`` is false and, outside
        ``jit``, a `FitWarning` gives the cause. Without ``tol``, its ``error_estimate`` is the rms
        error of predicting a new sample, that sample's noise included, and rows that are exact
        copies count as one sample with the weight of them all.

    Raises:
        ValueError: For bad shapes or options, more than 8 dimensions, or ``tol`` together with
            Huber's loss or ``smoothing``. In a plain call, also for NaN or infinite samples, bad
            weights, or a domain that holds no sample.

    Example:
        >>> x = np.linspace(-1, 1, 401)
        >>> model = jaxreg.fit_adaptive(x, np.abs(x), 1e-4)
        >>> model.degrees.tolist(), bool(model.converged)
        ([1, 1], True)
    """
    check_option("split", split, ("auto", "all"))
    check_option("criterion", criterion, ("validated", "residual"))
    check_option("solver", solver, ("auto", "lstsq"))
    check_option("loss", loss, ("squared", "huber"))
    samples = read_samples(x, y, weights)
    p = check_p(p)
    names = variable_names(x)
    plans.check_dim(samples.dim)
    depth = static_integer(max_depth, "max_depth")
    limits.check_size("max_depth is {}", depth, limits.MAX_DEPTH, "Lower it.")
    degree = None if max_degree is None else static_integer(max_degree, "max_degree")
    box = None if domain is None else as_box(domain, samples.dim, samples.dtype, names)
    tolerance = _read_tol(tol, samples.dtype)
    smoothness = _read_smoothing(smoothing, samples.dtype)
    robust = loss == "huber"
    if tol is not None and (robust or is_traced(smoothness) or smoothness != 1):
        option = 'loss="huber"' if robust else "smoothing"
        raise ValueError(
            f"tol bounds the error at every sample, which {option} would give up. Leave out one "
            "of the two."
        )
    validated = criterion == "validated"
    literal = solver == "lstsq"
    isotropic = split == "all" or literal
    separable = _is_separable(samples) and not literal
    if not (is_traced(samples, box, tolerance, smoothness) or padding.is_staging()):
        faults.check_values(samples)
        samples = faults.set_aside(samples, 1)

    padded = samples.padded(as_grid=separable, rounded=padding.roomy_shape)
    options = {"separable": separable, "isotropic": isotropic, "literal": literal}
    plan = plans.plan_search(padded.shape, samples.dim, p, degree, depth, **options)
    request = Request(padded, box, tolerance, np.bool_(validated), smoothness, fixed=None)
    outcome, fetched = _run(plan, request, robust, progress)

    tree = outcome.tree
    pool: AnyArray = outcome.pool
    if fetched:
        report.check_finite(samples, outcome)
        report.warn_if_short(plan, samples, outcome, float(tolerance))
        report.warn_if_too_shallow(plan, outcome)
        shrunk = bool(tree.prior.any())
        tree, pool, extent = trim(tree, pool, plan.extent)
    else:
        shrunk = True
        # With a tolerance every halving counts, so evaluation need not descend further.
        deepest = plan.extent.depth if tol is None else plan.counted_levels
        extent = plan.extent._replace(depth=deepest)
    layout = Layout(
        p=p,
        extent=extent,
        orders=(0,) * samples.dim,
        isotropic=isotropic,
        validated=validated,
        shrunk=shrunk,
        elementwise=samples.elementwise,
        samples=samples.count,
        names=names,
        robust=robust,
    )
    return _model(layout, tree, pool, tolerance, samples, fetched=fetched)


def refit(
    model: PiecewisePolynomial, x: ArrayLike | Grid, y: ArrayLike, weights: ArrayLike | None
) -> PiecewisePolynomial:
    """`PiecewisePolynomial.refit` for one model."""
    layout = model._layout
    if any(layout.orders):
        raise ValueError("This model is a derivative. Refit the original, then call diff.")
    samples = read_samples(x, y, weights, like=model._pool, names=layout.names)
    if samples.dim != model.dim:
        raise ValueError(
            f"x has {samples.dim} dimensions and the model has {model.dim}. Give points of "
            f"shape (N, {model.dim})."
        )
    separable = _is_separable(samples)
    room = len(model._tree.child), len(model._pool)
    samples = faults.set_aside(samples, 1)
    padded = samples.padded(as_grid=separable, rounded=padding.roomy_shape)
    options = {"separable": separable, "isotropic": layout.isotropic, "shrunk": layout.shrunk}
    plan = plans.plan_refit(padded.shape, model.dim, layout.p, layout.extent, room, **options)
    tree, tol = in_precision((model._tree, model._tol), samples.dtype)
    smoothing = np.ones((), samples.dtype)  # What it chose is in the tree.
    request = Request(padded, None, tol, np.bool_(layout.validated), smoothing, fixed=tree)
    outcome, fetched = _run(plan, request, layout.robust)
    if fetched:
        report.check_finite(samples, outcome)
        report.warn_if_starved(tree, outcome)
    layout = dataclasses.replace(layout, samples=samples.count)
    return _model(layout, outcome.tree, outcome.pool, tol, samples, fetched=fetched)


def _is_separable(samples: Samples) -> bool:
    """Whether boxes can be fitted axis by axis."""
    return isinstance(samples.x, Grid) and samples.weights is None


def _read_tol(tol: ArrayLike | None, dtype: np.dtype) -> AnyArray:
    if tol is None:
        return np.array(np.inf, dtype)
    advice = ", or leave it out; for outputs of different sizes, rescale y."
    value = read_amount(tol, "tol", positive=True, advice=advice)
    if is_traced(value):
        return value.astype(dtype)
    return np.clip(np.float64(value), np.finfo(dtype).tiny, np.finfo(dtype).max).astype(dtype)


def _read_smoothing(smoothing: ArrayLike, dtype: np.dtype) -> AnyArray:
    advice = ": 1 for independent noise, and more for a smoother fit."
    value = read_amount(smoothing, "smoothing", positive=True, advice=advice)
    if is_traced(value):
        return value.astype(dtype)
    return np.array(np.clip(float(value), 1 / limits.MAX_INT32, limits.MAX_INT32), dtype)


class _Result(NamedTuple):
    outcome: Outcome
    fetched: bool  # whether the outcome is in NumPy, where it can be checked and trimmed


def _run(plan: plans.Plan, request: Request, robust: bool, progress: bool = False) -> _Result:
    """The one choice between the host and a trace.

    Sharded samples take the traced program even outside ``jit``. Its outcome is fetched too,
    unless other processes hold a part of it.
    """
    if padding.is_plain(request):
        on_host = huber.on_host if robust else squares.on_host
        with report.progress_bar(plan, progress) as on_round:
            return _Result(jax.device_get(on_host(request, plan, on_round)), fetched=True)
    traced = huber.traced if robust else squares.traced
    outcome = traced(request, plan=plan)
    if is_traced(outcome) or not on_this_host(request, outcome):
        return _Result(outcome, fetched=False)
    return _Result(jax.device_get(outcome), fetched=True)


def _model(
    layout: Layout, tree: Tree, columns: AnyArray, tol: AnyArray, samples: Samples, *, fetched: bool
) -> PiecewisePolynomial:
    """Wrap a tree and its pool of real columns as a model with the outputs of ``samples``."""
    if fetched:
        pool: AnyArray = (
            np.ascontiguousarray(columns).view(samples.y.dtype).reshape(-1, *samples.output_shape)
        )
    else:
        pool = from_columns(cast(Array, columns), samples.y, len(samples.shape))
    return PiecewisePolynomial.tree_unflatten(layout, jax.device_put((tree, pool, tol)))
