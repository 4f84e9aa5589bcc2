"""The measurements. Each experiment returns flat records."""

import sys
import warnings
from dataclasses import dataclass

import jax
import numpy as np

import jaxreg
from bench.common import f1, f2, f3, max_error, runge
from jaxreg import diagnostics, points

NORMS = (1, 2, np.inf)
POINT_SETS = ("equispaced", "Legendre", "random", "Sobol", "Halton")
CUBE = (-1, 1)


@dataclass
class Sizes:
    """Degrees and sample counts by dimension, and the most terms of a dense factorisation."""

    norms: tuple
    lebesgue: dict
    side: dict
    degrees: dict
    max_terms: dict  # for stability measures, fits, and fits by the literal method
    adaptive: dict  # name: function, grid shape, tolerance, test points, degrees


FULL = Sizes(
    NORMS,
    lebesgue=dict.fromkeys((1, 2, 3), (2, 5, 10, 15, 20, 30)),
    side={1: 256, 2: 64, 3: 24},
    degrees={1: (4, 8, 16, 32, 64), 2: (4, 8, 16, 24, 32, 40), 3: (4, 8, 12, 14, 16, 20)},
    max_terms={"stability": 2450, "fit": 3400, "literal": 1100},
    adaptive={
        "F1": (f1, (200, 200), 1e-7, 2500, (20, 40, 50, 60, 80, 100)),
        "F2": (f2, (200, 200), 1e-7, 2500, (20, 40, 50, 60, 80, 100)),
        "F3": (f3, (15, 15, 15), 1e-10, 1000, (6, 8, 10, 12, 14, 30, 60, 100)),
    },
)
QUICK = Sizes(
    (2,),
    lebesgue={1: (4,), 2: (4,)},
    side={2: 16},
    degrees={2: (4,)},
    max_terms=FULL.max_terms,
    adaptive={"F1": (f1, (7, 7), 0.5, 100, (3,))},
)


def select(records, **wanted):
    """The records with the given values."""
    return [r for r in records if all(r[key] == value for key, value in wanted.items())]


def cases(sizes, degrees):
    """Every dimension, norm and degree; in one dimension all norms give the same index set."""
    for dim, listed in degrees.items():
        for p in sizes.norms if dim > 1 else (2,):
            for degree in listed:
                print(f"dim {dim}, p = {p}, degree {degree}", file=sys.stderr, flush=True)
                indices = jaxreg.index_set(dim, degree, p)
                yield indices, {"dim": dim, "p": p, "degree": degree, "terms": len(indices)}
            jax.clear_caches()


def lebesgue(sizes):
    """Experiment 1: the paper's maximum over random points, and the searched maximum."""
    for indices, case in cases(sizes, sizes.lebesgue):
        sampled = diagnostics.lebesgue_function(points.random(10_000, indices.dim), indices).max()
        yield case | {
            "sampled": float(sampled),
            "constant": float(jaxreg.lebesgue_constant(indices)),
        }


def point_set(name, dim, side):
    """The points as `fit` best takes them, and as rows."""
    if name in POINT_SETS[:2]:
        grid = getattr(points, name.lower())((side,) * dim)
        return grid, np.reshape(grid.points, (-1, dim))
    rows = getattr(points, name.lower())(side**dim, dim)
    return rows, rows


def regression(sizes):
    """Experiments 2 to 4: approximation factors, condition numbers, and the Runge function."""
    for indices, case in cases(sizes, sizes.degrees):
        dim, new = indices.dim, points.random(1000, indices.dim, seed=1)
        case["interpolation"] = max_error(jaxreg.interpolate(runge, dim, indices), runge, new)
        for name in POINT_SETS:
            (x, rows), record = point_set(name, dim, sizes.side[dim]), case | {"points": name}
            y, grid = runge(rows), isinstance(x, jaxreg.Grid)
            if len(indices) <= sizes.max_terms["stability"]:
                record["factor"] = float(
                    diagnostics.approximation_factor(rows, indices, domain=CUBE)
                )
                record["condition"] = float(
                    diagnostics.condition_number(rows, indices, domain=CUBE)
                )
                record["product"] = record["factor"] * case["interpolation"]
            if grid or len(indices) <= sizes.max_terms["fit"]:
                poly = jaxreg.fit(x, y.reshape(x.shape) if grid else y, indices, domain=CUBE)
                record["error"] = max_error(poly, runge, new)
            if len(indices) <= sizes.max_terms["literal"]:
                literal = jaxreg.fit(rows, y, indices, domain=CUBE, solver="lstsq")
                record["literal"] = max_error(literal, runge, new)
                record["difference"] = max_error(literal, poly, new)
            yield record


def adaptive(sizes):
    """Experiment 5: adaptive, global and merged fits."""
    for p in sizes.norms:
        for name, (f, shape, tol, count, degrees) in sizes.adaptive.items():
            print(f"{name}, p = {p}", file=sys.stderr, flush=True)
            grid, new = points.equispaced(shape), points.random(count, len(shape), seed=1)
            y, record = f(np.asarray(grid.points)), {"function": name, "p": p, "degrees": degrees}
            for criterion, split in (("residual", "all"), ("validated", "auto")):
                model = jaxreg.fit_adaptive(grid, y, tol, p=p, split=split, criterion=criterion)
                record[criterion] = {
                    "boxes": np.asarray(model.boxes).tolist(),
                    "degrees": model.degrees.tolist(),
                    "coefficients": int(model.num_coefficients),
                    "compression": float(model.compression_factor),
                    "converged": bool(model.converged),
                    "error": max_error(model, f, new),
                    "merged": [max_error(model.merge(n, p), f, new) for n in degrees],
                }
            fits = [jaxreg.fit(grid, y, n, p=p) for n in degrees if n < min(shape)]
            record["global"] = [max_error(poly, f, new) for poly in fits]
            interpolant = jaxreg.interpolate(
                lambda x, f=f: f(np.asarray(x)), grid.dim, degrees[-1], p=p
            )
            yield record | {"interpolation": max_error(interpolant, f, new)}
        jax.clear_caches()


def run(experiment, sizes):
    # The experiments go past the stable range on purpose.
    with warnings.catch_warnings(action="ignore", category=jaxreg.FitWarning):
        return list(experiment(sizes))
