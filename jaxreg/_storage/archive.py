"""The container of a saved model: one ZIP file with a JSON header and ``.npy`` arrays."""

import contextlib
import io
import json
import math
import os
import secrets
import stat
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO, TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxreg._core.convert import AnyArray

Path: TypeAlias = str | os.PathLike[str]
Header: TypeAlias = dict[str, Any]  # JSON
Arrays: TypeAlias = dict[str, np.ndarray]

VERSION = 4
_HEADER = "jaxreg.json"
_ZIP_SIGNATURE = b"PK\x03\x04"
_DIRECTORY_ENTRY = b"PK\x01\x02"
_NAME_OFFSET = 30  # where a ZIP file gives the name of its first member
_UNREADABLE = (
    zipfile.BadZipFile,
    zlib.error,
    AttributeError,
    EOFError,
    KeyError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


def expect(condition: object, what: str) -> None:
    """Raise unless the parts of a file agree with each other."""
    if not condition:
        raise ValueError(f"inconsistent {what}")


def is_ordered(boxes: AnyArray) -> bool:
    """Whether domains ``(..., 2, dim)`` have lower < upper. That of a failed fit is not finite."""
    lower, upper = np.moveaxis(np.asarray(boxes, float), -2, 0)
    return not (np.isfinite(lower) & np.isfinite(upper) & (lower >= upper)).any()


def write(path: Path, header: Header, arrays: Arrays) -> None:
    """Write the file whole or not at all."""
    # NumPy stores JAX's own floats, such as bfloat16, as bare bytes.
    dtypes = {
        name: a.dtype.name for name, a in arrays.items() if a.dtype.type.__module__ != "numpy"
    }
    contents = {"arrays": list(arrays), "dtypes": dtypes}
    header = {"format": "jaxreg", "version": VERSION, **header, **contents}
    with _replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header, allow_nan=False))
        for name, array in arrays.items():
            member = zipfile.ZipInfo(f"{name}.npy")
            member.compress_type = zipfile.ZIP_DEFLATED
            stored = array.view(f"V{array.itemsize}") if name in dtypes else array
            with archive.open(member, "w", force_zip64=True) as stream:
                np.lib.format.write_array(stream, stored, allow_pickle=False)


@contextlib.contextmanager
def _replacing(path: Path) -> Iterator[BinaryIO]:
    """A temporary file that then takes the place of ``path``, and is never more readable."""
    target = os.path.realpath(path)
    old = os.stat(path) if os.path.exists(path) else None
    if old and stat.S_ISDIR(old.st_mode):
        raise IsADirectoryError(f"Cannot save to {path}, which is a folder. Add a file name.")
    if old and not stat.S_ISREG(old.st_mode):
        raise OSError(
            f"Cannot save to {path}: it is a pipe or a device, not a regular file. Save to a file, "
            "and copy its bytes there."
        )
    folder = os.path.dirname(target)
    if not os.path.isdir(folder):
        raise FileNotFoundError(f"Cannot save to {path}: create the folder {folder} first.")
    temporary = os.path.join(folder, f".jaxreg-{secrets.token_hex(8)}.tmp")
    mode = old.st_mode & 0o600 if old else 0o666
    try:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if old:
            _copy_access(old, temporary)
        os.replace(temporary, target)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(temporary)


def _copy_access(old: os.stat_result, path: str) -> None:
    mode = stat.S_IMODE(old.st_mode)
    if os.stat(path).st_gid != old.st_gid:
        try:
            os.chown(path, -1, old.st_gid)
        except OSError:  # The old group's rights must not pass to another.
            mode &= ~stat.S_IRWXG
    os.chmod(path, mode)


def read(path: Path) -> tuple[Header, Arrays]:
    """The contents of a file of this or any earlier version."""
    with open(path, "rb") as file:
        start = file.read(_NAME_OFFSET + len(_HEADER))
        try:
            with zipfile.ZipFile(file) as archive:
                header = json.loads(archive.read(_HEADER))
                expect(type(header["version"]) is int and header["version"] > 0, "version")
                if header["version"] <= VERSION:
                    return header, _read_arrays(archive, header)
        except _UNREADABLE as error:
            # A file cut before the end of the header's name gets the benefit of the doubt.
            name = start[_NAME_OFFSET:]
            if _ZIP_SIGNATURE.startswith(start[:4]) and _HEADER.encode().startswith(name):
                raise ValueError(
                    f"{path} is cut short or damaged ({error}). Copy it again, or save it again."
                ) from error
            raise ValueError(
                f"{path} is not a jaxreg model. Load a file from jaxreg.save."
            ) from None
    raise ValueError(
        f"{path} has format version {header['version']}, which is newer than the version "
        f"{VERSION} that this jaxreg reads. Upgrade jaxreg."
    )


def _array_names(archive: zipfile.ZipFile, header: Header) -> list[str]:
    """The arrays that were saved. Some are optional, so none may go missing unnoticed."""
    if header["version"] >= 4:
        return header["arrays"]
    # Only the ZIP directory lists them, and it has no checksum. A damaged name then differs from
    # the one before its data, and a damaged length turns later entries into a comment or a field.
    members = archive.infolist()
    expect(not any(m.comment or _DIRECTORY_ENTRY in m.extra for m in members), "directory")
    return [m.filename.removesuffix(".npy") for m in members if m.filename != _HEADER]


def _read_arrays(archive: zipfile.ZipFile, header: Header) -> Arrays:
    dtypes = header.get("dtypes", {})
    arrays = {}
    for name in _array_names(archive, header):
        array = _parse_array(archive.read(f"{name}.npy"))
        expect(array.dtype.kind in "biufcV" and array.dtype.isnative, f"dtype of {name}")
        if array.dtype.kind == "V":  # Version 1 did not name the dtype.
            array = array.view(getattr(jnp, dtypes.get(name, "bfloat16")))
        arrays[name] = array
    return arrays


def _parse_array(data: bytes) -> np.ndarray:
    """Like ``np.load``, which would allocate whatever size the header claims."""
    stream = io.BytesIO(data)
    npy = np.lib.format
    short = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if short else npy.read_array_header_2_0)(stream)
    expect(math.prod(shape) * dtype.itemsize == len(data) - stream.tell(), "size of an array")
    return np.load(io.BytesIO(data))
