"""aml-state against adjoints, closed forms and SciPy."""

from collections import Counter
from itertools import chain, count

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import LinearConstraint

from aml_enopt import AskTell, Simulator, minimize, resume, solves_to_gap
from aml_enopt.core.objective import StateCost
from aml_enopt.core.trajectory import Trajectory
from aml_enopt.evaluation.space import control_space
from aml_enopt.surrogates.state.survey import survey
from pde_models import load_problem

COARSE = {"domain.intervals": 8, "time.steps": 12}
TIMES = np.linspace(0, 1, 9)


def gap(problem, value, optimum):
    return (value - optimum) / (problem(problem.x0) - optimum)


def tank(x, leak=2.0):
    """Two tanks in a row, filled at a rate that is linear between the TIMES."""
    states = [np.zeros(2)]
    for inflow in (x[:-1] + x[1:]) / 2:
        first, second = states[-1]
        states.append(states[-1] + np.array([inflow - leak * first, leak * first - second]) / 8)
    return np.array(states)


def tracking(x, states):
    return np.mean((states[:, 1] - 0.3 * np.linspace(0, 1, len(states))) ** 2) + 1e-3 * np.mean(x**2)


def scipys_optimum(function, x0, **arguments):
    unit = abs(function(x0))
    options = {"ftol": 1e-14, "maxiter": 500}
    return (
        unit
        * scipy.optimize.minimize(
            lambda x: function(x) / unit, x0, method="SLSQP", options=options, **arguments
        ).fun
    )


@pytest.mark.parametrize("name", ["thesis", "rod", "heaters"])
def test_a_linear_problem_takes_a_handful_of_solves(name):
    problem = load_problem(name, overrides={"domain.intervals": 16})
    result = minimize(problem, seed=0)
    assert (result.method, result.success) == ("aml-state", True)
    assert gap(problem, result.fun, problem.optimum().fun) < 1e-6
    assert result.nfev <= 16
    assert not any(row["network_used"] for row in result.history)


def test_the_count_does_not_grow_with_the_steps():
    counts = [
        minimize(load_problem("rod", overrides={"time.steps": steps}), seed=0).nfev for steps in (20, 200)
    ]
    assert counts[1] <= counts[0] + 2


@pytest.mark.parametrize("name", ["cooling", "front"])
def test_the_nonlinear_part_saves_solves_on_a_nonlinear_problem(name):
    problem = load_problem(name, overrides=COARSE)
    optimum = problem.optimum().fun
    learned = minimize(problem, seed=0)
    plain = minimize(problem, seed=0, options={"network": False}, max_evaluations=learned.nfev)
    assert learned.success
    assert solves_to_gap(learned, optimum, 1e-6) < solves_to_gap(plain, optimum, 1e-6)
    # One run in ten takes a few solves more, so the bound is for the best of three.
    runs = chain([learned], (minimize(problem, seed=seed, max_evaluations=30) for seed in (1, 2)))
    assert any(solves_to_gap(run, optimum, 1e-6) < 30 for run in runs)
    assert gap(problem, plain.fun, optimum) < 0.03
    assert any(row["network_used"] for row in learned.history)
    assert plain.training_time == 0


def test_the_remaining_decrease_is_of_the_right_size():
    problem = load_problem("cooling", overrides=COARSE)
    optimum, history = problem.optimum().fun, minimize(problem, seed=0).history
    before = [problem(problem.x0), *(row["value"] for row in history)]
    ratios = [
        row["remaining_decrease"] / (value - optimum) for row, value in zip(history, before, strict=False)
    ]
    assert 0.3 < np.median(ratios) < 3


def test_a_start_at_a_problems_optimum_ends_soon():
    problem = load_problem("cooling", overrides=COARSE)
    result = minimize(problem, problem.optimum().x, seed=0)
    assert result.success
    assert result.nfev < 40


def test_it_uses_neither_the_adjoint_nor_the_optimum():
    problem = load_problem("rod")

    class Sealed:
        x0, bounds, times = problem.x0, problem.bounds, problem.times
        __call__, simulate, cost = map(staticmethod, (problem, problem.simulate, problem.cost))

    assert gap(problem, minimize(Sealed(), seed=0).fun, problem.optimum().fun) < 1e-6


@pytest.mark.parametrize(
    ("trajectory", "times"),
    [
        (tank, TIMES),
        (tank, None),
        (lambda x: tank(np.interp(np.linspace(0, 1, 25), TIMES, x)), TIMES),
        (lambda x: tank(x)[::4], TIMES),
        (lambda x: tank(x) * [1e7, 1], TIMES),
        (lambda x: tank(x)[:, [1, 1]], TIMES),
        (lambda x: tank(x) + 0.1 * x[-1], TIMES),
        (lambda x: np.sin(2 * tank(x)), TIMES),
    ],
    ids=["plain", "no-times", "finer", "coarser", "mixed-units", "hidden-state", "not-causal", "nonlinear"],
)
def test_any_simulator_gives_scipys_optimum(trajectory, times):
    simulator, start, bounds = Simulator(trajectory, tracking), np.zeros(9), [(0, 2)] * 9
    optimum = scipys_optimum(simulator, start, bounds=bounds)
    result = minimize(simulator, start, bounds=bounds, times=times, seed=0)
    assert result.success
    assert result.fun - optimum < 1e-5 * (simulator(start) - optimum)
    assert result.nfev < 90


def test_an_energy_budget_and_a_rate_limit():
    simulator, start = Simulator(tank, tracking), np.zeros(9)
    limits = [LinearConstraint(np.ones(9), ub=4), LinearConstraint(np.diff(np.eye(9), axis=0), -0.1, 0.1)]
    result = minimize(simulator, start, times=TIMES, constraints=limits, seed=0)
    assert result.success
    assert result.x.sum() <= 4
    assert np.abs(np.diff(result.x)).max() <= 0.1
    assert result.fun == pytest.approx(scipys_optimum(simulator, start, constraints=limits), rel=1e-5)


@pytest.mark.parametrize("risk", ["mean", "mean-std:2", "cvar:0.75"])
def test_risk_measures_give_scipys_optimum(risk):
    simulator, leaks = Simulator(tank, tracking), [0.7, 1.5, 2.5, 6.0]

    def values(x):
        return np.array([simulator(x, leak) for leak in leaks])

    if risk.startswith("cvar"):
        # The worst quarter is the worst scenario, whose value SciPy takes as a further variable.
        below = {"type": "ineq", "fun": lambda y: y[-1] - 100 * values(y[:-1])}
        optimum = scipys_optimum(lambda y: y[-1], np.r_[np.zeros(9), 5.0], constraints=below) / 100
    else:
        optimum = scipys_optimum(
            lambda x: values(x).mean() + (risk != "mean") * 2 * values(x).std(), np.zeros(9)
        )
    result = minimize(simulator, np.zeros(9), times=TIMES, scenarios=leaks, risk=risk, seed=0)
    assert result.success
    assert result.fun == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize(
    "disturb",
    [lambda states, rng: rng.normal(states, 3e-5), lambda states, rng: states.round(6)],
    ids=["noise", "rounding"],
)
def test_it_gets_down_to_the_noise_and_stops(disturb):
    rng, clean, start = np.random.default_rng(0), Simulator(tank, tracking), np.zeros(9)
    result = minimize(Simulator(lambda x: disturb(tank(x), rng), tracking), start, times=TIMES, seed=0)
    optimum = scipys_optimum(clean, start)
    assert result.success
    assert result.nfev < 40
    assert clean(result.x) - optimum < 1e-3 * (clean(start) - optimum)


def test_noise_in_the_first_row_is_not_taken_for_the_first_controls_effect():
    layout = control_space(np.zeros(9), None, times=TIMES).layout
    steps = np.array([[0.03] * 9, [0.03, -0.03, 0.03] * 3, [0] * 4 + [1e-3] * 5])
    rng = np.random.default_rng(0)
    # Of one size everywhere, and so large that no response shows where it begins.
    tables = [tank(np.zeros(9)), *(tank(x) + 2e-4 * rng.choice([-1, 1], (9, 2)) for x in steps)]
    cost = StateCost(lambda x, trajectory: tracking(x, trajectory.values))
    found = survey(cost, layout, np.zeros(9), steps, [Trajectory(None, table) for table in tables], rng)
    assert {alignment.rows for alignment in found.alignments} == {(0, 8)}


def test_a_stall_at_a_cliff_is_no_success():
    def cliff(x):
        return tank(x) + (x.mean() > 0.2)

    result = minimize(Simulator(cliff, tracking), np.zeros(9), times=TIMES, seed=0, max_evaluations=200)
    assert not result.success


def test_causes_are_named():
    with pytest.raises(ValueError, match="hands out its states"):
        minimize(sum, [1.0], method="aml-state")
    ragged = Simulator(lambda x: tank(x)[: 9 - x.any()], tracking)
    assert "changed its shape" in minimize(ragged, np.zeros(9), seed=0).message


LEAKS = np.geomspace(0.7, 6, 12)


def mean_over_leaks(x):
    return np.mean([tracking(x, tank(x, leak)) for leak in LEAKS])


def test_many_scenarios_are_begun_on_a_few_and_ended_on_all():
    seen = []
    simulator = Simulator(lambda x, leak: seen.append(leak) or tank(x, leak), tracking)
    result = minimize(simulator, np.zeros(9), times=TIMES, scenarios=LEAKS, seed=0)
    optimum = scipys_optimum(mean_over_leaks, np.zeros(9))
    assert result.success
    assert result.nfev == len(seen)
    assert result.fun == pytest.approx(optimum, rel=1e-4)
    assert len(set(seen[12:28])) == 4
    # The start, three probes and one step in every scenario would take 60 solves.
    assert min(solves for solves, value in result.improvements if value < result.start_value / 2) < 60


@pytest.mark.parametrize("ending", [{"max_evaluations": 38}, {"options": {"max_iterations": 1}}])
def test_a_run_that_ends_on_a_few_scenarios_gives_a_true_value_over_all(ending):
    result = minimize(Simulator(tank, tracking), np.zeros(9), times=TIMES, scenarios=LEAKS, seed=0, **ending)
    assert result.nfev <= 38
    assert result.fun == pytest.approx(mean_over_leaks(result.x), rel=1e-12)
    assert result.fun < 0.9 * result.start_value


def test_each_scenario_gets_probes_of_its_own():
    seen = []
    simulator = Simulator(lambda x, leak: seen.append(x.tobytes()) or tank(x, leak), tracking)
    result = minimize(simulator, np.zeros(9), times=TIMES, scenarios=LEAKS[:3], seed=0, max_evaluations=15)
    assert len(set(seen)) == 1 + 3 * 3 + 1
    # The final model learns from those probes, though only two controls were solved in all scenarios.
    x = np.linspace(0.1, 0.3, 9)
    exact = np.mean([tracking(x, tank(x, leak)) for leak in LEAKS[:3]])
    assert result.surrogate(x) == pytest.approx(exact, rel=1e-3)


def test_a_linear_scenario_catches_up_with_a_single_probe():
    seen = []
    simulator = Simulator(lambda x, leak: seen.append((leak, x.tobytes())) or tank(x, leak), tracking)
    result = minimize(simulator, np.zeros(9), times=TIMES, scenarios=LEAKS, seed=0)
    first_ones = {leak for leak, _ in seen[12:24]}
    shared = Counter(x for _, x in seen)
    probed = [leak for leak, x in seen if shared[x] == 1 and leak not in first_ones]
    assert sorted(probed) == sorted(set(LEAKS) - first_ones)
    assert result.fun == pytest.approx(scipys_optimum(mean_over_leaks, np.zeros(9)), rel=1e-4)


def test_a_resumed_run_goes_on_with_the_scenarios_and_the_probes_that_it_has(tmp_path):
    seen = []
    simulator = Simulator(lambda x, leak: seen.append((leak, x.tobytes())) or tank(x, leak), tracking)
    minimize(simulator, np.zeros(9), times=TIMES, scenarios=LEAKS, seed=0, max_evaluations=38, out=tmp_path)
    first_ones, before = {leak for leak, _ in seen[12:24]}, len(seen)
    result = resume(tmp_path, simulator, scenarios=LEAKS, max_evaluations=300)
    leaks, controls = zip(*seen[before : before + 4], strict=True)
    # One step in each of them, and no probes anew.
    assert (set(leaks), len(set(controls))) == (first_ones, 1)
    assert result.fun == pytest.approx(scipys_optimum(mean_over_leaks, np.zeros(9)), rel=1e-4)


def test_probes_that_fail_in_single_scenarios_are_made_up_for():
    calls = count()

    def unreliable(x, leak):
        call = next(calls)
        if call in (3, 4, 8):
            raise RuntimeError("No licence")
        return tank(x, leak) * (1e100 if call == 6 else 1)

    result = minimize(Simulator(unreliable, tracking), np.zeros(9), times=TIMES, scenarios=LEAKS[:3], seed=0)
    optimum = scipys_optimum(
        lambda x: np.mean([tracking(x, tank(x, leak)) for leak in LEAKS[:3]]), np.zeros(9)
    )
    assert (result.method, result.success) == ("aml-state", True)
    assert result.fun == pytest.approx(optimum, rel=1e-4)


def test_a_scenario_that_blows_up_at_every_probe_ends_the_run():
    def brittle(x, leak):
        return tank(x, leak) + (1e100 if leak > 1 and (x != 1).any() else 0)

    result = minimize(Simulator(brittle, tracking), np.ones(9), times=TIMES, scenarios=[0.7, 2], seed=0)
    assert not result.success
    assert result.fun == result.start_value
    assert "no probe succeeded" in " ".join(result.notes)


def test_spare_workers_probe_in_the_round_of_the_start():
    with AskTell(np.zeros(9), cost=tracking, times=TIMES, batch_size=4, seed=0) as run:
        rounds = []
        while requests := run.ask():
            rounds.append([tracking(request.x, tank(request.x)) for request in requests])
            for request in requests:
                run.tell(request, tank(request.x))
    assert len(rounds[0]) == 4
    # The second round holds a step already, which no probe could match.
    assert min(rounds[1]) < 0.85 * run.result.start_value
    assert run.result.fun == pytest.approx(scipys_optimum(Simulator(tank, tracking), np.zeros(9)), rel=1e-4)


def test_spare_workers_solve_other_steps_and_probes_in_the_round_of_a_step():
    problem = load_problem("cooling", overrides=COARSE)
    alone, wide = (
        minimize(problem, seed=0, batch_size=width, options={"max_iterations": 4}) for width in (1, 6)
    )
    optimum = problem.optimum().fun
    assert np.diff([row["nfev"] for row in wide.history]).min() >= 6
    assert gap(problem, wide.fun, optimum) < gap(problem, alone.fun, optimum)
