"""The local model ρ(ℓ + G s) + ½ sᵀB s of the change in a risk ρ, and its best admissible step s."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import brentq

from aml_enopt.arrays import Array
from aml_enopt.evaluation.evaluator import Evaluator, Point
from aml_enopt.gradients.differentiator import Slopes
from aml_enopt.scenarios.risk import CVaR, Mean
from aml_enopt.surrogates.subproblem import minimize_in_box

Measure = Callable[[Array], tuple[float, Array]]
"""A function of the scenarios' values, with its derivatives."""

_MULTIPLIER_ROUNDS = 10
_SOFTNESS = 0.01


@dataclass(frozen=True, eq=False)
class LocalModel:
    """Each scenario's value is linear in the step, and B holds the curvature that they share.

    `hessian` is B for the free controls in units of their scale. A gradient that does not tell the
    scenarios apart makes the whole risk linear.
    """

    evaluator: Evaluator
    centre: Point
    slopes: Slopes
    hessian: Array

    def best_step(self) -> tuple[Array, float, Array]:
        """The step, the change that the linear part predicts, and the scenarios' shares at its end."""
        space, weights, risk = self.evaluator.space, self.evaluator.sample.weights, self.evaluator.risk
        gradient, rows = self.slopes.gradient, self.slopes.by_scenario
        newton = np.zeros(space.size)
        newton[space.free] = -np.linalg.solve(self.hessian, (gradient * space.scale)[space.free])
        radius = 2 * float(np.abs(newton).max())
        if rows is None or isinstance(risk, Mean):
            step = newton * space.scale
            target = self.centre.x + step
            if not (np.array_equal(space.clip(target), target) and space.feasible(target)):
                step = self._minimize(
                    lambda v: (float(v[0]), np.ones(1)), np.zeros(1), gradient[None], radius
                )
            return step, float(gradient @ step), weights

        def measure(values: Array) -> tuple[float, Array]:
            shares = risk.sensitivities(values, weights)
            return float(shares @ values), shares

        excess = np.array([solve.value for solve in self.centre.solves]) - self.centre.value
        if isinstance(risk, CVaR):
            step, shares = self._minimize_cvar(
                excess, rows, radius, measure(excess)[1], weights / (1 - risk.level)
            )
        else:
            step = self._minimize(measure, excess, rows, radius)
            shares = measure(excess + rows @ step)[1]
        return step, measure(excess + rows @ step)[0] - measure(excess)[0], shares

    def _minimize(self, measure: Measure, values: Array, rows: Array, radius: float) -> Array:
        space = self.evaluator.space
        scale = space.scale[space.free]

        def model(x: Array) -> tuple[float, Array]:
            step = x - self.centre.x
            value, shares = measure(values + rows @ step)
            scaled = step[space.free] / scale
            pushed = self.hessian @ scaled
            gradient = shares @ rows
            gradient[space.free] += pushed / scale
            return value + float(scaled @ pushed) / 2, gradient

        return minimize_in_box(model, space, self.centre.x, radius, tolerance=0.0).x - self.centre.x

    def _minimize_cvar(
        self, values: Array, rows: Array, radius: float, shares: Array, caps: Array
    ) -> tuple[Array, Array]:
        """The method of multipliers, because CVaR has a kink wherever scenarios tie, as at its optimum."""
        space = self.evaluator.space
        scaled = (rows * space.scale)[:, space.free]
        softness = _SOFTNESS * np.mean(np.sum(scaled.T * np.linalg.solve(self.hessian, scaled.T), axis=0))
        for _ in range(_MULTIPLIER_ROUNDS):
            smoothed = partial(_smoothed_cvar, anchor=shares, caps=caps, softness=softness)
            step = self._minimize(smoothed, values, rows, radius)
            before, shares = shares, smoothed(values + rows @ step)[1]
            if np.abs(shares - before).max() < 1e-8:
                break
        return step, shares


def _smoothed_cvar(values: Array, *, anchor: Array, caps: Array, softness: float) -> tuple[float, Array]:
    """max r·values − ½ softness ‖r − anchor‖² over 0 ≤ r ≤ caps with Σ r = 1, and the r that gives it."""
    wishes = anchor + values / softness

    def surplus(level: float) -> float:
        return np.minimum(np.maximum(wishes - level, 0.0), caps).sum() - 1

    level = (wishes - caps).min() - 1
    if surplus(level) > 0:
        level = brentq(surplus, level, wishes.max(), xtol=1e-15, maxiter=500)
    shares = np.clip(wishes - level, 0.0, caps)
    return float(shares @ values - softness * np.sum((shares - anchor) ** 2) / 2), shares
