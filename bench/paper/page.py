"""docs/paper.md: the figures, and each claim of the paper beside what was measured."""

import math

import numpy as np

import jaxreg
from bench.common import machine, table
from bench.paper.experiments import NORMS, POINT_SETS, select

INTRODUCTION = """\
# Reproducing the paper

The five experiments of Thekke Veettil, Zheng, Hernandez Acosta, Wicaksono and Hecht, *Multivariate
Polynomial Regression of Euclidean Degree Extends the Stability for Fast Approximations of Trefethen
Functions*, with its point sets, sample counts, test functions and tolerances.

`python -m bench.paper` makes this page in about half an hour. `--adaptive` repeats only the last
experiment, and `--quick` tries the code on tiny sizes.
Measured on {machine}.

The paper's text gives few of its degrees, so we chose them. On scattered points they stop at 3,400
coefficients, or 2,450 for approximation factors and condition numbers. Random points differ from
the paper's, so values that depend on them agree in magnitude at best.
"""

FIGURES = """\
## Figures

### 1. Lebesgue constants

The paper takes the maximum over 10,000 random points; `lebesgue_constant` searches for it.

![Lebesgue constants](figures/lebesgue.png)

### 2. Approximation factors

On 64^2 and 24^3 points. The last row multiplies by the error of interpolating the Runge function.

![Approximation factors](figures/factors.png)

### 3. Condition numbers of the Lagrange regression matrix

![Condition numbers](figures/conditions.png)

### 4. Regression of the Runge function

The largest error at 1,000 random points. Crosses are `solver="lstsq"`, the paper's literal method.

![Regression errors](figures/runge.png)

### 5. Adaptive, global and merged fits

Partitions and degrees by the paper's test, `criterion="residual"`, at tolerance 1e-7.

![Partitions](figures/partitions.png)

![Global and merged errors](figures/merging.png)
"""

# The paper's number of boxes, of coefficients, and its compression factor, for each norm.
PAPER_SIZES = {
    "F1": [(10, 2482, 16), (13, 2322, 17), (31, 3214, 24)],
    "F2": [(4, 7564, 5), (4, 11532, 3), (4, 14484, 3)],
    "F3": [(36, 2626, None), (57, 2373, None), (8, 2617, None)],
}

SIZES_HEAD = """\
## Adaptive fits

Each entry is boxes / coefficients / compression factor. The paper's method is `split="all"` with
`criterion="residual"`. The default gives each axis its own degree and splits, and checks the error
between the samples.
"""

SIZES_NOTE = """\
True errors are maxima over the paper's 2,500 random points, or 1,000 for F3.

- **F1** comes close for p = 1 and 2. For p = inf, 40,000 / 3,214 is 12, so the paper's compression
  factor of 24 is a slip. Our search also prunes, which the paper's does not.
- **F2**: the paper's counts are four times the size of degree 60 (14,484 would be 14,884), so they
  look like a cap on the degree and not the least degree that passes.
- **F3** is one polynomial on each octant, so 8 boxes are exact, or 4 when split axis by axis. We
  cannot explain the paper's counts.
- The paper's test misses the tolerance between the samples, by up to four orders of magnitude. The
  default meets it.
"""


def _show(values, style=".0e"):
    return ", ".join(format(value, style) for value in np.atleast_1d(values))


def _holds(condition, otherwise):
    return "Agrees." if condition else f"**Differs.** {otherwise}"


def _near(ours, theirs):
    """Whether values agree as orders of magnitude do."""
    return bool((np.abs(np.log10(np.divide(ours, theirs))) < 1).all())


def _lebesgue_claims(records):
    def at(dim, key):
        return np.array([r[key] for r in select(records, dim=dim, degree=30)])

    line, cube, sampled = at(1, "constant")[0], at(3, "constant"), at(3, "sampled")
    formula = 2 / math.pi * (math.log(31) + np.euler_gamma + math.log(8 / math.pi))
    yield (
        f"In 1-D the Lebesgue constant is (2/pi)(log(n+1) + gamma + log(8/pi)) + O(1/n^2): {formula:.3f} at n = 30",
        f"{line:.3f}",
        _holds(
            abs(line - formula) < 2 / 30**2,
            f"With log n in place of log(n+1) it gives {formula - 2 / math.pi * math.log(31 / 30):.3f}.",
        ),
    )
    yield (
        "For p = inf it is at most the 1-D constant to the power m",
        f"{cube[2]:.2f} against {line**3:.2f} (3-D, n = 30)",
        _holds(cube[2] <= line**3 * (1 + 1e-6), ""),
    )
    yield (
        "For p = 1 and 2 it is larger, by at most 100 times at n = 30 in 3-D",
        f"{_show(cube[:2] / cube[2], '.0f')} times; random points miss up to {1 - (sampled / cube).min():.0%} of it",
        _holds((cube / cube[2]).min() >= 1 and (cube / cube[2]).max() <= 100, ""),
    )


def _regression_claims(records):
    def at(key, points, degree=12, dim=3):
        found = select(records, dim=dim, degree=degree, points=points)
        return np.array([r[key] for r in found if key in r])

    factor, high = at("factor", "equispaced"), at("factor", "equispaced", 32, 2)
    yield (
        "On equispaced points the approximation factor for p = 2 is like that for p = 1, and below that for p = inf",
        f"{_show(factor)} (3-D, n = 12); {_show(high)} (2-D, n = 32)",
        _holds(
            factor[1] <= factor[2],
            "It is so only at high degree. Until instability sets in, the smaller Lebesgue constant of p = inf wins.",
        ),
    )
    legendre = select(records, points="Legendre")
    worst = max(r.get("condition", 0) for r in legendre)
    yield (
        "Legendre grids are well conditioned for every p",
        f"condition at most {worst:.0e}",
        _holds(worst < 1e4, ""),
    )
    random, sobol = at("condition", "random", 32, 2), at("condition", "Sobol")
    yield (
        "On scattered points the condition number rises from p = 1 to 2 to inf",
        f"{_show(random)} (random, 2-D, n = 32); {_show(sobol)} (Sobol, 3-D, n = 12)",
        _holds(
            (np.diff([random, sobol]) > 0).all(),
            "It holds at high degree; at low degree p = 2 and inf are level.",
        ),
    )
    even = at("condition", "equispaced", 40, 2)
    yield (
        "On equispaced points p = 1 and 2 are alike, and better conditioned than p = inf",
        f"{_show(even)} (2-D, n = 40)",
        _holds(_near(*even[:2]) and even[2] > even[1], ""),
    )
    gap = max(r.get("difference", 0) for r in select(records, dim=3))
    yield (
        "Newton-Lagrange and Chebyshev regression are indistinguishable",
        f"they differ by at most {gap:.0e} (3-D)",
        _holds(gap < 1e-10, ""),
    )
    errors = at("error", "Legendre", 20)
    yield (
        "At equal degree, p = 2 and inf are orders of magnitude more accurate than p = 1",
        f"{_show(errors)} (Legendre, 3-D, n = 20)",
        _holds(errors[0] > 100 * errors[1:].max(), ""),
    )
    rates = (at("interpolation", "Legendre", 16, 2) / at("interpolation", "Legendre", 32, 2)) ** (
        1 / 16
    )
    predicted = (1 + 2**0.5) ** np.array([2**-0.5, 1, 1])
    yield (
        f"Errors fall per degree by rho^(1/sqrt(m)), rho and rho: {_show(predicted, '.2f')} in 2-D",
        f"{_show(rates, '.2f')} (interpolation, n = 16 to 32)",
        _holds(np.allclose(rates, predicted, rtol=0.1), ""),
    )
    stable = at("error", "random", 14)
    yield (
        "On random points in 3-D, p = 2 is much more stable than p = inf",
        f"errors {_show(at('error', 'random'))} at n = 12, {_show(stable)} at n = 14",
        _holds(
            3 * stable[1] < stable[2],
            "Not yet at these degrees, though p = inf has stopped improving and p = 2 has not.",
        ),
    )
    better = sum(r["error"] < r["interpolation"] for r in legendre if r["dim"] == 3)
    total = len(select(legendre, dim=3))
    yield (
        "Regression on Legendre grids beats interpolation",
        f"in {better} of {total} cases (3-D)",
        _holds(
            better == total,
            "It holds for p = 1 and 2 at higher degrees; for p = inf the two are level.",
        ),
    )

    def gain(points):
        total, euclidean = (
            [r for r in select(records, dim=3, p=p, points=points) if "error" in r] for p in (1, 2)
        )
        size = total[-1]["terms"]
        terms, errors = np.log([[r["terms"], r["error"]] for r in euclidean]).T
        return total[-1]["error"] / np.exp(np.interp(np.log(size), terms, errors))

    gains = [gain(points) for points in POINT_SETS[:4]]
    yield (
        "With equally many coefficients, p = 2 is level with p = 1 on equispaced points, and 10 to 100 times better on the others",
        f"{_show(gains, '.1f')} times (equispaced, Legendre, random, Sobol; 3-D, 1,771 coefficients)",
        _holds(
            min(gains[1:]) >= 10,
            "We see little gain at this size, the largest at which we ran p = 1. The predicted rates per coefficient differ by 18% in the exponent, so the gap should grow slowly.",
        ),
    )


def _adaptive_claims(records):
    def best_global(name):
        return np.array([min(r["global"]) for r in select(records, function=name)])

    def at(name, degree, criterion=None):
        found = select(records, function=name)
        curves = [r[criterion]["merged"] if criterion else r["global"] for r in found]
        return np.array([curve[found[0]["degrees"].index(degree)] for curve in curves])

    yield (
        "F1: global regression reaches 1e-3 at best, and is unstable from n = 50",
        f"{_show(best_global('F1'))} at best; {_show(at('F1', 80))} at n = 80",
        "Agrees in the error. Ours turns upward after n = 60."
        if _near(best_global("F1"), 1e-3)
        else "**Differs.**",
    )
    merged = at("F1", 100, "residual")
    yield (
        "F1: merging reaches 1e-6 for p = 2 and inf",
        f"{_show(merged)} (n = 100)",
        _holds(_near(merged[1:], 1e-6), ""),
    )
    yield (
        "F2: global regression at n = 80 gives 1e-1, 1e-3, 1e-3",
        _show(at("F2", 80)),
        _holds(_near(at("F2", 80), [1e-1, 1e-3, 1e-3]), ""),
    )
    paper, ours = at("F2", 80, "residual"), at("F2", 80, "validated")
    yield (
        "F2: merging at n = 80 gives 1e-4, 1e-6, 1e-4",
        f"{_show(paper)} by the paper's test; {_show(ours)} by the default",
        _holds(
            _near(paper, [1e-4, 1e-6, 1e-4]),
            "The lowest degrees that pass the paper's test are wrong between samples; its own pieces seem to have had degree 60. With validated pieces p = 2 agrees, and p = inf does better still.",
        ),
    )
    yield (
        "F3: global regression reaches 1e-2, and is unstable beyond n = 10",
        f"{_show(best_global('F3'))} at best; {_show(at('F3', 14))} at n = 14",
        "Agrees in the error. For p = 1 and 2 ours turns upward after n = 12."
        if _near(best_global("F3"), 1e-2)
        else "**Differs.**",
    )
    merged, direct = (
        at("F3", 100, "residual"),
        [r["interpolation"] for r in select(records, function="F3")],
    )
    yield (
        "F3: merging reaches 1e-4 for p = 2 and inf",
        f"{_show(merged)} (n = 100)",
        _holds(
            _near(merged[1:], 1e-4),
            f"Our pieces are exact, and interpolating F3 itself gives {_show(direct)}: its kinks set the limit.",
        ),
    )
    for degree, claimed in [(50, (30, 20, 15)), (80, (12, 8, 6)), (100, (8, 5, 4))]:
        factors = [40_000 / len(jaxreg.index_set(2, degree, p)) for p in NORMS]
        yield (
            f"Merging at n = {degree} compresses by {_show(claimed, 'd')}",
            _show(factors, ".1f"),
            _holds(np.allclose(factors, claimed, atol=0.5), ""),
        )
    yield (
        "No global node lies on a face of a box",
        "0 is a node at every even degree",
        "**Differs.** Such a node belongs to the box above the face.",
    )


def _sizes(records):
    for name, claimed in PAPER_SIZES.items():
        for record, (boxes, size, factor) in zip(
            select(records, function=name), claimed, strict=False
        ):
            row = [f"{name}, p = {record['p']}", f"{boxes} / {size:,} / {factor or '-'}"]
            for fit in (record["residual"], record["validated"]):
                row += [
                    f"{len(fit['degrees'])} / {fit['coefficients']:,} / {fit['compression']:.0f}",
                    f"{fit['error']:.0e}",
                ]
            yield row


def _adaptive_section(records):
    header = [
        "Case",
        "The paper",
        "Ours, as the paper",
        "True error",
        "Ours, default",
        "True error",
    ]
    return "\n".join([SIZES_HEAD, table(header, _sizes(records)), SIZES_NOTE, FIGURES])


def render(results, claims):
    """The page; the claims need the full sizes."""
    parts = [INTRODUCTION.format(machine=machine())]
    if claims:
        rows = [
            *_lebesgue_claims(results["lebesgue"]),
            *_regression_claims(results["regression"]),
            *_adaptive_claims(results["adaptive"]),
        ]
        parts += [
            "## Claims\n\nThree values in a row are for p = 1, 2 and inf.\n",
            table(["The paper", "Measured", "Verdict"], rows),
        ]
    return "\n".join([*parts, _adaptive_section(results["adaptive"])])


def with_adaptive(text, records):
    """The page ``text`` with new results of the adaptive experiment, whose claims come last."""
    rows = list(_adaptive_claims(records))
    kept = text[text.index("## Claims") : text.index(f"| {rows[0][0]} |")]
    claims = table(["", "", ""], rows).split("\n", 2)[2]
    head = INTRODUCTION.format(machine=machine())
    return "\n".join([head, kept + claims, _adaptive_section(records)])
