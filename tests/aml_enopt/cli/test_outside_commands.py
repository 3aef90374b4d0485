"""Problems whose simulator is an outside program."""

import json
from pathlib import Path

import pytest

PROBLEM = """
[constants]
k = 1
[command]
arguments = ["{{python}}", "-S", "simulator.py"]
files = ["simulator.py"]
environment = { CALLS = 'HERE/calls' }
folder = "work"
[[control]]
name = "rate"
lower = 0
upper = 2
start = 1
[[control]]
name = "depth"
lower = 0
upper = 900
start = 450
"""
SIMULATOR = """
import json, os, sys
open(os.environ["CALLS"], "a").write(".")
x = json.load(open("controls.json"))["x"]
if x[0] > 1.4:
    sys.exit("<b>too fast</b>")
json.dump({"value": (x[0] - 0.5) ** 2 + (x[-1] / 900) ** 2}, open("result.json", "w"))
"""


@pytest.fixture
def calls(cli):
    Path("well.toml").write_text(PROBLEM.replace("HERE", str(Path.cwd())))
    Path("simulator.py").write_text(SIMULATOR)
    Path("calls").touch()
    return lambda: len(Path("calls").read_text())


def result(folder):
    return json.loads(Path(folder, "result.json").read_text())


def test_check_shows_the_command_without_running_it(cli, calls):
    answer = cli("check well.toml")
    assert (answer.code, calls()) == (0, 0)
    assert "-S simulator.py" in answer.out


@pytest.mark.parametrize(
    "layout",
    ["", "--set time.end=1 --set time.steps=2 --set time.hold=true --set constants.k=[1,2]"],
    ids=["numbers", "held-and-uncertain"],
)
def test_no_report_runs_the_command(cli, calls, layout):
    assert cli(f"run well.toml --method cobyqa --max-evaluations 16 --out r {layout}").code == 0
    assert calls() == result("r")["nfev"] == 16
    Path("r/result.json").unlink()
    assert cli("report r").code == 0
    assert "--vtk needs a mesh" in cli("report r --vtk").err
    assert calls() == 16
    page = Path("r/report.html").read_text()
    assert len(result("r")["failures"]) > page.count("&lt;b&gt;too fast") == 1
    assert "only the best value found" in page


def test_plain_numbers_can_be_read_back_as_the_start(cli, calls):
    cli("run well.toml --method lbfgsb --max-evaluations 5 --no-report --out first")
    cli(
        "run well.toml --method lbfgsb --max-evaluations 1 --no-report --out second --start first/control.csv"
    )
    assert result("second")["x"] == result("first")["x"] != [1, 450]


def test_a_comparison_spends_only_the_runs_solves(cli, calls):
    answer = cli("compare well.toml --methods lbfgsb,adjoint --max-evaluations 5 --out c")
    assert (answer.code, calls()) == (0, 5)
    assert "only the best value found" in answer.out
