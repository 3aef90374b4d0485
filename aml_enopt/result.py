"""Collects a run's iterations and turns them into its result."""

import math
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from aml_enopt.arrays import Array
from aml_enopt.evaluation.evaluator import Evaluator
from aml_enopt.methods.base import Iteration
from aml_enopt.stopping import Reason, Stop

Callback = Callable[[OptimizeResult], Any]


class Result(OptimizeResult):
    """An `OptimizeResult` is a dict, whose own method would otherwise hide the field `values`."""

    @property
    def values(self) -> Array:
        return self["values"]

    def __repr__(self) -> str:
        short = {name: f"{len(v)} entries" if isinstance(v, list) else v for name, v in self.items()}
        return repr(OptimizeResult(short))


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a run. `result` holds the best control so far, and all that a result holds."""

    def __init__(self, result: OptimizeResult) -> None:
        super().__init__(result)
        self.result = result

    def __str__(self) -> str:
        result = self.result
        return f"{result.message} The best of {result.nfev} solves was {result.fun:.6g}, at x = {result.x}"


@dataclass(frozen=True, eq=False)
class Progress:
    """How far a run has come, from its evaluator or from its record. `fun` is NaN without a best point."""

    x: Array
    fun: float = math.nan
    scenario_values: list[float] | None = None
    values: list[float] = field(default_factory=list)
    improvements: list[tuple[int, float]] = field(default_factory=list)
    failures: dict[int, str] = field(default_factory=dict)
    history: list[dict[str, Any]] = field(default_factory=list)
    solve_time: float = 0.0
    total_time: float = 0.0

    def summary(self) -> OptimizeResult:
        return Result(x=self.x.copy(), fun=self.fun, nfev=len(self.values), nit=len(self.history))

    def result(self, stop: Stop) -> OptimizeResult:
        remaining = stop.remaining_decrease
        if remaining is None and self.history:
            remaining = self.history[-1]["remaining_decrease"]
        result = self.summary()
        result.update(
            success=stop.reason is Reason.CONVERGED and not math.isnan(self.fun),
            reason=stop.reason.value,
            message=stop.message,
            remaining_decrease=remaining,
            values=np.array(self.values, dtype=float),
            improvements=list(self.improvements),
            failures=[{"index": index, "cause": cause} for index, cause in self.failures.items()],
            history=list(self.history),
            solve_time=self.solve_time,
            total_time=self.total_time,
        )
        for name in ("inner_iterations", "surrogate_evaluations", "training_time"):
            result[name] = sum(row[name] for row in self.history)
        if self.scenario_values is not None:
            result["scenario_values"] = np.array(self.scenario_values)
        return result


class History:
    """The iterations of one run. It ends the run at the iteration limit or when the callback asks.

    A resumed run has its `earlier` progress, whose clocks it carries on.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        max_iterations: int,
        callback: Callback | None,
        earlier: Progress | None = None,
    ) -> None:
        self._evaluator = evaluator
        self._max_iterations = max_iterations
        self._callback = callback
        self._earlier = earlier or Progress(evaluator.space.start)
        self._rows: list[dict[str, Any]] = []
        self._began = time.perf_counter() - self._earlier.total_time

    def add(self, iteration: Iteration) -> None:
        row = {"iteration": len(self._rows) + 1, "nfev": self._evaluator.count, **asdict(iteration)}
        row["time"] = time.perf_counter() - self._began
        for replayed in self._earlier.history[len(self._rows) :][:1]:
            if (replayed["nfev"], replayed["value"]) == (row["nfev"], row["value"]):
                row.update(time=replayed["time"], training_time=replayed["training_time"])
        self._rows.append(row)
        if self._callback_stops():
            raise Stop(Reason.CALLBACK, "The callback stopped the run.")
        if len(self._rows) >= self._max_iterations:
            message = f"Reached {self._max_iterations} iterations. Raise the option max_iterations to go on."
            raise Stop(Reason.ITERATIONS, message)

    def progress(self) -> Progress:
        """A view of the present state, which shares its lists with the run."""
        evaluator, best = self._evaluator, self._evaluator.best
        return Progress(
            x=evaluator.space.start if best is None else best.x,
            fun=math.nan if best is None else best.value,
            scenario_values=(
                None if best is None or evaluator.scenarios is None else [s.value for s in best.solves]
            ),
            values=evaluator.log,
            improvements=evaluator.improvements,
            failures=evaluator.failures,
            history=self._rows,
            solve_time=self._earlier.solve_time + evaluator.solve_time,
            total_time=time.perf_counter() - self._began,
        )

    def result(self, stop: Stop) -> OptimizeResult:
        return self.progress().result(stop)

    def _callback_stops(self) -> bool:
        if self._callback is None:
            return False
        try:
            answer = self._callback(self.progress().summary())
        except StopIteration:
            return True
        return isinstance(answer, bool | np.bool_) and bool(answer)
