"""Whole commands in new processes, beside the import and beside a cache that is already full."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator

from mjls_bench.reporting.text import short_number
from mjls_bench.speed.timing import Work, seconds_each

_SMALL = "MJLS-small-v0"
_IMPORT = "import mjls_gym"
_MJLS = "from mjls_bench.cli.app import main; main()"
_TRAIN, _FIRST_TRAIN = "mjls train", "mjls train, empty cache"


def _process(code: str, *arguments: str, cache: str | None) -> Work:
    """Python on `code`, with this folder for compiled kernels, or else an empty one each time."""

    def work() -> int:
        with tempfile.TemporaryDirectory() as empty:
            variables = os.environ | {"NUMBA_CACHE_DIR": cache or empty}
            command = [sys.executable, "-c", code, *arguments]
            # The files that the command writes go to the temporary folder too.
            subprocess.run(command, cwd=empty, env=variables, stdout=subprocess.DEVNULL, check=True)
        return 1

    return work


def speed_table(seconds: float) -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as folder:
        # The first turn, which is not timed, fills the cache in `folder`.
        rivals = {
            _IMPORT: _process(_IMPORT, cache=folder),
            "mjls --help": _process(_MJLS, "--help", cache=folder),
            "mjls envs": _process(_MJLS, "envs", cache=folder),
            "mjls solve": _process(_MJLS, "solve", _SMALL, cache=folder),
            _TRAIN: _process(_MJLS, "train", _SMALL, cache=folder),
            _FIRST_TRAIN: _process(_MJLS, "train", _SMALL, cache=None),
        }
        times = dict(zip(rivals, seconds_each(*rivals.values(), seconds=seconds), strict=True))
    yield [_SMALL, "seconds", "baseline", "× baseline"]
    for name, time in times.items():
        baseline = _TRAIN if name == _FIRST_TRAIN else _IMPORT
        yield [name, short_number(time), baseline, short_number(time / times[baseline])]
