"""The surrogate of `aml-state`, as the trust-region loop sees it."""

import time
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from aml_enopt.core.arrays import Array
from aml_enopt.core.result import Iteration
from aml_enopt.core.stopping import Reason
from aml_enopt.evaluation.evaluator import Evaluator
from aml_enopt.search import constants as search_constants
from aml_enopt.search.prediction import Proposal
from aml_enopt.search.region import Region
from aml_enopt.search.state import SearchState
from aml_enopt.search.subproblem import SubproblemSolution, solve_subproblem
from aml_enopt.search.surrogate import ModelUncertainty, NoModel, Probe
from aml_enopt.surrogates.state import constants
from aml_enopt.surrogates.state.committee import Committee
from aml_enopt.surrogates.state.first_probes import FirstProbes
from aml_enopt.surrogates.state.kept_solves import capacity
from aml_enopt.surrogates.state.model import TrajectoryModel
from aml_enopt.surrogates.state.probes import informative_probes, random_probes
from aml_enopt.surrogates.state.settings import StateSettings
from aml_enopt.surrogates.work import Work


@dataclass(frozen=True, eq=False)
class RolledOutModel:
    """A `LocalModel`.

    Attributes:
        relative_error: That of the outputs on the last solve, before the model had seen it.
        seed: Every estimate of the error draws the same numbers, so that two of them can be compared.
        keys: Those of the scenarios.
    """

    predict: TrajectoryModel
    state: SearchState
    noise: float
    variation: float
    relative_error: float
    seed: int
    work: Work
    keys: tuple[int, ...]
    knows_each_control = True

    def minimise(self, region: Region) -> SubproblemSolution:
        trial = self.state.last_trial
        previous = (
            trial.proposal if trial is not None and isinstance(trial.proposal, SubproblemSolution) else None
        )
        risk, weights = self.predict.risk, self.predict.weights
        solution = solve_subproblem(
            self.predict, region, risk, weights, previous=previous, share=constants.SUBPROBLEM_SHARE
        )
        return self.work.counted(solution)

    def merit_change(self, step: Array, penalty_weight: float) -> float:
        return self.predict.merit(step, penalty_weight) - self.state.centre.value

    def errors(self, steps: Array, proposal: Proposal) -> Array:
        errors = self.predict.sample_errors(steps, proposal, np.random.default_rng(self.seed))
        return np.sqrt(np.mean(errors**2, axis=1))

    def uncertainty(
        self, solution: SubproblemSolution, reduction: float, negligible: float
    ) -> ModelUncertainty:
        errors = (scenario.reduced.cost.trouble for scenario in self.predict.scenarios)
        trouble = next(
            (f"the cost failed on predicted states with {error}" for error in errors if error), None
        )
        is_credible = self.relative_error <= constants.CREDIBLE_ERROR
        return ModelUncertainty(0.0, is_credible, partial(self._probes, solution), trouble)

    def _probes(self, solution: SubproblemSolution) -> Probe:
        """If each scenario has a probe of its own, the errors of their gradients cancel in the mean."""
        rng, batch = np.random.default_rng(self.seed), self.state.rules.batch
        size = constants.PROBE_SHARE * self.state.radius * solution.relative_length
        if len(self.keys) > 1 and batch == 1:
            return Probe(random_probes(solution, len(self.keys), size, rng), scenarios=self.keys)
        errors_at = partial(self.predict.sample_errors, proposal=solution, rng=rng)
        return Probe(informative_probes(solution, errors_at, batch, size, rng))


class StateSurrogate:
    """Asks for the first probes, and then fits the `committee` to every new solve."""

    def __init__(self, evaluator: Evaluator, settings: StateSettings, rng: np.random.Generator) -> None:
        self._evaluator, self._settings, self._rng = evaluator, settings, rng
        self.committee = Committee(evaluator, settings, rng)
        self._scale: Array | None = None
        self._first_probes = FirstProbes.at_start(evaluator.space)
        self._work = Work()

    def fit(self, state: SearchState) -> RolledOutModel | Probe | NoModel:
        if state.centre.trajectory is None:
            return NoModel("the objective returned no states")
        began = time.perf_counter()
        try:
            self._take_in(state)
            if probe := self._lacking_probes(state):
                self._first_probes = self._first_probes.shortened()
                if self._first_probes.size < constants.ROUNDING:
                    return NoModel("no probe succeeded, however short", Reason.FAILED)
                return probe
            if not self.committee.learners and not self.committee.solves.have_moved_states:
                return NoModel("no probe changed them")
            # Spot checks are too short to say anything new about the hyperparameters.
            is_checking = bool(state.overlooked_samples) and state.probe_rounds > 0
            self.committee.fit(
                state.centre, state.wide_region, may_tune=not is_checking, was_poor=state.poor_steps > 0
            )
        except np.linalg.LinAlgError as error:
            return NoModel(f"the states cannot be modelled: {error}")
        self._work.seconds += self._is_nonlinear * (time.perf_counter() - began)
        return self._model(state)

    def widen(self, evaluator: Evaluator) -> None:
        """Go on with this evaluator, which has the scenarios so far and more."""
        self._evaluator = evaluator
        self.committee.widen(evaluator)
        if self.committee.learners:
            self._first_probes = FirstProbes.to_catch_up(self.committee.solves.most)

    def account(self, iteration: Iteration) -> Iteration:
        return replace(self._work.added_to(iteration), network_used=self._is_nonlinear)

    @property
    def _is_nonlinear(self) -> bool:
        chosen = self.committee.chosen
        learners = (learner.step_learners.get(chosen) for learner in self.committee.learners)
        return any(learner is not None and learner.nonlinear for learner in learners)

    def _take_in(self, state: SearchState) -> None:
        """The models belong to the scales. In new ones, only the solves nearby are still of use."""
        is_rescaled = self._scale is not None and self._scale is not state.space.scale
        self._scale = state.space.scale
        self.committee.add_single(state.new_single_solves)
        for point in [*state.new_solves, state.centre]:
            self.committee.add(point)
        if is_rescaled:
            nearby = [solve for solve in self.committee.solves if state.is_within_reach(solve.x)]
            self.committee = Committee(self._evaluator, self._settings, self._rng)
            self.committee.add_single(nearby)
            usual = FirstProbes.at_start(state.space)
            solves = max(usual.solves, self.committee.solves.most + constants.FIRST_PROBES)
            self._first_probes = replace(usual, solves=solves)

    def _lacking_probes(self, state: SearchState) -> Probe | None:
        """Those of the scenarios that have too few solves for a first fit. Each gets its own."""
        committee, keys = self.committee, self._evaluator.sample.keys
        if len(committee.learners) == len(keys):
            return None
        wanted, steps = min(self._first_probes.solves, capacity(state.centre)), {}
        for key in keys:
            solved = [solve.x for solve in committee.solves.of(key)]
            if len(solved) < wanted:
                count = max(wanted - len(solved), state.rules.batch)
                steps[key] = self._first_probes.steps(state.wide_region, solved, count, self._rng)
        if not steps:
            return None
        scenarios = [key for key, rows in steps.items() for _ in rows] if len(keys) > 1 else None
        return Probe(np.vstack([*steps.values()]), scenarios=scenarios)

    def _model(self, state: SearchState) -> RolledOutModel:
        evaluator, committee = self._evaluator, self.committee
        limits = state.limits if evaluator.has_limits else None
        predict = TrajectoryModel(
            committee.models,
            state.wide_region,
            committee.shifts,
            limits,
            evaluator.risk,
            evaluator.sample.weights,
        )
        # Values that scatter widely about the cost of their states show a wrong cost, not noise.
        is_noise = committee.scatter < search_constants.SMALL_CHANGE * state.decrease_so_far
        # What the first probes changed, extrapolated to a whole scale.
        variation = state.first_change / self._first_probes.size**2
        seed = int(self._rng.integers(2**32))
        return RolledOutModel(
            predict,
            state,
            committee.scatter * is_noise,
            variation,
            committee.latest_error,
            seed,
            self._work,
            evaluator.sample.keys,
        )
