"""The box trust-region loop that `aml-state`, `aml-value` and `reduced-basis` share.

A surrogate fits, `plan_step` minimises, `decide` chooses, and this module alone solves.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from aml_enopt.core.arrays import Array
from aml_enopt.core.result import Iteration
from aml_enopt.core.stopping import Reason, Stop
from aml_enopt.core.threads import single_threaded
from aml_enopt.evaluation.archive import Point, SingleSolve
from aml_enopt.evaluation.simulation import Task
from aml_enopt.search import constants
from aml_enopt.search.actions import Ending, SpotCheck, Step
from aml_enopt.search.decision import decide
from aml_enopt.search.failing import FailingRegion
from aml_enopt.search.limits import ScaledLimits
from aml_enopt.search.noise import Noise
from aml_enopt.search.planning import StepPlan, plan_step, steps_beside
from aml_enopt.search.radius import Trial
from aml_enopt.search.rules import Rules
from aml_enopt.search.run import HandOver, Run
from aml_enopt.search.scaling import Scaling
from aml_enopt.search.spot_checks import draw_checks, overlooked_by_miss
from aml_enopt.search.state import Milestone, SearchState
from aml_enopt.search.surrogate import NoModel, Probe, Surrogate
from aml_enopt.search.verification import Evidence, Verification

# An earlier run's start and first probes.
_FIRST_SOLVES = 4


class TrustRegion:
    """Runs a search from a solved `start`, and carries out its actions."""

    def __init__(self, run: Run, rules: Rules, surrogate: Surrogate) -> None:
        self._run, self._evaluator, self._rules, self._surrogate = run, run.evaluator, rules, surrogate
        self._failing = FailingRegion(run.evaluator, rules.wanted)
        self._scaling = Scaling(run.evaluator, rules.wanted)
        self._verification = Verification(self._scaling)

    def search(self, start: Point, probes: Sequence[Point] = ()) -> Ending:
        """`probes` are those that were solved in the start's round."""
        state = self._first_state(start)
        if usable := [
            point for point in probes if point.value <= state.ceiling and state.is_within_reach(point.x)
        ]:
            state = self._brought_up_to_date(state.after_probes(usable))
        while True:
            with single_threaded(), np.errstate(all="ignore"):
                plan, state = plan_step(self._surrogate.fit(state), state)
                action = decide(state, plan)
            match action:
                case Step():
                    state = self._step(action.plan, state)
                case Probe():
                    state = self._probe(action, state)
                case SpotCheck():
                    state = self._spot_check(action.plan, state)
                case HandOver():
                    return action
                case Stop():
                    verdict = self._review(action, plan, state)
                    if isinstance(verdict, Stop):
                        return verdict
                    state = verdict
            state = self._brought_up_to_date(state)

    def _first_state(self, start: Point) -> SearchState:
        evaluator, rules, earlier = self._evaluator, self._rules, self._run.earlier
        self._scaling.calibrate(start)
        state = SearchState(
            rules=rules,
            start_value=evaluator.start_value,
            centre=start,
            radius=rules.first_radius,
            space=evaluator.space,
            limits=ScaledLimits(evaluator, start, rules.most_limit_rows),
            noise=Noise(suspicion="noise" if rules.measures_noise_first else None),
            new_solves=(*earlier, start),
            new_single_solves=tuple(evaluator.single_solves()) if earlier else (),
            last_gain=Milestone(0, self._tried, start),
        )
        return self._brought_up_to_date(state.with_neighbour_among(earlier[:_FIRST_SOLVES]))

    def _probe(self, probe: Probe, state: SearchState) -> SearchState:
        if probe.scenarios is not None:
            return self._probe_singly(probe.steps, probe.scenarios, state)
        if probe.wanted is None:
            return state.after_probes(self._solve_at(probe.steps, state))
        points = self._evaluator.assess(state.region.controls(probe.steps), probe.wanted)
        return replace(state, new_solves=tuple(points))

    def _solve_at(self, steps: Array, state: SearchState) -> list[Point]:
        """The solves that succeed. A failed one's mirror image is tried in its place."""
        region = state.wide_region
        points = self._failing.probe(region.controls(steps))
        if any(failed := [point.failed for point in points]):
            points += self._failing.probe(region.controls(-steps[failed]))
        return [point for point in points if not point.failed]

    def _probe_singly(self, steps: Array, keys: Sequence[int], state: SearchState) -> SearchState:
        """Solve each step in the scenario of its key. Those that fail or blow up are left out."""
        controls = state.wide_region.controls(steps)
        tasks = [Task(x, key, self._rules.wanted) for x, key in zip(controls, keys, strict=True)]
        solves = list(map(SingleSolve, controls, keys, self._evaluator.solve(tasks)))
        at_centre = {key: solve.value for _, key, solve in state.centre.single_solves(self._evaluator.sample)}
        changes = np.array([solve.value - at_centre[key] for _, key, solve in solves])
        succeeded = state.centre.value + changes <= state.ceiling
        return state.after_single_probes(list(compress(solves, succeeded)), changes[succeeded])

    def _spot_check(self, plan: StepPlan, state: SearchState) -> SearchState:
        noise = state.noise.level
        with single_threaded():
            steps, factor = draw_checks(
                plan.solution, self._rules.batch, state.negligible, noise, self._run.rng
            )
        points = self._solve_at(steps, state)
        with single_threaded(), np.errstate(all="ignore"):
            misses = [
                state.centre.value + plan.model.merit_change(state.region.steps(point.x), 0.0) - point.value
                for point in points
            ]
        return state.after_probes(points, [overlooked_by_miss(miss, factor) for miss in misses])

    def _step(self, plan: StepPlan, state: SearchState) -> SearchState:
        centre, proposal, predicted = state.centre, plan.solution, plan.predicted_reduction
        trial, beside = Trial(centre, proposal, centre), list[Point]()
        if predicted > 0 and state.space.feasible(proposal.x) and not np.array_equal(proposal.x, centre.x):
            with single_threaded(), np.errstate(all="ignore"):
                others = state.region.controls(steps_beside(plan, state))
            point, beside = self._failing.step_with(proposal.x, others)
            ratio = (state.penalty.merit(centre) - state.penalty.merit(point)) / predicted
            trial = Trial(centre, proposal, point, predicted, ratio, state.noise.measured)
        after = state.after_step(trial, beside)
        self._scaling.follow(after.centre, proposal.hessian, trial.predicted_reduction)
        iteration = Iteration(
            value=after.centre.value,
            surrogate_value=centre.value - proposal.decrease,
            radius=state.radius,
            ratio=trial.ratio if math.isfinite(trial.ratio) else None,
            accepted=trial.accepted,
            remaining_decrease=plan.remaining if math.isfinite(plan.remaining) else None,
            prices=state.limits.prices(proposal) if self._evaluator.has_limits else None,
            steps=trial.for_history(),
        )
        self._run.report(self._surrogate.account(iteration))
        return after

    def _review(self, stop: Stop, plan: StepPlan | Probe | NoModel, state: SearchState) -> Stop | SearchState:
        """Let the stop stand, unless a poll finds a lower value or shows that the scales were wrong."""
        if stop.reason is Reason.FAILED:
            return self._evaluator.failure(stop.message)
        if not self._rules.polls_at_end:
            return stop
        if self._failing.blocks_steps and stop.reason is Reason.STALLED:
            return self._failing.explain(stop)
        evidence = None
        if isinstance(plan, StepPlan):

            def merit_change(step: Array) -> float:
                with single_threaded(), np.errstate(all="ignore"):
                    return plan.model.merit_change(step, state.penalty.weight)

            evidence = Evidence(merit_change, plan.model.knows_each_control)
        verdict = self._verification.review(
            stop, state.centre, state.penalty.merit, state.negligible, evidence
        )
        if isinstance(verdict, Stop):
            return verdict
        radius = max(state.radius, min(self._rules.first_radius, constants.RADIUS_AFTER_POLL))
        return replace(state, centre=verdict, radius=radius, tried=self._tried).restarted()

    def _brought_up_to_date(self, state: SearchState) -> SearchState:
        """With what the solves have changed outside the state, and with the noise measured if it is due."""
        evaluator, centre, neighbour = self._evaluator, state.centre, state.neighbour
        self._scaling.check_bounded(centre)
        if state.noise.is_due(centre) and neighbour is not None and not np.array_equal(neighbour.x, centre.x):
            miss = 0.0 if state.last_trial is None else float(np.nan_to_num(state.last_trial.miss))
            noise = state.noise.measure(evaluator, state.penalty.merit, centre, neighbour, miss)
            state = replace(state, noise=noise)
        if state.limits.centre is not centre:
            state = replace(state, limits=ScaledLimits(evaluator, centre, self._rules.most_limit_rows))
        state = replace(state, tried=self._tried, plane=self._failing.plane(centre.x))
        if state.space is not evaluator.space:
            state = state.rescaled(evaluator.space)
        polled = [point for point in self._scaling.take_solves() if state.is_within_reach(point.x)]
        state = replace(state, new_solves=(*state.new_solves, *polled))
        self._failing.ceiling = state.ceiling
        return state

    @property
    def _tried(self) -> int:
        return self._evaluator.count // len(self._evaluator.sample.keys)
