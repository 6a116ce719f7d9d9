"""Cutting a batch into pieces, and joining the results of the pieces.

The pieces do not depend on the number of threads, so neither does any result.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence

import numpy as np

from qctrl.core.arrays import Array
from qctrl.engine.propagators.checkpointing import MAX_TAPE_BYTES
from qctrl.engine.threads import run_in_threads

# The number of rows that a kernel may work on at once.
GROUP = 4
# A piece is worth a thread at this many nanoseconds.
_PIECE_COST = 1e6
# A piece of up to this many bytes fits the cache.
_PIECE_BYTES = 2**23
_ITEMS_SHARING_BUFFERS = 32
_MIN_PIECES = 4


def rows_per_piece(rows: int, row_cost: float, row_bytes: int) -> int:
    """Return the size of the pieces for `rows` that each take these nanoseconds and bytes.

    The pieces are equal, and hold whole groups unless even one group would be too large.
    """
    max_rows = max(GROUP, min(_PIECE_COST / row_cost, _PIECE_BYTES / row_bytes))
    if rows <= max_rows and rows * row_bytes <= MAX_TAPE_BYTES:
        return rows
    pieces = int(-(-rows // max_rows))
    return max(1, min(_rows_in_whole_groups(rows, pieces), MAX_TAPE_BYTES // row_bytes))


def realization_pieces(items: int, item_cost: float, share_buffers: bool) -> list[slice]:
    """Return the pieces for noise realisations that each take `item_cost` nanoseconds.

    All the realisations are in memory together, so only the cost decides. If the realisations of a
    piece `share_buffers`, the pieces are kept large enough to pay for filling those.
    """
    pieces = max(1, int(items * item_cost / _PIECE_COST))
    if share_buffers:
        pieces = min(pieces, max(_MIN_PIECES, items // _ITEMS_SHARING_BUFFERS))
    return _slices(items, _rows_in_whole_groups(items, pieces))


def map_pieces(
    work: Callable[..., Sequence[Array]], piece_rows: int, serial: bool, *batch: Array
) -> Sequence[Array]:
    """Return the arrays `work(*batch)`, computed for `piece_rows` rows, or one at least, at a time.

    The first array of `batch` has a row for each row of the results. Any other may have one row,
    which serves for all. The pieces run in threads unless `serial` is set.
    """
    rows = len(batch[0])
    if rows <= piece_rows or rows == 1:
        return work(*batch)
    results: list[Array] = []
    allocation = threading.Lock()

    def fill(piece: slice) -> None:
        parts = work(*(array if len(array) == 1 else array[piece] for array in batch))
        with allocation:  # The first piece to finish shows the shapes of the results.
            if not results:
                results.extend(np.empty((rows, *part.shape[1:]), part.dtype) for part in parts)
        for result, part in zip(results, parts, strict=True):
            result[piece] = part

    run_in_threads(fill, _slices(rows, piece_rows), serial)
    return results


def _rows_in_whole_groups(rows: int, pieces: int) -> int:
    """Return the size of that many equal `pieces`, rounded up to a multiple of `GROUP`."""
    size = -(-rows // pieces)
    return size + -size % GROUP


def _slices(rows: int, size: int) -> list[slice]:
    """Return consecutive slices of `size` rows, or of one at least, that cover all `rows`."""
    size = max(size, 1)
    return [slice(first, min(first + size, rows)) for first in range(0, rows, size)]
