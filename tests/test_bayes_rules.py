"""Each rule of the Bayesian search has a case in which a fit is clearly worse without it.

The cases are those of `bench/bayes_study.py`. Rules for the error bars are held by the tests of
coverage in test_new_samples.py.
"""

import functools

import pytest

from bench.bayes_rules import RULES, switched_off
from bench.bayes_study import draw, measure

WITNESSES = {
    "next_gap": 14,
    "tail_growth": 17,
    "without_unstable": 17,
    "bound_amplitudes": 13,
    "sparsify": 1,
    "degree_caps": 3,
    "resolvable_degrees": 3,
    "trusted_degrees": 43,
    "first_guesses": 1,
    "limit_rise": 17,
    "curved decay": 43,
    "joint features": 27,
    "parity": 43,
}


@functools.cache
def error_with_all_rules(case):
    return measure(draw(case))[0]


@pytest.mark.slow
@pytest.mark.parametrize(("rule", "case"), WITNESSES.items())
def test_a_fit_is_worse_without_the_rule(rule, case):
    with switched_off(rule):
        without = measure(draw(case))[0]
    assert without > 1.4 * error_with_all_rules(case)


def test_every_rule_has_its_test():
    assert RULES.keys() - WITNESSES.keys() == {"doubt", "student_factor", "unresolved_share"}
