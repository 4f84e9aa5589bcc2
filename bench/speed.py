"""Global fits against their peers, and against what the machine could do at best.

python -m bench.speed
"""

import json
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jaxreg
from bench import common
from bench.common import alternating, max_error, once, runge, seconds, table, warm

SCATTERED = [(2, 4096, 30), (3, 13_824, 16), (6, 10_000, 4)]  # dim, samples, degree
LARGEST = SCATTERED[1]


def problem(dim, samples):
    x = jaxreg.points.random(samples, dim)
    return x, runge(x), jaxreg.points.random(2000, dim, seed=1)


def minterpy_fit(x, y, degree, p=2.0):
    import minterpy

    model = minterpy.OrdinaryRegression(minterpy.MultiIndexSet.from_degree(x.shape[1], degree, p))
    with warnings.catch_warnings(action="ignore"):
        model.fit(x, y, compute_loocv=False)
    return model.predict


def check_equal_accuracy(ours, theirs):
    """A speed ratio counts only if our error is no worse than the peer's, up to rounding."""
    floor = 1e-13 if common.DOUBLE else 1e-2
    if not ours <= 1.5 * theirs + floor:
        raise SystemExit(f"Accuracy differs: {ours:.2e} against the peer's {theirs:.2e}.")
    return f"{ours:.1e} / {theirs:.1e}"


def fit_flops(dim, samples, degree):
    """The moments, one Cholesky factorisation, and three products with the design matrix."""
    size, moments = (len(jaxreg.index_set(dim, n)) for n in (degree, 2 * degree))
    return 2 * samples * moments + size**3 / 3 + 6 * samples * size


class Report:
    """Collects the rows of both tables."""

    def __init__(self):
        matrix = jnp.ones((2048, 2048))
        times = [once(lambda: jnp.matmul(matrix, matrix, precision="highest"))[1] for _ in range(6)]
        self.rate = 2 * 2048**3 / min(times)
        vector, total = jnp.ones(2**25), jax.jit(jnp.sum)
        self.bandwidth = vector.nbytes / min(once(lambda: total(vector))[1] for _ in range(6))
        self.rows, self.bounds = [], []

    def compare(self, case, ours, peer, theirs, errors):
        ratio = theirs / ours
        shown = f"{ratio:,.0f}" if ratio >= 10 else f"{ratio:.2f}"
        self.rows.append([case, seconds(ours), peer, seconds(theirs), shown, errors])
        print(self.rows[-1], file=sys.stderr, flush=True)

    def bound(self, case, ours, flops, traffic=0):
        least = max(flops / self.rate, traffic / self.bandwidth)
        self.bounds.append([case, seconds(ours), seconds(least), f"{ours / least:.1f}"])


def scattered(report, case):
    (dim, samples, degree), flops = case, fit_flops(*case)
    x, y, new = problem(dim, samples)
    name, data = f"{dim}-D, {samples:,} points, degree {degree}", jax.device_put((x, y))
    poly, ours = warm(lambda: jaxreg.fit(*data, degree))
    predict, theirs = warm(lambda: minterpy_fit(x, y, degree), least=1)
    errors = check_equal_accuracy(max_error(poly, runge, new), max_error(predict, runge, new))
    report.compare(name, ours, "minterpy", theirs, errors)
    report.bound(name, ours, flops)

    gradient = jax.jit(jax.grad(lambda x, y: jaxreg.fit(x, y, degree)(new[:8]).sum(), (0, 1)))
    (_, alone), ((_, slope), both) = alternating(
        lambda: jaxreg.fit(*data, degree), lambda: gradient(*data)
    )
    # The fit is linear in y, so its gradient times y is its value.
    mismatch = abs(float(slope @ data[1] - poly(new[:8]).sum()))
    check_equal_accuracy(mismatch, 1e-6)
    report.compare("  its gradient in x and y", both, "the fit", alone, "")
    extra = 2 * samples * len(poly.index_set) * (2 + 2 * dim)
    report.bound("  its gradient in x and y", both, flops + extra)
    if case != LARGEST:
        return
    many = jaxreg.points.random(20_000, dim, seed=2)
    on_device = jnp.asarray(many)
    values, fast = warm(lambda: poly(on_device))
    expected, slow = warm(lambda: predict(many), least=1)
    errors = check_equal_accuracy(*(np.abs(v - runge(many)).max() for v in (values, expected)))
    report.compare("  its values at 20,000 points", fast, "minterpy", slow, errors)
    report.bound("  its values at 20,000 points", fast, 2 * len(many) * len(poly.index_set))
    first = common.in_new_process("bench.speed", "jaxreg")
    report.compare("  its first call, compiling", first["seconds"], "minterpy, warm", theirs, "")
    report.memory = first["bytes"], common.in_new_process("bench.speed", "minterpy")["bytes"]


def grid(report):
    points = jaxreg.points.equispaced((24, 24, 24))
    x, new = np.array(points.points, float).reshape(-1, 3), problem(3, 1)[2]
    data = jax.device_put((points, runge(x).reshape(points.shape)))
    poly, ours = warm(lambda: jaxreg.fit(*data, 16))
    predict, theirs = once(lambda: minterpy_fit(x, runge(x), 16))
    errors = check_equal_accuracy(max_error(poly, runge, new), max_error(predict, runge, new))
    report.compare("24^3 grid, degree 16", ours, "minterpy", theirs, errors)
    flops = 2 * 17 * 24 * (24**2 + 24 * 17 + 17**2) + 3 * 17**4
    report.bound("24^3 grid, degree 16", ours, flops, data[1].nbytes)


def many_fits(report):
    x = jnp.asarray(jaxreg.points.random(1024 * 400, 2).reshape(1024, 400, 2))
    y, indices, new = runge(x), jaxreg.index_set(2, 8), problem(2, 1)[2]
    fits = jax.jit(jax.vmap(lambda x, y: jaxreg.fit(x, y, 8)))
    matrices = jaxreg.design_matrix(x, indices)
    solves = jax.jit(jax.vmap(lambda matrix, y: jnp.linalg.lstsq(matrix, y)[0]))
    (polys, ours), (lagrange, theirs) = alternating(lambda: fits(x, y), lambda: solves(matrices, y))
    peer = jaxreg.Polynomial(lagrange.T, indices, "lagrange")
    errors = max_error(polys, runge, new), max_error(lambda x: peer(x).T, runge, new)
    name = "1,024 fits of 400 points, 2-D, degree 8"
    report.compare(name, ours, "vmap of lstsq", theirs, check_equal_accuracy(*errors))
    report.bound(name, ours, 1024 * fit_flops(2, 400, 8))


def many_functions(report):
    (x, _, new), indices = problem(2, 4096), jaxreg.index_set(2, 16)
    sharpness = np.linspace(0.1, 1, 10_000)

    def f(x):
        return 1 / (1 + np.square(x).sum(axis=1, keepdims=True) * sharpness)

    (x, y), matrix = jax.device_put((x, f(x))), jaxreg.design_matrix(x, indices)
    solve = jax.jit(lambda matrix, y: jnp.linalg.lstsq(matrix, y)[0])
    (poly, ours), (lagrange, theirs) = alternating(
        lambda: jaxreg.fit(x, y, 16), lambda: solve(matrix, y)
    )
    errors = (
        max_error(m, f, new) for m in (poly, jaxreg.Polynomial(lagrange, indices, "lagrange"))
    )
    name = "10,000 functions on 4,096 points, 2-D, degree 16"
    report.compare(name, ours, "lstsq, ready matrix", theirs, check_equal_accuracy(*errors))
    report.bound(name, ours, 2 * y.size * len(indices), y.nbytes)


def ill_conditioned(report):
    x, y, new = problem(2, 4096)
    (poly, info), ours = warm(lambda: jaxreg.fit(x, y, 44, full=True))
    matrix = np.asarray(jaxreg.design_matrix(x, poly.index_set, "chebyshev", poly.domain))
    series, theirs = warm(lambda: scipy.linalg.lstsq(matrix, y)[0], least=1)
    peer = jaxreg.Polynomial(series, poly.index_set, "chebyshev", domain=poly.domain)
    errors = max_error(poly, runge, new), max_error(peer, runge, new)
    check_equal_accuracy(errors[0], 6 * errors[1])  # both are amplified rounding
    name = f"2-D, 4,096 points, degree 44: condition {info.condition:.0e}, {info.route}"
    report.compare(name, ours, "SciPy, ready matrix", theirs, "{:.1e} / {:.1e}".format(*errors))


def total_degree(report):
    import chaospy
    from sklearn.linear_model import LinearRegression
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import PolynomialFeatures

    x, y, new = problem(3, 13_824)
    poly, ours = warm(lambda: jaxreg.fit(x, y, 10, p=1))
    with warnings.catch_warnings(action="ignore"):
        expansion = chaospy.generate_expansion(10, chaospy.Iid(chaospy.Uniform(-1, 1), 3))

    def with_chaospy():
        fitted = chaospy.fit_regression(expansion, x.T, y)
        return lambda x: fitted(*x.T)

    def with_sklearn():
        return make_pipeline(PolynomialFeatures(10), LinearRegression()).fit(x, y).predict

    for peer, call in [("chaospy", with_chaospy), ("scikit-learn", with_sklearn)]:
        with warnings.catch_warnings(action="ignore"):
            predict, theirs = warm(call, least=1)
            errors = check_equal_accuracy(
                max_error(poly, runge, new), max_error(predict, runge, new)
            )
        report.compare("3-D, 13,824 points, degree 10, p = 1", ours, peer, theirs, errors)


def first_call(library):
    """The largest case in a new process: its seconds, and the memory that it adds."""
    (x, y, _), degree = problem(*LARGEST[:2]), LARGEST[2]
    if library == "minterpy":
        minterpy_fit(x[:50], y[:50], 2)
    before, fit = common.peak_bytes(), jaxreg.fit if library == "jaxreg" else minterpy_fit
    elapsed = once(lambda: fit(x, y, degree))[1]
    print(json.dumps({"seconds": elapsed, "bytes": common.peak_bytes() - before}))


def main():
    report = Report()
    for case in SCATTERED:
        scattered(report, case)
    for case in (grid, many_fits, many_functions, ill_conditioned, total_degree):
        case(report)
    print(common.machine() + "\n")
    header = ["Case", "jaxreg", "Peer", "Its time", "Speed-up", "Error, ours / peer's"]
    print(table(header, report.rows))
    ours, theirs = (size / 1e6 for size in report.memory)
    print(f"Peak memory added by the 3-D fit: {ours:,.0f} MB; minterpy {theirs:,.0f} MB.\n")
    print(f"Measured: {report.rate / 1e9:.0f} GFLOP/s, {report.bandwidth / 1e9:.0f} GB/s.\n")
    print(table(["Case", "jaxreg", "Lower bound", "Ratio"], report.bounds))


if __name__ == "__main__":
    first_call(sys.argv[2]) if "--child" in sys.argv else main()
