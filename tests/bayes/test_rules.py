"""Each rule of the Bayesian search has a case in which a fit is clearly worse without it.

Most cases are those of `bayes_problems.py`. Rules for the error bars are held by the tests of
coverage in tests/library/test_new_samples.py.
"""

import contextlib
import functools

import numpy as np
import pytest

from jaxreg._bayes import sparse
from tests.cases.bayes_problems import draw, measure
from tests.cases.bayes_rules import RULES, switched_off
from tests.predictions import LAWS, bayesian, error_over_that_of_the_mean, rms

WITNESSES = {
    "next_gap": 16,
    "tail_growth": 17,
    "mean_excess": 7,
    "without_unstable": 17,
    "bound_amplitudes": 13,
    "degree_caps": 3,
    "first_guesses": 1,
    "limit_rise": 17,
    "joint features": 27,
}


@functools.cache
def error_with_all_rules(case):
    return measure(draw(case))[0]


@pytest.mark.slow
@pytest.mark.parametrize(("rule", "case"), WITNESSES.items())
def test_a_fit_is_worse_without_the_rule(rule, case):
    with switched_off(rule):
        without = measure(draw(case))[0]
    assert without > 2 * error_with_all_rules(case)


def test_sparsify_finds_a_few_large_terms(rng):
    x, new = rng.uniform(-1, 1, (2, 60, 3))

    def f(x):
        first, second, third = np.cos(np.arccos(x.T) * np.array([[4], [1], [3]]))
        return first + second * third

    def error():
        return rms(bayesian(x, f(x) + 0.01 * np.sin(1e3 * x[:, 1]))(new) - f(new))

    with switched_off("sparsify"):
        without = error()
    assert without > 1.4 * error()


def test_secant_damping_lets_the_rounds_settle(rng, monkeypatch):
    x = rng.lognormal(0, 0.5, (150, 2))
    y = np.log(x).sum(axis=1) + rng.normal(0, 0.3, len(x))

    def change_by_one_more_round():
        fits = []
        for rounds in (12, 13):
            monkeypatch.setattr(sparse, "_MAX_ROUNDS", rounds)
            fits.append(bayesian(x, y)(x))
        return rms(fits[1] - fits[0])

    with switched_off("secant_damping"):
        assert change_by_one_more_round() > 0.01
    assert change_by_one_more_round() == 0


def test_resolvable_degrees_keep_a_fit_to_a_few_levels_tame():
    def error():
        return error_over_that_of_the_mean(bayesian, LAWS["ties"], 21, 40, 1)

    with switched_off("resolvable_degrees"):
        without = error()
    assert without > 5 * error()


@pytest.mark.slow
def test_trusted_degrees_keep_a_decay_from_being_extrapolated():
    with switched_off("trusted_degrees"):
        without = measure(draw(2))[0]
    assert without > 2 * error_with_all_rules(2)


def test_proven_terms_keep_a_wave_whose_low_terms_vanish():
    rng = np.random.default_rng(4)
    x = rng.beta(2, 2, (30_000, 1))
    signal = np.sin(190 * x[:, 0])
    y = signal + rng.normal(0, 0.01, len(x))
    with switched_off("proven_terms"):  # test_fit_bayesian.py has the same fit with the rule.
        assert rms(bayesian(x, y)(x) - signal) > 0.5


FOR_EVEN_WAVES = ["parity", "with_likelier_parity"]


@functools.cache
def error_on_an_even_wave(rule=None):
    x, new = np.random.default_rng(0).uniform(-1, 1, (2, 600, 3))
    with switched_off(rule) if rule else contextlib.nullcontext():
        predict = bayesian(x, np.cos(3 * x).prod(axis=1))
    return rms(predict(new) - np.cos(3 * new).prod(axis=1))


@pytest.mark.slow
@pytest.mark.parametrize("rule", FOR_EVEN_WAVES)
def test_an_even_wave_is_worse_without_the_rule(rule):
    assert error_on_an_even_wave(rule) > 2 * error_on_an_even_wave()


def test_a_curved_decay_suits_an_entire_function():
    x, new = np.random.default_rng(1).uniform(-1, 1, (2, 200, 2))

    def wave(x):
        return np.sin(5 * x[:, 0] + 1) * np.cos(4 * x[:, 1] + 1)

    with switched_off("curved decay"):
        without = rms(bayesian(x, wave(x))(new) - wave(new))
    assert without > 2 * rms(bayesian(x, wave(x))(new) - wave(new))


def test_every_rule_has_its_test():
    above = ["sparsify", "resolvable_degrees", "trusted_degrees", "proven_terms", "curved decay"]
    above.append("secant_damping")
    for_error_bars = ["uncertainty", "student_factor", "unresolved_share"]
    assert sorted(RULES) == sorted([*WITNESSES, *above, *FOR_EVEN_WAVES, *for_error_bars])
