"""`HiddenModeLearner` by its name, in the commands and in a sweep."""

import json
from pathlib import Path

import pytest

from mjls_bench import Sweep
from mjls_bench.cli.app import main

SETTINGS = {"gamma": 0.8, "noise": 0}


def test_it_is_trained_scored_and_drawn(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(command, words, status=0):
        with pytest.raises(SystemExit) as stop:
            main([command, "MJLS-reversal-v0", "--gamma", "0.8", "--noise", "0", *words.split()])
        out, err = capsys.readouterr()
        assert (stop.value.code or 0) == status, err
        return err if status else out

    trained = json.loads(run("train", "--agent hidden-mode --steps 300 --out agent.npz --json"))
    assert 0 <= trained["gap_percent"] < 20
    assert json.loads(run("evaluate", "agent.npz --json"))["cost"] == trained["cost"]
    run("simulate", "agent.npz --steps 10 --out run.csv")
    assert "agent" in Path("run.csv").read_text()
    assert "no gains" in run("train", "--agent hidden-mode --export gains.csv", status=1)


def test_it_joins_a_sweep(tmp_path):
    task = {"env": "MJLS-reversal-v0", "settings": SETTINGS}
    sweep = Sweep(environments=[task], agents=["hidden-mode"], steps=300, seeds=1)
    report = sweep.run(tmp_path, workers=1, progress=False)
    assert report.failures == []
    assert 0 <= report.records()[-1]["gap_percent"] < 20
