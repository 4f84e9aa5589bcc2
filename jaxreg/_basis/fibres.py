"""Apply a triangular matrix along each axis of coefficients on a downward-closed set.

A *fibre* is a run of terms that differ on one axis only. Because the set is downward closed,
triangular maps on fibres compose to the exact multivariate map, and no K x K matrix is needed.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from jax import Array

from jaxreg._core.control import scan_over
from jaxreg._core.convert import AnyArray, PyTree, namespace
from jaxreg._core.limits import MAX_MATRIX_ENTRIES, check_size
from jaxreg._core.linalg import Like, matmul
from jaxreg._core.ragged import pick
from jaxreg._space.exponents import Lookup
from jaxreg._space.index_set import IndexSet


@lru_cache(maxsize=32)
def _layouts(indices: IndexSet) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Groups of axes whose fibres have one shape, with the gathers there and back."""
    rows = indices.exponents
    find = Lookup(indices.exponents)
    groups: dict[tuple[int, ...], list[tuple[int, np.ndarray, np.ndarray]]] = {}
    for axis, height in enumerate(rows.T):
        fibre = np.cumsum(height == 0) - 1
        raised = height > 0
        count = fibre[-1] + 1
        bases = rows[raised]
        bases[:, axis] = 0
        fibre[raised] = fibre[find(bases)]
        what = f"Changing the basis along axis {axis} needs a table of {{}} entries"
        remedy = 'Lower the highest degrees, or keep to the "chebyshev" basis.'
        check_size(what, int(height.max() + 1) * int(count), MAX_MATRIX_ENTRIES, remedy)
        there = np.full((height.max() + 1, count), len(rows), np.int32)
        there[height, fibre] = np.arange(len(rows))
        back = (height * count + fibre).astype(np.int32)
        groups.setdefault(there.shape, []).append((axis, there, back))
    return [
        (np.array(axes, np.int32), np.stack(theres), np.stack(backs))
        for axes, theres, backs in (zip(*group, strict=True) for group in groups.values())
    ]


def along_axes(
    indices: IndexSet,
    matrices: AnyArray,
    coefficients: Like,
    operation: Callable[[Array, Array], Array] = matmul,
) -> Like:
    """Apply ``operation(matrices[i], fibres)`` along each axis i of ``(K, M)`` coefficients.

    ``matrices`` is ``(dim, n, n)``, all upper or all lower triangular, with ``n`` above every
    degree; each axis uses the leading block that it needs. Other matrices will do where the
    coefficients leave room in the set for every partial result. NumPy arrays stay in NumPy.
    """
    xp = namespace(matrices, coefficients)
    columns = coefficients.shape[1]

    def step(values: PyTree, item: PyTree) -> tuple[PyTree, None]:
        matrix, there, back = item
        fibres = pick(xp.pad(values, [(0, 1), (0, 0)]), there)
        mapped = operation(matrix, fibres.reshape(len(there), there.shape[1] * columns))
        return pick(mapped.reshape(there.size, columns), back), None

    for axes, there, back in _layouts(indices):
        size = there.shape[1]
        blocks = matrices[axes, :size, :size].astype(coefficients.dtype)
        coefficients = scan_over(step, coefficients, (blocks, there, back))[0]
    return coefficients
