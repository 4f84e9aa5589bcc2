"""The paper's method to the letter, as the reference for the fast routes.

Each degree of each box is one call of ``lstsq`` on its regression matrix. Rows and
columns are padded with zeros to one shape, so that all children of a box go through one ``vmap``.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._adaptive.base.plan import Plan, ball_size
from jaxreg._adaptive.base.state import Box
from jaxreg._adaptive.box.ladder import Ladder, isotropic_steps, last_step, supported_terms
from jaxreg._adaptive.samples.groups import max_groups
from jaxreg._adaptive.samples.source import Selection, Source, WindowStats, read_tile
from jaxreg._adaptive.solve import dense
from jaxreg._core.chunks import largest
from jaxreg._core.lapack import lstsq
from jaxreg._core.linalg import matmul, take
from jaxreg._core.ragged import count, indices
from jaxreg._least_squares.condition import rank_cutoff
from jaxreg._least_squares.fold import Chunk
from jaxreg._least_squares.triangle import weighted_rows
from jaxreg._space.index_set import index_set


def _system(
    plan: Plan, rows: int, source: Source, selection: Selection, window: Array, exponents: Array
) -> tuple[Array, Array]:
    """The weighted regression matrix and values, padded to ``rows``."""
    x, y, w = read_tile(source, selection, rows, jnp.int32(0))
    design = dense.Listed(dense.table_at(plan.top, window, x, w), exponents).dense()
    return weighted_rows(Chunk(design, y, w))[:2]


def _lstsq(matrix: Array, values: Array, used: Array) -> tuple[Array, Array, Array]:
    """The fit with the ``used`` columns, its residual sum of squares, and whether it is unique."""
    series, rank, _ = lstsq(jnp.where(used[None], matrix, 0), values, rank_cutoff(values.dtype))
    series = jnp.where(used[:, None], series, 0)
    squares = jnp.square(values - matmul(matrix, series)).sum()
    return series, squares, rank == count(used)


def solve(
    plan: Plan,
    rows: int,
    source: Source,
    selection: Selection,
    window: Array,
    terms: tuple[Array, Array, Array],
) -> tuple[Array, Array, Array]:
    """A leaf's series and the flags of `Solved`, from the exponents, presence and penalties."""
    exponents, present, penalty = terms
    matrix, values = _system(plan, rows, source, selection, window, exponents)
    ridged = jnp.concatenate([matrix, jnp.diag(jnp.sqrt(penalty))])
    norms = jnp.maximum(jnp.linalg.norm(ridged, axis=0), 1)  # or penalties would swamp the rank
    series, _, whole = _lstsq(
        ridged / norms[None], jnp.pad(values, [(0, len(norms)), (0, 0)]), present
    )
    return series / norms[:, None], whole | penalty.any(), ~matrix.any()


def climb(
    plan: Plan,
    size: int,
    rows: int,
    source: Source,
    selection: Selection,
    seen: WindowStats,
    box: Box,
) -> Ladder:
    """The fits of all degrees that have at most ``size`` terms."""
    top = next(n for n in range(plan.top, -1, -1) if ball_size(plan.dim, n, plan.p) <= size)
    exponents = jnp.asarray(index_set(plan.dim, top, plan.p).exponents)
    degrees, entry = isotropic_steps(plan, exponents)
    step_numbers = indices(len(degrees))
    sizes = count(entry[None] <= step_numbers[:, None], axis=1)
    tried = jnp.minimum(count(sizes <= supported_terms(selection.size)), top + 1)
    matrix, values = _system(plan, rows, source, selection, box.window, exponents)

    def add(step: Array, fits: tuple[Array, ...]) -> tuple[Array, ...]:
        found = _lstsq(matrix, values, entry <= step)
        return tuple(a.at[step].set(b) for a, b in zip(fits, found, strict=True))

    zeros = jnp.zeros((len(degrees), len(entry), values.shape[1]), values.dtype)
    nothing = zeros, zeros[:, 0, 0], jnp.zeros(len(degrees), bool)
    fits, squares, unique = lax.fori_loop(jnp.int32(0), largest(tried), add, nothing)
    stable = count(jnp.cumsum(~unique | (step_numbers >= tried)) == 0) - 1
    squares = take(squares, jnp.clip(step_numbers, 0, jnp.maximum(stable, 0)))
    # The terms that enter at a step share alike in what it takes off the squares.
    new_terms = jnp.maximum(jnp.diff(sizes, prepend=0), 1).astype(squares.dtype)
    gains = -jnp.diff(squares, prepend=squares[:1]) / new_terms
    energy = jnp.maximum(take(gains, entry), 0)

    def series(step: Array, low: Array, high: Array) -> tuple[Array, Array]:
        own, below, above = (
            take(fits, jnp.maximum(t, 0)).swapaxes(0, 1) for t in (step, low, high)
        )
        return own, above - below

    # Scores read the terms and samples of the problem. The compiler drops its unused factor.
    place = box.bounds, box.window
    present = jnp.ones(len(entry), bool)
    gram = matmul(matrix.T, matrix)
    problem = dense.problem(plan, source, selection, place, exponents, present, gram)
    allowed = last_step(plan, degrees, sizes, max_groups(seen.samples))
    last = jnp.minimum(max_groups(stable), allowed)
    balance = jnp.ones_like(seen.span)
    return Ladder(problem, degrees, entry, energy, sizes, squares, stable, last, series, balance)
