"""Calls the user's objective, and turns whatever happens into a `Solve`."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from aml_enopt.arrays import Array
from aml_enopt.scenarios.base import Scenarios

Output = Literal["value", "states", "gradient"]


@dataclass(frozen=True, eq=False)
class Task:
    """One full-order solve to be done. Only the adjoint peer asks for a gradient."""

    control: Array
    scenario: int = 0
    wanted: Output = "value"


@dataclass(frozen=True, eq=False)
class Solve:
    """What came of a task: its value and the states or gradient that it wanted, or NaN and the cause."""

    value: float
    output: Array | None = None
    error: str | None = None
    seconds: float = 0.0


def failed(cause: BaseException | str) -> Solve:
    return Solve(math.nan, error=cause if isinstance(cause, str) else f"{type(cause).__name__}: {cause}")


class Simulation:
    """An objective with its scenarios.

    The objective is a function `f(x)`, or `f(x, scenario)`. It may offer more: `evaluate(X)` for
    the values of a batch, `simulate(X, states)` for their states and causes of failure as well,
    and `at(scenario)` for such an objective in one scenario.
    """

    def __init__(self, objective: Any, scenarios: Scenarios | None = None) -> None:
        self.objective = objective
        self.scenarios = scenarios

    def model(self, key: int) -> Any:
        """The objective in one scenario."""
        if self.scenarios is None:
            return self.objective
        scenario = self.scenarios.scenario(key)
        if hasattr(self.objective, "at"):
            return self.objective.at(scenario)
        return lambda x: self.objective(x, scenario)

    def run(self, tasks: Sequence[Task]) -> list[Solve]:
        """Solve the tasks here and now, those of one scenario as one batch."""
        groups: dict[tuple[int, Output], list[int]] = {}
        for position, task in enumerate(tasks):
            groups.setdefault((task.scenario, task.wanted), []).append(position)
        solves: dict[int, Solve] = {}
        for (key, wanted), positions in groups.items():
            began = time.perf_counter()
            batch = _solve_batch(self.model(key), np.array([tasks[p].control for p in positions]), wanted)
            seconds = (time.perf_counter() - began) / len(batch)
            solves.update({p: replace(s, seconds=seconds) for p, s in zip(positions, batch, strict=True)})
        return [solves[position] for position in range(len(tasks))]


def _solve_batch(model: Any, controls: Array, wanted: Output) -> list[Solve]:
    if wanted == "gradient" or not (hasattr(model, "simulate") or hasattr(model, "evaluate")):
        return [_solve_one(model, control, wanted) for control in controls]
    try:
        if hasattr(model, "simulate"):
            outcomes = list(model.simulate(controls, states=wanted == "states"))
        else:
            outcomes = [(value, None) for value in model.evaluate(controls)]
        if len(outcomes) != len(controls):
            raise ValueError(f"the objective gave {len(outcomes)} results for {len(controls)} controls")
    except Exception as error:
        # Solving the rows again to find the culprit would be work that nobody counted.
        return [failed(error)] * len(controls)
    return [failed(outcome) if isinstance(outcome, Exception) else checked(*outcome) for outcome in outcomes]


def _solve_one(model: Any, control: Array, wanted: Output) -> Solve:
    try:
        return (
            checked(*model.value_and_gradient(control)) if wanted == "gradient" else checked(model(control))
        )
    except Exception as error:
        return failed(error)


def checked(value: Any, output: Any = None) -> Solve:
    """A solve from what the objective returned, which fails unless all of it is finite."""
    try:
        if isinstance(value, str | bytes) or np.iscomplexobj(value):
            raise TypeError
        number = float(np.asarray(value).item())
    except (TypeError, ValueError, RuntimeError):
        return failed(f"the objective must return one real number, but returned {value!r:.80}")
    if not math.isfinite(number):
        return failed(f"the objective returned {number}")
    if output is None:
        return Solve(number)
    array = np.asarray(output, dtype=float)
    return Solve(number, array) if np.isfinite(array).all() else failed("the states are not all finite")
