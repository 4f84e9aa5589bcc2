import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import legendre

import jaxreg
from jaxreg._basis.recurrence import chebyshev_in_blocks
from tests.truth import close, monomials, runge, vandermonde

BASES = ["lagrange", "newton", "chebyshev", "legendre", "monomial"]
A = jaxreg.index_set(3, (5, 3, 4))
DOMAIN = (np.array([-1.0, 0.5, -3.0]), np.array([2.0, 1.5, -1.0]))


@pytest.fixture
def x(rng):
    return rng.uniform(*DOMAIN, (20, 3))


@pytest.fixture
def c(rng):
    return rng.normal(size=(len(A), 2))


@pytest.fixture
def poly(c):
    return jaxreg.Polynomial(c, A, "monomial", domain=DOMAIN)


def basis_matrix(basis, x, nodes):
    if basis == "monomial":
        return monomials(x, A.exponents)
    if basis == "legendre":
        return vandermonde(x, A.exponents, DOMAIN, legendre.legvander)
    chebyshev = vandermonde(x, A.exponents, DOMAIN)
    if basis == "chebyshev":
        return chebyshev
    if basis == "lagrange":
        return chebyshev @ np.linalg.inv(vandermonde(nodes, A.exponents, DOMAIN))
    result = np.ones((len(x), len(A)))
    for axis, exponents in enumerate(A.exponents.T):
        for j in range(exponents.max()):
            factor = (x[:, axis] - nodes[exponents == j, axis][0]) / np.diff(DOMAIN, axis=0)[
                0, axis
            ]
            result[:, exponents > j] *= 2 * factor[:, None]
    return result


@pytest.mark.parametrize("basis", BASES)
def test_bases(basis, poly, c, x):
    matrix, coefficients = basis_matrix(basis, x, np.asarray(poly.nodes)), poly.coefficients(basis)
    expected = monomials(x, A.exponents) @ c
    close(jaxreg.design_matrix(x, A, basis, DOMAIN), matrix, 1e-13)
    close(matrix @ coefficients, expected, 1e-13)
    close(jaxreg.Polynomial(coefficients, A, basis, domain=DOMAIN)(x), expected, 1e-13)


def test_shapes_of_points(poly, x):
    assert poly(x[0]).shape == (2,)
    assert poly(x[:0]).shape == (0, 2)
    close(poly(x.reshape(4, 5, 3)), poly(x).reshape(4, 5, 2), 1e-15)
    grid = jaxreg.Grid(x[:4, 0], x[:2, 1], x[:3, 2])
    close(poly(grid), poly(grid.points), 1e-14)
    with pytest.raises(ValueError, match=r"\(3, 20\).*\(\.\.\., 3\).*x\.T"):
        poly(x.T)


def test_evaluation_across_uneven_chunks(poly, c, rng):
    x = rng.uniform(*DOMAIN, (20011, 3))
    close(poly(x), monomials(x, A.exponents) @ c, 1e-13)


def test_high_dimension_needs_no_dense_box(rng):
    many = jaxreg.index_set(40, 2, 1)
    c = rng.normal(size=len(many))
    poly = jaxreg.Polynomial(c, many, "monomial")
    grid = jaxreg.Grid([0.1, 0.2, 0.3], *[[0.5]] * 39)
    points = np.array([[first] + [0.5] * 39 for first in grid.axes[0]])
    close(poly(grid).ravel(), monomials(points, many.exponents) @ c, 1e-13)


def test_derivative(poly, c, x):
    e = A.exponents
    factor = e[:, 0] * (e[:, 0] - 1) * e[:, 2]
    expected = monomials(x, np.maximum(e - [2, 0, 1], 0)) @ (factor[:, None] * c)
    close(poly.diff((2, 0, 1))(x), expected, 1e-12)
    close(jax.jacrev(poly)(x[0])[:, 1], poly.diff((0, 1, 0))(x)[0], 1e-12)
    assert not poly.diff((0, 4, 0))(x).any()


@pytest.mark.parametrize("box", [None, ([0, 1, -5], [1, 1.25, 0]), (1.0, 1.0)])
def test_integral(box, poly, c):
    lower, upper = map(np.asarray, box or DOMAIN)
    e = A.exponents + 1
    close(poly.integrate(box), np.prod((upper**e - lower**e) / e, axis=1) @ c, 1e-12)


def test_arithmetic_across_domains_and_index_sets(poly, x, rng):
    B = jaxreg.IndexSet([[0, 0, 0], [0, 1, 0], [0, 2, 0], [0, 3, 0], [0, 4, 0], [1, 0, 0]])
    other = jaxreg.Polynomial(rng.normal(size=6), B, "legendre", domain=(-4, 3))
    a, b = np.asarray(poly(x)), np.asarray(other(x))[:, None]
    close((poly + other)(x), a + b, 1e-13)
    close((poly - other)(x), a - b, 1e-13)
    close((poly * other)(x), a * b, 1e-12)
    close((1 - np.array([2.0, 3.0]) * poly / 4)(x), 1 - np.array([2, 3]) * a / 4, 1e-13)
    sums = {tuple(i + j) for i in A.exponents for j in B.exponents}
    assert set(map(tuple, (poly * other).index_set.exponents)) == sums
    with pytest.raises(ValueError, match="do not broadcast"):
        poly + np.ones(3)


def test_arithmetic_keeps_the_domain_of_the_higher_degree():
    line = jaxreg.Polynomial([0.0, 1.0], jaxreg.index_set(1, 1), "monomial")
    wave = jaxreg.interpolate(lambda x: np.sin(x[:, 0] / 10), 1, 30, domain=(0, 100))
    close((line * wave)(50.0), 50 * np.sin(5), 1e-13)
    narrow = jaxreg.Polynomial(np.ones(31), wave.index_set, "chebyshev")
    with pytest.warns(jaxreg.FitWarning, match="Fit both on one domain"):
        wave + narrow


def test_is_an_immutable_pytree(poly, x):
    close(jax.jit(lambda p: p)(poly)(x), poly(x), 0)
    close(jax.jit(poly)(x), poly(x), 1e-15)
    close(pickle.loads(pickle.dumps(poly))(x), poly(x), 0)
    with pytest.raises(AttributeError, match="immutable"):
        poly.domain = (0, 1)
    assert repr(poly) == (
        f"Polynomial(dim=3, degree=(5, 3, 4), terms={len(A)}, output_shape=(2,), "
        "domain=[-1, 2] x [0.5, 1.5] x [-3, -1], float64)"
    )


def test_a_batch_serves_each_of_its_models(poly, x):
    batch = jax.tree.map(lambda *a: jnp.stack(a), poly, -poly)
    assert batch.batch_shape == (2,)
    close(batch(x), np.stack([poly(x), -poly(x)]), 1e-14)
    close(batch.integrate()[1], -poly.integrate(), 1e-14)
    close((poly + batch)(x)[0], 2 * poly(x), 1e-14)
    close(batch.freeze_domain()(x), batch(x), 0)
    assert batch.nodes.shape == (2, len(A), 3)
    with pytest.raises(ValueError, match=r"own operand, use jax\.vmap"):
        batch - batch.integrate()


def test_powers():
    line, t = jaxreg.fit([1.0, 3.0], [2.0, -1.0], 1), np.linspace(1, 3, 5)
    for exponent in (0, 1, 3):
        close((line**exponent)(t), (3.5 - 1.5 * t) ** exponent, 1e-14)
    with pytest.raises(ValueError, match="exponent holds -1"):
        line**-1


def test_interpolation_at_degree_200(rng):
    x = rng.uniform(-1, 1, (2000, 2))
    assert np.abs(jaxreg.interpolate(runge, 2, 200)(x) - runge(x)).max() < 1e-13


@pytest.mark.parametrize("degree", [1, 8, 33])
def test_default_nodes_are_lobatto_nodes_in_leja_order(degree):
    indices = jaxreg.index_set(1, degree)
    nodes = np.asarray(jaxreg.Polynomial(np.ones(degree + 1), indices, "chebyshev").nodes)[:, 0]
    close(np.sort(nodes)[::-1], np.cos(np.arange(degree + 1) * np.pi / degree), 1e-15)
    assert nodes[:2].tolist() == [1, -1]
    for j in range(1, degree + 1):
        distance = np.abs(nodes[j:, None] - nodes[:j]).prod(axis=1)
        assert nodes[j] == nodes[j:][distance > distance.max() * (1 - 1e-12)].max()


def test_own_generating_nodes_match_minterpy(rng):
    mp = pytest.importorskip("minterpy")
    grid = mp.Grid(mp.MultiIndexSet.from_degree(2, 6, 2.0))
    theirs = mp.LagrangeToNewton(
        mp.LagrangePolynomial.from_grid(grid, runge(grid.unisolvent_nodes))
    )()
    ours = jaxreg.interpolate(runge, 2, 6, generating_nodes=grid.generating_points)
    assert np.array_equal(ours.index_set.exponents, grid.multi_index.exponents)
    close(ours.nodes, grid.unisolvent_nodes, 1e-15)
    close(ours.coefficients("newton"), theirs.coeffs, 1e-13)
    x = rng.uniform(-1, 1, (20, 2))
    close(ours.with_nodes(None)(x), theirs(x), 1e-13)


def test_generating_nodes_are_in_the_users_units():
    poly = jaxreg.interpolate(np.exp, 1, 2, domain=(0, 4), generating_nodes=[3, 0, 1, 9])
    close(poly.nodes[:, 0], [3, 0, 1], 1e-15)
    close(poly.coefficients("lagrange")[:, 0], np.exp([3, 0, 1]), 1e-15)
    with pytest.raises(ValueError, match="3 distinct"):
        poly.with_nodes([1, 1, 2])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxreg.interpolate(lambda x: x[0], 2, 3), r"\(11, 2\) to shape \(2,\).*vmap"),
        (lambda: jaxreg.interpolate(lambda x: jnp.log(x[:, 0]), 1, 3), "NaN or inf in row 1"),
        (lambda: jaxreg.interpolate(np.ones(3), 1, 2), "must be a function"),
        (lambda: jaxreg.Polynomial([1, 2], A, "monomial"), r"coefficients has shape \(2,\)"),
        (lambda: jaxreg.design_matrix([[0, 0, 0]], A, "power"), "Unknown basis 'power'.*monomial"),
        (lambda: jaxreg.design_matrix([[0, 0, 0]], 3), "A must be an IndexSet"),
        (lambda: jaxreg.design_matrix([[0, 0, np.nan]], A), "row 0, column 2"),
        (lambda: jaxreg.Polynomial(np.ones(len(A)), A, "chebyshev").diff(1), "one order per axis"),
    ],
)
def test_errors(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("degree", [32, 63])
def test_the_chebyshev_table_in_blocks(degree, rng):
    t = np.r_[-1, 1, 1.01, rng.uniform(-1, 1, 50)]
    table = jax.jit(chebyshev_in_blocks, static_argnums=0)
    close(table(degree, t).T, np.polynomial.chebyshev.chebvander(t, degree), 1e-13)
    close(table(degree, np.full(53, 1e60))[:3, 0], [1, 1e60, 2e120], 1e-15)
