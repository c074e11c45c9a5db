import pytest

from mjls_bench.cli.app import main


def refusal(capsys, command):
    with pytest.raises(SystemExit) as stop:
        main(command.split())
    assert stop.value.code == 1
    return capsys.readouterr().err


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_folder_with_runs_of_another_tool_keeps_its_report(tmp_path, capsys):
    (tmp_path / "runs").mkdir()
    (tmp_path / "report.md").write_text("mine")
    assert "--overwrite" in refusal(capsys, "compare MJLS-small-v0 --agents lspi --out .")
    assert (tmp_path / "report.md").read_text() == "mine"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--out K.mat", "--export"),
        ("--out taken/agent.npz", "is a file"),
        ("--gamma 1 --noise 0.1", "no gap is defined"),
        ("--env-set name=structured", "name"),
        ("--env-set id_or_path=x", "id_or_path"),
    ],
)
def test_training_does_not_start_if_its_result_would_be_lost(options, message, tmp_path, capsys):
    (tmp_path / "taken").touch()
    assert message in refusal(capsys, f"train MJLS-small-v0 --steps 1e12 {options}")


def test_an_absurd_number_of_seeds_is_refused(capsys):
    assert "how many" in refusal(capsys, f"compare MJLS-small-v0 --agents lspi --seeds {10**20}")
