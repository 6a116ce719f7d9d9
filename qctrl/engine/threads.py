"""The pieces of a large batch, side by side on the cores that are free."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache

from threadpoolctl import ThreadpoolController

from qctrl.core.processes import free_threads

_NAME = "qctrl-engine"
_turn = threading.Lock()


def run_in_threads(work: Callable[[int], None], pieces: Sequence[int], alone: bool) -> None:
    """`work` on each piece, unless it must be `alone`. The kernels release the GIL."""
    is_nested = threading.current_thread().name.startswith(_NAME)
    if alone or is_nested or len(pieces) == 1 or (threads := free_threads()) == 1:
        for piece in pieces:
            work(piece)
        return
    # The caller only waits, callers take turns, and BLAS keeps to one thread: no core has two.
    with _turn, _libraries().limit(limits=1, user_api="blas"):
        list(_pool(threads).map(work, pieces))


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, _NAME)


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def _forget_the_parent() -> None:
    """A forked process has none of the threads."""
    global _turn
    _turn = threading.Lock()
    _pool.cache_clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_the_parent)
