"""A `Simulator`'s standard errors against SciPy's, and parameters on a logarithmic scale."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, curve_fit, leastsq
from scipy.stats import binom

from aml_enopt import Control, Simulator, calibration, minimize, read_record, resume
from pde_models import define_problem

TIMES = np.linspace(0, 300, 31)


def curve(times, height, rate):
    return height * np.exp(-rate * times)


def decay(logged, simulate=lambda x: curve(TIMES, x["height"], x["rate"])):
    return Simulator(simulate, residuals=lambda _, states: states[:, 0] - logged)


def test_the_errors_are_those_of_curve_fit():
    logged = curve(TIMES, 70, 0.01) + np.random.default_rng(0).standard_normal(31)
    for is_absolute in (False, True):
        best, covariance = curve_fit(curve, TIMES, logged, [60, 0.02], np.ones(31), is_absolute)
        found = calibration(decay(logged), {"height": best[0], "rate": best[1]}, absolute_sigma=is_absolute)
        assert found.standard_errors == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-4)
        assert (found.names, found.observations, found.solves) == (("height", "rate"), 31, 5)


def test_a_simulator_that_prints_few_digits_gets_longer_steps():
    rounded = decay(curve(TIMES, 70, 0.01), lambda x: curve(TIMES, x["height"], x["rate"]).round(1))
    found = calibration(rounded, {"height": 70, "rate": 0.01}, absolute_sigma=True)
    covariance = curve_fit(curve, TIMES, curve(TIMES, 70, 0.01), [70, 0.01], np.ones(31), True)[1]
    assert found.standard_errors == pytest.approx(np.sqrt(np.diag(covariance)), rel=0.05)


def test_scenarios_are_experiments_and_equalities_tie_parameters():
    simulator = Simulator(lambda x, gain: gain * x.sum() * TIMES, residuals=lambda _, states: states)
    equal = LinearConstraint([[1, -1]], 0, 0)
    found = calibration(simulator, [0, 0], scenarios=[1, 2], constraints=equal, absolute_sigma=True)
    assert found.standard_errors == pytest.approx([0.5 / np.sqrt(5 * TIMES @ TIMES)] * 2)


@pytest.mark.parametrize("shaped", [np.asarray, np.ravel])
def test_the_intervals_hold_the_truth_for_two_sensors_of_unlike_noise(shaped):
    def sensors(x):
        return np.c_[curve(TIMES, *x), curve(TIMES + 150, *x)]

    rng, truth, hits, logs = np.random.default_rng(0), np.array([70, 0.01]), 0, 200
    for _ in range(logs):
        logged = sensors(truth) + [2, 0.2] * rng.standard_normal((31, 2))
        simulator = Simulator(sensors, residuals=lambda _, states, logged=logged: shaped(states - logged))
        best = leastsq(lambda x, logged=logged: np.ravel(sensors(x) - logged), truth)[0]
        low, high = calibration(simulator, best).intervals.T
        hits += (low <= truth) & (truth <= high)
    fewest, most = binom.interval(1 - 1e-4, logs, 0.95)
    assert np.all((fewest <= hits) & (hits <= most)), hits / logs


def test_a_flattened_table_gives_each_sensor_its_own_noise():
    def sensors(x):
        return np.c_[curve(TIMES, *x), curve(TIMES + 150, *x)]

    logged = sensors([70, 0.01]) + np.outer(np.sin(2.0 * np.arange(31)), [2, 0.02])
    best = leastsq(lambda x: np.ravel(sensors(x) - logged), [70, 0.01])[0]
    as_table, flattened = (
        calibration(
            Simulator(sensors, residuals=lambda _, states, shaped=shaped: shaped(states - logged)), best
        )
        for shaped in (np.asarray, np.ravel)
    )
    assert flattened.intervals == pytest.approx(as_table.intervals, rel=1e-9)


def test_a_cost_without_residuals_is_refused():
    with pytest.raises(ValueError, match="needs a Simulator with residuals"):
        calibration(Simulator(lambda x: x * TIMES, lambda _, states: states.sum()), [1])


def test_a_logarithm_is_searched_but_values_are_seen_kept_in_bounds_and_resumed(tmp_path):
    seen = []

    def distance(x):
        seen.append(x["rate"])
        return np.log(x["rate"] / 3e-5) ** 2 + (np.log(x["cap"]) - 9) ** 2

    x0 = {
        "rate": Control(10, bounds=(1e-7, 100), scale="log"),
        "cap": Control(1, bounds=(0.1, 10), scale="log"),
    }
    minimize(distance, x0, method="cobyqa", max_evaluations=6, out=tmp_path)
    result = resume(tmp_path, distance, max_evaluations=60)
    assert result.x == pytest.approx({"rate": 3e-5, "cap": 10}, rel=1e-4)
    assert result.x["cap"] <= 10
    assert read_record(tmp_path).result.x == result.x
    assert (seen[0], len(seen)) == (pytest.approx(10), result.nfev)


@pytest.mark.parametrize("method", ["auto", "adjoint", "dfo-ls"])
def test_each_method_fits_two_experiments_on_a_logarithmic_scale(tmp_path, method):
    times = np.array([0, 60, 120, 300, 600.0])
    logs = np.c_[times, curve(times, 70, 0.01), curve(times, 30, 0.02)]
    np.savetxt(tmp_path / "log.csv", logs, delimiter=",", header="time,slow,fast", comments="")
    problem = define_problem(
        domain={"size": [1], "intervals": 1},
        time={"end": 600, "steps": 60},
        equation={"diffusion": 1, "reaction": "speed * k * u", "initial": "height"},
        boundary={"all": {"flux": 0}},
        sensor={"name": "probe", "at": [0.5]},
        parameter={"name": "k", "lower": 1e-6, "upper": 1e2, "start": 1e-3, "scale": "log"},
        experiment={
            "slow": {"constants": {"speed": 1, "height": 70}},
            "fast": {"constants": {"speed": 2, "height": 30}},
        },
        measurement=[
            {"of": "probe", "file": tmp_path / "log.csv", "column": name, "experiment": name}
            for name in ("slow", "fast")
        ],
    )
    result = minimize(problem, method=method, seed=0, max_evaluations=80)
    assert result.x == pytest.approx([0.01], rel=3e-3)
    assert result.fun == pytest.approx(problem(result.x))


def test_a_linear_constraint_holds_for_the_values_and_not_their_logarithms():
    x0 = {name: Control(1, bounds=(1e-3, 1e3), scale="log") for name in "ab"}
    budget = LinearConstraint([[1, 4]], -np.inf, 16)
    result = minimize(lambda x: -np.log(x["a"] * x["b"]), x0, constraints=budget, method="slsqp")
    assert result.x == pytest.approx({"a": 8, "b": 2}, rel=1e-3)
