"""`fit_bayesian` in plain calls: accuracy against known functions, error bars and inputs."""

import pickle

import jax
import numpy as np
import pytest

import jaxreg
from jaxreg import fit_bayesian
from jaxreg._bayes import basis, data, evidence, prior, terms
from jaxreg._bayes.mode import ON_HOST
from jaxreg._bayes.outputs import Outputs
from jaxreg._bayes.rows import rows_of
from jaxreg._least_squares.reduction import reduce_samples, reduce_samples_on_host
from jaxreg._least_squares.ridge import factor_ridge_on_host
from jaxreg._least_squares.triangle import Triangle, merge_on_host
from tests.truth import close


def ishigami(x):
    return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2


def smooth(x):
    return np.exp(x[..., 0]) * np.cos(x[..., 1])


def values(poly, x):
    """The polynomial by NumPy's Chebyshev series, which compiles nothing."""
    lower, upper = np.asarray(poly._box, float)
    t, exponents = (2 * x - lower - upper) / (upper - lower), poly.index_set.exponents
    matrix = np.ones((len(x), len(exponents)))
    for column, powers in zip(t.T, exponents.T, strict=True):
        matrix *= np.polynomial.chebyshev.chebvander(column, powers.max())[:, powers]
    return matrix @ np.asarray(poly.chebyshev)


def error(poly, f, x):
    return np.sqrt(np.mean(np.abs(values(poly, x) - f(x)) ** 2)) / f(x).std()


@pytest.fixture
def noisy(rng):
    x = rng.uniform(-1, 1, (60, 2))
    return x, smooth(x) + rng.normal(0, 0.02, 60)


@pytest.mark.parametrize("count", [6, 14, 60])
def test_the_likelihood_and_its_gradient_against_a_dense_gaussian(count, rng):
    t, y, w = rng.uniform(-1, 1, (count, 2)), rng.normal(size=count), rng.uniform(1, 3, count)
    samples = data.standardise(t, y[:, None], w, 1e-16, True)
    outputs, with_constant = Outputs.of(samples, on_host=True), jaxreg.index_set(2, 3, 1).exponents
    matrices, exponents = outputs.basis(3), with_constant[1:]
    rows = rows_of(outputs.triangle(matrices, with_constant), outputs.summary).output(0)
    features = prior.features(exponents)
    centre, spread, _ = hyperprior = prior.hyperprior(2)
    likelihood = evidence.Likelihood(
        lambda logs: evidence.posterior_given(rows, np.exp(logs / 2), ON_HOST),
        rows.freedom,
        features,
        hyperprior,
        ON_HOST,
    )
    design = basis.design(matrices, basis.factors_of(exponents), t)
    contrasts = np.linalg.svd(np.ones((1, count)))[2][1:]

    def loss(parameters):
        signal = design.T * np.exp(features @ parameters) @ design
        covariance = contrasts @ (signal + np.diag(1 / samples.weights)) @ contrasts.T
        misfit = contrasts @ y @ np.linalg.solve(covariance, contrasts @ y)
        penalty = np.square((parameters - centre) / spread).sum()
        return (np.linalg.slogdet(covariance)[1] + (count - 1) * np.log(misfit) + penalty) / 2

    here, step = rng.normal(0, 0.5, (2, len(centre)))
    close(likelihood.at(here).loss - likelihood.at(centre).loss, loss(here) - loss(centre), 1e-10)
    slope = (loss(here + 1e-5 * step) - loss(here - 1e-5 * step)) / 2e-5
    close(likelihood.at(here).gradient @ step, slope, 1e-7)


@pytest.mark.parametrize("size", [1, 1e14])
def test_the_ridge_factor_is_orthonormal_at_any_scale(size, rng):
    factor = factor_ridge_on_host(size * rng.normal(size=(30, 3)) @ rng.normal(size=(3, 8)))
    close(factor.basis.T @ factor.basis + factor.inverse.T @ factor.inverse, np.eye(8), 1e-12)


@pytest.mark.parametrize(("shape", "decay"), [((450, 400), 0), ((450, 400), 0.05), ((40, 40), 2)])
def test_the_ridge_factor_of_a_triangle_whose_rows_fade(shape, decay, rng):
    matrix = np.tril(rng.normal(size=shape)) * 10 * np.exp(-decay * np.arange(shape[0]))[:, None]
    upper = np.linalg.cholesky(matrix.T @ matrix + np.eye(shape[1])).T
    factor = factor_ridge_on_host(matrix)
    close(factor.inverse, np.linalg.inv(upper), 1e-10)
    close(factor.log_determinant, np.log(np.diag(upper)).sum(), 1e-12)
    sizes = np.linalg.norm(matrix, axis=1, keepdims=True)  # Faint rows keep their digits too.
    close(factor.basis / sizes, matrix @ np.linalg.inv(upper) / sizes, 1e-10)


@pytest.mark.parametrize("faint", [1e-10, evidence.FAINT_WHILE_LEARNING])
def test_skipping_faint_rows_moves_a_posterior_by_the_root_of_their_share(faint, rng):
    matrix = np.polynomial.legendre.legvander(rng.uniform(0, 0.3, 80), 120).T
    spreads = 30 * 0.9 ** np.arange(len(matrix))
    scaled = spreads[:, None] * matrix
    y = rng.normal(size=len(matrix)) @ scaled + rng.normal(size=80)
    rows = evidence.Rows(matrix, y, np.float64(0), np.float64(80), 0 * spreads, np.float64(0))
    belief = evidence.posterior_given(rows.on_principal_axes(spreads), spreads, ON_HOST, faint)
    assert len(belief.whitened) < 40

    covariance = scaled.T @ scaled + np.eye(80)
    weights = np.linalg.solve(covariance, y)
    neg_log_evidence = (np.linalg.slogdet(covariance)[1] + 80 * np.log(y @ weights)) / 2
    assert abs(belief.neg_log_evidence - neg_log_evidence) < 3 * faint**0.5
    error = belief.mean - scaled @ weights
    assert error @ (scaled @ scaled.T + np.eye(len(matrix))) @ error < 9 * faint


def test_a_given_domain_gets_its_legendre_polynomials():
    t = np.linspace(-1, 1, 50)[:, None]
    outputs = Outputs.of(data.standardise(t, t, np.ones(50), 1e-16, False), on_host=True)
    found = basis.design(outputs.basis(9), basis.factors_of(np.arange(10)[:, None]), t)
    close(
        found.T, np.polynomial.legendre.legvander(t[:, 0], 9) * np.sqrt(np.arange(1, 20, 2)), 1e-12
    )


def test_the_likeliest_terms_are_downward_closed_and_within_their_caps(rng):
    centre, spread, _ = prior.hyperprior(4)
    for _ in range(5):
        parameters, caps = centre + spread * rng.normal(size=len(centre)) / 3, [9, 1, 0, 30]
        rows = terms.likeliest_terms(parameters, np.array(caps), 100, -np.inf)
        indices = jaxreg.IndexSet(np.vstack([rows, [0] * 4]))
        assert len(indices) == 104
        assert (rows <= caps).all()


def test_a_sparse_function_from_fewer_samples_than_terms(rng):
    x, new = rng.uniform(-np.pi, np.pi, (100, 3)), rng.uniform(-np.pi, np.pi, (1000, 3))
    poly = fit_bayesian(x, ishigami(x))
    assert len(poly.index_set) > 100
    assert error(poly, ishigami, new) < 2e-3
    close(poly(new), values(poly, new), 1e-12)


def test_few_of_many_inputs_matter(rng):
    def f(x):
        return np.exp(x[:, 3]) + (1 + x[:, 70]) * (2 + x[:, 11])

    x, new = rng.uniform(-1, 1, (100, 80)), rng.uniform(-1, 1, (300, 80))
    assert error(fit_bayesian(x, f(x)), f, new) < 1e-3


def test_a_wavy_function_is_not_taken_for_noise(rng):
    x, new = rng.uniform(-1, 1, (200, 1)), np.linspace(-0.95, 0.95, 300)[:, None]
    poly = fit_bayesian(x, np.sin(40 * x[:, 0]) + rng.normal(0, 0.01, 200))
    assert error(poly, lambda x: np.sin(40 * x[:, 0]), new) < 0.03


def test_the_vanishing_terms_of_an_even_function_do_not_end_the_search():
    x = np.cos(np.linspace(0, np.pi, 300))[:, None]
    poly = fit_bayesian(x, 1 / (1 + 25 * x[:, 0] ** 2))
    assert (
        error(poly, lambda x: 1 / (1 + 25 * x[:, 0] ** 2), np.linspace(-1, 1, 99)[:, None]) < 1e-11
    )


def test_noise_is_not_taken_for_a_function(rng):
    x, y = rng.uniform(-1, 1, (150, 6)), rng.normal(size=150)
    poly, posterior = fit_bayesian(x, y, full=True)
    assert values(poly, rng.uniform(-1, 1, (500, 6))).std() < 0.3
    assert float(posterior.noise) == pytest.approx(y.std(), rel=0.1)


def test_inputs_with_long_tails_do_not_make_it_explode(rng):
    def f(x):
        return 0.1 * np.log(x[:, 0]) + np.sin(x[:, 1])

    x, new = (np.c_[rng.lognormal(0, 0.5, n), rng.normal(size=n)] for n in (200, 3000))
    assert new[:, 0].max() > 1.5 * x[:, 0].max()
    assert error(fit_bayesian(x, f(x)), f, new) < 0.1
    assert error(fit_bayesian(x, f(x), domain=(x.min(axis=0), x.max(axis=0))), f, new) > 1


def test_intervals_cover_the_truth_and_the_noise_is_found(rng):
    def f(x):
        return smooth(x) + x[:, 2] * x[:, 3]

    covered, noises = [], []
    for _ in range(8):
        x, new = rng.uniform(-1, 1, (2, 120, 5))
        w = rng.uniform(1, 9, 120)
        y = f(x) + rng.normal(0, 0.1 / np.sqrt(w))
        poly, posterior = fit_bayesian(x, y, weights=w, full=True)
        covered.append(np.abs(values(poly, new) - f(new)) < 1.96 * np.asarray(posterior.std(new)))
        noises.append(float(posterior.noise))
    assert 0.88 < np.mean(covered) < 0.99
    assert np.mean(noises) == pytest.approx(0.1, rel=0.1)


def test_units_of_x_y_and_weights_do_not_matter(noisy, rng):
    (x, y), w, scale = noisy, rng.uniform(1, 2, 60), np.array([1e-16, 1e6])
    poly, posterior = fit_bayesian(x, y, weights=w, full=True)
    moved = (x + 5) * scale
    other, spread = fit_bayesian(moved, 1e200 * (y + 3), weights=1e-8 * w, full=True)
    close(values(other, moved) / 1e200 - 3, values(poly, x), 1e-7)
    close(np.asarray(spread.std(moved)) / 1e200, posterior.std(x), 1e-7)
    close(float(spread.noise) / 1e196, posterior.noise, 1e-7)


def test_constant_binary_and_dependent_columns(rng):
    def table(count):
        u, level = rng.uniform(-1, 1, count), rng.integers(3, size=count)
        return np.c_[u, 1.8 * u + 32, np.full(count, 7.0), np.eye(3)[level]]

    def f(x):
        return np.sin(3 * x[:, 0]) + x[:, 3] * x[:, 0] - x[:, 5]

    x = table(150)
    poly = fit_bayesian(x, f(x))
    assert poly.index_set.degrees[2:] == (0, 1, 1, 1)
    assert error(poly, f, table(300)) < 1e-6


def test_exact_values_on_a_grid_do_not_swing_between_its_lines(rng):
    def f(x):
        return np.abs(x[..., 0] - 0.2) ** 3

    axes = np.linspace(-1, 1, 20), np.linspace(-1, 1, 5)
    z = f(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1))
    poly, posterior = fit_bayesian(jaxreg.Grid(*axes), z, full=True)
    assert error(poly, f, rng.uniform(-1, 1, (500, 2))) < 0.01
    spread = np.asarray(posterior.std(jaxreg.Grid([-1, -0.95], axes[1])))
    assert spread.shape == (2, 5)
    assert (spread[1] > 10 * spread[0]).all()


def test_each_output_is_fitted_as_if_alone(noisy, rng):
    (x, y), w = noisy, rng.uniform(1, 2, (60, 2))
    both = np.c_[y + 1j * x[:, 0] ** 3, rng.normal(size=60)]
    poly, posterior = fit_bayesian(x, both, weights=w, full=True)
    alone = [fit_bayesian(x, a, weights=w[:, 0], full=True) for a in (y, x[:, 0] ** 3)]
    close(values(poly, x)[:, 0], values(alone[0][0], x) + 1j * x[:, 0] ** 3, 1e-9)
    close(np.asarray(posterior.std(x))[:, 0], np.hypot(*(a[1].std(x) for a in alone)), 1e-9)
    assert posterior.noise.shape == (2,)


@pytest.mark.parametrize("degree", [None, 12])
def test_outputs_that_share_their_work_keep_their_own_priors(degree, rng):
    """The third has other weights, and in the fifth two readings at one point are copies."""
    x = np.r_[0.5, 0.5, rng.uniform(-1, 1, 48)]
    y = np.sin(np.outer(x, [1, 9, 3, 0, 4, 2])) + rng.normal(0, [0.3, 1e-4, *[0.02] * 4], (50, 6))
    y[1, 4] = y[0, 4]
    w = np.ones((50, 6))
    w[:9, 2] = 4
    poly, posterior = fit_bayesian(x, y, degree, weights=w, full=True)
    for i in range(6):
        alone, spread = fit_bayesian(x, y[:, i], degree, weights=w[:, i], full=True)
        close(values(poly, x[:, None])[:, i], values(alone, x[:, None]), 1e-8)
        close(np.asarray(posterior.std(x))[:, i] / np.asarray(spread.std(x)), np.ones(50), 1e-6)


def test_outputs_on_the_same_samples_share_one_pass(monkeypatch, rng):
    x, passes = rng.uniform(-1, 1, 60), []
    triangle = Outputs.triangle
    monkeypatch.setattr(Outputs, "triangle", lambda *a: passes.append(len(a[0])) or triangle(*a))
    fit_bayesian(x, np.sin(np.outer(x, np.linspace(1, 3, 7))) + rng.normal(0, 0.05, (60, 7)))
    assert passes == [7]


def test_masked_samples_and_a_wholly_masked_output(noisy):
    x, y = noisy
    masked = np.ma.masked_invalid(np.c_[np.r_[y, np.nan], np.full(61, np.nan)])
    with pytest.warns(jaxreg.FitWarning, match="1 of 2 outputs") as caught:
        poly, posterior = fit_bayesian(np.r_[x, [[np.nan, 50]]], masked, full=True)
    assert len(caught) == 1
    close(values(poly, x)[:, 0], values(fit_bayesian(x, y), x), 1e-12)
    for result in (poly.chebyshev, posterior.std(x), posterior.noise):
        assert np.isnan(np.asarray(result)[..., 1]).all()
        assert np.isfinite(np.asarray(result)[..., 0]).all()


def test_columns_are_matched_by_name_after_pickling(noisy):
    frame = pytest.importorskip("pandas").DataFrame(noisy[0], columns=["a", "b"])
    poly, posterior = pickle.loads(pickle.dumps(fit_bayesian(frame, noisy[1], full=True)))
    assert poly.column_names == ("a", "b")
    close(posterior.std(frame[["b", "a"]]), posterior.std(noisy[0]), 0)


def test_the_smallest_problems():
    poly, posterior = fit_bayesian([3.0], [7.0], full=True)
    assert values(poly, np.array([[4.0]])) == 7
    assert posterior.noise == posterior.std(3.0) == np.inf
    close(values(fit_bayesian([0, 1], [0, 1], 0, weights=[1, 3]), np.zeros((1, 1))), [0.75], 1e-15)
    x = np.arange(10.0)[:, None]
    close(values(fit_bayesian(x, 1 + 2 * x[:, 0]), x + 0.5), 2 + 2 * x[:, 0], 1e-10)
    for level in (0, 7.3):
        close(values(fit_bayesian(x, np.full(10, level)), x + 0.5), np.full(10, level), 1e-15)


def test_float32(x32, rng):
    x, new = rng.uniform(-1, 1, (2, 100, 2)).astype(np.float32)
    poly, posterior = fit_bayesian(x, smooth(x), full=True)
    assert poly.dtype == posterior.std(new).dtype == posterior.noise.dtype == np.float32
    assert error(poly, smooth, new) < 1e-5


def test_plain_calls_compile_nothing(noisy, compilations):
    x, y = noisy
    for count, degree in [(41, None), (47, None), (53, 4)]:
        fit_bayesian(x[:count], y[:count], degree, full=True)[1].std(x[: count - 9])
    assert not compilations


def test_bad_input_is_named(noisy):
    x, y = noisy
    with pytest.raises(ValueError, match=r"y holds nan.*row 0"):
        fit_bayesian(x, np.r_[np.nan, y[1:]])
    with pytest.raises(ValueError, match="weights holds -1"):
        fit_bayesian(x, y, weights=-np.ones(60))
    with pytest.raises(ValueError, match="Leave it out"):
        fit_bayesian(x, y, "auto")
    with pytest.raises(TypeError, match="pass a degree"):
        jax.jit(fit_bayesian)(x, y)


@pytest.mark.parametrize(
    ("shape", "outputs", "degree", "message"),
    [
        ((50, 501), 1, None, "501 columns"),
        ((50, 20), 1, 5, "53,130 candidate terms"),
        ((5000, 10), 1, 6, "8,008 candidate terms on 5,000 samples"),
        ((500, 3), 1000, None, "Fit fewer outputs"),
    ],
)
def test_sizes_past_the_limits_are_refused(shape, outputs, degree, message):
    with pytest.raises(ValueError, match=message):
        fit_bayesian(np.zeros(shape), np.zeros((shape[0], outputs)), degree, full=True)


@pytest.mark.slow
def test_many_samples_average_the_noise_away(rng):
    x, new = rng.uniform(-1, 1, (100_000, 2)), rng.uniform(-1, 1, (1000, 2))
    poly, posterior = fit_bayesian(x, smooth(x) + rng.normal(0, 0.1, 100_000), full=True)
    assert error(poly, smooth, new) < 3e-3
    assert float(posterior.noise) == pytest.approx(0.1, rel=0.01)


@pytest.mark.slow
def test_a_fast_wave_is_not_taken_for_noise():
    """The first 2,000 samples end in wide gaps, and on their own support few degrees are stable."""
    rng = np.random.default_rng(4)
    x = rng.beta(2, 2, (30_000, 1))
    poly = fit_bayesian(x, np.sin(190 * x[:, 0]) + rng.normal(0, 0.01, 30_000))
    assert error(poly, lambda x: np.sin(190 * x[:, 0]), x) < 2e-3


@pytest.mark.parametrize("is_traced", [False, True])
def test_heavy_samples_do_not_drown_the_others(is_traced, rng):
    """The last term is all but switched off, by a penalty that is heavier still."""
    t, truth = rng.uniform(-1, 1, (40, 1)), np.array([1, -2, 3, 0])
    y = np.polynomial.chebyshev.chebval(t[:, 0], np.r_[0, truth])
    samples = t, y[:, None], np.r_[np.ones(38), 1e26, 3e26]
    penalty = Triangle(np.diag([1e-16, 0, 0, 0, 1e18]), np.zeros((5, 1)), np.full(1, 1e-16))

    def terms_at(t):
        return basis.chebyshev(4, t)[0]

    if is_traced:
        triangle = jax.jit(lambda samples: reduce_samples(terms_at, 5, samples, penalty))(samples)
    else:
        triangle = merge_on_host(penalty, reduce_samples_on_host(terms_at, 5, samples))
    close(np.linalg.solve(triangle.matrix, triangle.rhs)[1:, 0], truth, 1e-12)
