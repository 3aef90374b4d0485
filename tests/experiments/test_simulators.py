"""The benchmark's simulators, against their sources and their physics."""

import numpy as np
import pytest
import simulators
from benchmarking.reference import find_optimum
from scipy.integrate import solve_ivp
from simulators import (
    canal,
    casting,
    chokes,
    epidemic,
    jacobson_lele,
    laser,
    load,
    problem_files,
    pulse,
    relief,
    smog,
)
from simulators.disguises import DISGUISES


def random_control(case):
    return case.lower + (case.upper - case.lower) * np.random.default_rng(0).random(case.x0.size)


# From a separate implementation of each problem, with which its optimum was found.
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("catalyst", -0.03446988191222189),
        ("burgers", 0.4296863841429323),
        ("tubular", -359.2960233421644),
        ("park_ramirez", -23.419156815346696),
        ("waterflood", -17725455.542566124),
        ("calibration", 5479.381177278173),
    ],
)
def test_the_problems_are_those_whose_optima_are_stored(name, value):
    case = load(name)
    x = case.x0 + 0.2 * (case.upper - case.lower) * np.sin(np.arange(case.x0.size))
    assert case.simulator(x) == pytest.approx(value, rel=1e-9)


@pytest.mark.parametrize("name", ["catalyst", "casting", "runaway", "jacobson_lele", "epidemic", "relief"])
def test_the_stored_optimum_is_found_again(name):
    case = load(name)
    found, x = find_optimum(case, most_points=200)
    way = abs(case.simulator(case.x0) - case.optimum)
    assert found == pytest.approx(case.optimum, abs=1e-7 * way)
    assert case.simulator(x) == pytest.approx(found, abs=1e-7 * way)


def test_the_optima_are_just_above_those_published_for_finer_controls():
    assert 0 < load("catalyst").optimum + 0.048056 < 2e-6
    assert 0 < load("jacobson_lele").optimum - jacobson_lele.PUBLISHED_OPTIMUM < 5e-5


def test_the_canal_keeps_its_water():
    x = random_control(canal.CASE)
    from_lock = np.sqrt(np.pi) * (30 * 110 + 22 * 150)
    pumped = np.trapezoid(x.reshape(2, -1), canal.TIMES).sum()
    stored = canal.trajectory(x)[-1, : canal.CELLS].sum() * canal.CELL_LENGTH * canal.WIDTH
    assert stored == pytest.approx(from_lock + pumped, abs=1.0)


def test_an_insulated_ingot_keeps_the_heaters_energy():
    states = casting.trajectory(np.repeat([0.0, 40.0], casting.STAGES))
    sensible = casting.HEAT_CAPACITY * casting.CELL_HEIGHT * states[:, :-1].sum(axis=1)
    energy = sensible - casting.LATENT_HEAT * states[:, -1]
    np.testing.assert_allclose(energy - energy[0], 40e3 * casting.ROW_TIMES, rtol=1e-9)


def test_the_hot_spot_trails_the_laser():
    states = laser.trajectory(laser.CASE.x0)[5:]
    lag = states[:, -1] - 1e3 * laser.CENTRES[states[:, : laser.ALONG].argmax(axis=1)]
    assert states[-1, -1] == pytest.approx(3 + 4.5 * 12)
    assert np.all((lag > 0) & (lag < 2e3 * laser.BEAM_RADIUS))


def test_the_tank_ignites_as_its_equations_say():
    def slope(t, state):
        c, kelvin = state
        reaction = 7.2e10 * np.exp(-8750 / kelvin) * c
        return [1 - c - reaction, 350 - kelvin + 209.2 * reaction + 3 * (315 - kelvin)]

    case = load("runaway")
    exact = solve_ivp(slope, (0, 3), [0.56, 350], "LSODA", np.linspace(0, 3, 61), rtol=1e-9).y[1]
    temperature = case.trajectory(case.x0)[:, 1]
    assert temperature.max() > 420
    assert abs(temperature.argmax() - exact.argmax()) <= 1
    assert np.median(abs(temperature - exact)) < 0.3


def test_the_reservoir_yields_what_is_injected_and_loses_the_oil_produced():
    x = random_control(chokes.CASE)
    states = chokes.trajectory(x)
    saturation, (oil, water) = states[:, :180], np.split(states[1:, -8:], 2, axis=1)
    injected = np.repeat(x.reshape(7, -1)[:3].sum(axis=0), 3)
    np.testing.assert_allclose((oil + water).sum(axis=1), injected, rtol=1e-9)
    np.testing.assert_allclose(6000 * np.diff(saturation.sum(axis=1)), 120 * oil.sum(axis=1), rtol=1e-9)
    assert 0.2 - 1e-12 < saturation.min() < saturation.max() < 0.8


# Likewise. The tolerance allows for other versions of the packages.
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("cracker", -0.64012208),
        ("dosing", -1.36694156),
        ("gate", 0.45567362),
        ("pumps", 231.732976),
        ("ponds", 1.20002038),
        ("irrigation", -1885.36045),
    ],
)
def test_other_peoples_simulators_are_those_whose_optima_are_stored(name, value):
    if missing := simulators.missing_packages(name):
        pytest.skip(f"needs {missing}")
    case = load(name)
    x = case.x0 + 0.2 * (case.upper - case.lower) * np.sin(np.arange(case.x0.size)) ** 2
    assert case.simulator(x) == pytest.approx(value, rel=1e-5)


def test_a_flood_keeps_its_fields_as_more_are_added():
    few, many = load("robust_flood@8"), load("robust_flood")
    assert (len(few.scenarios), len(many.scenarios)) == (8, 20)
    for case in (few, many):
        assert case.simulator(case.x0, case.scenarios[7]) == pytest.approx(-18097445.6115, rel=1e-9)


def test_the_epidemic_follows_its_equations_into_the_follow_up():
    def derivative(t, people):
        s, e, i, n = people
        u = 0.4 if t < 14 else 0.0
        infected = 0.001 * s * i
        return [0.525 * n - (0.5 + u) * s - infected, infected - e, 0.5 * e - 0.8 * i, 0.025 * n - 0.2 * i]

    exact = solve_ivp(derivative, (0, 20), [1000, 100, 50, 1165], t_eval=np.arange(41) / 2, rtol=1e-10).y.T
    states = epidemic.trajectory(np.full(epidemic.STAGES, 0.4))
    np.testing.assert_allclose(np.column_stack([states[:, :3], states.sum(axis=1)]), exact, rtol=1e-4)


def test_the_relief_valve_is_shut_at_the_start_and_accounts_for_the_gas_that_it_vents():
    assert not relief.trajectory(relief.CASE.x0)[:, relief.VENTED].any()
    a, b, d, vented, kilopascals, flow = relief.trajectory(np.full(relief.STAGES, 8.5)).T
    assert vented[-1] > 1
    assert np.trapezoid(flow, dx=0.05) == pytest.approx(vented[-1], rel=1e-2)
    assert not flow[kilopascals <= 340].any()
    # A mole of D takes two of the feed, and the vented gas holds some D.
    unaccounted = 100 + 2 * 8.5 - (a + b + 2 * d + vented)[-1]
    assert 0 < unaccounted < vented[-1] * d[-1] / (a + b + d)[-1]


def test_the_pulse_travels_a_little_slower_than_nagumos_front_and_leaves_rest_behind():
    voltage = pulse.trajectory(pulse.CASE.x0)[:, : pulse.CELLS]
    midway, last = (pulse.CENTRES[voltage[row] > 0.5].max() for row in (20, 40))
    assert 0.85 < (last - midway) / 40 / ((1 - 2 * pulse.THRESHOLD) / np.sqrt(2)) < 1
    assert voltage[-1, :10].max() < 0


def test_the_smog_without_emissions_is_that_of_the_test_set():
    published = {"NO2": 0.0564626, "O3": 0.00552314, "OH": 1.46454e-7, "PAN": 2.08716e-4, "O1D": 4.35285e-18}
    after_an_hour = dict(zip(smog.SPECIES, smog.trajectory(0 * smog.CASE.x0)[6], strict=True))
    assert {name: after_an_hour[name] for name in published} == pytest.approx(published, rel=1e-2, abs=0)


@pytest.mark.parametrize("disguise", DISGUISES)
def test_a_disguise_changes_the_outputs_but_not_the_cost_or_the_limits(disguise):
    case, disguised = load("tubular_limited"), load(f"tubular_limited+{disguise}")
    x = random_control(case)
    states, handed_out = case.trajectory(x), disguised.trajectory(x)
    assert np.array_equal(states, handed_out) == (disguise == "plain")
    np.testing.assert_array_equal(handed_out, disguised.trajectory(x))
    # The cost takes differences of the states, which magnify their rounding.
    rounding = float(np.finfo(np.float32 if disguise == "single_precision" else float).eps)
    assert disguised.simulator(x) == pytest.approx(case.simulator(x), rel=1000 * rounding)
    limited = disguised.limits[0].function(x, handed_out)
    np.testing.assert_allclose(limited, case.limits[0].function(x, states), rtol=1e-6)


def test_a_problem_file_has_the_optimum_that_is_stored():
    case = load("rod")
    assert case.value(case.problem.optimum().x) == pytest.approx(case.optimum, rel=1e-9)


def test_a_problem_file_that_has_changed_has_no_optimum(monkeypatch):
    start_value, optimum = problem_files.REFERENCES["rod"]
    monkeypatch.setitem(problem_files.REFERENCES, "rod", (1.001 * start_value, optimum))
    assert np.isnan(load("rod").optimum)
