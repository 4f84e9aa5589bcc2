"""Surrogates from few samples, against OpenTURNS and a Gaussian process.

``python -m bench.surrogates [standard] [further] [diabetes] [coverage] [large]``; all by default.
"""

import json
import sys
import time
from functools import partial

import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import KFold, cross_val_predict

import jaxreg
from bench import common
from bench.surrogate_problems import CHAOS_BASES, draw, gaussian_process, sparse_chaos
from jaxreg.sklearn import BayesianPolynomialRegressor

DESIGNS = 5
STANDARD = {
    "Ishigami": 100,
    "Borehole": 200,
    "WingWeight": 200,
    "OTLCircuit": 200,
    "Piston": 300,
    "Welch20D": 300,
}
# These played no part in the design of the method.
FURTHER = {
    "Cheng2D": 60,
    "DetteCurved": 100,
    "SolarCell": 150,
    "UndampedOscillator": 150,
    "DampedOscillator": 300,
    "Dette8D": 200,
    "Flood": 150,
    "OTLCircuit20D": 200,
}


def timed(fit, problem):
    """The error of the model that ``fit`` makes, and the seconds of the fit."""
    start = time.perf_counter()
    model = fit(problem)
    seconds = time.perf_counter() - start
    return problem.error(model(problem.new)), seconds


def ours(problem):
    return jaxreg.fit_bayesian(problem.x, problem.y)


def compare(functions):
    """Medians over the designs. OpenTURNS gets the basis whose median error is the lower."""
    fits = [ours, gaussian_process, *(partial(sparse_chaos, basis=b) for b in CHAOS_BASES)]
    rows, ratios = [], []
    for name, count in functions.items():
        problems = [draw(name, count, seed) for seed in range(DESIGNS)]
        results = np.array([[timed(fit, problem) for problem in problems] for fit in fits])
        mine, process, *chaoses = np.median(results, axis=1).tolist()
        columns, worst = [mine, min(chaoses), process], results[0, :, 0].max()
        ratios.append([mine[0] / peer[0] for peer in columns[1:]])
        errors = [f"{error:.1e}" for error in (mine[0], worst, columns[1][0], process[0])]
        times = [common.seconds(seconds) for _, seconds in columns]
        size = f"{problems[0].x.shape[1]}, {count}"
        rows.append([name, size, *errors, *(f"{r:.2g}" for r in ratios[-1]), *times])
    header = ["Function", "dim, N", "jaxreg", "worst design", "OpenTURNS", "GP"]
    header += ["over OpenTURNS", "over GP", "jaxreg's time", "OpenTURNS'", "GP's"]
    print(common.table(header, rows))
    print("Median ratios: {:.2g} to OpenTURNS, {:.2g} to the GP.\n".format(*np.median(ratios, 0)))


def standard():
    compare(STANDARD)
    first = common.in_new_process("bench.surrogates", "first")
    print(f"A first fit and evaluation of Welch20D, in a new process: {common.seconds(first)}\n")


def diabetes():
    x, y = load_diabetes(return_X_y=True)
    rows = []
    for model in (BayesianPolynomialRegressor(), RidgeCV(), RidgeCV(np.logspace(-4, 2, 25))):
        folds = [KFold(5, shuffle=True, random_state=seed) for seed in range(3)]
        errors = [cross_val_predict(model, x, y, cv=cv) - y for cv in folds]
        tuned = " with 25 penalties" * (np.size(getattr(model, "alphas", 0)) == 25)
        rows.append([type(model).__name__ + tuned, f"{np.sqrt(np.mean(np.square(errors))):.2f}"])
    print(common.table(["Diabetes, 3 x 5 folds", "rms error"], rows))


def coverage():
    """How much of the truth lies in the 95% intervals, with noise of 5% of the function's."""
    rows = []
    for name, count in (STANDARD | FURTHER).items():
        shares, noises = [], []
        for seed in range(DESIGNS):
            problem = draw(name, count, seed)
            sigma = 0.05 * problem.truth.std()
            y = problem.y + np.random.default_rng(seed).normal(0, sigma, count)
            model = BayesianPolynomialRegressor().fit(problem.x, y)
            errors = np.abs(model.predict(problem.new) - problem.truth)
            shares.append(np.mean(errors < 1.96 * np.asarray(model.posterior_.std(problem.new))))
            noises.append(float(model.posterior_.noise) / sigma)
        span = f"{min(shares):.0%} to {max(shares):.0%}"
        rows.append([name, f"{np.mean(shares):.0%}", span, f"{np.median(noises):.2f}"])
    print(common.table(["Function", "Covered", "By design", "Noise found over true"], rows))


def many_samples(dim, count):
    def f(x):
        return np.exp(x @ (0.8 / np.arange(1, dim + 1))) + np.sin(2 * x[:, 0] * x[:, 1])

    rng = np.random.default_rng(0)
    x, new = rng.uniform(-1, 1, (count, dim)), rng.uniform(-1, 1, (4000, dim))
    y = f(x) + rng.normal(0, 0.01, count)
    poly, seconds = common.once(lambda: jaxreg.fit_bayesian(x, y))
    error = np.sqrt(np.mean(np.square(poly(new) - f(new))))
    memory = f"{common.peak_bytes() / 2**20:.0f} MB"
    return [dim, f"{count:,}", len(poly.index_set), f"{error:.1e}", common.seconds(seconds), memory]


def large():
    sizes = [(dim, count) for dim in (2, 10) for count in (10_000, 100_000)]
    rows = [common.in_new_process("bench.surrogates", *size) for size in sizes]
    print(common.table(["dim", "N", "Terms", "rms error", "Time", "Peak memory"], rows))


def first_call():
    problem = draw("Welch20D", STANDARD["Welch20D"], 0)
    return common.once(lambda: ours(problem)(problem.new))[1]


PARTS = {
    "standard": standard,
    "further": partial(compare, FURTHER),
    "diabetes": diabetes,
    "coverage": coverage,
    "large": large,
}

if __name__ == "__main__":
    match sys.argv[1:]:
        case ["--child", "first"]:
            print(json.dumps(first_call()))
        case ["--child", dim, count]:
            print(json.dumps(many_samples(int(dim), int(count))))
        case names:
            print(common.machine(), "\n")
            for name in names or PARTS:
                PARTS[name]()
