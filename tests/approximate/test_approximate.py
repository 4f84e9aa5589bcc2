"""`approximate` against the functions themselves."""

import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from numpy.polynomial.chebyshev import chebvander

import jaxreg
from tests.cases.functions import CASES, two_peaks
from tests.truth import close


def of_columns(g):
    return lambda x: g(*np.asarray(x).T)


def recorded(f):
    """``f`` on NumPy points, and the list of the points of its calls."""
    calls = []

    def recording(x):
        calls.append(np.asarray(x))
        return f(calls[-1])

    return recording, calls


def misfits(model, f, also=(), count=3000):
    """For each leaf and output, the largest error and the largest |f|, up to the leaf's faces.

    The leaves are summed in NumPy, since each model would otherwise compile its evaluation.
    """
    rng = np.random.default_rng(1)
    tree, pool = jax.device_get((model._tree, model._pool))
    leaves = np.flatnonzero(tree.child == 0)
    also = np.reshape(also, (-1, model.dim))
    for leaf in leaves:
        lower, upper = tree.bounds[leaf].astype(float)
        t = rng.uniform(-1.1, 1.1, (max(count // len(leaves), 100), model.dim))
        x = lower + (upper - lower) * np.clip((t + 1) / 2, 1e-14, 1 - 1e-14)
        x = np.vstack([x, also[((also >= lower) & (also <= upper)).all(axis=1)]])
        terms = slice(tree.offset[leaf], tree.offset[leaf] + tree.size[leaf])
        tables = chebvander(((x - lower) - (upper - x)).T / (upper - lower)[:, None], 40)
        design = 1
        for table, exponents in zip(tables, tree.exponents[terms].T, strict=True):
            design = design * table[:, exponents]
        truth = f(x).reshape(len(x), -1)
        values = design @ pool[terms].reshape(design.shape[1], -1)
        yield np.abs(values - truth).max(axis=0), np.abs(truth).max(axis=0)


def true_error(model, f, also=(), count=3000):
    return max(error.max() for error, _ in misfits(model, f, also, count))


def is_converged(model):
    return np.asarray(model.errors).max() <= np.asarray(model._tol)


@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("F1", 18_000),
        ("Kepler", 20_000),
        ("3-D front", 30_000),
        ("J0", 6_000),
        ("sqrt", 3_000),
        pytest.param("CO2", 30_000, marks=pytest.mark.slow),
    ],
)
def test_few_calls_in_few_shapes_inside_the_domain(name, most):
    if name == "CO2":
        pytest.importorskip("CoolProp")
    f, lower, upper, tol = CASES[name]
    recording, calls = recorded(f)
    model = jaxreg.approximate(recording, len(lower), tol, domain=(lower, upper))
    points = np.vstack(calls)
    assert len(points) <= most
    assert len({len(x) for x in calls}) <= 5
    assert ((points > [lower]) & (points < [upper])).all()
    assert is_converged(model)
    assert true_error(model, f, also=[lower, upper]) <= tol


def chebyshev(n, x):
    return np.cos(n * np.arccos(x))


def bump(width, *offsets):
    return np.exp(-sum((u / width) ** 2 for u in offsets))


# Each has its dimension, a tolerance and the point where its error may peak, in [0, 1].
AWKWARD = {
    "narrow peak": (lambda x: np.sin(x) + bump(4e-4, x - 0.437), 1, 1e-8, 0.437),
    "narrow peak, 2-D": (lambda x, y: bump(0.01, x - 0.655, y - 0.285), 2, 1e-6, (0.655, 0.285)),
    "odd": (lambda x: np.sin(14 * (x - 0.5)), 1, 1e-12, ()),
    "even": (lambda x, y: np.cos(9 * (x - 0.5) * (y - 0.5)), 2, 1e-11, ()),
    "zero at the first nodes": (lambda x: chebyshev(12, 2 * x - 1), 1, 1e-9, ()),
    "constant at the first nodes": (lambda x, y: y + chebyshev(24, 2 * x - 1), 2, 1e-9, ()),
    "constant at the most nodes": (lambda x: chebyshev(72, 2 * x - 1), 1, 1e-9, ()),
    "small fast wave": (lambda x: np.exp(x) + 1e-6 * np.sin(900 * x), 1, 1e-8, ()),
    "0 / 0 in the middle": (lambda x: np.sin(40 * (x - 0.5)) / (x - 0.5), 1, 1e-10, ()),
    "x log x": (lambda x: scipy.special.xlogy(x, x), 1, 1e-10, 0),
    "tenth root": (lambda x: x**0.1, 1, 1e-2, 0),
    "singular faces": (lambda x, y: np.sqrt(x * (1 - x)) * np.cos(y), 2, 1e-5, [(0, 0), (1, 0)]),
    "boundary layer": (lambda x, y: np.exp(-x / 1e-5) * np.cos(y), 2, 1e-7, (0, 0)),
    "cone": (lambda x, y: np.hypot(x - 0.31, y - 0.57), 2, 1e-4, (0.31, 0.57)),
    "cusp": (lambda x, y: np.hypot(x - 0.62, y - 0.2) ** 0.5, 2, 3e-3, (0.62, 0.2)),
    "oblique kink": (lambda x, y: np.abs(x - 0.6 * y - 0.1), 2, 1e-2, ()),
    "jump on a face": (lambda x: np.sign(x - 0.5), 1, 1e-12, ()),
    "product": (lambda *x: np.prod(np.array(x) - 0.5, axis=0), 5, 1e-9, ()),
    "Friedman": (lambda a, b, c, d, e: np.sin(np.pi * a * b) + c**2 + d + e, 5, 1e-9, ()),
    "front, 4-D": (lambda a, b, c, d: np.tanh(20 * (a - 0.6)) * np.exp(b) + c * d, 4, 1e-5, ()),
    "unused inputs": (lambda *x: np.cos(3 * x[2] + x[7]), 8, 1e-8, ()),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_converged_means_within_twice_the_tolerance(name):
    g, dim, tol, worst = AWKWARD[name]
    recording, calls = recorded(of_columns(g))
    model = jaxreg.approximate(recording, dim, tol, domain=(0, 1))
    assert is_converged(model)
    assert true_error(model, of_columns(g), worst) <= 2 * tol
    assert sum(map(len, calls)) < 40_000


@pytest.mark.slow
@pytest.mark.parametrize("power", [0.5, 1, 1.5, 3])
@pytest.mark.parametrize("wave", [0, 100])
def test_singularities_anywhere(power, wave, rng):
    for place, digits in rng.uniform([-1, 2], [1, 4], (8, 2)):
        f = of_columns(lambda x, place=place: np.abs(x - place) ** power + wave * np.sin(5 * x))
        assert true_error(jaxreg.approximate(f, 1, 10**-digits), f, place) <= 2 * 10**-digits


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "g"), [(6, lambda s: np.cos(s / 2)), (8, lambda s: np.exp(s / 8))])
def test_many_inputs_need_far_fewer_nodes_than_a_grid(dim, g, rng):
    recording, calls = recorded(lambda x: g(x.sum(axis=1)))
    model = jaxreg.approximate(recording, dim, 1e-6)
    x = rng.uniform(-1.2, 1.2, (256, dim)).clip(-1, 1)
    assert model.converged
    assert np.abs(model(x) - g(x.sum(axis=1))).max() <= 1e-6
    assert sum(map(len, calls)) < 100_000


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dim", "g"),
    [(5, lambda x: np.exp(-(x**2).sum(axis=1))), (6, lambda x: np.sin(3 * x).sum(axis=1))],
)
def test_the_ball_suits_peaks_and_sums(dim, g):
    model = jaxreg.approximate(recorded(g)[0], dim, 1e-5, max_samples=100_000)
    assert true_error(model, g, count=100) <= 1e-5


def test_many_complex_outputs(rng):
    def f(x):
        return np.exp(1j * np.outer(x[:, 0], np.arange(40))).reshape(-1, 5, 8)

    model = jaxreg.approximate(f, 1, 1e-9)
    x = rng.uniform(-1, 1, (64, 1))
    assert (model.output_shape, model.dtype) == ((5, 8), np.complex128)
    assert model.converged
    assert np.abs(model(x) - f(x)).max() <= 1e-9


def test_rtol_is_per_box_and_output():
    f = of_columns(lambda x: np.c_[1e12 / (1.001 - x) ** 3, 1e-9 * np.sin(60 * x), 0 * x])
    model = jaxreg.approximate(f, 1, 0, rtol=1e-8)
    assert is_converged(model)
    assert all((error <= 1e-8 * size).all() for error, size in misfits(model, f))


def test_a_small_output_that_fails_is_not_hidden_by_a_large_one():
    f = of_columns(lambda x: np.c_[1e12 * np.exp(x), x > 0.3])
    with pytest.warns(jaxreg.FitWarning, match="rtol=1e-06"):
        assert not is_converged(jaxreg.approximate(f, 1, 1e-9, rtol=1e-6))


@pytest.mark.parametrize("max_degree", [1, 2, 7])
@pytest.mark.parametrize("dim", [2, 4])
def test_max_degree(dim, max_degree):
    f = of_columns(lambda x, y, *_: np.sin(2 * x) + x * y / 99)
    tol = 10 ** (-1.5 - max_degree / 2)
    model = jaxreg.approximate(f, dim, tol, max_degree=max_degree)
    assert np.asarray(model.axis_degrees).max() <= max_degree
    assert true_error(model, f) <= 2 * tol


def test_a_high_max_degree_is_not_spent_at_once():
    recording, calls = recorded(of_columns(lambda x, y: np.sin(12 * x) * np.cos(11 * y)))
    assert is_converged(jaxreg.approximate(recording, 2, 1e-8, max_degree=2000))
    assert sum(map(len, calls)) < 5_000


def falls_short(f, dim, tol, cause, **options):
    recording, calls = recorded(f)
    with pytest.warns(jaxreg.FitWarning, match=cause) as caught:
        model = jaxreg.approximate(recording, dim, tol, **options)
    assert not is_converged(model)
    assert caught[0].filename == __file__
    return model, sum(map(len, calls))


def test_a_jump_is_located_and_spoils_nothing_else():
    f = of_columns(lambda x: np.exp(x) + (x > 0.3))
    model, calls = falls_short(f, 1, 1e-9, r"jumps or is singular at x = \(0.3\)")
    lower, upper = np.asarray(model.boxes)[..., 0]
    wrong = np.array([error[0] > 1e-9 for error, _ in misfits(model, f)])
    assert 0 < (upper - lower)[wrong].sum() < 1e-12
    assert calls < 5_000


def extremes(model):
    """The lowest and the highest value of any leaf, at points that include its corners."""
    values = []
    for sign in -1, 1:  # The largest distance from a far level is that of an extreme.
        distances = misfits(model, lambda x, sign=sign: np.full(len(x), -10.0 * sign))
        values.append(sign * (max(error[0] for error, _ in distances) - 10))
    return values


@pytest.mark.parametrize("x64", [True, False])
def test_the_box_of_a_jump_stays_within_its_samples(x64, rng):
    for at in 0.3, *rng.uniform(-0.9, 0.9, 6):
        with jax.enable_x64(x64):
            f = of_columns(lambda x, at=at: x - np.sign(x - at))
            model, _ = falls_short(f, 1, 1e-9 if x64 else 1e-5, "jumps")
        close(extremes(model), [at - 1, at + 1], 1e-4)


@pytest.mark.parametrize(("dim", "most"), [(2, 400), (2, 5000), (3, 5000), (4, 3000)])
def test_boxes_that_the_budget_leaves_on_a_jump_stay_within_their_samples(dim, most):
    model, _ = falls_short(lambda x: x.sum(axis=1) > 0.3, dim, 1e-6, "ran out", max_samples=most)
    lowest, highest = extremes(model)
    assert -1e-6 < lowest <= highest < 1 + 1e-6


@pytest.mark.slow
def test_extrema_beside_a_jump():
    f = of_columns(lambda x: x - np.sign(x - 0.3))
    model, _ = falls_short(f, 1, 1e-9, "jumps")
    for each in model, model.resample(f):
        close(np.hstack([*each.minimum(), *each.maximum()]), [0.3, -0.7, 0.3, 1.3], 1e-9)


@pytest.mark.parametrize("size", [1e-42, 1e-35, 1e-60])
def test_a_function_too_small_for_float32_is_told(x32, size):
    def f(x):
        return np.array([[1, size]]) * np.sin(9 * np.asarray(x, float))

    falls_short(f, 1, 0, "too small for float32", rtol=1e-5)
    model = jaxreg.approximate(lambda x: np.sin(9 * np.asarray(x)), 1, 0, rtol=1e-5)
    assert not model.resample(f).converged
    assert model.resample(lambda x: f(x)[:, :1] * np.array([[1, 0]])).converged


def test_tails_may_underflow(x32):
    peak = of_columns(lambda x: bump(0.01, x.astype(float)))
    assert is_converged(jaxreg.approximate(peak, 1, 0, rtol=1e-4))


def test_an_infinite_face_ends_the_search():
    falls_short(of_columns(np.log), 1, 1e-8, r"singular from x = \(0\)", domain=(0, 1))


def test_a_jump_along_a_curve_takes_the_budget():
    f = of_columns(lambda x, y: x * x + y * y < 0.5)
    model, calls = falls_short(f, 2, 1e-6, "max_samples=30,000 ran out", max_samples=30_000)
    areas = np.diff(np.asarray(model.boxes), axis=0)[0].prod(axis=1)
    assert 25_000 < calls <= 30_000
    assert areas[np.asarray(model.errors) > 1e-6].sum() < areas.sum() / 2


@pytest.mark.parametrize(
    ("dim", "most"), [(1, 40), (1, 77), (2, 64), (3, 200), (3, 5000), (8, 400)]
)
def test_any_budget_is_kept_and_gives_a_model(dim, most):
    def f(x):
        return np.abs(x.sum(axis=1) - 0.1) ** 1.5

    model, calls = falls_short(f, dim, 1e-9, "ran out", max_samples=most)
    assert calls <= most
    assert true_error(model, f) < np.asarray(model.errors).max() * 20


@pytest.mark.parametrize("dim", [1, 2, 3, 4])
def test_noise_is_measured_and_not_chased(dim, rng):
    def smooth(x):
        return 1 / (1.3 + x[:, 0]) + np.sin(x.sum(axis=1))

    def noisy(x):
        return smooth(x) + rng.normal(0, 1e-5, len(x))

    recording, calls = recorded(noisy)
    with pytest.warns(jaxreg.FitWarning, match="noise of about") as caught:
        model = jaxreg.approximate(recording, dim, 1e-9)
    assert 2e-6 < float(re.search(r"about (\S+)", str(caught[0].message))[1]) < 5e-5
    assert sum(map(len, calls)) < 30_000
    assert true_error(model, smooth) < (1.5e-4 if dim < 4 else 2e-3)


def test_noise_below_the_tolerance_does_no_harm(rng):
    model = jaxreg.approximate(
        lambda x: two_peaks(np.asarray(x)) + rng.normal(0, 1e-5, len(x)), 2, 2e-4
    )
    assert true_error(model, two_peaks) < 2e-4


@pytest.mark.parametrize("dim", [1, 2, 4])
def test_a_tolerance_below_rounding(dim):
    def f(x):
        return np.sin(3 * x[:, 0]) * np.exp(x.mean(axis=1))

    model, calls = falls_short(f, dim, 1e-30, "below the rounding")
    assert calls < 100_000
    assert true_error(model, f) < 1e-12


@pytest.mark.slow
def test_float32(x32, rng):
    model = jaxreg.approximate(jax.jit(lambda x: jnp.sin(9 * x[:, 0] * x[:, 1])), 2, 5e-6)
    x = rng.uniform(-1, 1, (4096, 2)).astype(np.float32)
    assert model.dtype == np.float32
    assert model.converged
    assert np.abs(np.asarray(model(x)) - np.sin(9 * x.astype(float).prod(axis=1))).max() < 1e-5
    falls_short(two_peaks, 2, 1e-9, "float32.*jax_enable_x64")


def test_float32_stays_off_faces_far_from_zero(x32):
    recording, calls = recorded(lambda x: np.log(x[:, 0] - 100))
    with pytest.warns(jaxreg.FitWarning, match="singular"):
        jaxreg.approximate(recording, 1, 1e-3, domain=(100, 101))
    assert np.vstack(calls).min() > 100


def test_nan_is_reported_with_its_point():
    with pytest.raises(ValueError, match="NaN or inf") as error:
        jaxreg.approximate(of_columns(lambda x, y: np.where(x > 0.9, np.nan, y)), 2, 1e-3)
    assert float(re.search(r"node \[(.*?),", str(error.value))[1]) > 0.9


@pytest.mark.parametrize("error", [KeyError("mine"), StopIteration()])
def test_an_exception_from_f_arrives_unchanged(error):
    def f(x):
        if len(x) > 16:
            raise error
        return x

    with pytest.raises(type(error)) as caught:
        jaxreg.approximate(f, 1, 1e-3)
    assert caught.value is error


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"f": np.ones(3)}, "must be a function"),
        ({"f": lambda x: 1.0}, "one row per node"),
        ({"f": lambda x: np.ones((len(x), len(x)))}, "and then of shape"),
        ({"f": lambda x: np.ones((len(x), 0))}, "empty"),
        ({"dim": 0}, "at least 1"),
        ({"dim": 9}, "limit is 8"),
        ({"tol": 0}, "both 0"),
        ({"tol": -1}, "tol is -1"),
        ({"tol": [1, 2]}, "one finite number"),
        ({"rtol": np.nan}, "rtol is nan"),
        ({"max_degree": 0}, "max_degree is 0"),
        ({"max_samples": 9}, "at least 40"),
        ({"domain": (1, 0)}, "lower < upper"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxreg.approximate(**{"f": np.sin, "dim": 1, "tol": 1e-3} | arguments)


@pytest.mark.parametrize("transform", [jax.jit, jax.grad])
def test_a_transformation_is_sent_to_resample(transform):
    with pytest.raises(TypeError, match="resample"):
        transform(lambda a: jaxreg.approximate(lambda x: a * x[:, 0], 1, 1e-3)(0.5))(1.0)


def test_progress_counts_the_samples(capsys):
    recording, calls = recorded(np.sin)
    with jax.transfer_guard("disallow"):
        jaxreg.approximate(recording, 1, 1e-3, progress=True)
    assert f"{sum(map(len, calls))} samples" in capsys.readouterr().err


@pytest.mark.slow
def test_methods_in_one_variable(tmp_path):
    model = jaxreg.approximate(of_columns(lambda x: np.sqrt(x) - 0.5), 1, 1e-10, domain=(0, 1))
    x = np.r_[0, np.logspace(-20, 0, 63)]
    assert np.abs(model(x) - np.sqrt(x) + 0.5).max() < 1e-10
    close(model.diff(1)(x[-9:]), 0.5 / np.sqrt(x[-9:]), 1e-6)
    close(model.integrate(), 1 / 6, 1e-9)
    close(model.roots(), [0.25], 1e-9)
    close(model.minimum()[1], -0.5, 1e-9)
    jaxreg.save(tmp_path / "deep", model)
    for copy in jaxreg.load(tmp_path / "deep"), pickle.loads(pickle.dumps(model)):
        assert np.array_equal(copy(x), model(x))


@pytest.mark.slow
def test_methods_in_two_variables(tmp_path, rng):
    f = of_columns(lambda x, y: np.exp(y) / (1 + 25 * x * x))
    model = jaxreg.approximate(f, 2, 1e-9, rtol=1e-9, max_degree=16)
    x = rng.uniform(-1, 1, (256, 2))
    close(model.integrate(), 0.8 * np.arctan(5) * np.sinh(1), 1e-8)
    close(model.merge((120, 14))(x), f(x), 1e-6)
    close(model([0.5, 3.0], outside="constant"), np.e / 7.25, 1e-8)
    jaxreg.save(tmp_path / "relative", model)
    assert jax.tree.structure(jaxreg.load(tmp_path / "relative")) == jax.tree.structure(model)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 4])
def test_refit(dim, rng):
    f = of_columns(lambda x, y, *rest: np.abs(x) * np.exp(y / 2) + sum(rest))
    model = jaxreg.approximate(f, dim, 1e-6)
    x, new = rng.uniform(-1, 1, (2, 4096, dim))
    refitted = model.refit(x, -f(x) / 2)
    error = np.abs(refitted(new) + f(new) / 2).max()
    assert error < 1e-6
    assert error / 3 < refitted.error_estimate < 10 * error
