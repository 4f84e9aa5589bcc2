"""One table for a batch of problems that share their points, and nearly their boxes.

Without a domain, each masked series has the box of its own samples. Its matrix is then ``R S``,
where R is that of a box common to all, and S is a small change of basis. So all passes over the
samples are products with R, while the factor, the ridge and the result stay in the own basis.

Rounding grows with S, so this serves only where the boxes `are_alike`. The batch is the first axis
of boxes ``(B, 2, dim)``, and the last of all matrices, as in `unrolled.py`.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._basis.transform import domain_matrices
from jaxreg._core.linalg import take
from jaxreg._core.platform import settings
from jaxreg._least_squares.design import Design
from jaxreg._least_squares.refine import converges
from jaxreg._least_squares.unrolled import times
from jaxreg._solve.cholesky import solve_cholesky
from jaxreg._solve.implementations import General, Shared
from jaxreg._solve.problem import Problem, Solution
from jaxreg._space.index_set import IndexSet

# No term of one box may pass this size on the other. On its own box, it reaches 1.
_MOST_GROWTH = 2
_LEAST_SAMPLES = 8  # for each term. With fewer, a change of basis costs more than it saves.


def common_box(boxes: Array) -> Array:
    """Each bound lies midway between its extremes, which keeps the farthest box nearest."""
    return boxes.min(axis=0) / 2 + boxes.max(axis=0) / 2


def are_alike(indices: IndexSet, boxes: Array) -> Array:
    """Whether all boxes are near their `common_box`. One that is not finite is near none."""
    # Beyond [-1, 1], T[n](t) = cosh(n arccosh t), and a product grows by its total degree.
    degree = max(1, int(indices.exponents.sum(axis=1).max()))
    overhang = math.cosh(math.acosh(_MOST_GROWTH) / degree) - 1
    common = common_box(boxes)[None]
    widths = jnp.minimum(jnp.diff(boxes, axis=1), jnp.diff(common, axis=1))
    return (jnp.abs(boxes - common) < overhang * widths / 2).all()


def change_of_basis(indices: IndexSet, boxes: Array, common: Array) -> Array:
    """S as ``(K, K, B)``: column k is term k of each box, in the terms of the ``common`` one."""
    matrices = jax.vmap(domain_matrices, (None, 0, None), -1)(max(indices.degrees), boxes, common)
    pairs = zip(matrices, indices.exponents.T.astype("int32"), strict=True)
    first, *others = (take(matrix, (a[:, None], a[None])) for matrix, a in pairs)
    return math.prod(others, start=first)


class RebasedDesign(NamedTuple):
    """The `Design` ``R S``."""

    common: Design
    change: Array

    def apply(self, coefficients: Array) -> Array:
        return self.common.apply(times(self.change, coefficients))

    def adjoint(self, values: Array) -> Array:
        return times(self.change.swapaxes(0, 1), self.common.adjoint(values))

    def gram(self, common: Array) -> Array:
        """``S^T G S``, from the Gram matrices of the ``common`` design."""
        return times(self.change.swapaxes(0, 1), times(common, self.change))


class Rebased(Shared):
    """As `Shared`, where the boxes differ but `are_alike`."""

    def on_points(self, x: Array, boxes: Array, w: Array) -> tuple[Design, Array, Array]:
        common = common_box(boxes)
        shared, gram, finite = super().on_points(x, common[None], w)
        design = RebasedDesign(shared, change_of_basis(self.indices, boxes, common))
        return design, design.gram(gram), finite


def gains_by_rebasing(indices: IndexSet, mapped: Problem, batch: Problem) -> bool:
    """Whether a batch with these ``mapped`` fields is one of long series, on their own boxes.

    Only a CPU gains: it does not vectorise the sums over the samples that each would take alone.
    """
    count, samples = batch.y.shape[:2]
    own_boxes = bool(mapped.w and mapped.box and not mapped.x)
    worthwhile = count > 1 and samples >= _LEAST_SAMPLES * len(indices)
    return own_boxes and worthwhile and not settings().accelerator


def solve_rebased(usual: General, batch: Problem) -> tuple[Solution, Array]:
    """`solve_cholesky` of a whole batch: `Rebased` if that suits all of it, or else ``usual``."""
    # Under jit, it is traced once for both its shapes and the branch.
    rebased = jax.jit(partial(solve_cholesky, Rebased(usual.indices)), inline=True)
    blank = jax.tree.map(jnp.zeros_like, rebased.eval_shape(batch))
    alike = are_alike(usual.indices, batch.box)
    first = lax.cond(alike, rebased, lambda _: blank, batch)
    accurate = alike & converges(first[0].condition).all()
    return lax.cond(accurate, lambda _: first, partial(solve_cholesky, usual), batch)
