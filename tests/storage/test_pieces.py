"""Saved piecewise models: both versions of the format, and trees that do not add up."""

import io
import json
import zipfile

import numpy as np
import pytest

import jaxreg
from tests.truth import ROOT, close, least_squares, vandermonde

DATA = ROOT / "tests" / "data"
X = np.random.default_rng(0).uniform(0, (2, 3), (512, 2))


def unpack(version):
    with zipfile.ZipFile(DATA / f"piecewise-v{version}.jaxreg") as archive:
        header, *names = archive.namelist()
        arrays = {name[:-4]: np.load(io.BytesIO(archive.read(name))) for name in names}
        return json.loads(archive.read(header)), arrays


def test_a_file_of_version_2_stays_readable():
    """It was fitted to polynomial pieces, so its values are known. Never regenerate it."""
    model = jaxreg.load(DATA / "piecewise-v2.jaxreg")
    close(model(X), np.abs(X[:, 0] - 1) * X[:, 1] ** 2 + X[:, 0] * X[:, 1], 1e-12)
    assert np.asarray(model.boxes).tolist() == [[[0, 0], [1, 0]], [[1, 3], [2, 3]]]
    assert model.column_names == ("a", "b")
    assert model.converged


@pytest.mark.slow
def test_a_file_of_version_1_refits_and_merges_as_it_did():
    model, (_, arrays) = jaxreg.load(DATA / "piecewise-v1.jaxreg"), unpack(1)
    y, exponents = np.sin(X[:, 0] * X[:, 1]), jaxreg.index_set(2, 3).exponents
    refitted = model.refit(X, y)
    assert refitted.axis_degrees.tolist() == [[3, 3]] * 4
    values = np.asarray(refitted(X))
    for leaf in np.flatnonzero(arrays["child"] == 0):
        window = arrays["window"][leaf]
        seen, own = (((a[0] <= X) & (a[1] >= X)).all(1) for a in (window, arrays["bounds"][leaf]))
        series = least_squares(X[seen], y[seen], exponents, window)
        close(values[own], vandermonde(X[own], exponents, window) @ series, 1e-12)
    merged = model.merge(6)
    a, b = np.asarray(merged.nodes).T
    close(merged.coefficients("lagrange"), np.abs(a - 1) * b**2 + a * b, 1e-12)


@pytest.mark.parametrize(
    ("version", "name", "index", "value"),
    [
        *((version, "max_depth", None, 0) for version in (1, 2)),
        *((version, "max_degree", None, 1) for version in (1, 2)),
        *((version, "child", 1, 1) for version in (1, 2)),
        *((version, "child", 0, 2) for version in (1, 2)),
        *((version, "offset", 2, 0) for version in (1, 2)),
        *((version, "bounds", (1, 1, 0), 1.5) for version in (1, 2)),
        *((version, "window", (1, 1, 0), np.nan) for version in (1, 2)),
        (1, "degree", 1, -1),
        (2, "max_terms", None, 2),
        (2, "max_leaves", None, 1),
        (2, "max_depth", None, 10**9),
        (2, "halved", (0, 1), True),
        (2, "size", 2, 10**6),
        (2, "exponents", (1, 0), 7),
        (2, "prior", (1, 0), 1.0),
    ],
)
def test_an_inconsistent_tree_is_refused(version, name, index, value, tmp_path):
    header, arrays = unpack(version)
    if index is None:
        header[name] = value
    else:
        arrays[name][index] = value
    with zipfile.ZipFile(tmp_path / "model", "w") as archive:
        archive.writestr("jaxreg.json", json.dumps(header))
        for key, array in arrays.items():
            with archive.open(f"{key}.npy", "w") as member:
                np.save(member, array)
    with pytest.raises(ValueError, match=r"damaged.*inconsistent"):
        jaxreg.load(tmp_path / "model")
