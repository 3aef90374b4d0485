"""The exact minimiser of a convex quadratic in a box."""

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from aml_enopt.arrays import Array

_MOST_STEPS = 100
_LENGTHS = 0.5 ** np.arange(30)


def minimize_quadratic(gradient: Array, hessian: Array, lower: Array, upper: Array) -> Array:
    """Minimise gᵀs + ½ sᵀHs, for positive definite H, in a box around zero, by projected Newton steps.

    A tracking problem's Hessian spans many orders of magnitude, which L-BFGS-B would need
    thousands of iterations to resolve.
    """
    step, value = np.zeros_like(gradient), 0.0
    for _ in range(_MOST_STEPS):
        slope = gradient + hessian @ step
        direction = _newton_direction(slope, hessian, step <= lower, step >= upper)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            room = np.where(direction > 0, upper - step, lower - step) / direction
        to_first_bound = room[direction != 0].min(initial=1.0) * (1 + 1e-12)
        trials = np.clip(step + np.append(_LENGTHS, to_first_bound)[:, None] * direction, lower, upper)
        values = np.sum(trials * (gradient + trials @ hessian / 2), axis=1)
        best = np.argmin(values)
        gain = value - values[best]
        if gain >= 0:
            step, value = trials[best], values[best]
        if gain < 0 or (to_first_bound >= 1 and gain <= 1e-9 * -value):
            break
    return step


def _newton_direction(
    slope: Array, hessian: Array, at_lower: NDArray[np.bool_], at_upper: NDArray[np.bool_]
) -> Array:
    """Newton's direction in the variables that neither the slope nor that direction holds at a bound."""
    held = (at_lower & (slope >= 0)) | (at_upper & (slope <= 0))
    while True:
        direction, free = np.zeros_like(slope), np.flatnonzero(~held)
        if free.size:
            direction[free] = -linalg.lapack.dposv(hessian[free][:, free], slope[free])[1]
        blocked = (at_lower & (direction < 0)) | (at_upper & (direction > 0))
        if not blocked.any():
            return direction
        held |= blocked
