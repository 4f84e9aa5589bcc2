"""The paper's examples, and whether `converged` can be trusted on others."""

import numpy as np
import pytest

import jaxreg
from jaxreg.points import equispaced
from tests.cases.promise import SIZES, check_the_promise, smooth_functions
from tests.truth import f1, f2, f3, true_error

pytestmark = pytest.mark.slow


def on_grid(f, shape, tol, **options):
    grid = equispaced(shape)
    return jaxreg.fit_adaptive(grid, f(np.asarray(grid.points)), tol, **options)


def test_f1_and_f2_with_the_papers_partition():
    for f, by_residual, by_default in [(f1, 2322, 2800), (f2, 11532, 11000)]:
        model, paper = (
            on_grid(f, (200, 200), 1e-7, split="all"),
            on_grid(f, (200, 200), 1e-7, split="all", criterion="residual"),
        )
        assert model.converged
        assert paper.converged
        assert model.num_coefficients <= by_default
        assert paper.num_coefficients <= by_residual
        assert true_error(model, f) <= 2e-7 < true_error(paper, f) / 50
        assert true_error(model.merge(100), f, 2500) <= 2e-6


@pytest.mark.parametrize(
    ("f", "most"),
    [
        (f1, 2500),
        (f2, 3500),
        (lambda x: np.tanh(8 * (x[..., 0] - 0.2)) * (1 + 0.3 * x[..., 1]), 200),
        (lambda x: np.sin(30 * x[..., 0]), 80),
        (lambda x: np.exp(-30 * (1 + x[..., 0])) * np.cos(2 * x[..., 1]), 260),
    ],
)
def test_degrees_and_splits_per_axis_save_coefficients(f, most):
    model = on_grid(f, (200, 200), 1e-7)
    assert model.converged
    assert model.num_coefficients <= most
    assert true_error(model, f) <= 2e-7


@pytest.mark.parametrize("dim", [5, 8])
def test_scattered_points_in_many_dimensions(dim, rng):
    def front(x):
        return np.tanh(6 * x[:, 0]) + 0.3 * x[:, 1] * x[:, 2] + 0.1 * (x[:, 3] + x[:, 4])

    x = rng.uniform(-1, 1, (20_000 if dim == 5 else 6000, dim))
    model = jaxreg.fit_adaptive(x, front(x), 1e-3)
    assert model.converged
    assert model.num_coefficients <= 500
    assert true_error(model, front) <= 5e-3
    assert not model.axis_degrees[:, 5:].any()


@pytest.mark.parametrize("p", [1, 2])
def test_f3(p):
    model = on_grid(f3, (15, 15, 15), 1e-10, p=p)
    assert model.converged
    assert model.num_coefficients <= 100
    assert true_error(model, f3) <= 1e-10


@pytest.mark.parametrize(("dim", "side", "tols"), SIZES)
def test_converged_means_a_true_error_within_five_times_tol(dim, side, tols, rng):
    check_the_promise(equispaced((side,) * dim), smooth_functions(dim, rng), tols)


@pytest.mark.parametrize(
    ("dim", "side", "tols", "max_degree"),
    [
        (*SIZES[0], None),
        (2, 70, [1e-2], 8),  # the shape of tests/adaptive/test_fit_adaptive.py
        (*SIZES[1], None),
    ],
)
def test_the_same_promise_on_scattered_points(dim, side, tols, max_degree, rng):
    x = rng.uniform(-1, 1, (side**dim, dim))
    check_the_promise(x, smooth_functions(dim, rng), tols, max_degree=max_degree)


@pytest.mark.filterwarnings("ignore::jaxreg.FitWarning")
def test_a_tolerance_out_of_reach_does_not_spoil_the_model():
    def peak(x):
        return 1000 / (1 + ((x[..., 0] - 532) / 2) ** 2)

    for seed in range(10):
        x = np.random.default_rng(seed).uniform(400, 700, (3000, 1))
        loose, tight = (
            true_error(jaxreg.fit_adaptive(x, peak(x), tol), peak) for tol in (1e-3, 1e-8)
        )
        assert tight <= 10 * loose


@pytest.mark.filterwarnings("ignore::jaxreg.FitWarning")
def test_noise_on_a_fine_grid_is_smoothed(rng):
    def ripple(x):
        return np.cos(5 * np.square(x).sum(axis=-1))

    noise, points = 0.02, rng.uniform(-1, 1, (5000, 2))
    model = on_grid(lambda x: ripple(x) + noise * rng.normal(size=x.shape[:-1]), (120, 120), 1e-6)
    assert np.sqrt(np.square(model(points) - ripple(points)).mean()) <= noise / 3


def test_a_short_grid_axis_limits_only_itself():
    def easy(x):
        return np.sin(20 * x[..., 0]) * (1 + x[..., 1])

    model = on_grid(easy, (300, 5), 1e-6)
    assert model.converged
    assert true_error(model, easy) < 5e-6
    with pytest.warns(jaxreg.FitWarning):
        assert not on_grid(lambda x: np.sin(3 * x[..., 1]), (300, 5), 1e-6).converged


@pytest.mark.parametrize("f", [lambda t: np.abs(t - 0.37), lambda t: 1.0 * (t > 0.4)])
def test_pieces_that_disagree_in_a_gap_between_samples_do_not_converge(f, rng):
    """Each piece meets its own samples exactly, and its overlap is empty."""
    t = np.r_[rng.uniform(0, 0.25, 200), rng.uniform(0.55, 1, 200)]
    with pytest.warns(jaxreg.FitWarning, match="errors stay high"):
        model = jaxreg.fit_adaptive(t, f(t), 1e-6, max_degree=4)
    assert np.abs(model(t) - f(t)).max() < 1e-6
    assert not model.converged
