"""A demonstration on this machine: ``python -m jaxreg``."""

import time
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike

import jaxreg

T = TypeVar("T")


def _timed(call: Callable[[], T]) -> tuple[T, str]:
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        result = jax.block_until_ready(call())
        seconds.append(time.perf_counter() - start)
    return result, f"{1e3 * min(seconds):.1f} ms (first call, with compilation: {seconds[0]:.1f} s)"


def _runge(x: np.ndarray, centre: ArrayLike = 0.0, sharpness: float = 1.0) -> np.ndarray:
    return 1 / (1 + sharpness * np.square(x - centre).sum(axis=-1))


def _two_peaks(x: np.ndarray) -> np.ndarray:
    return _runge(x, (-0.65, -0.5), 50) - _runge(x, (0.5, 0.65), 5)


def main() -> None:
    """Fit built-in examples, and print their error, size and time."""
    double = jax.default_backend() != "tpu"
    jax.config.update("jax_enable_x64", double)
    precision = "float64" if double else "float32"
    print(
        f"jaxreg {jaxreg.__version__}, JAX {jax.__version__}, {jax.default_backend()}, {precision}"
    )
    x, unseen = np.random.default_rng(0).uniform(-1, 1, (2, 10_000, 2))

    def report(
        model: jaxreg.Polynomial | jaxreg.PiecewisePolynomial,
        f: Callable[..., np.ndarray],
        size: str,
        seconds: str,
    ) -> None:
        error = np.abs(np.asarray(model(unseen)) - f(unseen)).max()
        print(f"  error  {error:.1e}, the maximum at {len(unseen):,} new points")
        print(f"  size   {size}\n  time   {seconds}")

    y = _runge(x)
    degree = 30 if double else 14
    print(f"\nfit: 1 / (1 + |x|^2) at {len(x):,} random points in 2-D, Euclidean degree {degree}")
    (poly, info), seconds = _timed(lambda: jaxreg.fit(x, y, degree, full=True))
    report(poly, _runge, f"{len(poly.index_set):,} coefficients", seconds)
    print(f"  route  {info.route}")

    grid = jaxreg.points.equispaced((200, 200))
    tol = 1e-7 if double else 1e-4
    values = _two_peaks(np.asarray(grid.points))
    print(f"\nfit_adaptive: a sharp and a broad peak on a 200 x 200 grid, tolerance {tol:g}")
    pieces, seconds = _timed(lambda: jaxreg.fit_adaptive(grid, values, tol))
    size = f"{int(pieces.num_coefficients):,} coefficients in {pieces.num_leaves} boxes"
    report(pieces, _two_peaks, size, seconds)
    print(f"  claim  converged={pieces.converged}, error_estimate={pieces.error_estimate:.1e}")

    print("\nmerge: those pieces as one polynomial of Euclidean degree 100")
    merged, seconds = _timed(lambda: pieces.merge(100))
    report(merged, _two_peaks, f"{len(merged.index_set):,} coefficients", seconds)


if __name__ == "__main__":
    main()
