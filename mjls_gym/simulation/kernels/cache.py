"""The cache of compiled kernels on disk.

numba's own cache looks only at a kernel's file, though the kernel inlines code and constants from
others. It raises on a damaged file or a full disk, and two processes that extend its index at once
can file one's code under the other's signature. This one has no index: each compiled kernel is one
file, named after all that it depends on, written atomically and checked before it is loaded.
"""

from __future__ import annotations

import ast
import contextlib
import functools
import hashlib
import importlib.util
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, config, serialize

from mjls_gym.atomic import atomic_write

# numba's settings that change the code it makes. It adds the processor to the key by itself.
_COMPILER_SETTINGS = ("OPT", "BOUNDSCHECK", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT")
_DIGEST_LENGTH = 24


class KernelCache(caching.FunctionCache):
    """numba's choice of folder and its serialisation, with files of our own."""

    def __init__(self, function: Callable[..., Any]) -> None:
        caching.FunctionCache.__init__(self, function)
        name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        self._cache_file: Any = _KernelFiles(
            Path(self.cache_path), name, _source_digest(function.__module__)
        )

    def save_overload(self, sig: Any, data: Any) -> None:
        # On a full or read-only disk the kernel still runs, and the next process compiles again.
        with contextlib.suppress(OSError):
            caching.FunctionCache.save_overload(self, sig, data)


class _KernelFiles:
    """The files of one kernel. numba's `key` holds the argument types and the processor."""

    def __init__(self, folder: Path, name: str, source_digest: str) -> None:
        self._folder, self._name, self._source_digest = folder, name, source_digest

    def load(self, key: Any) -> Any:
        """The compiled kernel, or None if its file is absent or damaged."""
        path = self._path(key)
        try:
            content = path.read_bytes()
        except OSError:
            return None
        checksum, pickled = content[:_DIGEST_LENGTH], content[_DIGEST_LENGTH:]
        if checksum != _digest(path.name.encode() + pickled).encode():
            return None
        return pickle.loads(pickled)

    def save(self, key: Any, compiled: Any) -> None:
        for path in self._folder.glob(f"{self._name}.*.kernel"):
            if self._source_digest not in path.name:
                path.unlink(missing_ok=True)
        path, pickled = self._path(key), serialize.dumps(compiled)
        with atomic_write(path, overwrite=True) as file:
            file.write(_digest(path.name.encode() + pickled).encode() + pickled)

    def _path(self, key: Any) -> Path:
        versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
        settings = [getattr(config, name) for name in _COMPILER_SETTINGS]
        build = _digest(repr((key, versions, settings)).encode())
        return self._folder / f"{self._name}.{self._source_digest}.{build}.kernel"


@functools.cache
def _source_digest(module: str) -> str:
    """Of `module` and all that it imports, directly or not, from its package or this project's.

    It is taken at import, so an upgrade under a running process cannot relabel the old code.
    """
    packages = ("mjls_", module.partition(".")[0])
    digests: dict[str, str] = {}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        if name not in digests and name.startswith(packages) and name in sys.modules:
            digests[name], imported = _read_module(name)
            waiting += imported
    return _digest(repr(sorted(digests.items())).encode())


@functools.cache
def _read_module(name: str) -> tuple[str, list[str]]:
    """The digest of a module's source, and the names in its imports that may be modules."""
    module = sys.modules[name]
    source = Path(module.__file__).read_bytes() if module.__file__ else b""
    imported = []
    for node in ast.parse(source).body:
        if isinstance(node, ast.Import):
            imported += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            relative = "." * node.level + (node.module or "")
            origin = importlib.util.resolve_name(relative, module.__package__)
            imported += [origin, *(f"{origin}.{alias.name}" for alias in node.names)]
    return _digest(source), imported


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:_DIGEST_LENGTH]
