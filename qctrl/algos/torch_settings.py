"""torch's settings while a network is trained in the caller's own process."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import numpy as np
import torch

from qctrl.core.processes import one_thread


@contextlib.contextmanager
def training_mode() -> Iterator[None]:
    """Give torch gradients and every library one thread. Put the caller's settings back after."""
    _keep_freed_memory()
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # The matrices are small.
    try:
        with one_thread(), torch.inference_mode(False), torch.enable_grad():
            yield
    finally:
        torch.set_num_threads(threads)


def _keep_freed_memory() -> None:
    """Stop glibc from returning each batch's memory to the system, only to fault it in again.

    Once it has freed a large block, of up to 32 MB, it keeps twice that much for reuse. Without
    this, page faults take longer than the network's arithmetic.
    """
    np.empty(31 * 2**20, np.uint8)
