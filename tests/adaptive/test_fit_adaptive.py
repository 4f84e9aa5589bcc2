"""The piecewise model, and data that the search cannot satisfy. Most cases share one shape."""

import jax
import numpy as np
import pytest

import jaxreg
from tests.truth import close, least_squares, true_error, vandermonde

X = np.random.default_rng(0).uniform((0, -3), (2, 1), (6000, 2))
DOMAIN = ((0, -3), (2, 1))


def smooth(x):
    return np.sin(3 * x[..., 0]) * np.exp(x[..., 1])


def adapt(y, tol, x=X, **options):
    return jaxreg.fit_adaptive(x, y, tol, domain=DOMAIN, max_degree=8, **options)


@pytest.fixture(scope="module")
def model():
    return adapt(smooth(X), 1e-5)


def test_leaves_tile_the_domain(model):
    lower, upper = np.asarray(model.boxes)
    assert len(lower) == model.num_leaves > 4
    assert np.prod(upper - lower, axis=1).sum() == 8
    assert (((X[:, None] >= lower) & (X[:, None] < upper)).all(axis=2).sum(axis=1) == 1).all()
    size = sum(len(jaxreg.index_set(2, n)) for n in model.axis_degrees.tolist())
    assert np.array_equal(model.degrees, model.axis_degrees.max(axis=1))
    assert model.num_coefficients == size
    assert model.compression_factor == len(X) / size
    assert model.errors.max() == model.error_estimate <= 1e-5
    assert true_error(model, smooth) <= 5e-5
    assert f"leaves={len(lower)}, coefficients={size}, converged=True" in repr(model)


@pytest.mark.slow
def test_each_leaf_is_the_lowest_least_squares_fit_that_passes_the_papers_test():
    y = smooth(X)
    model = adapt(y, 1e-5, criterion="residual", split="all")
    for lower, upper, degree in zip(*np.asarray(model.boxes), model.degrees.tolist(), strict=True):
        inside, box = ((lower <= X) & (upper > X)).all(axis=1), (lower, upper)
        lesser, own = (jaxreg.index_set(2, n).exponents for n in (degree - 1, degree))
        fits = [
            vandermonde(X[inside], e, box) @ least_squares(X[inside], y[inside], e, box)
            for e in (lesser, own)
        ]
        close(np.asarray(model(X))[inside], fits[1], 1e-11)
        assert np.abs(fits[1] - y[inside]).max() <= 1e-5 < np.abs(fits[0] - y[inside]).max()


@pytest.mark.slow
def test_splits_only_where_it_pays():
    polynomial = adapt(X[:, 0] ** 3 * X[:, 1] ** 4, 1e-9, split="all")
    assert polynomial.degrees.tolist() == [5]
    # One box would do, but three constants and one quadratic are fewer coefficients.
    corner = np.maximum(X[:, 0] - 1, 0) * np.maximum(X[:, 1] + 1, 0)
    assert adapt(corner, 0.2, max_depth=0).converged
    quarters = adapt(corner, 0.2, criterion="residual", split="all")
    assert sorted(quarters.degrees.tolist()) == [0, 0, 0, 2]


@pytest.mark.slow
def test_calculus_and_merge(model):
    x = X[:200]
    close(model.diff((1, 0))(x), 3 * np.cos(3 * x[:, 0]) * np.exp(x[:, 1]), 1e-3)
    close(model.diff((0, 1)).diff((1, 0))(x[0]), jax.hessian(model)(x[0])[0, 1], 1e-11)
    assert not model.diff((1, 0)).converged

    def exact(lower, upper):
        return (
            np.diff(-np.cos(3 * np.r_[lower[0], upper[0]]))[0]
            / 3
            * np.diff(np.exp([lower[1], upper[1]]))[0]
        )

    assert model.integrate() == pytest.approx(exact(*DOMAIN), abs=1e-6)
    part = (0.3, -2.2), (1.0, 0.1)
    assert model.integrate(part) == pytest.approx(exact(*part), abs=1e-6)
    backwards = (1.0, -2.2), (0.3, 0.1)
    assert model.integrate(backwards) == -model.integrate(part)
    merged = model.merge(20)
    close(merged.coefficients("lagrange"), model(merged.nodes), 1e-13)


def test_points_of_any_shape_on_faces_and_outside(model):
    grid = jaxreg.Grid([-0.001, 0.0, 1.0, 2.0], [-3.0, -1.0, 1.001])
    close(model(grid), smooth(np.asarray(grid.points)), 1e-4)
    close(model(np.array([1.0, -1.0])), model(np.array([1 + 1e-14, -1 + 1e-14])), 1e-11)
    assert np.isnan(model(np.array([np.nan, 0.0])))


@pytest.mark.slow
def test_refit(model, rng):
    close(model.refit(X, smooth(X))(X), model(X), 1e-11)
    x = rng.uniform(*DOMAIN, X.shape)
    other = model.refit(x, x[:, 0] * x[:, 1])
    close(other(X), X[:, 0] * X[:, 1], 1e-11)
    assert other.converged
    assert np.array_equal(other.degrees, model.degrees)
    assert not model.refit(x, np.sin(30 * x[:, 0])).converged
    with pytest.warns(jaxreg.FitWarning, match="too few for the degrees"):
        starved = model.refit(x * [0.4, 1], smooth(x))
    assert not starved.converged
    assert np.isfinite(starved(X)).all()


@pytest.mark.slow
def test_many_points_agree_with_each_leafs_series(model, rng):
    """So many points are grouped by leaf, a few are not, and a grid is done axis by axis."""
    grid = jaxreg.Grid(rng.uniform(-0.01, 2, 127), np.r_[rng.uniform(-3, 1.01, 126), -1.0])
    x = np.asarray(grid.points).reshape(-1, 2)
    tree, pool = jax.device_get((model._tree, model._pool))
    inside, expected = np.clip(x, [0, -3], [1.999, 0.999]), np.zeros(len(x))
    for leaf in np.flatnonzero(tree.child == 0):
        rows = ((inside >= tree.bounds[leaf, 0]) & (inside < tree.bounds[leaf, 1])).all(axis=1)
        terms = slice(tree.offset[leaf], tree.offset[leaf] + tree.size[leaf])
        expected[rows] = (
            vandermonde(x[rows], tree.exponents[terms], tree.window[leaf]) @ pool[terms]
        )
    close(model(x), expected, 1e-14)
    close(model(x[:9]), expected[:9], 1e-14)
    close(model(grid), expected.reshape(grid.shape), 1e-14)


def test_a_disc_converges_within_its_hull(rng):
    def fill(count):
        radius, angle = np.sqrt(rng.random(count)), rng.uniform(0, 2 * np.pi, count)
        return np.c_[1 + radius * np.cos(angle), 2 * radius * np.sin(angle) - 1]

    x, new = fill(len(X)), fill(len(X))
    model = adapt(smooth(x), 1e-4, x)
    assert model.converged
    assert np.abs(model(new) - smooth(new)).max() <= 5e-4
    assert np.abs(model(X)).max() < 10


def test_other_sample_counts_reuse_the_code(model, compilations):
    assert model.converged
    values = np.asarray(model(X))
    compilations.clear()
    for count in (5200, 5999):
        adapt(smooth(X[:count]), 1e-5, X[:count])
        close(model(X[:count]), values[:count], 1e-14)
    assert not compilations


def test_row_order_does_not_matter(model, rng):
    x = rng.permutation(X)
    close(adapt(smooth(x), 1e-5, x)(X), model(X), 1e-11)


def test_new_data_of_the_same_shape_compiles_nothing_large(model, compilations):
    adapt(smooth(X) + np.cos(X[:, 1]), 1e-4)
    assert len(compilations) <= 2  # copies into the model's arrays, if their bucket is new


@pytest.mark.slow
def test_without_a_tolerance_it_finds_the_noise(rng):
    model = adapt(smooth(X) + rng.normal(0, 0.05, len(X)), None)
    assert model.converged
    assert model.error_estimate == pytest.approx(0.05, rel=0.03)
    assert np.sqrt(np.square(model(X) - smooth(X)).mean()) < 0.01


@pytest.mark.slow
def test_noise_gives_a_smooth_model(rng):
    with pytest.warns(jaxreg.FitWarning, match="noisy"):
        model = adapt(smooth(X) + rng.normal(0, 0.05, len(X)), 1e-4)
    assert not model.converged
    assert np.sqrt(np.square(model(X) - smooth(X)).mean()) < 0.02
    assert true_error(model, smooth) < 0.3


@pytest.mark.parametrize("place", [0.77, 1.0])
@pytest.mark.slow
def test_a_jump_is_named_and_contained(place):
    def step(x):
        return (x[..., 0] > place) + 0.1 * x[..., 1]

    with pytest.warns(jaxreg.FitWarning, match="jump"):
        model = adapt(step(X), 1e-6)
    assert not model.converged
    assert true_error(model, step) < 2
    away = np.abs(X[:, 0] - place) > 0.25
    assert np.abs(model(X) - step(X))[away].max() < 1e-5


def test_a_kink_on_a_face_needs_no_overlap():
    model = adapt(np.abs(X[:, 0] - 1), 1e-9)
    assert model.axis_degrees.tolist() == [[1, 0], [1, 0]]
    assert true_error(model, lambda x: np.abs(x[:, 0] - 1)) < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("count", [400, 401])
@pytest.mark.parametrize("tol", [1e-3, 1e-4, 1e-9])
def test_a_kink_on_a_face_converges_at_any_tolerance(count, tol):
    x = np.linspace(-1, 1, count)
    model = jaxreg.fit_adaptive(x, np.abs(x), tol)
    assert true_error(model, lambda x: np.abs(x[:, 0])) <= 5 * tol  # a loose one passes over it
    assert tol > 1e-4 or model.degrees.tolist() == [1, 1]


@pytest.mark.slow
def test_clusters_leave_no_wild_leaf(rng):
    x = np.repeat([[0.2, -2.5], [1.6, 0.5], [1.5, -2.0]], 2000, 0) + rng.normal(0, 0.03, X.shape)
    y = np.sin(9 * x[:, 0] * x[:, 1])
    with pytest.warns(jaxreg.FitWarning, match="empty or hold too few"):
        model = adapt(y, 1e-6, x)
    assert not model.converged
    assert np.median(np.abs(model(x) - y)) < 1e-5
    assert np.abs(model(X)).max() <= 3


@pytest.mark.parametrize("levels", [1, 2])
@pytest.mark.slow
def test_a_column_with_few_values(levels):
    x = np.c_[X[:, 0], np.arange(len(X)) % levels]
    y = x[:, 0] ** 3 * (1 + x[:, 1])
    with pytest.warns(jaxreg.FitWarning, match=f"column 1 of x has only {levels} distinct"):
        close(adapt(y, 1e-6, x)(x), y, 1e-9)


def test_samples_far_outside_the_domain_are_ignored():
    x = np.concatenate([X[:5000], X[5000:] + 3])
    model = adapt(np.where(x[:, 0] > 2, 99, smooth(x)), 1e-4, x)
    assert true_error(model, smooth) < 5e-4
    with pytest.raises(ValueError, match="No sample with weight lies in the domain"):
        adapt(smooth(X), 1e-4, X + 9)


@pytest.mark.slow
def test_gaps_in_one_output_leave_the_others_alone():
    x = np.linspace(-1, 1, 400)
    y = np.ma.masked_array(np.c_[np.sin(5 * x), np.exp(x)], np.c_[x > 9, x > 0])
    with pytest.warns(jaxreg.FitWarning):
        values = np.asarray(jaxreg.fit_adaptive(x, y, 1e-5, max_degree=6)(x))
    assert np.abs(values - y).max() < 1e-5
    assert 0.3 < values[:, 1].min() <= values[:, 1].max() < 3


@pytest.mark.slow
def test_a_wholly_masked_output_is_nan():
    x = np.linspace(-1, 1, 400)
    y = np.ma.masked_array(np.c_[np.sin(5 * x), np.exp(x)], np.c_[x > 9, x < 9])
    with pytest.warns(jaxreg.FitWarning, match="1 of 2 outputs have no samples") as fitting:
        model = jaxreg.fit_adaptive(x, y, 1e-5, max_degree=6)
    with pytest.warns(jaxreg.FitWarning, match="1 of 2 outputs have no samples") as refitting:
        again = model.refit(x, y)
    assert len(fitting) == len(refitting) == 1
    for values in np.asarray(model(x)), np.asarray(again(x)):
        assert np.abs(values[:, 0] - y[:, 0]).max() < 1e-5
        assert np.isnan(values[:, 1]).all()


@pytest.mark.slow
def test_columns_are_matched_by_name(model, tmp_path):
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame(X, columns=["a", "b"])
    jaxreg.save(tmp_path / "model", adapt(smooth(X), 1e-5, frame))
    named, swapped = jaxreg.load(tmp_path / "model"), frame[["b", "a"]]
    assert named.column_names == named.merge(3).column_names == ("a", "b")
    close(named(swapped), model(X), 1e-14)
    close(named.refit(swapped, smooth(X))(X), model(X), 1e-11)


def test_leaves_have_keys_and_shapes_have_a_repr(model):
    keys = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(model)]
    assert {"._tree.child", "._pool", "._tol"} <= set(keys)
    assert repr(jax.eval_shape(lambda: model)) == "PiecewisePolynomial(dim=2, float64)"


@pytest.mark.slow
def test_refit_with_many_more_samples_than_the_windows_were_made_for():
    model = jaxreg.fit_adaptive(X[:400], smooth(X[:400]), 0.1, max_depth=2, max_degree=4)
    x = jaxreg.points.random(30_000, 2, domain=DOMAIN)
    assert model.num_leaves > 1
    refitted = model.refit(x, smooth(x))
    assert np.array_equal(refitted.degrees, model.degrees)
    assert true_error(refitted, smooth) <= refitted.error_estimate < 2 * model.error_estimate


@pytest.mark.slow
def test_a_tolerance_below_rounding():
    with pytest.warns(jaxreg.FitWarning, match="below the precision of float64"):
        model = adapt(X[:, 0] ** 2, 1e-20)
    assert not model.converged
    assert true_error(model, lambda x: x[:, 0] ** 2) < 1e-13


@pytest.mark.slow
def test_max_depth_is_named():
    with pytest.warns(jaxreg.FitWarning, match="max_depth=0"):
        assert adapt(smooth(X), 1e-8, max_depth=0).num_leaves == 1


def test_progress_bar(capsys):
    pytest.importorskip("tqdm")
    adapt(smooth(X), 1e-5, progress=True)
    assert "fit_adaptive: 100%" in capsys.readouterr().err


@pytest.mark.slow
def test_complex_outputs_with_their_own_weights_on_a_grid(rng):
    grid = jaxreg.Grid(np.linspace(2, 0, 70), rng.permutation(np.linspace(-3, 1, 60)))

    def f(x):
        return np.stack([smooth(x) * (1 + 2j), np.exp(1j * x[..., 0] * x[..., 1])], axis=-1)

    y = f(np.asarray(grid.points))
    weights = rng.uniform(0.5, 2, y.shape) * (rng.random(y.shape) > 0.03)
    model = adapt(np.where(weights > 0, y, np.nan), 1e-3, grid, weights=weights)
    assert model.converged
    assert np.abs(model(X) - f(X)).max() < 5e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": np.zeros((6000, 12))}, "12 dimensions.*limit is 8"),
        ({"tol": 0}, "tol is 0"),
        ({"criterion": "best"}, "Unknown criterion 'best'"),
        ({"split": "x"}, "Unknown split 'x'"),
        ({"solver": "qr"}, "Unknown solver 'qr'"),
        ({"max_degree": 3000}, "max_degree=3000.*limit"),
        ({"max_depth": -1}, "max_depth holds -1"),
    ],
)
def test_errors(options, message):
    with pytest.raises(ValueError, match=message):
        jaxreg.fit_adaptive(**{"x": X, "y": X[:, 0], "tol": 1.0, **options})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:fit_adaptive did not reach")
def test_a_refit_can_judge_shrunk_leaves_with_few_samples(rng):
    x = np.sort(rng.uniform(-1, 1, 60))
    model = jaxreg.fit_adaptive(x, np.tanh(8 * x), 1e-8)
    assert not model.converged
    assert model.error_estimate / 5 < model.refit(x, np.tanh(8 * x)).error_estimate < np.inf
