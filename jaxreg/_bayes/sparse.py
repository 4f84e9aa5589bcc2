"""Let single terms depart from the prior, as far as the samples show that terms do.

The variance of each term is its prior one times a random scale, whose logarithm is normal. A narrow
law leaves the prior as it is, and a wide one makes the function sparse. As in expectation
propagation, each term is judged by its *cavity*: what the samples say of it under the priors of all
other terms. The law is learnt from all cavities together, and each scale is averaged over, never
fitted, so noise does not make terms stand out.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from jaxreg._bayes.evidence import Belief, Rows, condition, deviations
from jaxreg._core.control import while_loop
from jaxreg._core.convert import AnyArray, namespace
from jaxreg._core.linalg import matmul

# All of these are empirical.
_MAX_ROUNDS = 12
_DAMPING = 0.8  # all terms move at once, so each goes only part of its way
_TOLERANCE = 0.05  # of the mean change in the log variances of the resolved terms

_LOG_SCALES = np.arange(-24, 9.1, 1.5)
_CENTRES = np.arange(-16, 4, 0.5)
_WIDTHS = np.array([0.3, 0.7, 1, 1.5, 2, 3, 4, 6, 9])


@cache
def _laws() -> np.ndarray:
    """The probability of each scale under each law: ``(laws, scales)``."""
    distances = (_LOG_SCALES - _CENTRES[:, None, None]) / _WIDTHS[:, None]
    densities = np.exp(-np.square(distances) / 2).reshape(-1, len(_LOG_SCALES))
    return densities / densities.sum(axis=1, keepdims=True)


def _normalised(logs: AnyArray) -> AnyArray:
    """Probabilities along the last axis, from their logarithms up to a constant."""
    values = namespace(logs).exp(logs - logs.max(axis=-1, keepdims=True))
    return values / values.sum(axis=-1, keepdims=True)


def _matched(belief: Belief, current: AnyArray, prior: AnyArray) -> AnyArray:
    """The log variances of the Gaussians that shrink each term as its mixture of scales does."""
    xp = namespace(current)
    info = np.finfo(current.dtype)
    resolved = xp.clip(belief.resolved, info.eps**2, 1 - 64 * info.eps)
    # The cavity measures a coefficient with this precision, and finds it z deviations from 0.
    log_precision = xp.log(resolved / (1 - resolved)) - current
    z_squared = xp.square(belief.mean) / belief.noise_variance / (resolved * (1 - resolved))
    log_signal = (log_precision + prior)[:, None] + _LOG_SCALES.astype(current.dtype)[None]
    log_total = xp.logaddexp(log_signal, 0)  # log(1 + signal / noise), for each scale
    kept = xp.exp(log_signal - log_total)
    shrunk = xp.exp(-log_total)
    likelihoods = _normalised(-(log_total + z_squared[:, None] * shrunk) / 2)

    laws = _laws().astype(current.dtype)
    tiny = info.tiny**0.5
    law = matmul(_normalised(xp.log(matmul(likelihoods, laws.T) + tiny).sum(axis=0)), laws)
    chances = likelihoods * (law[None] + tiny)
    kept, shrunk = (xp.log((chances * a).sum(axis=1) + info.tiny) for a in (kept, shrunk))
    return kept - shrunk - log_precision


class _Round(NamedTuple):
    log_variances: AnyArray
    resolved: AnyArray
    change: AnyArray
    turn: AnyArray


def sparsify(rows: Rows, log_variances: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Log variances term by term, from the smooth prior's, and the effective number of terms."""
    xp = namespace(rows)
    prior = 2 * xp.log(deviations(log_variances))

    def step(state: _Round) -> _Round:
        belief = condition(rows, deviations(state.log_variances))
        move = _DAMPING * (_matched(belief, state.log_variances, prior) - state.log_variances)
        moved = 2 * xp.log(deviations(state.log_variances + move))
        change = (belief.resolved * xp.abs(move)).sum() / xp.maximum(belief.resolved.sum(), 1)
        return _Round(moved, belief.resolved.sum(), change, state.turn + 1)

    def going(state: _Round) -> AnyArray:
        return (state.change > _TOLERANCE) & (state.turn < _MAX_ROUNDS)

    zero = xp.zeros_like(rows.rest)
    return while_loop(going, step, _Round(prior, zero, zero + 1, zero))[:2]
