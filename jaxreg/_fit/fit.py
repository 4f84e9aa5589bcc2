"""Least-squares regression of l_p degree."""

from collections.abc import Sequence
from typing import Literal, overload

from numpy.typing import ArrayLike

from jaxreg._core import padding
from jaxreg._core.convert import check_option
from jaxreg._core.transfers import entry_point
from jaxreg._fit.auto.degree import choose_degree
from jaxreg._fit.info import FitInfo
from jaxreg._fit.robust_degree import choose_robust_degree
from jaxreg._fit.run import fit_task
from jaxreg._input.constraint import Constraint
from jaxreg._input.extras import with_extras
from jaxreg._input.task import check_ridge, read_task
from jaxreg._model.polynomial import Polynomial, as_fitted
from jaxreg._space.domain import BoxLike
from jaxreg._space.grid import Grid
from jaxreg._space.index_set import IndexSet
from jaxreg._space.names import variable_names

SOLVERS = ("auto", "cholesky", "qr", "lstsq")


@overload
def fit(
    x: ArrayLike | Grid,
    y: ArrayLike,
    degree: ArrayLike | IndexSet | Literal["auto"],
    *,
    p: float = ...,
    weights: ArrayLike | None = ...,
    domain: BoxLike | None = ...,
    ridge: ArrayLike = ...,
    solver: str = ...,
    through: tuple[ArrayLike, ArrayLike] | None = ...,
    constraints: Sequence[Constraint] | Constraint | None = ...,
    gradients: ArrayLike | None = ...,
    gradient_weights: ArrayLike | None = ...,
    loss: str = ...,
    full: Literal[False] = ...,
) -> Polynomial: ...


@overload
def fit(
    x: ArrayLike | Grid,
    y: ArrayLike,
    degree: ArrayLike | IndexSet | Literal["auto"],
    *,
    p: float = ...,
    weights: ArrayLike | None = ...,
    domain: BoxLike | None = ...,
    ridge: ArrayLike = ...,
    solver: str = ...,
    through: tuple[ArrayLike, ArrayLike] | None = ...,
    constraints: Sequence[Constraint] | Constraint | None = ...,
    gradients: ArrayLike | None = ...,
    gradient_weights: ArrayLike | None = ...,
    loss: str = ...,
    full: Literal[True],
) -> tuple[Polynomial, FitInfo]: ...


@entry_point
def fit(
    x: ArrayLike | Grid,
    y: ArrayLike,
    degree: ArrayLike | IndexSet | Literal["auto"],
    *,
    p: float = 2,
    weights: ArrayLike | None = None,
    domain: BoxLike | None = None,
    ridge: ArrayLike = 0.0,
    solver: str = "auto",
    through: tuple[ArrayLike, ArrayLike] | None = None,
    constraints: Sequence[Constraint] | Constraint | None = None,
    gradients: ArrayLike | None = None,
    gradient_weights: ArrayLike | None = None,
    loss: str = "squared",
    full: bool = False,
) -> Polynomial | tuple[Polynomial, FitInfo]:
    """Fit a polynomial to samples by least squares.

    It minimises ``sum(weights * abs(y - poly(x)) ** 2) + sum(ridge * abs(c) ** 2)`` for each
    output, where ``c`` are the Chebyshev coefficients on the domain, the constant included. It
    works under ``jit`` and ``vmap``, and has derivatives of any order in all its arrays.

    Args:
        x: Points ``(N, dim)``, ``(N,)`` in one dimension, or a `Grid`.
        y: Values ``(N, *out)``, or ``(n0, n1, ..., *out)`` on a grid; real or complex.
        degree: An integer, one per axis, an `IndexSet` or, outside ``jit``, ``"auto"`` to
            choose one per axis. That choice does not look at ``gradients``.
        p: The norm that measures the degree: 1 total, 2 Euclidean, infinity maximum.
        weights: Factors of the squared residuals (1 / variance), one per sample or shaped like
            ``y``. A sample of weight 0 is ignored, even if it is NaN.
        domain: ``(lower, upper)``, numbers or one per axis. The default is the box around the
            samples that have weight, and the points of ``through`` and of the constraints.
        ridge: The strength of the penalty, at least 0: one number, ``(K,)`` in the order of
            ``index_set.exponents``, or ``(K, *out)``, where an axis of length 1 is broadcast. In
            an array, ``inf`` leaves a term out: its coefficient is 0, and counts in the rank.
        solver: ``"auto"`` takes the fastest route that is accurate. ``"cholesky"`` takes the fast
            route alone, which compiles soonest, and fails where that would not be accurate.
            ``"qr"`` starts at the QR route. ``"lstsq"`` solves for the Lagrange coefficients by
            the SVD, as ``jnp.linalg.lstsq`` does; with ``constraints`` beyond pinned values, it
            takes the QR route.
        through: ``(points, values)`` that the fit meets exactly, shaped ``(m, dim)`` and
            ``(m, *out)``, or one point and its value. A single number serves all outputs.
        constraints: A list of `Constraint`. The fit is the best of the polynomials that satisfy
            them. On the whole domain a bound is met to 1e-6 of that derivative's size in one
            variable, and to 1e-3 in two or three, or else to rounding. In more, it is checked at
            4,096 or more points, and at the local minima that descents from those reach.
        gradients: Slopes at ``x``, which count as further samples. Their shape is that of ``y``
            and then ``dim``, as from ``vmap(jacobian(f))``; masked entries are left out.
        gradient_weights: Factors of the slopes' squared residuals, on top of ``weights``: a number,
            one per variable, or one per slope. The default for an axis is ``(width / (2 * degree))
            ** 2``, which does not depend on the units of ``x``.
        loss: ``"squared"``, or ``"huber"`` to keep outliers in ``y`` from steering the fit. That
            loss turns linear beyond 1.345 times the scale, ``median(abs(residual)) / 0.6745``.
        full: Also return a `FitInfo`.

    Returns:
        A `Polynomial`, and with ``full`` its `FitInfo`.

    Raises:
        ValueError: For bad shapes or options, too few samples, NaN or infinite samples, bad
            weights, contradictory constraints, or a problem too hard for ``solver="cholesky"``.
            Traced values cannot raise: the outputs they spoil are NaN, with ``ok`` false.
        TypeError: For ``degree="auto"`` on traced data, or complex ``y`` with an inequality or with
            Huber's loss.

    Example:
        >>> poly = jaxreg.fit([10, 11, 12, 13, 14], [100, 121, 144, 169, 196], 2)
        >>> round(float(poly(20.0)))
        400
    """
    check_option("solver", solver, SOLVERS)
    task = read_task(x, y, weights, domain, ridge)
    names = variable_names(x)
    task = with_extras(task, names, through, constraints, gradients, gradient_weights, loss)
    if isinstance(degree, str):
        check_option("degree", degree, ["auto"])
        check_ridge(task.ridge, None)
        with padding.eagerly():  # An enclosing jit must not record the trial fits.
            degree = (choose_robust_degree if task.robust else choose_degree)(task, p)
    indices = task.terms(degree, p)
    poly, info = fit_task(task.without_starved(indices), indices, p, solver, bool(full), names)
    poly = as_fitted(poly, names, task.domain)
    return (poly, info) if full else poly
