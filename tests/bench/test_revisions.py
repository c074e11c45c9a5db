"""Runs of another revision are shown, but never pooled with new ones or taken for them."""

import re
import shutil
import sys
from pathlib import Path

import pytest

from mjls_agents import LSPI, NPG
from mjls_bench import Report, Sweep
from mjls_bench.execution.jobs import import_object
from mjls_bench.execution.store import Store
from mjls_bench.reproduce.experiment import Setup
from mjls_gym import evaluation

SAMPLES = Path(__file__).parents[1] / "samples"

OWN_LEARNERS = """
from mjls_agents import LSPI, NPG

class Mine(NPG):
    def __init__(self, env, seed, step_size=None):
        super().__init__(env, seed=seed)

def build(env, seed):
    return LSPI(env, seed=seed)
"""


def job_of(agent):
    (job,) = Sweep(environments=["MJLS-small-v0"], agents=[agent])._rows
    return job


def test_released_runs_are_done_again_and_keep_a_row_of_their_own(tmp_path, capsys):
    folder = shutil.copytree(SAMPLES / "comparison-v1", tmp_path / "sample")
    old = Report.load(folder).records()
    assert {(r["agent"], r["scorer_revision"], r["learner_revision"]) for r in old} == {
        ("short episodes", 1, 1)
    }
    new = Sweep.load(folder / "sweep.toml").run(folder, workers=1).records()
    assert "already stored" not in capsys.readouterr().err
    assert {line["scorer_revision"] for line in new} == {evaluation.REVISION}
    # The paper's update has not changed, and gains are scored exactly.
    assert [r["gap_percent"] for r in new] == pytest.approx([r["gap_percent"] for r in old])
    assert len(Store(folder).runs()) == 4
    Report.load(folder).show()
    shown = capsys.readouterr().out
    assert re.search(r"^short episodes +2k .* 0/2", shown, re.M)
    assert re.search(r"^short episodes \[scorer 1, learner 1\] ‡\s+2k .* 0/2", shown, re.M)


def test_the_sample_of_version_two_belongs_to_its_sweep(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(evaluation, "REVISION", 2)
    folder = shutil.copytree(SAMPLES / "comparison-v2", tmp_path / "sample")
    report = Sweep.load(folder / "sweep.toml").run(folder)
    assert "2 of 2 runs are already stored" in capsys.readouterr().err
    assert report.records() == Report.load(folder).records()
    report.show()
    shown = capsys.readouterr().out
    assert re.search(r"zero gain +53\.8", shown)
    assert "‡" not in shown

    monkeypatch.setattr(NPG, "_revision_for", classmethod(lambda cls, settings: 2))
    Report.load(folder).show()
    assert "‡ Made by another revision (scorer 2, NPG 1)" in capsys.readouterr().out

    # A colleague with a later release may have sent the folder.
    monkeypatch.setattr(NPG, "_revision_for", classmethod(lambda cls, settings: 1))
    monkeypatch.setattr(evaluation, "REVISION", 1)
    Report.load(folder).show()
    assert "‡ Made by another revision (scorer 2, NPG 1)" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("agent", "depends_on"),
    [
        ("npg", NPG),
        ("projected-pg", NPG),
        ("npg-paper", None),
        ("lspi", LSPI),
        ({"agent": "own_learners:Mine", "settings": {"step_size": 0.1}}, NPG),
    ],
)
def test_a_job_changes_with_the_revision_of_its_learner(agent, depends_on, tmp_path, monkeypatch):
    (tmp_path / "own_learners.py").write_text(OWN_LEARNERS)
    monkeypatch.syspath_prepend(tmp_path)
    for learner in (NPG, LSPI):
        before = job_of(agent).key, job_of("own_learners:build").key
        monkeypatch.setattr(learner, "_revision", learner._revision + 1)
        assert (job_of(agent).key != before[0]) == (learner is depends_on)
        assert job_of("own_learners:build").key != before[1]
    del sys.modules["own_learners"]


@pytest.mark.parametrize(
    "plan", [lambda: job_of("npg"), lambda: Setup(Path()).training("structured", 10, seed=0)]
)
def test_a_job_of_another_scorer_is_another_job_and_is_not_run(plan, monkeypatch):
    job = plan()
    monkeypatch.setattr(evaluation, "REVISION", evaluation.REVISION + 1)
    assert plan().key != job.key
    with pytest.raises(RuntimeError, match="same version of mjls-gym"):
        import_object(job.function)(**job.settings, seed=0, payload=job.payload)
