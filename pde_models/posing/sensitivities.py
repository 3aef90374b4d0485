"""Derivatives of a simulator's outputs by finite differences, with steps that the outputs themselves confirm.

From the values at three points, a parabola gives the derivative f′ and the curvature f″. A step h is good if

    roughness = |f″| h / (2 |f′|)

is small. That fails both for a step that is too long, and for one so short that noise or rounding drown it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pde_models.arrays import Array
from pde_models.errors import SolveError

_FIRST_STEP = 1e-3  # of the value: above the noise of most simulators, and good for six digits
_SMOOTH = 0.01  # a roughness that leaves an error of about 1 % from noise, and far less from curvature
_NOISE = 0.3  # from this roughness on, a difference shows nothing but noise
_ROUNDING = 1e-8  # of the outputs: a solver's rounding may grow with a parameter, and so look like an effect
_STEP_FACTOR = 30.0
_MOST_STEPS = 5


@dataclass(frozen=True, eq=False)
class _Difference:
    """`curvature` is |f″| h² / 2 for the `step` h."""

    step: float
    derivative: Array
    curvature: float
    roughness: float


def derivative(
    function: Callable[[float], Array],
    value: float,
    centre: Array,
    bounds: tuple[float, float],
    size: float,
    judged: int,
) -> Array:
    """The derivative of a vector `function` at `value`, where it is `centre`, from solves within `bounds`.

    The first step is a share of `size`, and takes two solves. Its first `judged` entries decide whether to
    try a longer or a shorter one. They get the derivative 0 if no step moves them by more than noise.
    """
    lower, upper = bounds
    longest = max(min(value - lower, upper - value), (value - lower) / 2, (upper - value) / 2)
    trials: list[_Difference] = []
    shortest = step = min(_FIRST_STEP * (size or 1.0), longest)
    may_grow, failure = True, None
    for _ in range(_MOST_STEPS):
        try:
            trial = _difference(function, value, centre, step, bounds, judged)
        except SolveError as error:
            failure, may_grow = error, False
        else:
            if trial.roughness <= _SMOOTH:
                return trial.derivative
            # Noise stays the same when the step grows, while a true curvature grows with it.
            is_curved = bool(trials) and 0 < _STEP_FACTOR * trials[-1].curvature < trial.curvature
            may_grow = may_grow and step < longest and not is_curved
            trials.append(trial)
        if not may_grow:
            shortest = step = shortest / _STEP_FACTOR
        elif np.isinf(trials[-1].roughness):  # the value is as good as zero, and says nothing of its unit
            step = min(max(_STEP_FACTOR**2 * step, _FIRST_STEP), longest)
        else:
            step = min(_STEP_FACTOR * step, longest)
    if not trials:
        assert failure is not None
        raise failure
    best = min(trials, key=lambda trial: trial.roughness)
    if best.roughness > _NOISE:
        best.derivative[:judged] = 0.0
    return best.derivative


def _difference(
    function: Callable[[float], Array],
    value: float,
    centre: Array,
    step: float,
    bounds: tuple[float, float],
    judged: int,
) -> _Difference:
    """Central if the bounds leave room for it, and else one-sided, of second order too."""

    def change(offset: float) -> Array:
        return function(float(np.clip(value + offset, *bounds))) - centre

    if bounds[0] <= value - step and value + step <= bounds[1]:
        below, above = change(-step), change(step)
        first, second = (above - below) / 2, (above + below) / 2
    else:
        sign = 1.0 if value - bounds[0] < bounds[1] - value else -1.0
        near, far = change(sign * step), change(2 * sign * step)
        first, second = sign * (2 * near - far / 2), far / 2 - near
    slope, curvature = (float(np.linalg.norm(part[:judged])) for part in (first, second))
    is_visible = slope > _ROUNDING * np.linalg.norm(centre[:judged])
    return _Difference(step, first / step, curvature, curvature / slope if is_visible else np.inf)
