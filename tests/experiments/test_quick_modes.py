"""Every script of experiments/ gives a right result under `--quick`, so that none rots.

The test of a script has the script's name.
"""

import json
import math
import os
import re
import runpy
import shutil
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from pde_models import load_problem

EXPERIMENTS = Path(__file__).parents[2] / "experiments"
NUMBER = re.compile(r"-?\d+(?:\.\d*)?(?:e[-+]?\d+)?|–|\binf\b")


@pytest.fixture
def quickly(monkeypatch, tmp_path, capsys):
    """Runs a script in this process, which has the libraries loaded, and returns what it printed."""

    def run(name, *words):
        script = EXPERIMENTS / f"{name}.py"
        monkeypatch.syspath_prepend(script.parent)
        monkeypatch.setattr(sys, "argv", [str(script), *words, "--quick"])
        with mock.patch.dict(os.environ):
            runpy.run_path(str(script), run_name="__main__")
        # Files of a quick run must not overwrite real results.
        assert [path for path in Path().rglob("*") if path.is_file() and "quick" not in path.parts] == []
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    return run


def rows(text, label):
    """The numbers that follow `label`, for each line that starts with it. A gap not reached is infinity."""
    lines = (line.lstrip("| ") for line in text.splitlines())
    return [
        [math.inf if word == "–" else float(word) for word in NUMBER.findall(line.removeprefix(label))]
        for line in lines
        if line.startswith(label)
    ]


def row(text, label):
    return rows(text, label)[0]


def saved(name):
    (path,) = Path().rglob(name)
    return json.loads(path.read_text("utf-8"))


def test_every_script_is_tested():
    scripts = [path.stem for path in EXPERIMENTS.glob("*.py") if "__main__" in path.read_text("utf-8")]
    assert [name for name in scripts if f"test_{name}" not in globals()] == []


def test_benchmark(quickly):
    to_first_gap, to_last_gap, *_ = row(quickly("benchmark"), "catalyst, auto, seed 0:")
    run = saved("auto-*.json")
    assert to_first_gap <= to_last_gap <= run["solves"] <= 20
    # The optimum on a fine grid, from the COPS collection.
    assert dict(run["improvements"])[to_last_gap] == pytest.approx(-0.048056, abs=5e-6)


def test_brekelmans(quickly):
    text = quickly("brekelmans")
    for scheme in ("forward", "central", "plackett-burman", "factorial"):
        _, _, predicted_noise, noise, truncation_bound, truncation, *_ = row(text, scheme)
        assert noise == pytest.approx(predicted_noise, rel=0.1)
        assert 0 < truncation < truncation_bound


def test_christophe(quickly):
    text = quickly("christophe")
    for noise in ("continuous |", "discrete |", "stratified |", "continuous, with minimize |"):
        mean_score = {alpha: np.mean(scores) for _, alpha, *scores, _ in rows(text, noise)}
        # Two generations get nearer to the optimum under additive noise, and are led astray by a tilt.
        assert mean_score[1.0] < -0.1 < mean_score[0.0]


def test_noise_and_failures(quickly):
    text = quickly("noise_and_failures")
    for disturbance in ("noise in j", "noise in the states", "six digits"):
        true_gap_of_aml_state, *_ = row(text, f"`thesis` | {disturbance}")
        assert true_gap_of_aml_state < 1e-2
    solves_without_failures, _ = row(text, "`aml-state`")
    assert solves_without_failures <= 12


def test_ode_fishery(quickly):
    best_found = row(quickly("ode_fishery"), "Method")[-1]
    # From L-BFGS-B with differences, run to its end. The start has 0.25.
    assert best_found == pytest.approx(0.057666, rel=2e-2)


def assert_the_adjoints_optimum_is_reached(text):
    start, found, optimum = (row(text, label)[0] for label in ("j(start)", "j  ", "j*"))
    assert -1e-6 < (found - optimum) / (start - optimum) < 1e-3


def test_own_pymor_model(quickly):
    assert_the_adjoints_optimum_is_reached(quickly("own_pymor_model"))


def test_skfem_3d(quickly):
    assert_the_adjoints_optimum_is_reached(quickly("skfem_3d"))


def test_raanes(quickly):
    text = quickly("raanes")
    plain, stosag, paired = (row(text, name) for name in ("plain", "stosag", "paired"))
    assert plain[-1] < stosag[-1] < paired[-1] / 2
    assert plain[-1] < plain[0] / 5


def test_ramaswamy(quickly):
    quickly("ramaswamy")
    one_member_each = [by_sampler["gaussian"][0] for by_sampler in saved("angles.json").values()]
    # 100 random directions of 320 hold at best that share of a gradient's square.
    best_possible = math.degrees(math.acos(math.sqrt(100 / 320)))
    assert best_possible < np.mean(one_member_each) < 85


def test_recording(quickly):
    assert row(quickly("recording"), "A run of")[0] == 20


def test_many_scenarios(quickly):
    text = quickly("many_scenarios")
    for risk in ("`mean`", "`cvar:0.5`"):
        scenarios, to_first_gap, to_last_gap, *_ = row(text, risk)
        # The problem is linear, so a few steps follow the start and three probes.
        assert 5 * scenarios <= to_first_gap <= to_last_gap <= 10 * scenarios


def test_refinement(quickly):
    text = quickly("refinement")
    steps, controls, solves_to_first_gap, *_ = row(text, "`rod`")
    assert (steps, controls) == (3, 4)
    assert max(solves_to_first_gap, row(text, "`auto`")[0], row(text, "`adjoint`")[0]) <= 14


def test_robust(quickly):
    text = quickly("robust")
    # Each gap is reached, and no earlier than two controls have been solved in both scenarios.
    assert 4 <= row(text, "auto")[0] <= row(text, "auto")[-1] <= 120
    assert len(saved("solves.json")) == 8


def test_scaling(quickly):
    quickly("scaling")
    (figures,) = saved("scaling.json")
    problem = load_problem("thesis", {"domain.intervals": 4, "time.steps": 3})
    assert figures["nodes"] == 5**2 + 4**2
    assert figures["j(start)"] == pytest.approx(problem(problem.x0))


def test_solves(quickly):
    quickly("solves")
    for method in ("aml-state", "adjoint"):
        (run,) = saved(f"{method}.json")
        assert -1e-6 < run["final_gap"] < 1e-3
        assert run["solves"][0] <= run["stop"]


def test_speed(quickly):
    """The script itself raises an error unless pyMOR, SuperLU and `evaluate` give the same cost."""
    quickly("speed")
    linear, nonlinear = saved("speed.json").values()
    assert {"pyMOR solve", "SuperLU, batch", "evaluate, batch, 1 core"} <= linear.keys()
    assert {"pyMOR solve", "SuperLU, Newton", "evaluate, batch, 1 core"} <= nonlinear.keys()


def test_speed_general(quickly):
    _, our_error, _, _, bdf_error, *_ = row(quickly("speed_general"), "reactor")
    assert 0 < bdf_error <= our_error < 0.1


def test_standard_functions(quickly):
    quickly("standard_functions")
    beale = saved("results.json")["Beale"]
    assert max(solves[0] for solves in beale["solves"].values()) <= 60
    assert 0 <= beale["stops"][0]["gap"] < 1e-2


def test_step_ablation(quickly):
    text = quickly("step_ablation")
    # Four of the seven solves are the start and its probes, which gain no digit.
    assert all(0.05 < row(text, variant)[0] < 4 * 3 / 7 + 0.1 for variant in ("`whole`", "`network`"))


def test_step_scaling(quickly):
    table = [numbers for numbers in rows(quickly("step_scaling"), "") if numbers]
    assert [numbers[:3] for numbers in table] == [[4, 15, 4], [8, 15, 4], [4, 31, 4], [8, 15, 8]]
    assert all(0 <= seconds < math.inf for numbers in table for seconds in numbers[3:])


def test_thesis_study(quickly):
    text = quickly("thesis_study")
    problem = load_problem("thesis", {"domain.intervals": 4, "time.steps": 10})
    for method in ("fom-enopt", "aml-enopt"):
        final_value = rows(text, method)[-1][0]
        assert problem.optimum().fun - 1e-6 < final_value < problem(problem.x0)
        assert f"{final_value:.6f}" in next(Path().rglob("whole-runs-10.tex")).read_text("utf-8")


def test_training_speed(quickly):
    table = rows(quickly("training_speed"), "11 |")
    assert [learning_rate for learning_rate, *_ in table] == [0.01, 1.0]
    # The values are scaled to [0, 1], so that guessing their mean would give a loss of about 0.04.
    assert all(0 < loss < 4e-3 for *_, plain_loss, our_loss in table for loss in (plain_loss, our_loss))


def test_unit_commitment(quickly):
    text = quickly("unit_commitment")
    plain, paired, gain = (row(text, label)[0] for label in ("Plain |", "Paired |", "Gain from pairing"))
    _, at_start, _, best_constant = row(text, "The start")
    assert gain == pytest.approx(paired - plain, abs=1.5)
    assert 0.8 * at_start < paired < 1.2 * at_start
    assert 0 < at_start <= best_constant


def test_workers(quickly):
    """The script itself raises an error if the workers change a value."""
    computing, waiting = rows(quickly("workers"), "solves")
    # The start, an ensemble (widened to the batch size when waiting), and a few trial steps.
    assert 101 <= computing[0] < 120
    assert 321 <= waiting[0] < 340
    assert 0 < waiting[-1] <= 1


@pytest.mark.skipif(shutil.which("flow") is None, reason="OPM Flow is not installed")
def test_the_water_flood_is_made_and_compared(quickly):
    assert Path(quickly("waterflood/make_case").strip()).is_file()
    text = quickly("waterflood/compare")
    *best_so_far, _, _ = row(text, "auto (aml-state)")
    assert best_so_far[0] == row(text, "Net present value")[0]
    assert best_so_far == sorted(best_so_far)
