"""The arrays of a search. Boxes are numbered level by level, with siblings side by side."""

from typing import NamedTuple

from jax import Array

from jaxreg._core.ragged import pick

# Empirical. In eps times the largest value, the finest tolerance that a search pursues.
FINEST_TOL = 32


class Goal(NamedTuple):
    """What a box must achieve, in the units of the source's values."""

    tol: Array  # never below what the dtype can deliver; near that limit if the user gave none
    validated: Array  # whether the error between the samples counts
    predictive: Array  # whether the user gave no tolerance
    smoothing: Array  # how many samples count as one independent reading


class Box(NamedTuple):
    """Where a box is, and what its next fit is to try."""

    bounds: Array  # (2, dim)
    window: Array  # (2, dim): the bounds with their overlap, and the domain of the polynomial
    # Whether it or an ancestor gave up the overlap. A child overlaps only its siblings then, as its
    # window stays within its parent's. Such a box is not retried, and its faces are checked.
    bare: Array
    aim: Array  # (dim,): degrees in whose proportions terms are tried; in a refit, the leaf's own
    terms: Array  # how many terms to try
    parent: Array
    child: Array  # the first child, or 0
    halved: Array  # (dim,): along which axes the children divide it
    halvings: Array  # (dim,): how many of each axis's halvings above it count towards max_depth
    depth: Array
    noisy_splits: Array  # how many ancestors in a row looked like noise, and were halved on trial


class Fit(NamedTuple):
    """The polynomial chosen for a box, and what it showed about the samples."""

    degrees: Array  # (dim,)
    caps: Array  # (dim,): the distinct values in the window, which the exponents stay below
    size: Array  # its number of terms
    prior: Array  # (1 + dim,): as in `Tree`
    window: Array
    bare: Array
    passed: Array  # whether the error is within the tolerance
    error: Array  # the estimated largest error
    # The estimated squared error of prediction, summed over the own samples: by generalised
    # cross-validation or, once the box is shrunk, by leave-one-out. Pruning takes them as alike.
    risk: Array  # (G, M)
    loss: Array  # (G, M): the risk with penalties, which pruning compares; infinite where unknown
    variance: Array  # the mean squared error of prediction in the window, over that of the values
    samples: Array  # in the window
    own: Array  # the samples within the bounds
    weight: Array  # (G,): of the own samples
    filled: Array  # (dim,): the share of each side that the samples span
    outside: Array  # whether the box lies beyond the convex hull of the samples
    needed: Array  # (dim,): the degrees that passed, or else those that the tolerance should need
    size_with_lookahead: Array  # how many terms it takes to check this polynomial
    rough: Array  # whether errors hardly fall with the degree
    white: Array  # whether it failed, with residuals that look like pure noise


def of_all_groups(fits: Fit) -> Fit:
    """One fit from those of the groups of outputs, which have taken all decisions together."""
    return pick(fits, 0)._replace(risk=fits.risk, loss=fits.loss, weight=fits.weight)


class State(NamedTuple):
    """A search in progress. `boxes` and `fits` have one row per box."""

    boxes: Box
    fits: Fit
    pending: Array  # (C,): the size class in which a box waits to be fitted, or -1
    level: Array  # (2,): the range of boxes on the deepest level
    attempt: Array  # how many rounds of retries that level has had
    exhausted: Array  # whether some box was given up for lack of room
