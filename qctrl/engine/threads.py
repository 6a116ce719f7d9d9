"""A thread pool that runs the pieces of a large batch on the cores that are free."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache

from threadpoolctl import ThreadpoolController

from qctrl.core.processes import free_threads

_THREAD_NAME = "qctrl-engine"
_pool_lock = threading.Lock()


def run_in_threads(work: Callable[[slice], None], pieces: Sequence[slice], serial: bool) -> None:
    """Call `work` on each piece, in threads unless `serial` is set. The kernels release the GIL."""
    is_nested = threading.current_thread().name.startswith(_THREAD_NAME)
    if serial or is_nested or len(pieces) == 1 or (threads := free_threads()) == 1:
        for piece in pieces:
            work(piece)
        return
    # The caller only waits, callers take turns, and BLAS keeps to one thread: no core has two.
    with _pool_lock, _blas_controller().limit(limits=1, user_api="blas"):
        list(_pool(threads).map(work, pieces))


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, _THREAD_NAME)


@cache
def _blas_controller() -> ThreadpoolController:
    return ThreadpoolController()


def _reset_after_fork() -> None:
    """Forget the pool and its lock, since a forked process has none of the parent's threads."""
    global _pool_lock
    _pool_lock = threading.Lock()
    _pool.cache_clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_after_fork)
