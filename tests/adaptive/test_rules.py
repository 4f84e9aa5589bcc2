"""Each rule of the adaptive search has a case in which a fit is clearly worse without it.

Worse is less accurate, larger or more work. `tests/cases/adaptive_rules.py` switches the rules off.
"""

from functools import cache, partial
from unittest import mock

import jax
import numpy as np
import pytest

import jaxreg
from jaxreg._adaptive.method import search
from jaxreg._adaptive.run.steps import Host
from tests.cases import families
from tests.cases.adaptive_rules import RULES, Switchboard
from tests.cases.families import Case, draw
from tests.truth import adapt_in_shared_shape

pytestmark = pytest.mark.filterwarnings("ignore:fit_adaptive did not reach")

BOARD = Switchboard()  # Steps are compiled once for each board.


def sampled(f, x, new, noise=0.0, rng=None):
    rng = rng or np.random.default_rng(1)
    return Case("", f, None, x, f(x) + rng.normal(0, noise, len(x)), noise, new)


def noisy_bump(width, noise):
    rng = np.random.default_rng(0)
    x, new = rng.random((2, 2000, 1))
    return sampled(lambda x: np.exp(-np.square((x[:, 0] - 0.3) / width)), x, new, noise, rng)


def wave_of_many_terms():
    x, new = np.random.default_rng(0).uniform(-1, 1, (2, 2000, 2))
    return sampled(lambda x: np.sin(6 * x[:, 0] + 1) * np.cos(6 * x[:, 1] + 1), x, new)


def wave_in_one_of_eight_inputs():
    """That input needs a high degree, which the first terms do not reach."""
    x, new = np.random.default_rng(0).uniform(-1, 1, (2, 6000, 8))
    return sampled(lambda x: np.sin(14 * x[:, 2]) + x[:, 0] * x[:, 5], x, new)


def far_outlier():
    x = np.r_[np.random.default_rng(0).random(999), 9999][:, None]
    return sampled(lambda x: np.sin(12 * x[:, 0]), x, x[:-1], 0.05)


def strip_of_the_unit_square():
    x, new = np.random.default_rng(0).random((2, 500, 2)) * [[[1, 0.1]]]
    return sampled(lambda x: np.sin(9 * x[:, 0]) * np.cos(10 * x[:, 1]), x, new)


def series_without_its_ends():
    t = np.arange(110.0)[:, None]
    return sampled(lambda t: np.exp(np.sin(0.65 * t[:, 0])), t[5:-5], t, 0.05)


def long_tail():
    x = np.sort(np.random.default_rng(0).lognormal(0, 2, 60))[:, None]
    x[-1] = 10 * x[-2]
    return sampled(lambda x: x[:, 0] ** 0.75, x[:-1], x, 0.3 * x[:-1, 0] ** 0.75)


def tight_clusters():
    """The new points lie in the empty space between them."""
    centres = np.repeat([[0.2, -2.5], [1.6, 0.5], [1.5, -2.0]], 300, axis=0)
    x = centres + np.random.default_rng(0).normal(0, 0.03, centres.shape)
    new = np.random.default_rng(0).uniform(x.min(axis=0), x.max(axis=0), (2000, 2))
    return sampled(lambda x: np.sin(9 * x[:, 0] * x[:, 1]), x, new)


def costs(case, tol=None, *, adapt=adapt_in_shared_shape, **options):
    """What a fit costs, by several measures for which less is better."""
    classes = []
    call = Host.call

    def counted(run, step, *arguments, **keywords):
        if keywords.get("f") is search._fit_box:
            classes.append(keywords["kind"])
        return call(run, step, *arguments, **keywords)

    with mock.patch.object(Host, "call", counted):
        model = adapt(case.x, case.y, tol, **options)
    tree, pool = jax.device_get((model._tree, model._pool))
    errors = np.abs(families.piecewise_values(tree, pool, case.new) - case.f(case.new))
    lower, upper = tree.bounds[0]
    return {
        "error": errors[((case.new >= lower) & (case.new <= upper)).all(axis=1)].max(),
        "error beyond the domain too": errors.max(),
        "error estimate": tree.error.max(),
        "coefficients": tree.size.sum(),
        "leaves": (tree.child == 0).sum(),
        "boxes fitted": len(classes),
        "entries of Gram matrices": np.square(classes).sum(),
    }


def witness(case, tol, limits, factor=2, **options):
    """A fit whose `costs` are within ``limits``. Without its rule the first grows by ``factor``."""
    return partial(costs, case, tol, **options), limits, factor


KINKS_ON_FACES = witness(
    draw(families.kinks_on_faces, "uniform", 2, 2000), 1e-6, {"coefficients": 700, "error": 5e-3}
)
# In one box, a fit that misses the tolerance ends soon.
EIGHT_INPUTS = witness(
    wave_in_one_of_eight_inputs(),
    1e-3,
    {"error": 1e-3, "error estimate": 1e-3, "coefficients": 150},
    factor=10,
    adapt=jaxreg.fit_adaptive,
    max_depth=0,
)

WITNESSES = {
    "has_room_for_more_terms": witness(
        wave_of_many_terms(), 1e-6, {"coefficients": 450, "error": 1e-6}
    ),
    "tried_wrong_proportions": EIGHT_INPUTS,
    "had_too_little_overlap": witness(
        draw(families.oscillatory, "skewed", 1, 500), 1e-4, {"error": 5e-3}
    ),
    "may_have_kink_on_face": KINKS_ON_FACES,
    "overlap_did_harm": witness(
        draw(families.product_peak, "uniform", 1, 100, seed=3), 1e-3, {"error": 2e-3}
    ),
    "noise_may_hide_a_feature": witness(noisy_bump(0.008, 0.7), None, {"error": 0.6}),
    "too_small_to_predict": witness(
        draw(families.kinks, "uniform", 2, 1000), None, {"boxes fitted": 170, "error": 0.02}, 1.7
    ),
    "bunched_axes": witness(far_outlier(), None, {"error": 0.05}, 10),
    "favour_unfilled_sides": witness(
        strip_of_the_unit_square(), 1e-4, {"error": 1e-4}, 100, domain=((0, 0), (1, 1))
    ),
    "affordable": witness(
        draw(families.kinks, "uniform", 2, 800),
        None,
        {"entries of Gram matrices": 4e6, "error": 0.06},
        1.7,
    ),
    "pilot_energy": witness(
        draw(families.kinks_on_faces, "uniform", 2, 10_000),
        1e-6,
        {"coefficients": 330, "error": 5e-6},
        1.25,
    ),
    "none_stand_out": witness(noisy_bump(0.001, 0.2), None, {"error": 0.6}),
    "tail_factor": witness(draw(families.front, "uniform", 1, 60), 1e-3, {"error": 1e-3}),
    "unconfirmed_overshoot": witness(
        draw(families.front, "skewed", 1, 100), 1e-3, {"error": 0.1}, 100, criterion="residual"
    ),
    "risk_between_samples": witness(
        draw(families.root, "uniform", 2, 1000), 1e-3, {"error": 0.02}, 10
    ),
    "forecast": EIGHT_INPUTS,
    "is_rough": KINKS_ON_FACES,
    # Few samples beside a jump leave residuals that look white.
    "can_tell_noise": witness(draw(families.jump, "uniform", 1, 500), 1e-6, {"coefficients": 20}),
    "complexity_penalty": witness(
        draw(families.kinks_on_faces, "uniform", 1, 500, noise=0.3),
        None,
        {"leaves": 4, "error": 0.12},
    ),
    "widest_degrees": witness(draw(families.front, "clusters", 2, 1000), 1e-2, {"error": 0.02}, 10),
    "past_the_ends": witness(
        series_without_its_ends(), None, {"error beyond the domain too": 2.4}, 100
    ),
    "ends_in_long_tail": witness(long_tail(), None, {"error beyond the domain too": 150}, 100),
    "effective_degrees": witness(
        draw(families.corner_peak, "uniform", 2, 1000, noise=0.1),
        None,
        {"coefficients": 130, "error": 0.03},
        1.7,
    ),
    "runs_wild": witness(tight_clusters(), 1e-6, {"error": 4}),
}


@cache
def with_all_rules(fit):
    return fit()


@pytest.mark.slow
@pytest.mark.parametrize("rule", WITNESSES)
def test_a_fit_is_worse_without_the_rule(rule):
    fit, limits, factor = WITNESSES[rule]
    with BOARD:
        with_rule = with_all_rules(fit)
        BOARD.off = rule
        without = fit()
    for name, limit in limits.items():
        assert with_rule[name] <= limit, name
    harmed = next(iter(limits))
    assert without[harmed] > factor * with_rule[harmed]


def test_every_rule_has_its_witness():
    assert sorted(WITNESSES) == sorted(RULES)
