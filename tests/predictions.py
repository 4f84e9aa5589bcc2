"""Automatic fits, judged on new samples.

Models are evaluated in NumPy, since each has its own terms, and JAX would compile for each.
"""

import numpy as np

import jaxreg
from jaxreg._fit.auto.degree import choose_degree
from jaxreg._input.task import read_task
from tests.truth import least_squares, vandermonde


def predictor(poly):
    box, series = np.asarray(poly._box), np.asarray(poly.chebyshev)
    return lambda new: vandermonde(new, poly.index_set.exponents, box) @ series


def bayesian(x, y):
    return predictor(jaxreg.fit_bayesian(x, y))


def auto(x, y):
    exponents = choose_degree(read_task(x, y, None, None, 0.0), 2).exponents
    box = x.min(axis=0), x.max(axis=0)
    series = least_squares(x, y, exponents, box)
    return lambda new: vandermonde(new, exponents, box) @ series


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


LAWS = {
    "uniform": lambda rng, shape: rng.uniform(0, 4, shape),
    "normal": lambda rng, shape: rng.normal(size=shape),
    "skewed": lambda rng, shape: rng.lognormal(0, 0.8, shape),
    "ties": lambda rng, shape: rng.poisson(4, shape) / 2,
    "clusters": lambda rng, shape: rng.normal(3 * rng.integers(2, size=shape), 0.3),
}


def error_over_that_of_the_mean(fit, law, seed, count, dim):
    rng = np.random.default_rng(seed)
    points = law(rng, (2 * count, dim))
    u = points @ rng.uniform(0.5, 2, dim)
    signal = np.sin(u) + rng.normal() * np.abs(u - np.median(u)) ** 0.5
    values = signal + rng.normal(0, 10 ** rng.uniform(-4, 0), len(u))
    x, new = np.split(points, 2)
    y, truth = np.split(values, 2)
    return rms(fit(x, y)(new) - truth) / rms(y.mean() - truth)
