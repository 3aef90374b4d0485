import numpy as np
import pytest
from pymor.algorithms.timestepping import ImplicitMidpointTimeStepper
from pymor.models.basic import InstationaryModel
from pymor.models.examples import heat_equation_1d_example
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import GenericParameterFunctional
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pde_models import CrankNicolsonTimeStepper

ONE = NumpyMatrixOperator(np.eye(1))


def of_time(function):
    return ONE * GenericParameterFunctional(lambda mu: function(mu["t"][0]), {"t": 1})


def test_second_order_with_an_operator_and_a_load_that_depend_on_time():
    """u = cos t solves u′ + t u = t cos t − sin t."""
    operator, rhs = of_time(lambda t: t), of_time(lambda t: t * np.cos(t) - np.sin(t))

    def error(steps):
        model = InstationaryModel(2, ONE, operator, rhs, time_stepper=CrankNicolsonTimeStepper(steps))
        return np.abs(model.solve().to_numpy()[0] - np.cos(np.linspace(0, 2, steps + 1))).max()

    assert np.log2(error(20) / error(40)) == pytest.approx(2, abs=0.02)


def test_it_equals_the_midpoint_rule_on_a_pymor_example_with_a_steady_load():
    model = heat_equation_1d_example(diameter=0.1)
    ours, theirs = (
        model.with_(time_stepper=stepper(12), num_values=5).solve(0.3).to_numpy()
        for stepper in (CrankNicolsonTimeStepper, ImplicitMidpointTimeStepper)
    )
    assert ours.shape[1] == 5
    assert ours == pytest.approx(theirs, abs=1e-12)


def test_stepping_back_undoes_stepping_forward():
    stepper, start = CrankNicolsonTimeStepper(4), NumpyVectorSpace.from_numpy(np.array([3.0]))
    end = stepper.solve(0, 1, start, ONE)[-1]
    assert end.to_numpy().item() == pytest.approx(3 * (7 / 9) ** 4)
    assert stepper.solve(1, 0, end, ONE)[-1].to_numpy().item() == pytest.approx(3)
