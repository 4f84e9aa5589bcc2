"""Multivariate polynomial regression of l_p degree in pure-functional JAX.

The method is that of Thekke Veettil, Zheng, Hernandez Acosta, Wicaksono and Hecht, "Multivariate
Polynomial Regression of Euclidean Degree Extends the Stability for Fast Approximations of
Trefethen Functions".

In shapes, ``N`` is the number of samples, ``dim`` that of variables, ``K`` that of terms, and
``out`` the shape of the value at one point. For a batch of models from ``vmap``, the batch axes
come before the shapes given. A *plain call* is one outside ``jit``, ``vmap``, ``grad`` and
``scan``.

Each function lists its own errors. Besides those, an array that is not numeric, a complex point,
and a traced value for something that fixes a shape, such as a degree, raise ``TypeError``. A size
past a limit raises ``ValueError``.
"""

from jaxreg import diagnostics, points
from jaxreg._adaptive.fit import fit_adaptive
from jaxreg._adaptive.fit import refit as _refit
from jaxreg._approximate.approximate import approximate
from jaxreg._approximate.resample import resample as _resample
from jaxreg._bayes.fit import fit_bayesian
from jaxreg._bayes.posterior import Posterior
from jaxreg._core.warn import FitWarning
from jaxreg._diagnostics.lebesgue import lebesgue_constant
from jaxreg._fit.fit import fit
from jaxreg._fit.info import FitInfo
from jaxreg._fit.interpolate import design_matrix, interpolate
from jaxreg._fit.stream import Accumulator
from jaxreg._input.constraint import Constraint
from jaxreg._model.fitters import Fitters as _Fitters
from jaxreg._model.piecewise import PiecewisePolynomial
from jaxreg._model.polynomial import Polynomial
from jaxreg._space.grid import Grid
from jaxreg._space.index_set import IndexSet, index_set
from jaxreg._storage import load, save

PiecewisePolynomial._fitters = _Fitters(_refit, _resample)

__version__ = "0.1.0"

__all__ = [
    "Accumulator",
    "Constraint",
    "FitInfo",
    "FitWarning",
    "Grid",
    "IndexSet",
    "PiecewisePolynomial",
    "Polynomial",
    "Posterior",
    "approximate",
    "design_matrix",
    "diagnostics",
    "fit",
    "fit_adaptive",
    "fit_bayesian",
    "index_set",
    "interpolate",
    "lebesgue_constant",
    "load",
    "points",
    "save",
]
