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

from jaxreg._bayes.evidence import Belief, Projector, Rows, deviations, posterior_given
from jaxreg._bayes.mode import Mode
from jaxreg._core.control import while_loop
from jaxreg._core.convert import AnyArray, namespace
from jaxreg._core.linalg import matmul

# All of these are empirical.
_MAX_ROUNDS = 12
_FIRST_DAMPING = 0.8  # all terms move at once, so each goes only part of its way
_TOLERANCE = 0.06  # of the mean way left to go, in the log variances of the resolved terms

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


def _matched(belief: Belief[Projector], current: AnyArray, prior: AnyArray) -> AnyArray:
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
    effective_terms: AnyArray
    move: AnyArray  # (K,): the way to the matched log variances, weighted by how resolved each is
    damping: AnyArray
    change: AnyArray
    turn: AnyArray


def secant_damping(damping: AnyArray, last_move: AnyArray, move: AnyArray) -> AnyArray:
    """The share of the last move that would have left the least to go: Aitken's relaxation.

    Where many terms stand in for each other, each alone makes up for all of them. Together they
    overshoot, and with a fixed damping they would swing for ever.
    """
    xp = namespace(move)
    overshot = (last_move * move).sum() < 0
    swing = last_move - move
    share = (last_move * swing).sum() / xp.where(overshot, xp.square(swing).sum(), 1)
    return xp.where(overshot, damping * share, damping)


def sparsify(rows: Rows, log_variances: AnyArray, mode: Mode) -> tuple[AnyArray, AnyArray]:
    """Log variances term by term, from the smooth prior's, and the effective number of terms."""
    xp = namespace(rows)
    prior = 2 * xp.log(deviations(log_variances))

    def step(last: _Round) -> _Round:
        belief = posterior_given(rows, deviations(last.log_variances), mode)
        effective_terms = belief.resolved.sum()
        shares = belief.resolved / xp.maximum(effective_terms, 1)
        way = _matched(belief, last.log_variances, prior) - last.log_variances
        move = xp.sqrt(shares) * way
        damping = secant_damping(last.damping, last.move, move)
        moved = 2 * xp.log(deviations(last.log_variances + damping * way))
        change = (shares * xp.abs(way)).sum()
        return _Round(moved, effective_terms, move, damping, change, last.turn + 1)

    def going(last: _Round) -> AnyArray:
        return (last.change > _TOLERANCE) & (last.turn < _MAX_ROUNDS)

    zero = xp.zeros_like(rows.rest)
    start = _Round(prior, zero, xp.zeros_like(prior), zero + _FIRST_DAMPING, zero + 1, zero)
    return while_loop(going, step, start)[:2]
