"""A method that does not retrace its record goes on from it, and one may hand its run to another."""

import json
import shutil
import sqlite3
import struct
import zlib
from contextlib import closing

import numpy as np
import pytest

from aml_enopt import AskTell, Simulator, StateConstraint, minimize, read_record, resume
from aml_enopt.core.settings import Settings
from aml_enopt.core.stopping import Reason, Stop
from aml_enopt.methods import aml_state, aml_value
from aml_enopt.methods.base import Method
from aml_enopt.search.run import HandOver

SMALL = {"method": "fom-enopt", "seed": 0, "options": {"ensemble_size": 6}}


def bowl(x, shift=0.0):
    return float(np.sum([1, 3, 9] * (x - 1 - shift) ** 2))


def trajectory(x):
    return np.cumsum(np.outer(x, [1.0, 0.5]), axis=0)


def cost(x, states):
    return float(np.sum((states - 1) ** 2) + 0.1 * x @ x)


class Logged:
    def __init__(self, function):
        self.function, self.calls = function, []

    def __call__(self, x, *scenario):
        self.calls.append((x.tobytes(), *scenario))
        return self.function(x, *scenario)


def sql(folder, statement, *values):
    with closing(sqlite3.connect(folder / "record.sqlite", isolation_level=None)) as database:
        return database.execute(statement, values).fetchall()


def change_last_bit(folder, number):
    """As if another machine had rounded this solve's control."""
    ((control, value),) = sql(folder, "SELECT control, value FROM solves WHERE number = ?", number)
    control = np.nextafter(np.frombuffer(control), 9).tobytes()
    crc = zlib.crc32(control + struct.pack("<d", value))
    sql(folder, "UPDATE solves SET control = ?, crc = ? WHERE number = ?", control, crc, number)


def change_arguments(folder, change):
    arguments = read_record(folder).arguments
    change(arguments)
    sql(folder, "UPDATE facts SET json = ? WHERE name = 'arguments'", json.dumps(arguments))


@pytest.mark.parametrize("method", ["aml-state", "aml-value", "enopt", "lbfgsb", "cobyqa"])
def test_a_last_bit_costs_no_solve_and_the_new_path_is_retraced(method, tmp_path):
    solver, x0, run = Logged(trajectory), np.zeros(3), tmp_path / "run"
    simulator = Simulator(solver, cost)
    first = minimize(simulator, x0, times=[0, 1, 2], method=method, seed=0, max_evaluations=3, out=run)
    change_last_bit(run, 1)
    copy = shutil.copytree(run, tmp_path / "copy")

    resume(run, simulator, max_evaluations=5)
    twice = resume(run, simulator, max_evaluations=300)
    assert len(solver.calls) == twice.nfev
    assert not set(solver.calls[:3]) & set(solver.calls[3:])
    once = resume(copy, simulator, max_evaluations=300)
    assert twice.values.tolist() == once.values.tolist() == read_record(run).result.values.tolist()
    assert twice.values[:3].tolist() == first.values.tolist()
    assert twice.history[: first.nit] == first.history
    (note,) = (note for note in twice.notes if "resumed" in note)
    assert "another path after 3 solves" in note
    assert note in twice.message == read_record(run).result.message

    rows = np.vstack([np.tri(3), 0.5 * np.tri(3), np.sqrt(0.1) * np.eye(3)])
    least = np.linalg.lstsq(rows, [1] * 6 + [0] * 3, rcond=None)[1][0]
    assert twice.fun == pytest.approx(least, rel=1e-4)
    assert twice.start_value == first.values[0]


def test_a_converged_record_goes_on_and_the_machine_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("MKL_NUM_THREADS", "3")
    first = minimize(bowl, np.zeros(3), method="cobyqa", out=tmp_path)
    change_last_bit(tmp_path, 8)
    monkeypatch.setenv("MKL_NUM_THREADS", "5")
    again = resume(tmp_path, bowl)
    assert first.success
    assert again.success
    assert again.fun <= first.fun
    assert "MKL_NUM_THREADS was 3 and is 5" in again.message
    assert resume(tmp_path, bowl).values.tolist() == again.values.tolist()


@pytest.mark.parametrize("options", [{"ensemble_size": 5}, {"tolerance": 1e9}])
def test_gaps_and_scenarios_and_other_options(options, tmp_path):
    objective, scenarios = Logged(bowl), [0.0, 0.3]
    minimize(objective, np.zeros(3), scenarios=scenarios, max_evaluations=60, out=tmp_path, **SMALL)
    sql(tmp_path, "DELETE FROM solves WHERE number IN (55, 57)")
    before = read_record(tmp_path).result
    objective.calls.clear()
    after = resume(tmp_path, objective, scenarios=scenarios, options=options, max_evaluations=90)
    assert after.values[:58].tolist() == before.values.tolist()
    assert after.nfev == 58 + len(objective.calls) == read_record(tmp_path).result.nfev <= 90
    assert before.fun >= after.fun == pytest.approx(np.mean([bowl(after.x, s) for s in scenarios]))
    assert "another path" in after.message
    assert resume(tmp_path, objective, scenarios=scenarios).values.tolist() == after.values.tolist()


@pytest.mark.parametrize("told", [0, 2])
def test_open_requests_keep_their_ids_on_another_path(told, tmp_path):
    with AskTell(np.zeros(3), max_evaluations=30, out=tmp_path, **SMALL) as run:
        run.tell(run.ask()[0], bowl(np.zeros(3)))
        for request in run.ask()[1 : 1 + told]:
            run.tell(request, bowl(request.x))
        running = run.ask()
    for _ in range(2):
        with AskTell.resume(tmp_path, options={"ensemble_size": 4}) as run:
            assert [(r.id, *r.x) for r in run.ask()] == [(r.id, *r.x) for r in running]
            last = running.pop()
            run.tell(last.id, bowl(last.x))
    with AskTell.resume(tmp_path) as run:
        while requests := run.ask():
            run.tell(requests[0], bowl(requests[0].x))
    assert (run.result.nfev, len(run.result.notes)) == (30, 1)
    for control, value in sql(tmp_path, "SELECT control, value FROM solves"):
        assert bowl(np.frombuffer(control)) == value


def test_the_ids_of_requests_that_an_older_release_left_open_are_not_given_again(tmp_path):
    with AskTell(np.zeros(3), out=tmp_path, **SMALL) as run:
        run.tell(run.ask()[0], bowl(np.zeros(3)))
        run.tell(run.ask()[0], 1.0)
        running = {request.id for request in run.ask()}
    sql(tmp_path, "DELETE FROM facts WHERE name = 'requests'")
    change_last_bit(tmp_path, 1)
    with AskTell.resume(tmp_path) as run:
        assert run.ask()
        assert not running & {request.id for request in run.ask()}


def test_a_run_keeps_its_defaults_and_outlives_its_settings(tmp_path):
    arguments = {"method": "cobyqa", "max_evaluations": 20}
    whole = minimize(bowl, np.zeros(3), options={"radius": 0.1}, **arguments)
    minimize(bowl, np.zeros(3), options={"radius": 0.1}, out=tmp_path, **arguments | {"max_evaluations": 9})
    assert read_record(tmp_path).arguments["settings"]["tolerance"] == 1e-7

    def as_of_another_release(stored):
        stored["options"] = {"abolished": 1}
        stored["settings"] |= {"abolished": 1, "tolerance": "once a word"}

    change_arguments(tmp_path, as_of_another_release)
    later = resume(tmp_path, bowl, max_evaluations=20)
    assert (later.values.tolist(), later.notes) == (whole.values.tolist(), [])


def test_the_last_bit_of_a_problems_numbers_is_no_change(tmp_path):
    def tracking(target):
        return lambda x: float(np.sum((x - target) ** 2))

    target = np.sin([1.0, 2.0])
    minimize(tracking(target), [0, 0], max_evaluations=3, out=tmp_path, **SMALL)
    assert resume(tmp_path, tracking(np.nextafter(target, 9)), max_evaluations=5).nfev == 5
    with pytest.raises(ValueError, match="problem has changed"):
        resume(tmp_path, tracking(target + 1e-8))


@pytest.mark.parametrize("recorded", [False, True])
def test_a_method_hands_over_with_the_states_that_limits_need(recorded, tmp_path, monkeypatch):
    controls, seen = np.array([[0.5, 0, 0], [3, 0, 0], [0.1, 0, 0]]), []

    def gives_up(run, settings):
        run.evaluator.begin("states")
        points = run.evaluator.assess(controls, "states")
        run.note("It began well.")
        run.evaluator.keep_states(points[1:2])
        raise HandOver("aml-value", "It gave up.")

    def takes_over(run, settings):
        seen.extend((p.x[0], p.trajectory.values.max(), p.violation.kept) for p in run.earlier)
        assert run.evaluator.begin("states").x[0] == run.evaluator.space.start[0] == 0.5
        return Stop(Reason.CONVERGED, "Done.")

    for module, run in ((aml_state, gives_up), (aml_value, takes_over)):
        monkeypatch.setattr(module, "METHOD", Method(Settings, run, keeps_limits=True, learns=True))
    limit = StateConstraint(lambda x, states: states, upper=2)
    out = tmp_path if recorded else None
    result = minimize(Simulator(trajectory, cost), np.zeros(3), constraints=limit, out=out)
    assert seen == [(0, 0, True), (0.5, 0.5, True), (3, 3, False)]
    for told in [result, *([read_record(out).result] if recorded else [])]:
        assert (told.method, told.nfev, told.message) == ("aml-value", 4, "Done. It began well. It gave up.")
