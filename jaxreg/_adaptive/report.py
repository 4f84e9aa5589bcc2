"""Tell the user how a search is going, and why it stopped short of the tolerance."""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from jaxreg._adaptive.base.plan import LOOKAHEAD, Plan
from jaxreg._adaptive.outcome import Outcome
from jaxreg._core.convert import AnyArray
from jaxreg._core.extras import import_extra
from jaxreg._core.platform import x64_advice
from jaxreg._core.warn import warn
from jaxreg._input import faults
from jaxreg._input.samples import Samples
from jaxreg._model.tree import Tree


@contextlib.contextmanager
def progress_bar(plan: Plan, show: bool) -> Iterator[Callable[[int, int], None]]:
    """A listener for the rounds of a search, which draws a bar over the levels if ``show``."""
    if not show:
        yield lambda depth, boxes: None
        return
    tqdm = import_extra("tqdm.auto", "progress").tqdm
    with tqdm(total=plan.extent.depth + 1, desc="fit_adaptive", unit="level") as bar:

        def on_round(depth: int, boxes: int) -> None:
            bar.update(depth - bar.n)
            bar.set_postfix(boxes=boxes)

        yield on_round
        bar.total = bar.n + 1
        bar.update()


def _causes(plan: Plan, outcome: Outcome, tol: float, failed: AnyArray) -> Iterator[str]:
    tree = outcome.tree
    fits, on_faces, exhausted, _ = outcome.measured
    if tol < outcome.finest:
        wider = "" if outcome.pool.dtype == np.float64 else f", or {x64_advice()}"
        yield (
            f"tol is below the precision of {outcome.pool.dtype} for these values, about "
            f"{outcome.finest:.1e}: raise it{wider}"
        )
        failed = failed & (tree.error > 30 * outcome.finest)
    if exhausted:
        yield f"the search ran out of its room for {plan.boxes:,} boxes: raise tol"
    shares = np.diff(tree.bounds, axis=1)[:, 0] / np.diff(tree.bounds[0], axis=0)  # of each axis
    # Each failed leaf is thin, or else fails on a face, or else is rough, or among the rest.
    thin = failed & ((fits.own <= LOOKAHEAD * plan.dim + 1) | ~outcome.whole)
    on_face = failed & ~thin & (on_faces > tol)
    rough = failed & ~thin & ~on_face & fits.rough
    rest = failed & ~thin & ~on_face & ~fits.rough
    at_max_depth = shares.min(axis=1) < 1.5 * 0.5**plan.max_depth
    if (failed & ~thin & at_max_depth).any():
        yield f"boxes reached max_depth={plan.max_depth}: raise it, or max_degree={plan.max_degree}"
    if shares[rough].prod(axis=1).sum() > 0.25:
        yield (
            "errors do not fall with the degree over much of the domain, so the data is noisy or "
            "rough at the scale of its samples: leave out tol"
        )
    elif rough.any() or on_face.any():
        worst = tree.bounds[np.argmax(np.where(rough | on_face, tree.error, -1))]
        lower, upper = (", ".join(f"{c:.6g}" for c in corner) for corner in worst)
        yield (
            f"errors stay high in the box from x = ({lower}) to ({upper}), as at a jump, a kink or "
            "local noise: sample more densely there, or raise tol"
        )
    if thin.any():
        yield f"{thin.sum()} boxes are empty or hold too few samples: add samples or shrink domain"
    if rest.any():
        yield "the samples are too few for the degree that tol needs: add samples or raise tol"


def check_finite(samples: Samples, outcome: Outcome) -> None:
    """Raise with the cause if an output of concrete data is NaN, though it has weight."""
    finite = np.isfinite(np.asarray(outcome.pool)).all(axis=0)
    weighted = np.ravel(faults.sample_counts(samples) > 0)
    if weighted.any() and finite.reshape(len(weighted), -1)[weighted].all():
        return
    faults.check_values(samples)
    if np.asarray(outcome.covered):
        raise faults.overflow_error(samples.dtype)
    raise ValueError(
        "No sample with weight lies in the domain, for one output at least. Give a domain that "
        "covers x, in the units of x."
    )


def warn_if_short(plan: Plan, samples: Samples, outcome: Outcome, tol: float) -> None:
    """Warn if a search, given as NumPy arrays, did not reach its tolerance."""
    tree = outcome.tree
    leaves = (tree.child == 0) & ~tree.outside
    failed = leaves & (tree.error > tol)
    if failed.any():
        scarce = [
            f"column {axis} of x has only {len(values)} distinct value{'s' * (len(values) > 1)}, "
            "too few to tell the error between them: drop the column, or fit each value by itself"
            for axis, values in enumerate(faults.distinct_values(samples))
            if len(values) <= LOOKAHEAD + 1
        ]
        causes = "; ".join(scarce or _causes(plan, outcome, tol, failed))
        warn(
            f"fit_adaptive did not reach tol={tol:g} in {failed.sum()} of {leaves.sum()} boxes, "
            "and returns the model that predicts best there (error estimate "
            f"{tree.error[leaves].max():.2g}). Cause: {causes}."
        )


def warn_if_too_shallow(plan: Plan, outcome: Outcome) -> None:
    """Warn if a search without a tolerance could not close in on some of its samples."""
    if outcome.measured.too_shallow:
        warn(
            f"max_depth={plan.max_depth} is too low for these samples: most of those in a box lie "
            "in a sliver of it, as beside a far outlier in x, and the model cannot follow them. "
            "Raise max_depth, drop the outliers, or transform x."
        )


def warn_if_starved(before: Tree, outcome: Outcome) -> None:
    """Warn if a refit, given as NumPy arrays, could not give some leaves their degrees."""
    had_samples = (np.asarray(before.child) == 0) & ~np.isinf(np.asarray(before.error))
    starved = had_samples & ~outcome.whole
    if starved.any():
        warn(
            f"The new samples are too few for the degrees of {starved.sum()} boxes. Those keep the "
            "terms that can be determined, and their error is unknown. Cover the domain as "
            "densely as the first fit did, or call fit_adaptive again."
        )
