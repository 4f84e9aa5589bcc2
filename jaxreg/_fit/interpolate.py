"""Interpolation in the unisolvent nodes, and the regression matrix."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxreg._basis.transform import BASES, basis_values
from jaxreg._core import limits, padding
from jaxreg._core.convert import check_option, is_traced, static_integer, working_dtype
from jaxreg._core.sharding import compiled
from jaxreg._core.transfers import entry_point
from jaxreg._input import faults
from jaxreg._input.function import Function, check_function, values_of
from jaxreg._input.samples import NO_VALUES, read_samples
from jaxreg._model.polynomial import Polynomial
from jaxreg._space.domain import BoxLike, as_box, from_reference
from jaxreg._space.grid import Grid, as_query, as_rows, shape_of
from jaxreg._space.index_set import IndexSet, as_index_set, require_index_set
from jaxreg._space.nodes import GeneratingNodes, Nodes, as_nodes, reference_nodes


@entry_point
def interpolate(
    f: Function,
    dim: int,
    degree: ArrayLike | IndexSet,
    *,
    p: float = 2,
    domain: BoxLike | None = None,
    generating_nodes: GeneratingNodes = None,
) -> Polynomial:
    """The polynomial that equals ``f`` at the unisolvent nodes. It needs no K x K matrix.

    Args:
        f: Called once with all nodes, ``(K, dim)``; returns ``(K, *out)``. Outside ``jit`` it
            may be any NumPy code. In one dimension, apply it to ``x[:, 0]`` for a scalar output.
        dim: The number of variables.
        degree: An integer, one per axis, or an `IndexSet`.
        p: The norm that measures the degree.
        domain: ``(lower, upper)``, numbers or one per axis. The default is [-1, 1].
        generating_nodes: Distinct coordinates in the user's units, used in the order given: one
            sequence for all axes, a list with one sequence per axis, or an array with one column
            per axis. The default is Chebyshev-Lobatto nodes in Leja order.

    Returns:
        A `Polynomial` with the outputs of ``f``.

    Raises:
        ValueError: For bad options, too few distinct generating nodes, or if ``f`` returns a wrong
            shape or, in a plain call, NaN or infinity.
        TypeError: If ``f`` is not callable, or ``generating_nodes`` are given while they or the
            domain are traced.

    Example:
        >>> poly = jaxreg.interpolate(lambda x: jnp.exp(x[:, 0] * x[:, 1]), 2, 12)
        >>> round(float(poly(jnp.array([0.5, 0.5]))), 4)
        1.284
    """
    check_function(f)
    indices = as_index_set(degree, static_integer(dim, "dim", minimum=1), p)
    box = as_box(domain, indices.dim, working_dtype())
    nodes = reference_nodes(indices, as_nodes(generating_nodes, indices, box))
    points = from_reference(jnp.asarray(nodes, box.dtype), jnp.asarray(box))
    values = values_of(
        f, points, "Nodes include the boundary: choose a domain on which f is finite."
    )
    return Polynomial(values, indices, "lagrange", domain=box, generating_nodes=generating_nodes)


@entry_point
def design_matrix(
    x: ArrayLike | Grid,
    A: IndexSet,
    basis: str = "lagrange",
    domain: BoxLike | None = None,
    *,
    generating_nodes: GeneratingNodes = None,
) -> Array:
    """The regression matrix: each basis function (columns) at each point (rows).

    ``design_matrix(x, A, basis, poly.domain) @ poly.coefficients(basis)`` equals ``poly(x)``.

    Args:
        x: Points ``(N, dim)``, ``(N,)`` in one dimension, or a `Grid`, whose points are listed with
            the last axis fastest.
        A: The `IndexSet`, which orders the columns.
        basis: One of the bases of `Polynomial.coefficients`.
        domain: ``(lower, upper)``, numbers or one per axis. The default is [-1, 1].
        generating_nodes: Nodes for the Lagrange and Newton bases; see `interpolate`.

    Returns:
        The matrix, ``(N, K)``.

    Raises:
        ValueError: For bad shapes or options, more than 2^30 entries or, in a plain call, points
            that are NaN or infinite.
        TypeError: If ``A`` is not an `IndexSet`.

    Example:
        >>> jaxreg.design_matrix([2.0, 3.0], jaxreg.index_set(1, 2), "monomial").tolist()
        [[1.0, 2.0, 4.0], [1.0, 3.0, 9.0]]
    """
    indices = require_index_set(A, "A")
    check_option("basis", basis, BASES)
    points = as_query(padding.to_host(x) if isinstance(x, Array) else x, indices.dim)
    if not (isinstance(points, Grid) or isinstance(x, Grid)) and points.shape == np.shape(x) == (
        1,
    ):
        points = points[None]  # one sample in one dimension still makes a matrix
    shape = shape_of(points)
    limits.check_size(
        "The design matrix has {} entries",
        math.prod(shape) * len(indices),
        limits.MAX_MATRIX_ENTRIES,
        "Build it for fewer points at a time; jaxreg.fit does not need it.",
    )
    rows = points if isinstance(points, Grid) else points.reshape(-1, indices.dim)
    samples = read_samples(rows, NO_VALUES, whole=False)
    if not is_traced(samples):
        faults.check_values(samples)
    box = as_box(domain, indices.dim, samples.dtype)
    nodes = as_nodes(generating_nodes, indices, box)
    leading = (math.prod(shape),) if isinstance(points, Grid) else shape
    if padding.is_worthwhile((samples.count,), len(indices), box):
        samples = samples.padded()
    matrix = _design_matrix(samples.x, box, basis=basis, indices=indices, nodes=nodes)
    return padding.trim(matrix, (samples.count,), leading)


@compiled("basis", "indices", "nodes")
def _design_matrix(
    x: Array | Grid, box: Array, *, basis: str, indices: IndexSet, nodes: Nodes
) -> Array:
    return basis_values(basis, indices, nodes, box, as_rows(x)).T
