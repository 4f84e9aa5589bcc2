"""Pictures of fits. They need the ``plot`` extra.

Each function draws into ``ax``, or into a new figure, and returns the axes. Named columns are
matched to those of the model, and label the axes.
"""

from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jaxreg._core.convert import AnyArray, as_numeric
from jaxreg._core.extras import import_extra
from jaxreg._input.samples import read_samples
from jaxreg._model.piecewise import PiecewisePolynomial
from jaxreg._model.polynomial import Polynomial
from jaxreg._space import lp_ball
from jaxreg._space.grid import Grid, as_rows
from jaxreg._space.index_set import check_p

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import Collection

_mpl = import_extra("matplotlib", "plot")

__all__ = ["coefficient_decay", "degree_curve", "fit", "partition", "residuals"]

_Model: TypeAlias = Polynomial | PiecewisePolynomial
_RESOLUTION = {1: 1000, 2: 300}


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    return import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


def _check(
    model: _Model, kinds: tuple[type[_Model], ...], *, flat: bool = True, scalar: bool = True
) -> None:
    if not isinstance(model, kinds):
        names = " or ".join(kind.__name__ for kind in kinds)
        raise TypeError(f"This plot takes a {names}, not {type(model).__name__}.")
    if model.batch_shape:
        raise ValueError("This is a batch. Pick a model with jax.tree.map(lambda a: a[i], batch).")
    if flat and model.dim > 2:
        raise ValueError(f"This plot shows 1 or 2 dimensions, not {model.dim}. Plot a slice.")
    if scalar and (np.prod(model.output_shape) != 1 or model.dtype.kind == "c"):
        raise ValueError("This plot shows one real output. Fit the one that you want to see.")


def _samples(
    model: _Model, x: ArrayLike | Grid | None, y: ArrayLike | None
) -> tuple[AnyArray | Grid, np.ndarray, np.ndarray]:
    """The points in the model's order of columns, the same as rows, and the values.

    Whatever a mask hides is NaN.
    """
    if x is None or y is None:
        raise ValueError("Only one of x and y is given. Give both to show the samples.")
    samples = read_samples(x, y, names=model.column_names)
    if samples.dim != model.dim or samples.y.size != samples.count:
        raise ValueError(
            f"The samples have {samples.dim} dimensions and outputs of shape "
            f"{samples.output_shape}. Give {model.dim} dimensions and one output."
        )
    return samples.x, np.asarray(as_rows(samples.x)), np.asarray(samples.y).ravel()


def _variables(model: _Model) -> tuple[str, ...]:
    """The labels of the model's axes."""
    return model.column_names or (("x",) if model.dim == 1 else ("x0", "x1"))


def _dot_size(count: int) -> float:
    return float(np.clip(8000 / count, 1, 16))


def fit(
    model: Polynomial | PiecewisePolynomial,
    x: ArrayLike | Grid | None = None,
    y: ArrayLike | None = None,
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """A model over its domain, as a curve in 1-D or an image in 2-D, with any samples given.

    Args:
        model: A `Polynomial` or `PiecewisePolynomial` of one or two variables, with one real
            output.
        x, y: Samples to show, both or neither: points ``(N, dim)`` and values ``(N,)``, or any
            other shapes that `jaxreg.fit` takes. A `Grid` is shown only in 1-D.
        ax: The Matplotlib axes to draw into. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ValueError: For a batch, more than two variables, several or complex outputs, or samples
            that do not suit the model.
        TypeError: If ``model`` is of another type.

    Example:
        >>> import jaxreg.plot
        >>> x, y = [0.0, 1.0, 2.0], [1.0, 3.0, 5.0]
        >>> ax = jaxreg.plot.fit(jaxreg.fit(x, y, 1), x, y)
    """
    _check(model, (Polynomial, PiecewisePolynomial))
    shown = None if x is None and y is None else _samples(model, x, y)
    ax = _axes(ax)
    lower, upper = np.asarray(model.domain)
    axes = np.linspace(lower, upper, _RESOLUTION[model.dim]).T
    values = np.asarray(model(Grid(*axes))).reshape((axes.shape[1],) * model.dim)
    if model.dim == 1:
        if shown:
            ax.scatter(shown[1][:, 0], shown[2], _dot_size(len(shown[2])), "0.55", label="samples")
        ax.plot(axes[0], values, label="fit")
        ax.set(xlabel=_variables(model)[0], ylabel="y")
        return ax
    image = ax.pcolormesh(*axes, values.T, shading="gouraud", rasterized=True)
    if shown and not isinstance(shown[0], Grid):
        style: dict[str, Any] = {"norm": image.norm, "edgecolors": "k", "linewidths": 0.2}
        ax.scatter(shown[1][:, 0], shown[1][:, 1], _dot_size(len(shown[2])), shown[2], **style)
    ax.figure.colorbar(image, ax=ax, label="fit")
    ax.set(xlabel=_variables(model)[0], ylabel=_variables(model)[1])
    return ax


def residuals(
    model: Polynomial | PiecewisePolynomial,
    x: ArrayLike | Grid,
    y: ArrayLike,
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """``y - model(x)``, against x in 1-D and as colours in 2-D.

    Args:
        model, ax: As in `jaxreg.plot.fit`.
        x, y: The samples: points ``(N, dim)`` and values ``(N,)``, or any other shapes that
            `jaxreg.fit` takes.

    Returns:
        The axes.

    Raises:
        ValueError, TypeError: As `jaxreg.plot.fit` does.

    Example:
        >>> import jaxreg.plot
        >>> x, y = [0.0, 1.0, 2.0], [1.0, 4.0, 5.0]
        >>> ax = jaxreg.plot.residuals(jaxreg.fit(x, y, 1), x, y)
    """
    _check(model, (Polynomial, PiecewisePolynomial))
    given, rows, values = _samples(model, x, y)
    ax = _axes(ax)
    errors = values - np.asarray(model(given)).ravel()
    size = _dot_size(len(rows))
    if model.dim == 1:
        ax.axhline(0, color="0.7", linewidth=1)
        ax.scatter(rows[:, 0], errors, size)
        ax.set(xlabel=_variables(model)[0], ylabel="residual")
        return ax
    style: dict[str, Any] = {
        "cmap": "RdBu_r",
        "norm": _mpl.colors.CenteredNorm(),
        "rasterized": True,
    }
    if isinstance(given, Grid):
        order = [np.argsort(axis) for axis in given.axes]
        axes = [np.asarray(axis)[i] for axis, i in zip(given.axes, order, strict=True)]
        table = errors.reshape(given.shape)[np.ix_(*order)]
        image: Collection = ax.pcolormesh(*axes, table.T, shading="nearest", **style)
    else:
        image = ax.scatter(rows[:, 0], rows[:, 1], 2 * size, errors, **style)
    ax.figure.colorbar(image, ax=ax, label="residual")
    ax.set(xlabel=_variables(model)[0], ylabel=_variables(model)[1])
    return ax


def degree_curve(
    errors: ArrayLike, *, label: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Errors against degree, as from `jaxreg.diagnostics.degree_curve`, with minima marked.

    Args:
        errors: Shape ``(max_degree + 1, *out)``. Each output gets a line, without its entries that
            are not finite.
        label: The lines' label in a legend.
        ax: As in `jaxreg.plot.fit`.

    Returns:
        The axes.

    Raises:
        TypeError: If the errors are not real numbers.

    Example:
        >>> import jaxreg.plot
        >>> ax = jaxreg.plot.degree_curve([1.9, 0.8, 0.1, 0.4], label="p = 2")
    """
    table = np.atleast_1d(np.asarray(as_numeric(errors, "errors", real=True), float))
    ax = _axes(ax)
    for column in table.reshape(len(table), -1).T:
        finite = np.isfinite(column)
        (line,) = ax.semilogy(np.where(finite, column, np.nan), label=label)
        best = np.argmin(np.where(finite, column, np.inf))
        ax.plot(best, column[best], "o", color=line.get_color())
    ticks = ax.xaxis.get_major_locator()
    if isinstance(ticks, _mpl.ticker.MaxNLocator):  # Other scales, and given ticks, keep their own.
        ticks.set_params(integer=True)
    ax.set(xlabel="degree", ylabel="leave-one-out error")
    return ax


def coefficient_decay(poly: Polynomial, *, p: float = 2, ax: "Axes | None" = None) -> "Axes":
    """The size of each Chebyshev coefficient against its l_p degree, and the largest per degree.

    With several outputs, the largest coefficient of each term counts.

    Args:
        poly: A `Polynomial`, in any number of variables.
        p: The norm that measures the degree.
        ax: As in `jaxreg.plot.fit`.

    Returns:
        The axes.

    Raises:
        ValueError: For a batch, or a bad ``p``.
        TypeError: If ``poly`` is not a `Polynomial`.

    Example:
        >>> import jaxreg.plot
        >>> ax = jaxreg.plot.coefficient_decay(jaxreg.fit([0.0, 1.0, 2.0], [1.0, 3.0, 5.0], 1))
    """
    _check(poly, (Polynomial,), flat=False, scalar=False)
    degrees = lp_ball.degrees_of(poly.index_set.exponents, check_p(p))
    sizes = np.abs(np.asarray(poly.coefficients("chebyshev"))).reshape(len(degrees), -1).max(axis=1)
    ax = _axes(ax)
    envelope = np.zeros(degrees.max() + 1)
    np.maximum.at(envelope, degrees, sizes)
    ax.scatter(degrees, sizes, _dot_size(len(sizes)), "0.6", rasterized=True)
    ax.plot(np.where(envelope > 0, envelope, np.nan))
    ax.set(xlabel="degree", ylabel="|Chebyshev coefficient|", yscale="log")
    return ax


def partition(model: PiecewisePolynomial, *, ax: "Axes | None" = None) -> "Axes":
    """The leaves of a piecewise model, coloured by degree; in 1-D as bars of that height.

    Args:
        model: A `PiecewisePolynomial` of one or two variables.
        ax: As in `jaxreg.plot.fit`.

    Returns:
        The axes.

    Raises:
        ValueError: For a batch, or more than two variables.
        TypeError: If ``model`` is not a `PiecewisePolynomial`.

    Example:
        >>> import jaxreg.plot
        >>> x = np.linspace(-1, 1, 401)
        >>> ax = jaxreg.plot.partition(jaxreg.fit_adaptive(x, np.abs(x), 1e-4))
    """
    _check(model, (PiecewisePolynomial,), scalar=False)
    ax = _axes(ax)
    lower, upper = np.asarray(model.boxes)
    degrees = np.asarray(model.degrees)
    if model.dim == 1:
        lower, upper = np.c_[lower, np.zeros(len(lower)) - 0.2], np.c_[upper, degrees]
    corners = np.where([[[0, 0], [1, 0], [1, 1], [0, 1]]], upper[:, None], lower[:, None])
    width = min(0.8, 8 / np.sqrt(len(degrees)))
    boxes = _mpl.collections.PolyCollection(
        corners, array=degrees, edgecolors="w", linewidths=width
    )
    ax.add_collection(boxes)
    ax.figure.colorbar(boxes, ax=ax, label="degree", ticks=_mpl.ticker.MaxNLocator(integer=True))
    ax.margins(0)
    ax.autoscale_view()
    ax.set(xlabel=_variables(model)[0], ylabel="degree" if model.dim == 1 else _variables(model)[1])
    return ax
