"""When `aml-state` stops, and whether that is a success."""

import math

from aml_enopt.stopping import Reason, Stop
from aml_enopt.surrogates.trust_region import Step

_SMALLEST_RADIUS = 1e-13
_MOST_POOR_STEPS = 25


class Termination:
    """Watches the checked steps. All its tests are relative to the decrease so far."""

    def __init__(self, start_value: float, tolerance: float) -> None:
        self._start_value, self._tolerance = start_value, tolerance
        self._poor: list[Step] = []

    def observe(self, step: Step) -> None:
        self._poor = [] if step.ratio >= 0.25 else [*self._poor, step]

    def negligible(self, value: float, noise: float) -> float:
        """A decrease too small to go after."""
        return max(self._tolerance * (self._start_value - value), noise, 4 * math.ulp(value))

    def check(self, value: float, remaining: float, in_box: float, noise: float, radius: float) -> None:
        """Raise `Stop` if the run is over. `in_box` is the part of the `remaining` decrease within reach."""
        achieved, negligible = self._start_value - value, self.negligible(value, 0.0)
        if remaining <= negligible:
            raise Stop(
                Reason.CONVERGED, f"The model expects j to fall by only {remaining:.2g} more.", remaining
            )
        seen = self._noise_in_steps()
        if remaining <= max(noise, 10 * seen):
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
            raise self._at_a_standstill(achieved, remaining)

    def _noise_in_steps(self) -> float:
        """A model's error shrinks with the step. An error that does not is noise."""
        if self._poor and self._poor[-1].candidate.value == self._poor[-1].centre.value:
            return self._poor[-1].proposal.decrease
        if len(self._poor) < 3 or not all(step.ratio < -1 for step in self._poor[-2:]):
            return 0.0
        first, *_, last = (step.proposal.decrease * (1 - step.ratio) for step in self._poor[-3:])
        return last if last > first / 2 else 0.0

    def _at_a_standstill(self, achieved: float, remaining: float) -> Stop:
        steps = [step for step in self._poor if step.proposal.decrease > 0]
        if any(step.candidate.failed for step in self._poor[-3:]):
            message = "The simulator fails on the way to lower values. Bounds or constraints can fence that region off."
            return Stop(Reason.STALLED, message, remaining)
        rises = [step.candidate.value - step.centre.value for step in steps if not step.candidate.failed]
        # With no decrease to compare with, as at an optimal start, the rises around the centre set the scale.
        if remaining <= 10 * self._tolerance * (achieved or max(rises, default=0.0)):
            return Stop(Reason.CONVERGED, "No step lowers j, and the model expects little more.", remaining)
        message = f"Steps stopped working, though the model expects j to fall by {remaining:.2g}. Is j rough or noisy?"
        return Stop(Reason.STALLED, message, remaining)
