"""Where tasks are solved."""

from collections.abc import Iterator, Sequence
from typing import Protocol

from aml_enopt.evaluation.simulation import Simulation, Solve, Task


class Runner(Protocol):
    def run(self, tasks: Sequence[Task]) -> Iterator[tuple[int, Solve]]:
        """Yield each task's position and solve, in any order, as soon as it is known."""


class InProcess:
    """Solves in the calling process."""

    def __init__(self, simulation: Simulation) -> None:
        self._simulation = simulation

    def run(self, tasks: Sequence[Task]) -> Iterator[tuple[int, Solve]]:
        yield from enumerate(self._simulation.run(tasks))
