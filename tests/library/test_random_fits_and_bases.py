"""Seeded properties, on random index sets, boxes and data."""

import numpy as np
import pytest

import jaxreg
from tests.truth import close, monomials


def random_index_set(rng, dim):
    corners = rng.integers(0, [7, 5, 3, 3][dim - 1], (3, dim))
    return jaxreg.IndexSet([a for corner in corners for a in np.ndindex(*corner + 1)])


@pytest.fixture(params=[1, 2, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (3, 4, 7))])
def case(request):
    rng, dim = np.random.default_rng(request.param), request.param % 4 + 1
    lower = rng.uniform(-2, 1, dim)
    return rng, random_index_set(rng, dim), rng.uniform(lower, lower + 2, (2, 200, dim))


def test_fits(case):
    rng, A, (x, new) = case
    y, z, w = *rng.normal(size=(2, 200)), rng.uniform(0.1, 3, 200)

    def predict(x, y, w=w, at=new, **options):
        return np.asarray(jaxreg.fit(x, y, A, weights=w, **options)(at))

    c = rng.normal(size=len(A))
    close(predict(x, monomials(x, A.exponents) @ c), monomials(new, A.exponents) @ c, 1e-12)
    base, order, unit = predict(x, y), rng.permutation(200), 10.0 ** rng.integers(-9, 9, A.dim)
    close(predict(x[order], y[order], w[order]), base, 1e-12)
    close(predict((x + 3) * unit, 1e9 * y, 1e-200 * w, (new + 3) * unit), 1e9 * base, 1e-12)
    close(predict(x, 2 * y - 3 * z), 2 * base - 3 * predict(x, z), 1e-12)
    close(predict(x, y, solver="qr"), base, 1e-12)
    close(predict(x, y, solver="lstsq"), base, 1e-12)


def test_bases_round_trip(case):
    rng, A, (x, _) = case
    domain, c = (x.min(axis=0), x.max(axis=0)), rng.normal(size=len(A))
    poly = jaxreg.Polynomial(c, A, "chebyshev", domain=domain)
    for basis in ["lagrange", "newton", "legendre", "monomial"]:
        poly = jaxreg.Polynomial(poly.coefficients(basis), A, basis, domain=domain)
        close(poly.coefficients("chebyshev"), c, 1e-9 if basis == "monomial" else 1e-13)
