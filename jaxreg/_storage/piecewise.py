"""A `PiecewisePolynomial` as a header and arrays."""

import numpy as np

from jaxreg._basis.graded import by_degree
from jaxreg._core import limits
from jaxreg._core.convert import AnyArray
from jaxreg._model.piecewise import Layout, PiecewisePolynomial
from jaxreg._model.tree import Extent, Tree, levels
from jaxreg._space.index_set import check_p, index_set
from jaxreg._storage.archive import Arrays, Header, expect, is_ordered
from jaxreg._storage.polynomial import read_names

_EXTENT_KEYS = ("max_degree", "max_terms", "max_depth", "max_leaves")


def describe(model: PiecewisePolynomial) -> tuple[Header, dict[str, AnyArray]]:
    """What `restore` needs."""
    layout = model._layout
    header: Header = {
        "kind": "piecewise",
        "p": repr(layout.p),
        **dict(zip(_EXTENT_KEYS, layout.extent, strict=True)),
        "derivative": layout.orders,
        "split": "all" if layout.isotropic else "auto",
        "criterion": "validated" if layout.validated else "residual",
        "shrunk": layout.shrunk,
        "elementwise": layout.elementwise,
        "samples": layout.samples,
        "columns": layout.names,
        "blended": layout.blended,
    }
    if layout.relative is not None:
        header["tolerances"] = layout.relative
    if layout.robust:
        header["loss"] = "huber"
    arrays = {**model._tree._asdict(), "coefficients": model._pool, "tol": model._tol}
    return header, arrays | model._extras


def restore(header: Header, arrays: Arrays) -> PiecewisePolynomial:
    """The model, if its parts agree."""
    orders = tuple(header["derivative"])
    expect(0 < len(orders) <= limits.MAX_ADAPTIVE_DIM and _are_counts(*orders), "derivative")
    if header["version"] == 1:
        header, arrays = _from_version_1(header, arrays)
    blended = header.get("blended")
    layout = Layout(
        p=check_p(float(header["p"])),
        extent=Extent(*(header[key] for key in _EXTENT_KEYS)),
        orders=orders,
        isotropic={"all": True, "auto": False}[header["split"]],
        validated={"validated": True, "residual": False}[header["criterion"]],
        shrunk=bool(header["shrunk"]),
        elementwise=bool(header["elementwise"]),
        samples=header["samples"],
        names=read_names(header, len(orders)),
        relative=_read_tolerances(header),
        blended=None if blended is None else tuple(blended),
        robust={"huber": True, "squared": False}[header.get("loss", "squared")],
    )
    tree = Tree(**{name: arrays[name] for name in Tree._fields})  # type: ignore[arg-type]
    pool = arrays["coefficients"]
    tol = arrays["tol"]
    _check_shapes(layout, tree, pool, tol)
    extras: Arrays = {name: arrays[name] for name in ("ramps", "shift") if name in arrays}
    _check_extras(layout, tree, pool, extras)
    for index in np.ndindex(tol.shape):
        one = Tree(*(array[index] for array in tree))
        _check_boxes(layout.extent, one)
        _check_terms(layout, one)
    return PiecewisePolynomial.tree_unflatten(layout, (tree, pool, tol, extras))


def _read_tolerances(header: Header) -> tuple[float, float] | None:
    if "tolerances" not in header:
        return None
    tol, rtol = map(float, header["tolerances"])
    expect(0 <= tol < np.inf and 0 < rtol < np.inf, "tolerances")
    return tol, rtol


def _are_counts(*values: object) -> bool:
    return all(type(value) is int and value >= 0 for value in values)


def _check_shapes(layout: Layout, tree: Tree, pool: np.ndarray, tol: np.ndarray) -> None:
    dim = len(layout.orders)
    boxes = tree.child.shape[-1]
    slots = pool.shape[tol.ndim]
    extent = layout.extent
    real = tol.dtype
    expect(_are_counts(*extent, layout.samples), "header")
    deepest = max(dim * limits.MAX_DEPTH, boxes)
    expect(extent.degree <= limits.MAX_DEGREE and extent.depth <= deepest, "header")
    expect(0 < extent.terms <= limits.MAX_INDICES and 0 < extent.leaves <= boxes, "header")
    expect(
        real.kind == "f" and pool.real.dtype == real and pool.shape[: tol.ndim] == tol.shape,
        "coefficients",
    )
    kinds = {
        (np.int32, (boxes,)): (tree.child, tree.offset, tree.size),
        (np.int32, (boxes, dim)): (tree.degrees,),
        (np.int32, (slots, dim)): (tree.exponents,),
        (np.bool_, (boxes,)): (tree.bare, tree.outside),
        (np.bool_, (boxes, dim)): (tree.halved,),
        (real, (boxes,)): (tree.error, tree.share),
        (real, (boxes, 1 + dim)): (tree.prior,),
        (real, (boxes, 2, dim)): (tree.bounds, tree.window),
    }
    for (dtype, shape), arrays in kinds.items():
        expect(all(a.dtype == dtype and a.shape == tol.shape + shape for a in arrays), "boxes")


def _check_extras(layout: Layout, tree: Tree, pool: np.ndarray, extras: Arrays) -> None:
    """Whether a blend has a ramp within each leaf at each face, and a shift one value."""
    expect(("ramps" in extras) == (layout.blended is not None), "blend")
    if layout.blended is not None:
        pairs = zip(layout.blended, layout.orders, strict=True)
        expect(all(_are_counts(n) and n <= total for n, total in pairs), "blend")
        ramps = extras["ramps"]
        leaf = tree.child == 0
        expect(ramps.shape == tree.bounds.shape and ramps.dtype == tree.bounds.dtype, "ramps")
        half = np.diff(tree.bounds[leaf], axis=1) / 2
        expect(not ((ramps < 0).any() or (ramps[leaf] == 0).any()), "ramps")
        expect(not ((ramps[leaf] > half) & (half > 0)).any(), "ramps")
    if "shift" in extras:
        shape = np.delete(pool.shape, tree.child.ndim - 1).tolist()
        expect(
            list(extras["shift"].shape) == shape and extras["shift"].dtype == pool.dtype, "shift"
        )


def _check_boxes(extent: Extent, tree: Tree) -> None:
    """Whether the boxes are numbered level by level, and each is the right part of its parent."""
    inner = np.flatnonzero(tree.child > 0)
    used = np.flatnonzero(tree.child >= 0)
    fanout = 2 ** tree.halved[inner].sum(axis=1)
    first = 1 + np.cumsum(fanout) - fanout
    expect(np.array_equal(tree.halved.any(axis=1), tree.child > 0), "halved axes")
    expect(np.array_equal(tree.child[inner], first) and (first > inner).all(), "children")
    expect(np.array_equal(used, np.arange(1 + int(fanout.sum()))), "children")
    expect(levels(tree.child, tree.halved).max() <= extent.depth, "max_depth")
    expect(len(used) - len(inner) <= extent.leaves, "max_leaves")
    parent = np.repeat(inner, fanout)
    place = used[1:] - np.repeat(first, fanout)
    halved = tree.halved[parent]
    lower, upper = tree.bounds[parent].swapaxes(0, 1)
    high = halved & (place[:, None] >> np.maximum(np.cumsum(halved, axis=1) - 1, 0) & 1 > 0)
    centre = lower / 2 + upper / 2
    halves = np.stack([np.where(high, centre, lower), np.where(halved & ~high, centre, upper)], 1)
    # A model that was rounded to float32 has its faces within rounding of the centres. One whose
    # fit failed under jit may have NaN here, as it has in its values.
    slack = 4 * np.finfo(np.float32).eps * np.abs(tree.bounds[parent]).max(axis=1, keepdims=True)
    expect(not (np.abs(tree.bounds[used[1:]] - halves) > slack).any(), "bounds")
    expect(is_ordered(tree.bounds[0]), "domain")
    boxes = np.stack([tree.bounds[used], tree.window[used]])
    expect(not (boxes[:, :, 0] > boxes[:, :, 1]).any(), "bounds")
    expect(np.isfinite(boxes).all() or np.isnan(tree.error).any(), "bounds")


def _check_terms(layout: Layout, tree: Tree) -> None:
    """Whether the leaves' terms lie side by side in the pool, and within their degrees."""
    size = tree.size.astype(np.int64)
    extent = layout.extent
    expect(np.array_equal(size > 0, tree.child == 0) and size.min() >= 0, "sizes")
    expect(size.max() <= extent.terms and size.sum() <= len(tree.exponents), "sizes")
    expect(np.array_equal(tree.offset, np.cumsum(size) - size), "offsets")
    expect(tree.degrees.min() >= 0 and tree.degrees.max() <= extent.degree, "max_degree")
    exponents = tree.exponents[: size.sum()]
    expect(((exponents >= 0) & (exponents <= np.repeat(tree.degrees, size, 0))).all(), "exponents")
    expect(not exponents[tree.offset[size > 0]].any(), "exponents")
    expect(not (tree.prior < 0).any() and (layout.shrunk or not tree.prior.any()), "priors")


def _from_version_1(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """Version 1 has one degree per leaf, halves every axis, and sorts terms by their degree."""
    child = arrays["child"]
    degree = arrays["degree"]
    offset = arrays["offset"]
    dim = len(header["derivative"])
    leaf = child == 0
    pool = arrays["coefficients"]
    expect(degree.min() >= 0 and degree.max() <= header["max_degree"], "max_degree")
    p = check_p(float(header["p"]))
    terms = by_degree(index_set(dim, header["max_degree"], p), p)
    size = np.where(leaf, terms.sizes[degree], 0).astype(np.int32)
    exponents = np.zeros((*pool.shape[: child.ndim], dim), np.int32)
    ranked = terms.exponents
    for *model, box in np.argwhere(leaf):
        start = offset[(*model, box)]
        number = size[(*model, box)]
        exponents[(*model, slice(start, start + number))] = ranked[:number]
    known = {
        "halved": np.repeat(child[..., None] > 0, dim, axis=-1),
        "degrees": np.repeat(degree[..., None], dim, axis=-1),
        "size": size,
        "prior": np.zeros((*child.shape, 1 + dim), arrays["tol"].dtype),
        "share": np.zeros_like(arrays["error"]),
        "outside": np.zeros_like(leaf),
        "exponents": exponents,
    }
    leaves = child.shape[-1] - (child.shape[-1] - 1) // 2**dim
    extra = {"max_terms": len(terms), "max_leaves": leaves, "split": "all", "shrunk": False}
    return header | extra, arrays | known
