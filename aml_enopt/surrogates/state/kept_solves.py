"""The solves that the models learn from. Each scenario has its own, as it may have had probes of its own."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from aml_enopt.core.arrays import Array
from aml_enopt.core.outcome import Outcome
from aml_enopt.core.trajectory import Trajectory
from aml_enopt.evaluation.archive import Point, SingleSolve
from aml_enopt.search.region import Region
from aml_enopt.surrogates.state import constants

# Two solves closer than this, in scales, differ by little more than rounding.
_SAME = 1e-9


class ScenarioSolve(NamedTuple):
    """`cost` is what the cost function makes of the trajectory, which a noisy `outcome` may not report."""

    x: Array
    trajectory: Trajectory
    cost: float
    outcome: Outcome


class KeptSolves:
    """By the key of their scenario, the earliest first until `keep_nearest` sorts them."""

    def __init__(self) -> None:
        self._by_scenario: dict[int, dict[bytes, ScenarioSolve]] = {}

    def __iter__(self) -> Iterator[SingleSolve]:
        for key, solves in self._by_scenario.items():
            yield from (SingleSolve(solve.x, key, solve.outcome) for solve in solves.values())

    def of(self, key: int) -> list[ScenarioSolve]:
        return list(self._by_scenario.get(key, {}).values())

    @property
    def most(self) -> int:
        """The number of solves in the scenario that has most."""
        return max(map(len, self._by_scenario.values()), default=0)

    @property
    def have_moved_states(self) -> bool:
        return not all(
            np.array_equal(other.trajectory.values, first.trajectory.values)
            for first, *others in map(dict.values, self._by_scenario.values())
            for other in others
        )

    def has(self, key: int, x: Array) -> bool:
        return x.tobytes() in self._by_scenario.get(key, {})

    def add(self, key: int, solve: ScenarioSolve) -> None:
        self._by_scenario.setdefault(key, {})[solve.x.tobytes()] = solve

    def keep_nearest(self, region: Region, count: int) -> None:
        """In each scenario the centre, and then the other solves by their distance."""
        for key, solves in self._by_scenario.items():
            kept = _by_distance(solves.values(), region)[:count]
            self._by_scenario[key] = {solve.x.tobytes(): solve for solve in kept}


def capacity(centre: Point) -> int:
    """The most solves that a scenario keeps."""
    numbers = sum(solve.trajectory.values.size for solve in centre.solves if solve.trajectory is not None)
    wanted = np.clip(centre.x.size + constants.SPARE_SOLVES, *constants.KEPT_SOLVES)
    return int(min(wanted, max(constants.MOST_STORED_NUMBERS // max(numbers, 1), 10)))


def _by_distance(solves: Iterable[ScenarioSolve], region: Region) -> list[ScenarioSolve]:
    centre, *others = sorted(solves, key=lambda solve: float(np.linalg.norm(region.steps(solve.x))))
    distinct = [solve for solve in others if np.abs(region.steps(solve.x)).max() > _SAME]
    return [centre, *(distinct or others)]
