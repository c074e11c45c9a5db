"""`mjls solve` and `mjls simulate` on systems with sensors."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from mjls_bench.cli.app import main
from mjls_bench.reporting.episode import episode_figure, run_episode
from mjls_gym import solve
from mjls_gym.catalog import CATALOG

REVERSAL, SENSOR_LOSS = CATALOG["reversal"].build(), CATALOG["sensorloss"].build()


@pytest.fixture
def mjls(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        with pytest.raises(SystemExit) as stop:
            main(line.split())
        out, err = capsys.readouterr()
        assert stop.value.code == status, err
        return err if status else out

    return run


def test_the_exported_jump_filter_acts_as_the_controller_does(mjls):
    assert "4.7999312" in mjls("solve MJLS-sensorloss-v0 --export design.mat")
    file = scipy.io.loadmat("design.mat")
    A, B, C, L = (file[f"filter_{name}"] for name in "ABCL")
    episode, z = run_episode(SENSOR_LOSS, solve(SENSOR_LOSS).jump_controller, 120, 0), np.zeros(2)
    for t, (y, i, u) in enumerate(
        zip(episode.sensed["y"], episode.modes, episode.actions, strict=False)
    ):
        estimate = z + L[:, :, i, min(t, L.shape[3] - 1)] @ (y - C[:, :, i] @ z)
        assert_allclose(-file["K"][:, :, i] @ estimate, u, atol=1e-12)
        z = A[:, :, i] @ estimate + B[:, :, i] @ u
    assert "no controller without it" in mjls("simulate MJLS-sensorloss-v0 design.mat", status=1)


def test_the_exported_bayes_filter_acts_as_the_controller_does(mjls):
    results = json.loads(mjls("solve MJLS-reversal-v0 --export design.json --json"))
    assert results["reference"] == "lower bound"
    assert 2.352 < results["cost"] < results["controller_cost"] < 2.72
    file = json.loads(Path("design.json").read_text("utf-8"))
    names = "A", "B", "W", "H", "G", "transition", "initial_mode", "probe"
    A, B, W, H, G, chain, b, probe = (np.array(file[f"filter_{name}"]) for name in names)
    episode, H, G = run_episode(REVERSAL, solve(REVERSAL), 60, 0), H[:, 0, 0], G[:, 0]
    for x, u, following in zip(episode.x, episode.actions, episode.x[1:], strict=False):
        cautious = -b @ G @ x / (b @ H)
        d = -np.array(file["K"])[:, 0] @ x - cautious
        push = np.sign(d[b.argmax()]) * np.sqrt(b @ (H * d**2) / (b @ H))
        assert_allclose(cautious + probe * push, u, atol=1e-8)
        b = b * [multivariate_normal(A[i] @ x + B[i] @ u, W[i]).pdf(following) for i in (0, 1)]
        b = b / b.sum() @ chain


@pytest.mark.parametrize(
    ("problem", "cost", "columns"),
    [
        ("MJLS-delayed-v0", 1.3603642337, ["report"]),
        ("MJLS-small-v0 --env-set mode_sensor=hidden", 1.431494, ["belief0", "belief1"]),
        ("MJLS-sensorloss-v0", 8.928973, ["y0", "estimate0", "estimate1"]),
    ],
)
def test_gains_without_memory_are_exported_and_run(mjls, problem, cost, columns):
    results = json.loads(mjls(f"solve {problem} --memoryless --export gains.csv --json"))
    assert results["cost"] == pytest.approx(cost, rel=1e-6)
    mjls(f"simulate {problem} gains.csv --steps 5 --out run.csv --out run.png")
    header, *rows = csv.reader(Path("run.csv").read_text("utf-8").splitlines())
    assert header[header.index("cost") + 1 :] == columns
    assert {len(row) for row in rows} == {len(header)}


def test_the_figure_shows_the_belief_and_the_estimates():
    episode = run_episode(REVERSAL, solve(REVERSAL).with_probe(0.5), 300, 1)
    *_, lowest = episode_figure({"": episode}, REVERSAL, "").axes
    assert (lowest.patches[0].get_data().values.round() == episode.modes).mean() > 0.8
    episode = run_episode(SENSOR_LOSS, solve(SENSOR_LOSS), 20, 1)
    above, _ = episode_figure({"": episode}, SENSOR_LOSS, "").axes
    dashed = [line.get_ydata() for line in above.lines if line.get_linestyle() == "--"]
    assert_allclose(np.transpose(dashed), episode.sensed["estimate"])
