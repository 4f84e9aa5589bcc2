"""Draws from a posterior, and posteriors in files, pickles and checkpoints."""

import io
import pickle
import zipfile

import jax
import numpy as np
import pytest

import jaxreg
from tests.releases import AT, DATA, checkpoint
from tests.truth import close, vandermonde

KEY = jax.random.key(0)
COUNT = 4000
# Four standard errors: of a mean in units of the spread, and of the spread relative to itself.
MEAN_ERROR, SPREAD_ERROR = 4 / COUNT**0.5, 4 / (2 * COUNT) ** 0.5


def values(polys, x):
    """A polynomial or a batch of them at points ``(N, dim)``, by NumPy."""
    box = np.asarray(polys.domain).reshape(2, -1, polys.dim)[:, 0]
    matrix = vandermonde(x, polys.index_set.exponents, box)
    axis = len(polys.batch_shape)
    return np.moveaxis(np.tensordot(matrix, np.asarray(polys.chebyshev), (1, axis)), 0, axis)


def check_draws(draws, poly, posterior, x):
    drawn, spread = values(draws, x), np.asarray(posterior.std(x))
    assert (np.abs(drawn.mean(axis=0) - values(poly, x)) < MEAN_ERROR * spread).all()
    assert (np.abs(drawn.std(axis=0) / spread - 1) < SPREAD_ERROR).all()


def curve(count=40):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 2, (count, 1))
    return x, np.sin(3 * x[:, 0]) + rng.normal(0, 0.05, count)


def table():
    """Complex outputs, few enough samples for every widening to count, and three levels."""
    rng = np.random.default_rng(0)
    x = np.c_[rng.uniform(0, 2, 12), np.arange(12) % 3]
    y = np.c_[np.exp(2j * x[:, 0]) + x[:, 1], x.prod(axis=1)] + rng.normal(0, 0.1, (12, 2))
    return x, y


@pytest.fixture(scope="module")
def fitted():
    return jaxreg.fit_bayesian(*curve(), full=True)


@pytest.fixture(scope="module")
def old():
    with open(DATA / "objects-2b19b78.pickle", "rb") as file:
        return pickle.load(file)["posterior"]


def test_draws_have_the_fit_as_their_mean_and_std_as_their_spread(fitted):
    draws = fitted[1].sample(KEY, COUNT)
    assert draws.batch_shape == (COUNT,)
    check_draws(draws, *fitted, np.linspace(-0.1, 2.1, 9)[:, None])
    close(fitted[1].sample(jax.random.PRNGKey(0), COUNT).chebyshev, draws.chebyshev, 0)


@pytest.mark.slow
def test_complex_outputs_between_levels_in_float32(x32, rng):
    poly, posterior = jaxreg.fit_bayesian(*table(), weights=rng.uniform(1, 3, 12), full=True)
    draws = jax.jit(lambda posterior, key: posterior.sample(key, COUNT))(posterior, KEY)
    assert draws.dtype == np.complex64
    x = np.c_[rng.uniform(0, 2, 5), np.linspace(0, 2, 5)]
    check_draws(draws, poly, posterior, x)
    first, second = values(draws, x)[:, 1].T
    correlations = np.corrcoef([first.real, first.imag, second.real]) - np.eye(3)
    assert np.abs(correlations).max() < MEAN_ERROR


@pytest.mark.slow
def test_bands_for_a_slope_and_an_integral_cover_the_truth(rng):
    """Each output is a new experiment. Only the covariance between points gets both right."""
    x, rates = rng.uniform(0, 2, 60), rng.uniform(1, 4, 100)
    y = np.sin(np.outer(x, rates)) + rng.normal(0, 0.1, (60, 100))
    draws = jaxreg.fit_bayesian(x, y, full=True)[1].sample(KEY, 300)
    for drawn, truth in [
        (draws.diff(1)(0.7), rates * np.cos(0.7 * rates)),
        (draws.integrate((0.5, 1.5)), (np.cos(0.5 * rates) - np.cos(1.5 * rates)) / rates),
    ]:
        scores = (np.mean(np.asarray(drawn), axis=0) - truth) / np.std(np.asarray(drawn), axis=0)
        assert 0.7 < np.sqrt(np.mean(scores**2)) < 1.3


@pytest.mark.slow
def test_a_batch_of_traced_fits_draws_independently(tmp_path):
    x, y = curve(12)
    fit = jax.jit(jax.vmap(lambda y: jaxreg.fit_bayesian(x, y, 2, full=True)))
    polys, posteriors = fit(np.stack([y, y]))
    jaxreg.save(tmp_path / "batch", posteriors)
    draws = jaxreg.load(tmp_path / "batch").sample(KEY, COUNT)
    assert draws.batch_shape == (2, COUNT)
    check_draws(*jax.tree.map(lambda a: a[1], (draws, polys, posteriors)), AT)
    assert abs(np.corrcoef(values(draws, AT)[..., 0])[0, 1]) < MEAN_ERROR


@pytest.mark.slow
def test_a_constant_beside_an_output_without_samples():
    x, y = curve()
    with pytest.warns(jaxreg.FitWarning, match="1 of 2 outputs"):
        fit = jaxreg.fit_bayesian(x, np.c_[y, y], 0, weights=np.tile([1, 0], (40, 1)), full=True)
    constants = np.asarray(fit[1].sample(KEY, COUNT).chebyshev)[:, 0]
    assert constants[:, 0].mean() == pytest.approx(y.mean(), abs=0.01)
    assert constants[:, 0].std() == pytest.approx(y.std() / 40**0.5, rel=0.4)
    assert np.isnan(constants[:, 1]).all()


@pytest.mark.parametrize(
    ("key", "count", "error", "message"),
    [
        (0, 5, TypeError, r"jax.random.key\(seed\)"),
        (np.random.default_rng(0), 5, TypeError, "JAX random key"),
        (np.zeros(2), 5, TypeError, "JAX random key"),
        (KEY[None], 5, ValueError, "one key"),
        (KEY, -1, ValueError, "count holds -1"),
        (KEY, 2.5, ValueError, "count holds 2.5"),
        (KEY, (2, 3), ValueError, "one integer"),
        (KEY, 10**9, ValueError, "Draw fewer"),
    ],
)
def test_bad_arguments_are_named(key, count, error, message, fitted):
    with pytest.raises(error, match=message):
        fitted[1].sample(key, count)


def test_a_traced_count_is_refused(fitted):
    with pytest.raises(TypeError, match="static_argnames"):
        jax.jit(fitted[1].sample)(KEY, 5)


def test_files_and_pickles_hold_a_posterior_bit_for_bit(fitted, old, tmp_path):
    x, y = table()
    frame = pytest.importorskip("pandas").DataFrame(x, columns=["a", "b"])
    named = jaxreg.fit_bayesian(frame, y, full=True)[1]
    for posterior in (fitted[1], named, pickle.loads(old["pickle"])):
        jaxreg.save(tmp_path / "posterior", posterior)
        for copy in (jaxreg.load(tmp_path / "posterior"), pickle.loads(pickle.dumps(posterior))):
            assert jax.tree.structure(copy) == jax.tree.structure(posterior)
            for a, b in zip(*map(jax.tree.leaves, (copy, posterior)), strict=True):
                np.testing.assert_array_equal(np.asarray(a), np.asarray(b), strict=True)


def test_the_file_of_version_3_stays_readable():
    """A fit to 1 + 2 a - b with noise 0.01, where b has two levels. Never regenerate it."""
    posterior = jaxreg.load(DATA / "posterior-v3.jaxreg")
    x = np.array([[0.5, 0], [1.5, 1], [1, 0.5]])
    close(posterior.std(x), [0.004488349, 0.003931027, 1.527605791], 1e-7)
    close(posterior.noise, 0.009653444, 1e-7)
    drawn = values(posterior.sample(KEY, COUNT), x)
    assert (np.abs(drawn.mean(axis=0) - (1 + 2 * x[:, 0] - x[:, 1])) < 3 * drawn.std(axis=0)).all()
    assert (np.abs(drawn.std(axis=0) / np.asarray(posterior.std(x)) - 1) < SPREAD_ERROR).all()


@pytest.mark.parametrize(
    ("name", "spoil"),
    [
        ("upper", lambda a: a[:, 1:]),
        ("basis", np.float32),
        ("factors", lambda a: a + 9),
        ("places", lambda a: a - 9),
        ("series", lambda a: a[:, 1:]),
        ("exponents", lambda a: a[::-1]),
        ("output_noise", lambda a: np.zeros(3)),
        ("sway", None),
        ("series", None),
    ],
)
def test_a_file_whose_parts_disagree_is_refused(name, spoil, tmp_path):
    with zipfile.ZipFile(DATA / "posterior-v3.jaxreg") as good:
        members = {member: good.read(member) for member in good.namelist()}
    array = np.load(io.BytesIO(members.pop(f"{name}.npy")))
    with zipfile.ZipFile(tmp_path / "bad", "w") as bad:
        for member, content in members.items():
            bad.writestr(member, content)
        if spoil:
            with bad.open(f"{name}.npy", "w") as stream:
                np.save(stream, spoil(array))
    with pytest.raises(ValueError, match="damaged"):
        jaxreg.load(tmp_path / "bad")


def test_old_pickles_and_checkpoints_have_error_bars_but_no_draws(old):
    """A checkpoint is restored into a new fit, without its last child, as the guide says."""
    x = np.linspace(0, 2, 64)[:, None]
    template = jaxreg.fit_bayesian(x, np.cos(x[:, 0]), 5, full=True)[1]
    template = jax.tree.map_with_path(lambda path, a: None if path[0].key == 3 else a, template)
    saved = old["checkpoint"]
    assert [(p, a.shape, a.dtype) for p, a in checkpoint(template).items()] == [
        (p, a.shape, a.dtype) for p, a in saved.items()
    ]
    restored = jax.tree.unflatten(jax.tree.structure(template), list(saved.values()))
    for posterior in (restored, pickle.loads(old["pickle"])):
        close(posterior.std(AT), old["values"][0], 1e-12)
        with pytest.raises(ValueError, match=r"cannot be sampled.*again"):
            posterior.sample(KEY, 3)
