"""Octave's text format. The variables are laid out as Octave 7.3 writes them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mjls_gym import JumpSystem, load_system
from mjls_gym.files.formats.mat import read_mat
from mjls_gym.files.variables import flatten


def variable(name, kind, lines):
    return f"# name: {name}\n# type: {kind}\n{lines.replace('|', chr(10))}\n\n\n"


def cell(name, *entries):
    parts = "".join(variable("<cell-element>", *entry) for entry in entries)
    return variable(name, "cell", f"# rows: 1|# columns: {len(entries)}|{parts}")


ARRAYS = {
    "matrix": ("# rows: 2|# columns: 3| 1 2 3| 4 -Inf NA", [[1, 2, 3], [4, -np.inf, np.nan]]),
    "global scalar": ("2.5e-3", [[0.0025]]),
    "bool": ("1", [[1]]),
    "int16 matrix": ("# ndims: 2| 2 2| 1| 3| 2| 4", [[1, 2], [3, 4]]),
    "complex matrix": ("# rows: 1|# columns: 2| (0,1) (2,0)", [[1j, 2]]),
    "diagonal matrix": ("# rows: 2|# columns: 3|1|2", [[1, 0, 0], [0, 2, 0]]),
    "permutation matrix": ("# size: 3|# orient: c|2|3|1", np.eye(3)[:, [1, 2, 0]]),
    "sparse matrix": ("# nnz: 2|# rows: 2|# columns: 2|2 1 0.4|2 2 0.6", [[0, 0], [0.4, 0.6]]),
    "double_range": ("# base, limit, increment|0 0.3 0.1", [0.1 * np.arange(4)]),
    "null_matrix": ("# rows: 0|# columns: 0", np.zeros((0, 0))),
}
DECOY = "a|# name: A|# type: scalar|5"
CAPTURED = variable("Q", "scalar", "9")
WORKSPACE = "".join(
    [
        "# Created by Octave 7.3.0\n",
        variable("A", "matrix", "# ndims: 3| 2 2 3|" + "|".join(f" {i / 20}" for i in range(12))),
        variable("P", "diagonal matrix", "# rows: 3|# columns: 3|1|1|1"),
        variable("Q", "diagonal matrix", "# rows: 2|# columns: 2|1|2"),
        variable("f", "function handle", f"@<anonymous>|@(x) Q * x|# length: 1|{CAPTURED}"),
        variable("g", "function handle", "# octaveroot: /usr|# subtype: simple|sin"),
        variable("sys", "class", f"# classname: ss|# length: 1|{cell('Q', ('scalar', '9'))}"),
        variable("text", "sq_string", f"# elements: 1|# length: {len(DECOY)}|{DECOY}"),
        variable("big", "sparse matrix", "# nnz: 1|# rows: 100000|# columns: 100000|1 1 1"),
        *(variable(f"x{i}", kind, ARRAYS[kind][0]) for i, kind in enumerate(ARRAYS)),
        variable(
            "modes",
            "struct",
            "# ndims: 2| 1 3|# length: 1|" + cell("R", *[("scalar", r) for r in "123"]),
        ),
        variable(
            "plant",
            "scalar struct",
            "# ndims: 2| 1 1|# length: 1|"
            + variable("B", "matrix", "# rows: 2|# columns: 1| 0| 15"),
        ),
    ]
)
SYSTEM = JumpSystem(
    np.arange(12).reshape(3, 2, 2).swapaxes(1, 2) / 20,
    [0, 15],
    np.diag([1, 2]),
    np.reshape([1, 2, 3], (3, 1, 1)),
    np.eye(3),
)


@pytest.mark.parametrize("kind", ARRAYS)
def test_each_type_of_array(kind, tmp_path):
    lines, expected = ARRAYS[kind]
    (tmp_path / "a.mat").write_text(variable("x", kind, lines))
    found = flatten(read_mat(tmp_path / "a.mat"))["x"].array
    assert np.array_equal(found, expected, equal_nan=True)


@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_a_workspace_whose_text_and_functions_hold_decoys(line_end, tmp_path):
    text = WORKSPACE.replace("\n", line_end)
    (tmp_path / "a.mat").write_bytes(text.encode())
    assert load_system(tmp_path / "a.mat") == SYSTEM


def test_an_object_is_named_when_there_is_no_a(tmp_path):
    (tmp_path / "a.mat").write_text(WORKSPACE.replace("# name: A", "# name: Z"))
    with pytest.raises(ValueError, match=r"sys is .*ssdata"):
        load_system(tmp_path / "a.mat")


def test_a_file_that_is_cut_short_is_never_another_system(tmp_path):
    for length in range(WORKSPACE.index("# name: modes"), len(WORKSPACE.rstrip()) + 1):
        (tmp_path / "a.mat").write_text(WORKSPACE[:length])
        with pytest.raises(ValueError, match=r"damaged|found no [BR]"):
            load_system(tmp_path / "a.mat")


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(derandomize=True, max_examples=150, deadline=None)
@given(at=st.integers(0, len(WORKSPACE)), text=st.sampled_from(["", "9" * 12, "-", "\n", "#", "é"]))
def test_damage_gives_a_clear_error(tmp_path_factory, at, text):
    path = tmp_path_factory.getbasetemp() / "damaged.mat"
    path.write_bytes((WORKSPACE[:at] + text + WORKSPACE[at + 1 :]).encode())
    try:
        outcome = load_system(path)
    except ValueError as error:
        outcome = str(error)
    assert isinstance(outcome, JumpSystem) or outcome.startswith(f"{path}: ")
