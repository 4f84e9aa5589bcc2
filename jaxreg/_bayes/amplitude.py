"""Keep the prior from allowing huge values where there are no samples yet.

The likelihood sees only the samples. Where they fill a small part of the support, as in a skewed
column, it can buy a slightly better fit with terms that are enormous on the rest. But new values
will resemble the old ones, so no term beyond the linear ones may vary much more than y does.
"""

import numpy as np

from jaxreg._bayes.data import Data
from jaxreg._bayes.evidence import Rows, condition, deviations
from jaxreg._core.control import fori_loop
from jaxreg._core.convert import AnyArray, namespace

# Both empirical. The bound on a term's variance, in variances of y, and how often it is applied.
_MAX_VARIANCE = 10
_ROUNDS = 4


def bound_amplitudes(
    data: Data, rows: Rows, exponents: np.ndarray, log_variances: AnyArray
) -> AnyArray:
    """Log variances ``1 / (1 / v + 1 / bound)``.

    They are in units of the noise variance, which grows as the bound takes effect. So it takes a
    few rounds. Where the samples are exact they still overrule the bound.
    """
    xp, nonlinear = namespace(log_variances), exponents.sum(axis=1) > 1

    def apply(_: AnyArray, current: AnyArray) -> AnyArray:
        noise = condition(rows, deviations(current)).noise_variance
        log_bound = xp.log(_MAX_VARIANCE * (data.variance + noise) / noise)
        return xp.where(nonlinear, -xp.logaddexp(-log_variances, -log_bound), log_variances)

    return fori_loop(_ROUNDS, apply, log_variances)
