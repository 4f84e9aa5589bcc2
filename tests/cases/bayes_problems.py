"""Seeded problems for the Bayesian search, and how well it solves one."""

import itertools

import jax
import numpy as np

import jaxreg
from tests.cases import families

SIZES = [(1, 10), (1, 80), (2, 120), (3, 120), (6, 100)]  # dim and N


def draw(number):
    """Case `number`: every family at every size, with designs and noise in turn."""
    (dim, count), family = list(itertools.product(SIZES, families.FAMILIES))[number % 50]
    turn = number + number // 10
    design = list(families.DESIGNS)[turn % 4]
    design = "uniform" if design == "grid" and dim > 3 else design
    return families.draw(family, design, dim, count, noise=[0, 0.05, 0][turn % 3], seed=number)


def measure(case):
    """The relative rms error at new points, and the share of them that 95% bands cover."""
    poly, posterior = jaxreg.fit_bayesian(case.x, case.y, full=True)
    new = case.new[:1000]
    lower, upper = jax.device_get(poly._box)
    table = np.polynomial.chebyshev.chebvander(
        (2 * new - lower - upper) / (upper - lower), max(poly.index_set.degrees)
    )
    design = table[:, np.arange(poly.dim), poly.index_set.exponents].prod(axis=2)
    errors = np.abs(design @ np.asarray(poly.chebyshev) - case.f(new))
    error = np.sqrt(np.mean(errors**2)) / max(case.f(new).std(), 1e-3)
    return max(error, 1e-12), np.mean(errors < 1.96 * np.asarray(posterior.std(new)))
