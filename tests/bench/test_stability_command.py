"""`mjls stability`, and --period in commands and sweeps."""

import json
from pathlib import Path

import pytest

from mjls_bench import Sweep
from mjls_bench.cli.app import main

pytestmark = pytest.mark.filterwarnings("default::UserWarning")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("free.toml").write_text("A = [1.2, 0.5]\ntransition = [[0.5, 0.5], [0.5, 0.5]]")
    Path("rates.toml").write_text("A = 0\nB = 1\nQ = 1\nR = 1\nrates = [[-1, 1], [2, -2]]")


def run(capsys, line):
    with pytest.raises(SystemExit):
        main(line.split())
    return capsys.readouterr()


def test_a_file_without_input_or_costs(capsys):
    assert "`mjls stability`" in run(capsys, "solve free.toml").err
    text = run(capsys, "stability free.toml").out
    for part in ("mean-square stable", "0.845", "1.2 (unstable)", "0.5 (stable)"):
        assert part in text
    found = json.loads(run(capsys, "stability free.toml --json").out)
    assert found["spectral_radius"] == pytest.approx((1.2**2 + 0.5**2) / 2)
    assert (found["stable"], found["mode_stable"], found["warnings"]) == (True, [False, True], [])


def test_an_id_agrees_with_solve(capsys):
    solved = json.loads(run(capsys, "solve MJLS-small-v0 --export K.csv --json").out)
    found = json.loads(run(capsys, "stability MJLS-small-v0 K.csv --json").out)
    assert found["spectral_radius"] == pytest.approx(solved["spectral_radius"])
    assert "Leave out --period 0.1" in run(capsys, "stability MJLS-small-v0 --period 0.1").err


def test_the_advised_period_leads_to_the_optimum_of_an_integrator(capsys):
    """In continuous time it is K = P = 1, so the second moment decays at the rate 2."""
    assert "as in --period 0.01." in run(capsys, "solve rates.toml").err
    assert "input is held" in run(capsys, "solve rates.toml --period 0.01 --export K.mat").out
    score = json.loads(run(capsys, "evaluate rates.toml K.mat --period 0.01 --json").out)
    assert score["cost"] == pytest.approx(1 / 12, rel=1e-4)
    found = json.loads(run(capsys, "stability rates.toml K.mat --period 0.01 --json").out)
    assert found["abscissa"] == pytest.approx(-2, rel=0.01)
    assert found["sampled"]["spectral_radius"] == pytest.approx(0.99**2, rel=1e-3)


def test_a_sweep_takes_the_period_as_a_setting(tmp_path):
    environment = {"env": "rates.toml", "settings": {"period": 0.5}}
    sweep = Sweep(environments=[environment], agents=["certainty-equivalence"], seeds=1, steps=2000)
    report = sweep.run(tmp_path / "out", workers=1, progress=False)
    assert report.failures == []
    assert report.records()
