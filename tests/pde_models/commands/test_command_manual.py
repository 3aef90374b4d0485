"""The manual's example runs from the command line, and its table lists what the reader accepts."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from aml_enopt.cli.main import main
from pde_models import load_problem
from pde_models.commands.tables import CommandFile

DOCS = Path(__file__).parents[3] / "docs"
MANUAL = (DOCS / "how-to/outside-simulators.md").read_text(encoding="utf-8")
REFERENCE = (DOCS / "reference/command-files.md").read_text(encoding="utf-8")


def block(language):
    return re.findall(rf"```{language}[^\n]*\n(.*?)```", MANUAL, re.DOTALL)[0]


def test_the_example_is_checked_run_resumed_and_reported(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("tank.toml").write_text(block("toml"))
    Path("tank.py").write_text(block("python"))
    for line in block("sh").splitlines():
        assert not main(shlex.split(line)[1:])
    assert " tank.py" in capsys.readouterr().out
    result, problem = json.loads(Path("tank-run/result.json").read_text()), load_problem("tank.toml")
    assert result["method"] == "aml-state"
    assert result["fun"] == pytest.approx(problem(result["x"]), rel=1e-12)
    assert result["fun"] < 0.5 * problem(problem.x0)
    assert Path("tank-run/report.html").exists()


def test_the_example_agrees_with_its_closed_form(tmp_path):
    (tmp_path / "tank.toml").write_text(block("toml"))
    (tmp_path / "tank.py").write_text(block("python"))
    problem = load_problem(tmp_path / "tank.toml")
    ((_, states),) = problem.simulate([np.zeros(8)], states=True)
    assert states[:, 0] == pytest.approx((1 - 0.2 * np.linspace(0, 4, 9)) ** 2, abs=1e-3)


def test_the_reference_lists_every_key(keys_of):
    documented = set(re.findall(r"^\| `(\w+)(?:\.N)?\.([a-z]+)` \|", REFERENCE, re.MULTILINE))
    # Other pages have these.
    shared = ("scenarios", "data", "parameter", "constraint", "measurement", "experiment")
    assert documented == {(table, key) for table, key in keys_of(CommandFile) if table not in shared}
