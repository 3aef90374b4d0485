"""Collects a run's iterations and turns them into its result."""

import math
import time
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from aml_enopt.evaluation.evaluator import Evaluator
from aml_enopt.methods.base import Iteration
from aml_enopt.stopping import Reason, Stop

Callback = Callable[[OptimizeResult], Any]


class History:
    """The iterations of one run. It ends the run at the iteration limit or when the callback asks."""

    def __init__(self, evaluator: Evaluator, max_iterations: int, callback: Callback | None) -> None:
        self._evaluator = evaluator
        self._max_iterations = max_iterations
        self._callback = callback
        self._rows: list[dict[str, Any]] = []
        self._began = time.perf_counter()

    def add(self, iteration: Iteration) -> None:
        row = {"iteration": len(self._rows) + 1, "nfev": self._evaluator.count, **asdict(iteration)}
        self._rows.append(row | {"time": time.perf_counter() - self._began})
        if self._callback_stops():
            raise Stop(Reason.CALLBACK, "The callback stopped the run.")
        if len(self._rows) >= self._max_iterations:
            message = f"Reached {self._max_iterations} iterations. Raise the option max_iterations to go on."
            raise Stop(Reason.ITERATIONS, message)

    def result(self, stop: Stop) -> OptimizeResult:
        evaluator = self._evaluator
        remaining = stop.remaining_decrease
        if remaining is None and self._rows:
            remaining = self._rows[-1]["remaining_decrease"]
        result = self._so_far()
        result.update(
            success=stop.reason is Reason.CONVERGED and evaluator.best is not None,
            reason=stop.reason.value,
            message=stop.message,
            remaining_decrease=remaining,
            values=np.array(evaluator.log),
            improvements=list(evaluator.improvements),
            failures=[{"index": index, "cause": cause} for index, cause in evaluator.failures.items()],
            history=self._rows,
            solve_time=evaluator.solve_time,
            total_time=time.perf_counter() - self._began,
        )
        for name in ("inner_iterations", "surrogate_evaluations", "training_time"):
            result[name] = sum(row[name] for row in self._rows)
        if evaluator.scenarios is not None and evaluator.best is not None:
            result["scenario_values"] = np.array([solve.value for solve in evaluator.best.solves])
        return result

    def _so_far(self) -> OptimizeResult:
        best = self._evaluator.best
        return OptimizeResult(
            x=(self._evaluator.space.start if best is None else best.x).copy(),
            fun=math.nan if best is None else best.value,
            nfev=self._evaluator.count,
            nit=len(self._rows),
        )

    def _callback_stops(self) -> bool:
        if self._callback is None:
            return False
        try:
            answer = self._callback(self._so_far())
        except StopIteration:
            return True
        return isinstance(answer, bool | np.bool_) and bool(answer)
