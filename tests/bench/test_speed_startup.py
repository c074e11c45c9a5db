"""That the start-up benchmark times the commands and caches that it names."""

from contextlib import chdir
from pathlib import Path

import pytest

from mjls_bench.cli.app import main
from mjls_bench.speed import startup, timing


def test_only_the_first_training_meets_an_empty_cache(monkeypatch):
    now, tried = [0.0], set()

    def run(command, cwd, env, **_):
        """Takes 1 s, or 2 s to train, and 4 s more to compile. Each command really runs once."""
        arguments, kernel = tuple(command[3:]), Path(env["NUMBA_CACHE_DIR"], "kernel")
        if arguments and arguments not in tried:
            tried.add(arguments)
            with chdir(cwd), pytest.raises(SystemExit, match="0"):
                main([*arguments, *["--steps", "5000"] * ("train" in arguments)])
        now[0] += 1
        if "train" in arguments:
            now[0] += 1 if kernel.exists() else 5
            kernel.touch()

    monkeypatch.setattr(startup.subprocess, "run", run)
    monkeypatch.setattr(timing.time, "perf_counter", lambda: now[0])
    _, *rows = startup.speed_table(0)
    figures = {name: (float(seconds), float(ratio)) for name, seconds, _, ratio in rows}
    assert figures["mjls envs"] == (1, 1)
    assert figures["mjls train"] == (2, 2)
    assert figures["mjls train, empty cache"] == (6, 3)
