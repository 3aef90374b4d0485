"""The objective over a few of its scenarios, for a search that need not pay for all of them yet."""

from aml_enopt.core.outcome import Outcome
from aml_enopt.core.stopping import Reason, Stop
from aml_enopt.evaluation.archive import Point
from aml_enopt.evaluation.evaluator import Evaluator
from aml_enopt.evaluation.simulation import Task
from aml_enopt.scenarios.base import Sample


class Subsample(Evaluator):
    """An evaluator of `sample` alone, which has its solves made, counted and recorded by the `whole` one.

    The whole one ranks only controls that were solved in all scenarios, so a run's result stays a true
    value. Enough of its budget is left to solve one control in the other scenarios.
    """

    def __init__(self, whole: Evaluator, sample: Sample) -> None:
        super().__init__(whole.simulation, whole.space, risk=whole.risk)
        self.use_sample(sample)
        self.model, self._whole = whole.model, whole
        self._reserve = len(whole.sample.keys) - len(sample.keys)
        for x, key, solve in whole.single_solves():
            if key in sample.keys:
                self._enter(Task(x, key, "states"), solve, solve)
        self.start_value = self.points()[0].value

    def best_in_all_scenarios(self) -> Point:
        """Solve the best control in the other scenarios too."""
        best = self.begin("states")
        self._whole.keep_single_solves(best.single_solves(self.sample))
        return self._whole.assess(best.x[None], "states")[0]

    def _run(self, tasks: list[Task]) -> list[Outcome]:
        if len(tasks) + self._reserve > self._whole.solves_left:
            raise Stop(Reason.BUDGET, "The rest of the budget is needed for the other scenarios.")
        solves = self._whole.solve(tasks, fresh=True)
        for task, solve in zip(tasks, solves, strict=True):
            self._count(solve)
            self._enter(task, solve, Outcome(solve.value, violation=solve.violation))
        self._latest.clear()
        return solves
