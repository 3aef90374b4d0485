"""From a fitted model to a proposed step, and to an estimate of the decrease that remains."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from aml_enopt.core.arrays import Array
from aml_enopt.search import constants
from aml_enopt.search.spot_checks import overlooked_decrease
from aml_enopt.search.state import SearchState
from aml_enopt.search.subproblem import SubproblemSolution
from aml_enopt.search.surrogate import LocalModel, ModelUncertainty, NoModel, Probe


@dataclass(frozen=True, eq=False)
class StepPlan:
    """What a model proposes. All decreases are those of the merit.

    Attributes:
        solution: The model's minimiser in the trust region.
        predicted_reduction: What that gains.
        error, gradient_error: The standard deviation of that prediction, and its part that is linear.
        attainable: The predicted reduction beyond the trust region, where that is known and larger.
        remaining: That, plus the decrease which the model may have overlooked.
    """

    model: LocalModel
    solution: SubproblemSolution
    predicted_reduction: float
    error: float = 0.0
    gradient_error: float = 0.0
    attainable: float = 0.0
    remaining: float = math.inf
    uncertainty: ModelUncertainty = field(default_factory=ModelUncertainty)

    @property
    def leaves_the_data(self) -> bool:
        """Whether its error far outweighs its gain, and would fall faster than that with a shorter step."""
        return self.error > constants.DEVIATIONS * max(self.predicted_reduction, self.gradient_error)


def plan_step(
    model: LocalModel | Probe | NoModel, state: SearchState
) -> tuple[StepPlan | Probe | NoModel, SearchState]:
    """The plan, and the state with the radius, penalty and noise that go with it. No model gives no plan."""
    state = replace(state, new_solves=(), new_single_solves=())
    if isinstance(model, Probe | NoModel):
        return model, state
    noise = replace(state.noise, fitted=model.noise)
    state = replace(state, noise=noise, variation=model.variation)
    plan = _propose(model, state)
    for _ in range(constants.MOST_HALVINGS):
        if not (plan.leaves_the_data and plan.error > state.negligible):
            break
        state = replace(state, radius=state.radius * plan.solution.relative_length / 2)
        plan = _propose(model, state)
    state = replace(state, penalty=state.penalty.steered(state.centre, plan.solution))
    plan = _with_remaining_decrease(plan, state)
    can_succeed = plan.uncertainty.credible and state.centre.violation.kept
    return plan, state.after_estimate(plan.remaining if can_succeed else math.inf)


def steps_beside(plan: StepPlan, state: SearchState) -> Array:
    """What fills a step's round: the minimisers in other boxes, and probes around the step's end.

    The probes lie where the centre is likeliest to be next, so the next fit knows its gradient.
    """
    solution, room = plan.solution, state.rules.batch - 1
    last_was_good = state.last_trial is None or state.last_trial.ratio > constants.GOOD_RATIO
    may_go_further = solution.is_on_boundary and last_was_good
    factors = [factor for factor in constants.OTHER_RADII if factor < 1 or may_go_further]
    length = state.radius * solution.relative_length
    regions = (replace(state.region, radius=factor * length) for factor in factors[: (room + 1) // 2])
    steps = [plan.model.minimise(region).step for region in regions]
    if plan.uncertainty.probes is not None and len(steps) < room:
        steps += list(solution.step + plan.uncertainty.probes().steps[: room - len(steps)])
    return np.reshape(steps, (-1, solution.step.size))


def _propose(model: LocalModel, state: SearchState) -> StepPlan:
    solution = model.minimise(state.region)
    error, short_error = model.errors(
        np.outer([1.0, constants.SHORT_SHARE], solution.step), solution
    ).tolist()
    return StepPlan(model, solution, _reduction(solution, state), error, short_error / constants.SHORT_SHARE)


def _reduction(solution: SubproblemSolution, state: SearchState) -> float:
    return state.penalty.steered(state.centre, solution).predicted_reduction(state.centre, solution)


def _with_remaining_decrease(plan: StepPlan, state: SearchState) -> StepPlan:
    model, solution, attainable = plan.model, plan.solution, plan.predicted_reduction
    near_the_noise = constants.NOISE_LEVELS_AT_STANDSTILL * state.noise.level
    expects_gain = attainable > max(state.negligible, near_the_noise)
    held_back = solution.is_on_boundary or state.plane is not None
    if held_back and not (state.rules.has_slow_subproblem and expects_gain):
        solution = model.minimise(state.wide_region)
        beyond = _reduction(solution, state)
        if state.is_noisy:
            # A model that is fitted to noise sees gains far away, but within its own error.
            beyond -= constants.DEVIATIONS * float(model.errors(solution.step[None], solution)[0])
        attainable = max(attainable, beyond)
    uncertainty = model.uncertainty(solution, attainable, state.negligible)
    overlooked = uncertainty.overlooked
    if state.rules.spot_checks:
        is_settled = plan.predicted_reduction <= state.negligible
        overlooked = overlooked_decrease(state.overlooked_samples) if is_settled else 0.0
    return replace(plan, attainable=attainable, remaining=attainable + overlooked, uncertainty=uncertainty)
