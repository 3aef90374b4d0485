"""Sequential quadratic programming on a model (Nocedal and Wright 2006, chapter 18).

Every iterate keeps the bounds and the constraints on the controls. The limits on states may be
broken: the line search judges them by an ℓ∞ penalty, and where the region is too small to mend
them they are relaxed to a `level`, as by Byrd and Omojokun.
"""

import numpy as np

from aml_enopt.core.arrays import Array
from aml_enopt.scenarios.risk import Risk
from aml_enopt.search.curvature import bfgs
from aml_enopt.search.line_search import line_search
from aml_enopt.search.local_programme import LocalProgramme, SQPDirection, excess_over
from aml_enopt.search.prediction import Indices, Model
from aml_enopt.search.region import Region

# Each trial of a line search is 2 to 10 times shorter than the last.
_TRIALS = 12
# The penalty is exact if its weight exceeds the sum of the multipliers.
PENALTY_FACTOR = 2.0
# A relaxed step gives up this share of the attainable fall in violation, so that it has room to lower j.
_RELAXATION = 0.2
# If the multipliers grow by this factor while the violation stagnates, the level cannot be reached.
_MULTIPLIER_GROWTH = 10.0
# An excess that is as good as none: a hundredth of the limits' usual tolerance.
_NEGLIGIBLE_EXCESS = 1e-7
# Up to so many rows, all limits are in the working set. Beyond, it grows by a batch in each of a few rounds.
_ALL_ROWS = 2000
_BATCH = 200
_ROUNDS = 10
# Second-order corrections of one step. Each costs only a value, whereas an iteration costs a gradient.
_CORRECTIONS = 2
# A gain below this share of the gain so far is rounding.
_ROUNDING = 1e-12
# A shortened step that gains so many times what the slope predicts has met rounding, and shows no curvature.
_UNEXPLAINED_GAIN = 10.0


def _excess(point: LocalProgramme) -> float:
    return float(point.prediction.limits.excess.max(initial=0.0))


class SQP:
    """Minimises the merit: the risk measure, plus a weight times the limits' worst excess over the level.

    Attributes:
        start, iterate: The programmes at the zero step and at the present one.
        direction: The last programme's solution, with the multipliers.
        active_normals: The gradients of the limits that are active in it, (active rows, controls).
    """

    def __init__(self, model: Model, region: Region, risk: Risk, weights: Array) -> None:
        self._model, self._region, self._risk, self._weights = model, region, risk, weights
        self.evaluations = self.iterations = 0
        self.start = self.iterate = self._programme_at(np.zeros(region.centre.size))
        self.direction: SQPDirection | None = None
        self.active_normals = np.empty((0, region.centre.size))
        self._level = -region.margin
        self._penalty_weight, self._least_penalty_weight = 0.0, np.inf

    def run(
        self, hessian: Array | None, rows: Indices, tolerance: float, iterations: int, exact: bool
    ) -> Array:
        """Iterate from a Hessian and a working set of `rows`, and return the Hessian after its BFGS updates.

        It ends when two iterations in a row gain under `tolerance` times the gain so far. `exact` says that
        the model is quadratic with this Hessian: then it also ends after a full step that keeps the limits.
        """
        self.iterate.include(np.append(rows, self._worst_rows(self.iterate)))
        if hessian is None:
            hessian = self._first_hessian()
        small_gains = 0
        while self.iterations < iterations and self.iterate.differentiable:
            self.iterations += 1
            trial = self._full_step(hessian)
            current, direction = self.iterate, self.direction
            if direction is None:
                break
            self.active_normals = current.active_normals(direction)
            linear_reduction = self._update_penalty(direction)
            if not linear_reduction > _ROUNDING * max(self._merit_reduction(self.start, current), 0.0):
                break
            is_unaltered = trial is not None and np.array_equal(trial.step, self._clipped(direction.change))
            accepted = self._line_search(direction, self._corrected(hessian, trial), linear_reduction)
            if accepted is None:
                break
            self.iterate = accepted

            gain = self._merit_reduction(current, accepted)
            is_small_gain = gain < tolerance * self._merit_reduction(self.start, accepted)
            small_gains = small_gains + 1 if is_small_gain else 0
            is_exact_minimum = exact and is_unaltered and accepted is trial
            is_feasible = self._violation(accepted) <= _NEGLIGIBLE_EXCESS
            if is_feasible and (small_gains >= 2 or is_exact_minimum):
                break
            if not is_feasible and self._is_level_out_of_reach(current, accepted):
                self._relax(_excess(accepted))

            accepted.include(np.append(direction.rows, self._worst_rows(accepted)))
            change = accepted.step - current.step
            length = np.abs(change).max() / np.abs(direction.change).max()
            if accepted is trial or gain < _UNEXPLAINED_GAIN * length * linear_reduction:
                after, before = (point.lagrangian_gradient(direction) for point in (accepted, current))
                hessian = bfgs(hessian, change, after - before)
        return hessian

    def _is_level_out_of_reach(self, before: LocalProgramme, after: LocalProgramme) -> bool:
        """Whether the violation, after some progress, stagnates while the multipliers diverge."""
        stagnates = self._violation(after) > self._violation(before) / 2
        multipliers_diverge = self._penalty_weight > _MULTIPLIER_GROWTH * self._least_penalty_weight
        return stagnates and multipliers_diverge and _excess(after) < _excess(self.start)

    def _programme_at(self, step: Array) -> LocalProgramme:
        self.evaluations += 1
        return LocalProgramme(self._region, self._risk, self._weights, step, self._model(step))

    def _clipped(self, change: Array) -> Array:
        return np.clip(self.iterate.step + change, self._region.lower, self._region.upper)

    def _trial(self, change: Array) -> LocalProgramme | None:
        """The programme after a change of the step, or None if the constraints or the model fail there."""
        step = self._region.restore(self._clipped(change))
        trial = None if step is None else self._programme_at(step)
        return trial if trial is not None and trial.prediction.defined else None

    def _violation(self, point: LocalProgramme) -> float:
        return float(excess_over(point.prediction.limits, self._level).max(initial=0.0))

    def _merit_reduction(self, before: LocalProgramme, after: LocalProgramme) -> float:
        return (
            before.value
            - after.value
            + self._penalty_weight * (self._violation(before) - self._violation(after))
        )

    def _first_hessian(self) -> Array:
        """A multiple of the identity that takes the steepest control across the box."""
        region = self._region
        steepest = np.abs(np.nan_to_num(self.iterate.gradients)).max() or 1.0
        return np.eye(region.centre.size) * steepest / (region.upper - region.lower).max()

    def _worst_rows(self, point: LocalProgramme, above: float = -np.inf) -> Indices:
        """The rows whose excess is above `above`, or of very many, the worst of each stretch.

        The worst rows overall would all crowd around one place and time.
        """
        excess = excess_over(point.prediction.limits, self._level)
        rows = np.flatnonzero(excess > above)
        if len(excess) <= _ALL_ROWS or len(rows) <= _BATCH:
            return rows
        return np.array([stretch[excess[stretch].argmax()] for stretch in np.array_split(rows, _BATCH)])

    def _full_step(self, hessian: Array) -> LocalProgramme | None:
        """Solve the programme, and again with the rows that its step turns out to break."""
        iterate, trial = self.iterate, None
        for _ in range(_ROUNDS):
            self.direction = direction = self._relaxed_direction(hessian)
            trial = None if direction is None else self._trial(direction.change)
            if trial is None:
                break
            excess = excess_over(trial.prediction.limits, self._level)
            worst_in_working_set = excess[iterate.rows].max(initial=_NEGLIGIBLE_EXCESS)
            missed = self._worst_rows(trial, above=worst_in_working_set)
            if not missed.size:
                break
            iterate.include(missed)
            if not iterate.differentiable:
                break
        return trial

    def _relaxed_direction(self, hessian: Array) -> SQPDirection | None:
        """Solve the programme. While it is infeasible, give up the margin, and then relax the limits."""
        iterate = self.iterate
        direction = iterate.solve(hessian, self._level)
        if direction is None and self._level < 0:
            self._level = 0.0
            direction = iterate.solve(hessian, self._level)
        if direction is None and (excess := _excess(iterate)) > self._level:
            self._relax(iterate.least_violation(excess))
            direction = iterate.solve(hessian, self._level)
        return direction

    def _relax(self, least: float) -> None:
        """Raise the level a little above the `least` violation in sight, but never above the centre's."""
        at_centre = _excess(self.start)
        room = _RELAXATION * min(at_centre - least, max(least, _RELAXATION**3 * at_centre))
        self._level = max(self._level, min(least + room, at_centre))
        self._penalty_weight, self._least_penalty_weight = 0.0, np.inf

    def _update_penalty(self, direction: SQPDirection) -> float:
        """Set the weight so that the direction descends (Powell 1978). Returns its first-order reduction."""
        change, violation = self.iterate.linear_change(direction.change), self._violation(self.iterate)
        needed = PENALTY_FACTOR * float(np.abs(direction.limit_multipliers).sum())
        self._penalty_weight = max(needed, (self._penalty_weight + needed) / 2)
        self._least_penalty_weight = min(self._least_penalty_weight, needed or np.inf)
        return self._penalty_weight * violation - change

    def _corrected(self, hessian: Array, trial: LocalProgramme | None) -> LocalProgramme | None:
        """Second-order corrections, without which curved limits keep steps short (the Maratos effect)."""
        iterate = self.iterate
        for _ in range(_CORRECTIONS):
            if trial is None or self._violation(trial) <= _NEGLIGIBLE_EXCESS:
                break
            values = trial.prediction.limits.values[iterate.rows] - iterate.limit_jacobian @ (
                trial.step - iterate.step
            )
            correction = iterate.solve(hessian, self._level, values)
            corrected = None if correction is None else self._trial(correction.change)
            if corrected is None or not self._merit_reduction(trial, corrected) > 0:
                break
            trial = corrected
        return trial

    def _line_search(
        self, direction: SQPDirection, full_step: LocalProgramme | None, linear_reduction: float
    ) -> LocalProgramme | None:
        """The first trial that gains will do, since the next direction is worth more than a better length."""
        trials = {1.0: full_step}

        def change_at(length: float) -> float:
            if length not in trials:
                trials[length] = self._trial(length * direction.change)
            return (
                np.nan if (trial := trials[length]) is None else -self._merit_reduction(self.iterate, trial)
            )

        result = line_search(change_at, -linear_reduction, lambda gain: np.inf if gain else 0.0, _TRIALS)
        return trials.get(result.best)
