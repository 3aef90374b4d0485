"""Lets the controls' scales follow what the solves show. It changes the evaluator's `space`.

The natural length of a control is how far it must move to change j by as much as the run has.
The values of one function of time share a unit, and so are scaled together.
"""

import numpy as np

from aml_enopt.core.arrays import Array
from aml_enopt.core.outcome import Output
from aml_enopt.core.stopping import Reason, Stop
from aml_enopt.evaluation.evaluator import Evaluator, Point
from aml_enopt.evaluation.retries import solve_with_retries
from aml_enopt.evaluation.space import ControlSpace
from aml_enopt.gradients.probe import RETRIES
from aml_enopt.search.prediction import Indices

# A scale is replaced when it is so many times larger, or smaller, than the natural length. The methods cope
# with a lesser mismatch, and new scales cost a surrogate some of what it has learned.
_TOO_LARGE = 300.0
_TOO_SMALL = 30.0
# While j has hardly changed, this share of |j| stands in for the change.
_WARM_START = 1e-3
# A range that may mean "no limit" is tried at a tenth of the start's size, then each time so much further.
_FIRST_TRIAL = 0.1
_FURTHER = 30.0
# A parabola's vertex is trusted up to so many times the length of the longest trial.
_TRUSTED_EXTRAPOLATION = 10.0
# The new scale is so many times the distance to that vertex.
_SCALE_PER_VERTEX = 4.0
# A control that has moved by so many times its first scale, or times 1 if that is more, is diverging.
_DIVERGED = 1e11

UNBOUNDED = "The controls grew without limit. Is the objective bounded below?"


def change_so_far(start_value: float, centre: Point) -> float:
    """max(|j(start) − j(centre)|, a small share of |j(centre)|): the yardstick for changes of j."""
    return max(abs(start_value - centre.value), _WARM_START * abs(centre.value))


def unit_groups(space: ControlSpace) -> list[Indices]:
    """The indices of the free controls that share a unit: a function of time, or one static number."""
    groups = []
    for block in space.layout.blocks:
        indices = np.arange(space.size)[block.slice][space.free[block.slice]]
        if block.times is None:
            groups += list(indices[:, None])
        elif indices.size:
            groups.append(indices)
    return groups


class Scaling:
    """Adapts the scales, and makes the solves that this and the final poll need.

    Attributes:
        groups: The indices of the controls that are scaled together.
        solved: The successful solves made through `assess`.
    """

    def __init__(self, evaluator: Evaluator, wanted: Output = "value") -> None:
        self.evaluator, self._wanted = evaluator, wanted
        self.groups = unit_groups(evaluator.space)
        self.solved: list[Point] = []
        self._first_space = evaluator.space

    def assess(self, controls: Array) -> list[Point]:
        """Solve each row of `controls`, and try those again that fail."""
        points = solve_with_retries(
            lambda rows: self.evaluator.assess(np.array(rows), self._wanted),
            list(controls),
            lambda point: point.failed,
            RETRIES,
        )
        self.solved += [point for point in points if not point.failed]
        return points

    def change_so_far(self, centre: Point) -> float:
        return change_so_far(self.evaluator.start_value, centre)

    def take_solves(self) -> list[Point]:
        """What was `solved` since the last call. A model may learn from it."""
        solved, self.solved = self.solved, []
        return solved

    def check_bounded(self, centre: Point) -> None:
        if np.any(
            np.abs(centre.x - self._first_space.start) > _DIVERGED * np.maximum(self._first_space.scale, 1.0)
        ):
            raise Stop(Reason.STALLED, UNBOUNDED)

    def calibrate(self, centre: Point) -> None:
        """Try out ranges that dwarf the start, and may mean no limit. A block takes about two solves."""
        space = self.evaluator.space
        scale = space.scale.copy()
        is_suspect = space.has_doubtful_scale
        more_room_above = space.upper - centre.x >= centre.x - space.lower
        for block in space.layout.blocks:
            indices = np.arange(space.size)[block.slice][is_suspect[block.slice]]
            if not indices.size:
                continue
            direction = np.zeros(space.size)
            direction[indices] = np.where(more_room_above[indices], 1, -1) * space.cautious_scale[indices]
            # If the minimum lies at least so far away, the range is a fair scale after all.
            far_enough = float(np.min(space.scale[indices] / space.cautious_scale[indices])) / _TOO_LARGE
            distance = self._distance_to_vertex(centre, direction, far_enough)
            if distance < far_enough:
                scale[indices] = space.cautious_scale[indices] * max(_SCALE_PER_VERTEX * distance, 1.0)
        if is_suspect.any():
            self.evaluator.space = space.rescaled(scale)

    def follow(self, centre: Point, hessian: Array | None, predicted_reduction: float) -> bool:
        """Adapt the scales to the distance travelled and to a model's Hessian H. It costs no solve.

        Along a group's direction d = (1, …, 1), the natural length is √(change of j / ½ dᵀHd).
        H is (controls, controls), in the present scales. Returns whether a scale has changed.
        """
        scale = self.evaluator.space.scale
        change = max(self.change_so_far(centre), predicted_reduction)
        travelled = np.abs(centre.x - self._first_space.start) / scale
        # At a kink the curvature grows without bound. This floor keeps the scale from shrinking with it.
        floor = np.minimum(travelled, np.abs(centre.x) / scale)
        lengths = []
        for group in self.groups:
            curvature = 0.0 if hessian is None else hessian[np.ix_(group, group)].sum() / 2
            natural = np.sqrt(change / curvature) if curvature > 0 and change > 0 else np.inf
            lengths.append((travelled[group].max(), max(natural, floor[group].max())))
        return self.adopt(lengths)

    def adopt(self, lengths: list[tuple[float, float]]) -> bool:
        """Replace the scales that are far from their natural lengths, and return whether any was.

        `lengths` has a lower and an upper bound on each group's natural length, in the present scales.
        """
        space = self.evaluator.space
        scale = space.scale.copy()
        for group, (least, most) in zip(self.groups, lengths, strict=True):
            factor = 1.0
            if least > _TOO_SMALL:
                factor = least
            elif most < 1 / _TOO_LARGE:
                factor = most
            shortest = 1e4 * np.spacing(np.abs(space.start[group]))
            longest = np.maximum((space.upper - space.lower)[group], scale[group])
            scale[group] = np.clip(factor * scale[group], shortest, longest)
        # The clipping may leave a change by less than a factor of two, which is not worth making.
        changed = np.abs(np.log2(scale / space.scale)) > 1
        if changed.any():
            self.evaluator.space = space.rescaled(np.where(changed, scale, space.scale))
        return bool(changed.any())

    def _distance_to_vertex(self, centre: Point, direction: Array, far_enough: float) -> float:
        """The |t| at which j(centre + t · direction) is stationary, by parabolas through ever longer trials.

        The trials end once that is known to be at least `far_enough`.
        """
        length, last_slope = _FIRST_TRIAL, 0.0
        while length < _FURTHER * far_enough:
            (point,) = self.assess((centre.x + length * direction)[None])
            if point.failed:
                return length / _FURTHER
            # On the parabola j(0) + b t + c t², the secant from the centre has the slope b + c t.
            slope = (point.value - centre.value) / length
            curvature = (slope - last_slope) / (length * (1 - 1 / _FURTHER))
            if last_slope and curvature:
                vertex = abs((slope - curvature * length) / (2 * curvature))
                if vertex > far_enough or vertex < _TRUSTED_EXTRAPOLATION * length:
                    return vertex
            length, last_slope = length * _FURTHER, slope
        return far_enough
