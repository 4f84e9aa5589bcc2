"""The statistics of a fit by dense algebra, and the same from a `FitStatistics`."""

import numpy as np
from scipy.stats import multivariate_normal

import jaxreg
from tests.truth import vandermonde

A = jaxreg.index_set(2, 2, 1)
DOMAIN = (-1, 1)
AT = np.array([[0.3, -0.2], [1.5, 0.9]])


def dense(x, y, w, ridge, exponents=A.exponents, at=AT):
    """Values, noise, errors, leverages, leave-one-out residuals and evidence of one output."""
    x, y, w = (np.asarray(a, float) for a in (x, y, w))
    ridge = np.broadcast_to(ridge, len(exponents))
    matrix, new = vandermonde(x, exponents), vandermonde(at, exponents)
    rows = np.sqrt(w)[:, None] * matrix
    solve = np.linalg.pinv(np.r_[rows, np.diag(np.sqrt(ridge))])[:, : len(x)]
    rest = np.eye(len(x)) - rows @ solve
    series = solve @ (np.sqrt(w) * y)
    noise = np.linalg.norm(rest @ (np.sqrt(w) * y)) / np.linalg.norm(rest)
    evidence = -np.inf
    if ridge.all():
        prior = noise**2 * (matrix / ridge @ matrix.T + np.diag(1 / w))
        evidence = multivariate_normal(cov=prior).logpdf(y)
    errors = noise * np.linalg.norm(new @ solve, axis=1)
    return (
        new @ series,
        noise,
        errors,
        1 - np.diag(rest),
        (y - matrix @ series) / np.diag(rest),
        evidence,
    )


def everything(stats, at=AT):
    per_sample = stats.leverages(), stats.leave_one_out()
    return stats.model(at), stats.noise, stats.standard_error(at), *per_sample, stats.log_evidence()
