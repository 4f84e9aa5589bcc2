"""Save and load models: one ZIP file with a JSON header and ``.npy`` arrays.

docs/file-format.md specifies it. Files of every released version must keep loading.
"""

import contextlib
import io
import json
import os
import secrets
import shutil
import zipfile
import zlib
from typing import Any, BinaryIO

import jax
import jax.numpy as jnp
import numpy as np

from jaxreg._adaptive.piecewise import Layout, PiecewisePolynomial
from jaxreg._adaptive.tree import Tree
from jaxreg._core.convert import ENABLE_X64, cast, check_resolved, is_traced, working_dtype
from jaxreg._core.warn import warn
from jaxreg._model.polynomial import Form, Polynomial, assemble
from jaxreg._space.index_set import IndexSet

Model = Polynomial | PiecewisePolynomial
Arrays = dict[str, np.ndarray]

_VERSION = 1
_HEADER = "jaxreg.json"
_ZIP_SIGNATURE = b"PK\x03\x04"
_NAME_OFFSET = 30  # where a ZIP file gives the name of its first member
_TREE_ARRAYS = ("child", "bounds", "window", "bare", "degree", "offset", "error")


def save(path: str | os.PathLike[str], model: Model) -> None:
    """Write a model, or a batch of models, to exactly ``path``.

    The file appears whole or not at all: a write that fails leaves any older file in place.
    """
    if not isinstance(model, Polynomial | PiecewisePolynomial):
        raise TypeError(
            f"model must be a Polynomial or a PiecewisePolynomial, not {type(model).__name__}. "
            "Call save(path, model), with the path first."
        )
    if is_traced(model):
        raise TypeError("The model is traced. Return it from jit, vmap or grad, and save it then.")
    header, arrays = _describe(model)
    target = os.path.realpath(path)
    folder = os.path.dirname(target)
    if not os.path.isdir(folder):
        raise FileNotFoundError(f"Cannot save to {path}: create the folder {folder} first.")
    temporary = os.path.join(folder, f".jaxreg-{secrets.token_hex(8)}.tmp")
    try:
        with open(temporary, "xb") as file:
            _write(file, {"format": "jaxreg", "version": _VERSION, **header}, arrays)
            file.flush()
            os.fsync(file.fileno())
        if os.path.isfile(target):
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(temporary)


def _write(file: BinaryIO, header: dict[str, Any], arrays: Arrays) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header, allow_nan=False))
        for name, array in arrays.items():
            member = zipfile.ZipInfo(f"{name}.npy")
            member.compress_type = zipfile.ZIP_DEFLATED
            with archive.open(member, "w", force_zip64=True) as stream:
                np.lib.format.write_array(stream, np.asarray(array), allow_pickle=False)


def _describe(model: Model) -> tuple[dict[str, Any], dict[str, Any]]:
    if isinstance(model, Polynomial):
        form = model._form
        header = {
            "kind": "polynomial",
            "output_ndim": form.output_ndim,
            "elementwise": form.elementwise,
            "generating_nodes": form.nodes,
            "frozen_domain": form.frozen_box is not None,
        }
        exponents = form.indices.exponents
        return header, {"exponents": exponents, "coefficients": model._series, "domain": model._box}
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


def load(path: str | os.PathLike[str]) -> Any:
    """Read the `Polynomial` or `PiecewisePolynomial` that `save` wrote, bit for bit.

    Nothing in the file is executed. With ``jax_enable_x64`` off, a float64 model is rounded to
    float32, with a `FitWarning`.

    Raises:
        ValueError: If the file is cut short, damaged, foreign, or of a newer format.
    """
    header, arrays = _read(path)
    arrays = _in_available_precision(arrays, path)
    try:
        return {"polynomial": _polynomial, "piecewise": _piecewise}[header["kind"]](header, arrays)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error!r}. Restore it, or save it again.") from error


def _read(path: str | os.PathLike[str]) -> tuple[dict[str, Any], Arrays]:
    with open(path, "rb") as file:
        start = file.read(_NAME_OFFSET + len(_HEADER))
        # A file cut before the end of the header's name gets the benefit of the doubt.
        ours = _ZIP_SIGNATURE.startswith(start[:4]) and _HEADER.encode().startswith(
            start[_NAME_OFFSET:]
        )
        try:
            with zipfile.ZipFile(file) as archive:
                header = json.loads(archive.read(_HEADER))
                version = header["version"]
                names = archive.namelist() if version == _VERSION else []
                arrays = {
                    name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name)))
                    for name in names
                    if name.endswith(".npy")
                }
                if version <= _VERSION:
                    return header, arrays
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            KeyError,
            TypeError,
            ValueError,
            OSError,
            NotImplementedError,
        ) as error:
            if ours:
                raise ValueError(
                    f"{path} is cut short or damaged ({error}). Copy it again, or save it again."
                ) from error
            raise ValueError(
                f"{path} is not a jaxreg model. Load a file from jaxreg.save."
            ) from None
    raise ValueError(
        f"{path} has format version {version}, which is newer than the version {_VERSION} that "
        "this jaxreg reads. Upgrade jaxreg."
    )


def _in_available_precision(arrays: Arrays, path: Any) -> Arrays:
    dtype = working_dtype()
    wide = [name for name, a in arrays.items() if a.dtype in (np.float64, np.complex128)]
    if dtype == np.float64 or not wide:
        return arrays
    for name in {"domain", "bounds"}.intersection(wide):
        sides = np.moveaxis(arrays[name], -2, 0).reshape(2, -1)
        check_resolved(sides, dtype, f"the domain of {path}")
    warn(f"{path} holds a float64 model, which is rounded to float32. To keep it, {ENABLE_X64}.")
    return arrays | {name: np.asarray(cast(arrays[name], dtype, str(path))) for name in wide}


def _expect(condition: Any, what: str) -> None:
    if not condition:
        raise ValueError(f"inconsistent {what}")


def _polynomial(header: dict[str, Any], arrays: Arrays) -> Polynomial:
    indices, series, box = IndexSet(arrays["exponents"]), arrays["coefficients"], arrays["domain"]
    batch, nodes = box.shape[:-2], header["generating_nodes"]
    _expect(np.array_equal(indices.exponents, arrays["exponents"]), "order of exponents")
    _expect(box.shape[-2:] == (2, indices.dim), "domain")
    leading = series.shape[: series.ndim - header["output_ndim"]]
    _expect(leading == (*batch, len(indices)), "coefficients")
    frozen = box.reshape(-1, 2, indices.dim)[0].tolist() if header["frozen_domain"] else None
    nodes, frozen = (None if a is None else tuple(map(tuple, a)) for a in (nodes, frozen))
    form = Form(indices, header["output_ndim"], header["elementwise"], nodes, frozen)
    return assemble(form, jnp.asarray(series), jnp.asarray(box))


def _piecewise(header: dict[str, Any], arrays: Arrays) -> PiecewisePolynomial:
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
    _expect(shape[:-1] == tol.shape == pool.shape[: tol.ndim], "batch shape")
    _expect(
        all(a.shape == shape + ((2, dim) if a.ndim > len(shape) else ()) for a in tree), "boxes"
    )
    _expect((tree.child[tree.child > 0] + 2**dim <= shape[-1]).all(), "children")
    ends = tree.offset[leaf] + layout.terms.sizes[tree.degree[leaf]]
    _expect((tree.offset >= 0).all() and (ends <= pool.shape[tol.ndim]).all(), "coefficients")
    return PiecewisePolynomial.tree_unflatten(layout, jax.device_put((tree, pool, tol)))
