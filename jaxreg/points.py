"""The point sets of the paper's experiments. They are NumPy data, made on the host."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import scipy.special
from numpy.typing import ArrayLike

from jaxreg._core import limits
from jaxreg._core.convert import static_integer, static_integers
from jaxreg._core.transfers import entry_point
from jaxreg._space.domain import BoxLike, as_box
from jaxreg._space.grid import Grid

if TYPE_CHECKING:
    from scipy.stats.qmc import QMCEngine

__all__ = ["equispaced", "halton", "legendre", "random", "sobol"]


def _grid(shape: ArrayLike, domain: BoxLike | None, unit_axis: Callable[[int], np.ndarray]) -> Grid:
    sizes = np.atleast_1d(static_integers(shape, "shape"))
    if sizes.ndim != 1 or not sizes.size or not sizes.all():
        raise ValueError(
            f"shape is {shape!r}. Give the number of points on each axis, as (64, 64)."
        )
    limits.check_size("An axis has {} points", int(sizes.max()), limits.MAX_MATRIX_ENTRIES, "")
    box = np.asarray(as_box(domain, len(sizes), np.dtype(float)))
    axes = zip(map(unit_axis, sizes.tolist()), box.T, strict=True)
    return Grid(*(lower * (1 - u) + upper * u for u, (lower, upper) in axes))


def _scattered(
    count: int, dim: int, domain: BoxLike | None, unit_points: Callable[[int, int], np.ndarray]
) -> np.ndarray:
    count = static_integer(count, "count", minimum=1)
    dim = static_integer(dim, "dim", minimum=1)
    what = "The points have {} coordinates"
    remedy = "Draw them in chunks, with different seeds."
    limits.check_size(what, count * dim, limits.MAX_MATRIX_ENTRIES, remedy)
    lower, upper = np.asarray(as_box(domain, dim, np.dtype(float)))
    return lower + (upper - lower) * unit_points(count, dim)


@entry_point
def equispaced(shape: ArrayLike, *, domain: BoxLike | None = None) -> Grid:
    """An evenly spaced grid that includes the boundary.

    Args:
        shape: The number of points on each axis, ``(n0, n1, ...)``.
        domain: ``(lower, upper)``, numbers or one per axis. The default is [-1, 1].

    Returns:
        A `Grid` of that shape.

    Raises:
        ValueError: If ``shape`` does not hold positive integers, or for a bad domain.

    Example:
        >>> jaxreg.points.equispaced((3, 2), domain=(0, 1)).axes[0].tolist()
        [0.0, 0.5, 1.0]
    """
    return _grid(shape, domain, lambda size: np.linspace(0, 1, size))


@entry_point
def legendre(shape: ArrayLike, *, domain: BoxLike | None = None) -> Grid:
    """A grid of Gauss-Legendre nodes.

    Args:
        shape, domain: As in `equispaced`.

    Returns:
        A `Grid` of that shape.

    Raises:
        ValueError: As `equispaced` does.

    Example:
        >>> jaxreg.points.legendre((2, 3)).axes[0].round(3).tolist()
        [-0.577, 0.577]
    """
    return _grid(shape, domain, lambda size: (scipy.special.roots_legendre(size)[0] + 1) / 2)


@entry_point
def random(count: int, dim: int, *, domain: BoxLike | None = None, seed: int = 0) -> np.ndarray:
    """Independent uniform points.

    Args:
        count: The number of points, at least 1.
        dim: The number of variables, at least 1.
        domain: ``(lower, upper)``, numbers or one per axis. The default is [-1, 1].
        seed: The seed of NumPy's default generator.

    Returns:
        A NumPy array ``(count, dim)``.

    Raises:
        ValueError: For a bad ``count``, ``dim`` or ``domain``, or more than 2^30 coordinates.

    Example:
        >>> jaxreg.points.random(4, 2, domain=(0, 1)).shape
        (4, 2)
    """
    return _scattered(count, dim, domain, lambda n, d: np.random.default_rng(seed).random((n, d)))


@entry_point
def sobol(
    count: int, dim: int, *, domain: BoxLike | None = None, seed: int | None = None
) -> np.ndarray:
    """The first points of the Sobol sequence. They are most even when ``count`` is a power of 2.

    Args:
        count, dim, domain: As in `random`.
        seed: An integer scrambles the points. By default they are not scrambled.

    Returns:
        A NumPy array ``(count, dim)``.

    Raises:
        ValueError: As `random` does.

    Example:
        >>> jaxreg.points.sobol(4, 2, domain=(0, 1)).tolist()
        [[0.0, 0.0], [0.5, 0.5], [0.75, 0.25], [0.25, 0.75]]
    """

    def draw(n: int, d: int) -> np.ndarray:
        return _engine("Sobol", d, seed).random_base2((n - 1).bit_length())[:n]

    return _scattered(count, dim, domain, draw)


@entry_point
def halton(
    count: int, dim: int, *, domain: BoxLike | None = None, seed: int | None = None
) -> np.ndarray:
    """The first points of the Halton sequence.

    Args:
        count, dim, domain: As in `random`.
        seed: An integer scrambles the points. By default they are not scrambled.

    Returns:
        A NumPy array ``(count, dim)``.

    Raises:
        ValueError: As `random` does.

    Example:
        >>> jaxreg.points.halton(3, 2, domain=(0, 1)).round(3).tolist()
        [[0.0, 0.0], [0.5, 0.333], [0.25, 0.667]]
    """
    return _scattered(count, dim, domain, lambda n, d: _engine("Halton", d, seed).random(n))


def _engine(name: str, dim: int, seed: int | None) -> "QMCEngine":
    from scipy.stats import qmc  # slow to import, and needed only here

    return getattr(qmc, name)(dim, scramble=seed is not None, rng=seed)
