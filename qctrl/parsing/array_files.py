"""Reads the binary files in which NumPy, SciPy and MATLAB save arrays.

A format is recognised by the content of the file, and not by its name.
"""

from __future__ import annotations

import io
import struct
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from qctrl.core.errors import InputError
from qctrl.core.reading import MEGABYTE, translating_parser_errors

# A saved workspace has some dozens of arrays.
MAX_ARRAYS = 1000

_NPY_MARK = b"\x93NUMPY"
_NPZ_MARK = b"PK\x03\x04"
NUMPY_MARKS = (_NPY_MARK, _NPZ_MARK)
_UNSUPPORTED_FORMATS = {
    (b"\xd0\xcf\x11\xe0",): "a workbook; save it as CSV",
    (b"\x80",): "a pickle, and pickles are not loaded; save it as CSV or .npy",
    (b"\x1f\x8b", b"BZh", b"\xfd7zXZ"): "compressed; unpack it first",
    (b"MATLAB 7.3", b"\x89HDF"): "an HDF5 file; save it as CSV or .npy, or in MATLAB with -v7",
}

# MATLAB's level 5 format: a header, then elements that each start with their type and size.
_MAT_HEADER_BYTES = 128
_MAT_MATRIX = 14
_MAT_COMPRESSED = 15
_MAT_NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
_MAT_NUMBER_CLASSES = range(5, 16)
# An array has flags, a shape, a name, two lists of sparse indices, and real and imaginary parts.
_MAT_MAX_PARTS = 7


def read_arrays(content: bytes, limit: int) -> dict[str, Any] | None:
    """Return the numeric arrays in a file by name, or None if `content` may be text.

    Some arrays may be sparse. `limit` is the most bytes that they may unpack to. The one array of a
    .npy file is named "".
    """
    for marks, what in _UNSUPPORTED_FORMATS.items():
        if content.startswith(marks):
            raise InputError(f"it is {what}")
    if content.startswith(_NPY_MARK):
        arrays = {"": _read_npy(content)}
    elif content.startswith(_NPZ_MARK):
        with translating_parser_errors("it is a workbook or an archive, but not a whole .npz file"):
            arrays = _read_npz(content, limit)
    elif content.startswith(b"MATLAB 5.0"):
        with translating_parser_errors("it is not a whole .mat file"):
            arrays = _read_mat(content, limit)
    else:
        return None
    numeric = {n: a for n, a in arrays.items() if a.dtype.kind in "biufc" and all(a.shape)}
    if not numeric:
        raise InputError("it holds no array of numbers; text, structs and cells are not read")
    return numeric


def _check_unpacked(arrays: int, size: int, limit: int) -> None:
    """Raise InputError if a file holds too many arrays, or unpacks to over `limit` bytes."""
    if size > limit:
        raise InputError(f"it is too large once unpacked: the limit is {limit / MEGABYTE:.3g} MB")
    if arrays > MAX_ARRAYS:
        raise InputError(f"it holds too many arrays: the limit is {MAX_ARRAYS:,}")


def _read_npy(content: bytes) -> Any:
    """Return the array in the bytes of a .npy file. Pickles are refused."""
    with translating_parser_errors(
        "it must be a whole .npy file of numbers (pickles are not loaded)"
    ):
        return np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)


def _read_npz(content: bytes, limit: int) -> dict[str, Any]:
    """Return the arrays of a .npz file by name. A sparse matrix of SciPy's is named ""."""
    arrays = {}
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        entries = archive.infolist()
        _check_unpacked(len(entries), sum(entry.file_size for entry in entries), limit)
        for entry in entries:
            # Only for NumPy's own two methods does zipfile stop unpacking at the size asked for.
            by_numpy = entry.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
            if not by_numpy or not entry.filename.endswith(".npy"):
                raise InputError("it is a workbook or an archive; save it as CSV or .npy")
            with archive.open(entry) as file:
                arrays[entry.filename.removesuffix(".npy")] = _read_npy(file.read(entry.file_size))
    if {"format", "shape", "data"} <= set(arrays):
        from scipy.sparse import load_npz

        return {"": _checked_indices(load_npz(io.BytesIO(content)))}
    return arrays


def _read_mat(content: bytes, limit: int) -> dict[str, Any]:
    """Return the numeric arrays of a .mat file by name.

    SciPy unpacks without limit and crashes on an unknown type, so it is given only checked parts.
    """
    from scipy.io import loadmat

    header, body = content[:_MAT_HEADER_BYTES], content[_MAT_HEADER_BYTES:]
    order = "<" if header.endswith(b"IM") else ">"
    arrays: dict[str, Any] = {}
    unpacked = 0
    for count, (kind, data) in enumerate(_mat_elements(body, order), 1):
        if kind == _MAT_COMPRESSED:
            data = zlib.decompressobj().decompress(data, limit + 1)[8:]
        unpacked += len(data) + 8
        _check_unpacked(count, unpacked, limit)
        if struct.unpack_from(f"{order}I", data, 8)[0] & 0xFF not in _MAT_NUMBER_CLASSES:
            continue
        for index, (part, _) in enumerate(_mat_elements(data, order)):
            if part not in _MAT_NUMBER_TYPES or index >= _MAT_MAX_PARTS:
                raise ValueError("an array is damaged")
        if struct.unpack_from(f"{order}II", data) != (6, 8):  # The flags: two 32-bit words.
            raise ValueError("an array has no flags")
        alone = header + struct.pack(f"{order}II", _MAT_MATRIX, len(data)) + data
        arrays |= loadmat(io.BytesIO(alone))
    return {
        name: _checked_indices(array) for name, array in arrays.items() if not name.startswith("__")
    }


def _mat_elements(content: bytes, order: str) -> Iterator[tuple[int, bytes]]:
    """Yield the type and the data of each element. `order` is the byte order, < or >."""
    position = 0
    while position < len(content):
        kind, size = struct.unpack_from(f"{order}II", content, position)
        if kind >> 16:  # Up to four bytes of data are kept in the tag itself.
            kind = kind & 0xFFFF
            size = 0
        position += 8
        if position + size > len(content):
            raise ValueError("it is cut short")
        yield kind, content[position : position + size]
        position += size if kind == _MAT_COMPRESSED else size + -size % 8


def _checked_indices(array: Any) -> Any:
    """Return `array`, after checking its indices if it is sparse.

    SciPy trusts the indices of a sparse matrix, and writes wherever they point.
    """
    if hasattr(array, "indptr"):
        array.check_format(full_check=True)
        if (np.diff(array.indptr) < 0).any():
            raise ValueError("the indices of a sparse matrix are damaged")
    return array
