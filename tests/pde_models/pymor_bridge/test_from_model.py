import pickle

import numpy as np
import pytest
from pymor.analyticalproblems.functions import ExpressionFunction
from pymor.models.examples import heat_equation_1d_example, heat_equation_example
from pymor.operators.constructions import LinearInputOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ExpressionParameterFunctional

from pde_models import ProblemError, problem_from_model, write_vtk


@pytest.fixture(scope="module")
def rod():
    """pyMOR's own example, with its ambient temperature as the input."""
    model = heat_equation_1d_example(diameter=0.1, nt=6)
    return model.with_(rhs=LinearInputOperator(model.rhs))


def control(model, **settings):
    return problem_from_model(model, **({"target": 1, "product": "l2", "alpha": 0.01, "mu": 0.5} | settings))


def test_a_pymor_example_keeps_its_own_trajectory():
    model = heat_equation_example(grid_intervals=8, nt=10)
    heater = NumpyMatrixOperator(model.l2_0_product.matrix @ np.ones((model.order, 1)))
    model = model.with_(rhs=model.rhs + LinearInputOperator(heater))
    problem = control(model, mu={"top": 3})
    assert "as matrices" in problem.describe()
    x = 5 * problem.times
    own = model.solve({"top": 3}, input=ExpressionFunction("[5 * x[0]]")).to_numpy().T
    assert problem.simulate([x], states=True)[0][1] == pytest.approx(own, abs=1e-10)
    assert pytest.approx(own, abs=1e-10) == problem.solve(x).to_numpy().T


@pytest.mark.parametrize("name", ["linear", "nonlinear"])
def test_a_problem_comes_back_from_its_own_model(small, name):
    nonlinear = name == "nonlinear"
    original = small(
        equation={"diffusion": "1 + t", "initial": "x", "reaction": "u^3" if nonlinear else None},
        boundary={"left": {"value": "t"}, "right": {"flux": 1}},
        control=[{"acts": "reaction" if nonlinear else "source", "lower": -1, "upper": 2}],
        objective={"target": "x * t", "alpha": 0.01, "terminal_weight": 2},
    )
    again = problem_from_model(
        original.model, target=original.drawing.target, product="l2", alpha=0.01, terminal_weight=2
    )
    assert ("solved by pyMOR" in again.describe()) == nonlinear
    x = np.linspace(-1, 2, 9)
    for ours, expected in zip(again.value_and_gradient(x), original.value_and_gradient(x), strict=True):
        assert ours == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    ("factor", "as_matrices"),
    [("2 * input[0] + t[0]", True), ("input[0] ** 2", False), ("input[0] * (1 + t[0])", False)],
)
def test_the_way_that_the_input_enters_is_found_out(rod, taylor_order, factor, as_matrices):
    parameters = {"input": 1, "t": 1} if "t[0])" in factor or as_matrices else {"input": 1}
    problem = control(rod.with_(rhs=rod.rhs.B * ExpressionParameterFunctional(factor, parameters)))
    assert ("as matrices" in problem.describe()) == as_matrices
    x = np.linspace(1, 2, 7)
    assert problem(x) == pytest.approx(problem.cost(x, problem.solve(x).to_numpy().T), rel=1e-10)
    assert taylor_order(problem, x) == pytest.approx(2, abs=0.02)
    copy = pickle.loads(pickle.dumps(problem))
    assert (copy(x), copy.fingerprint) == (pytest.approx(problem(x)), problem.fingerprint)
    assert len(copy.solve(x)) == 7


def test_every_form_of_target_and_product_means_the_same(rod):
    ones, matrix = np.ones(rod.order), rod.l2_product.assemble().matrix
    targets = [
        ones,
        np.ones((7, rod.order)),
        rod.solution_space.ones(),
        rod.solution_space.ones(7),
        lambda t: ones,
    ]
    problems = [control(rod, target=target) for target in targets]
    problems += [control(rod, product=product) for product in (rod.l2_product, matrix, matrix.toarray())]
    assert [problem(np.ones(7)) for problem in problems] == pytest.approx([control(rod)(np.ones(7))] * 8)


def test_a_singular_product_has_residuals_and_is_not_the_state_product(rod):
    problem = control(rod, product="h1_semi", target=np.linspace(0, 1, rod.order), control_product=[[3]])
    x = np.ones(7)
    ((value, states),) = problem.simulate([x], states=True)
    assert np.sum(problem.residuals(x, states) ** 2) / 2 == pytest.approx(value, rel=1e-9)
    assert problem.state_product.sum() == pytest.approx(1)


def test_the_fingerprint_follows_the_parameters(rod):
    assert control(rod).fingerprint == control(rod).fingerprint != control(rod, mu=0.6).fingerprint


def test_a_nonlinear_operator_needs_a_jacobian(rod):
    class Opaque(Operator):
        linear, source, range = False, rod.solution_space, rod.solution_space

        def apply(self, U, mu=None):
            return U * 0

    with pytest.raises(ProblemError, match="jacobian"):
        control(rod.with_(operator=rod.operator + Opaque()))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"product": "l3"}, "product: unknown choice 'l3'"),
        ({"product": np.eye(3)}, "product: must have the shape"),
        ({"product": np.triu(np.ones((11, 11)))}, "symmetric"),
        ({"target": np.ones(4)}, r"target: must be a number or have the shape \(11,\)"),
        ({"target": lambda t: np.inf}, "target: must be finite"),
        ({"mu": None}, "mu: is needed, with values for diffusion"),
        ({"mu": {"diffusion": "1"}}, "not text"),
        ({"mu": [1, 2]}, "mu: "),
        ({"alpha": -1}, "alpha: must be zero or positive"),
        ({"lower": 2, "upper": 1}, "no value lies between"),
        ({"upper": [1, 2]}, "upper: must be a number or have the shape"),
        ({"steps": 10**9}, "exceed the limit"),
        ({"control_names": ["a", "b"]}, "control_names"),
        ({"nodes": np.zeros(11), "cells": [[0, 11]]}, "cells: must have"),
    ],
)
def test_bad_arguments_are_refused(rod, settings, message):
    with pytest.raises(ProblemError, match=message):
        control(rod, **settings)


def test_a_model_needs_an_input_and_vtk_needs_a_mesh(rod, tmp_path):
    with pytest.raises(ProblemError, match="has no input"):
        control(rod.with_(rhs=None))
    with pytest.raises(ProblemError, match="VTK needs a mesh"):
        write_vtk(control(rod), np.zeros(7), tmp_path)
