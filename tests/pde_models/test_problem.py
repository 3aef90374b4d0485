"""The interface that optimisers rely on."""

import pickle
import subprocess
import sys

import numpy as np
import pytest

from pde_models import ProblemError, SolveError, load_problem


@pytest.fixture(params=[True, False], ids=["steady", "changing"])
def solved(request, everything, controls_near_start):
    problem = everything(steady=request.param)
    (x,) = controls_near_start(problem, 1)
    return problem, x, *problem.simulate([x], states=True)[0]


def test_the_cost_of_a_true_trajectory_is_j(solved):
    problem, x, value, states = solved
    assert problem.cost(x, states) == value == problem(x)


def test_residuals_square_to_the_cost_of_any_states(solved):
    problem, x, _, states = solved
    other = np.random.default_rng(0).standard_normal(states.shape)
    assert np.sum(problem.residuals(x, other) ** 2) / 2 == pytest.approx(problem.cost(x, other), rel=1e-11)


@pytest.mark.parametrize("rank", [0, 1, 5])
def test_the_restricted_cost_is_the_cost_on_its_subspace(solved, rank):
    problem, x, _, states = solved
    rng = np.random.default_rng(rank)
    basis = rng.standard_normal((rank, states.shape[1]))
    z, dz = rng.standard_normal((2, len(states), rank))
    dx = rng.standard_normal(len(x))
    value, by_x, by_z = problem.restrict_cost(states, basis)(x, z)

    def cost(h):
        return problem.cost(x + h * dx, states + (z + h * dz) @ basis)

    assert value == pytest.approx(cost(0), rel=1e-12)
    # Central differences are exact for a quadratic.
    assert by_x @ dx + np.vdot(by_z, dz) == pytest.approx((cost(1) - cost(-1)) / 2, rel=1e-10)


def test_callers_cannot_change_a_problem_through_its_arrays(small):
    problem = small(control=[{"lower": -1, "upper": 5}])
    value, best = problem(problem.x0), problem.optimum().x.copy()
    for array in (
        problem.x0,
        problem.bounds.lb,
        problem.optimum().x,
        problem.state_product.data,
        problem.times,
    ):
        array += 1
    assert problem(problem.x0) == value
    assert np.array_equal(problem.optimum().x, best)
    assert set(problem.bounds.lb) == {-1}


def test_wrong_shapes_are_refused(small):
    problem = small()
    with pytest.raises(ProblemError, match="x must have 9 values"):
        problem(np.zeros(8))
    with pytest.raises(ProblemError, match=r"shape \(count, 9\)"):
        problem.evaluate(np.zeros(9))
    with pytest.raises(ProblemError, match=r"states must have the shape \(9, 11\)"):
        problem.cost(problem.x0, np.zeros((11, 9)))
    with pytest.raises(ProblemError, match=r"basis must have the shape \(r, 11\)"):
        problem.restrict_cost(np.zeros((9, 11)), np.zeros((11, 2)))


def test_an_empty_batch_gives_no_values(small):
    assert small().evaluate([]).shape == small().evaluate(np.empty((0, 9))).shape == (0,)


def test_a_control_that_is_not_finite_fails_only_its_row(small):
    problem = small()
    batch = np.zeros((3, 9))
    batch[1, 4], batch[2, 2] = np.nan, 1e200
    first, second, third = problem.simulate(batch)
    assert first == (pytest.approx(0.5), None)
    assert "t = 0.5: the control is not finite" in str(second)
    assert "overflows" in str(third)
    with pytest.raises(SolveError):
        problem(batch[1])


def test_a_pickle_is_small_and_is_built_once_in_a_process():
    problem = load_problem("heaters", {"time.steps": 5})
    value = problem(problem.x0)
    message = pickle.dumps(problem)
    assert len(message) < 4000
    assert pickle.loads(message) is pickle.loads(message)
    assert pickle.loads(message)(problem.x0) == value


def test_a_problem_with_lambdas_pickles(small):
    problem = small(equation={"diffusion": lambda x: 1 + x, "reaction": lambda u: u**3, "initial": 2})
    copy = pickle.loads(pickle.dumps(problem))
    assert (copy(copy.x0), copy.fingerprint) == (problem(problem.x0), problem.fingerprint)


def test_the_library_is_silent_and_leaves_random_state_alone():
    script = """
import numpy as np, sys
before = np.random.get_state()[1].copy()
from pde_models import load_problem
problem = load_problem("front", {"domain.intervals": 4, "time.steps": 20})
problem.solve(problem.x0), problem.value_and_gradient(problem.x0), problem.warnings()
assert (np.random.get_state()[1] == before).all() and "torch" not in sys.modules
"""
    finished = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (finished.returncode, finished.stdout, finished.stderr) == (0, "", "")
