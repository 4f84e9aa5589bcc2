import io
import json
import os
import pickle
import zipfile

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxreg
from tests.truth import ROOT, close

DATA = ROOT / "tests" / "data"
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
        archive.writestr("jaxreg.json", json.dumps({"format": "jaxreg", "version": 5}))
    with pytest.raises(ValueError, match=r"version 5.*newer.*Upgrade"):
        jaxreg.load(tmp_path / "newer")


def test_bad_arguments(poly, tmp_path):
    with pytest.raises(TypeError, match="path first"):
        jaxreg.save(poly, "model")
    with pytest.raises(FileNotFoundError, match="create the folder"):
        jaxreg.save(tmp_path / "missing" / "model", poly)


def test_files_of_version_2_stay_readable():
    """It is 1 + 2 a - 3 b, with bfloat16 coefficients. Never regenerate it."""
    poly = jaxreg.load(DATA / "polynomial-v2.jaxreg")
    assert (poly.column_names, poly.dtype) == (("a", "b"), jnp.bfloat16)
    close(poly(X), 1 + X @ [2, -3], 1e-15)


def rewritten(path, header=None, **members):
    """Change a file as a faulty writer would, so that its checksums still hold."""
    with zipfile.ZipFile(path) as archive:
        contents = {name: archive.read(name) for name in archive.namelist()}
    contents["jaxreg.json"] = json.dumps(json.loads(contents["jaxreg.json"]) | (header or {}))
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in contents.items():
            archive.writestr(name, members.get(name.removesuffix(".npy"), content))
    return path


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16, jnp.float8_e5m2])
def test_narrow_floats(dtype, tmp_path):
    poly = jaxreg.Polynomial([1.0, 2.0], jaxreg.index_set(1, 1), "chebyshev")
    jaxreg.save(tmp_path / "model", jax.tree.map(lambda a: a.astype(dtype), poly))
    loaded = jaxreg.load(tmp_path / "model")
    assert (loaded.dtype, loaded.chebyshev.tolist()) == (dtype, [1, 2])
    if dtype == jnp.bfloat16:  # as version 1 wrote it
        assert jaxreg.load(rewritten(tmp_path / "model", {"version": 1, "dtypes": {}}))(0.5) == 2


@pytest.mark.parametrize(
    "header",
    [
        {"output_ndim": 7},
        {"columns": ["a"]},
        {"generating_nodes": [[0.0]]},
        *({"version": version} for version in (0, -1, 2.5, True)),
        None,
    ],
)
def test_headers_that_do_not_fit_the_arrays(header, path):
    absurd = io.BytesIO()
    description = {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
    np.lib.format.write_array_header_1_0(absurd, description)
    with pytest.raises(ValueError, match="damaged"):
        jaxreg.load(rewritten(path, header, **({} if header else {"domain": absurd.getvalue()})))


def test_saving_never_widens_access_or_replaces_a_pipe(path, poly, monkeypatch):
    modes = []
    monkeypatch.setattr(os, "fsync", lambda file: modes.append(os.fstat(file).st_mode & 0o777))
    for mode in (0o600, 0o640):
        path.chmod(mode)
        jaxreg.save(path, poly)
        assert (modes.pop(), path.stat().st_mode & 0o777) == (0o600, mode)
    os.mkfifo(pipe := path.with_name("pipe"))
    with pytest.raises(OSError, match="pipe or a device"):
        jaxreg.save(pipe, poly)
    assert pipe.is_fifo()


def test_a_file_of_version_4_stays_readable():
    """It is the piecewise model of version 1. Never regenerate it."""
    pieces = jaxreg.load(DATA / "piecewise-v4.jaxreg")
    close(pieces(X), np.abs(X[:, 0] - 1) * X[:, 1] ** 2 + X[:, 0] * X[:, 1], 1e-12)


def test_an_optional_array_cannot_go_missing(tmp_path):
    jaxreg.save(tmp_path / "whole", jaxreg.load(DATA / "piecewise-v3.jaxreg"))
    with (
        zipfile.ZipFile(tmp_path / "whole") as whole,
        zipfile.ZipFile(tmp_path / "part", "w") as part,
    ):
        assert "shift.npy" in whole.namelist()
        for name in whole.namelist():
            if name != "shift.npy":
                part.writestr(name, whole.read(name))
    with pytest.raises(ValueError, match="damaged"):
        jaxreg.load(tmp_path / "part")


@pytest.mark.parametrize("name", ["polynomial-v1", "posterior-v3"])
def test_a_reversed_domain_is_damage(name, tmp_path):
    model = jaxreg.load(DATA / f"{name}.jaxreg")
    jaxreg.save(tmp_path / "model", model)
    reversed_box = io.BytesIO()
    np.save(reversed_box, np.asarray(model._box)[::-1])
    with pytest.raises(ValueError, match=r"damaged.*domain"):
        jaxreg.load(rewritten(tmp_path / "model", domain=reversed_box.getvalue()))


def test_what_could_not_be_loaded_is_not_saved(poly, path):
    with pytest.raises(ValueError, match="reversed"):
        jaxreg.save(path, jax.tree.map(lambda a: -np.asarray(a), poly))
    jaxreg.save(path, jax.tree.map(lambda a: np.nan * np.asarray(a), poly))  # as a failed fit
    assert np.isnan(jaxreg.load(path).chebyshev).all()


@pytest.mark.slow
def test_pieces_finer_than_float32_are_rounded(tmp_path):
    pieces = jaxreg.approximate(lambda x: np.abs(x[:, 0] - 0.3), 1, tol=1e-10, domain=(-1, 1))
    jaxreg.save(tmp_path / "model", pieces)
    pickled = pickle.dumps(pieces)
    x = np.r_[np.linspace(-1, 1, 55), 0.3 + 3e-8 * np.arange(-100, 101)].astype(np.float32)
    for restore in (lambda: jaxreg.load(tmp_path / "model"), lambda: pickle.loads(pickled)):
        with jax.enable_x64(False):
            with pytest.warns(jaxreg.FitWarning, match="rounded to float32"):
                rounded = restore()
            close(rounded(x), np.abs(x - 0.3), 1e-6)
            close(rounded.integrate(), 1.09, 1e-6)
