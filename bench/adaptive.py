"""Adaptive regression beside SciPy's splines: size, error, time to fit and time to evaluate.

python -m bench.adaptive [smooth] [noise] [calls] [--against CHECKOUT]
"""

import argparse
import json
import sys

import numpy as np
from matplotlib import cbook
from scipy.interpolate import RBFInterpolator, RectBivariateSpline, make_smoothing_spline

if "--child" in sys.argv:  # It may be asked to time another checkout.
    sys.path.insert(0, sys.argv[-1])
    import jaxreg

    sys.path.pop(0)

import jaxreg
from bench import common
from bench.common import f1, f2, max_error, once, seconds, table, warm

TOL = 1e-7 if common.DOUBLE else 1e-4
AXIS = np.linspace(-1, 1, 200)
GRID = jaxreg.Grid(AXIS, AXIS)
POINTS = np.stack(np.meshgrid(AXIS, AXIS, indexing="ij"), axis=-1)
NEW = np.random.default_rng(1).uniform(-1, 1, (200_000, 2))
SMOOTH = {
    "F1": f1,
    "F2": f2,
    "tanh(8 (x - 0.2)) (1 + 0.3 y)": lambda x: (
        np.tanh(8 * (x[..., 0] - 0.2)) * (1 + 0.3 * x[..., 1])
    ),
    "sin(30 x)": lambda x: np.sin(30 * x[..., 0]),
    "exp(-30 (1 + x)) cos(2 y)": lambda x: np.exp(-30 * (1 + x[..., 0])) * np.cos(2 * x[..., 1]),
}
SIGNALS = {
    "Doppler": lambda t: np.sqrt(t * (1 - t)) * np.sin(2.1 * np.pi / (t + 0.05)),
    "HeaviSine": lambda t: 4 * np.sin(4 * np.pi * t) - np.sign(t - 0.3) - np.sign(0.72 - t),
    "sin(6 t)": lambda t: np.sin(6 * t),
}


def quintic(values):
    return RectBivariateSpline(AXIS, AXIS, values, kx=5, ky=5)


def bicubic(grid, values):
    spline = RectBivariateSpline(*grid.axes, values)
    return lambda x: spline.ev(*x.T)


def smooth():
    """Each pair is jaxreg / the quintic spline through all samples."""
    rows = []
    for name, f in SMOOTH.items():
        y = f(POINTS)
        model, ours = warm(lambda y=y: jaxreg.fit_adaptive(GRID, y, TOL), budget=0, least=1)
        spline, theirs = warm(lambda y=y: quintic(y), budget=0)
        errors = max_error(model, f, NEW), max_error(lambda x, s=spline: s.ev(*x.T), f, NEW)
        sizes = f"{int(model.num_coefficients):,} / {spline.get_coeffs().size:,}"
        times = f"{seconds(ours)} / {seconds(theirs)}"
        rows.append([name, sizes, "{:.1e} / {:.1e}".format(*errors), times])
    return table(["Function", "Coefficients", "True error", "Warm fit"], rows)


def _noisy_cases():
    """Names, samples, new points and the truth there, and a peer with the settings to try."""
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 2048)
    for name, f in SIGNALS.items():
        y = f(t) + rng.normal(0, f(t).std() / 7, len(t))
        peers = [
            lambda x, y, k=k: make_smoothing_spline(x, y, lam=10**k) for k in np.arange(-9, 0, 0.5)
        ]
        yield name, t, y, t, f(t), "`make_smoothing_spline`, best `lam`", peers

    x, new = NEW[:10_000], NEW[-2000:]
    peers = [lambda x, y, s=s: RBFInterpolator(x, y, 200, s) for s in (0.003, 0.01, 0.03, 0.1)]
    y = f1(x) + rng.normal(0, 0.01, len(x))
    yield "F1, 10,000 points", x, y, new, f1(new), "`RBFInterpolator`, best smoothing", peers

    z = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"][::-1].astype(float)
    cells = np.moveaxis(np.indices(z.shape), 0, -1).astype(float)
    x, y = np.split(rng.permutation(np.c_[cells.reshape(-1, 2), z.ravel()])[:30_000], [2], axis=1)
    known, new = (x[:10_000], y[:10_000, 0]), (x[10_000:], y[10_000:, 0])
    peers = [lambda x, y: RBFInterpolator(x, y, neighbors=40)]
    yield "Terrain, 10,000 points", *known, *new, "`RBFInterpolator`", peers

    withheld = (cells % 2).any(axis=-1)
    grid = jaxreg.Grid(cells[::2, 0, 0], cells[0, ::2, 1])
    peers = [bicubic]
    yield "Terrain, grid", grid, z[::2, ::2], cells[withheld], z[withheld], "bicubic spline", peers


def _predict(fit, x, y, new, truth):
    """The rms error, and the seconds to fit and predict."""
    values, time = once(lambda: fit(x, y)(new))
    return np.sqrt(np.mean((np.asarray(values) - truth) ** 2)), time


def noise():
    """Without a tolerance, against smoothers. A "best" setting is known in hindsight only."""
    rows = []
    for name, *case, peer, settings in _noisy_cases():
        model = jaxreg.fit_adaptive(*case[:2])
        model(case[2])
        error, ours = _predict(jaxreg.fit_adaptive, *case)
        best, theirs = min(_predict(fit, *case) for fit in settings)
        own = f"{error:.3g}", f"{model.error_estimate:.3g}", f"{int(model.num_coefficients):,}"
        other = f"{peer} {best:.3g}", f"{error / best:.2f}", f"{seconds(ours)} / {seconds(theirs)}"
        rows.append([name, *own, *other])
    header = ["Data", "Rms error", "`error_estimate`", "Coefficients", "Peer", "Ratio", "Time"]
    return table(header, rows)


def _time_calls(kind):
    x, y = (GRID, f1(POINTS)) if kind == "grid" else (NEW[:40_000], f1(NEW[:40_000]))
    fewer = (jaxreg.Grid(AXIS[3:], AXIS[2:]), y[3:, 2:]) if kind == "grid" else (x[99:], y[99:])
    model, first = once(lambda: jaxreg.fit_adaptive(x, y, TOL))
    later = min(once(lambda: jaxreg.fit_adaptive(x, y, TOL))[1] for _ in range(2))
    other = once(lambda: jaxreg.fit_adaptive(*fewer, TOL))[1]
    size, error = int(model.num_coefficients), max_error(model, f1, NEW[-20_000:])
    print(json.dumps([first, later, other, size, error]))


def calls(*others):
    """F1 from 40,000 samples, each row in a new process."""
    rows = []
    for kind in ("grid", "scattered"):
        for checkout in (".", *others):
            *times, size, error = common.in_new_process("bench.adaptive", kind, checkout)
            name = kind if checkout == "." else f"{kind}, {checkout}"
            rows.append([name, *map(seconds, times), f"{size:,}", f"{error:.1e}"])
    return table(["Samples", "First call", "Warm", "Fewer samples", "Coefficients", "Error"], rows)


def main():
    parts = {part.__name__: part for part in (smooth, noise, calls)}
    parser = argparse.ArgumentParser(prog="python -m bench.adaptive", description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--against", nargs=1, default=[], help="another checkout to time calls of")
    options = parser.parse_args()
    print(common.machine() + "\n")
    for name in options.parts:
        print(parts[name].__doc__ + "\n")
        print(calls(*options.against) if name == "calls" else parts[name](), flush=True)


if __name__ == "__main__":
    _time_calls(sys.argv[2]) if "--child" in sys.argv else main()
