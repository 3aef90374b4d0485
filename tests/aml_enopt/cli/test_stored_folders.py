"""Folders that version 0.1.0 wrote must always open. Never regenerate them: add new ones beside them."""

import json
import shutil
from pathlib import Path

import pytest

STORED = Path(__file__).parent / "stored"


def copy(name):
    return shutil.copytree(STORED / name, Path(name))


@pytest.mark.parametrize("lost", [None, "record.sqlite", "result.json"])
def test_a_stored_run_has_a_report(cli, lost):
    folder = copy("run-1")
    if lost:
        (folder / lost).unlink()
    answer = cli("report run-1")
    assert (answer.code, answer.err) == (0, "")
    assert "rod with lbfgsb: budget" in answer.out
    assert {path.stem for path in folder.glob("figures/*")} == {"gap", "controls", "states"}
    assert json.loads((folder / "result.json").read_text()) == json.loads(
        (STORED / "run-1" / "result.json").read_text()
    ) | {key: pytest.approx(1, abs=1) for key in ("total_time", "solve_time")}


def test_a_stored_run_can_be_resumed(cli):
    # Its solves are the start and one batch of differences, which no machine's rounding changes.
    folder = copy("run-1")
    before = json.loads((folder / "result.json").read_text())
    assert cli("resume run-1 --max-evaluations 12 --no-report").code == 0
    after = json.loads((folder / "result.json").read_text())
    assert after["values"][:6] == before["values"]
    assert after["fun"] < 0.9 * before["fun"]


def test_a_stored_comparison_has_a_report(cli):
    folder = copy("comparison-1")
    answer = cli("report comparison-1")
    assert (answer.code, answer.err) == (0, "")
    assert "When a surrogate pays" in answer.out
    assert {path.stem for path in folder.glob("figures/*")} == {
        "gap",
        "controls",
        "states",
        "history-aml-value",
    }
