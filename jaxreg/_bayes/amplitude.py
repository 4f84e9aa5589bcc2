"""Keep the fit from huge values on the part of the support that has no samples yet.

The likelihood sees only the samples. Where they fill a small part of the support, as in a column
with a tail, it can buy a slightly better fit with terms that are enormous on the rest. Such a
posterior admits that it knows less of that part than the variance of y does. Then the terms beyond
the linear ones are held down, since new values will resemble the old ones.
"""

from typing import NamedTuple

import numpy as np

from jaxreg._bayes.data import Summary
from jaxreg._bayes.evidence import Rows, deviations, posterior_given, unresolved_variance
from jaxreg._bayes.mode import Mode
from jaxreg._core.control import while_loop
from jaxreg._core.convert import AnyArray, namespace

# Both empirical: the mean square that those terms may have together, in variances of y, and the
# rounds in which the noise settles.
_MAX_AMPLITUDE = 10
_ROUNDS = 4


class _Round(NamedTuple):
    log_variances: AnyArray
    wild: AnyArray
    turn: AnyArray


def bound_amplitudes(
    summary: Summary, rows: Rows, exponents: np.ndarray, log_variances: AnyArray, mode: Mode
) -> AnyArray:
    """The log variances v or, if their posterior is wild, ``1 / (1 / v + 1 / bound)``.

    At the likeliest noise, the penalty ``sum(c^2 / v)`` is at most N noise variances. So a bound of
    ``amplitude / N`` keeps ``sum(c^2)``, the mean square over the support, below that amplitude.
    Variances are in units of the noise, which grows as the bound takes effect; hence the rounds.
    """
    xp = namespace(log_variances)
    nonlinear = exponents.sum(axis=1) > 1

    def step(last: _Round) -> _Round:
        spreads = deviations(last.log_variances)
        belief = posterior_given(rows, spreads, mode)
        variance_of_y = 1 + summary.variance / belief.noise_variance
        wild = last.wild | (unresolved_variance(spreads, belief) > variance_of_y)
        log_bound = xp.log(_MAX_AMPLITUDE * variance_of_y / (rows.freedom + 1))
        bounded = -xp.logaddexp(-log_variances, -log_bound)
        return _Round(xp.where(wild & nonlinear, bounded, log_variances), wild, last.turn + 1)

    def going(last: _Round) -> AnyArray:
        return (last.turn == 0) | last.wild & (last.turn < _ROUNDS)

    start = _Round(log_variances, xp.zeros((), bool), xp.zeros((), np.int32))
    return while_loop(going, step, start).log_variances
