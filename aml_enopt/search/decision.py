"""The one place that decides what a trust-region search does next: step, probe, stop or hand over."""

from statistics import median

from aml_enopt.core.stopping import Reason, Stop
from aml_enopt.search import constants
from aml_enopt.search.actions import Action, Ending, SpotCheck, Step
from aml_enopt.search.planning import StepPlan
from aml_enopt.search.run import HandOver
from aml_enopt.search.state import SearchState
from aml_enopt.search.surrogate import NoModel, Probe

STALLED = (
    "The steps stopped gaining before the model was satisfied. The objective may have a kink or "
    "a jump here; otherwise start again from the result."
)


def decide(state: SearchState, plan: StepPlan | Probe | NoModel) -> Action:
    """The next action, for a model's plan or for what a surrogate gave in place of a model."""
    if isinstance(plan, Probe):
        return plan
    if isinstance(plan, NoModel):
        return _handed_over(state, plan.cause) or Stop(plan.reason, plan.cause)
    if success := _success(state, plan):
        return success
    trouble = plan.uncertainty.trouble
    if trouble and not plan.predicted_reduction and (ending := _handed_over(state, trouble)):
        return ending
    if _has_stalled(state):
        is_promising = _much_is_left(state, plan.remaining) or not plan.uncertainty.credible
        ending = _handed_over(state, trouble or "its steps stalled") if is_promising else None
        return ending or _stall(state, plan)
    if _keeps_failing(state) and (ending := _handed_over(state, "nearly all of its last steps were poor")):
        return ending
    expects_no_gain = plan.predicted_reduction <= state.negligible and state.centre.violation.kept
    if expects_no_gain and state.probe_rounds < state.rules.spot_checks:
        return SpotCheck(plan)
    if _needs_data(state, plan) and plan.uncertainty.probes is not None:
        return plan.uncertainty.probes()
    return Step(plan)


def _success(state: SearchState, plan: StepPlan) -> Stop | None:
    """Success needs a credible model's word that little remains, borne out by the solves that follow."""
    if not (state.centre.violation.kept and plan.uncertainty.credible):
        return None
    remaining = plan.remaining
    if remaining <= state.negligible and (_is_stuck(state) or _is_confirmed(state, remaining)):
        limit = "noise in the objective" if state.is_noisy else "tolerance"
        message = f"The decrease that remains, about {remaining:.1e}, is within the {limit}."
        return Stop(Reason.CONVERGED, message, remaining)
    # Noise that hides a good share of the decrease cannot vouch for an optimum.
    hidden = min(
        constants.NOISE_LEVELS_AT_STANDSTILL * state.noise.level,
        constants.MOST_HIDDEN * state.decrease_so_far,
    )
    near_the_noise = hidden > state.tolerated and remaining <= hidden
    waited = state.tried > state.last_gain.tried + state.rules.patience_in_noise
    if near_the_noise and (waited or _has_stalled(state)):
        return Stop(Reason.CONVERGED, "Further progress is lost in the noise.", remaining)
    return None


def _is_confirmed(state: SearchState, remaining: float) -> bool:
    rules = state.rules
    if len(state.confirmations) < rules.confirmations:
        return False
    settled = max(constants.SETTLED * abs(state.centre.value), rules.tolerance * state.negligible)
    if remaining <= rules.tolerance * settled and not state.is_noisy:
        return True
    # Noise hides a slow descent, and after a fall of many orders the tolerance can be met before
    # j has a correct digit. Both call for a longer watch.
    since = state.confirmations[0].tried
    return state.tried >= since + max(rules.least_watch, constants.LONG_WATCH * since)


def _is_stuck(state: SearchState) -> bool:
    """Whether no further step can be taken."""
    return (
        state.radius < constants.SMALLEST_RADIUS
        or state.idle_steps >= constants.MOST_IDLE_ITERATIONS
        or state.futile_steps >= constants.FUTILE_STEPS
    )


def _has_stalled(state: SearchState) -> bool:
    last_gain = state.last_gain.tried
    patience = max(state.rules.patience, state.rules.patience_share * last_gain)
    return _is_stuck(state) or state.tried > last_gain + patience


def _stall(state: SearchState, plan: StepPlan) -> Stop:
    if state.centre.violation.kept:
        return Stop(Reason.STALLED, STALLED, plan.remaining)
    return Stop(Reason.STALLED, "No step from here breaks the limits less.")


def _keeps_failing(state: SearchState) -> bool:
    steps = state.recent_steps
    if sum(step.poor for step in steps) < constants.TOO_MANY_POOR_STEPS:
        return False
    return _much_is_left(state, median(step.predicted_reduction for step in steps))


def _much_is_left(state: SearchState, remaining: float) -> bool:
    return remaining > constants.WORTH_HANDING_OVER * max(state.decrease_so_far, state.first_change)


def _handed_over(state: SearchState, cause: str) -> Ending | None:
    """Another method would do no better where broken limits or failing solves are what holds a run up."""
    fallback = state.rules.fallback
    is_hindered = state.iteration > 0 and (state.plane is not None or not state.centre.violation.kept)
    if fallback is None or is_hindered:
        return None
    why = f"The states did not help to predict j ({cause}), so {fallback} went on with the values."
    return HandOver(fallback, why)


def _needs_data(state: SearchState, plan: StepPlan) -> bool:
    """One round of probes comes before a step, if the model knows too little or its steps were poor."""
    knows_too_little = plan.uncertainty.overlooked > plan.attainable
    was_poor = state.poor_steps >= state.rules.poor_steps_before_probe
    steps_bring_probes = state.rules.batch > 1
    return state.probe_rounds == 0 and not steps_bring_probes and (knows_too_little or was_poor)
