import json
import os
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
from truth import close

import jaxreg

DATA = Path(__file__).parent / "data"
X = np.array([[0.3, 1.1], [1.7, 0.2], [1.0, 1.0]])


@pytest.fixture
def poly(rng):
    c = rng.normal(size=(11, 2, 3)) * (1 + 1j)
    return jaxreg.Polynomial(c, jaxreg.index_set(2, 3), "chebyshev", domain=(0, (2, np.pi)))


@pytest.fixture
def path(tmp_path, poly):
    jaxreg.save(tmp_path / "model.bin", poly)
    return tmp_path / "model.bin"


def test_round_trips_are_bit_identical(poly, tmp_path):
    pieces = jaxreg.load(DATA / "piecewise-v1.jaxreg")
    batch = jax.tree.map(lambda *a: np.stack(a), poly, -poly)
    single = jaxreg.Polynomial(np.float32([1, 2]), jaxreg.index_set(1, 1), "chebyshev")
    for model in [
        poly,
        batch,
        batch.freeze_domain(),
        poly.with_nodes([0.1, 2, 1, 0.7]),
        single,
        pieces,
        pieces.diff((1, 0)),
        jax.tree.map(lambda *a: np.stack(a), pieces, pieces),
    ]:
        jaxreg.save(tmp_path / "model", model)
        loaded = jaxreg.load(str(tmp_path / "model"))
        assert jax.tree.structure(loaded) == jax.tree.structure(model)
        for a, b in zip(jax.tree.leaves(loaded), jax.tree.leaves(model), strict=True):
            assert (a.dtype, a.shape, np.asarray(a).tobytes()) == (
                b.dtype,
                b.shape,
                np.asarray(b).tobytes(),
            )
    assert os.listdir(tmp_path) == ["model"]


def test_files_of_version_1_stay_readable():
    """Both were fitted to polynomial pieces, so their values are known. Never regenerate them."""
    poly = jaxreg.load(DATA / "polynomial-v1.jaxreg")
    close(poly(X), np.stack([1 + X[:, 0] * X[:, 1], X[:, 1] ** 3], axis=1), 1e-13)
    assert np.asarray(poly.domain).tolist() == [[0, 0], [2, 3]]
    pieces = jaxreg.load(DATA / "piecewise-v1.jaxreg")
    close(pieces(X), np.abs(X[:, 0] - 1) * X[:, 1] ** 2 + X[:, 0] * X[:, 1], 1e-12)
    assert pieces.degrees.tolist() == [3, 3, 3, 3]
    assert pieces.converged


def test_a_failed_write_keeps_the_old_file(path, poly, monkeypatch):
    def full_disk(_):
        raise OSError("no space left")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        jaxreg.save(path, -poly)
    assert path.read_bytes() == before
    assert os.listdir(path.parent) == [path.name]


def test_float64_without_x64_warns(path, poly):
    expected = poly(X)
    with jax.enable_x64(False):
        with pytest.warns(jaxreg.FitWarning, match="float64.*jax_enable_x64"):
            loaded = jaxreg.load(path)
        assert loaded.dtype == np.complex64
        close(loaded(X), expected, 1e-6)


def test_a_file_cut_anywhere_or_damaged(path):
    data = path.read_bytes()
    flipped = data[:600] + bytes([data[600] ^ 1]) + data[601:]
    for content in [*(data[:n] for n in range(0, len(data), 17)), flipped]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match="cut short or damaged"):
            jaxreg.load(path)


def test_foreign_and_newer_files(tmp_path):
    np.savez(tmp_path / "arrays.npz", a=np.ones(3))
    (tmp_path / "text").write_text("x,y\n1,2\n")
    for name in ("arrays.npz", "text"):
        with pytest.raises(ValueError, match="not a jaxreg model"):
            jaxreg.load(tmp_path / name)
    with zipfile.ZipFile(tmp_path / "newer", "w") as archive:
        archive.writestr("jaxreg.json", json.dumps({"format": "jaxreg", "version": 3}))
    with pytest.raises(ValueError, match=r"version 3.*newer.*Upgrade"):
        jaxreg.load(tmp_path / "newer")


def test_bad_arguments(poly, tmp_path):
    with pytest.raises(TypeError, match="path first"):
        jaxreg.save(poly, "model")
    with pytest.raises(FileNotFoundError, match="create the folder"):
        jaxreg.save(tmp_path / "missing" / "model", poly)
