"""numba's compiler, with a cache on disk that is never stale and never makes a run fail.

numba's own cache looks only at a kernel's file. It would go on running the old machine code after
an upgrade that changed a helper or a constant in another file.
"""

from __future__ import annotations

import contextlib
import hashlib
import inspect
import pickle
import sys
import uuid
import warnings
from collections.abc import Callable, Iterator
from functools import cache, cached_property
from pathlib import Path
from types import CodeType
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache

from qctrl.core.activity import announce_compiling


def cached_njit(**options: Any) -> Callable[[Any], Any]:
    """Return a decorator like `numba.njit(cache=True, **options)`, with this module's cache."""

    def decorate(function: Any) -> Any:
        dispatcher: Any = numba.njit(**options)(function)
        try:
            dispatcher._cache = _Cache(function)
        except RuntimeError:
            _warn_of_no_cache()
        return dispatcher

    return decorate


@cache
def _warn_of_no_cache() -> None:
    """Warn that the compiled kernels cannot be kept between runs."""
    warnings.warn(
        "neither qctrl's own folder nor the home folder can be written, so every run compiles "
        "the engine anew; set NUMBA_CACHE_DIR to a folder that can",
        stacklevel=1,
    )


class _Cache(FunctionCache):
    """numba's cache of one function, with `_CacheFiles` in place of numba's index file."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file = _CacheFiles(function, Path(self.cache_path))

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return signature, codegen.magic_tuple()

    def load_overload(self, signature: Any, context: Any) -> Any:
        if (compiled := super().load_overload(signature, context)) is None:
            announce_compiling()
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):  # On a full disk, the next run compiles again.
            super().save_overload(signature, compiled)


class _CacheFiles:
    """The cached builds of one function.

    Each build has a file that is named after all its inputs, so that jobs can share a folder.
    """

    def __init__(self, function: Any, folder: Path) -> None:
        self._function = function
        self._folder = folder

    @cached_property
    def _name(self) -> str:
        """The common start of the names of this function's files.

        Kernels from one factory function share a name, so the modules of their helpers are
        included to tell them apart.
        """
        function = self._function
        modules = sorted({helper.__module__.encode() for helper in _helpers(function, set())})
        name = f"{function.__module__}.{function.__name__}-{_digest(*modules)[:6]}"
        return f"{name}.{sys.implementation.cache_tag}"

    def load(self, key: Any) -> Any:
        """Return the build for `key`, or None if there is no usable one."""
        try:
            return pickle.loads(self._path(key).read_bytes())  # noqa: S301 (as numba's cache does)
        except Exception:  # The file is absent or damaged.
            return None

    def save(self, key: Any, build: Any) -> None:
        """Write the build for `key` atomically, and delete the builds of other source code."""
        path = self._path(key)
        for other in self._folder.glob(f"{self._name}.*.nbc"):
            if other.suffixes[-3] != path.suffixes[-3]:
                other.unlink(missing_ok=True)
        temporary = path.with_suffix(f".{uuid.uuid4().hex}")
        try:
            temporary.write_bytes(numba.core.serialize.dumps(build))
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)

    def _path(self, key: Any) -> Path:
        """Return the file for `key`, which holds the types of the arguments and the processor."""
        source = _digest(numba.__version__.encode(), *_build_inputs(self._function))
        return self._folder / f"{self._name}.{source}.{_digest(repr(key).encode())}.nbc"


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]


@cache
def _file_digest(file: str) -> bytes:
    """Return the SHA-256 digest of a source file."""
    return hashlib.sha256(Path(file).read_bytes()).digest()


def _build_inputs(function: Any) -> Iterator[bytes]:
    """Yield all that the machine code of `function` depends on, as bytes.

    That is the digest of its file and of each helper's file, and the constants that they read.
    """
    for helper in _helpers(function, set()):
        yield _file_digest(inspect.getfile(helper))
        for value in _referenced_values(helper):
            if isinstance(value, int | float | complex | tuple | np.ndarray | np.generic):
                yield repr(np.asarray(value, object).tolist()).encode()


def _helpers(function: Any, seen: set[Any]) -> Iterator[Any]:
    """Yield `function` and every function of this package that it calls, however indirectly."""
    seen.add(function)
    yield function
    for value in _referenced_values(function):
        # Unwrap a compiled function or an intrinsic to its Python function.
        inner = getattr(value, "py_func", None) or getattr(value, "_defn", value)
        if inspect.isfunction(inner) and _is_in_package(inner.__module__) and inner not in seen:
            yield from _helpers(inner, seen)


def _referenced_values(function: Any) -> list[Any]:
    """Return the objects that `function` names in its closure, its module and our modules."""
    names = list(_referenced_names(function.__code__))
    scope = function.__globals__
    values = [cell.cell_contents for cell in function.__closure__ or ()]
    values += [scope[name] for name in names if name in scope]
    modules = [
        vars(value)
        for value in values
        if inspect.ismodule(value) and _is_in_package(value.__name__)
    ]
    return values + [module[name] for module in modules for name in names if name in module]


def _referenced_names(code: CodeType) -> Iterator[str]:
    """Yield the global and attribute names in `code`, including those in nested functions."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _referenced_names(constant)


def _is_in_package(module: str) -> bool:
    """Return whether `module` belongs to the same top-level package as this one."""
    return module.partition(".")[0] == __name__.partition(".")[0]
