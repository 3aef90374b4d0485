"""All that a trust-region search knows at one moment. Each solve gives a new state, and none is changed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from aml_enopt.core.arrays import Array
from aml_enopt.evaluation.archive import Point, SingleSolve
from aml_enopt.evaluation.space import ControlSpace
from aml_enopt.search import constants
from aml_enopt.search.limits import Penalty, ScaledLimits, mended_violation
from aml_enopt.search.noise import Noise
from aml_enopt.search.radius import Trial, next_radius
from aml_enopt.search.region import Region
from aml_enopt.search.rules import Rules
from aml_enopt.search.scaling import change_so_far


class Milestone(NamedTuple):
    """The centre at some time. `tried` counts the controls solved, each in all of its scenarios."""

    iteration: int
    tried: int
    centre: Point


class StepRecord(NamedTuple):
    poor: bool
    predicted_reduction: float


@dataclass(frozen=True, eq=False, kw_only=True)
class SearchState:
    """Where the search stands.

    Attributes:
        start_value: j at the caller's start, from which the decrease so far is counted.
        space: The bounds, constraints and present scales of the controls.
        limits: The rows of the limits on states, as laid out at the centre.
        plane: Fences off a region in which solves keep failing, if there is one.
        new_solves: The successful solves that the surrogate has not been shown yet.
        new_single_solves: The same, of controls that need not have been solved in every scenario.
        probed: The probes since the last step. The centre moves to one of them if it beats that step.
        probe_rounds: The batches of probes or spot checks since the last step.
        neighbour: A solve near the centre. The noise is measured on the way to it.
        first_change: By how much the first probes changed j.
        variation: The model's yardstick for j, in case the start is as good as optimal.
        margin: How far inside the limits the next step aims, as a share of their ranges.
        recent_steps: The last few steps that were solved.
        poor_steps, idle_steps, futile_steps: The steps in a row that were poor, that needed no solve, and
            that could not mend broken limits.
        overlooked_samples: What the spot checks found, since the last step that gained.
        last_gain: When the merit last fell by more than is negligible.
        confirmations: The latest iterations that found the remaining decrease negligible.
    """

    rules: Rules
    start_value: float
    centre: Point
    radius: float
    space: ControlSpace
    limits: ScaledLimits
    plane: Array | None = None
    penalty: Penalty = field(default_factory=Penalty)
    noise: Noise = field(default_factory=Noise)
    iteration: int = 0
    tried: int = 0
    new_solves: tuple[Point, ...] = ()
    new_single_solves: tuple[SingleSolve, ...] = ()
    probed: tuple[Point, ...] = ()
    probe_rounds: int = 0
    neighbour: Point | None = None
    first_change: float = 0.0
    variation: float = 0.0
    margin: float = 0.0
    last_trial: Trial | None = None
    recent_steps: tuple[StepRecord, ...] = ()
    poor_steps: int = 0
    idle_steps: int = 0
    futile_steps: int = 0
    overlooked_samples: tuple[float, ...] = ()
    last_gain: Milestone
    confirmations: tuple[Milestone, ...] = ()

    @property
    def region(self) -> Region:
        """Where the next step may go."""
        return Region(self.space, self.centre.x, self.radius, self.plane, self.margin)

    @property
    def wide_region(self) -> Region:
        """Where to look for the decrease that remains, lest a small or fenced box pass for convergence."""
        return Region(self.space, self.centre.x, max(self.radius, 1.0))

    @property
    def decrease_so_far(self) -> float:
        return abs(self.start_value - self.centre.value)

    @property
    def ceiling(self) -> float:
        """A value above this is no result: the simulator has blown up, or flags a failure so."""
        if not self.first_change:
            return self.centre.value + constants.BLOWN_UP_AT_FIRST * (abs(self.centre.value) or 1.0)
        change = self.first_change + self.decrease_so_far
        return max(self.start_value, self.centre.value) + constants.BLOWN_UP * change

    @property
    def now(self) -> Milestone:
        return Milestone(self.iteration, self.tried, self.centre)

    @property
    def tolerated(self) -> float:
        """The decrease that the tolerance allows to remain."""
        size = abs(self.centre.value)
        reference = max(self.decrease_so_far, self.rules.warm_start * min(self.variation, size))
        # Rounding hides a change of j itself, and what a step in the controls' last bits would gain.
        last_bits = np.min(
            4 * np.spacing(np.abs(self.centre.x)) / self.space.scale, where=self.space.free, initial=1.0
        )
        rounding = max(4 * math.ulp(size), max(constants.NEGLIGIBLE_AT_ZERO, last_bits**2) * self.variation)
        return max(self.rules.tolerance * reference, rounding)

    @property
    def negligible(self) -> float:
        """A decrease too small to go after, by the tolerance or by the noise."""
        return max(self.tolerated, constants.NOISE_LEVELS * self.noise.level)

    @property
    def is_noisy(self) -> bool:
        return self.negligible > self.tolerated

    def is_within_reach(self, x: Array) -> bool:
        """A solve beyond the wide region was made under a wrong guess of the scales, and would mislead."""
        return bool(np.abs(self.wide_region.steps(x)).max() <= self.wide_region.radius)

    def after_probes(self, points: Sequence[Point], overlooked: Sequence[float] = ()) -> Self:
        """With the probes that succeeded. Spot checks also give samples of the `overlooked` decrease."""
        state = replace(
            self,
            new_solves=(*self.new_solves, *points),
            probed=(*self.probed, *points),
            probe_rounds=self.probe_rounds + 1,
            overlooked_samples=(*self.overlooked_samples, *overlooked),
            idle_steps=0,
        )
        return state.with_neighbour_among(points)

    def after_single_probes(self, solves: Sequence[SingleSolve], changes: Array) -> Self:
        """With the probes of single scenarios that succeeded. `changes` are those of their values."""
        first_change = self.first_change or float(_sizes_short_of_blowing_up(changes).max(initial=0.0))
        return replace(self.after_probes([]), new_single_solves=tuple(solves), first_change=first_change)

    def with_neighbour_among(self, points: Sequence[Point]) -> Self:
        """Take the solve that changed j most, short of blowing up."""
        changes = _sizes_short_of_blowing_up(np.array([point.value - self.centre.value for point in points]))
        if not changes.any():
            return self
        first_change = self.first_change or float(changes.max())
        return replace(self, neighbour=points[int(changes.argmax())], first_change=first_change)

    def after_step(self, trial: Trial, beside: Sequence[Point] = ()) -> Self:
        """With a step's verdict, and the solves that were made `beside` it in the same round."""
        violation = self.centre.violation.relative
        mends_little = mended_violation(self.centre, trial.proposal) < constants.LEAST_MENDED * violation
        futile = violation > 0 and mends_little and trial.proposal.relative_length < 1
        state = replace(
            self,
            iteration=self.iteration + 1,
            radius=next_radius(self.radius, trial),
            last_trial=trial,
            probed=(),
            probe_rounds=0,
            poor_steps=self.poor_steps + 1 if trial.poor else 0,
            idle_steps=0 if trial.was_solved or self.probe_rounds else self.idle_steps + 1,
            futile_steps=self.futile_steps + 1 if futile else 0,
        )
        if trial.was_solved:
            state = state._with_solved(trial)
        state = replace(state, new_solves=(*state.new_solves, *beside))
        state = state._moved_to_best_of([*self.probed, *beside])
        if any(state.centre is point for point in beside):
            length = float(np.abs(self.region.steps(state.centre.x)).max())
            state = replace(state, radius=max(state.radius, length))
        gain = self.penalty.merit(self.centre) - self.penalty.merit(state.centre)
        return replace(state, overlooked_samples=()) if gain > self.negligible else state

    def after_estimate(self, remaining: float) -> Self:
        """With the model's latest word on the `remaining` decrease, which is infinite if it has none."""
        negligible, confirmations = self.negligible, self.confirmations
        gained_since = confirmations[0].centre.value - self.centre.value if confirmations else 0.0
        if max(remaining, gained_since) > constants.RELAPSE * negligible:
            confirmations = ()
        is_new = not confirmations or confirmations[-1].iteration < self.iteration
        if remaining <= negligible and is_new:
            confirmations = (*confirmations, self.now)
        # To halve j is progress too, however far it has fallen before.
        least_gain = min(negligible, max(abs(self.centre.value), self.rules.tolerance * negligible))
        gain = self.penalty.merit(self.last_gain.centre) - self.penalty.merit(self.centre)
        has_gained = gain > (negligible if self.is_noisy else least_gain)
        return replace(
            self, confirmations=confirmations, last_gain=self.now if has_gained else self.last_gain
        )

    def restarted(self) -> Self:
        """With no signs of an end, as after a poll has refuted one."""
        return replace(
            self, last_gain=self.now, confirmations=(), overlooked_samples=(), idle_steps=0, futile_steps=0
        )

    def rescaled(self, space: ControlSpace) -> Self:
        """In new scales, the radius and what the first probes showed mean nothing."""
        return replace(
            self.restarted(),
            space=space,
            radius=self.rules.first_radius,
            first_change=0.0,
            variation=0.0,
            last_trial=None,
            recent_steps=(),
            poor_steps=0,
        )

    def _with_solved(self, trial: Trial) -> Self:
        change = change_so_far(self.start_value, self.centre)
        noise = self.noise.after(
            trial, self.poor_steps, change, self.tolerated, seek_jumps=self.rules.seeks_jumps
        )
        if trial.point.failed:
            return replace(self, noise=noise)
        steps = (*self.recent_steps, StepRecord(trial.poor, trial.predicted_reduction))
        unforeseen_violation = max(trial.point.violation.relative - trial.proposal.violation, 0.0)
        return replace(
            self,
            centre=trial.point if trial.accepted else trial.centre,
            neighbour=trial.centre if trial.accepted else trial.point,
            noise=noise,
            new_solves=(*self.new_solves, trial.point),
            recent_steps=steps[-constants.JUDGED_STEPS :],
            margin=constants.BACK_OFF * unforeseen_violation if trial.accepted else self.margin,
        )

    def _moved_to_best_of(self, points: Sequence[Point]) -> Self:
        """A solve that was not meant as a step may become the centre, if it breaks the limits no more."""
        violation = self.centre.violation.relative
        admissible = [
            point
            for point in points
            if point.violation.relative <= violation and self.space.feasible(point.x)
        ]
        return replace(self, centre=min([self.centre, *admissible], key=self.penalty.merit))


def _sizes_short_of_blowing_up(changes: Array) -> Array:
    """|changes|, with zero for one that failed or that dwarfs the smallest."""
    sizes = np.nan_to_num(np.abs(changes))
    return np.where(sizes / constants.BLOWN_UP > sizes[sizes > 0].min(initial=np.inf), 0.0, sizes)
