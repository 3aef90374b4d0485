"""Simulate a pyMOR model through its own operators, when they cannot be turned into fixed matrices."""

from typing import Any

import numpy as np
from pymor.core.exceptions import InversionError

from pde_models.arrays import Array
from pde_models.discrete.cost import Cost
from pde_models.errors import SolveError
from pde_models.pymor_bridge.to_model import input_function
from pde_models.solving.batches import Outcome, tracking_cost

_DIFFERENCE_STEP = 6e-6  # the cube root of the rounding unit, which is best for central differences


class ModelDynamics:
    """A model M u′ + A(u, q, t) = F(q, t) with a steady mass, stepped with the weight θ on the new time."""

    def __init__(self, model: Any, mu: Any, implicitness: float) -> None:
        self._model, self._mu, self._implicitness = model, mu, implicitness

    def simulate(self, cost: Cost, controls: Array, keep_states: bool) -> list[Outcome]:
        return [self._simulate(cost, control, keep_states) for control in controls]

    def gradient(self, cost: Cost, controls: Array, states: Array) -> Array:
        """With J = ∂A/∂u at one time, (M + θ Δt J)ᵀ λ_in = ∂j/∂u + (M − (1 − θ) Δt J)ᵀ λ_out.

        pyMOR has no derivative by the input, so that of F − A is taken by central differences, which are
        exact where the input enters linearly.
        """
        model, weight, size = self._model, self._implicitness, float(cost.times[1])
        space, mass = model.solution_space, model.mass.assemble(self._mu)
        sources, gradient = cost.state_gradient(states), cost.of_controls(controls)[1]
        shifts = _DIFFERENCE_STEP * np.where(controls.any(axis=1), np.abs(controls).max(axis=1), 1.0)
        out_of = space.zeros()
        for level in reversed(range(len(states))):
            state, time, into = space.from_numpy(states[level]), cost.times[level], space.zeros()
            if level:
                mu = parameter_values(self._mu, time, controls[:, level])
                jacobian = model.operator.jacobian(state, mu=mu).assemble(mu)
                right = (mass - (1 - weight) * size * jacobian).apply_adjoint(out_of)
                right += space.from_numpy(sources[level])
                into = (mass + weight * size * jacobian).assemble().apply_inverse_adjoint(right)
            multiplier = size * (weight * into + (1 - weight) * out_of)
            for index, shift in enumerate(np.diag(shifts)):
                above, below = (self._forcing(state, time, controls[:, level] + s) for s in (shift, -shift))
                gradient[index, level] += multiplier.inner(above - below).item() / (2 * shifts[index])
            out_of = into
        return gradient

    def _forcing(self, state: Any, time: float, control: Array) -> Any:
        mu = parameter_values(self._mu, time, control)
        return self._model.rhs.as_vector(mu) - self._model.operator.apply(state, mu=mu)

    def _simulate(self, cost: Cost, control: Array, keep_states: bool) -> Outcome:
        try:
            with np.errstate(all="ignore"):
                trajectory = self._model.solve(self._mu, input=input_function(cost.times, control))
        except SolveError as error:
            return error
        except (InversionError, ArithmeticError, ValueError, RuntimeError) as error:
            if isinstance(error, NotImplementedError):
                raise
            return SolveError(f"the solve failed in pyMOR: {error!r}")
        states = np.ascontiguousarray(trajectory.to_numpy().T)
        value = tracking_cost(cost, states) + cost.of_controls(control)[0]
        if not np.isfinite(value):
            return SolveError("the solve failed: the state or the cost is not finite")
        return value, states if keep_states else None


def parameter_values(mu: Any, time: float, control: Array) -> Any:
    return mu.at_time(time).with_(input=control.copy())  # Mu makes the arrays that it is given read-only
