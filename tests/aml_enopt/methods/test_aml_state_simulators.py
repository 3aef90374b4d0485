"""aml-state on simulators as they come, with limits, and where its time step is of no use."""

import numpy as np
import pytest
import scipy.optimize
from scipy.integrate import solve_ivp

from aml_enopt import Control, Simulator, StateConstraint, Trajectory, minimize, solves_to_gap

STAGES = np.arange(12) / 3


def reactor(feed, rate=1.0, lengths=None):
    """A → B at second order, with the feed held over each stage."""
    states = [np.array([1.0, 0.0])]
    for inflow, length in zip(feed, np.full(len(feed), 1 / 3) if lengths is None else lengths, strict=True):
        a, b = states[-1]
        for _ in range(4):
            a, b = a + length / 4 * (inflow - rate * a**2), b + length / 4 * (rate * a**2 - b)
        states.append(np.array([a, b]))
    return np.array(states)


def tracking(feed, states):
    return np.mean((states[:, 1] - 0.8) ** 2) + 0.01 * np.mean(feed**2)


def scipys(function, x0, bounds, constraints=()):
    options = {"ftol": 1e-13, "maxiter": 300}
    return scipy.optimize.minimize(
        function, x0, method="SLSQP", bounds=[bounds] * len(x0), constraints=constraints, options=options
    ).fun


def solves(simulator, x0, optimum, gap=1e-4, **arguments):
    goal = optimum + gap * (simulator(x0) - optimum)
    result = minimize(
        simulator, x0, seed=0, max_evaluations=60, callback=lambda so_far: so_far.fun <= goal, **arguments
    )
    return solves_to_gap(result, optimum, gap)


def test_a_nonlinear_reactor_takes_fewer_solves_than_one_gradient_by_differences():
    simulator, start = Simulator(reactor, tracking), np.full(12, 0.3)
    assert solves(simulator, start, scipys(simulator, start, (0, 2)), times=STAGES, bounds=(0, 2)) <= 12


def test_uneven_rows_and_named_fields_in_other_units():
    times = np.linspace(0, 2, 13) ** 2

    def trajectory(feed):
        a, b = reactor(feed, lengths=np.diff(times)).T
        return Trajectory(times, {"a": 1e-6 * a, "b": 1e5 * b + 3e5})

    simulator = Simulator(trajectory, lambda x, s: tracking(x, np.c_[s["a"], s["b"] / 1e5 - 3]))
    start = np.full(12, 0.3)
    optimum = scipys(simulator, start, (0, 2))
    assert solves(simulator, start, optimum, times=times[:-1], hold=True, bounds=(0, 2)) <= 14


def test_an_adaptive_solvers_own_times():
    times = np.linspace(0, 4, 17)

    def trajectory(push):
        def pendulum(t, y):
            return [y[1], np.interp(t, times, push) - np.sin(y[0]) - 0.3 * y[1], y[0] ** 2]

        return solve_ivp(pendulum, (0, 4), [1.0, 0.0, 0.0], rtol=1e-6, atol=1e-8)

    simulator = Simulator(trajectory, lambda push, s: s.y[2, -1] + 0.4 * np.mean(push**2))
    fine = np.linspace(0, 4, 201)

    def by_heun(push):
        y, pushes = np.array([1.0, 0.0, 0.0]), np.interp(fine + 0.01, times, push)
        for force in pushes[:-1]:
            half = y + 0.01 * np.array([y[1], force - np.sin(y[0]) - 0.3 * y[1], y[0] ** 2])
            y = y + 0.02 * np.array([half[1], force - np.sin(half[0]) - 0.3 * half[1], half[0] ** 2])
        return y[2] + 0.4 * np.mean(push**2)

    optimum = scipys(by_heun, np.zeros(17), (-1, 1))
    assert solves(simulator, np.zeros(17), optimum, 1e-3, times=times, bounds=(-1, 1)) <= 16


def test_a_static_parameter_beside_a_held_control():
    def cost(x, states):
        return tracking(x["feed"], states) + 0.01 * x["rate"] ** 2

    simulator = Simulator(lambda x: reactor(x["feed"], x["rate"]), cost)
    optimum = scipys(lambda y: simulator({"feed": y[:-1], "rate": y[-1]}), np.full(13, 0.5), (0.1, 2))
    start = {"feed": Control(np.full(12, 0.5), times=STAGES, hold=True), "rate": 0.5}
    result = minimize(simulator, start, bounds=(0.1, 2), seed=0)
    assert result.success
    assert solves_to_gap(result, optimum, 1e-4) <= 16


def test_two_rate_constants_far_from_their_start():
    times = np.linspace(0, 3, 15)

    def decay(rates):
        return np.exp(-np.outer(times, [rates[0], rates[0] * rates[1]]))

    measured = decay([0.4, 2.5])
    simulator = Simulator(decay, lambda rates, states: np.sum((states - measured) ** 2) + 0.1)
    result = minimize(simulator, [3.0, 0.5], bounds=(0.1, 5), seed=0)
    assert result.success
    assert result.nfev < 45
    assert result.x == pytest.approx([0.4, 2.5], rel=2e-3)


def test_controls_listed_time_by_time():
    def trajectory(x):
        first, second = x.reshape(-1, 2).T
        return np.hstack([reactor(first), reactor(second, 2.0)])

    simulator = Simulator(trajectory, lambda x, states: tracking(x, states[:, :2] + states[:, 2:] / 2))
    start = np.full(24, 0.1)
    assert solves(simulator, start, scipys(simulator, start, (0, 2)), times=STAGES, bounds=(0, 2)) <= 16


def test_a_wave_that_hides_its_velocity():
    def displacement(force):
        u, v, rows = np.sin(np.linspace(0, np.pi, 14)), np.zeros(14), []
        for push in force:
            rows.append(u)
            v[1:-1] += 0.15 * (30 * np.diff(u, 2) - u[1:-1] ** 3 + 3 * push * (np.arange(12) < 4))
            u = u + 0.15 * v
        return [*rows, u]

    simulator = Simulator(displacement, lambda x, u: np.mean(u**2) + 0.01 * np.mean(x**2))
    start = np.zeros(30)
    assert solves(simulator, start, scipys(simulator, start, (-2, 2)), times=range(30), bounds=(-2, 2)) <= 20


def test_rows_that_are_not_times_are_noticed_and_still_solved():
    mixing = np.random.default_rng(0).standard_normal((20, 8))
    simulator = Simulator(lambda x: np.tanh(mixing @ x / 3), lambda x, rows: np.mean((rows - 0.2) ** 2))
    result = minimize(simulator, np.zeros(8), times=range(8), bounds=(-2, 2), seed=0)
    assert result.success
    assert result.fun == pytest.approx(scipys(simulator, np.zeros(8), (-2, 2)), rel=1e-5)
    assert result.nfev < 60


def test_states_that_do_not_explain_j_hand_over_to_the_values():
    best = np.linspace(-0.5, 0.5, 4)

    class Misleading:
        x0, times = np.zeros(4), np.arange(4)

        def __call__(self, x):
            return np.sum((x - best) ** 2)

        def simulate(self, controls, states=False):
            return [(self(x), np.cumsum(np.r_[0, x])[:, None]) for x in controls]

        def cost(self, x, states):
            return np.sum(states[1:, 0] * [1, 2, -2, -1])

    result = minimize(Misleading(), bounds=(-1, 1), seed=0)
    assert (result.success, result.method) == (True, "aml-value")
    assert result.x == pytest.approx(best, abs=1e-3)
    assert "aml-value went on" in result.message


def test_a_cost_that_fails_on_predicted_states_is_named():
    def cost(feed, states):
        if not np.allclose(states, reactor(feed), rtol=1e-13, atol=0):
            raise KeyError("no such solve")
        return tracking(feed, states)

    result = minimize(Simulator(reactor, cost), [0.3, 0.3], times=[0, 1], bounds=(0, 2), seed=0)
    assert "no such solve" in result.message
    assert result.fun == pytest.approx(scipys(Simulator(reactor, tracking), [0.3, 0.3], (0, 2)), rel=1e-5)


def test_a_cost_gradient_spares_the_differences():
    calls = []

    def cost(feed, states):
        calls.append(1)
        return tracking(feed, states)

    def gradient(feed, states):
        return tracking(feed, states), 0.02 * feed / 12, 2 * (states - 0.8) * [0, 1] / 13

    counts, values = [], []
    for offered in (None, gradient):
        calls.clear()
        simulator = Simulator(reactor, cost, cost_gradient=offered)
        values.append(minimize(simulator, np.full(12, 0.3), times=STAGES, bounds=(0, 2), seed=0).fun)
        counts.append(len(calls))
    assert values[1] == pytest.approx(values[0], rel=1e-5)
    assert counts[1] < counts[0] / 2


@pytest.mark.parametrize("start", [0.3, 1.8], ids=["start-inside", "start-outside"])
def test_a_path_limit_and_an_end_condition_give_scipys_optimum(start):
    simulator, x0 = Simulator(reactor, tracking), np.full(12, start)
    limits = [
        StateConstraint(lambda x, states: states[1:, 0], upper=1.05),
        StateConstraint(lambda x, states: states[-1, 1], 0.7, 0.7),
    ]
    as_scipy = [
        {"type": "ineq", "fun": lambda x: 1.05 - reactor(x)[1:, 0]},
        {"type": "eq", "fun": lambda x: reactor(x)[-1, 1] - 0.7},
    ]
    result = minimize(simulator, x0, times=STAGES, bounds=(0, 2), constraints=limits, seed=0)
    assert result.success
    assert result.nfev < 30
    assert result.maxcv < 2e-5
    assert result.fun == pytest.approx(scipys(simulator, x0, (0, 2), as_scipy), rel=2e-4)


def test_a_limit_holds_in_every_scenario():
    simulator, rates = Simulator(reactor, tracking), [0.7, 1.4]
    limit = StateConstraint(lambda x, states: states[1:, 0], upper=1.1)
    result = minimize(
        simulator, np.full(12, 0.3), times=STAGES, bounds=(0, 2), constraints=limit, scenarios=rates, seed=0
    )
    kept = {"type": "ineq", "fun": lambda x: np.ravel([1.1 - reactor(x, k)[1:, 0] for k in rates])}
    optimum = scipys(lambda x: np.mean([simulator(x, k) for k in rates]), np.full(12, 0.3), (0, 2), kept)
    assert result.success
    assert max(reactor(result.x, rate)[:, 0].max() for rate in rates) == pytest.approx(1.1, abs=2e-5)
    assert result.fun == pytest.approx(optimum, rel=2e-4)


def test_a_limit_that_cannot_be_kept_is_named():
    limit = StateConstraint(lambda x, states: states[-1, 1], lower=5, name="purity")
    result = minimize(
        Simulator(reactor, tracking), np.ones(12), times=STAGES, bounds=(0, 2), constraints=limit, seed=0
    )
    assert not result.success
    assert "purity" in result.message
    assert result.maxcv == pytest.approx(5 - reactor(np.full(12, 2.0))[-1, 1], rel=1e-3)


def test_a_linear_problem_with_a_limit_is_a_quadratic_programme():
    rng = np.random.default_rng(1)
    step, push = 0.25 * rng.standard_normal((5, 5)) + 0.4 * np.eye(5), rng.standard_normal(5)

    def linear(x):
        rows = [np.zeros(5)]
        for value in x:
            rows.append(step @ rows[-1] + push * value)
        return np.array(rows)

    response = np.array([linear(unit).ravel() for unit in np.eye(20)]).T
    hessian, gradient = response.T @ response + 0.1 * np.eye(20), -response.sum(axis=0)
    # Below the highest state of the optimum without a limit, so that the limit is active for any numbers.
    upper = 0.6 * np.max(response @ np.linalg.solve(hessian, -gradient))
    # The dual of min ½ xᵀHx + gᵀx under Rx ≤ upper is a problem of non-negative least squares.
    root = np.linalg.cholesky(hessian)
    rows, pull = np.linalg.solve(root, response.T), np.linalg.solve(root, gradient)
    shares = scipy.optimize.nnls(np.vstack([-rows, -upper - pull @ rows]), np.eye(21)[-1])[0]
    rest = np.vstack([-rows, -upper - pull @ rows]) @ shares - np.eye(21)[-1]
    exact = np.linalg.solve(root.T, -rest[:-1] / rest[-1] - pull)

    simulator = Simulator(linear, lambda x, states: np.sum((states - 1) ** 2) + 0.1 * x @ x)
    limit = StateConstraint(lambda x, states: states, upper=upper)
    result = minimize(simulator, np.zeros(20), times=range(20), bounds=(-3, 3), constraints=limit, seed=0)
    assert linear(exact).max() == pytest.approx(upper)
    assert result.success
    assert result.nfev <= 20
    assert result.x == pytest.approx(exact, abs=1e-3)
