"""`approximate` beside baobzi, chebpy and interpax: ``python -m bench.approximate``.

It needs the extra ``peers``. Each peer gets the loosest setting that meets the tolerance.
"""

import json
import sys
import warnings

import jax
import numpy as np

import jaxreg
from bench.common import alternating, in_new_process, machine, once, seconds, table, warm
from tests.cases.functions import CASES

MOST_CALLS = 150_000  # after which a peer has lost


class Counted:
    """A case's function on NumPy points, which counts them."""

    def __init__(self, case):
        self.f = case.f
        self.calls = 0

    def __call__(self, x):
        self.calls += len(x)
        return self.f(np.asarray(x))


def random_points(case, count):
    return np.random.default_rng(0).uniform(case.lower, case.upper, (count, len(case.lower)))


def ours(case, f, max_degree=None):
    domain = case.lower, case.upper
    return jaxreg.approximate(f, len(case.lower), case.tol, domain=domain, max_degree=max_degree)


def by_baobzi(case, f, step, order=16):
    import baobzi

    dim = len(case.lower)
    lower, upper = np.array([case.lower, case.upper], float)

    def at_one_point(point):
        # A callback cannot raise. A constant ends the search.
        return 1.0 if f.calls > MOST_CALLS else f(np.array([point[:dim]]))[0]

    size = np.abs(case.f(random_points(case, 100))).max()
    relative = case.tol / size * 10.0 ** (2 - step)
    return baobzi.Baobzi(
        at_one_point, dim, order, (lower + upper) / 2, (upper - lower) / 2, relative
    )


def by_chebpy(case, f, step):
    """It has no tolerance, and aims at rounding."""
    import chebpy

    with warnings.catch_warnings(action="ignore"):
        fun = chebpy.chebfun(lambda x: f(np.reshape(x, (-1, 1))), [*case.lower, *case.upper])
    return lambda x: fun(x[:, 0])


def by_interpax(case, f, step):
    """A cubic spline on an even grid, of four times as many points with each step."""
    import interpax

    dim = len(case.lower)
    side = round((1024 * 4**step) ** (1 / dim))
    axes = np.linspace(case.lower, case.upper, side).T
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    values = f(points.reshape(-1, dim)).reshape(points.shape[:-1])
    spline = jax.jit(getattr(interpax, f"Interpolator{dim}D"), static_argnames="method")(
        *axes, values, method="cubic2"
    )
    return lambda x: evaluate_spline(spline, x)


@jax.jit
def evaluate_spline(spline, x):
    return spline(*x.T)


def loosest(build, case, x, tol, steps=5, **options):
    """The first model that is within ``tol`` at x, or else the last, and its calls."""
    truth = case.f(x)
    for step in range(steps):
        f = Counted(case)
        model = build(case, f, step, **options)
        if f.calls > MOST_CALLS or np.abs(model(x) - truth).max() <= tol:
            break
    return model, f.calls


def against_peers(names):
    """Calls, errors and times. Only the last of a peer's attempts counts."""
    rows = []
    for name in names:
        case = CASES[name]
        x = random_points(case, 10_000)
        truth = case.f(x)
        f = Counted(case)
        entries = {"jaxreg": (ours(case, f), f.calls)}
        if name != "CO2":  # baobzi asks for one point at a time, which takes CoolProp minutes.
            entries["baobzi, order 16"] = loosest(by_baobzi, case, x, case.tol)
        if len(case.lower) == 1:
            entries["chebpy"] = loosest(by_chebpy, case, x, case.tol, steps=1)
        entries["interpax, cubic"] = loosest(by_interpax, case, x, case.tol, steps=4)
        for library, (model, calls) in entries.items():
            title = f"{name}, to {case.tol:g}" if library == "jaxreg" else ""
            if calls > MOST_CALLS:
                rows.append([title, library, f"over {MOST_CALLS:,}", "", ""])
                continue
            values, evaluation = warm(lambda model=model, x=x: model(x), budget=0.2, least=1)
            error = f"{np.abs(values - truth).max():.1e}"
            rows.append([title, library, f"{calls:,}", error, seconds(evaluation)])
    return table(["Function", "Library", "Calls", "Error", "10,000 values"], rows)


def degrees():
    """F1 at 200,000 points for each max_degree, beside baobzi's fastest order at that error."""
    case = CASES["F1"]
    x = random_points(case, 200_000)
    truth = case.f(x)
    entries = {}
    for degree in (32, 16, 12, 8):
        f = Counted(case)
        entries[f"`max_degree={degree}`"] = ours(case, f, degree), f.calls
    for order in (16, 12, 8):
        peer = loosest(by_baobzi, case, x, case.tol, order=order)
        entries[f"baobzi, order {order}"] = peer
    timed = alternating(*(lambda model=model: model(x) for model, _ in entries.values()))
    fastest = min(time for _, time in timed[-3:])
    rows = [
        [
            name,
            f"{calls:,}",
            f"{np.abs(values - truth).max():.1e}",
            seconds(time),
            f"{time / fastest:.2f}",
        ]
        for (name, (_, calls)), (values, time) in zip(entries.items(), timed, strict=True)
    ]
    return table(["F1", "Calls", "Error", "200,000 values", "Over baobzi's best"], rows)


def first_call():
    """In a new process, the seconds to build F1, and to evaluate it for the first time."""
    case = CASES["F1"]
    model, building = once(lambda: ours(case, Counted(case)))
    return building, once(lambda: model(random_points(case, 200_000)))[1]


if __name__ == "__main__":
    if sys.argv[1:] == ["--child"]:
        print(json.dumps(first_call()))
    else:
        print(machine(), end="\n\n")
        print(against_peers(sys.argv[1:] or CASES), flush=True)
        print(degrees())
        building, evaluating = map(seconds, in_new_process("bench.approximate"))
        print(f"A new process builds F1 in {building}, and first evaluates it in {evaluating}.")
