"""For each rule in `bench/adaptive_rules.py`, a case that fails without it.

Three have theirs in `test_designs.py`: `bunched_axes`, `past_the_ends` and
`ends_in_long_tail`. That of `runs_wild` is the test of clusters in `test_fit_adaptive.py`, and
that of `favour_unfilled_sides` is the test of a column with few values there.
"""

import jax
import numpy as np
import pytest

import jaxreg
from jaxreg._adaptive.method import search
from jaxreg._adaptive.run.steps import Host
from tests.cases import families
from tests.truth import adapt_in_shared_shape, true_error

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:fit_adaptive did not reach")]


def fit(case, tol=None, **options):
    """The model's tree, and its errors at the case's new points within the domain."""
    model = adapt_in_shared_shape(case.x, case.y, tol, **options)
    tree, pool = jax.device_get((model._tree, model._pool))
    new = case.new[((case.new >= tree.bounds[0, 0]) & (case.new <= tree.bounds[0, 1])).all(axis=1)]
    return tree, np.abs(families.piecewise_values(tree, pool, new) - case.f(new))


def noisy(f, noise, seed=0):
    rng = np.random.default_rng(seed)
    x, new = rng.random((2, 2000, 1))
    return families.Case("", f, None, x, f(x) + rng.normal(0, noise, len(x)), noise, new)


def bump(width):
    return lambda x: np.exp(-np.square((x[:, 0] - 0.3) / width))


def test_has_room_for_more_terms():
    tree, errors = fit(families.draw(families.product_peak, "uniform", 2, 10_000), 1e-6)
    assert errors.max() < 1e-6
    assert tree.size.sum() < 1200


def test_tried_wrong_proportions_and_forecast(rng):
    """One of eight inputs needs a high degree, which the first terms do not reach."""

    def wave(x):
        return np.sin(14 * x[:, 2]) + x[:, 0] * x[:, 5]

    x = rng.uniform(-1, 1, (6000, 8))
    model = jaxreg.fit_adaptive(x, wave(x), 1e-3)
    assert model.converged
    assert model.num_coefficients < 150
    assert true_error(model, wave) < 1e-3


def test_had_too_little_overlap():
    _, errors = fit(families.draw(families.oscillatory, "skewed", 1, 500), 1e-4)
    assert errors.max() < 5e-3


def test_may_have_kink_on_face_and_is_rough_and_pilot_energy():
    tree, errors = fit(families.draw(families.kinks_on_faces, "uniform", 2, 10_000), 1e-6)
    assert errors.max() < 5e-6
    assert tree.size.sum() < 330


def test_overlap_did_harm():
    """A smooth function has no kink to excuse a leaf that extrapolates."""
    tree, _ = fit(families.draw(families.front, "clusters", 1, 500), 1e-4)
    assert not tree.bare.any()


def test_noise_may_hide_a_feature():
    _, errors = fit(noisy(bump(0.008), 0.7))
    assert errors.max() < 0.6


def test_none_stand_out():
    _, errors = fit(noisy(bump(0.001), 0.2))
    assert errors.max() < 0.6


def test_too_small_to_predict_and_affordable(monkeypatch):
    """Both only save work."""
    fitted = []
    call = Host.call

    def counted(run, step, *args, **options):
        if options.get("f") is search._fit_box:
            fitted.append(options["kind"])
        return call(run, step, *args, **options)

    monkeypatch.setattr(Host, "call", counted)
    fit(families.draw(families.kinks, "uniform", 2, 1000))
    assert len(fitted) < 170  # Tiny boxes would double that.
    assert sum(size > 200 for size in fitted) <= 50


def test_tail_factor():
    _, errors = fit(families.draw(families.front, "uniform", 1, 60), 1e-3)
    assert errors.max() < 1e-3


def test_unconfirmed_overshoot():
    _, errors = fit(families.draw(families.front, "skewed", 1, 100), 1e-3, criterion="residual")
    assert errors.max() < 0.1


def test_risk_between_samples():
    _, errors = fit(families.draw(families.root, "uniform", 2, 1000), 1e-3)
    assert errors.max() < 0.02


def test_can_tell_noise():
    """Few samples beside a jump leave residuals that look white."""
    tree, _ = fit(families.draw(families.jump, "uniform", 1, 500), 1e-6)
    assert tree.size.sum() < 20


def test_leaf_price():
    tree, errors = fit(families.draw(families.kinks_on_faces, "uniform", 1, 500, noise=0.3))
    assert (tree.child == 0).sum() <= 4
    assert errors.max() < 0.12


def test_widest_degrees():
    _, errors = fit(families.draw(families.front, "clusters", 2, 1000), 1e-2)
    assert errors.max() < 0.02


def test_busy_degrees():
    tree, errors = fit(families.draw(families.corner_peak, "uniform", 2, 1000, noise=0.1))
    assert tree.size.sum() < 130
    assert errors.max() < 0.03
