"""Blended pieces: against the definition in NumPy, finite differences and known functions."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
from numpy.polynomial import chebyshev

import jaxreg
from tests.interpolants import interpolant
from tests.releases import DATA
from tests.truth import central_difference, close, f1

COUNT = 4096


def cone(x):
    """Its tip lies on a corner, so the leaves along two faces differ by a factor of 2^13."""
    return np.hypot(x[..., 0], 2 * x[..., 1] + x[..., 0]) + np.sin(3 * x[..., 0])


def crease(x):
    """A kink that crosses faces, and passes the corners of large leaves."""
    return np.abs(x[..., 0] - 0.6 * x[..., 1] ** 2 - 0.13)


def wave(x):
    return np.sin(7 * x[..., 0] + 0.4) * np.exp(x[..., 0])


def near_faces(smooth, rng, count=COUNT):
    """Points in and next to the ramps, many of them at corners and T-junctions."""
    tree = jax.device_get(smooth._tree)
    leaf = rng.choice(np.flatnonzero(tree.child == 0), count)[:, None]
    side, axis = rng.integers(2, size=(count, smooth.dim)), np.arange(smooth.dim)
    ramps = np.asarray(smooth._extras["ramps"])[leaf, side, axis]
    near = tree.bounds[leaf, side, axis] + ramps * rng.uniform(-1.2, 1.2, ramps.shape)
    inside = rng.uniform(tree.bounds[leaf, 0, axis], tree.bounds[leaf, 1, axis])
    return np.clip(np.where(rng.random(ramps.shape) < 0.7, near, inside), *tree.bounds[0])


def by_definition(smooth, x):
    """The weighted mean of all leaves, with no search for those that count."""
    tree, pool, ramps = jax.device_get((smooth._tree, smooth._pool, smooth._extras["ramps"]))
    total, weights = np.zeros((2, len(x)))
    for leaf in np.flatnonzero(tree.child == 0):
        inward = (x[:, None] - tree.bounds[leaf]) * [[1], [-1]] / ramps[leaf]
        s = np.where(tree.bounds[leaf] == tree.bounds[0], 1, np.clip((1 + inward) / 2, 0, 1))
        weight = (10 * s**3 - 15 * s**4 + 6 * s**5).prod(axis=(1, 2))
        slots, (lower, upper) = tree.offset[leaf] + np.arange(tree.size[leaf]), tree.window[leaf]
        t = (2 * x[weight > 0] - lower - upper) / (upper - lower)
        pairs = zip(t.T, tree.exponents[slots].T, strict=True)
        terms = np.prod([chebyshev.chebvander(a, n.max())[:, n] for a, n in pairs], axis=0)
        total[weight > 0] += weight[weight > 0] * (terms @ pool[slots])
        weights += weight
    return total / weights


def scrambled(smooth):
    """The same ramps between unrelated pieces, so that any missing leaf shows."""
    return smooth._with(pool=np.random.default_rng(0).normal(size=smooth._pool.shape))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "tol", "depth"), [(f1, 1e-5, 9), (cone, 1e-5, 40), (crease, 1e-5, 6)]
)
def test_the_blend_is_the_weighted_mean_and_keeps_the_error(f, tol, depth, rng):
    model = interpolant(f, 2, tol, depth=depth)
    smooth = model.smooth()
    x = near_faces(smooth, rng)
    close(scrambled(smooth)(x), by_definition(scrambled(smooth), x), 1e-11)
    points = [near_faces(smooth, rng) for _ in range(30)]  # The errors have narrow peaks.
    before, after = (max(np.abs(g(x) - f(x)).max() for x in points) for g in (model, smooth))
    assert after <= 1.05 * before
    assert (smooth.converged, smooth.error_estimate) == (model.converged, model.error_estimate)
    assert smooth.smooth() is smooth


@pytest.mark.slow
def test_corners_in_three_dimensions(rng):
    smooth = interpolant(lambda x: 1 / (4.5 + x @ [1, 1.3, 1.7]), 3, 3e-3).smooth()
    x = near_faces(smooth, rng, 1000)
    assert smooth.num_leaves > 8
    close(scrambled(smooth)(x), by_definition(scrambled(smooth), x), 1e-11)


@pytest.mark.slow
def test_two_derivatives_are_continuous_and_right(rng):
    """Central differences straddle the faces and the ends of ramps, where any jump would show."""
    smooth = scrambled(interpolant(f1, 2, 1e-5, depth=3).smooth())
    x, direction = near_faces(smooth, rng), np.array([0.6, 0.8])
    x[::2, 0] = rng.choice(np.unique(smooth.boxes[0]), COUNT // 2)
    x[::3, 1] = rng.choice(np.unique(smooth.boxes[0]), len(x[::3]))

    def slopes(f):
        return lambda x: jax.jvp(f, (x,), (np.broadcast_to(direction, x.shape),))[1]

    first, second = slopes(smooth), slopes(slopes(smooth))
    close(first(x), central_difference(smooth, x, direction, 1e-8), 1e-7)
    close(second(x), central_difference(first, x, direction, 1e-8), 1e-4)
    close(second(x + 1e-11 * direction), second(x - 1e-11 * direction), 1e-6)


@pytest.mark.slow
def test_grids_loops_merging_and_the_outside_see_the_blend(rng):
    smooth = scrambled(interpolant(f1, 2, 1e-5).smooth())
    x = near_faces(smooth, rng)
    grid = jaxreg.Grid(*x[:192].T)
    rows = np.asarray(grid.points).reshape(-1, COUNT, 2)
    close(smooth(grid).ravel(), np.concatenate([smooth(part) for part in rows]), 1e-12)
    slope = smooth.diff((0, 1))
    close(slope(grid).ravel()[:COUNT], slope(rows[0]), 1e-11)
    close(jax.lax.map(smooth, x[:50]), by_definition(smooth, x[:50]), 1e-11)
    beyond = np.c_[x[:, 0], np.full(COUNT, 1.5)]
    close(smooth(beyond, outside="constant"), by_definition(smooth, beyond.clip(-1, 1)), 1e-11)
    mixed = jax.vmap(jax.hessian(smooth))(x[:64])[:, 0, 1]
    close(smooth.diff((1, 1))(x[:64]), mixed, 1e-12)
    merged = smooth.merge(2)  # Its nodes lie on faces.
    close(merged.coefficients("lagrange"), by_definition(smooth, np.asarray(merged.nodes)), 1e-11)


@pytest.mark.slow
def test_the_gradient_in_the_coefficients(rng):
    smooth = interpolant(wave, 1, 1e-4).smooth()
    x, other = near_faces(smooth, rng), scrambled(smooth)
    gradient = jax.grad(lambda pool: smooth._with(pool=pool)(x[:, 0]) @ x[:, 0])(smooth._pool)
    close(gradient @ other._pool, by_definition(other, x) @ x[:, 0], 1e-11)


def test_a_root_singularity_with_leaves_of_all_sizes(rng):
    model = interpolant(lambda x: np.sqrt(x[..., 0]), 1, 1e-6, (0, 1))
    smooth = model.smooth()
    x = near_faces(smooth, rng)[:, 0]
    x = np.maximum(x, 1e-9)
    assert np.asarray(model.boxes[1]).min() < 1e-7
    assert np.abs(smooth(x) - np.sqrt(x)).max() <= 1.05 * np.abs(model(x) - np.sqrt(x)).max()
    close(smooth(x), by_definition(smooth, x[:, None]), 1e-14)


@pytest.mark.parametrize("tol", [1e-3, 1e-9])
def test_a_kink_on_a_face_is_rounded_within_the_tolerance(tol, rng):
    smooth = interpolant(lambda x: np.abs(x[..., 0]), 1, tol).smooth()
    x = near_faces(smooth, rng)[:, 0]
    error = np.abs(smooth(x) - np.abs(x)).max()
    assert tol / 100 < error <= smooth.error_estimate <= tol / 20
    assert smooth.converged


def test_a_jump_on_a_face_stays_steep_and_is_reported():
    smooth = interpolant(lambda x: np.sign(x[..., 0]), 1, 1e-6).smooth()
    x = np.resize([-1e-9, 0, 1e-9], COUNT)
    close(smooth(x), np.sign(x), 1e-14)
    close(smooth.error_estimate, 1, 1e-12)
    assert not smooth.converged


@pytest.mark.slow
def test_a_kink_narrows_only_its_own_face():
    smooth = interpolant(lambda x: np.abs(x[..., 0]) + np.sin(5 * x[..., 1]), 2, 1e-5).smooth()
    ramps = np.asarray(smooth._extras["ramps"])[smooth._tree.child == 0]
    assert ramps[..., 0].min() < 1e-5 < 1e-4 < ramps[..., 1].min()


@pytest.mark.slow
def test_roots_extrema_and_integrals_in_one_variable():
    """The level and the lowest point of the second output lie within a ramp."""

    def f(x):
        return np.stack([wave(x) - wave(np.array([1e-4])), np.cosh(9 * x[..., 0] - 1e-3) - 2], -1)

    smooth = interpolant(f, 1, 0.03).smooth()
    t = np.linspace(-1, 1, COUNT)
    values, roots = np.asarray(smooth(t)), np.asarray(smooth.roots())
    for output in range(2):
        crossings = np.flatnonzero(np.diff(np.sign(values[:, output])))
        g = lambda x, output=output: smooth(np.full(COUNT, x))[0, output]  # noqa: E731
        expected = [scipy.optimize.brentq(g, t[i], t[i + 1], xtol=1e-14) for i in crossings]
        close(roots[: len(expected), output], expected, 1e-11)
        assert np.isnan(roots[len(expected) :, output]).all()
    point, value = smooth.minimum()
    assert abs(point[1]) < 1e-3
    close(np.diagonal(smooth(np.resize(point, COUNT))[:2]), value, 1e-12)
    assert (value <= np.minimum(values, smooth(t / 300)).min(axis=0) + 1e-12).all()
    difference = smooth.integrate() - scipy.integrate.simpson(values, x=t, axis=0)
    assert np.abs(difference).max() < 1e-3 * smooth.error_estimate


@pytest.mark.slow
def test_the_integral_of_a_derivative_climbs_the_gaps():
    smooth = scrambled(interpolant(f1, 2, 1e-5, depth=1).smooth())
    corners = by_definition(smooth, np.array([[-0.7, -0.4], [0.3, 0.9], [-0.7, 0.9], [0.3, -0.4]]))
    integral = smooth.diff((1, 1)).integrate(([-0.7, -0.4], [0.3, 0.9]))
    close(integral, corners @ [1, 1, -1, -1], 1e-12)


@pytest.mark.slow
def test_a_minimum_on_a_corner(rng):
    smooth = interpolant(lambda x: -1 / (1 + 9 * np.square(x - 1e-4).sum(-1)), 2, 1e-2).smooth()
    point, value = smooth.minimum()
    close(value, by_definition(smooth, np.asarray(point)[None])[0], 1e-13)
    assert value <= by_definition(smooth, rng.normal(0, 2e-3, (COUNT, 2))).min() + 1e-13


def released(name):
    """A fit to |x - 1| + x^2 at 64 points of [0, 2], as an earlier release pickled it."""
    records = pickle.loads((DATA / "objects-2b19b78.pickle").read_bytes())
    return pickle.loads(records[name]["pickle"])


@pytest.mark.slow
def test_a_noisy_fit_keeps_its_rms_error():
    model = released("shrunk piecewise")
    smooth, x = model.smooth(), np.linspace(0, 2, COUNT)[:, None]
    truth = np.abs(x[:, 0] - 1) + x[:, 0] ** 2
    assert np.std(smooth(x) - truth) <= 1.05 * np.std(model(x) - truth)
    assert smooth.error_estimate == model.error_estimate
    close(smooth(x), by_definition(smooth, x), 1e-14)


@pytest.mark.slow
def test_a_refit_keeps_the_ramps_and_measures_what_they_add(rng):
    smooth, t = released("piecewise").smooth(), np.linspace(0, 2, 64)[:, None]
    steeper = smooth.refit(t, 1000 * np.abs(t[:, 0] - 1))
    x = near_faces(smooth, rng)
    close(steeper._extras["ramps"], smooth._extras["ramps"], 0)
    close(np.abs(steeper(x) - 1000 * np.abs(x[:, 0] - 1)).max(), steeper.error_estimate, 0.01)
    assert smooth.converged
    assert not steeper.converged


@pytest.mark.slow
def test_batches_float32_and_blended_derivatives(rng):
    models = [interpolant(wave, 1, tol) for tol in (1e-2, 1e-6)]
    x = near_faces(models[0].smooth(), rng)[:, 0]
    batch = jax.tree.map(lambda *a: jnp.stack(a), *models).smooth()
    close(batch(x), [model.smooth()(x) for model in models], 1e-14)
    slope = models[1].diff(1).smooth()  # It has two continuous derivatives of its own.
    close(slope.diff(2)(np.array([-1e-13])), slope.diff(2)(np.array([1e-13])), 1e-8)
    close(slope(x), central_difference(wave, x[:, None], 1), 1e-5)
    with jax.enable_x64(False):
        single = jax.device_put(models[1]).smooth()
        assert single(x).dtype == np.float32
        close(single(x), wave(x[:, None]), 3e-6)


@pytest.mark.slow
def test_a_file_of_version_3_stays_readable():
    """It is 1 plus the slope of a blend of |x|, at tolerance 1e-3. Never regenerate it."""
    slope = jaxreg.load(DATA / "piecewise-v3.jaxreg")
    # The blend is x (2 r - 1) on the ramp r, which halfway up has r = 459/512 and x r' = 135/512.
    halfway = slope._extras["ramps"][1, 1, 0] / 2
    close(slope(np.array([-0.5, 0, halfway, 0.5])), [0, 1, (459 + 135) / 256, 2], 1e-12)


@pytest.mark.slow
def test_no_points_and_any_number_of_them():
    smooth = interpolant(wave, 1, 1e-4).smooth()
    assert smooth(np.zeros(0)).shape == (0,)
    points = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), np.float64)
    exported = jax.export.export(jax.jit(smooth), platforms=["cpu", "cuda"])(points)
    assert exported.out_avals[0].shape == points.shape


def test_files_and_pickles_keep_the_blend(rng, tmp_path):
    smooth = scrambled(interpolant(wave, 1, 1e-4).smooth())
    x = near_faces(smooth, rng)[:, 0]
    jaxreg.save(tmp_path / "model", smooth)
    for copy in jaxreg.load(tmp_path / "model"), pickle.loads(pickle.dumps(smooth)):
        close(copy(x), smooth(x), 0)
    jaxreg.save(tmp_path / "model", smooth._with(extras={"ramps": -smooth._extras["ramps"]}))
    with pytest.raises(ValueError, match=r"damaged.*ramps"):
        jaxreg.load(tmp_path / "model")
