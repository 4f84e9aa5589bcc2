"""The posterior for a given prior, and the prior of the greatest marginal likelihood.

With coefficients ``c ~ N(0, noise V)``, the values have covariance ``noise C``, where
``C = A V A^T + I``. The likeliest noise variance is ``y^T C^-1 y / n``, which leaves
``(log det C + n log(y^T C^-1 y)) / 2`` to minimise over the parameters of V.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax
import numpy as np

from jaxreg._bayes.mode import Mode
from jaxreg._core.control import either, while_loop
from jaxreg._core.convert import AnyArray, namespace
from jaxreg._core.linalg import matmul
from jaxreg._least_squares.ridge import RidgeFactor

# All of these are empirical.
_MAX_STEPS = 46
_FIRST_DAMPING = 0.3
_TOLERANCE = 0.05  # of the log likelihood
# No step raises the log variance of a term by more than this, once the samples begin to see it.
_MAX_RISE = 6
_VISIBLE = -3
# Rows count as noise if all their signal has less than this share of the noise variance. That moves
# a posterior by about the root of the share, in its own standard deviations.
_FAINT = 1e-10
FAINT_WHILE_LEARNING = 1e-4  # which moves the log likelihood by less than its tolerance


class Rows(NamedTuple):
    """Weighted samples with the constant term projected out, in any rotation.

    The rows of G outputs have a leading axis of G in ``values``, ``rest`` and ``value_mean``.
    """

    terms: AnyArray  # A^T: (K, M), for M of at most the number of samples
    values: AnyArray  # (M,)
    rest: AnyArray  # the sum of squares that no term can explain, at least that of rounding
    freedom: AnyArray  # n: the number of samples, less one for the constant
    term_means: AnyArray  # (K,), weighted over the samples
    value_mean: AnyArray

    def output(self, number: int) -> "Rows":
        """The rows of one of several outputs."""
        return self._replace(
            values=self.values[number], rest=self.rest[number], value_mean=self.value_mean[number]
        )

    def leading(self, size: int) -> "Rows":
        """The rows of the first terms alone."""
        return self._replace(terms=self.terms[:size], term_means=self.term_means[:size])

    def without_faint(self, prior_deviations: np.ndarray, faint: float) -> "Rows":
        """Less the last rows, as far as this prior expects nothing but noise in them."""
        variances = np.square(prior_deviations) @ np.square(self.terms)
        count = np.count_nonzero(variances[::-1].cumsum() >= faint)
        return self._replace(
            terms=self.terms[:, :count],
            values=self.values[..., :count],
            rest=self.rest + np.square(self.values[..., count:]).sum(axis=-1),
        )

    def on_principal_axes(self, prior_deviations: AnyArray) -> "Rows":
        """Rotated so that as many rows as possible are faint under this prior.

        That changes no posterior. With next to no noise, rounding would hide which rows are faint.
        """
        scaled = np.asarray(prior_deviations[:, None] * self.terms)
        if np.finfo(scaled.dtype).eps * np.square(scaled).sum() > FAINT_WHILE_LEARNING:
            return self
        axes = np.linalg.eigh(scaled.T @ scaled)[1][:, ::-1].copy()
        return self._replace(terms=self.terms @ axes, values=self.values @ axes)


class Projector(Protocol):
    """What learning the prior needs of a `RidgeFactor`. A grid has it without the matrices."""

    def project(self, columns: AnyArray) -> AnyArray:
        """``C^-1/2 A V^1/2 columns``, from ``(K, P)`` to ``(M, P)``."""


F = TypeVar("F", bound=Projector, covariant=True)


class Belief(NamedTuple, Generic[F]):
    """A posterior. Each coefficient is measured in its prior standard deviation at unit noise."""

    neg_log_evidence: AnyArray  # minus the log marginal likelihood, up to a constant
    noise_variance: AnyArray
    mean: AnyArray  # (K,)
    resolved: AnyArray  # (K,): the share of each prior variance that the samples remove
    whitened: AnyArray  # (M,): C^-1/2 y
    factor: F  # of V^1/2 A^T


def unresolved_variance(prior_deviations: AnyArray, belief: Belief[Projector]) -> AnyArray:
    """The posterior variance that the terms leave on the support, in units of the noise variance.

    Where the samples resolve a term, ``1 - resolved`` is lost to rounding. Its variance is then
    about 1 / N, and is left out.
    """
    left = prior_deviations**2 * (1 - belief.resolved)
    return namespace(left).where(belief.resolved < 0.999, left, 0).sum()


def deviations(log_variances: AnyArray) -> AnyArray:
    """Standard deviations, within the range that the dtype can resolve beside a noise of 1."""
    xp = namespace(log_variances)
    limit = -float(np.log(xp.finfo(log_variances.dtype).eps))
    return xp.exp(xp.clip(log_variances / 2, -2 * limit, limit))


def posterior_given(
    rows: Rows, prior_deviations: AnyArray, mode: Mode, faint: float = _FAINT
) -> Belief[RidgeFactor]:
    """The posterior, for independent coefficients of these standard deviations.

    Several outputs share the factor, and lead the fields that depend on their values. The host,
    where shapes may change, skips the ``faint`` rows.
    """
    xp = namespace(rows, prior_deviations)
    if not mode.fixed_shapes:
        rows = rows.without_faint(np.asarray(prior_deviations), faint)
    factor = mode.factor_ridge(prior_deviations[:, None] * rows.terms)
    whitened = matmul(rows.values, factor.inverse)
    misfit = xp.square(whitened).sum(axis=-1) + rows.rest
    return Belief(
        factor.log_determinant + rows.freedom * xp.log(misfit) / 2,
        misfit / xp.maximum(rows.freedom, 1),
        matmul(whitened, factor.basis.T),
        xp.square(factor.basis).sum(axis=1),
        whitened,
        factor,
    )


class _Point(NamedTuple):
    """Parameters, with a quadratic model of minus their log posterior."""

    parameters: AnyArray
    loss: AnyArray
    gradient: AnyArray
    jacobian: AnyArray  # J^T J stands for the Hessian of the likelihood
    resolved: AnyArray


class _Search(NamedTuple):
    point: _Point
    damping: AnyArray
    step: AnyArray  # the next one to try
    promise: AnyArray  # the fall of the loss that the model expects of the whole Newton step
    turn: AnyArray


def limit_rise(step: AnyArray, features: AnyArray, resolved: AnyArray) -> AnyArray:
    """The step, shortened so that no variance leaps from unseen to dominant.

    The quadratic model knows nothing of terms that the samples do not resolve yet.
    """
    xp = namespace(step)
    unseen = xp.maximum(_VISIBLE - xp.log(resolved + xp.finfo(step.dtype).tiny), 0)
    rise = (matmul(features, step) - unseen).max(initial=_MAX_RISE)
    return step * (_MAX_RISE / rise)


class Likelihood(NamedTuple):
    """The marginal likelihood as a function of the parameters of the prior."""

    posterior: Callable[[AnyArray], Belief[Projector]]  # from log variances
    freedom: AnyArray
    features: AnyArray  # (K, P)
    hyperprior: AnyArray  # (3, P)
    mode: Mode

    def loss(self, parameters: AnyArray, belief: Belief[Projector]) -> AnyArray:
        """Minus the log posterior of the parameters, which led to that belief."""
        centre, spread, _ = self.hyperprior
        return belief.neg_log_evidence + (((parameters - centre) / spread) ** 2).sum() / 2

    def best_of(self, guesses: np.ndarray) -> np.ndarray:
        """The likeliest guess for each of G outputs, ``(G, P)``. They share each factorisation."""
        losses = [self.loss(guess, self.posterior(self.features @ guess)) for guess in guesses]
        return guesses[np.argmin(losses, axis=0)]

    def at(self, parameters: AnyArray) -> _Point:
        """The loss and its gradient, with the "average information" of REML as its curvature."""
        xp = namespace(parameters)
        centre, spread, _ = self.hyperprior
        belief = self.posterior(matmul(self.features, parameters))
        noise = xp.sqrt(belief.noise_variance)
        mean = belief.mean / noise
        whitened = belief.whitened / noise
        distance = (parameters - centre) / spread
        gradient = matmul(belief.resolved - mean * mean, self.features) / 2 + distance / spread
        moves = belief.factor.project(self.features * mean[:, None]) / 2**0.5
        # The noise level follows the parameters, which takes away the direction of y itself.
        along = matmul(whitened, moves)[None] / xp.maximum(self.freedom, 1)
        left = xp.sqrt(xp.maximum(self.freedom - xp.square(whitened).sum(), 0))
        jacobian = xp.concatenate([moves - whitened[:, None] * along, left * along])
        loss = self.loss(parameters, belief)
        return _Point(parameters, loss, gradient, jacobian, belief.resolved)

    def propose(self, point: _Point, damping: AnyArray, turn: AnyArray) -> _Search:
        """A Levenberg-Marquardt step, damped by the change in the variances that matter."""
        xp = namespace(point)
        _, spread, most = self.hyperprior
        shares = point.resolved / xp.maximum(point.resolved.sum(), 1)
        penalty = xp.sqrt(damping * shares / 2)[:, None] * self.features
        free = xp.where((point.parameters >= most) & (point.gradient < 0), 0, spread)
        inverse = self.mode.ridge_inverse(xp.concatenate([point.jacobian, penalty]) * free[None])
        half = matmul(free * point.gradient, inverse)
        step = -free * matmul(inverse, half)
        step = limit_rise(step, self.features, point.resolved)
        step = xp.minimum(step, most - point.parameters)
        return _Search(point, damping, step, xp.square(half).sum() / 2, turn + 1)


def learn(likelihood: Likelihood, guesses: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The likeliest parameters near the best of the ``guesses``, and their covariance's root."""
    xp = namespace(guesses)
    last = len(guesses) - 1

    # The first turns of the loop try the guesses, so that the likelihood is compiled only once.
    def improve(search: _Search) -> _Search:
        old = search.point
        guessing = search.turn <= last
        guess = guesses[xp.minimum(search.turn, last)]
        new = likelihood.at(xp.where(guessing, guess, old.parameters + search.step))
        fall = old.loss - new.loss
        expected = -(old.gradient * search.step).sum() / 2
        eased = xp.where(fall > expected / 2, search.damping / 3, search.damping)
        damping = xp.where(fall > 0, eased, xp.maximum(6 * search.damping, 1))
        point = either(fall <= 0, old, new)
        return likelihood.propose(point, xp.where(guessing, search.damping, damping), search.turn)

    def going(search: _Search) -> AnyArray:
        return (search.turn <= last) | ((search.promise > _TOLERANCE) & (search.turn < _MAX_STEPS))

    zeros = xp.zeros_like(guesses[0])
    nowhere = _Point(zeros, zeros[0] + xp.inf, zeros, zeros, zeros)
    if likelihood.mode.fixed_shapes:  # A compiled loop needs the true shapes from the start.
        shapes = jax.eval_shape(likelihood.at, zeros)
        nowhere = jax.tree.map(xp.zeros_like, shapes)._replace(loss=nowhere.loss)
    start = _Search(nowhere, zeros[0] + _FIRST_DAMPING, zeros, zeros[0], xp.zeros((), np.int32))
    point = while_loop(going, improve, start).point
    spread = likelihood.hyperprior[1]
    root = spread[:, None] * likelihood.mode.ridge_inverse(point.jacobian * spread[None])
    return point.parameters, root
