"""The loop's decisions as a table of cases, with no simulator."""

from dataclasses import replace

import numpy as np
import pytest

from aml_enopt.core.stopping import Reason, Stop
from aml_enopt.evaluation.evaluator import Point
from aml_enopt.evaluation.space import control_space
from aml_enopt.search.actions import SpotCheck, Step
from aml_enopt.search.decision import decide
from aml_enopt.search.noise import Noise
from aml_enopt.search.planning import StepPlan
from aml_enopt.search.prediction import Proposal
from aml_enopt.search.radius import Trial
from aml_enopt.search.rules import Rules
from aml_enopt.search.run import HandOver
from aml_enopt.search.state import Milestone, SearchState, StepRecord
from aml_enopt.search.surrogate import ModelUncertainty, NoModel, Probe

CENTRE = Point(np.zeros(2), 1.0)
RULES = Rules(
    tolerance=1e-6, first_radius=0.1, poor_steps_before_probe=2, spot_checks=4, fallback="aml-value"
)
# j has fallen from 2 to 1, so a decrease of 1e-6 is negligible.
STATE = SearchState(
    rules=RULES,
    start_value=2.0,
    centre=CENTRE,
    radius=0.1,
    space=control_space([0.0, 0.0], [(-1, 1)] * 2),
    limits=None,
    iteration=5,
    tried=10,
    last_gain=Milestone(5, 10, CENTRE),
)


def outcome(predicted, remaining=None, *, overlooked=0.0, credible=True, **changes):
    uncertainty = ModelUncertainty(overlooked, credible, lambda: Probe(np.ones((1, 2))))
    remaining = predicted if remaining is None else remaining
    plan = StepPlan(None, None, predicted, attainable=predicted, remaining=remaining, uncertainty=uncertainty)
    action = decide(replace(STATE, **changes).after_estimate(remaining if credible else np.inf), plan)
    return action.reason if isinstance(action, Stop) else type(action)


NO_FALLBACK = replace(RULES, fallback=None)
CASES = {
    "a gain in sight": (outcome(0.1), Step),
    "one poor step": (outcome(0.1, poor_steps=1), Step),
    "two poor steps": (outcome(0.1, poor_steps=2), Probe),
    "two poor steps, and probed since": (outcome(0.1, poor_steps=2, probe_rounds=1), Step),
    "two poor steps in wide rounds": (outcome(0.1, poor_steps=2, rules=replace(RULES, batch=8)), Step),
    "more overlooked than in sight": (outcome(0.1, overlooked=0.2), Probe),
    "no gain in sight, unchecked": (outcome(1e-8, np.inf), SpotCheck),
    "no gain in sight, checks used up": (outcome(1e-8, 1e-3, probe_rounds=4), Step),
    "no gain in sight, checked": (outcome(1e-8, 1e-7), Reason.CONVERGED),
    "checked, but the solves contradict it": (outcome(1e-8, 1e-7, credible=False), SpotCheck),
    "not confirmed often enough": (outcome(1e-8, rules=replace(RULES, spot_checks=0, confirmations=3)), Step),
    "long idle with much left": (outcome(0.1, tried=50), HandOver),
    "long idle with little left": (outcome(1e-5, tried=50), Reason.STALLED),
    "long idle with no fallback": (outcome(0.1, tried=50, rules=NO_FALLBACK), Reason.STALLED),
    "long idle beside failures": (outcome(0.1, tried=50, plane=np.ones(2)), Reason.STALLED),
    "long idle in noise": (outcome(5e-3, tried=50, noise=Noise(1e-3)), Reason.CONVERGED),
    "long idle in noise near the tolerance": (outcome(2e-6, tried=50, noise=Noise(4e-7)), Reason.CONVERGED),
    "long idle in noise that hides much": (outcome(0.5, tried=50, noise=Noise(0.1)), HandOver),
    "nearly all steps poor": (outcome(0.1, recent_steps=(StepRecord(True, 0.1),) * 12), HandOver),
}


@pytest.mark.parametrize("case", CASES)
def test_the_decision(case):
    found, expected = CASES[case]
    assert found == expected


def test_without_a_model_another_method_goes_on_or_the_run_ends():
    assert isinstance(decide(STATE, NoModel("a cause")), HandOver)
    stop = decide(replace(STATE, rules=NO_FALLBACK), NoModel("a cause", Reason.FAILED))
    assert (stop.reason, stop.message) == (Reason.FAILED, "a cause")


@pytest.mark.parametrize(
    ("ratio", "radius", "moves"),
    [(1.0, 0.8, True), (0.8, 0.2, True), (0.5, 0.1, True), (0.1, 0.06, True), (-1.0, 0.06, False)],
)
def test_the_radius_and_the_centre_after_a_step(ratio, radius, moves):
    point = Point(np.array([0.2, 0.0]), 1 - 0.1 * ratio)
    trial = Trial(CENTRE, Proposal(point.x, 0.1, 1.0), point, 0.1, ratio)
    after = STATE.after_step(trial)
    assert after.radius == pytest.approx(radius)
    assert after.centre is (point if moves else CENTRE)
    assert (after.new_solves, STATE.new_solves) == ((point,), ())


@pytest.mark.parametrize(
    ("error", "gradient_error", "leaves"), [(0.1, 0.001, False), (1.0, 0.9, False), (1.0, 0.001, True)]
)
def test_a_step_leaves_the_data_if_its_error_is_large_and_not_linear(error, gradient_error, leaves):
    assert StepPlan(None, None, 0.1, error, gradient_error).leaves_the_data == leaves
