"""Moments and Sobol indices for given distributions of the inputs, against exact moments."""

import math
import warnings

import jax
import numpy as np
import pytest
from numpy.polynomial import Chebyshev, Polynomial, hermite_e
from scipy import stats

import jaxreg
from jaxreg import diagnostics
from tests.truth import close

QUADRATIC = Polynomial([0.5, -2, 3])


def as_model(series, domain):
    chebyshev = series.convert(kind=Chebyshev, domain=domain).coef
    return jaxreg.Polynomial(
        chebyshev, jaxreg.index_set(1, series.degree()), "chebyshev", domain=domain
    )


def moments_of(values, masses):
    return lambda k: np.power(values, k) @ masses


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
                stats.beta(2, 5),
                stats.beta(0.5, 3),
                stats.invgauss(0.3),
                stats.t(5),
                stats.pareto(6),
                stats.truncnorm(-1, 2),
                stats.bernoulli(0.2),
                stats.poisson(3.5),
                stats.randint(-2, 9),
                stats.rv_discrete(values=([0.1, 0.7, 4.5], [0.2, 0.5, 0.3])),
            ]
        ),
        *(
            (law, lambda k, law=law: law.moment(k))
            for law in [
                stats.Normal(),
                stats.Uniform(a=-3, b=4),
                2 * stats.Normal(mu=1, sigma=2) + 1,
                stats.Mixture([stats.Normal(), stats.Normal(mu=3, sigma=0.5)], weights=[0.3, 0.7]),
                *([stats.Binomial(n=7, p=0.3)] if hasattr(stats, "Binomial") else []),
            ]
        ),
        (stats.truncate(stats.Normal(), -1, 1), stats.truncnorm(-1, 1).moment),
        (stats.exp(stats.Normal()), stats.lognorm(1.0).moment),
        (
            stats.poisson(3, loc=0.1),
            moments_of(np.arange(60) + 0.1, stats.poisson(3).pmf(range(60))),
        ),
        (stats.binom(2, 0.5, 1 / 3), moments_of(np.arange(3) + 1 / 3, [0.25, 0.5, 0.25])),
        (
            stats.rv_discrete(values=([0.1, 0.25, 0.7], [0.2, 0.5, 0.3]))(loc=0.1),
            moments_of([0.2, 0.35, 0.8], [0.2, 0.5, 0.3]),
        ),
        (stats.triang(0.3), triangular_moment),
        (stats.laplace(), lambda k: math.factorial(k) * (1 - k % 2)),
        (stats.beta(0.5, 0.2), lambda k: math.prod((0.5 + i) / (0.7 + i) for i in range(k))),
    ],
)
@pytest.mark.filterwarnings("error")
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
    for inputs in ([(0, 1)], [stats.gamma], [stats.Normal]):
        with pytest.raises(TypeError, match="frozen SciPy"):
            diagnostics.mean(poly, inputs=inputs)
    for law in (stats.norm(0, -1), stats.norm([0, 1]), stats.Normal(mu=[0, 1])):
        with pytest.raises(ValueError, match="valid, scalar"):
            diagnostics.mean(poly, inputs=[law])


def test_inputs_by_column_name(rng):
    x = rng.uniform(0, 1, (16, 2))
    frame = pytest.importorskip("pandas").DataFrame(x, columns=["a", "b"])
    poly = jaxreg.fit(frame, x @ [1, 10], 1)
    close(diagnostics.mean(poly, {"b": stats.norm(2, 1), "a": stats.Normal(mu=3)}), 23, 1e-13)
    for inputs in ({"a": None}, {"a": None, "b": None, "c": None}):
        with pytest.raises(ValueError, match=r"has the columns \['a', 'b'\]"):
            diagnostics.mean(poly, inputs)
    with pytest.raises(ValueError, match=r"inputs\['b'\] has no moment"):
        diagnostics.mean(poly, {"b": stats.cauchy(), "a": None})


def test_other_threads_keep_their_warning_filters():
    """The filters belong to the process, so they must not change even for a moment."""
    law, seen = stats.norm(1, 2), []
    density = law.logpdf
    law.logpdf = lambda x: (seen.append(list(warnings.filters)), density(x))[1]
    close(diagnostics.mean(as_model(QUADRATIC, (-1, 2)), inputs=law), 13.5, 1e-11)
    assert seen
    assert all(filters == warnings.filters for filters in seen)


def right_or_told(figure, truth, tol=0.05):
    with warnings.catch_warnings(record=True, action="always") as caught:
        value = figure()
    if caught:
        assert "tails of inputs beyond the model's domain" in str(caught[0].message)
    else:
        close(value, truth, tol)
    return bool(caught)


@pytest.mark.slow
@pytest.mark.parametrize(
    "fit", [jaxreg.fit_bayesian, lambda x, y: jaxreg.fit(x, y, "auto")], ids=["bayesian", "auto"]
)
def test_moments_of_a_fit_under_the_law_of_its_samples_are_right_or_told(fit, rng):
    x, laws = rng.normal(size=(200, 2)), [stats.norm()] * 2
    poly = fit(x, np.tanh(x[:, 0]) + x[:, 1])
    right_or_told(lambda: diagnostics.variance(poly, laws), 1.394)
    right_or_told(lambda: diagnostics.sobol_indices(poly, laws)[0], [0.283, 0.717])
    logarithm, law = fit(np.exp(x[:, 0] / 2), 1 + x[:, 0] / 2), stats.lognorm(0.5)
    right_or_told(lambda: diagnostics.mean(logarithm, law), 1)
    # "auto" stays tame along this tail only as a cubic at most. That misses the logarithm by a good
    # part of its spread, and a cubic's tails are taken as meant.
    tol = 0.2 if max(logarithm.index_set.degrees) <= 3 else 0.05
    right_or_told(lambda: diagnostics.variance(logarithm, law), 0.25, tol)


def test_tails_that_decide_are_told_of_and_tame_ones_are_not():
    def model(half_width):
        series = Chebyshev.interpolate(np.tanh, 40, (-half_width, half_width))
        return jaxreg.Polynomial(
            series.coef, jaxreg.index_set(1, 40), "chebyshev", domain=series.domain
        )

    with pytest.warns(jaxreg.FitWarning, match=r"but 0\.394\d with the inputs clipped"):
        diagnostics.variance(model(3), stats.norm())
    close(diagnostics.variance(model(10), stats.norm()), 0.3943, 5e-3)
