"""Laws that piecewise models obey, on seeded random cases."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxreg
from tests.cases.families import piecewise_values
from tests.compiling import quick_jit
from tests.truth import close

# Derivatives


@pytest.mark.parametrize("dim", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_an_integral_grows_by_the_integrand_at_its_limits_also_on_faces(dim, rng):
    model = jaxreg.approximate(lambda x: (1 + np.abs(x)).prod(axis=1), dim, 1e-12)
    assert model.num_leaves == 2**dim

    def exact(limits):
        primitive = limits + limits * jnp.abs(limits) / 2
        return (primitive[1] - primitive[0]).prod()

    # Among these are faces of the leaves and of the domain, and equal and reversed limits.
    limits = rng.choice([-1, -0.4, 0, 0, 0.7, 1], (200, 2, dim))
    ours, truth = (
        quick_jit(jax.vmap(jax.value_and_grad(f)))(limits)
        for f in (lambda limits: model.integrate(tuple(limits)), exact)
    )
    close(ours[0], truth[0], 1e-12)
    close(ours[1], truth[1], 1e-12)


def test_slopes_on_faces_are_those_of_the_leaf_above():
    def f(x):
        return np.abs(x) + np.abs(x - 0.5) * np.exp(x)

    model = jaxreg.approximate(lambda x: f(np.asarray(x)[:, 0]), 1, 1e-11)
    faces = np.asarray(model.boxes[0])
    assert len(faces) >= 3
    forward = (4 * f(faces + 1e-5) - 3 * f(faces) - f(faces + 2e-5)) / 2e-5
    close(quick_jit(jax.grad(lambda x: model(x).sum()))(faces), forward, 1e-7)


@pytest.mark.slow
def test_a_refit_has_its_derivative_where_many_windows_reach_into_one_cluster():
    rng = np.random.default_rng(1)
    x = np.r_[rng.random(48), rng.normal(0.3, 1e-4, 2000)]
    y = np.sin(6 * x) + np.exp(-np.square((x - 0.3) / 1e-4))
    with warnings.catch_warnings(action="ignore", category=jaxreg.FitWarning):
        model = jaxreg.fit_adaptive(x, y, 1e-6)
    lower, upper = np.asarray(model._tree.window)[np.asarray(model._tree.child) == 0, :, 0].T
    assert ((lower[:, None] <= x[None]) & (x[None] <= upper[:, None])).sum() > 4 * len(x)

    at = np.asarray(model.boxes).mean(axis=0)[:, 0]
    total = quick_jit(jax.value_and_grad(lambda y: model.refit(x, y)(at).sum()))
    direction = rng.normal(size=len(x))
    close(total(y)[1] @ direction, total(direction)[0], 1e-7)  # A refit is linear in y.


# Units, offsets and orders

T = np.linspace(0, 1, 1000)
# Each has its true values and its noise.
OUTPUTS = {
    "large": (1e5 + 1e3 * T, 100),
    "wave": (np.sin(40 * T), 0.05),
    "noise": (0 * T, 1e6),
    "quiet wave": (np.sin(40 * T), 1e-6),
    "tiny step": (1e-9 * np.sign(T - 0.37), 1e-10),
    "constant": (0 * T + 7.3, 0),
}


def draw(rng, *names):
    """The true values of some outputs, and noisy ones."""
    truth, noise = (np.stack(part, axis=-1) for part in zip(*map(OUTPUTS.get, names), strict=True))
    return truth, truth + noise[None] * rng.normal(size=truth.shape)


def rms(errors):
    return np.sqrt(np.square(np.asarray(errors)).mean(axis=0))


@pytest.mark.slow
@pytest.mark.parametrize("other", ["large", "noise", "constant"])
@pytest.mark.parametrize("name", ["wave", "quiet wave", "tiny step"])
def test_an_output_keeps_its_detail_beside_any_other(name, other, rng):
    truth, y = draw(rng, name, other)
    together = jaxreg.fit_adaptive(T, y)
    alone = jaxreg.fit_adaptive(T, y[:, [0, 0]])
    errors = rms(together(T) - truth)
    assert errors[0] < 1.3 * rms(alone(T) - truth)[0]
    # The other output pays for the terms that it does not need, and no more.
    share = float(together.num_coefficients) / len(T)
    assert errors[1] < 1.3 * OUTPUTS[other][1] * share**0.5 + 1e-14
    noise = [OUTPUTS[name][1], OUTPUTS[other][1]]
    assert together.error_estimate == pytest.approx(rms(noise), rel=0.25, abs=1e-14)


@pytest.mark.slow
def test_units_at_the_ends_of_float32(x32, rng):
    truth, y = draw(rng, "wave", "large")
    model = jaxreg.fit_adaptive(T, y * np.array([[1e-25, 1e25]]))
    assert rms(1e25 * np.asarray(model(T), float)[:, 0] - truth[:, 0]) < 0.02
    with pytest.warns(jaxreg.FitWarning, match="below the precision of float32"):
        assert not jaxreg.fit_adaptive(T, 1e-42 * np.c_[T, T**2], 1e-46).converged


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_units_offsets_and_orders_do_not_change_a_fit(seed):
    rng = np.random.default_rng(seed)
    _, y = draw(rng, *rng.choice(["large", "wave", "noise", "tiny step"], 2, replace=False))
    x = T + rng.uniform(0, 1e-3, len(T))
    units = rng.choice([-1, 1], (1, 2)) * 10 ** rng.uniform(-30, 30, (1, 2))
    offsets = 1e3 * y.std(axis=0, keepdims=True)
    rows = rng.permutation(len(T))
    moved_x = 10 ** rng.uniform(-9, 9) * (x + rng.uniform(-50, 50))
    moved = jaxreg.fit_adaptive(moved_x[rows], (units * (y + offsets))[rows, ::-1])
    values = np.asarray(moved(moved_x))[:, ::-1] / units - offsets
    assert (rms(values - jaxreg.fit_adaptive(x, y)(x)) < 1e-6 * y.std(axis=0)).all()


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["squared", "huber"])
def test_the_order_of_tied_rows_does_not_change_a_fit(loss, rng):
    x = rng.integers(200, size=len(T)) / 40
    y = np.round(np.sin(6 * x) + (x > 0.2) + rng.normal(0, 0.1, len(x)), 1)
    rows = np.argsort(y)
    moved = jaxreg.fit_adaptive(x[rows], 5 - 3 * y[rows], loss=loss)
    close(moved(x), 5 - 3 * jaxreg.fit_adaptive(x, y, loss=loss)(x), 1e-6)


@pytest.mark.slow
def test_an_output_keeps_its_detail_beside_one_with_few_samples(rng):
    truth, y = draw(rng, "tiny step", "large")
    errors = []
    for share in 1, 0.03:
        weights = np.c_[np.ones(len(T)), rng.random(len(T)) < share]
        errors.append(rms(jaxreg.fit_adaptive(T, y, weights=weights)(T) - truth)[0])
    assert errors[1] < 1.3 * errors[0] < 1e-10


def shapes(rng, dim):
    """Two functions on the unit cube, side by side: a wave and a front."""
    waves, fronts = rng.uniform(2, 9, (2, dim))
    return lambda t: np.c_[np.sin(t @ waves), np.tanh(3 * (t - 0.4) @ fronts)]


def at_unit_points(model, t):
    """In NumPy, since each model would compile its evaluation."""
    tree, pool = jax.device_get((model._tree, model._pool))
    x = tree.bounds[0, :1] + t * np.diff(tree.bounds[0], axis=0)
    return np.stack([piecewise_values(tree, column, x) for column in pool.T], axis=1)


@pytest.mark.parametrize("seed", range(6))
def test_units_offsets_and_orders_do_not_change_an_approximation(seed):
    rng = np.random.default_rng(seed)
    dim = 1 + seed % 2
    f, t = shapes(rng, dim), rng.random((300, dim))
    width = 10 ** rng.uniform(-30, 30, (1, dim))
    lower = width * rng.uniform(-50, 50, (1, dim))
    units = rng.choice([-1, 1], (1, 2)) * 10 ** rng.uniform(-100, 100, (1, 2))

    def moved(x):
        return (units * f((np.asarray(x) - lower) / width))[:, ::-1]

    plain = jaxreg.approximate(lambda t: f(np.asarray(t)), dim, 0, rtol=1e-6, domain=(0, 1))
    other = jaxreg.approximate(moved, dim, 0, rtol=1e-6, domain=(lower[0], (lower + width)[0]))
    assert np.array_equal(other._tree.degrees, plain._tree.degrees)
    close(at_unit_points(other, t)[:, ::-1] / units, at_unit_points(plain, t), 1e-10)
    assert np.abs(at_unit_points(plain, t) - f(t)).max() < 2e-6

    # With an absolute tolerance, the offset of an output is free too.
    plain, raised = (
        jaxreg.approximate(lambda t, c=c: f(np.asarray(t)) + c, dim, 1e-6, domain=(0, 1))
        for c in (0, 1e3)
    )
    close(at_unit_points(raised, t) - 1e3, at_unit_points(plain, t), 1e-9)
