"""`approximate`: read its arguments, pack its boxes into a model, and say what fell short."""

import contextlib
from collections.abc import Callable, Iterator

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxreg._approximate.box import Box, Cause, Goal, Piece, count_nodes
from jaxreg._approximate.resample import binding_tolerance
from jaxreg._approximate.rounds import SMALLEST_ROUND, Caller, search, traced_error
from jaxreg._approximate.stencil import norm_for
from jaxreg._approximate.unresolved import mark_underflow, tamed
from jaxreg._core import limits, padding
from jaxreg._core.convert import (
    cast,
    is_traced,
    read_amount,
    static_integer,
    working_dtype,
)
from jaxreg._core.extras import import_extra
from jaxreg._core.platform import x64_advice
from jaxreg._core.transfers import entry_point
from jaxreg._core.warn import warn
from jaxreg._input.function import Function, check_function
from jaxreg._model.piecewise import Layout, PiecewisePolynomial
from jaxreg._model.tree import Extent, Tree, least_error, trim
from jaxreg._space.domain import BoxLike, as_box

_DEFAULT_DEGREE = 32


@entry_point
def approximate(
    f: Function,
    dim: int,
    tol: float,
    *,
    domain: BoxLike | None = None,
    rtol: float = 0,
    max_degree: int | None = None,
    max_samples: int = 1_000_000,
    progress: bool = False,
) -> PiecewisePolynomial:
    """A piecewise polynomial within ``tol + rtol * |f|`` of a function, from samples that it picks.

    Each box is interpolated, with degrees that follow the decay of its coefficients, and halved
    where they would pass ``max_degree``. It is then checked at points that it was not built from.
    The search runs outside ``jit``; the model, and its `PiecewisePolynomial.resample`, run inside.

    Args:
        f: Maps points ``(N, dim)`` to ``(N, *out)``, as in `interpolate`; any NumPy or JAX code.
            It is called once a round, with N of 16, 64, 256 and so on, and never on or beyond a
            face of the domain.
        dim: The number of variables, at most 8.
        tol: The absolute error allowed in any output. It may be 0 if ``rtol`` is not.
        domain: ``(lower, upper)``, numbers or one per axis. The default is [-1, 1].
        rtol: The error allowed besides, as a share of the output's largest magnitude in each box.
        max_degree: The highest degree on any axis of a box; 32 by default. A lower one needs more
            samples, and gives a model that is faster to evaluate.
        max_samples: The most points that ``f`` is called at, in all.
        progress: Show a progress bar. Needs the ``progress`` extra.

    Returns:
        A `PiecewisePolynomial`. If a jump, noise, rounding or ``max_samples`` keeps it from the
        tolerance, its ``converged`` is false, and a `FitWarning` says where and why.

    Raises:
        ValueError: For bad options, such as ``tol`` and ``rtol`` both 0, or if ``f`` returns a
            wrong shape, NaN or infinity.
        TypeError: If ``f`` is not callable, or the search runs under ``jit`` or on traced values.

    Example:
        >>> model = jaxreg.approximate(lambda x: np.sqrt(x[:, 0]), 1, 1e-4, domain=(0, 1))
        >>> round(float(model(0.25)), 3), bool(model.converged)
        (0.5, True)
    """
    check_function(f)
    if padding.is_staging() or is_traced(tol, rtol, domain):
        raise traced_error()
    dim = static_integer(dim, "dim", minimum=1)
    limits.check_size("dim is {}", dim, limits.MAX_ADAPTIVE_DIM, "Use jaxreg.interpolate with p=1.")
    degree = _DEFAULT_DEGREE if max_degree is None else static_integer(max_degree, "max_degree", 1)
    limits.check_size("max_degree is {}", degree, limits.MAX_DEGREE - 3, "Lower it.")
    fewest = 2 * (count_nodes((3,) * dim) + SMALLEST_ROUND)
    goal = Goal(
        domain=np.asarray(as_box(domain, dim, working_dtype())),
        tol=_read_tolerance(tol, "tol"),
        rtol=_read_tolerance(rtol, "rtol"),
        max_degree=degree,
        max_samples=static_integer(max_samples, "max_samples", minimum=fewest),
    )
    if not (goal.tol or goal.rtol):
        raise ValueError("tol and rtol are both 0. Give one of them a value above 0.")

    with _progress_bar(progress) as on_round:
        call = Caller(f, on_round)
        boxes = _level_by_level(search(goal, call))
    leaves = [box for box in boxes if not box.children]
    for box in leaves:
        if box.cause in ("singular", "budget"):
            box.piece = tamed(goal, box)
    mark_underflow(goal, leaves)
    _warn_if_short(goal, leaves)
    return _model(goal, boxes, call)


def _read_tolerance(value: float, name: str) -> float:
    advice = "; for outputs of different sizes, use rtol."
    return float(read_amount(value, name, advice=advice))


@contextlib.contextmanager
def _progress_bar(show: bool) -> Iterator[Callable[[int], object]]:
    """A listener for the size of each round."""
    if not show:
        yield lambda count: None
        return
    with import_extra("tqdm.auto", "progress").tqdm(desc="approximate", unit=" samples") as bar:
        yield bar.update


def _piece(box: Box) -> Piece:
    assert box.piece is not None
    return box.piece


def _is_worse_halved(box: Box) -> bool:
    """Whether the budget ran out before the parts of a box did as well as the whole."""
    starved = [part for part in box.children if part.cause == "budget" and not part.children]
    error = _piece(box).error.max()
    return any(part.piece is None or part.piece.error.max() > error for part in starved)


def _level_by_level(root: Box) -> list[Box]:
    """The boxes of the model, in the order of a `Tree`."""
    boxes = [root]
    for box in boxes:
        if _is_worse_halved(box):
            box.children = []
        boxes.extend(box.children)
    return boxes


def _tree(boxes: list[Box], dtype: np.dtype) -> Tree:
    """The boxes as NumPy arrays, with no room to spare."""
    dim = boxes[0].bounds.shape[1]
    fanout = np.array([len(box.children) for box in boxes], np.int32)
    leaf = fanout == 0
    pieces = [_piece(box) for box in boxes if not box.children]

    def of_leaves(values: list[ArrayLike], kind: np.dtype | type) -> np.ndarray:
        array = np.zeros((len(boxes), *np.shape(values[0])), kind)
        array[leaf] = values
        return array

    bounds = np.array([box.bounds for box in boxes], dtype)
    size = of_leaves([len(piece.terms) for piece in pieces], np.int32)
    arrays = {
        "child": np.where(leaf, 0, 1 + fanout.cumsum(dtype=np.int32) - fanout),
        "halved": np.array([box.halved if box.children else [False] * dim for box in boxes]),
        "bounds": bounds,
        "window": bounds,
        "bare": leaf,
        "degrees": of_leaves([piece.terms.degrees for piece in pieces], np.int32),
        "offset": size.cumsum(dtype=np.int32) - size,
        "size": size,
        "prior": np.zeros((len(boxes), 1 + dim), dtype),
        "error": of_leaves([min(a.error.max(), np.finfo(dtype).max) for a in pieces], dtype),
        "share": (size / size.sum()).astype(dtype),
        "outside": np.zeros_like(leaf),
        "exponents": np.vstack([piece.terms.exponents for piece in pieces]),
    }
    return Tree(**arrays)  # type: ignore[arg-type]


def _model(goal: Goal, boxes: list[Box], call: Caller) -> PiecewisePolynomial:
    dim = goal.domain.shape[1]
    dtype = goal.domain.dtype
    pieces = [_piece(box) for box in boxes if not box.children]
    pool = cast(np.vstack([piece.series for piece in pieces]), dtype, "The result of f")
    most = Extent(goal.max_degree, count_nodes((goal.max_degree,) * dim), *[limits.MAX_INT32] * 2)
    tree, pool, extent = trim(_tree(boxes, dtype), pool, most)
    layout = Layout(
        p=norm_for(dim),
        extent=extent,
        orders=(0,) * dim,
        isotropic=False,
        validated=True,
        shrunk=False,
        elementwise=False,
        samples=call.count,
        relative=(goal.tol, goal.rtol) if goal.rtol else None,
    )
    pool = pool.reshape(len(pool), *call.output_shape)
    errors = np.array([piece.error for piece in pieces])
    allowed = np.array([piece.allowed for piece in pieces])
    tol = np.minimum(binding_tolerance(errors, allowed), np.finfo(dtype).max).astype(dtype)
    return PiecewisePolynomial.tree_unflatten(layout, jax.device_put((tree, pool, tol)))


def _explain(goal: Goal, cause: Cause, boxes: list[Box]) -> str:
    """Where the ``boxes`` are, and what to do about them."""
    worst = max(boxes, key=lambda box: _piece(box).error.max())
    lower, upper = (", ".join(f"{c:.6g}" for c in corner) for corner in worst.bounds)
    place = f"at x = ({lower})" if lower == upper else f"from x = ({lower}) to ({upper})"
    volume = sum(goal.shares(box.bounds).prod() for box in boxes)
    where = f"in {100 * volume:.3g}% of the domain, and is worst {place}"
    dtype = goal.domain.dtype
    wider = "" if dtype == np.float64 else f", or {x64_advice()}"
    return {
        "singular": f"f jumps or is singular {place}, on a finer scale than {dtype} resolves: "
        "approximate each side by itself, or keep the domain away from there",
        "noise": f"f has noise of about {_piece(worst).noise.max():.1e} {where}: raise tol",
        "rounding": f"the tolerance is below the rounding of f or of {dtype} {where}: raise tol "
        f"or rtol{wider}",
        "underflow": f"f is too small for {dtype}, which holds no error below "
        f"{least_error(dtype):.0e}: rescale f or raise tol{wider}",
        "budget": f"max_samples={goal.max_samples:,} ran out with the error still too high {where}"
        ": raise it or tol. If that share is small, f has a jump or a kink there",
    }[cause]


def _warn_if_short(goal: Goal, leaves: list[Box]) -> None:
    failed: dict[Cause, list[Box]] = {}
    for box in leaves:
        if box.cause is not None:
            failed.setdefault(box.cause, []).append(box)
    if failed:
        asked = f"tol={goal.tol:g}" + (f", rtol={goal.rtol:g}" if goal.rtol else "")
        error = max(_piece(box).error.max() for box in leaves)
        causes = "; ".join(_explain(goal, cause, boxes) for cause, boxes in failed.items())
        warn(
            f"approximate did not reach {asked} in {sum(map(len, failed.values()))} of "
            f"{len(leaves)} boxes, and returns the best model that it found (error estimate "
            f"{error:.2g}). Cause: {causes}."
        )
