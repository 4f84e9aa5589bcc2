"""A `Polynomial` as a header and arrays."""

import numpy as np

from jaxreg._core.containers import Names
from jaxreg._core.convert import AnyArray
from jaxreg._model.polynomial import Form, Polynomial, assemble
from jaxreg._space.index_set import IndexSet
from jaxreg._storage.archive import Arrays, Header, expect, is_ordered


def describe(model: Polynomial) -> tuple[Header, dict[str, AnyArray]]:
    """What `restore` needs."""
    form = model._form
    header = {
        "kind": "polynomial",
        "output_ndim": form.output_ndim,
        "elementwise": form.elementwise,
        "generating_nodes": form.nodes,
        "frozen_domain": form.frozen_box is not None,
        "columns": form.names,
    }
    exponents = form.indices.exponents
    return header, {"exponents": exponents, "coefficients": model._series, "domain": model._box}


def read_names(header: Header, dim: int) -> Names:
    """The column names. Version 1 has none."""
    names = header.get("columns")
    if names is None:
        return None
    expect(len(set(names)) == len(names) == dim and all(type(n) is str for n in names), "columns")
    return tuple(names)


def restore(header: Header, arrays: Arrays) -> Polynomial:
    """The polynomial, if its parts agree."""
    indices = IndexSet(arrays["exponents"])
    series = arrays["coefficients"]
    box = arrays["domain"]
    batch = box.shape[:-2]
    nodes = header["generating_nodes"]
    outputs = header["output_ndim"]
    expect(np.array_equal(indices.exponents, arrays["exponents"]), "order of exponents")
    expect(box.shape[-2:] == (2, indices.dim) and is_ordered(box), "domain")
    expect(outputs == series.ndim - len(batch) - 1 >= 0, "output_ndim")
    expect(series.shape[: len(batch) + 1] == (*batch, len(indices)), "coefficients")
    if nodes is not None:
        expect(all(len(a) > n for a, n in zip(nodes, indices.degrees, strict=True)), "nodes")
    frozen = box.reshape(-1, 2, indices.dim)[0].tolist() if header["frozen_domain"] else None
    nodes, frozen = (None if a is None else tuple(map(tuple, a)) for a in (nodes, frozen))
    names = read_names(header, indices.dim)
    form = Form(indices, outputs, header["elementwise"], nodes, frozen, names)
    return assemble(form, series, box)  # type: ignore[arg-type]
