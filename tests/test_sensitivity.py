"""Moments and Sobol indices for given distributions of the inputs, against exact moments."""

import math

import jax
import numpy as np
import pytest
from numpy.polynomial import Chebyshev, Polynomial, hermite_e
from scipy import stats
from truth import close

import jaxreg
from jaxreg import diagnostics

QUADRATIC = Polynomial([0.5, -2, 3])


def as_model(series, domain):
    chebyshev = series.convert(kind=Chebyshev, domain=domain).coef
    return jaxreg.Polynomial(
        chebyshev, jaxreg.index_set(1, series.degree()), "chebyshev", domain=domain
    )


def triangular_moment(k, c=0.3):
    return 2 * (1 - c ** (k + 1)) / ((k + 1) * (k + 2) * (1 - c))


@pytest.mark.parametrize(
    ("law", "moment"),
    [
        *(
            (law, law.moment)
            for law in [
                stats.norm(1, 2),
                stats.uniform(-3, 7),
                stats.lognorm(1.0),
                stats.gamma(0.3),
                stats.t(5),
                stats.pareto(6),
                stats.truncnorm(-1, 2),
                stats.bernoulli(0.2),
                stats.poisson(3.5),
                stats.randint(-2, 9),
                stats.rv_discrete(values=([0.1, 0.7, 4.5], [0.2, 0.5, 0.3])),
            ]
        ),
        (stats.triang(0.3), triangular_moment),
        (stats.laplace(), lambda k: math.factorial(k) * (1 - k % 2)),
        (stats.beta(0.5, 0.2), lambda k: math.prod((0.5 + i) / (0.7 + i) for i in range(k))),
    ],
)
def test_mean_and_variance_from_the_moments(law, moment):
    moments, poly = np.array([moment(k) for k in range(5)]), as_model(QUADRATIC, (-1, 2))
    mean = QUADRATIC.coef @ moments[:3]
    close(diagnostics.mean(poly, inputs=[law]), mean, 1e-11)
    close(diagnostics.variance(poly, inputs=[law]), (QUADRATIC**2).coef @ moments - mean**2, 1e-11)


def test_high_degree_far_from_the_origin():
    series = Chebyshev.interpolate(lambda x: np.sin(x - 1e6), 40, (1e6 - 14, 1e6 + 14))
    poly = jaxreg.Polynomial(
        series.coef, jaxreg.index_set(1, 40), "chebyshev", domain=series.domain
    )
    nodes, weights = hermite_e.hermegauss(41)
    values, weights = Chebyshev(series.coef)((1 + nodes) / 14), weights / weights.sum()
    expected = weights @ np.square(values - weights @ values)
    close(diagnostics.variance(poly, inputs=stats.norm(1e6 + 1, 1)), expected, 1e-9)


def test_sobol_indices_of_a_batch_with_its_own_domains():
    def indices(scale):  # of scale * x0 + x0 * x1
        box = jaxreg.index_set(2, 1, np.inf)
        poly = jaxreg.Polynomial([0, scale, 0, 1], box, "monomial", domain=(0, scale))
        return diagnostics.sobol_indices(poly, inputs=[stats.norm(1, 2), None])

    scales = np.array([1.0, 3.0])
    first, total = jax.jit(jax.vmap(indices))(scales)
    own, other, joint = 4 * (1.5 * scales) ** 2, scales**2 / 12, 4 * scales**2 / 12
    close(first.T, np.array([own, other]) / (own + other + joint), 1e-13)
    close(total.T, np.array([own + joint, other + joint]) / (own + other + joint), 1e-13)


def test_a_distribution_without_the_moments_is_refused():
    poly = as_model(QUADRATIC, (-1, 2))
    close(diagnostics.mean(poly, inputs=[stats.t(3)]), 9.5, 1e-11)
    for law in (stats.t(4), stats.t(3), stats.cauchy(), stats.pareto(3.9), stats.zipf(4.5)):
        with pytest.raises(ValueError, match=r"inputs\[0\] has no moment of order 4"):
            diagnostics.variance(poly, inputs=[law])
    with pytest.raises(ValueError, match="no moment of order 1"):
        diagnostics.mean(as_model(Polynomial([0, 1.0]), (0, 1)), inputs=[stats.cauchy()])


def test_bad_inputs_are_named():
    poly = as_model(QUADRATIC, (-1, 2))
    with pytest.raises(ValueError, match="2 distributions"):
        diagnostics.mean(poly, inputs=[stats.norm()] * 2)
    for inputs in ([(0, 1)], [stats.gamma], {"a": stats.norm()}):
        with pytest.raises(TypeError, match="frozen SciPy"):
            diagnostics.mean(poly, inputs=inputs)
    for law in (stats.norm(0, -1), stats.norm([0, 1])):
        with pytest.raises(ValueError, match="valid, scalar"):
            diagnostics.mean(poly, inputs=[law])
