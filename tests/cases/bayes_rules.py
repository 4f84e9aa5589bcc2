"""The rules of the Bayesian search, and a way to switch each off from outside the product."""

from unittest import mock

import numpy as np

from jaxreg._bayes import basis, covariance, evidence, learning, prior, reach, search, sparse


def argument(place):
    return lambda result, *arguments: arguments[place]


def zero(result, *_):
    return 0 * result


def without_features(columns):
    def stand_in(features, exponents):
        features = features.copy()
        features[:, columns(exponents.shape[1])] = 0
        return features

    return stand_in


# For each rule: the owner and the name of its function, and what stands in for that, as a function
# of its own result and its arguments.
RULES = {
    "next_gap": (reach, "find_ends", lambda ends, _: ends._replace(widest_gap=0 * ends.last)),
    "tail_growth": (reach.Ends, "tail_growth", zero),
    "mean_excess": (reach, "mean_excess", zero),
    "without_unstable": (basis, "without_unstable", argument(0)),
    "bound_amplitudes": (learning, "bound_amplitudes", argument(3)),
    "sparsify": (learning, "sparsify", lambda result, rows, smooth, _: (smooth, result[1])),
    "secant_damping": (sparse, "secant_damping", argument(0)),
    "degree_caps": (search, "degree_caps", lambda caps, distinct: np.minimum(caps, distinct - 1)),
    "resolvable_degrees": (search, "resolvable_degrees", argument(0)),
    "trusted_degrees": (search, "trusted_degrees", argument(0)),
    "proven_terms": (search, "proven_terms", lambda terms, *_: terms[:0]),
    "with_likelier_parity": (prior, "with_likelier_parity", argument(0)),
    "first_guesses": (prior, "first_guesses", lambda guesses, _: guesses[[0, 1, 2, 6, 7]]),
    "limit_rise": (evidence, "limit_rise", argument(0)),
    "curved decay": (prior, "features", without_features(lambda dim: slice(3, 5))),
    "joint features": (prior, "features", without_features(lambda dim: prior.JOINT_FEATURES)),
    "parity": (prior, "features", without_features(lambda dim: slice(-dim, None))),
    "uncertainty": (
        learning,
        "TermPrior",
        lambda term_prior, *_: term_prior._replace(uncertainty=0 * term_prior.uncertainty),
    ),
    "student_factor": (covariance, "student_factor", lambda factor, _: 1 + 0 * factor),
    "unresolved_share": (covariance, "unresolved_share", zero),
}


def switched_off(name):
    """A context in which plain calls of `fit_bayesian` go without a rule."""
    owner, attribute, stand_in = RULES[name]
    rule = getattr(owner, attribute)

    def switched(*arguments):
        return stand_in(rule(*arguments), *arguments)

    return mock.patch.object(owner, attribute, switched)
