"""A step with the full model's verdict, and what it does to the radius of the trust region."""

from dataclasses import dataclass

from aml_enopt.core.result import CheckedStep
from aml_enopt.evaluation.evaluator import Point
from aml_enopt.search import constants
from aml_enopt.search.prediction import Proposal


@dataclass(frozen=True, eq=False)
class Trial:
    """A proposal, and what its solve showed.

    Attributes:
        point: The solve, or the centre itself if the proposal predicted no gain.
        predicted_reduction: Of the merit, which is j where there are no limits.
        ratio: ρ, the actual over the predicted reduction. NaN if the solve failed.
        noise: The standard deviation of the noise in j.
    """

    centre: Point
    proposal: Proposal
    point: Point
    predicted_reduction: float = 0.0
    ratio: float = 0.0
    noise: float = 0.0

    @property
    def was_solved(self) -> bool:
        return self.point is not self.centre

    @property
    def accepted(self) -> bool:
        return self.ratio > 0

    @property
    def miss(self) -> float:
        """How far the merit lies from its prediction."""
        return abs(self.ratio - 1) * self.predicted_reduction

    @property
    def poor(self) -> bool:
        """Whether it gained too little, by more than the noise explains. A failed solve is poor."""
        shortfall = (constants.POOR_RATIO - self.ratio) * self.predicted_reduction
        return self.predicted_reduction <= 0 or not shortfall < constants.DEVIATIONS * self.noise

    def for_history(self) -> list[CheckedStep]:
        if not self.was_solved:
            return []
        before, solved = self.centre.value, self.point.value
        predicted = float(before - self.proposal.decrease)
        return [CheckedStep(before=before, predicted=predicted, solved=solved, accepted=bool(self.accepted))]


def next_radius(radius: float, trial: Trial) -> float:
    """Follows the step that was taken, which near the optimum is far shorter than the radius."""
    length = radius * trial.proposal.relative_length
    if trial.poor:
        return constants.SHRINKAGE * min(radius, max(length, constants.SHORTEST_STEP * radius))
    if abs(trial.ratio - 1) < constants.EXACT_RATIO:
        return max(radius, constants.LEAP * length)
    return max(radius, constants.GROWTH * length) if trial.ratio > constants.GOOD_RATIO else radius
