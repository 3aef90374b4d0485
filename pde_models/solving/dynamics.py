"""What a problem asks of its equation, and the tuned way to answer."""

from typing import Protocol

from pde_models.arrays import Array
from pde_models.discrete.cost import Cost
from pde_models.discrete.system import System
from pde_models.solving.adjoint import adjoint_gradient
from pde_models.solving.batches import Outcome, simulate_batch
from pde_models.solving.scheme import Scheme


class Dynamics(Protocol):
    def simulate(self, cost: Cost, controls: Array, keep_states: bool) -> list[Outcome]:
        """The outcome for each control of an array (count, controls, times)."""

    def gradient(self, cost: Cost, controls: Array, states: Array) -> Array:
        """dj/dq for one control (controls, times), given its trajectory."""


class MatrixDynamics:
    """An equation whose matrices are known."""

    def __init__(self, system: System) -> None:
        self._scheme = Scheme(system)

    def simulate(self, cost: Cost, controls: Array, keep_states: bool) -> list[Outcome]:
        return simulate_batch(self._scheme, cost, controls, keep_states)

    def gradient(self, cost: Cost, controls: Array, states: Array) -> Array:
        return adjoint_gradient(self._scheme, cost, controls, states)
