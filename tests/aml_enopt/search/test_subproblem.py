"""The subproblem solver, against closed forms and SciPy."""

import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen, rosen_der

from aml_enopt.core.limits import LimitValues
from aml_enopt.evaluation.space import control_space
from aml_enopt.scenarios.risk import CVaR, MeanStd, risk_value
from aml_enopt.search.prediction import Prediction
from aml_enopt.search.region import Region
from aml_enopt.search.subproblem import solve_subproblem


def box(size, radius=10.0, bounds=None, constraints=None, start=0.0, **more):
    space = control_space(np.full(size, start), bounds, scale=1.0, constraints=constraints)
    return Region(space, space.start, radius, **more)


def quadratic(hessian, gradient, limits=None, jacobian=None):
    def model(s):
        objective = np.atleast_1d(gradient @ s + s @ hessian @ s / 2), lambda: gradient + hessian @ s
        return (
            Prediction(*objective, limits(s), lambda rows: jacobian(s, rows))
            if limits
            else Prediction(*objective)
        )

    return model


def linear_limits(matrix, lower, upper):
    sides = [np.broadcast_to(side, len(matrix)) for side in (lower, upper)]
    return {"limits": lambda s: LimitValues(matrix @ s, *sides), "jacobian": lambda s, rows: matrix[rows]}


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_an_ill_conditioned_quadratic_takes_one_programme(seed, unit):
    rng = np.random.default_rng(seed)
    root = np.geomspace(1, 1e-6, 30)[:, None] * np.linalg.qr(rng.normal(size=(30, 30)))[0]
    target, hessian = root @ rng.normal(size=30), unit * root.T @ root
    lower, upper = -rng.uniform(size=30) * (rng.random(30) < 0.7), rng.uniform(size=30)
    model = quadratic(hessian, -unit * root.T @ target)
    found = solve_subproblem(model, box(30, bounds=(lower, upper)), hessian=hessian, exact=True)
    reference = optimize.lsq_linear(root, target, (lower, upper), "bvls", tol=1e-15)
    assert found.iterations == 1
    assert np.all((lower <= found.x) & (found.x <= upper))
    assert np.sum((root @ found.x - target) ** 2) / 2 <= reference.cost + 1e-8 * target @ target


def test_a_learned_hessian_saves_gradients_and_undefined_values_are_avoided():
    def model(s):
        return Prediction(np.array([np.nan if s.max() > 1.1 else rosen(s)]), lambda: rosen_der(s))

    assert solve_subproblem(model, box(5), share=1e-10).x == pytest.approx(np.ones(5), abs=1e-4)
    hessian = np.diag(np.geomspace(1, 1e-4, 12))
    first = solve_subproblem(quadratic(hessian, hessian.diagonal()), box(12), share=1e-10)
    cold, warm = (
        solve_subproblem(quadratic(hessian, -hessian.diagonal()), box(12), previous=previous, share=1e-6)
        for previous in (None, first)
    )
    assert warm.iterations < cold.iterations / 3
    assert warm.decrease == pytest.approx(np.trace(hessian) / 2, rel=1e-4)


def test_redundant_equalities_a_ball_and_the_plane_are_kept():
    sums = np.array([[1.0, 1, 0, 0], [0, 0, 1, 1], [1, 1, 1, 1]]) / 3
    model = quadratic(np.eye(4), -np.array([1.0, 2, 3, 5]))
    for totals in (LinearConstraint(sums, 0, 0), NonlinearConstraint(sums.dot, 0, 0)):
        assert solve_subproblem(model, box(4, constraints=totals)).x == pytest.approx([-0.5, 0.5, -1, 1])
    ball = solve_subproblem(model, box(4, constraints=NonlinearConstraint(lambda x: x @ x, 0, 1)), share=1e-9)
    assert ball.x @ ball.x <= 1
    assert ball.x == pytest.approx(np.array([1, 2, 3, 5]) / np.sqrt(39), abs=1e-4)
    assert solve_subproblem(model, box(4, plane=np.array([0, 0, 0, 0.5]))).x == pytest.approx(
        [1, 2, 3, 2], abs=1e-4
    )


def test_few_rows_of_very_many_limits_are_differentiated():
    angles = np.linspace(0, 2 * np.pi, 200_000)
    matrix, asked = np.column_stack([np.cos(angles), np.sin(angles)]), []
    parts = linear_limits(matrix, -np.inf, 1.0)
    model = quadratic(
        np.eye(2), -np.array([3.0, 4]), parts["limits"], lambda s, r: asked.extend(r) or matrix[r]
    )
    found = solve_subproblem(model, box(2))
    assert found.x == pytest.approx([0.6, 0.8], abs=1e-3)
    assert found.violation < 1e-6
    assert found.multipliers.sum() == pytest.approx(4, rel=1e-3)
    assert len(asked) < 5000


def test_a_broken_limit_is_mended_as_far_as_the_region_allows():
    model = quadratic(
        np.eye(2), np.array([0.0, -0.1]), **linear_limits(np.array([[1.0, 0], [2, 0]]), [2, 4], [2, 4])
    )
    whole, part = (solve_subproblem(model, box(2, radius)) for radius in (5, 1))
    assert whole.x == pytest.approx([2, 0.1], abs=1e-5)
    assert (whole.decrease, whole.violation) == pytest.approx((-1.995, 0), abs=1e-7)
    assert 0.7 < part.x[0] <= 1
    assert part.x[1] == pytest.approx(0.1, abs=1e-4)
    assert part.violation == pytest.approx(4 - 2 * part.x[0])


def test_a_linear_value_on_a_curved_equality():
    def circle(s):
        return LimitValues(np.array([(s - 0.3) @ (s - 0.3)]), np.ones(1), np.ones(1))

    model = quadratic(np.zeros((3, 3)), np.array([1.0, 2, -2]), circle, lambda s, rows: 2 * (s - 0.3)[None])
    found = solve_subproblem(model, box(3), share=1e-8)
    assert found.x == pytest.approx(0.3 - np.array([1, 2, -2]) / 3, abs=1e-4)
    assert found.multipliers == pytest.approx([1.5], rel=1e-3)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("risk", [CVaR(0.7), CVaR(0.99), MeanStd(1.0)], ids=str)
def test_a_risk_measure_reaches_scipys_minimum(risk, seed):
    rng = np.random.default_rng(seed)
    centres, weights = rng.normal(size=(12, 4)) + 1, rng.dirichlet(np.full(12, 5))

    def values(s):
        return np.sum((s - centres) ** 2, axis=1)

    found = solve_subproblem(
        lambda s: Prediction(values(s), lambda: 2 * (s - centres)), box(4), risk, weights, share=1e-9
    )
    if isinstance(risk, CVaR):
        reference = optimize.minimize(
            lambda z: z[4] + weights @ z[5:] / (1 - risk.level),
            np.zeros(17),
            method="SLSQP",
            bounds=[(None, None)] * 5 + [(0, None)] * 12,
            constraints={"type": "ineq", "fun": lambda z: z[5:] + z[4] - values(z[:4])},
            tol=1e-12,
        )
    else:
        reference = optimize.minimize(lambda s: risk_value(risk, values(s), weights), np.zeros(4))
    assert risk_value(risk, values(found.x), weights) == pytest.approx(reference.fun, rel=1e-6)
    assert found.shares @ (found.x - centres) == pytest.approx(0, abs=1e-3)


def test_probes_have_the_inverse_hessian_as_covariance_and_spare_what_is_active():
    hessian, rng = np.diag([1.0, 100, 1, 1, 1]), np.random.default_rng(0)
    region = box(5, bounds=(-9, [9, 9, 0, 9, 9]), constraints=LinearConstraint([0, 0, 0, 1, 1], 0, 0))
    model = quadratic(hessian, np.array([1e-4, 0, -1, 0, 0]))
    draws = solve_subproblem(model, region, hessian=hessian, exact=True).directions(4000, rng)
    assert draws.var(axis=0) == pytest.approx([1, 0.01, 0, 0.5, 0.5], rel=0.1, abs=1e-3)
    assert np.abs(draws[:, 3] + draws[:, 4]).max() < 1e-3


def test_many_controls_in_a_box_need_no_dense_matrix():
    curvatures, rng = np.repeat([1.0, 100], 2000), np.random.default_rng(0)
    target = rng.normal(size=4000)

    def model(s):
        return Prediction(np.array([curvatures @ (s - target) ** 2 / 2]), lambda: curvatures * (s - target))

    found = solve_subproblem(model, box(4000, 2.0), share=1e-12)
    assert found.hessian is None
    assert found.x == pytest.approx(np.clip(target, -2, 2), abs=1e-2)
    draws = found.directions(5, rng)
    assert draws[:, np.abs(target) < 1.9].all()
    assert not draws[:, np.abs(target) > 2.1].any()


def test_rounding_in_the_model_is_not_taken_for_curvature():
    def model(step):
        """Near its minimum, where errors of 1e-9 in the values make only the shortest steps seem to gain."""
        is_tiny = 0 < np.abs(step).max() < 1e-12
        error = -1e-9 if is_tiny else 1e-9 * step.any()
        return Prediction(np.array([step @ step / 2 + error]), lambda: step + 1e-6 * (not is_tiny))

    found = solve_subproblem(model, box(2), hessian=np.eye(2))
    assert found.hessian == pytest.approx(np.eye(2))
