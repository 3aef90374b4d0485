"""What a run knows from its finished solves, whoever made them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from aml_enopt.core.arrays import Array
from aml_enopt.core.limits import Violation
from aml_enopt.core.outcome import Outcome, Output
from aml_enopt.core.trajectory import Trajectory
from aml_enopt.evaluation.simulation import Task
from aml_enopt.evaluation.space import ControlSpace
from aml_enopt.scenarios.base import Sample
from aml_enopt.scenarios.risk import Risk, risk_value


class SingleSolve(NamedTuple):
    """A control that was solved in the scenario with this `key`, though perhaps in no other."""

    x: Array
    key: int
    outcome: Outcome


@dataclass(frozen=True, eq=False)
class Point:
    """A control with its objective value, NaN if it failed, and its solve in each scenario."""

    x: Array
    value: float
    solves: tuple[Outcome, ...] = ()

    @property
    def failed(self) -> bool:
        return math.isnan(self.value)

    @property
    def trajectory(self) -> Trajectory | None:
        """That of the first scenario, if the states were solved for."""
        return self.solves[0].trajectory if self.solves else None

    @cached_property
    def violation(self) -> Violation:
        """Of the limits on states, each in the scenario where it is worst."""
        return Violation.worst([solve.violation for solve in self.solves])

    def single_solves(self, sample: Sample) -> list[SingleSolve]:
        return [SingleSolve(self.x, key, solve) for key, solve in zip(sample.keys, self.solves, strict=True)]


class Archive:
    """The successful solves by control and scenario, and the best point among them.

    That is the lowest that keeps the limits on states, or else the least violating one, which is no
    improvement. `log` has the values of the solves that count.
    """

    def __init__(self, space: ControlSpace, risk: Risk, sample: Sample) -> None:
        self.space, self.risk, self.sample = space, risk, sample
        self.best: Point | None = None
        self.log: list[float] = []
        self.improvements: list[tuple[int, float]] = []
        self.start_value = math.nan
        self._given_start = space.start
        self._start: Point | None = None
        self._cache: dict[tuple[bytes, int], Outcome] = {}
        self._latest: dict[tuple[bytes, int], Outcome] = {}
        self._best_sample = sample

    @property
    def count(self) -> int:
        return len(self.log)

    def use_sample(self, sample: Sample) -> None:
        """Take the objective over other scenarios. The best point gives way to the next one assessed."""
        self.sample, self._start = sample, None

    def keep_states(self, points: Iterable[Point]) -> None:
        """Keep the trajectories of these points for the next method."""
        for point in points:
            if not point.failed:
                self.keep_single_solves(point.single_solves(self.sample))

    def keep_single_solves(self, solves: Iterable[SingleSolve]) -> None:
        """Keep the trajectories of these solves, which have been counted."""
        for x, key, solve in solves:
            if solve.trajectory is not None:
                self._cache[x.tobytes(), key] = solve

    def move_start_to_best(self) -> None:
        """For a method that begins in the middle of a run."""
        if self.best is not None:
            self.keep_states(filter(None, [self._start, self.best]))
            self.space, self._start = replace(self.space, start=self.best.x), None
            if math.isnan(self.start_value):
                self.start_value = self.best.value

    def within_bounds(self, x: Array) -> bool:
        return np.array_equal(self.space.clip(x), x)

    def _remember(self, task: Task, solve: Outcome, cached: Outcome) -> None:
        """Trajectories may be large, so past its batch only the best point keeps more than is `cached`."""
        self._cache[_key(task)], self._latest[_key(task)] = cached, solve
        if point := self._point(task.control):
            self._rank(point)

    def _recall(self, task: Task) -> Outcome | None:
        known = self._cache.get(_key(task))
        return known if known is not None and answers(known, task.wanted) else None

    def with_states(self, more: Iterable[Point] = ()) -> list[Point]:
        """The points whose trajectories are kept here, after `more` that a method has kept."""
        known = [*more, *self.points(), *([] if self.best is None else [self.best])]
        whole = (point for point in known if all(answers(solve, "states") for solve in point.solves))
        return list({point.x.tobytes(): point for point in whole}.values())

    def nearest_to_best(self, points: Iterable[Point]) -> Point:
        assert self.best is not None
        best = self.best.x
        return min(points, key=lambda point: float(np.linalg.norm((point.x - best) / self.space.scale)))

    def points(self) -> list[Point]:
        """Each control that was solved in all scenarios, in the order solved."""
        controls = dict.fromkeys(control for control, _ in self._cache)
        whole = [point for control in controls if (point := self._point(np.frombuffer(control).copy()))]
        return [point for point in whole if self._keeps_fixed_controls(point.x)]

    def single_solves(self) -> list[SingleSolve]:
        """Each solve in a scenario of the sample whose trajectory is kept here, in the order solved."""
        keys = set(self.sample.keys)
        solves = (
            SingleSolve(np.frombuffer(control).copy(), key, solve)
            for (control, key), solve in self._cache.items()
            if key in keys and solve.trajectory is not None
        )
        return [solve for solve in solves if self._keeps_fixed_controls(solve.x)]

    def _keeps_fixed_controls(self, x: Array) -> bool:
        """Methods model only the free controls, and would misread a solve that differs in a fixed one."""
        fixed = ~self.space.free
        return np.array_equal(x[fixed], self.space.lower[fixed])

    def _point(self, x: Array) -> Point | None:
        control = x.tobytes()
        if not all((control, key) in self._cache for key in self.sample.keys):
            return None
        solves = tuple(
            self._latest.get((control, key), self._cache[control, key]) for key in self.sample.keys
        )
        return Point(x, self._measure([solve.value for solve in solves]), solves)

    def _rank(self, point: Point) -> None:
        if math.isnan(self.start_value) and np.array_equal(point.x, self._given_start):
            self.start_value = point.value
        best = self.best if self._best_sample is self.sample else None
        is_better = best is None or _merit(point) < _merit(best)
        if is_better and self.within_bounds(point.x) and self.space.feasible(point.x):
            self.best, self._best_sample = point, self.sample
            if point.violation.kept:
                self.improvements.append((self.count, point.value))

    def _measure(self, values: list[float]) -> float:
        return risk_value(self.risk, np.array(values), self.sample.weights)


def answers(solve: Outcome, wanted: Output) -> bool:
    """Whether the solve holds the output that is wanted."""
    return {"value": solve, "states": solve.trajectory}.get(wanted, solve.gradient) is not None


def _merit(point: Point) -> tuple[float, float]:
    """Lower is better: first by the violation of the limits, and then by j."""
    return point.violation.relative, point.value


def _key(task: Task) -> tuple[bytes, int]:
    return task.control.tobytes(), task.scenario
