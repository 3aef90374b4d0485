"""What the trust-region loop asks of a surrogate. It fits and predicts, and never solves."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np

from aml_enopt.core.arrays import Array
from aml_enopt.core.outcome import Output
from aml_enopt.core.result import Iteration
from aml_enopt.core.stopping import Reason
from aml_enopt.search.prediction import Proposal
from aml_enopt.search.region import Region
from aml_enopt.search.subproblem import SubproblemSolution

if TYPE_CHECKING:
    from aml_enopt.search.state import SearchState


@dataclass(frozen=True, eq=False)
class ModelUncertainty:
    """What a model does not know around its minimiser.

    Attributes:
        overlooked: The decrease that the gradient's error hides, ½ tr H⁻¹Σ for its covariance Σ.
        credible: False if the solves nearby contradict the model, as at a kink.
        probes: Gives the probes that would teach it most.
        trouble: What has kept it from predicting, if that is known.
    """

    overlooked: float = 0.0
    credible: bool = True
    probes: Callable[[], "Probe"] | None = None
    trouble: str | None = None


class LocalModel(Protocol):
    """A fitted model of j and the limits around the centre. Steps are from there, in scales."""

    @property
    def noise(self) -> float:
        """The standard deviation of the errors in j that do not shrink with the step, as fitted."""

    @property
    def variation(self) -> float:
        """A typical change of j near the start, which gives a start that is optimal a yardstick."""

    @property
    def knows_each_control(self) -> bool:
        """Whether the solves have shown each control's effect, so that the last poll needs none."""

    def minimise(self, region: Region) -> SubproblemSolution: ...

    def merit_change(self, step: Array, penalty_weight: float) -> float:
        """m(s) − j(centre), plus the weight times the predicted violation of the limits."""

    def errors(self, steps: Array, proposal: Proposal) -> Array:
        """The standard deviation of the predicted Lagrangian at each row, with the proposal's multipliers.

        They are zero if the model has no estimate.
        """

    def uncertainty(
        self, solution: SubproblemSolution, reduction: float, negligible: float
    ) -> ModelUncertainty:
        """At a minimiser, for which it predicts this `reduction` of the merit."""


@dataclass(frozen=True, eq=False)
class Probe:
    """Solve near the centre, for the model to learn from.

    Attributes:
        steps: From the centre and in scales, of shape (probes, controls).
        wanted: What these solves must return, if it is not what all others do.
        scenarios: If given, each step is solved in one scenario alone, and these are their keys.
    """

    steps: Array
    wanted: Output | None = None
    scenarios: Sequence[int] | None = None


@dataclass(frozen=True)
class NoModel:
    """The solves allow no model. `reason` is how the run ends if no other method can take over."""

    cause: str
    reason: Reason = Reason.STALLED


class Surrogate(Protocol):
    """Keeps the solves that it is shown, and what it has learned from them."""

    def fit(self, state: "SearchState") -> LocalModel | Probe | NoModel:
        """Take in the new solves, and model j around `state.centre`, or say what that takes."""

    def account(self, iteration: Iteration) -> Iteration:
        """Add the work done since the last call to an iteration."""


def no_errors(steps: Array) -> Array:
    return np.zeros(len(steps))
