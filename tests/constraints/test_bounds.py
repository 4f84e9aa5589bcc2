"""Bounds on a fit and its derivatives, against SciPy on fine grids and finite differences."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from numpy.polynomial import chebyshev

import jaxreg
from jaxreg import Constraint
from jaxreg._constraints.active_set import half_spaces, take_in, unconstrained
from jaxreg._fit import run
from jaxreg._fit.auto.degree import choose_degree
from jaxreg._input.extras import with_extras
from jaxreg._input.task import read_task
from tests.predictions import rms
from tests.truth import close

RNG = np.random.default_rng(0)
X = np.linspace(-1, 1, 64)
NOISE = RNG.normal(size=64)
STEP = np.tanh(9 * X) + 0.1 * NOISE
FINE = np.cos(np.linspace(0, np.pi, 20_001))
RISING = [Constraint(1, lower=0)]


def rows(points, exponents, orders):
    """A derivative of each Chebyshev term at points of [-1, 1]^dim."""
    points = np.reshape(points, (len(points), -1))
    identity = np.eye(exponents.max() + 1)
    axes = zip(points.T, exponents.T, np.atleast_1d(orders), strict=True)
    return np.prod(
        [chebyshev.chebval(t, chebyshev.chebder(identity, n))[a].T for t, a, n in axes], 0
    )


def line_rows(points, degree, order=0):
    return rows(points, np.arange(degree + 1)[:, None], order)


def by_scipy(matrix, y, bounded, lower=0):
    """Least squares with ``bounded @ c >= lower``, by least-distance programming."""
    q, r = np.linalg.qr(matrix)
    free = scipy.linalg.solve_triangular(r, q.T @ y)
    system = np.vstack([np.linalg.solve(r.T, bounded.T), lower - bounded @ free])
    system /= np.linalg.norm(system, axis=0)
    last = np.eye(len(system))[-1]
    residual = system @ scipy.optimize.nnls(system, last, maxiter=10_000)[0] - last
    return free - scipy.linalg.solve_triangular(r, residual[:-1] / residual[-1])


def check_best(c, matrix, y, bounded, lower=0, violation=1e-6, excess=1e-6):
    """Within the bounds, and as good as SciPy's fit, which is bounded at some points only."""
    c = np.asarray(c, float)
    values = bounded @ c
    assert (values - lower).min() >= -violation * np.abs(values).max() - 1e-13
    theirs = by_scipy(matrix, y, bounded, lower)
    squares = [np.square(matrix @ fit - y).sum() for fit in (c, theirs)]
    assert squares[0] == pytest.approx(squares[1], rel=excess, abs=1e-20)


@pytest.mark.parametrize(
    "y", [STEP, NOISE, np.sin(5 * X) + X, np.maximum(X, 0)], ids=["step", "noise", "wave", "hinge"]
)
def test_a_rising_fit_is_the_best_one(y):
    poly, info = jaxreg.fit(X, y, 9, constraints=RISING, full=True)
    check_best(poly.chebyshev, line_rows(X, 9), y, line_rows(FINE, 9, 1), violation=1e-12)
    assert info.ok
    assert info.active.tolist() == [True]
    close(info.residual_norm, np.linalg.norm(poly(X) - y), 1e-12)


@pytest.mark.parametrize("y", [-X, 3 - X**3 + 0.01 * NOISE, 0 * X])
def test_falling_data_gives_its_mean(y):
    poly = jaxreg.fit(X, y, 9, constraints=RISING, full=True)[0]
    assert np.abs(poly.chebyshev - y.mean() * np.eye(10)[0]).max() < 1e-14


def test_a_bound_that_is_met_changes_nothing():
    poly, info = jaxreg.fit(X, np.exp(X), 9, constraints=RISING, full=True)
    close(poly.chebyshev, chebyshev.chebfit(X, np.exp(X), 9), 1e-14)
    assert info.active.tolist() == [False]


@pytest.mark.parametrize(("width", "height"), [(1e-30, 1e100), (1e12, 1e-150)])
def test_units_do_not_matter(width, height):
    def fit(width, height):
        steep = [Constraint(1, lower=0.2 * height / width)]
        return jaxreg.fit(width * (X + 3), height * STEP, 9, constraints=steep, full=True)[0]

    close(fit(width, height).chebyshev / height, fit(1, 1).chebyshev, 1e-12)


def test_lost_rank_keeps_the_bounds_and_warns():
    with pytest.warns(jaxreg.FitWarning, match="column 0 of x has only 3 distinct values"):
        poly, info = jaxreg.fit(np.round(X), STEP, 9, constraints=RISING, full=True)
    assert not info.ok
    assert (line_rows(FINE, 9, 1) @ poly.chebyshev).min() > -1e-6
    means = [STEP[np.round(X) == level].mean() for level in (-1, 0, 1)]
    close(line_rows([-1, 0, 1], 9) @ poly.chebyshev, np.maximum.accumulate(means), 1e-6)


def on_the_host(poly):
    return chebyshev.Chebyshev(np.asarray(poly.chebyshev, float), np.ravel(poly.domain))


def largest_fall(values):
    return (np.maximum.accumulate(values) - values).max()


@pytest.mark.slow
@pytest.mark.parametrize("domain", [(-1, 5), (-5, 5)])
def test_a_domain_wider_than_the_samples(domain):
    y = X / 2 + 0.3 * np.sin(6 * X)
    fit = on_the_host(jaxreg.fit(X, y, 12, domain=domain, constraints=RISING))
    assert largest_fall(fit(FINE[::-1])) < 1e-6
    # In the basis of the samples' own box, SciPy needs no damping.
    bounded = line_rows(np.interp(FINE, (-1, 1), domain), 12, 1)
    best = by_scipy(line_rows(X, 12), y, bounded / np.abs(bounded).max(axis=1, keepdims=True))
    assert rms(fit(X) - y) == pytest.approx(rms(line_rows(X, 12) @ best - y), rel=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit has rank")
def test_wide_domains_in_float32(x32, rng):
    def fit(x, y, domain):
        shape = [*RISING, Constraint(lower=y.min(), upper=y.max())]
        return on_the_host(jaxreg.fit(x, y, 7, domain=domain, constraints=shape))

    for offset in [100] * 5 + [10_000]:
        x = np.sort(rng.uniform(20, 35, 150))
        y = offset + 0.39 * x + rng.normal(0, 0.02, 150)
        line = on_the_host(jaxreg.fit(x, y, 7, domain=(0, 100), constraints=RISING))
        assert rms(line(x) - y) < 0.025
    for _ in range(30):
        y = np.sin(rng.uniform(0.2, 1.3) * x) + rng.normal(0, 0.2) * x
        bounded = fit(x, y, (20 - 10 ** rng.uniform(0, 3), 35 + 10 ** rng.uniform(0, 3)))(x)
        assert largest_fall(bounded) < 1e-4 * np.abs(y).max()
        assert rms(bounded - y) < 1.001 * y.std()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit has rank")
def test_samples_in_a_corner_of_their_box():
    for seed in (1, 8, 13):
        rng = np.random.default_rng(seed)
        x = rng.lognormal(0, 1, (500, 2))
        y = np.tanh(2 * x[:, 0]) + 0.1 * x[:, 1] + rng.normal(0, 0.1, 500)
        poly = jaxreg.fit(x, y, 8, constraints=[Constraint((1, 0), lower=0)])
        assert rms(poly(x) - y) < 0.15
        assert poly.diff((1, 0))(x).min() > -1e-3


@pytest.mark.slow
def test_pinned_slopes_near_and_far_do_not_contradict():
    level = Constraint(1, lower=0, upper=0, at=[0.0, 5.0])
    fit = on_the_host(jaxreg.fit(X, STEP, 11, constraints=[level]))
    pins = line_rows([0.0, 5.0], 11, 1)
    pins /= np.abs(pins).max(axis=1, keepdims=True)
    best = scipy.linalg.lapack.dgglse(line_rows(X, 11), pins, STEP, np.zeros(2))[3]
    assert rms(fit(X) - STEP) == pytest.approx(rms(line_rows(X, 11) @ best - STEP), rel=1e-3)
    assert abs(fit.deriv()(0.0)) < 1e-5


def test_one_bound_is_not_said_to_contradict_itself(monkeypatch):
    def unsolved(*args, **options):
        poly, info = program(*args, **options)
        return poly * np.nan, dataclasses.replace(info, ok=~info.ok)

    program = run.run_program
    monkeypatch.setattr(run, "run_program", unsolved)
    with pytest.raises(ValueError, match=r"No fit within the constraint.*Narrow the domain"):
        jaxreg.fit(X, STEP, 9, constraints=RISING, full=True)


def test_contradictions_are_an_error():
    with pytest.raises(ValueError, match="contradict each other"):
        jaxreg.fit(X, STEP, 2, constraints=[Constraint(3, lower=1, upper=1)])
    with pytest.raises(ValueError, match="contradict each other"):
        Constraint(lower=1, upper=[2, 0])


@pytest.mark.parametrize("count", [4, 200])
def test_the_active_set_method_on_the_host(count, rng):
    bounded, free = rng.normal(size=(count, 12)), rng.normal(size=12)
    bounded = np.vstack([bounded, 2 * bounded[:3]])
    lower = bounded @ rng.normal(size=12) - rng.random(len(bounded))
    basis = np.triu(rng.random((12, 12))) + np.eye(12)
    spaces = half_spaces(bounded, lower, 1e-13 + 0 * lower, basis)
    active, contradicted = take_in(unconstrained(free), spaces, basis, 999)
    matrix = np.linalg.inv(basis)
    close(active.coefficients, by_scipy(matrix, matrix @ free, bounded, lower), 1e-10)
    assert not contradicted
    opposed = np.r_[bounded, -bounded[:1]], np.r_[lower, 1e-6 - lower[0]]
    spaces = half_spaces(*opposed, 1e-13 + 0 * opposed[1], basis)
    assert take_in(unconstrained(free), spaces, basis, 999)[1]


def mixed(x, y, w, low, slope, at, pin):
    """Every kind of bound, some of them twice."""
    constraints = [
        Constraint(1, lower=slope),
        Constraint(lower=low, upper=0.9),
        Constraint(1, upper=3, at=jnp.stack([at, at])),
        Constraint(2, lower=pin, upper=pin, at=at + 0.5),
        Constraint(1, lower=-1),
    ]
    options = {"weights": w, "domain": (-1, 1), "ridge": 1e-3, "through": (0.05, 0.1)}
    poly, info = jaxreg.fit(x, y, 9, constraints=constraints, full=True, **options)
    return poly.chebyshev, info


MIXED = X, STEP, 1 + X**2, -0.9, 0.02, 0.01, -2.0


@jax.jit
def mixed_with_tangent(args, tangents):
    return jax.jvp(mixed, args, tangents, has_aux=True)


def run_mixed(args, moving=None, direction=1.0):
    tangents = [
        np.zeros(np.shape(a)) + (direction if i == moving else 0) for i, a in enumerate(args)
    ]
    return mixed_with_tangent(tuple(map(np.asarray, args)), tuple(tangents))


@pytest.mark.slow
def test_bounds_of_every_kind_together():
    c, _, info = run_mixed(MIXED)
    root = np.sqrt(MIXED[2])
    matrix = np.vstack([root[:, None] * line_rows(X, 9), np.sqrt(1e-3) * np.eye(10)])
    values, pins = line_rows(FINE, 9), np.r_[line_rows([0.05], 9), line_rows([0.51], 9, 2)]
    parts = [line_rows(FINE, 9, 1), values, -values, -line_rows([0.01], 9, 1), pins, -pins]
    limits = [0.02, -0.9, -0.9, -3, [0.1, -2], [-0.1, 2]]
    lower = np.concatenate([np.broadcast_to(b, len(a)) for a, b in zip(parts, limits, strict=True)])
    check_best(c, matrix, np.r_[root * STEP, np.zeros(10)], np.vstack(parts), lower - 1e-11, 1e-13)
    close(pins @ c, [0.1, -2], 1e-13)
    assert info.active.tolist() == [True, True, True, True, False]


@pytest.mark.slow
@pytest.mark.parametrize("moving", range(7), ids=["x", "y", "w", "low", "slope", "at", "pin"])
def test_derivatives_against_finite_differences(moving):
    direction = NOISE[::-1] if moving < 3 else 1.0

    def at(step):
        return run_mixed([a + step * direction if i == moving else a for i, a in enumerate(MIXED)])[
            0
        ]

    expected = (at(1e-6) - at(-1e-6)) / 2e-6
    assert np.abs(expected).max() > 1e-4
    close(run_mixed(MIXED, moving, direction)[1], expected, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("place", "value"), [(3, 0.2), (3, 0.95), (4, 1.0), (3, np.nan), (4, np.inf), (5, np.nan)]
)
def test_traced_contradictions_give_nan(place, value):
    c, _, info = run_mixed([value if i == place else a for i, a in enumerate(MIXED)])
    assert np.isnan(c).all()
    assert not info.ok


@pytest.mark.slow
def test_a_batch_and_its_gradient_in_float32(x32):
    ys = np.stack([STEP, NOISE, -X + 0.1 * NOISE, np.exp(X)]).astype(np.float32)

    def middle(y, constraint):
        poly = jaxreg.fit(X, y, 7, constraints=[constraint])
        return poly(0.3), poly.chebyshev

    both = jax.vmap(jax.grad(middle, has_aux=True), (0, None))
    gradients, fits = jax.jit(both)(ys, RISING[0])
    for c, y in zip(fits, ys, strict=True):
        close(c, by_scipy(line_rows(X, 7), y, line_rows(FINE, 7, 1)), 1e-4)
        assert (line_rows(FINE, 7, 1) @ np.asarray(c, float)).min() > -1e-5
    close(gradients[2], np.full(64, 1 / 64), 1e-4)  # of the mean
    close((gradients * ys).sum(axis=1), line_rows([0.3], 7)[0] @ np.asarray(fits).T, 1e-4)  # Euler


@pytest.mark.slow
def test_a_surface_on_a_grid_with_two_outputs(rng):
    axis = np.linspace(-1, 1, 12)
    grid = jaxreg.Grid(axis, axis)
    x = np.asarray(grid.points).reshape(-1, 2)
    y = np.stack([np.tanh(4 * x.sum(axis=1)), np.sin(3 * x.prod(axis=1))], axis=1)
    y += rng.normal(0, 0.05, y.shape)
    constraints = [Constraint((1, 0), lower=[0, -0.5]), Constraint((0, 1), lower=[0, -np.inf])]
    poly, info = jaxreg.fit(grid, y.reshape(12, 12, 2), 4, constraints=constraints, full=True)
    exponents = poly.index_set.exponents
    fine = np.asarray(jaxreg.Grid(FINE[::100], FINE[::100]).points).reshape(-1, 2)
    first, second = (rows(fine, exponents, orders) for orders in [(1, 0), (0, 1)])
    matrix = rows(x, exponents, (0, 0))
    check_best(poly.chebyshev[:, 0], matrix, y[:, 0], np.r_[first, second], excess=1e-3)
    check_best(poly.chebyshev[:, 1], matrix, y[:, 1], first, -0.5, excess=1e-3)
    assert info.active.tolist() == [[True, True], [True, False]]


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "degree"), [(3, 4), (5, 2)])
def test_bounds_hold_in_more_variables(dim, degree, rng):
    x = rng.uniform(-1, 1, (400, dim))
    y = np.maximum(x.sum(axis=1), 0) + rng.normal(0, 0.05, 400)
    poly = jaxreg.fit(x, y, degree, domain=(-1, 1), constraints=[Constraint(lower=0)])
    values = poly(np.cos(rng.uniform(-0.3, 3.4, (300_000, dim)).clip(0, np.pi)))
    assert -1e-6 * values.max() < min(values.min(), poly.minimum()[1]) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(("degree", "end"), [(60, 1), (14, 0.4)], ids=["high", "half empty"])
def test_hard_convex_fits(degree, end, rng):
    x = np.interp(np.cos(np.linspace(0, np.pi, 256)), (-1, 1), (-1, end))
    y = np.abs(x) + rng.normal(0, 0.02, 256)
    poly = jaxreg.fit(x, y, degree, domain=(-1, 1), constraints=[Constraint(2, lower=0)])
    check_best(poly.chebyshev, line_rows(x, degree), y, line_rows(FINE, degree, 2), excess=1e-5)


@pytest.mark.slow
def test_huber_within_bounds():
    y = np.where(np.arange(64) % 13 == 5, -40, STEP)
    poly, info = jaxreg.fit(X, y, 7, loss="huber", constraints=RISING, full=True)
    # The estimate is the constrained least-squares fit for its own weights.
    residuals = np.abs(y - poly(X))
    close(info.scale, np.median(residuals) / 0.6744897501960817, 1e-9)
    root = np.sqrt(np.minimum(1, 1.345 * info.scale / residuals))
    check_best(poly.chebyshev, root[:, None] * line_rows(X, 7), root * y, line_rows(FINE, 7, 1))
    assert info.active.tolist() == [True]


@pytest.mark.slow
def test_gradients_as_samples_and_bounds_at_points():
    slopes = 9 / np.cosh(9 * X) ** 2
    at = FINE[::1000]
    options = {"gradients": slopes, "gradient_weights": 0.25}
    poly = jaxreg.fit(X, STEP, 9, constraints=[Constraint(1, lower=0, at=at)], **options)
    matrix = np.r_[line_rows(X, 9), line_rows(X, 9, 1) / 2]
    close(poly.chebyshev, by_scipy(matrix, np.r_[STEP, slopes / 2], line_rows(at, 9, 1)), 1e-10)


@pytest.mark.slow
def test_pins_that_leave_no_room():
    def fit(second):
        return jaxreg.fit(X, STEP, 6, constraints=RISING, through=([-0.1, 0.1], [0.1, second]))

    assert np.abs(fit(0.1)(X) - 0.1).max() < 1e-8
    with pytest.raises(ValueError, match="contradict each other"):
        fit(0.1 - 1e-6)


@pytest.mark.slow
def test_constants_with_their_own_weights(rng):
    y, w = np.c_[STEP, STEP + 2], rng.random((64, 2))
    constraints = [Constraint(lower=0.5), Constraint(1, lower=0), Constraint()]
    poly, info = jaxreg.fit(X, y, 0, weights=w, constraints=constraints, full=True)
    close(poly.chebyshev[0], [0.5, np.average(y[:, 1], weights=w[:, 1])], 1e-14)
    assert info.active.tolist() == [[True, False], [False, False], [False, False]]


@pytest.mark.slow
def test_pins_against_lapack(rng):
    x = rng.uniform(-1, 1, (40, 2))
    y = rng.normal(size=40) + 1j * rng.normal(size=40)
    slope = Constraint((1, 0), lower=2j, upper=2j, at=[0.5, 0.1])
    additive = Constraint((1, 1), lower=0, upper=0)
    poly = jaxreg.fit(x, y, 3, domain=(-1, 1), constraints=[slope, additive, slope])
    exponents = poly.index_set.exponents
    mixed_terms = np.eye(len(exponents))[exponents.all(axis=1)]
    pins = np.r_[rows([[0.5, 0.1]], exponents, (1, 0)), mixed_terms]
    targets = 2j * np.eye(len(pins))[0]
    expected = scipy.linalg.lapack.zgglse(rows(x, exponents, (0, 0)), pins, y, targets)[3]
    close(poly.chebyshev, expected, 1e-12)


@pytest.mark.slow
def test_the_estimator_takes_constraints():
    base = pytest.importorskip("sklearn.base")
    from jaxreg.sklearn import PolynomialRegressor

    model = base.clone(PolynomialRegressor(9, constraints=RISING)).fit(X[:, None], STEP)
    model = pickle.loads(pickle.dumps(model))
    assert repr(model.get_params()["constraints"]) == "[Constraint(1, lower=0)]"
    expected = by_scipy(line_rows(X, 9), STEP, line_rows(FINE, 9, 1))
    close(model.predict(X[:, None]), chebyshev.chebval(X, expected), 1e-4)


def chosen(x, y, *constraints):
    """The automatic degree, without the compilation of a fit."""
    task = read_task(x, y, None, None, 0)
    return choose_degree(with_extras(task, None, None, constraints, None, None, "squared"), 2)


@pytest.mark.slow
def test_the_automatic_degree_heeds_constraints():
    assert chosen(X, np.sin(9 * X) - 9 * X).degrees[0] > 9
    assert chosen(X, np.sin(9 * X) - 9 * X, *RISING).degrees == (0,)
    assert chosen(X, 0.1 * NOISE).degrees == (0,)
    assert chosen(X, 0.1 * NOISE, Constraint(3, lower=0.01)).degrees == (3,)
    assert chosen(X, 0 * X, Constraint(1, lower=1, upper=1, at=0)).degrees[0] > 0
    with pytest.raises(ValueError, match="contradict each other"):
        chosen(X, STEP, Constraint(lower=1, at=0.5), Constraint(upper=0, at=0.5))


def test_the_automatic_degree_rises_until_the_constraints_agree():
    at, values = [-1, -0.1, 0.1, 1], [0, 0.02, 0.08, 0.1]
    pins = Constraint(lower=values, upper=values, at=at)

    def is_possible(degree):
        slopes = line_rows(FINE[::20], degree, 1)
        conditions = -slopes, 0 * slopes[:, 0], line_rows(at, degree), values
        return scipy.optimize.linprog(np.zeros(degree + 1), *conditions, (None, None)).success

    assert not is_possible(6)
    assert is_possible(chosen(X, 0.05 + NOISE, pins, *RISING).degrees[0])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Constraint(-1), "non-negative integers"),
        (lambda: Constraint(lower=np.nan), "lower holds NaN"),
        (lambda: Constraint(upper=-np.inf), "Use inf for no bound"),
        (lambda: Constraint(lower=1j), "no order"),
        (lambda: Constraint(lower=[0, 0], upper=[1, 1, 1]), "shapes that broadcast"),
        (lambda: Constraint(1, lower=0), "one order per axis"),
        (lambda: Constraint(lower=[0, 1]), r"bounds of shape \(2,\)"),
        (lambda: Constraint(lower=0, at=[0, 1, 2]), r"points of shape \(3,\)"),
        (lambda: Constraint(lower=0, at=[0, np.nan]), "entries in at"),
        (lambda: (1, 0), "holds a tuple"),
    ],
)
def test_errors(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxreg.fit(np.c_[X, NOISE], STEP, 2, constraints=[make()])


def test_complex_values_have_no_bounds():
    with pytest.raises(TypeError, match="y is complex"):
        jaxreg.fit(X, 1j * STEP, 2, constraints=RISING)


@pytest.mark.slow
def test_lstsq_with_a_bound_takes_the_qr_route():
    x = np.linspace(-1, 1, 20)
    bound = jaxreg.Constraint(lower=1.0, at=[0.0])
    poly, info = jaxreg.fit(x, x, 1, constraints=bound, solver="lstsq", full=True)
    assert info.route == "qr"
    close(poly.chebyshev, [1, 1], 1e-10)
