"""A large matrix as one short text, so that a stored problem needs no other file.

It is `packed:<rows>x<columns>:` and then, compressed by zlib and in base64: the number of entries
in each row and each entry's column, as 16-bit integers, and their values as complex doubles. All
are little-endian.
"""

from __future__ import annotations

import base64
import re
import zlib
from typing import Any

import numpy as np

from qctrl.core.arrays import Sparse
from qctrl.quantum.matrices import as_sparse, check_levels

_PREFIX = "packed:"
_BYTES_PER_ENTRY = 2 + 16


def is_packed(source: Any) -> bool:
    """Return whether `source` is the text of a packed matrix."""
    return isinstance(source, str) and source.startswith(_PREFIX)


def packed(matrix: Any) -> str:
    """Return a dense or sparse matrix as packed text."""
    matrix = as_sparse(matrix)
    parts = (
        np.diff(matrix.indptr).astype("<u2"),
        matrix.indices.astype("<u2"),
        matrix.data.astype("<c16"),
    )
    content = zlib.compress(b"".join(part.tobytes() for part in parts), level=1)
    return f"{_PREFIX}{matrix.shape[0]}x{matrix.shape[1]}:{base64.b64encode(content).decode()}"


def unpacked(text: str) -> Sparse:
    """Return the sparse matrix in packed text. Raises ValueError if the text is damaged."""
    if not (head := re.match(rf"{_PREFIX}(\d{{1,9}})x(\d{{1,9}}):", text)):
        raise ValueError("is a packed matrix without its shape")
    rows, columns = int(head[1]), int(head[2])
    check_levels(max(rows, columns))
    try:
        max_bytes = 2 * rows + _BYTES_PER_ENTRY * rows * columns + 1
        stream = zlib.decompressobj()
        content = stream.decompress(base64.b64decode(text[head.end() :]), max_bytes)
        starts = np.append(0, np.cumsum(np.frombuffer(content, "<u2", rows), dtype=int))
        indices = np.frombuffer(content, "<u2", starts[-1], 2 * rows).astype(int)
        values = np.frombuffer(content, "<c16", offset=2 * (rows + starts[-1]))
        if not stream.eof or len(values) != len(indices) or np.any(indices >= columns):
            raise ValueError
    except (ValueError, zlib.error):
        raise ValueError("is a packed matrix that is truncated or damaged") from None
    return as_sparse(Sparse((values, indices, starts), shape=(rows, columns)))
