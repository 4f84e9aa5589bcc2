"""Rows that are copies of others mean the same wherever the noise is learnt."""

import jax
import numpy as np
import pytest
from truth import close

from jaxreg._input.copies import merge_copies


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
