"""The parts of the least-squares core give SciPy's numbers, on NumPy arrays and on JAX's."""

import jax
import numpy as np
import pytest
import scipy.linalg

from jaxreg._constraints.impose import enforce
from jaxreg._core import lapack
from jaxreg._least_squares import nested
from jaxreg._least_squares.factor import Kronecker, Triangular, solve_gram
from jaxreg._least_squares.triangle import (
    Triangle,
    merge,
    merge_on_host,
    triangularise,
    triangularise_on_host,
)
from tests.truth import close


@pytest.fixture(params=["host", "traced"])
def mode(request):
    return request.param


@pytest.fixture
def reduce(mode):
    return triangularise_on_host if mode == "host" else triangularise


@pytest.fixture
def run(mode, compilations):
    """Calls a function under jit, or on the host, where it must compile nothing."""

    def on_host(f, *args):
        result = f(*args)
        assert not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(result))
        assert compilations == []
        return result

    return on_host if mode == "host" else lambda f, *args: jax.jit(f)(*args)


def rows(matrix, rhs):
    return Triangle(matrix, rhs, np.zeros(rhs.shape[1]))


@pytest.mark.parametrize("lower", [False, True])
def test_triangular_solves_on_the_host_read_one_triangle(lower, rng):
    matrix, rhs = rng.normal(size=(101, 101)) + 20 * np.eye(101), rng.normal(size=(101, 3))
    for transpose in (False, True):
        expected = scipy.linalg.solve_triangular(matrix, rhs, lower=lower, trans=int(transpose))
        close(
            lapack.solve_triangular(matrix, rhs, lower=lower, transpose=transpose), expected, 1e-14
        )
    triangle = np.tril(matrix) if lower else np.triu(matrix)
    close(lapack.invert_triangular(matrix, lower=lower), scipy.linalg.inv(triangle), 1e-14)


def test_one_triangle_gives_the_fits_of_all_leading_terms(run, reduce, mode, rng):
    join = merge_on_host if mode == "host" else merge
    matrix, y, sizes = rng.normal(size=(40, 9)), rng.normal(size=(40, 2)), np.array([1, 4, 9])

    def fits(matrix, y):
        triangle = join(reduce(rows(matrix[:5], y[:5])), rows(matrix[5:], y[5:]))
        z = nested.truncated(triangle.rhs, np.arange(9)[:, None] < sizes[None])
        return nested.series_of(triangle.factor, z), triangle.rest

    series, rest = run(fits, matrix, y)
    for fit, size in enumerate(sizes):
        expected, squares, *_ = scipy.linalg.lstsq(matrix[:, :size], y)
        close(series[:, fit], np.pad(expected, [(0, 9 - size), (0, 0)]), 1e-13)
    close(rest, np.sqrt(squares), 1e-13)


def test_a_heavy_last_row_does_not_drown_the_light_ones(run, reduce, rng):
    matrix, truth = rng.normal(size=(20, 5)), rng.normal(size=(5, 1))
    matrix[-1] *= 1e13

    def solve(matrix, y):
        triangle = reduce(rows(matrix, y))
        return triangle.factor.backward(triangle.rhs)

    close(run(solve, matrix, matrix @ truth), truth, 1e-13)


def test_leading_conditions_enclose_the_true_ones(run):
    matrix = np.polynomial.chebyshev.chebvander(np.linspace(-1, 0.2, 50), 11)
    exact = np.array([np.linalg.cond(matrix[:, :size]) for size in range(1, 13)])
    low, high = run(lambda upper: Triangular(upper.T).leading_conditions(), np.linalg.qr(matrix).R)
    assert (exact / 4 <= low).all()
    assert (low <= 1.001 * exact).all()
    assert (low <= high).all()
    assert (high <= 2 * exact).all()


def test_a_kronecker_factor_inverts_the_gram_matrix_of_a_grid(run, rng):
    axes, rhs = [rng.normal(size=(9, n)) for n in (3, 4)], rng.normal(size=(3, 4, 2))
    lowers = [np.linalg.cholesky(axis.T @ axis) for axis in axes]
    found = run(lambda lowers, b: solve_gram(Kronecker([*map(Triangular, lowers)]), b), lowers, rhs)
    matrix = np.kron(*axes)
    close(found.reshape(12, 2), scipy.linalg.solve(matrix.T @ matrix, rhs.reshape(12, 2)), 1e-13)


def test_constraints_against_lapack(run, reduce, rng):
    matrix, y = rng.normal(size=(30, 6)), rng.normal(size=(30, 1))
    pins, targets = rng.normal(size=(2, 6)), rng.normal(size=(2, 1))

    def solve(matrix, y, pins, targets):
        triangle = reduce(rows(matrix, y))
        free = triangle.factor.backward(triangle.rhs)
        factor = triangle.factor
        return enforce(pins, targets, factor, lambda b: solve_gram(factor, b), free)

    expected = scipy.linalg.lapack.dgglse(matrix, pins, y[:, 0], targets[:, 0])[3]
    close(run(solve, matrix, y, pins, targets)[:, 0], expected, 1e-13)
