"""Every fitting function and model under compositions of JAX's transformations.

Each case is a function of one number, which moves points, values and weights alike. The truth is
the plain call, and finite differences of plain calls. The derivatives of `fit_bayesian` hold its
prior fixed, so their truth is another; see tests/bayes/test_transforms.py. All are traced with
JAX's check for leaked tracers on.
"""

import contextlib
import functools
import gc
import warnings
import zlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, PartitionSpec

import jaxreg
from jaxreg import diagnostics
from tests.compiling import quick_jit
from tests.truth import close

T = np.linspace(-1, 1, 100)
X, MOVE = np.random.default_rng(0).uniform(-1, 1, (2, 40, 2))
MANY = np.random.default_rng(1).uniform(-1, 1, 150_001)
AT = np.array([[0.3, -0.2], [0.1, 0.6]])


def samples(s):
    x = X + 0.02 * s * MOVE
    return x, jnp.sin(s * x[:, 0]) + x[:, 1] ** 2 * x[:, 0]


def weights(s):
    return 1 + (s * X[:, 0]) ** 2


def on_grid(s):
    grid = jaxreg.Grid(T[::12] * s, T[::20])
    return grid, jnp.sin(s * grid.points.sum(axis=-1))


def squares(values):
    return jnp.square(values).sum()


@functools.cache
def pieces():
    with warnings.catch_warnings(action="ignore"):  # Any partition will do.
        return jaxreg.fit_adaptive(T, np.abs(T), 1e-2, max_degree=3, max_depth=2)


def algebra(s):
    poly = jaxreg.interpolate(lambda x: jnp.exp(s * x[:, 0] * x[:, 1]), 2, 3, domain=(-1, s))
    product = (poly * poly).diff((1, 0))
    values = poly(3 * s * AT, outside="linear").sum()  # one point inside, and one beyond
    return product.integrate((s, 0.0)) + squares(product.coefficients("legendre")) + values


def in_chunks(s):
    x = MANY + 0.1 * s * MANY**2
    return squares(jaxreg.fit(x, jnp.sin(s * x), 3)(s * x)) / len(x)


def statistics(s):
    x, y = samples(s)
    spread = diagnostics.standard_error(x, y, 1, AT, weights=weights(s))
    return squares(spread) + squares(diagnostics.leave_one_out(x, y, 1))


def adaptive(s):
    y = s * s * np.abs(T) + 1e-4 * jnp.sin(s * T)
    return squares(jaxreg.fit_adaptive(T, y, 1e-2, max_degree=3, max_depth=2)(s * T[::9]))


def with_slopes(s):
    x, y = samples(s)
    return squares(jaxreg.fit(x, y, 2, gradients=jnp.cos(s * x), weights=weights(s))(AT))


def robust(s):
    x, y = samples(s)
    y = y + 9.0 * (np.arange(40) % 9 == 0)
    poly, info = jaxreg.fit(x, y, 1, loss="huber", through=(s * AT[0], s), full=True)
    return squares(poly(AT)) + info.scale + squares(info.robust_weights)


def rising(s):
    """The slope touches its bound at a point that moves."""
    x = T[::4] + 0.02 * s * MOVE[:25, 0]
    steep = jaxreg.Constraint(1, lower=s / 9)
    return squares(jaxreg.fit(x, (s * x - 0.1) ** 3 - x / 3, 3, constraints=[steep])(AT[0]))


def roots(s):
    poly = jaxreg.interpolate(lambda x: jnp.sin(3 * s * x[:, 0]) - 0.3, 1, 7, domain=(0, s))
    return squares(poly.roots()[:2]) + sum(map(squares, poly.antiderivative(1).maximum()))


def extremum(s):
    poly = jaxreg.interpolate(lambda x: jnp.cosh(x[:, 0] - s * x[:, 1] / 3) + s * x[:, 1], 2, 3)
    point, value = poly.minimum()
    return squares(point) + value


def piece_features(s):
    model = pieces().refit(T, jnp.sin(2 * s * T) - 0.4)
    return squares(model.roots()[:1]) + sum(map(squares, model.maximum()))


@functools.cache
def table():
    return jaxreg.approximate(lambda x: np.abs(x[:, 0]) ** 3, 1, 1e-6)


def resampled(s):
    return squares(table().resample(lambda x: jnp.sin(s * x[:, 0]))(s * T[::9] / 2))


@functools.cache
def blended_table():
    return table().smooth()


def blended(s):
    """Two points lie on the ramp at 0, across which the new pieces differ."""
    model = blended_table().resample(lambda x: jnp.exp(s * x[:, 0]))
    return squares((s * model - s)(s * np.array([-2e-3, 5e-3, 0.4])))


CASES = {
    "through": lambda s: squares(jaxreg.fit(*samples(s), 2, through=(s * AT, s * AT[0]))(X)),
    "constraints": rising,
    "gradients": with_slopes,
    "huber": robust,
    "roots": roots,
    "extremum": extremum,
    "fit": lambda s: squares(jaxreg.fit(*samples(s), 2, weights=weights(s), ridge=s / 9)(AT)),
    "qr": lambda s: squares(jaxreg.fit(*samples(s), 2, solver="qr")(AT)),
    "lstsq": lambda s: squares(jaxreg.fit(*samples(s), 2, solver="lstsq")(AT)),
    "chunks": in_chunks,
    "grid": lambda s: squares(jaxreg.fit(*on_grid(s), 2)(AT)),
    "algebra": algebra,
    "statistics": statistics,
    "condition": lambda s: diagnostics.condition_number(samples(s)[0], 1),
    "adaptive": adaptive,
    "refit": lambda s: squares(pieces().refit(T, jnp.sin(s * T))(T)),
    "resample": resampled,
    "blend": blended,
    "piece algebra": lambda s: squares((s * table().diff(1) - s * s).antiderivative()(s * AT[0])),
    "piece features": piece_features,
    "pieces": lambda s: squares(pieces()(s * T[::9] / 2)) + pieces().integrate((0.1, s / 2)),
}


def sharded(f):
    """A mesh of one device is enough for JAX to check which values vary over it."""
    mesh = jax.make_mesh((1,), ("i",), (AxisType.Auto,), devices=jax.devices()[:1])
    rows = PartitionSpec("i")
    mapped = jax.shard_map(lambda s: f(s[0])[None], mesh=mesh, in_specs=rows, out_specs=rows)
    return lambda s: mapped(s[None])[0]


WRAPPERS = {
    "jit": jax.jit,
    "vmap": lambda f: lambda s: jax.vmap(f)(jnp.stack([s - 0.01, s]))[1],
    "scan": lambda f: lambda s: jax.lax.map(f, jnp.stack([s - 0.01, s]))[1],
    "checkpoint": jax.checkpoint,
    "shard_map": sharded,
}
DERIVATIVES = {
    "forward": lambda f: lambda s: jax.jvp(f, (s,), (jnp.ones_like(s),))[1],
    "reverse": jax.grad,
}


def compositions(name):
    """Innermost first. Together they use every wrapper, and scan meets reverse mode first."""
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    others = rng.permutation(["jit", "vmap", "checkpoint", "shard_map"]).tolist()
    first, second = rng.choice(list(DERIVATIVES), 2).tolist()
    yield "scan", "reverse", first
    yield tuple(rng.permutation([*others, second]).tolist())


def truth(f, s, order, step=2e-3):
    """Central differences of fourth order."""
    stencil = [[0, 0, 12, 0, 0], [1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]][order]
    return np.dot(stencil, [f(s + k * step) for k in range(-2, 3)]) / (12 * step**order)


@contextlib.contextmanager
def no_leaks():
    """JAX's check collects garbage after each trace; sparing older objects makes it cheap."""
    gc.freeze()
    try:
        with jax.checking_leaks():
            yield
    finally:
        gc.unfreeze()


def test_the_check_of_leaks_sees_one():
    kept = []
    with pytest.raises(Exception, match="Leaked trace"), no_leaks():
        jax.jit(lambda s: kept.append(s)).trace(1.0)


def check(f, steps, s=1.1):
    expected = truth(f, s, sum(step in DERIVATIVES for step in steps))
    for step in steps:
        f = (WRAPPERS | DERIVATIVES)[step](f)
    with no_leaks():
        traced = quick_jit(f).trace(s)
    close(traced.lower().compile()(s), expected, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "steps"),
    [pytest.param(n, s, id=f"{n}: {'-'.join(s)}") for n in CASES for s in compositions(n)],
)
def test_against_finite_differences(name, steps):
    check(CASES[name], steps)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fit", "grid", "refit"])
def test_second_derivatives_taken_inside_a_loop(name):
    check(CASES[name], ("reverse", "reverse" if name == "grid" else "forward", "scan"))


def streamed(s):
    state = jaxreg.Accumulator.start(2, 2, domain=(-2, 2))
    return squares(state.add(*samples(s), weights(s)).forget(s).solve(ridge=0.1)(AT))


@pytest.mark.slow
def test_an_accumulator_composes():
    check(streamed, tuple(WRAPPERS))
    check(streamed, ("reverse", "scan", "vmap"))


@pytest.mark.slow
def test_a_bayesian_fit_composes():
    check(lambda s: squares(jaxreg.fit_bayesian(*samples(s), 2)(AT)), tuple(WRAPPERS))


@pytest.mark.slow
def test_draws_from_a_posterior_compose():
    posterior = jaxreg.fit_bayesian(*samples(1.0), 2, full=True)[1]

    def drawn(s):
        moved = jax.tree.map(lambda a: s * a if a.dtype.kind == "f" else a, posterior)
        return squares(moved.sample(jax.random.key(0), 2).chebyshev)

    check(drawn, ("reverse", *WRAPPERS))


@pytest.mark.parametrize("name", ["fit", "grid", "algebra", "statistics", "refit", "adaptive"])
@pytest.mark.slow
def test_an_empty_batch(name):
    CASES[name](1.1)
    assert jax.jit(jax.vmap(CASES[name]))(np.zeros(0)).shape == (0,)


@pytest.mark.parametrize("name", ["fit", "grid"])
@pytest.mark.slow
def test_shared_points_with_sharded_values(name):
    x, y = samples(1.0) if name == "fit" else on_grid(1.0)
    check(lambda s: squares(jaxreg.fit(x, s * y, 2)(AT)), ["shard_map"])


@pytest.mark.slow
def test_no_nan_appears_on_the_way_to_the_careful_route():
    x = np.linspace(0, 0.2, 40)
    with jax.debug_nans():
        poly, info = jaxreg.fit(x, np.exp(x), 8, domain=(-1, 1), full=True)
        assert info.route == "qr"
        close(poly(x), np.exp(x), 1e-13)


@pytest.mark.parametrize("kind", ["polynomial", "piecewise", "grid", "two axes"])
@pytest.mark.slow
def test_export_with_any_number_of_points(kind, rng):
    model = pieces() if kind == "piecewise" else jaxreg.fit(*samples(1.0), 2)
    f, spec, shapes = model, "n, 2", [(1, 2), (7, 2), (60_001, 2)]
    if kind == "piecewise":
        spec, shapes = "n", [(1,), (7,), (200_001,)]
    elif kind == "two axes":
        spec, shapes = "m, n, 2", [(3, 5, 2)]
    elif kind == "grid":
        f, spec, shapes = lambda axis: model(jaxreg.Grid(axis, axis)), "n", [(9,)]
    argument = jax.ShapeDtypeStruct(jax.export.symbolic_shape(spec), np.float64)
    exported = jax.export.export(jax.jit(f))(argument)
    for shape in shapes:
        x = rng.uniform(-1, 1, shape)
        close(exported.call(x), f(x), 1e-14)
