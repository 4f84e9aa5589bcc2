"""Models beyond their domains, against formulas worked out by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial.polynomial import polyder, polyval2d

import jaxreg
from tests.truth import ROOT, central_difference, close

WAYS = ["linear", "constant", "nan"]
BOX = np.array([[0.0, 0.0], [2.0, 3.0]])
# Inside, on faces, at a corner, beyond faces and corners, and where any square overflows.
AXES = np.array([-1e200, 0.0, 0.7, 2.5]), np.array([-1.0, 1.3, 3.0, 1e160])
POINTS = np.stack(np.meshgrid(*AXES, indexing="ij"), axis=-1).reshape(-1, 2)
# Tables of monomial coefficients, with [i, j] for a^i b^j.
TABLE = np.array([[1.0, -2, 0.5], [3, 1, -1], [0.25, 2, 1.5]])


def polynomial(table=TABLE, box=BOX):
    return jaxreg.Polynomial(
        table.T.ravel(), jaxreg.index_set(2, 2, np.inf), "monomial", domain=box
    )


def smooth(x, *axes, table=TABLE):
    """The polynomial of a table, differentiated along each of the axes."""
    for axis in axes:
        table = polyder(table, axis=axis)
    return polyval2d(*x.T, table)


def kinked(x, *axes):
    """The same for ``|a - 1| b^2 + a b``."""
    bend = smooth(x, *axes, table=np.array([[0, 0, -1], [0, 0, 1]]))
    return np.sign(x[:, 0] - 1) * bend + smooth(x, *axes, table=np.array([[0, 0], [0, 1]]))


def model_and_truth(kind):
    if kind == "polynomial":
        return polynomial(), smooth
    pieces = jaxreg.load(ROOT / "tests" / "data" / "piecewise-v1.jaxreg")
    if kind == "piecewise":
        return pieces, kinked
    return pieces.diff((0, 1)), lambda x, *axes: kinked(x, 1, *axes)


def expected(f, outside, x=POINTS, box=BOX):
    nearest = np.clip(x, *box)
    if outside == "linear":
        return f(nearest) + sum(f(nearest, i) * (x - nearest)[:, i] for i in (0, 1))
    if outside == "constant":
        return f(nearest)
    return np.where((x == nearest).all(axis=1), f(nearest), np.nan)


def expected_slopes(f, outside):
    nearest = np.clip(POINTS, *BOX)
    steps = POINTS - nearest
    slopes = np.stack([f(nearest, i) for i in (0, 1)], axis=1)
    if outside == "constant":
        return slopes * (steps == 0)
    if outside == "nan":
        return slopes * (steps == 0).all(axis=1, keepdims=True)
    # Along a face, the slope across it changes too.
    return slopes + (steps == 0) * steps[:, ::-1] * f(nearest, 0, 1)[:, None]


def agree(actual, wanted, outside):
    """Each point by itself: a line multiplies the rounding of its slope by the distance."""
    distance = np.abs(POINTS - np.clip(POINTS, *BOX)).sum(axis=1) if outside == "linear" else 0
    assert actual.shape == wanted.shape
    assert np.array_equal(np.isnan(actual), np.isnan(wanted))
    error = np.nan_to_num(np.abs(np.asarray(actual) - wanted), posinf=np.inf)
    assert (error.reshape(len(POINTS), -1).max(axis=1) <= 1e-11 * (1 + distance)).all()


@pytest.mark.parametrize("outside", WAYS)
def test_values(outside):
    agree(polynomial()(POINTS, outside=outside), expected(smooth, outside), outside)
    assert np.isnan(
        polynomial()(np.tile([[np.nan, 1], [1, np.inf]], (8, 1)), outside=outside)
    ).all()


@pytest.mark.slow
@pytest.mark.parametrize("outside", WAYS)
@pytest.mark.parametrize("kind", ["polynomial", "piecewise", "derivative"])
def test_slopes_at_points_and_on_a_grid(kind, outside):
    model, truth = model_and_truth(kind)

    def total(x):
        values = model(x, outside=outside)
        return jnp.nansum(values), values

    slopes, values = jax.jit(jax.grad(total, has_aux=True))(POINTS)
    agree(values, expected(truth, outside), outside)
    agree(slopes, expected_slopes(truth, outside), outside)
    if kind != "derivative":
        grid = jaxreg.Grid(*AXES)
        agree(model(grid, outside=outside).ravel(), expected(truth, outside), outside)


@pytest.mark.slow
def test_a_grid_large_enough_to_be_filled_leaf_by_leaf():
    model, truth = model_and_truth("piecewise")
    grid = jaxreg.Grid(np.linspace(3, -1, 32), np.linspace(-2, 5, 32))
    wanted = expected(truth, "linear", np.reshape(grid.points, (-1, 2)))
    close(model(grid, outside="linear").ravel(), wanted, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("outside", WAYS)
def test_a_masked_loss_has_the_gradient_of_finite_differences(outside, rng):
    """In the coefficients and the domain, through a square whose derivative is NaN where masked."""
    x = np.vstack([rng.uniform(-2, 5, (13, 2)), [[1, 1], [1, 1e100], [np.nan, 0]]])
    scale = 1 + np.abs(np.nan_to_num(x)).max(axis=1)

    def loss(numbers):
        model = polynomial(numbers[:9].reshape(3, 3), numbers[9:].reshape(2, 2))
        return jnp.nansum((model(x, outside=outside) / scale) ** 2)

    def true_loss(numbers):
        def f(x, *axes):
            return smooth(x, *axes, table=numbers[:9].reshape(3, 3))

        return np.nansum((expected(f, outside, x, numbers[9:].reshape(2, 2)) / scale) ** 2)

    numbers = np.r_[TABLE.ravel(), BOX.ravel()]
    wanted = [central_difference(true_loss, numbers, direction) for direction in np.eye(13)]
    close(jax.jit(jax.grad(loss))(numbers), wanted, 1e-7)


@pytest.mark.slow
def test_a_batch_of_complex_models_with_their_own_domains():
    table = TABLE * (1 + 2j)
    boxes = np.stack([BOX, BOX / 2])
    batch = jax.vmap(lambda box: polynomial(table, box))(boxes)
    for values, box in zip(batch(POINTS, outside="linear"), boxes, strict=True):
        agree(values, (1 + 2j) * expected(smooth, "linear", box=box), "linear")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["polynomial", "piecewise"])
def test_export_with_any_number_of_points(kind):
    model, truth = model_and_truth(kind)
    points = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n, 2"), np.float64)
    exported = jax.export.export(jax.jit(lambda x: model(x, outside="linear")))(points)
    agree(exported.call(POINTS), expected(truth, "linear"), "linear")


def test_a_face_that_float32_has_moved_is_still_inside():
    line = jaxreg.Polynomial(
        np.float32([0, 1]), jaxreg.index_set(1, 1), "chebyshev", domain=(0, 0.7)
    )
    values = line(np.array([0.7, 0.7001]), outside="nan")
    np.testing.assert_allclose(values, [1, np.nan], 1e-6)


@pytest.mark.parametrize("kind", ["polynomial", "piecewise"])
def test_an_unknown_way_is_refused(kind):
    with pytest.raises(ValueError, match=r"Unknown outside 'clip'.*'constant'"):
        model_and_truth(kind)[0](POINTS, outside="clip")
