"""1,000 monotone fits under vmap, against a loop over SciPy.

python -m bench.constraints

SciPy's fastest solver for this is nnls, through least-distance programming (Lawson and Hanson). It
takes the slope's bound at fixed points, of which the promised accuracy needs thousands, or at the
slope's minima, which are added until it is met.
"""

from functools import partial

import jax
import numpy as np
from numpy.polynomial import chebyshev
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

import jaxreg
from bench import common
from bench.common import once, seconds, table, warm

FITS = 1000
SAMPLES = 100
DEGREE = 9
VIOLATION = 1e-6  # of the largest slope
SLOPE = chebyshev.chebder(np.eye(DEGREE + 1))


def slope_rows(t):
    return chebyshev.chebvander(t, DEGREE - 1) @ SLOPE


def chebyshev_points(count):
    return np.cos(np.linspace(0, np.pi, count))


def ours(x, y):
    rising = jaxreg.Constraint(1, lower=0)
    return jaxreg.fit(x, y, DEGREE, domain=(-1, 1), constraints=[rising]).chebyshev


def free_fit(x, y):
    """L^-T, and the coefficients of the free fit."""
    matrix = chebyshev.chebvander(x, DEGREE)
    upper = np.linalg.cholesky(matrix.T @ matrix).T
    basis = solve_triangular(upper, np.eye(DEGREE + 1), check_finite=False)
    return basis, basis @ (basis.T @ (matrix.T @ y))


def nearest(basis, free, rows):
    """The nearest fit with ``rows @ c >= 0``."""
    system = np.vstack([(rows @ basis).T, -rows @ free])
    last = np.eye(len(system))[-1]
    residual = system @ nnls(system, last)[0] - last
    return free - basis @ residual[:-1] / residual[-1]


def at_fixed_points(rows, x, y):
    return nearest(*free_fit(x, y), rows)


def at_minima(rows, x, y):
    basis, free = free_fit(x, y)
    for _ in range(50):
        c = nearest(basis, free, rows)
        turns = chebyshev.chebroots(SLOPE[:-1, :-1] @ (SLOPE @ c))
        new = slope_rows(np.r_[turns.real.clip(-1, 1), -1, 1])
        slopes = new @ c
        if slopes.min() >= -VIOLATION * slopes.max():
            break
        rows = np.vstack([rows, new[slopes < 0]])
    return c


def loop(one, x, y):
    return np.array([one(*samples) for samples in zip(x, y, strict=True)])


def accuracy(fits, x, y):
    """The worst violation relative to the largest slope, and each sum of squares."""
    fits = np.asarray(fits, float)
    slopes = slope_rows(chebyshev_points(20_001)) @ fits.T
    residuals = (chebyshev.chebvander(x, DEGREE) @ fits[..., None])[..., 0] - y
    return max(0, (-slopes.min(axis=0) / slopes.max(axis=0)).max()), np.square(residuals).sum(
        axis=1
    )


def main():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (FITS, SAMPLES))
    y = np.tanh(rng.uniform(2, 9, (FITS, 1)) * x) + rng.normal(0, 0.1, x.shape)
    batched = partial(jax.jit(jax.vmap(ours)), *jax.device_put((x, y)))
    first = once(batched)[1]
    fits, time = warm(batched)
    violation, squares = accuracy(fits, x, y)
    rows = [["jaxreg", seconds(time), seconds(first), "1", f"{violation:.0e}", "0"]]
    peers = [
        ("nnls at 4,096 fixed points", at_fixed_points, 4096),
        *((f"nnls at {count} points and the minima", at_minima, count) for count in (16, 64, 256)),
    ]
    for name, one, count in peers:
        one = partial(one, slope_rows(chebyshev_points(count)))
        theirs, their_time = warm(partial(loop, one, x, y), budget=0, least=1)
        their_violation, their_squares = accuracy(theirs, x, y)
        gap = np.abs(squares / their_squares - 1).max()
        if common.DOUBLE and (max(violation, their_violation) > 1.1 * VIOLATION or gap > 1e-4):
            raise SystemExit(f"Accuracy differs from {name}: {their_violation:.1e}, {gap:.1e}.")
        ratio = f"{their_time / time:.1f}"
        rows.append([name, seconds(their_time), "", ratio, f"{their_violation:.0e}", f"{gap:.0e}"])
    print(common.machine() + "\n")
    header = [f"{FITS:,} fits of degree {DEGREE} to {SAMPLES} points", "Time", "First call"]
    print(table([*header, "Ratio", "Violation", "Difference in squares"], rows))


if __name__ == "__main__":
    main()
