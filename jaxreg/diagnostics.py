"""How far to trust a fit: stability, statistical uncertainty and sensitivity.

All are pure functions, and none builds an N x N matrix. Those that take samples take the arguments
of `jaxreg.fit`, and describe the fit that it would make. They cannot choose a degree:
``degree="auto"`` raises ``TypeError``, so pass the ``index_set`` of such a fit.
"""

from jaxreg._diagnostics.fit_statistics import FitStatistics, statistics
from jaxreg._diagnostics.lebesgue import lebesgue_constant, lebesgue_function
from jaxreg._diagnostics.sensitivity import mean, sobol_indices, variance
from jaxreg._diagnostics.stability import approximation_factor, condition_number, error_bound
from jaxreg._diagnostics.statistics import (
    covariance,
    degree_curve,
    leave_one_out,
    leverages,
    standard_error,
)

__all__ = [
    "FitStatistics",
    "approximation_factor",
    "condition_number",
    "covariance",
    "degree_curve",
    "error_bound",
    "leave_one_out",
    "lebesgue_constant",
    "lebesgue_function",
    "leverages",
    "mean",
    "sobol_indices",
    "standard_error",
    "statistics",
    "variance",
]
