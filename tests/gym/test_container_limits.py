"""Cores and memory are counted by the limits of the control groups, here from files made up."""

import os
import sys

import pytest

from mjls_agents.sampling import threads
from mjls_gym import limits

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no control groups.")

MEGABYTE = 10**6


@pytest.fixture
def container(tmp_path, monkeypatch):
    """Sets up a host of 64 cores, of which the process may run on 16, and the given groups."""

    def forget():
        limits.core_limit.cache_clear()
        limits.memory_limit.cache_clear()

    def set_up(own_groups, files):
        for name, text in files.items():
            path = tmp_path / "groups" / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(f"{text}\n")
        if own_groups is not None:
            (tmp_path / "own").write_text(own_groups)
        forget()

    monkeypatch.setattr(limits, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(limits, "_GROUP_SETTINGS", tmp_path / "groups")
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(16)), raising=False)
    yield set_up
    forget()


def first_version(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": 50_000}


@pytest.mark.parametrize(
    ("own_groups", "files", "cores"),
    [
        (None, {}, 16),
        (None, {"cpu.max": "200000 100000"}, 2),
        ("0::/", {"cpu.max": "max 100000"}, 16),
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "10000 100000"}, 1),
        ("0::/", {"cpu.max": "3200000 100000"}, 16),
        ("0::/job/a:b", {"job/cpu.max": "400000 100000", "job/a:b/cpu.max": "max 100000"}, 4),
        ("0::/job/step", {"job/cpu.max": "400000 100000", "job/step/cpu.max": "1000 500"}, 2),
        ("0::/mine", {"theirs/cpu.max": "100000 100000"}, 16),
        ("3:cpu,cpuacct:/", first_version("cpu", -1), 16),
        ("3:cpu,cpuacct:/docker/not-mounted", first_version("cpu", 150_000), 3),
        ("4:cpuset:/other\n3:cpuacct,cpu:/job\n0::/", first_version("cpu/job", 250_000), 5),
        ("4:cpuset:/other\n3:cpu:/", first_version("cpu/other", 50_000), 16),
        ("nonsense", {"cpu.max": "", "cpu/cpu.cfs_quota_us": 5, "cpu/cpu.cfs_period_us": 0}, 16),
    ],
)
def test_cores_are_the_least_of_the_affinity_and_the_quotas(container, own_groups, files, cores):
    container(own_groups, files)
    assert limits.core_limit() == cores


@pytest.mark.parametrize(
    ("own_groups", "files"),
    [
        ("0::/", {"memory.max": 500 * MEGABYTE}),
        ("0::/job/step", {"job/memory.max": 500 * MEGABYTE, "job/step/memory.max": "max"}),
        ("5:memory:/docker/not-mounted", {"memory/memory.limit_in_bytes": 500 * MEGABYTE}),
        (
            "5:memory:/job",
            {
                "memory/memory.limit_in_bytes": 2**63 - 4096,
                "memory/job/memory.limit_in_bytes": 500 * MEGABYTE,
            },
        ),
    ],
)
def test_memory_is_the_least_of_the_limits(container, own_groups, files):
    container(own_groups, files)
    assert limits.memory_limit() == 500 * MEGABYTE


@pytest.mark.parametrize(
    ("quota", "megabytes", "asked", "expected"),
    [(12, 800, 64, 12), (12, 800, 3, 3), (12, 280, 64, 7), (12, 20, 64, 1), (2, 800, 64, 2)],
)
def test_threads_follow_the_cores_and_the_memory(
    container, monkeypatch, quota, megabytes, asked, expected
):
    container("0::/", {"cpu.max": f"{1000 * quota} 1000", "memory.max": megabytes * MEGABYTE})
    monkeypatch.setattr(threads, "thread_count", lambda: asked)
    assert threads.affordable_threads(10 * MEGABYTE) == expected
