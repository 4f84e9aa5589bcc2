"""A `PiecewisePolynomial` as a header and arrays."""

from typing import Any

import jax

from jaxreg._adaptive.piecewise import Layout, PiecewisePolynomial
from jaxreg._adaptive.tree import Tree
from jaxreg._core.convert import AnyArray
from jaxreg._storage.archive import Arrays, Header, expect

_TREE_ARRAYS = ("child", "bounds", "window", "bare", "degree", "offset", "error")


def describe(model: PiecewisePolynomial) -> tuple[Header, dict[str, AnyArray]]:
    """What `restore` needs."""
    layout = model._layout
    header = {
        "kind": "piecewise",
        "p": repr(layout.p),
        "max_degree": layout.degree,
        "max_depth": layout.depth,
        "derivative": layout.orders,
        "criterion": "validated" if layout.validated else "residual",
        "elementwise": layout.elementwise,
        "samples": layout.samples,
    }
    tree = {name: getattr(model._tree, name) for name in _TREE_ARRAYS}
    return header, {**tree, "coefficients": model._pool, "tol": model._tol}


def restore(header: Header, arrays: Arrays) -> PiecewisePolynomial:
    """The model, if its parts agree."""
    layout = Layout(
        p=float(header["p"]),
        degree=header["max_degree"],
        depth=header["max_depth"],
        orders=tuple(header["derivative"]),
        validated=header["criterion"] == "validated",
        elementwise=header["elementwise"],
        samples=header["samples"],
    )
    tree: Any = Tree(**{name: arrays[name] for name in _TREE_ARRAYS})  # type: ignore[arg-type]
    pool, tol, dim = arrays["coefficients"], arrays["tol"], len(layout.orders)
    shape, leaf = tree.child.shape, tree.child == 0
    expect(shape[:-1] == tol.shape == pool.shape[: tol.ndim], "batch shape")
    expect(all(a.shape == shape + ((2, dim) if a.ndim > len(shape) else ()) for a in tree), "boxes")
    expect((tree.child[tree.child > 0] + 2**dim <= shape[-1]).all(), "children")
    ends = tree.offset[leaf] + layout.terms.sizes[tree.degree[leaf]]
    expect((tree.offset >= 0).all() and (ends <= pool.shape[tol.ndim]).all(), "coefficients")
    return PiecewisePolynomial.tree_unflatten(layout, jax.device_put((tree, pool, tol)))
