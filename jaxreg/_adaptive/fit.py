"""Adaptive regression: the public function."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxreg._adaptive import plan as plans
from jaxreg._adaptive import report, search
from jaxreg._adaptive.piecewise import Layout, PiecewisePolynomial, from_outcome, separable_shape
from jaxreg._adaptive.tree import Tree
from jaxreg._core import limits, padding
from jaxreg._core.convert import AnyArray, as_numeric, check_option, is_traced, static_integer
from jaxreg._fit import faults
from jaxreg._fit.samples import read_samples
from jaxreg._space.domain import as_box
from jaxreg._space.grid import Grid
from jaxreg._space.index_set import check_p


def fit_adaptive(
    x: ArrayLike | Grid,
    y: ArrayLike,
    tol: ArrayLike,
    *,
    p: float = 2,
    weights: ArrayLike | None = None,
    domain: Any = None,
    max_depth: int = 12,
    max_degree: int | None = None,
    criterion: str = "validated",
    progress: bool = False,
) -> PiecewisePolynomial:
    """Fit a piecewise polynomial with few coefficients and a maximum error within ``tol``.

    Each box gets the lowest degree that meets the tolerance. It is halved along every axis if no
    degree does, or if an oracle predicts that its children need fewer coefficients. A last pass
    undoes splits that did not pay. It works under ``jit``, ``vmap`` and ``grad``, where the
    partition counts as constant.

    Args:
        x: Points ``(N, dim)``, ``(N,)`` in one dimension, or a `Grid`; at most 8 dimensions.
        y: Values ``(N, *out)``, or ``(n0, n1, ..., *out)`` on a grid. Outputs share one partition.
        tol: The largest absolute error allowed in any output, in the units of ``y``.
        p: The norm that measures the degree.
        weights: As in `fit`. They shape each box's fit; ``tol`` applies to the unweighted error at
            every sample that has weight.
        domain: ``(lower, upper)``. The default is the box around the samples that have weight.
            Samples beyond it by more than 5% of its width are ignored.
        max_depth: How often a box may be halved; static.
        max_degree: The highest degree in a box; static. The default is 60 on a grid of two or
            more axes and 32 otherwise, or less where
            the dimension or the number of samples calls for it.
        criterion: ``"validated"`` also estimates the error between the samples. ``"residual"``,
            the paper's test, looks at the samples alone, and can be wrong by orders of magnitude
            between them.
        progress: Show a progress bar, outside ``jit``. Needs the ``progress`` extra.

    Returns:
        The model. If ``tol`` cannot be met it is the best stable one found, its ``converged`` is
        false and, outside ``jit``, a `FitWarning` gives the cause.

    Example:
        >>> x = np.linspace(-1, 1, 401)
        >>> model = jaxreg.fit_adaptive(x, np.abs(x), 1e-4)
        >>> model.degrees.tolist(), bool(model.converged)
        ([1, 1], True)
    """
    check_option("criterion", criterion, ("validated", "residual"))
    samples, p = read_samples(x, y, weights), check_p(p)
    plans.check_dim(samples.dim)
    depth, grid = static_integer(max_depth, "max_depth"), separable_shape(samples)
    limits.check_size("max_depth is {}", depth, limits.MAX_DEPTH, "Lower it.")
    if max_degree is None:
        max_degree = plans.default_degree(samples.dim, p, grid, samples.count)
    degree = static_integer(max_degree, "max_degree")
    plan = plans.plan_search(samples.dim, p, degree, depth, grid, samples.count)
    box = None if domain is None else as_box(domain, samples.dim, samples.dtype)
    tolerance, validated = _read_tol(tol, samples.dtype), criterion == "validated"
    request = search.Request(samples, box, tolerance, np.bool_(validated), None)
    orders = (0,) * samples.dim
    layout = Layout(p, degree, depth, orders, validated, samples.elementwise, samples.count)

    if is_traced(request) or padding.is_staging() or not faults.on_this_host(request):
        outcome = search.run_traced(request, plan=plan)
        return from_outcome(layout, outcome.tree, outcome.pool, tolerance, samples)
    faults.check_values(samples)
    with report.progress_bar(plan, progress) as on_round:
        outcome = jax.device_get(search.run_concrete(request, plan, on_round))
    report.check_finite(samples, outcome)
    report.warn_if_short(plan, samples, outcome, float(tolerance))
    return from_outcome(*_trim(layout, outcome.tree, outcome.pool), tolerance, samples)


def _read_tol(tol: Any, dtype: np.dtype) -> AnyArray:
    value = as_numeric(tol, "tol", real=True)
    if value.ndim or not (is_traced(value) or 0 < float(value) < math.inf):
        raise ValueError(
            f"tol is {tol!r}. Use one finite number above 0; for outputs of different sizes, "
            "rescale y."
        )
    if is_traced(value):
        return value.astype(dtype)
    return np.clip(np.float64(value), np.finfo(dtype).tiny, np.finfo(dtype).max).astype(dtype)


def _trim(layout: Layout, tree: Tree, pool: Any) -> tuple[Layout, Tree, Any]:
    """Drop unused room. Sizes are rounded up, so that similar models share compiled code."""

    def bucket(size: Any) -> int:
        return max(16, 1 << (int(size) - 1).bit_length())

    leaf = tree.child == 0
    entries = np.max(tree.offset[leaf] + layout.terms.sizes[tree.degree[leaf]])
    degree = min(layout.degree, max(4, -(-int(tree.degree.max()) // 4) * 4))
    widths = np.diff(tree.bounds[leaf, :, 0]) / np.diff(tree.bounds[0, :, 0])
    depth = min(layout.depth, max(4, -(-round(-np.log2(widths.min())) // 4) * 4))
    boxes = bucket((tree.child >= 0).sum())
    tree = jax.tree.map(lambda a: a[:boxes], tree)
    return dataclasses.replace(layout, degree=degree, depth=depth), tree, pool[: bucket(entries)]
