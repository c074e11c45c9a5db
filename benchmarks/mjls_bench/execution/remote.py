"""What a Dask worker does for a command.

Jobs run in child processes, as on one machine, since a Dask worker's threads would share random
state. A child keeps every module that it has imported, so it serves one command only. The Dask
worker itself never unpickles a job, and so loads none of a user's code.
"""

from __future__ import annotations

import threading
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from mjls_bench.execution import machine
from mjls_bench.execution.jobs import digest
from mjls_bench.execution.worker import Pool

_PACKAGES = ("mjls_gym", "mjls_agents", "mjls_bench")

_LOCK = threading.Lock()
_POOL_OF_COMMAND: dict[str, Pool] = {}


def version() -> str:
    """A digest of this project's source as installed. Many commits share a release's number."""
    modules = {}
    for package in _PACKAGES:
        spec = find_spec(package)
        if spec is None or spec.origin is None:
            raise ModuleNotFoundError(f"No module named {package!r}")
        folder = Path(spec.origin).parent
        for path in folder.rglob("*.py"):
            parts = (package, *path.relative_to(folder).with_suffix("").parts)
            # Editors leave files that are no modules, and Git on Windows changes the line ends.
            if all(part.isidentifier() for part in parts):
                modules[parts] = digest(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest(repr(sorted(modules.items())).encode())


def run(command: str, expected_version: str, threads: int, request: bytes) -> dict[str, Any]:
    """The fields of the `Run` of the pickled job `request`."""
    with _LOCK:
        if command not in _POOL_OF_COMMAND:
            if version() != expected_version:
                raise RuntimeError("The worker has another version of mjls-gym than the command.")
            # A command that was killed could not end its children.
            for other in _POOL_OF_COMMAND.values():
                other.stop_idle()
            machine.packages.cache_clear()
            _POOL_OF_COMMAND[command] = Pool(threads)
        pool = _POOL_OF_COMMAND[command]
    return pool.execute(request)


def end(command: str) -> None:
    """End the command's children, busy or not, and refuse any job of it that is still to come."""
    with _LOCK:
        pool = _POOL_OF_COMMAND.setdefault(command, Pool(threads=1))
    pool.stop()
