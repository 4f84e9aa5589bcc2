"""Rows that are copies of others mean the same wherever the noise is learnt."""

import jax
import numpy as np
import pytest

import jaxreg
from jaxreg._fit.auto.degree import choose_degree
from jaxreg._input.copies import merge_copies, spell_out_counts
from jaxreg._input.task import read_task
from tests.truth import close


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_copies_hand_their_weight_to_the_first_of_them(dtype, rng):
    draws = rng.integers(40, size=100)
    table = rng.normal(size=(40, 4)).astype(dtype)[draws]
    weights = (rng.uniform(1, 2, 100) * (np.arange(100) % 7 > 0)).astype(dtype)
    used = np.flatnonzero(weights)
    labels, first = np.unique(draws[used], return_index=True)
    expected = np.zeros(100)
    expected[used[first]] = np.bincount(draws, weights)[labels]
    expected *= weights[used[first]].sum() / weights.sum()
    for merge in (merge_copies, jax.jit(merge_copies)):
        close(merge(table[:, :2], table[:, 2:], weights), expected, 1e-6)


def test_ties_in_discrete_data_are_no_copies(rng):
    x, y = rng.integers(3, size=(2, 200, 1)).astype(float)
    close(merge_copies(x, y, np.ones(200)), np.ones(200), 0)


def test_huge_counts_keep_their_weight_in_bounded_memory():
    x, y, counts = np.array([[0.0], [0], [1]]), np.arange(3), np.array([10**12, 3, 10**12])
    _, values, weights = spell_out_counts(x, y, counts)
    assert len(values) < 200_000
    close(np.bincount(values, weights) / counts, np.ones(3), 1e-10)


def noisy_curve(rng):
    x = rng.uniform(-1, 1, 60)
    return x, np.sin(3 * x) + rng.normal(0, 0.1, 60)


@pytest.mark.parametrize("kind", ["three copies", "bootstrap"])
def test_copies_do_not_hide_the_noise(kind, rng):
    x, y = noisy_curve(rng)
    rows = np.r_[:60, :3] if kind == "three copies" else rng.integers(60, size=60)
    assert 0.07 < jaxreg.fit_bayesian(x[rows], y[rows], full=True)[1].noise < 0.13
    assert choose_degree(read_task(x[rows], y[rows], None, None, 0.0), 2).degrees[0] <= 7


def test_copying_every_row_changes_nothing(rng):
    x, y = noisy_curve(rng)
    once, posterior = jaxreg.fit_bayesian(x, y, full=True)
    thrice, other = jaxreg.fit_bayesian(np.tile(x, 3), np.tile(y, 3), full=True)
    close(thrice.chebyshev, once.chebyshev, 1e-9)
    close(other.std(x), posterior.std(x), 1e-9)
    close(other.noise, posterior.noise, 1e-9)


def test_copied_lines_of_a_grid_do_not_hide_the_noise(rng):
    axis, lines = np.linspace(-1, 1, 8), np.tile(np.arange(8), 3)
    z = axis[:, None] + rng.normal(0, 0.1, (8, 8))
    task = read_task(jaxreg.Grid(axis[lines], axis), z[lines], None, None, 0.0)
    assert len(choose_degree(task, 2)) <= 4


def test_the_automatic_degree_where_copies_leave_fewer_samples_than_terms(rng):
    x = np.tile(rng.normal(size=(4, 3)), (5, 1))
    assert len(choose_degree(read_task(x, x[:, 0], None, None, 0.0), 2)) <= 4
