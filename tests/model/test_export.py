"""Numbers that leave the Chebyshev basis are right, or come with a warning and their error."""

import re
import warnings
from fractions import Fraction

import jax
import numpy as np
import pytest
from numpy.polynomial import Chebyshev

import jaxreg
from jaxreg import diagnostics
from tests.truth import close, monomials


def exported(poly):
    """The monomial coefficients, and the error that a warning gives them, if any."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = np.asarray(poly.coefficients("monomial"))
    told = [re.search(r"error of up to (\S+)", str(item.message))[1] for item in caught]
    return found, float(told[0]) if told else None


def series_of(f, domain, degree, dtype):
    series = Chebyshev.interpolate(f, degree, domain).coef.astype(dtype)
    return jaxreg.Polynomial(series, jaxreg.index_set(1, degree), "chebyshev", domain=domain)


@pytest.mark.parametrize(
    ("domain", "degree", "dtype", "harmed"),
    [
        ((0, 65535), 9, np.float32, True),
        ((1500, 1600), 9, np.float32, True),
        ((-1, 2), 9, np.float32, False),
        ((1500, 1600), 11, np.float64, True),
        ((-1e40, 1e40), 11, np.float64, True),
        ((0, 65535), 11, np.float64, False),
    ],
)
def test_monomials_are_right_or_told_with_their_error(domain, degree, dtype, harmed):
    poly = series_of(lambda x: np.sin(4 * (x - domain[0]) / np.ptp(domain)), domain, degree, dtype)
    found, told = exported(poly)
    x = np.linspace(*domain, 33)
    exact = [sum(Fraction(float(c)) * Fraction(a) ** k for k, c in enumerate(found)) for a in x]
    truth = Chebyshev(np.asarray(poly.chebyshev, float), domain)(x)
    error = np.abs(np.array(exact, float) - truth).max()
    assert (told is not None) == harmed
    assert 0.9 * error < told < 100 * error if harmed else error < 1e3 * np.finfo(dtype).eps


def test_monomials_that_overflow_are_told():
    assert exported(series_of(np.cos, (0, 1e-30), 11, np.float64) + 0)[1] == np.inf


def test_each_output_and_model_is_judged_by_its_own_size(rng):
    terms = jaxreg.index_set(2, 6)
    series = np.c_[
        1e20 * np.eye(len(terms))[0],
        1j * rng.normal(size=len(terms)),
        np.nan * terms.exponents[:, 0],
    ]

    def on(lower):
        return jaxreg.Polynomial(series, terms, "chebyshev", domain=(lower, lower + 2))

    assert exported(jax.vmap(on)(np.array([0.0, -1.0])))[1] is None
    assert exported(jax.vmap(on)(np.array([0.0, 100.0])))[1] > 1


def test_variances_are_right_or_told(rng):
    x = np.linspace(0, 65535, 64, dtype=np.float32)
    y = (np.sin(x / 15000) + rng.normal(0, 0.01, 64)).astype(np.float32)
    with pytest.warns(jaxreg.FitWarning, match=r"1 of 6 variances underflow.*coefficient 5"):
        diagnostics.covariance(x, y, 5, "monomial")
    # With this much noise all are in range, though the squares of their factors are not.
    found = diagnostics.covariance(x, y, 5, "monomial", noise_variance=1e30)
    powers = np.arange(6)
    inverse = np.linalg.pinv(monomials(x[:, None].astype(float) / 65535, powers[:, None]))
    expected = 1e30 * np.square(inverse).sum(axis=1) / 65535.0 ** (2 * powers)
    close(np.diag(found) / expected, np.ones(6), 1e-4)
