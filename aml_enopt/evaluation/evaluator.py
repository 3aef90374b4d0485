"""The one gate between every method and the objective."""

import math
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from aml_enopt.core.arrays import Array
from aml_enopt.core.objective import StateCost
from aml_enopt.core.outcome import BACKWARD, Outcome, Output
from aml_enopt.core.stopping import IN_THE_WAY, Reason, Stop
from aml_enopt.evaluation.archive import Archive, Point, answers
from aml_enopt.evaluation.deferred import DeferredTrajectory
from aml_enopt.evaluation.inspection import Inspector
from aml_enopt.evaluation.interrupts import uninterrupted
from aml_enopt.evaluation.retries import solve_with_retries
from aml_enopt.evaluation.runners import InProcess, Runner
from aml_enopt.evaluation.simulation import Simulation, Task
from aml_enopt.evaluation.space import ControlSpace
from aml_enopt.scenarios.base import CERTAIN
from aml_enopt.scenarios.risk import Mean, Risk

_MOST_FAILURES_IN_A_ROW = 30
_SCENARIO_RETRIES = 4
# More than a fixed set of scenarios is likely to have, yet a random source must not fill the memory.
_MODELS_KEPT = 256


class Evaluator(Archive):
    """Has tasks solved, within the budget and the bounds, unless its archive has the answer.

    A failed solve comes back as NaN and is not cached, so asking again tries again. When the
    budget runs out in a batch, the part that fits is solved before `Stop` is raised.

    When a call for several rows fails as a whole, each of them counts as a failed solve. They are
    solved again singly, which counts too, and so is every later row of the run.

    With limits on states, every solve returns its trajectory.
    """

    def __init__(
        self,
        simulation: Simulation,
        space: ControlSpace,
        *,
        risk: Risk | None = None,
        budget: int | None = None,
        runner: Runner | None = None,
    ) -> None:
        self.scenarios = simulation.scenarios
        super().__init__(
            space, risk or Mean(), CERTAIN if self.scenarios is None else self.scenarios.reference()
        )
        self.failures: dict[int, str] = {}
        self.violating: list[int] = []
        self.sign = simulation.objective.sign
        self.solve_time = 0.0
        self.next_number = 0
        self.model = lru_cache(_MODELS_KEPT)(simulation.model)
        self._inspector = Inspector(self.model)
        self.simulation = simulation
        self._runner = runner or InProcess(simulation)
        self._budget = math.inf if budget is None else budget
        self._singly = False
        self._first_error: str | None = None
        self._failures_in_a_row = 0

    @property
    def offers_states(self) -> bool:
        model = self.simulation.first_model
        return model is not None and model.offers_states

    @property
    def offers_gradient(self) -> bool:
        model = self.simulation.first_model
        return model is not None and model.offers_gradient

    @property
    def has_limits(self) -> bool:
        """Whether there are limits on states, the problem's own or the caller's."""
        model = self.simulation.first_model
        return model is not None and bool(model.limits)

    @property
    def solves_left(self) -> float:
        return self._budget - self.count

    def cost(self, scenario: int = 0) -> StateCost:
        """The known cost and limits of a trajectory. Using them is no solve."""
        return self.model(scenario).cost

    def begin(self, wanted: Output = "value") -> Point:
        """The first centre: the best known point, or else the start. A run cannot go on without it."""
        known = self._start or self.best
        if known is not None and all(answers(solve, wanted) for solve in known.solves):
            return known
        return self._as_start(*self.assess((self.space.start if known is None else known.x)[None], wanted))

    def begin_with(self, controls: Array, wanted: Output) -> tuple[Point, list[Point]]:
        """Solve the start and these controls in one batch. It is for a run that has no solves yet."""
        start, *others = self.assess(np.vstack([self.space.start, controls]), wanted)
        return self._as_start(start), others

    def adopt(self, solves: Iterable[tuple[Task, Outcome]], *, counted: bool) -> None:
        """Take in finished solves: this run's, which are `counted`, or those of other runs.

        Asking for one of them again costs nothing, also for its states.
        """
        before = len(self.improvements)
        for task, solve in solves:
            self._inspector.adopt(task, solve)
            if (stored := solve.trajectory) is not None:
                arranged = DeferredTrajectory(partial(self._inspector.arranged, task.scenario, stored))
                solve = replace(solve, trajectory=arranged)
            if counted:
                self._count(solve)
            self._enter(task, solve, solve)
        self._latest.clear()
        self._inspector.end_batch()
        self._failures_in_a_row = 0
        if not counted:
            del self.improvements[before:-1]

    def earlier(self) -> list[Point]:
        """Each control solved in all scenarios, with states if limits need them. A lone start is none."""
        points = self.points()
        if self.has_limits:
            points = [point for point in points if all(answers(solve, "states") for solve in point.solves)]
        return points if len(self._cache) > len(self.sample.keys) else []

    def values(self, controls: Array) -> Array:
        """The objective for each row."""
        return np.array([point.value for point in self.assess(controls)])

    def assess(self, controls: Array, wanted: Output = "value", *, fresh: bool = False) -> list[Point]:
        """Solve each row in every scenario of `sample`, and take the risk measure."""
        rows = self.space.clip(np.asarray(controls, dtype=float))
        tasks = [Task(row, key, wanted) for row in rows for key in self.sample.keys]
        width = len(self.sample.keys)
        # One unlucky scenario should not waste the others of its control.
        solves = solve_with_retries(
            partial(self.solve, fresh=fresh),
            tasks,
            lambda solve: solve.error is not None,
            _SCENARIO_RETRIES,
            groups=np.repeat(range(len(rows)), width),
        )
        grouped = [tuple(solves[first : first + width]) for first in range(0, len(solves), width)]
        return [
            Point(row, self._measure([solve.value for solve in group]), group)
            for row, group in zip(rows, grouped, strict=True)
        ]

    def solve(self, tasks: Sequence[Task], *, fresh: bool = False) -> list[Outcome]:
        """Solve pairs of control and scenario. With `fresh`, repeats are solved again, for noise."""
        tasks = [replace(task, control=self._admissible(task.control)) for task in tasks]
        solves: dict[int, Outcome] = {}
        first_asked: dict[object, int] = {}
        sources = []
        for position, task in enumerate(tasks):
            if not fresh and (known := self._recall(task)):
                solves[position] = known
                sources.append(position)
            else:
                sources.append(first_asked.setdefault(position if fresh else task.key, position))
        needed = list(first_asked.values())
        while needed:
            solves.update(zip(needed, self._run([tasks[p] for p in needed]), strict=True))
            needed = [position for position in needed if solves[position].shared]
        if first_asked and self._failures_in_a_row >= _MOST_FAILURES_IN_A_ROW:
            raise self._after_streak(tasks[-1])
        return [solves[source] for source in sources]

    def failure(self, what: str) -> Stop:
        """The stop for a run that cannot go on, with the first real error."""
        cause = "" if self._first_error is None else f" The first error was: {self._first_error}"
        return Stop(Reason.FAILED, f"{what}.{cause}")

    def _as_start(self, point: Point) -> Point:
        if point.failed:
            raise self.failure("The objective failed at the start")
        if point.trajectory is not None:
            self._start = point
        return point

    def _after_streak(self, last: Task) -> Stop:
        """If a search has made progress and its best control still solves, only a region is failing."""
        if self.best is not None and self.best.value < self.start_value:
            (again,) = self._run([replace(last, control=self.best.x)])
            if again.error is None:
                return Stop(Reason.STALLED, IN_THE_WAY)
        return self.failure(f"{_MOST_FAILURES_IN_A_ROW} or more solves in a row failed")

    def _admissible(self, control: Array) -> Array:
        if not np.isfinite(control).all():
            raise Stop(Reason.STALLED, "The controls grew without limit. Is the objective bounded below?")
        return self.space.clip(control) + 0.0  # Adding zero turns -0.0 into 0.0, for the cache.

    def _run(self, tasks: list[Task]) -> list[Outcome]:
        affordable = tasks[: int(min(len(tasks), self.solves_left))]
        if self.has_limits:
            affordable = [replace(t, wanted="states") if t.wanted == "value" else t for t in affordable]
        if self._singly:
            affordable = [replace(task, alone=True) for task in affordable]
        numbered = dict(enumerate(affordable, self.next_number))
        self.next_number += len(numbered)
        finished: dict[int, Outcome] = {}
        zero = time.perf_counter() - self.solve_time

        def deliver(solves: Mapping[int, Outcome]) -> Mapping[int, Outcome]:
            self.solve_time = time.perf_counter() - zero
            inspected = {n: self._inspector.inspect(numbered[n], solve) for n, solve in solves.items()}
            finished.update(inspected)
            return inspected

        try:
            if numbered:
                self._runner.run(numbered, deliver)
        finally:
            # Entering solves in the order asked makes a run independent of its workers.
            with uninterrupted():
                for number in sorted(finished):
                    solve = finished[number]
                    self._count(solve)
                    # The method never sees a batch that was cut short, so its final model finds it here.
                    value = Outcome(solve.value, violation=solve.violation)
                    self._enter(numbered[number], solve, solve if len(finished) < len(tasks) else value)
                self._latest.clear()
                self._inspector.end_batch()
        if len(affordable) < len(tasks):
            raise Stop(Reason.BUDGET, f"Used all {self.count} evaluations. Raise max_evaluations to go on.")
        return [finished[number] for number in numbered]

    def _count(self, solve: Outcome) -> None:
        self.log.append(solve.value)
        if solve.error is not None:
            self.failures[self.count - 1] = solve.error
            if solve.shared:
                self._singly = True
            else:
                self._first_error = self._first_error or solve.error
                self._failures_in_a_row += 1
            return
        self._failures_in_a_row = 0
        if not solve.violation.kept:
            self.violating.append(self.count - 1)

    def _enter(self, task: Task, solve: Outcome, cached: Outcome) -> None:
        # A gradient has no states to measure the limits on.
        if solve.error is None and not (task.wanted in BACKWARD and self.has_limits):
            self._remember(task, solve, cached)
