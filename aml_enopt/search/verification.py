"""Checks a method's claim of success by a poll, which does not depend on the controls' scales.

The controls that share a unit, such as the values of one function of time, are polled along one line.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from aml_enopt.core.arrays import Array
from aml_enopt.core.outcome import Output
from aml_enopt.core.stopping import IN_THE_WAY, Reason, Stop
from aml_enopt.evaluation.evaluator import Evaluator, Point
from aml_enopt.search.noise import Noise
from aml_enopt.search.poll import Poll, PollResult, poll, run_poll
from aml_enopt.search.prediction import Indices
from aml_enopt.search.scaling import UNBOUNDED, Scaling

# A change of j is visible if it exceeds so many times the negligible decrease, and so many roundings of j.
_VISIBLE = 10.0
_ROUNDINGS = 100.0
# The share of the change so far that is negligible, unless the method has a tolerance of its own.
_TOLERANCE = 1e-7
# Under limits on states a smaller share is not visible: their tolerance alone is worth a tenth of this.
_VISIBLE_UNDER_LIMITS = 1e-4
# The first trial, in scales. A well-scaled j rises visibly over this length.
_FIRST_LENGTH = 3e-3
# A control that seems to have no effect is moved by at most so many scales.
_FARTHEST = 1e6
# A search is resumed at most so often after a poll.
_MOST_REVIEWS = 6
# Noise above this share of the change so far hides a remaining hundredth of that change from the poll.
_TOO_NOISY = 1e-2 / _VISIBLE


_ON_A_STAIR = "j is flat around the result and jumps further out, which hides whether it could fall further."
_FLAT = (
    "j did not change in any solve, so it is flat as far as the run has looked. "
    "Do the controls reach the simulator, and does it round them?"
)
_STILL_FALLING = "The method is satisfied, yet single controls still lower j. Start again from the result."

Merit = Callable[[Point], float]
"""j, plus any penalty for broken limits."""


@dataclass(frozen=True)
class Evidence:
    """What a surrogate predicts, which spares the poll some solves.

    Attributes:
        change_at: The predicted change of the merit at a step. One solve on each line checks it.
        knows_each_control: Whether solves have shown each control's effect already. Then only the lines
            are solved on which the surrogate shows a descent, or no effect.
    """

    change_at: Callable[[Array], float]
    knows_each_control: bool = False


class Verification:
    """Polls when a search has converged or stalled, and decides whether it should go on."""

    def __init__(self, scaling: Scaling) -> None:
        self._scaling, self._evaluator = scaling, scaling.evaluator
        self._reviews = 0

    def review(
        self, stop: Stop, centre: Point, merit: Merit, negligible: float, evidence: Evidence | None = None
    ) -> Stop | Point:
        """How the run ends, or else the point to go on from, perhaps in new scales."""
        converged = stop.reason is Reason.CONVERGED
        stalled = stop.reason is Reason.STALLED and stop.message != UNBOUNDED
        if not (converged or stalled):
            return stop
        scaling = self._scaling
        solved_before = len(scaling.solved)
        visible = self._least_visible_change(centre, negligible)
        lines = [_Line(self._evaluator, centre, group) for group in scaling.groups]
        results = self._poll(lines, centre, merit, visible, evidence if converged else None)

        violation = centre.violation.relative
        admissible = [
            point for point in scaling.solved[solved_before:] if point.violation.relative <= violation
        ]
        best = min([centre, *admissible], key=merit)
        refuted = merit(best) < merit(centre) - visible
        is_at_failing_edge = any(
            line.failed and result.change for line, result in zip(lines, results, strict=True)
        )
        if is_at_failing_edge and not refuted:
            return Stop(Reason.STALLED, IN_THE_WAY, stop.remaining_decrease)
        if self._is_flat(results):
            return Stop(stop.reason, _FLAT, stop.remaining_decrease)
        # A cost that has fallen to exactly 0, as a penalty does, is flat at its optimum by design.
        is_on_a_stair = (
            any(_ends_in_a_jump(*pair, visible) for pair in zip(lines, results, strict=True))
            and centre.value != 0
        )
        if converged and is_on_a_stair and not refuted:
            return Stop(Reason.STALLED, _ON_A_STAIR)
        self._reviews += 1
        is_false_success = converged and refuted
        if self._reviews > _MOST_REVIEWS:
            return Stop(Reason.STALLED, _STILL_FALLING) if is_false_success else stop
        # Spot checks and exact gradients do not depend on the scales, so new ones would show nothing new.
        if converged and not refuted and evidence is not None and evidence.knows_each_control:
            return stop
        change = scaling.change_so_far(best)
        rescaled = scaling.adopt([result.lengths_for(change) for result in results])
        return best if rescaled or is_false_success else stop

    def _least_visible_change(self, centre: Point, negligible: float) -> float:
        visible = max(_VISIBLE * negligible, _ROUNDINGS * math.ulp(centre.value))
        if self._evaluator.has_limits:
            return max(visible, _VISIBLE_UNDER_LIMITS * self._scaling.change_so_far(centre))
        return visible

    def _is_flat(self, results: list[PollResult]) -> bool:
        """Whether no solve has changed j, not even the poll's. Under constraints, that may be meant."""
        evaluator = self._evaluator
        is_constrained = evaluator.has_limits or evaluator.space.constraints is not None
        values = {value for value in evaluator.log if not math.isnan(value)}
        is_constant = len(values) <= len(evaluator.sample.keys) and not any(
            result.change for result in results
        )
        return is_constant and not is_constrained

    def _poll(
        self, lines: list["_Line"], centre: Point, merit: Merit, visible: float, evidence: Evidence | None
    ) -> list[PollResult]:
        """Poll all lines side by side, so that each round of trials is one batch of solves."""
        polls = {line: line.poll(visible, evidence) for line in lines}
        results = {}
        # What each unfinished poll is sent next. None starts it.
        changes: dict[_Line, float | None] = dict.fromkeys(lines)
        while changes:
            trials = {}
            for line, change in changes.items():
                try:
                    trials[line] = line.at(next(polls[line]) if change is None else polls[line].send(change))
                except StopIteration as end:
                    is_quadratic = end.value.is_quadratic and not line.is_deflected
                    results[line] = replace(end.value, is_quadratic=is_quadratic)
            changes = dict.fromkeys(trials, math.nan)
            feasible = {line: x for line, x in trials.items() if x is not None}
            if feasible:
                points = self._scaling.assess(np.array(list(feasible.values())))
                for line, point in zip(feasible, points, strict=True):
                    changes[line] = merit(point) - merit(centre)
                    line.failed = point.failed
                    line.changes.append(point.value - centre.value)
        return [results[line] for line in lines]


class _Line:
    """The line x(t) = centre + t · direction · scale, along which a group's controls move together.

    Attributes:
        is_deflected: Whether bounds, constraints or limits may bend the line, so that j is no parabola on it.
        failed: Whether its last solve failed.
        changes: Of j, in each of its solves.
    """

    def __init__(self, evaluator: Evaluator, centre: Point, group: Indices) -> None:
        self._space = space = evaluator.space
        self._x, self._rounding = centre.x, _ROUNDINGS * math.ulp(centre.value)
        room_above = (space.upper - centre.x)[group] / space.scale[group]
        room_below = (centre.x - space.lower)[group] / space.scale[group]
        is_interior = np.minimum(room_above, room_below) > _FIRST_LENGTH
        if is_interior.any():
            # Controls at a bound stay there: the rise from leaving it would hide the fall of the others.
            moved, signs = is_interior, np.ones(group.size)
        else:
            moved, signs = np.ones_like(is_interior), np.where(room_above >= room_below, 1.0, -1.0)
        self._direction = np.zeros(space.size)
        self._direction[group] = moved * signs
        farthest = max(_FARTHEST, 1 / space.scale[group].max())
        ahead = np.where(signs > 0, room_above, room_below)[moved]
        behind = np.where(signs > 0, room_below, room_above)[moved]
        self._to_bounds = -behind.max(), ahead.max()
        self._room = self._room_within(farthest)
        self.is_deflected = evaluator.has_limits or (group.size > 1 and not is_interior.any())
        self.failed = False
        self.changes: list[float] = []

    def at(self, length: float) -> Array | None:
        """x(length), moved back within the bounds and constraints. None if that is not possible."""
        space = self._space
        x = space.clip(self._x + length * self._direction * space.scale)
        if space.constraints is None or space.feasible(x):
            return x
        self.is_deflected = True
        return space.constraints.restore(x, space.lower, space.upper)

    def poll(self, visible: float, evidence: Evidence | None) -> Poll:
        """Poll the surrogate first, if there is one, and then solve what that leaves open."""
        first, predicted_rise = _FIRST_LENGTH, 0.0
        if evidence is not None:

            def change_at(length: float) -> float:
                x = self.at(length)
                return math.nan if x is None else evidence.change_at((x - self._x) / self._space.scale)

            near_room = max(self._room[0], -1.0), min(self._room[1], 1.0)
            on_model = run_poll(poll(first, near_room, visible), change_at)
            is_conclusive = not on_model.descent and (on_model.change or near_room == self._room)
            if is_conclusive and evidence.knows_each_control:
                return on_model
            if is_conclusive and on_model.change:
                first, predicted_rise = on_model.length, change_at(on_model.length)
        result = yield from poll(first, self._room, visible, predicted_rise)
        # A j that falls, if invisibly even at the farthest trial, shows that the scale is far too small.
        reached = float(np.abs(self._room).max())
        is_cut_short = abs(result.length) >= reached and self._room != self._to_bounds
        is_falling = min(self.changes, default=0.0) < -self._rounding
        if is_cut_short and is_falling and not (result.change or result.descent):
            result = yield from poll(reached, self._room_within(_FARTHEST * reached), visible)
        if predicted_rise and result.length == first and not result.descent:
            return replace(result, is_quadratic=result.is_quadratic or on_model.is_quadratic)
        return result

    def _room_within(self, farthest: float) -> tuple[float, float]:
        return max(self._to_bounds[0], -farthest), min(self._to_bounds[1], farthest)


def verified(
    evaluator: Evaluator,
    search: Callable[[Point], Stop],
    negligible: Callable[[float], float] = lambda change: _TOLERANCE * change,
    wanted: Output = "value",
    *,
    calibrate: bool = True,
) -> Stop:
    """Run a `search`, and again from a better point or in better scales while a poll refutes its end.

    This is for methods without a `TrustRegion`. They must read `evaluator.space` anew in each search.

    Args:
        search: Runs the method from a solved point, and returns or raises its `Stop`.
        negligible: Maps the change of j so far to the decrease that may remain.
        calibrate: Whether ranges that may mean "no limit" are tried out first.
    """
    scaling, centre = Scaling(evaluator, wanted), evaluator.begin(wanted)
    verification = Verification(scaling)
    start, noise = centre, Noise()
    if calibrate:
        scaling.calibrate(centre)
    while True:
        try:
            stop = search(centre)
        except Stop as raised:
            stop = raised
        best = evaluator.best
        is_stalled_by_failures = stop.reason is Reason.STALLED and evaluator.failures
        if best is None or not best.violation.kept or is_stalled_by_failures:
            return stop
        scaling.solved.clear()
        # Measure the noise on the line from the best point to the start, which no wrong scale can distort.
        if stop.reason in (Reason.CONVERGED, Reason.STALLED) and best.value != start.value:
            noise = noise.measure(evaluator, lambda point: point.value, best, start)
        change = scaling.change_so_far(best)
        try:
            verdict = verification.review(stop, best, _value_if_kept, max(negligible(change), noise.level))
        except Stop as raised:
            return raised
        if isinstance(verdict, Stop):
            is_hidden_by_noise = verdict.reason is Reason.CONVERGED and noise.level > _TOO_NOISY * change > 0
            return _too_noisy(noise.level) if is_hidden_by_noise else verdict
        centre = verdict
        if wanted == "states" and centre.trajectory is None:
            (centre,) = evaluator.assess(centre.x[None], wanted)


def _ends_in_a_jump(line: _Line, result: PollResult, visible: float) -> bool:
    """Whether j stayed exactly the same over several lengths, and then rose with no moderate rise between."""
    return (
        line.changes.count(0.0) > 1
        and max(line.changes) > visible
        and not result.change
        and not result.descent
    )


def _value_if_kept(point: Point) -> float:
    return point.value if point.violation.kept else math.inf


def _too_noisy(level: float) -> Stop:
    return Stop(
        Reason.STALLED,
        f"j is noisy or moves in stairs, by about {level:.1e}, which hides whether it could fall further. "
        "Wide perturbations see past that: try 'sa-es', or 'enopt' with a large sigma.",
    )
