"""Fits the rival models of all scenarios to their solves, and knows which rival to believe."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from aml_enopt.evaluation.archive import SingleSolve
from aml_enopt.evaluation.evaluator import Evaluator, Point
from aml_enopt.search.region import Region
from aml_enopt.surrogates.state import constants
from aml_enopt.surrogates.state.kept_solves import KeptSolves, ScenarioSolve, capacity
from aml_enopt.surrogates.state.learner import Rival, ScenarioLearner, ScenarioModel
from aml_enopt.surrogates.state.settings import StateSettings
from aml_enopt.surrogates.state.survey import survey

# So many of the nearest solves show the scatter of the reported values.
_SCATTER_SOLVES = 6


class Committee:
    """Each new solve scores the rivals before they learn from it, so the scores are out of sample.

    Attributes:
        solves: All that the models learn from.
        chosen: The rival that has lately predicted best.
        latest_error: Its relative error on the last solve.
        shifts: Each scenario's reported value at the centre, less the cost of its states.
        scatter: The standard deviation of those near the centre, which is noise in the reported values.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        settings: StateSettings,
        rng: np.random.Generator,
        *,
        all_rows: bool = False,
    ) -> None:
        self._settings, self._rng, self._all_rows = settings, rng, all_rows
        self._evaluator, self.solves = evaluator, KeptSolves()
        self._learners: dict[int, ScenarioLearner] = {}
        # A static parameter acts in every step alike, so one solve says little of the next.
        self._is_static = evaluator.space.layout.is_static
        self.chosen = Rival.DIRECT if self._is_static else Rival.STEP
        self._scores: dict[Rival, float] = {}
        self.latest_error, self._was_surprised = 1.0, True
        self.shifts, self.scatter = np.zeros(len(evaluator.sample.keys)), 0.0

    @property
    def learners(self) -> list[ScenarioLearner]:
        """In the order of the sample, and without the scenarios that have not been fitted yet."""
        return [self._learners[key] for key in self._evaluator.sample.keys if key in self._learners]

    @property
    def models(self) -> list[ScenarioModel]:
        return [learner.models[self.chosen] for learner in self.learners]

    @property
    def notes(self) -> list[str]:
        """What was inferred about the states, as far as a user may not expect it."""
        if not self.learners:
            return []
        first = self.learners[0]
        notes, step_learner = first.survey.notes, first.step_learners.get(Rival.STEP)
        if step_learner is None:
            return notes
        if self.chosen is not Rival.DIRECT:
            notes += filter(None, [step_learner.alignment.note(first.survey.table.grid)])
        elif self.typical_error(Rival.STEP) > constants.GOOD_ERROR and not self._is_static:
            notes.append("The learned time step predicted badly, so the states were interpolated instead.")
        return notes

    def typical_error(self, rival: Rival) -> float:
        """The geometric mean of its latest relative errors."""
        return math.exp(self._scores.get(rival, 0.0))

    def widen(self, evaluator: Evaluator) -> None:
        """Go on with this evaluator, which has the scenarios so far and more."""
        self._evaluator = evaluator

    def add(self, point: Point) -> None:
        if not point.failed:
            self.add_single(point.single_solves(self._evaluator.sample))

    def add_single(self, solves: Iterable[SingleSolve], *, score: bool = True) -> None:
        """Those that are new score the rivals together, as the solves of one control do."""
        unseen = []
        for x, key, outcome in solves:
            if outcome.trajectory is not None and not self.solves.has(key, x):
                cost = self._evaluator.cost(key).value(x, outcome.trajectory)
                self.solves.add(key, solve := ScenarioSolve(x, outcome.trajectory, cost, outcome))
                if score and key in self._learners:
                    unseen.append((self._learners[key], solve))
        if unseen:
            self._score(unseen)

    def fit(self, centre: Point, region: Region, *, may_tune: bool = True, was_poor: bool = False) -> None:
        """If the last step `was_poor`, the rivals are fitted again, however well the chosen one scores."""
        self.add(centre)
        keys = self._evaluator.sample.keys
        learners = {key: self._learners.get(key) or self._new_learner(key, region) for key in keys}
        self.solves.keep_nearest(region, capacity(centre))
        rivals = self._rivals_worth_fitting(learners.values(), was_poor)
        tune = may_tune and self._was_surprised
        for key, learner in learners.items():
            learner.fit(region, self.solves.of(key), rivals, tune=tune)
        self._learners = learners
        if tune:
            self._was_surprised = False
        unexplained = [
            [solve.outcome.value - solve.cost for solve in self.solves.of(key)[:_SCATTER_SOLVES]]
            for key in keys
        ]
        self.shifts = np.array([nearest_first[0] for nearest_first in unexplained])
        self.scatter = float(np.max([np.std(values, ddof=1) for values in unexplained]))

    def _rivals_worth_fitting(self, learners: Iterable[ScenarioLearner], was_poor: bool) -> set[Rival]:
        rivals, error = {Rival.DIRECT, self.chosen}, self.typical_error(self.chosen)
        if self.chosen is Rival.DIRECT and error <= constants.GOOD_ERROR and not was_poor:
            return rivals
        rivals.add(Rival.STEP)
        may_have_fronts = not self._is_static and all(learner.compression.has_modes for learner in learners)
        if may_have_fronts and self._scores and error > constants.FRONT_ERROR:
            rivals.add(Rival.PHASE_STEP)
        return rivals

    def _new_learner(self, key: int, region: Region) -> ScenarioLearner:
        """It surveys the earliest solves, which hold the first probes, also those of another run."""
        solves = self.solves.of(key)[: 1 + constants.FIRST_PROBES]
        places = region.steps(np.array([solve.x for solve in solves]))
        # The timing probe is the shortest, so the first of the two closest solves is where it began.
        distances = np.linalg.norm(places[:, None] - places, axis=2) + np.diag(np.full(len(places), np.inf))
        origin = solves.pop(int(distances.min(axis=1).argmin()))
        steps = (np.array([solve.x for solve in solves]) - origin.x) / region.space.scale
        cost, trajectories = self._evaluator.cost(key), [solve.trajectory for solve in (origin, *solves)]
        found = survey(
            cost, region.space.layout, origin.x, steps, trajectories, self._rng, all_rows=self._all_rows
        )
        return ScenarioLearner(cost, found, origin.trajectory, self._settings, self._rng)

    def _score(self, unseen: Sequence[tuple[ScenarioLearner, ScenarioSolve]]) -> None:
        by_scenario = [learner.misses(solve) for learner, solve in unseen]
        rivals = list(by_scenario[0])
        # Both have the shape (scenarios, rivals).
        of_outputs, of_cost = np.nan_to_num(
            [list(misses.values()) for misses in by_scenario], nan=np.inf
        ).transpose(2, 0, 1)
        chosen, worst = rivals.index(self.chosen), constants.ERROR_RANGE[1]
        # One miss of j is a matter of chance, so it only tips the balance.
        against_chosen = np.nan_to_num(of_cost / of_cost[:, chosen, None], nan=1.0).clip(1 / worst, worst)
        errors = of_outputs.clip(*constants.ERROR_RANGE) * against_chosen**constants.COST_EXPONENT
        latest = dict(
            zip(rivals, np.log(errors.clip(*constants.ERROR_RANGE)).mean(axis=0).tolist(), strict=True)
        )
        self.latest_error = math.exp(latest[self.chosen])
        self._was_surprised |= self.latest_error > constants.SURPRISING_ERROR
        # A rival that is new, or was not fitted for a while, starts level with the chosen one.
        level = self._scores.get(self.chosen, 0.0)
        scores = {rival: self._scores.get(rival, level) for rival in latest}
        self._scores = {
            rival: s + constants.LATEST_WEIGHT * (latest[rival] - s) for rival, s in scores.items()
        }
        best = min(self._scores, key=self._scores.__getitem__)
        if self._scores[best] < self._scores[self.chosen] - math.log(constants.LEAD):
            self.chosen = best
