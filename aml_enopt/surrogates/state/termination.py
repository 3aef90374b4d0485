"""When `aml-state` stops, and whether that is a success."""

import math

from aml_enopt.evaluation.evaluator import Evaluator
from aml_enopt.stopping import Reason, Stop
from aml_enopt.surrogates.trust_region import Step

_SMALLEST_RADIUS = 1e-13
_MOST_POOR_STEPS = 25


class Termination:
    """Watches the checked steps. Its tests are relative to the decrease so far.

    A start near the optimum has next to none, so a thousandth of `scale`, the size of j, is added to it.
    """

    def __init__(self, evaluator: Evaluator, start_value: float, tolerance: float) -> None:
        self._evaluator, self._start_value, self._tolerance = evaluator, start_value, tolerance
        self.scale = 0.0
        self._poor: list[Step] = []

    @property
    def poor_steps(self) -> int:
        """How many of the last steps in a row gave under a quarter of their promise."""
        return len(self._poor)

    def observe(self, step: Step) -> None:
        self._poor = [] if step.ratio >= 0.25 else [*self._poor, step]

    def negligible(self, value: float, noise: float) -> float:
        """A decrease too small to go after."""
        return max(
            self._tolerance * (self._start_value - value + 1e-3 * self.scale), noise, 4 * math.ulp(value)
        )

    def check(self, value: float, remaining: float, in_box: float, noise: float, radius: float) -> None:
        """Raise `Stop` if the run is over. `in_box` is the part of the `remaining` decrease within reach."""
        achieved, negligible = self._start_value - value, self.negligible(value, 0.0)
        if remaining <= negligible:
            raise Stop(
                Reason.CONVERGED, f"The model expects j to fall by only {remaining:.2g} more.", remaining
            )
        seen = self._noise_in_steps()
        # Each poor step is more evidence that the promised decrease is made of noise.
        if remaining <= max(noise * min(2.0 ** (1 + len(self._poor)), 30), 10 * seen):
            level = max(noise, seen)
            if achieved > 30 * level:
                message = f"What is left of the decrease is lost in the noise of j, about {level:.2g}."
                raise Stop(Reason.CONVERGED, message, remaining)
            if seen or self._poor:
                raise Stop(
                    Reason.STALLED, f"The noise of j, about {level:.2g}, hides any decrease.", remaining
                )
        collapsed = radius < _SMALLEST_RADIUS or (achieved > 0 and len(self._poor) >= _MOST_POOR_STEPS)
        if collapsed or (len(self._poor) >= 3 and in_box <= negligible):
            raise self._at_a_standstill(negligible, remaining)

    def _noise_in_steps(self) -> float:
        """A model's error shrinks with the step. An error that does not is noise."""
        if self._poor and self._poor[-1].candidate.value == self._poor[-1].centre.value:
            return self._poor[-1].proposal.decrease
        if len(self._poor) < 3 or not all(step.ratio < -1 for step in self._poor[-2:]):
            return 0.0
        first, *_, last = (step.proposal.decrease * (1 - step.ratio) for step in self._poor[-3:])
        return last if last > first / 2 else 0.0

    def _at_a_standstill(self, negligible: float, remaining: float) -> Stop:
        if any(step.candidate.failed for step in self._poor[-3:]):
            message = "The simulator fails on the way to lower values. Bounds or constraints can fence that region off."
            return Stop(Reason.STALLED, message, remaining)
        if self._evaluator.best is not None and self._evaluator.best.value == self._start_value:
            return Stop(Reason.CONVERGED, "No probe or step, however short, is better than the start.", 0.0)
        if remaining <= 10 * negligible:
            return Stop(Reason.CONVERGED, "No step lowers j, and the model expects little more.", remaining)
        message = f"Steps stopped working, though the model expects j to fall by {remaining:.2g}. Is j rough or noisy?"
        return Stop(Reason.STALLED, message, remaining)
