"""Each rule of the Bayesian search has a case in which a fit is clearly worse without it.

Most cases are those of `bench/bayes_study.py`. Rules for the error bars are held by the tests of
coverage in test_new_samples.py.
"""

import functools

import numpy as np
import pytest
from test_new_samples import LAWS, bayesian, error_over_that_of_the_mean, rms

from bench.bayes_rules import RULES, switched_off
from bench.bayes_study import draw, measure

WITNESSES = {
    "next_gap": 16,
    "tail_growth": 17,
    "mean_excess": 36,
    "without_unstable": 17,
    "bound_amplitudes": 13,
    "degree_caps": 3,
    "first_guesses": 36,
    "limit_rise": 21,
    "curved decay": 43,
    "joint features": 27,
    "parity": 36,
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
    with switched_off("proven_terms"):  # test_bayes.py has the same fit with the rule.
        assert rms(bayesian(x, y)(x) - signal) > 0.5


@pytest.mark.slow
def test_with_likelier_parity_the_search_passes_the_terms_that_an_even_function_lacks(rng):
    x, new = rng.uniform(-1, 1, (2, 600, 3))

    def error():
        return rms(bayesian(x, np.cos(3 * x).prod(axis=1))(new) - np.cos(3 * new).prod(axis=1))

    with switched_off("with_likelier_parity"):
        without = error()
    assert without > 10 * error()


def test_every_rule_has_its_test():
    above = {"sparsify", "resolvable_degrees", "trusted_degrees", "proven_terms"}
    above |= {"with_likelier_parity"}
    for_error_bars = {"doubt", "student_factor", "unresolved_share"}
    assert RULES.keys() == WITNESSES.keys() | above | for_error_bars
