import os
import subprocess
import sys

import pytest

MODULE = """
from mjls_gym.simulation.jit import kernel

@kernel
def double(x):
    return 2 * x

print(double(21), sum(double.stats.cache_hits.values()))
"""


@pytest.mark.parametrize("writable", ["install", "home", None])
def test_kernels_are_cached_where_they_can_be_and_work_where_not(writable, tmp_path):
    (tmp_path / "module.py").write_text(MODULE)
    # A file in place of a folder stops even root from writing there.
    for place, name in {"install": "__pycache__", "home": "home"}.items():
        if place != writable:
            (tmp_path / name).touch()
    env = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    env |= dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(tmp_path / "home"))
    command = [sys.executable, tmp_path / "module.py"]
    outputs = [subprocess.check_output(command, env=env, text=True).split() for _ in range(2)]
    assert outputs == [["42", "0"], ["42", "1" if writable else "0"]]
