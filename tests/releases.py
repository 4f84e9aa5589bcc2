"""Record what a release offers and writes, for storage/test_releases.py to hold later code to.

With that release on the path, `python tests/releases.py NAME` adds two files to tests/data.
"""

import importlib
import inspect
import json
import pickle
import sys
from pathlib import Path

import jax
import numpy as np

import jaxreg

DATA = Path(__file__).parent / "data"
MODULES = ["jaxreg", "jaxreg.diagnostics", "jaxreg.plot", "jaxreg.points", "jaxreg.sklearn"]
AT = np.linspace(0.1, 1.9, 16)[:, None]


def parameters(value):
    """The name, kind and default of each parameter of a function; None for anything else."""
    if not (inspect.isfunction(value) or inspect.ismethod(value) or hasattr(value, "__wrapped__")):
        return None
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(value).parameters.values()
    ]


def members(cls):
    """The public attributes and operators that jaxreg itself gives a class."""
    own = [base for base in cls.__mro__ if base.__module__.startswith("jaxreg")]
    for base in own:
        for name, value in vars(base).items():
            is_operator = name.endswith("__") and inspect.isfunction(value)
            generated = name.startswith("set_") and name.endswith("_request")  # by scikit-learn
            if (is_operator or not name.startswith("_")) and not generated:
                yield name, getattr(cls, name)
    for name in getattr(cls, "__dataclass_fields__", ()):
        if not name.startswith("_"):
            yield name, None


def interface():
    """Every public name, with its `parameters`."""
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            path = f"{module.__name__}.{name}"
            value = getattr(module, name)
            found[path] = parameters(value)
            if inspect.isclass(value):
                found |= {f"{path}.{key}": parameters(member) for key, member in members(value)}
    return found


def examples():
    """One object of each kind that users keep."""
    from jaxreg.sklearn import BayesianPolynomialRegressor, PolynomialRegressor

    x = np.linspace(0, 2, 64)[:, None]
    kink = np.abs(x[:, 0] - 1) + x[:, 0] ** 2
    noisy = kink + np.random.default_rng(0).normal(0, 0.05, 64)
    poly, info = jaxreg.fit(x, noisy, 3, loss="huber", full=True)
    return {
        "polynomial": poly,
        "frozen polynomial": poly.freeze_domain(),
        "piecewise": jaxreg.fit_adaptive(x, kink, 1e-6, max_degree=3, max_depth=2),
        "shrunk piecewise": jaxreg.fit_adaptive(x, noisy, max_degree=3, max_depth=2),
        "posterior": jaxreg.fit_bayesian(x, noisy, 5, full=True)[1],
        "accumulator": jaxreg.Accumulator.start(1, 3, domain=(0, 2)).add(x, noisy),
        "info": info,
        "grid": jaxreg.Grid([0.0, 1.0], [2.0, 3.0, 5.0]),
        "index set": jaxreg.index_set(2, 3),
        "estimator": PolynomialRegressor(3).fit(x, noisy),
        "bayesian estimator": BayesianPolynomialRegressor().fit(x, noisy),
    }


def observe(thing):
    """The arrays that a user would get from one of the `examples`."""
    match type(thing).__name__:
        case "Polynomial":
            results = thing(AT), thing.domain
        case "PiecewisePolynomial":
            results = thing(AT), thing.boxes, thing.errors
        case "Posterior":
            results = thing.std(AT), thing.noise
        case "Accumulator":
            results = [thing.solve()(AT)]
        case "FitInfo":
            results = thing.residual_norm, thing.rank, thing.scale, thing.route == "cholesky"
        case "Grid":
            results = thing.axes
        case "IndexSet":
            results = [thing.exponents]
        case "PolynomialRegressor":
            results = [thing.predict(AT)]
        case "BayesianPolynomialRegressor":
            results = thing.predict(AT, return_std=True)
    return [np.array(result, float) for result in results]


def checkpoint(thing):
    """The leaves by their key paths, as orbax stores them, and in order, as equinox does."""
    leaves = jax.tree.leaves_with_path(thing)
    return {jax.tree_util.keystr(path): np.asarray(leaf) for path, leaf in leaves}


def record(release):
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in interface().items()]
    with open(DATA / f"interface-{release}.json", "x") as file:
        file.write("{\n" + ",\n".join(sorted(lines)) + "\n}\n")
    kept = {
        name: {
            "jax": jax.__version__,
            "pickle": pickle.dumps(thing),
            "checkpoint": None if "estimator" in name else checkpoint(thing),
            "values": observe(thing),
        }
        for name, thing in examples().items()
    }
    with open(DATA / f"objects-{release}.pickle", "xb") as file:
        pickle.dump(kept, file)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    record(sys.argv[1])
