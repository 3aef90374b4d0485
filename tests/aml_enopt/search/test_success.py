"""Success must be earned, whatever the units, the offsets, the bounds and the form of the constraints."""

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen

from aml_enopt import Simulator, minimize, scipy_method
from aml_enopt.evaluation.space import control_space
from pde_models import define_problem

OPTIONS = {
    "aml-value": {"network": False},
    "fom-enopt": {"ensemble_size": 20},
    "aml-enopt": {"ensemble_size": 20, "restarts": 0, "epochs": 3},
}
GENERAL = ["aml-value", "enopt", "slsqp"]


def solve(method, function, x0=None, **arguments):
    arguments = {"seed": 0, "max_evaluations": 1500, "options": OPTIONS.get(method)} | arguments
    return minimize(function, x0, method=method, **arguments)


class Disguised:
    """A convex quadratic in y, with or without a sum that is stated thrice, seen in x = offset + unit y."""

    def __init__(self, seed, constrained):
        rng = np.random.default_rng(seed)
        size = rng.integers(2, 5)
        self.unit = 10.0 ** rng.uniform(-7, 7, size)
        self.offset = self.unit * rng.choice([0, 0, 1e-16, 3, 1e4], size)
        self.root = np.eye(size) + 0.3 * rng.normal(size=(size, size))
        self.target = rng.normal(size=size)
        self.factor = 10.0 ** rng.uniform(-8, 8)
        self.constant = rng.choice([0, 1, -100])
        best, self.arguments = self.target, {}
        if constrained and rng.random() < 0.5:
            row, pull = 1 / self.unit, np.linalg.solve(self.root.T @ self.root, np.ones(size))
            rows = np.outer([1, 2, -1e3], row)
            self.arguments["constraints"] = LinearConstraint(rows, rows @ self.offset, rows @ self.offset)
            best = self.target - pull * self.target.sum() / pull.sum()
        widths = self.unit * (1 + np.abs(best)) * rng.choice([2, 1e2, 1e5, 1e9, np.inf], size)
        self.arguments["bounds"] = scipy.optimize.Bounds(self.offset - widths, self.offset + widths)
        self.least = self(self.offset + self.unit * best)

    def __call__(self, x):
        misfit = self.root @ ((x - self.offset) / self.unit - self.target)
        return self.factor * (self.constant + misfit @ misfit)

    def gap(self, result):
        return (result.fun - self.least) / (self(self.offset) - self.least)


@pytest.mark.parametrize(
    ("method", "count", "goal"),
    [
        ("aml-value", 10, 1e-5),
        ("enopt", 20, 1e-5),
        ("slsqp", 10, 1e-4),
        ("lbfgsb", 20, 1e-4),
        ("fom-enopt", 4, 3e-2),
    ],
)
def test_a_run_reaches_the_optimum_or_claims_no_success(method, count, goal):
    reached = 0
    for seed in range(count):
        problem = Disguised(seed, constrained=method in GENERAL)
        result = solve(method, problem, problem.offset, seed=seed, **problem.arguments)
        near = abs(problem.gap(result)) < goal
        assert near or not result.success, seed
        reached += near
    assert reached >= (0.9 if method in GENERAL else 0.5) * count


@pytest.mark.parametrize("method", GENERAL)
def test_a_control_that_lowers_j_only_far_beyond_its_scale_is_not_overlooked(method):
    result = solve(method, lambda x: (x[0] / 1e9 - 1) ** 2 + (x[1] - 1) ** 2, [1e-6, 0.0])
    assert result.fun < 1e-3 or not result.success


@pytest.mark.parametrize("method", [*GENERAL, "fom-enopt", "aml-enopt", "lbfgsb", "cobyqa", "cma-es"])
def test_a_start_that_is_zero_but_for_rounding(method):
    assert solve(method, lambda x: (x[0] - 1) ** 2 + (x[1] + 3) ** 2, [0.1 + 0.2 - 0.3, 0.0]).fun < 1e-3


@pytest.mark.parametrize("method", GENERAL)
@pytest.mark.parametrize(("far", "start"), [(3e3, [0, 0]), (1e6, [-1.2, 1]), (1e9, [0, 0])])
def test_bounds_that_mean_no_limit(method, far, start):
    result = solve(method, rosen, start, bounds=[(-far, far)] * 2)
    assert result.success
    assert result.x == pytest.approx([1, 1], abs=1e-2)


def test_no_solve_goes_far_into_a_range_that_means_no_limit():
    def oven(upper):
        return define_problem(
            domain={"size": [1], "intervals": 8},
            time={"end": 1, "steps": 3},
            equation={"diffusion": 0.2, "reaction": "u^3"},
            boundary={"all": {"flux": 0}},
            control=[{"shape": "1 - x", "lower": 0, "upper": upper, "start": 0}],
            objective={"target": "t / 2", "alpha": 1e-2},
        )

    problem, seen = oven(1e9), []
    arguments = {"bounds": problem.bounds, "times": problem.times}
    result = solve("aml-value", lambda x: seen.append(x.max()) or problem(x), problem.x0, **arguments)
    assert result.fun == pytest.approx(oven(50).optimum().fun, rel=1e-5)
    assert max(seen) < 100


@pytest.mark.parametrize(("start", "bounds"), [(2e4, (0, 2e5)), (0, (-10, 10)), (1, (0, 100))])
def test_a_plausible_range_is_not_doubted(start, bounds):
    space = control_space([start], [bounds])
    assert space.cautious_scale == space.scale == np.ptp(bounds)


def test_a_wide_range_that_is_real_costs_two_solves():
    def run(**scale):
        return solve(
            "aml-value",
            lambda x: np.sum((x / 1e6 - 0.6) ** 2),
            np.zeros(3),
            bounds=(0, 1e6),
            max_evaluations=5,
            **scale,
        )

    assert run().values[3:].tolist() == run(scale=1e6).values[1:3].tolist()


def test_powells_badly_scaled_function():
    def powell(x):
        return (1e4 * x[0] * x[1] - 1) ** 2 + (np.exp(-x[0]) + np.exp(-x[1]) - 1.0001) ** 2

    assert solve("aml-value", powell, [0, 1], max_evaluations=300).fun < 1e-6


def test_broydens_banded_function_is_followed_past_its_shoulder():
    band = np.tri(20, k=1) - np.tri(20, k=-6) - np.eye(20)

    def broyden(x):
        return np.sum((x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))) ** 2)

    result = solve("aml-value", broyden, -np.ones(20))
    assert result.success
    assert result.fun < scipy.optimize.minimize(broyden, result.x).fun + 1e-4


@pytest.mark.parametrize("seed", range(3))
def test_the_states_of_a_disguised_problem_lead_to_its_optimum(seed):
    problem = Disguised(seed, constrained=True)
    simulator = Simulator(
        lambda x: np.outer([0, 1], problem.root @ ((x - problem.offset) / problem.unit - problem.target)),
        lambda x, states: problem.factor * (problem.constant + states[1] @ states[1]),
    )
    result = solve("aml-state", simulator, problem.offset, **problem.arguments)
    assert result.success
    assert abs(problem.gap(result)) < 1e-4


def test_browns_badly_scaled_function():
    result = solve(
        "aml-value", lambda x: (x[0] - 1e6) ** 2 + (x[1] - 2e-6) ** 2 + (x.prod() - 2) ** 2, [1, 1]
    )
    assert result.success
    # j falls from 1e12 to 0, so this is far within the tolerance. It puts x₂ right to a thousandth.
    assert result.fun < 1e-6


@pytest.mark.parametrize(
    "constraint",
    [
        NonlinearConstraint(lambda x: x @ x, 4, 4),
        NonlinearConstraint(lambda x: x @ x, 4, np.inf, jac=lambda x: 2 * x),
    ],
)
def test_a_start_where_the_constraint_is_flat(constraint):
    result = solve(
        "aml-value", lambda x: np.sum((x - [0.6, 0, 0.8]) ** 2), np.zeros(3), constraints=constraint
    )
    assert result.success
    assert result.fun == pytest.approx(1, abs=1e-5)


def through_scipy(constraint=(), **options):
    method = scipy_method("enopt")
    return scipy.optimize.minimize(
        lambda x: x @ x, [3.0, 0.0], method=method, constraints=constraint, options={"seed": 0} | options
    )


def test_scipys_constraint_types_ignore_case():
    below = {"fun": lambda x, top: top - x.sum(), "args": (4,), "jac": lambda x, top: -np.ones(2)}
    assert through_scipy(below | {"type": "Eq"}).fun == pytest.approx(8)
    assert through_scipy(below | {"type": "INEQ"}).fun == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("constraint", "cause"),
    [
        ({"type": "equality", "fun": sum}, "'eq' or 'ineq', not 'equality'"),
        ({"fun": sum}, "'eq' or 'ineq', not None"),
        ({"type": "eq"}, "needs a function"),
        (LinearConstraint([1, 1], 1, keep_feasible=True), "keep_feasible"),
    ],
)
def test_what_scipy_would_not_do_is_refused(constraint, cause):
    with pytest.raises(ValueError, match=cause):
        through_scipy(constraint)


def test_scipys_usual_options_and_status(capsys):
    assert through_scipy(disp=False, maxiter=None, maxfev=None).status == 0
    assert not capsys.readouterr().out
    result = through_scipy(disp=True, maxfev=2)
    assert result.status == 1
    assert result.message in capsys.readouterr().out


@pytest.mark.parametrize("method", ["enopt", "lbfgsb", "slsqp"])
@pytest.mark.parametrize("seed", range(3))
def test_a_stair_is_not_taken_for_the_bottom(method, seed):
    turn = np.linalg.qr(np.random.default_rng(seed).normal(size=(6, 6)))[0]

    def staircase(x):
        return float(np.floor(50 * np.geomspace(1, 100, 6) @ (turn @ (x - 1)) ** 2 / 100))

    result = solve(method, staircase, np.zeros(6), seed=seed)
    assert not result.success or result.fun <= 1e-2 * result.start_value


@pytest.mark.parametrize("method", ["enopt", "slsqp"])
def test_a_failing_edge_stalls_a_run_and_a_dead_simulator_fails_it(method):
    def bowl(x):
        return float(np.arange(1, 4) @ (x - [0.3, -0.2, -0.7]) ** 2)

    at_edge = solve(method, lambda x: bowl(x) if x.mean() > 0.5 else np.nan, np.ones(3))
    assert (at_edge.reason, "Fence" in at_edge.message) == ("stalled", True)
    licences = iter(range(25))
    dead = solve(method, lambda x: rosen(x) if next(licences, None) is not None else np.nan, np.zeros(3))
    assert (dead.reason, dead.fun < dead.start_value) == ("failed", True)
