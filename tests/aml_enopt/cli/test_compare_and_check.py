"""`compare`, `check`, the help and the terminal."""

import csv
import io
import json
import re
import subprocess
import sys
from pathlib import Path
from statistics import median

import pytest

from aml_enopt import minimize
from aml_enopt.cli.terminal import Terminal
from aml_enopt.reporting.wording import Table
from pde_models import load_problem


def saved(folder):
    return json.loads(Path(folder, "comparison.json").read_text(), parse_constant=pytest.fail)


def test_a_comparison_is_printed_saved_and_drawn_again(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "dfols", None)
    answer = cli("compare bar.toml --methods aml-value,cma-es,cobyqa,dfo-ls --max-evaluations 300 --out c")
    document, problem = saved("c"), load_problem("bar.toml")
    assert answer.code == 0
    assert [len(runs) for runs in document["runs"].values()] == [3, 3, 1]
    assert "dfols" in document["skipped"]["dfo-ls"]

    least = problem.optimum().fun
    goal = least + 1e-2 * (problem(problem.x0) - least)
    counts = [
        next(count for count, value in enumerate(run["values"], 1) if value <= goal)
        for run in document["runs"]["cma-es"]
    ]
    assert re.search(rf"cma-es +3 +{median(counts)} \({min(counts)}-{max(counts)}\)", answer.out)
    with Path("c/summary.csv").open() as file:
        row = next(row for row in csv.DictReader(file) if row["method"] == "cma-es")
    assert (row["gap"], row["median_solves"]) == ("0.01", str(median(counts)))
    for words in ("budget of 300 solves", "ended once it passed", "When a surrogate pays", "Could not run"):
        assert words in answer.out

    page = Path("c/report.html").read_text()
    Path("c/report.html").unlink()
    Path("c/problem/bar.toml").unlink()
    assert cli("report c").code == 0
    assert Path("c/report.html").read_text() == page
    assert "only a run can be resumed" in cli("resume c").err


def test_options_go_to_the_methods_that_have_them(cli):
    cli(
        "compare bar.toml --methods cobyqa,lbfgsb,adjoint --max-evaluations 9 --no-report --out c "
        "--option adjoint:memory=2 --option memory=7"
    )
    assert saved("c")["options"] == {"cobyqa": {}, "lbfgsb": {"memory": 7}, "adjoint": {"memory": 2}}


def test_ctrl_c_keeps_the_runs_that_had_ended(cli, monkeypatch):
    def interrupted(problem, method, **given):
        if method == "cobyqa":
            raise KeyboardInterrupt
        return minimize(problem, method=method, **given)

    monkeypatch.setattr("aml_enopt.comparison.trials.minimize", interrupted)
    answer = cli("compare bar.toml --methods adjoint,cobyqa --out c")
    assert answer.code == 130
    assert "unfinished" in answer.out
    assert (list(saved("c")["runs"]), saved("c")["complete"]) == (["adjoint"], False)


@pytest.mark.parametrize(("name", "start"), [("rod", "2674240.419"), ("heaters", "0.02532558271")])
def test_check_describes_solves_and_draws(cli, name, start):
    answer = cli(f"check {name} --out c")
    assert answer.code == 0
    assert load_problem(name).describe() in answer.out
    assert start in answer.out
    assert {path.name for path in Path("c/figures").iterdir()} == {"actuators.png", "target.png"}


def test_check_warns_and_fails_on_a_start_that_blows_up(cli):
    answer = cli("check bar.toml --set equation.advection=[9] --set equation.reaction=-exp(u+9)")
    assert "warning: The grid is too coarse" in answer.out
    assert "[red]heat" in answer.out
    assert answer.code == 1
    assert "cannot be simulated" in answer.err


def test_help_imports_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "aml_enopt", "--help"]
    finished = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "compare" in finished.stdout
    imported = {line.split("|")[-1].strip() for line in finished.stderr.splitlines()}
    assert "argparse" in imported
    assert not imported & {"torch", "pymor", "scipy", "matplotlib"}


class Screen(io.StringIO):
    def isatty(self):
        return True


def test_a_terminal_gets_a_bar_and_text_stays_text(monkeypatch):
    screen = Screen()
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, screen)
    monkeypatch.setenv("TERM", "xterm")
    terminal = Terminal()
    with terminal.progress(10) as update:
        update("[/odd]", 5, 1.5)
    terminal.table(Table(["cause"], [["[/odd] :smile: \x1b[2J"]]))
    assert "━" in screen.getvalue()
    assert "5 solves" in screen.getvalue()
    assert r"[/odd] :smile: \x1b[2J" in screen.getvalue()
