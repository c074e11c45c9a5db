"""`mjls envs`, `solve`, `train`, `evaluate` and `simulate`, as a user runs them."""

import io
import json
import re
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.io
from matplotlib.image import imread

import mjls_agents
from mjls_bench.cli.app import main
from mjls_bench.reporting.episode import episode_figure, run_episode
from mjls_bench.sweeps.problems import open_problem

pytestmark = pytest.mark.filterwarnings("default::UserWarning")

SMALL = open_problem("MJLS-small-v0").system
# Computed independently of this project.
SMALL_COST = 1.0220354574
SMALL_GAINS = [[[-0.08468944, -0.12703416, 0.08703856]], [[0.26530985, 0.47143496, -0.20508657]]]


@pytest.fixture
def mjls(tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder that holds plant.mat, the small example."""
    monkeypatch.chdir(tmp_path)
    content = {name: np.moveaxis(getattr(SMALL, name), 0, -1) for name in "ABQR"}
    scipy.io.savemat("plant.mat", content | {"Prob": SMALL.transition, "log": np.ones(4)})

    def run(line, status=0):
        with pytest.raises(SystemExit) as stop:
            main(line.split())
        out, err = capsys.readouterr()
        assert stop.value.code == status, err
        return SimpleNamespace(out=out, err=err)

    return run


def numbers(label, text):
    return [float(word) for word in re.findall(rf"^  {label} +([-\d.e]+)", text, re.MULTILINE)]


@pytest.mark.parametrize(
    ("line", "needless"),
    [
        ("--help", {"numpy"}),
        ("envs", {"numpy"}),
        ("solve MJLS-small-v0", {"numba", "torch", "matplotlib", "mjls_agents"}),
    ],
)
def test_a_command_imports_only_what_it_needs(line, needless):
    code = "import sys; from mjls_bench.cli.app import main\n"
    code += "try: main()\nfinally: print(*sys.modules)"
    out = subprocess.check_output([sys.executable, "-c", code, *line.split()], text=True)
    modules = set(out.splitlines()[-1].split())
    assert "typer" in modules
    assert not needless & modules


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_commands_work_on_a_console_without_greek_letters(mjls, monkeypatch, encoding):
    sample = Path(__file__).parents[1] / "samples/comparison-v1"
    console = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    for stream in ("stdout", "stderr"):
        monkeypatch.setattr(sys, stream, console)
    mjls("solve plant.mat")
    mjls("compare plant.mat --agents npg --gamma 1 --noise 1", status=1)
    with pytest.raises(SystemExit, match="0"):
        main(["report", str(sample), "--out", "report"])
    shown = console.buffer.getvalue().decode(encoding)
    assert "It needs gamma below 1" in shown
    assert "another revision" in shown
    assert "\\u" not in shown


def test_version(mjls):
    assert version("mjls-gym") in mjls("--version").out


def test_solve_says_how_it_read_the_file_and_exports(mjls):
    out = mjls("solve plant.mat --export K.json").out
    assert "2 modes, 3 states, 1 input" in out
    assert re.search(r"transition +Prob", out)
    assert re.search(r"ignored +log", out)
    assert numbers("cost", out) == pytest.approx([1.5716941470, SMALL_COST], abs=1e-9)
    assert np.allclose(json.loads(Path("K.json").read_text())["K"], SMALL_GAINS, atol=1e-8)
    assert "exists" in mjls("solve plant.mat --export K.json", status=1).err
    mjls("solve plant.mat --export K.json --overwrite")


def test_masked_gains_are_a_local_optimum_and_are_measured_against_it(mjls):
    out = mjls("solve MJLS-structured-v0 --masked --export K.csv").out
    assert "masked gains found, a local optimum" in out
    assert numbers("cost", out) == pytest.approx([8.4861, 2.5704, 5.72835], abs=1e-4)
    out = mjls("evaluate MJLS-structured-v0 K.csv").out
    assert numbers("gap", out) == pytest.approx([100 * (5.72835 / 2.5704 - 1)], abs=0.1)
    assert numbers("gap to that", out) == pytest.approx([0], abs=1e-6)


def test_python_loads_what_the_command_does(mjls):
    mjls("train plant.mat --agent lspi --steps 2000 --out agent.npz --export K.csv")
    Path("agent.npz").rename("agent.json")  # The content decides, not the suffix.
    learner, gains = (mjls_agents.load_policy(name, SMALL) for name in ("agent.json", "K.csv"))
    assert isinstance(learner, mjls_agents.LSPI)
    assert gains == pytest.approx(learner.gains)
    assert gains == pytest.approx(np.array(SMALL_GAINS), abs=0.02)


def test_a_shared_gain_under_a_given_mask(mjls):
    mjls("solve plant.mat --shared --mask [[1,1,0]] --export K.mat")
    K = scipy.io.loadmat("K.mat")["K"]
    assert np.array_equal(K[:, :, 0], K[:, :, 1])
    assert (K[0, :, 0] != 0).tolist() == [True, True, False]


def test_train_prints_the_learners_own_estimates(mjls):
    out = mjls("train plant.mat --agent lspi --steps 5000 --out agent.npz").out
    agent = mjls_agents.load("agent.npz")
    assert re.search(rf"estimated cost +{re.escape(str(agent.estimated_cost))}", out)
    assert re.search(rf"at the start +{re.escape(str(agent.estimated_start_cost))}", out)
    assert agent.estimated_cost.cost == pytest.approx(SMALL_COST, rel=0.1)


def test_train_evaluate_and_simulate_a_file(mjls):
    trained = mjls("train plant.mat --steps 3e4 --out agent.npz --export K.mat").out
    assert numbers("gap", trained)[0] < 0.1  # Zero gain is 54 % off.
    assert mjls_agents.load("agent.npz").num_timesteps <= 30_000
    for saved in ("agent.npz", "K.mat"):
        assert numbers("cost", mjls(f"evaluate plant.mat {saved}").out) == numbers("cost", trained)
    assert "this system needs" in mjls("evaluate MJLS-solar-v0 agent.npz", status=1).err
    Path("agent.npz").rename("$a_{$.npz")
    mjls("simulate plant.mat $a_{$.npz --noise 0.1")
    assert imread("results/plant-simulation.png").std() > 0.05


def test_train_keeps_earlier_agents_and_starts_from_saved_gains(mjls):
    mjls("solve plant.mat --export K.csv")
    paper = "--set step_size=1e-9 --set batch_size=50 --set horizon=20 --steps 1000"
    mjls(f"train plant.mat {paper}")
    out = mjls(f"train plant.mat {paper} --set initial_gains=K.csv").out
    assert numbers("gap", out)[0] < 1e-3
    assert {path.name for path in Path("results").iterdir()} == {"plant-npg.npz", "plant-npg-2.npz"}


def test_a_constrained_learner_gets_both_gaps(mjls):
    out = mjls("train MJLS-structured-v0 --agent projected-pg --steps 20000").out
    assert numbers("constrained best", out) == pytest.approx([5.72835], abs=1e-4)
    (cost,) = numbers("cost", out)
    assert numbers("gap", out) == pytest.approx([100 * (cost / 2.5704265 - 1)], rel=1e-3)
    assert numbers("gap to that", out) == pytest.approx([100 * (cost / 5.72835 - 1)], abs=1e-3)
    assert cost < 1.02 * 5.72835


def test_unstable_gains_are_reported_as_diverged(mjls):
    Path("K.json").write_text('{"K": [5, 5, 5]}')
    assert "infinite (diverged)" in mjls("evaluate plant.mat K.json").out


def test_controllers_meet_the_same_modes_and_noise():
    system, gains = SMALL.replace(noise=0.1), np.array(SMALL_GAINS)
    episodes = {"a": run_episode(system, gains, 30, 1), "b": run_episode(system, 0 * gains, 30, 1)}
    noises = [
        e.x[1:]
        - np.einsum("tij,tj->ti", system.A[e.modes[:-1]], e.x[:-1])
        - np.einsum("tij,tj->ti", system.B[e.modes[:-1]], e.actions)
        for e in episodes.values()
    ]
    assert np.array_equal(episodes["a"].modes, episodes["b"].modes)
    assert noises[0] == pytest.approx(noises[1])
    assert noises[0].std() == pytest.approx(0.1, rel=0.3)
    left, right, *_ = episode_figure(episodes, system, "").axes
    assert left.get_ylim() == right.get_ylim()


def test_a_warning_is_one_clean_line(mjls):
    Path("a.json").write_text('{"A": 0.5, "B": 1, "Q": 1, "R": 1, "gama": 0.9}')
    assert re.fullmatch(r"Warning: a\.json: .*gama.*gamma\.\n", mjls("solve a.json").err)


def test_reading_options_and_changes_reach_the_system(mjls):
    Path("a.json").write_text('{"F": 0.5, "B": 0, "Q": 1, "R": 1}')
    out = mjls("solve a.json --var A=F --gamma 0.5").out
    assert numbers("cost", out)[0] == pytest.approx(1 / 12 / (1 - 0.5 * 0.25))
    assert "5 modes" in mjls("solve MJLS-random-v0 --env-set modes=5").out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve MJLS-smal-v0", "Did you mean MJLS-small-v0"),
        ("solve missing.mat", "missing.mat: No such file"),
        ("solve ./", "folder"),
        ("solve MJLS-v0", "give the path"),
        ("solve plant.mat --mode-axis first", "A is 3×3×2"),
        ("solve plant.mat --var A", "KEY=VALUE"),
        ("solve plant.mat --gamma 2", "gamma must be"),
        ("solve plant.mat --env-set colour=red", "colour"),
        ("solve plant.mat --export K.txt", ".mat, .json, .csv"),
        ("solve plant.mat --masked", "no gain mask"),
        ("solve plant.mat --mask [1,0]", "--mask: expected shape"),
        ("solve MJLS-small-v0 --mode-axis last", "no file is read. Leave out --mode-axis last"),
        ("reproduce convergence --repeats 2", "leave out --repeats 2"),
        ("solve lost.json", "No controller stabilises"),
        ("train lost.json", "No controller stabilises"),
        ("train plant.mat --agent ppo", "mjls compare plant.mat --agents ppo"),
        ("train plant.mat --agent ngp", "Did you mean 'npg'"),
        ("train plant.mat --set batchsize=5", "Did you mean 'batch_size'"),
        ("train plant.mat --set batch_size=many", "batch_size must be"),
        ("train plant.mat --steps 0.5", "--steps must be"),
        ("train plant.mat --agent npg-paper --steps 10", "One iteration takes"),
        ("train plant.mat --out plant.mat", "exists"),
        ("evaluate plant.mat plant.mat", "named K or gains"),
        ("evaluate plant.mat agent.npz", "agent.npz: No such file"),
        ("simulate plant.mat --out a.doc", ".png"),
    ],
)
def test_a_mistake_gets_one_message(mjls, line, message):
    Path("lost.json").write_text('{"A": 2, "B": 0, "Q": 1, "R": 1}')
    err = mjls(line, status=1).err
    assert re.fullmatch(r"Error: .*\n", err)
    assert message in err


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [(KeyboardInterrupt(), 130, "Interrupted."), (mjls_agents.LearningError("Why."), 1, "Why.")],
)
def test_training_that_stops_saves_nothing(mjls, monkeypatch, error, status, message):
    def stop(*_, **__):
        raise error

    monkeypatch.setattr(mjls_agents.NPG, "learn", stop)
    assert message in mjls("train plant.mat", status=status).err
    assert not Path("results").exists()


def strict_json(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def test_solve_for_scripts_and_its_export_hold_the_whole_design(mjls):
    found = strict_json(mjls("solve plant.mat --json --export K.mat").out)
    assert found["cost"] == pytest.approx(SMALL_COST, abs=1e-9)
    assert np.allclose(found["gains"], SMALL_GAINS, atol=1e-8)
    assert np.trace(np.mean(found["P"], axis=0)) / 12 == pytest.approx(SMALL_COST)
    text = mjls("solve plant.mat").out
    assert numbers("spectral radius", text)[1] == pytest.approx(found["spectral_radius"], rel=1e-5)
    saved = scipy.io.loadmat("K.mat")
    assert np.array_equal(np.moveaxis(saved["P"], -1, 0), found["P"])
    assert saved["cost"].item() == found["cost"]


def test_json_gives_the_design_that_was_asked_for(mjls):
    found = strict_json(mjls("solve plant.mat --json --shared").out)
    assert found["gains"][0] == found["gains"][1]
    assert np.trace(np.mean(found["P"], axis=0)) / 12 == pytest.approx(found["cost"])
    assert found["cost"] > found["unconstrained"]["cost"] == pytest.approx(SMALL_COST)


def test_json_has_null_for_infinity_and_keeps_warnings_and_errors_apart(mjls):
    Path("a.json").write_text('{"A": 2, "B": 1, "Q": 1, "R": 1, "gama": 0.9}')
    Path("K.json").write_text('{"K": 0}')
    run = mjls("evaluate a.json K.json --json --export same.json")
    found = strict_json(run.out)
    assert (found["cost"], found["gap_percent"], found["diverged"]) == (None, None, True)
    assert found["spectral_radius"] == pytest.approx(4)
    assert run.err == f"Warning: {found['warnings'][0]}\n"
    assert mjls("evaluate a.json missing.json --json", status=1).out == ""


def test_train_for_scripts_draws_its_progress_on_standard_error(mjls, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    run = mjls("train plant.mat --agent lspi --steps 2000 --json --export K.json")
    found, saved = strict_json(run.out), json.loads(Path("K.json").read_text())
    assert "100%" in run.err
    assert found["gains"] == mjls_agents.load(found["out"]).gains.tolist() == saved["K"]
    assert found["gap_percent"] == pytest.approx(100 * (saved["cost"] / SMALL_COST - 1), abs=1e-6)


def test_solve_over_a_horizon_exports_every_step(mjls):
    Path("a.json").write_text('{"A": 2, "B": 1, "Q": 1, "R": 1, "gamma": 1}')
    found = strict_json(mjls("solve a.json --horizon 2 --terminal Q --json --export K.mat").out)
    assert np.ravel(found["gains"]) == pytest.approx([1.5, 1])  # By hand: P is 1, 3, then 4.
    assert found["cost"] == pytest.approx(4 / 12)
    assert scipy.io.loadmat("K.mat")["K"].shape == (1, 1, 1, 2)
    assert numbers("cost", mjls("solve a.json --horizon 2").out) == pytest.approx([3 / 12])
    assert "--horizon" in mjls("solve a.json --terminal 1", status=1).err
    assert "--shared" in mjls("solve a.json --horizon 2 --shared", status=1).err


def test_noise_without_a_discount_gets_the_average_cost(mjls):
    Path("a.json").write_text('{"A": 2, "B": 1, "Q": 1, "R": 1, "gamma": 1, "noise": 1}')
    Path("K.json").write_text('{"K": 2}')
    assert numbers("average cost", mjls("solve a.json").out) == pytest.approx([2 + 5**0.5])
    found = strict_json(mjls("evaluate a.json K.json --json").out)
    assert (found["cost"], found["average_cost"]) == (None, pytest.approx(5))
    assert found["gap_percent"] == pytest.approx(100 * (5 / (2 + 5**0.5) - 1))


def test_simulate_writes_the_trajectory_from_a_given_start(mjls):
    mjls("simulate plant.mat --x0 -1,2e7,0.5 --steps 9 --out run.csv")
    table = np.genfromtxt("run.csv", delimiter=",", names=True)
    x = np.column_stack([table[f"x{i}"] for i in range(3)])
    assert x[0].tolist() == x[10].tolist() == [-1, 2e7, 0.5]
    for t, mode in enumerate(table["mode"][:9].astype(int)):
        u = table["u0"][t : t + 1]
        assert u == pytest.approx(-np.array(SMALL_GAINS[mode]) @ x[t], rel=1e-5)
        assert x[t + 1] == pytest.approx(SMALL.A[mode] @ x[t] + SMALL.B[mode] @ u)
        assert table["cost"][t] == pytest.approx(
            x[t] @ SMALL.Q[mode] @ x[t] + u @ SMALL.R[mode] @ u
        )
    for wrong in ("1,2", "1,2,nan", "a,b,c"):
        assert "--x0 takes" in mjls(f"simulate plant.mat --x0 {wrong}", status=1).err


@pytest.mark.parametrize(
    "line", ["solve {}", "solve {} --horizon 5", "evaluate {} K.json", "simulate {} --out a.csv"]
)
def test_an_action_limit_says_that_it_does_not_clip_only_if_it_is_passed(mjls, line):
    Path("K.json").write_text(json.dumps({"K": SMALL_GAINS}))
    assert "does not clip" in mjls(line.format("plant.mat --action-limit 0.001")).err
    assert mjls(line.format("plant.mat --action-limit 50 --overwrite")).err == ""
