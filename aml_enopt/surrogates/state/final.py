"""The model of `aml-state` after the run."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from aml_enopt.core.arrays import Array
from aml_enopt.core.trajectory import Trajectory
from aml_enopt.evaluation.evaluator import Evaluator
from aml_enopt.scenarios.risk import risk_value
from aml_enopt.search.region import Region
from aml_enopt.surrogates.state.committee import Committee
from aml_enopt.surrogates.state.forecast import Forecast
from aml_enopt.surrogates.state.settings import StateSettings

# A new committee takes its last solves one by one, as in a run. That tunes it, and scores the rivals.
_REPLAYED = 4


class StatePredictor:
    """Fits the run's `committee`, or a new one, around the best solve that has states."""

    def __init__(
        self,
        evaluator: Evaluator,
        settings: StateSettings,
        rng: np.random.Generator,
        committee: Committee | None = None,
    ) -> None:
        if committee is not None:
            evaluator.keep_single_solves(committee.solves)
            committee.widen(evaluator)
        evaluator.keep_states(filter(None, [evaluator.best]))
        solved, solves = evaluator.with_states(), evaluator.single_solves()
        # A run leaves out the rows that nothing reads, but a user may ask for them.
        learners = [] if committee is None else committee.learners
        if committee is None or not learners or any(learner.survey.table.is_cut for learner in learners):
            committee = Committee(evaluator, settings, rng, all_rows=True)
        counts = Counter(solve.key for solve in solves)
        if not solved or min(counts[key] for key in evaluator.sample.keys) < 2:
            raise ValueError("The states of only one control are known, which is too few to learn from")
        centre, space = evaluator.nearest_to_best(solved), evaluator.space
        # A prediction beyond the bounds extrapolates, where a step would be cut off.
        lower, upper = np.where(space.free, [[-np.inf], [np.inf]], space.lower)
        self._region = Region(replace(space, lower=lower, upper=upper), centre.x, 1.0)
        replayed = [] if committee.learners else solved[max(len(solved) - _REPLAYED, 1 + _REPLAYED) :]
        later = {point.x.tobytes() for point in replayed}
        # An interrupt may have left the last fit half made, so it must not be scored.
        committee.add_single((solve for solve in solves if solve.x.tobytes() not in later), score=False)
        committee.fit(centre, self._region)
        for point in replayed:
            committee.add(point)
            committee.fit(centre, self._region)
        self._models, self._risk, self._weights = committee.models, evaluator.risk, evaluator.sample.weights
        self._shifts = committee.shifts

    def value(self, x: Array) -> float:
        values = np.array([forecast.value for forecast in self._forecasts(x)])
        return risk_value(self._risk, values + self._shifts, self._weights)

    def trajectories(self, x: Array) -> Sequence[Trajectory]:
        return [forecast.cost.whole_trajectory(forecast.response.change) for forecast in self._forecasts(x)]

    def _forecasts(self, x: Array) -> list[Forecast]:
        with np.errstate(all="ignore"):
            return [model.forecast(self._region.steps(x)) for model in self._models]
