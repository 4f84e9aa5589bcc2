"""The three automatic fits on real data, with default arguments: ``python -m bench.real_data``.

Errors are rms in five shuffled folds, over the standard deviation of y, so the mean scores about 1.
Names of tables restrict the run, and ``--seed`` shuffles anew.
"""

import argparse
import warnings

import jax
import numpy as np
from sklearn.ensemble import RandomForestRegressor
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jaxreg
from bench import common
from jaxreg.sklearn import BayesianPolynomialRegressor
from tests.cases.real_tables import TABLES

# Each method maps samples and new points to predictions, and to their deviations if it has any.


def bayesian(x, y, new):
    return BayesianPolynomialRegressor().fit(x, y).predict(new, return_std=True)


def auto(x, y, new):
    return jaxreg.fit(x, y, "auto")(new), None


def adaptive(x, y, new):
    model = jaxreg.fit_adaptive(x, y)
    return model(new), model.error_estimate


def ridge(x, y, new):
    return make_pipeline(StandardScaler(), RidgeCV()).fit(x, y).predict(new), None


def gaussian_process(x, y, new):
    """Matern 5/2 with a length scale per input and a learnt noise, from a long and a short start.

    From the long one alone, it takes a quickly varying series for noise.
    """
    scaler, models = StandardScaler().fit(x), []
    for length in (1.0, 0.05):
        shape = Matern(np.full(x.shape[1], length), (1e-3, 1e3), nu=2.5)
        model = GaussianProcessRegressor(
            ConstantKernel() * shape + WhiteKernel(0.1), normalize_y=True
        )
        models.append(model.fit(scaler.transform(x), y))
    best = max(models, key=lambda model: model.log_marginal_likelihood_value_)
    return best.predict(scaler.transform(new), return_std=True)


def forest(x, y, new):
    return RandomForestRegressor(random_state=0).fit(x, y).predict(new), None


METHODS = {
    "`fit_bayesian`": bayesian,
    '`"auto"`': auto,
    "`fit_adaptive`": adaptive,
    "`RidgeCV`": ridge,
    "GP": gaussian_process,
    "Forest": forest,
}


def cross_validate(method, x, y, seed):
    """The relative rms error, and the share of new values within the 95% intervals."""
    errors, deviations = np.empty((2, len(y)))
    for old, new in KFold(5, shuffle=True, random_state=seed).split(x):
        values, spread = method(x[old], y[old], x[new])
        errors[new] = np.asarray(values) - y[new]
        deviations[new] = np.nan if spread is None else spread
    covered = np.nan if np.isnan(deviations).all() else np.mean(np.abs(errors) < 1.96 * deviations)
    return np.sqrt(np.mean(errors**2)) / y.std(), covered


def summary(tables, results):
    """Rows over all tables, from ``(tables, methods, 2)`` errors and coverages."""
    errors, covered = results[..., 0], results[..., 1]
    ratios = errors / errors[:, [list(METHODS).index("GP")]]
    series = np.array([table.kind == "series" for table in tables])
    yield "worst", [f"{error:.2f}" for error in errors.max(axis=0)]
    for name, chosen in [("tables", ~series), ("series", series)]:
        if chosen.any():
            means = np.exp(np.log(ratios[chosen]).mean(axis=0))
            yield f"{name}: geometric mean over the GP's", [f"{ratio:.2f}" for ratio in means]
    for name, shares in [("mean", covered.mean(axis=0)), ("lowest", covered.min(axis=0))]:
        yield f"95% intervals cover, {name}", ["" if np.isnan(s) else f"{s:.0%}" for s in shares]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    tables = [table for table in TABLES if table.name in (arguments.names or [table.name])]
    print(common.machine(), "\n")
    print(common.table(["Data", "Kind", "N, dim", *METHODS], []), end="")
    results = []
    for table in tables:
        x, y = table.read()
        results.append([cross_validate(f, x, y, arguments.seed) for f in METHODS.values()])
        cells = [f"{table.package} `{table.name}`", table.kind, "{}, {}".format(*x.shape)]
        print("|", " | ".join(cells + [f"{e:.2f}" for e, _ in results[-1]]), "|", flush=True)
        jax.clear_caches()  # Every table compiles anew, and compiled code is never freed by itself.
    for name, cells in summary(tables, np.array(results)):
        print("|", " | ".join([f"**{name}**", "", "", *cells]), "|")


if __name__ == "__main__":
    main()
