"""A `Posterior` as a header and arrays."""

import math

import numpy as np

from jaxreg._bayes.covariance import Covariance
from jaxreg._bayes.draws import Mean
from jaxreg._bayes.posterior import Layout, Posterior
from jaxreg._core.convert import AnyArray
from jaxreg._space.index_set import IndexSet
from jaxreg._storage.archive import Arrays, Header, expect, is_ordered
from jaxreg._storage.polynomial import read_names

_INTEGERS = ("factors", "places", "exponents")


def describe(posterior: Posterior) -> tuple[Header, dict[str, AnyArray]]:
    """What `restore` needs."""
    layout = posterior._layout
    header = {"kind": "posterior", "elementwise": layout.elementwise, "columns": layout.names}
    arrays = {name: a for name, a in posterior._columns._asdict().items() if a is not None}
    arrays |= {"domain": posterior._box, "output_noise": posterior._noise}
    if posterior._has_mean:
        assert layout.indices is not None
        assert posterior._mean is not None
        arrays |= posterior._mean._asdict() | {"exponents": layout.indices.exponents}
    return header, arrays


def _within(numbers: np.ndarray, stop: int) -> bool:
    return bool(((numbers >= 0) & (numbers < stop)).all())


def _check_covariances(arrays: Arrays, columns: tuple[int, ...], dim: int) -> None:
    terms, rows = arrays["upper"].shape[-2:]
    size = arrays["basis"].shape[-1]
    shapes = {
        "basis": (dim, size, size),
        "factors": (2, max(1, arrays["factors"].shape[-2]), terms),
        "term_means": (terms,),
        "deviations": (terms,),
        "upper": (terms, rows),
        "lower": (rows, rows),
        "sway": (terms, arrays["sway"].shape[-1]),
        "hidden": (3, 3, dim),
    }
    for name in arrays.keys() & Covariance._fields:
        expect(arrays[name].shape == columns + shapes.get(name, ()), name)
    axes, exponents = np.moveaxis(arrays["factors"], -3, 0)
    expect(_within(axes, dim) and _within(exponents, size), "factors")


def _read_mean(arrays: Arrays, dim: int) -> tuple[IndexSet | None, Mean | None]:
    """The terms and the mean of a draw. A posterior from an old pickle has none."""
    if not arrays.keys() & {"exponents", *Mean._fields}:
        return None, None
    indices = IndexSet(arrays["exponents"])
    series = arrays["series"]
    places = arrays["places"]
    expect(indices.dim == dim, "exponents")
    expect(np.array_equal(indices.exponents, arrays["exponents"]), "order of exponents")
    expect(series.shape == (*arrays["unit"].shape, len(indices)), "series")
    expect(places.shape == arrays["deviations"].shape and _within(places, len(indices)), "places")
    return indices, Mean(series, places)


def restore(header: Header, arrays: Arrays) -> Posterior:
    """The posterior, if its parts agree."""
    box = arrays["domain"]
    noise = arrays["output_noise"]
    *batch, corners, dim = box.shape
    output_shape = noise.shape[len(batch) :]
    columns = arrays["unit"].shape[-1]
    expect(corners == 2 and box.dtype.kind == "f" and is_ordered(box), "domain")
    for name, array in arrays.items():
        expect(array.dtype == (np.int32 if name in _INTEGERS else box.dtype), f"dtype of {name}")
    expect(noise.shape[: len(batch)] == tuple(batch), "output_noise")
    expect(columns in (math.prod(output_shape), 2 * math.prod(output_shape)), "output_noise")
    _check_covariances(arrays, (*batch, columns), dim)

    covariances = Covariance(**{name: arrays[name] for name in arrays.keys() & Covariance._fields})
    indices, mean = _read_mean(arrays, dim)
    layout = Layout(output_shape, header["elementwise"], read_names(header, dim), indices)
    return Posterior.tree_unflatten(layout, (covariances, box, noise, mean))
