"""The problem object that optimisers see, however the problem was given."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult

from pde_models.arrays import Array, Sparse
from pde_models.batch import control_rows, values_or_nan
from pde_models.discrete.controls import ControlSpace
from pde_models.discrete.cost import Cost, RestrictedCost
from pde_models.errors import ProblemError, SolveError, step_failure
from pde_models.pickling import reduce_to_recipe
from pde_models.pymor_bridge.to_model import input_function
from pde_models.solving.batches import Outcome, tracking_cost
from pde_models.solving.optimum import find_optimum

if TYPE_CHECKING:
    from pde_models.drawing import Drawing
    from pde_models.reading.source import Source
    from pde_models.solving.dynamics import Dynamics


@dataclass(frozen=True)
class Origin:
    """Where a problem came from, and how to work out what is only sometimes asked of it."""

    name: str
    source: Source | None
    rebuild: Callable[[], Any]
    fingerprint: Callable[[], str]
    model: Callable[[], Any]
    describe: Callable[[], str]
    warnings: Callable[[], list[str]]
    drawing: Drawing
    parameters: Any = None


class Problem:
    """Minimise j(x), the cost of the trajectory that the control x produces.

    A control vector x lists the values of control 0 at all `times`, then those of control 1, and so on.
    `states` is an array (times, nodes). A value is the same to the last bit in whatever batch it is computed.
    Make a problem with `load_problem`, `define_problem` or `problem_from_model`.

    Attributes:
        name: The built-in's or the file's name.
        times: The steps + 1 times, from 0 to the end.
        control_names: One name for each control.
        state_product: The sparse matrix of the L² product of states.
        drawing: Plain arrays for figures; see `Drawing`.
        source: The file that the problem was read from (see `Source`), or None.
    """

    def __init__(
        self, origin: Origin, dynamics: Dynamics, cost: Cost, controls: ControlSpace, state_product: Sparse
    ) -> None:
        self.name = origin.name
        self.times = cost.times.copy()
        self.control_names = controls.names
        self.state_product = state_product.copy()
        self.drawing = origin.drawing
        self.source = origin.source
        self._origin, self._dynamics, self._cost, self._controls = origin, dynamics, cost, controls
        self._nodes = state_product.shape[0]

    def __repr__(self) -> str:
        return f"<Problem {self.name!r}: {self._nodes} nodes, {self._controls.start.size} control values>"

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce_to_recipe(self._origin.rebuild)

    @property
    def x0(self) -> Array:
        return self._controls.start.flatten()

    @property
    def bounds(self) -> Bounds:
        return Bounds(self._controls.lower.flatten(), self._controls.upper.flatten())

    @cached_property
    def fingerprint(self) -> str:
        """A hash that changes when the problem does, but not with its name, comments or location."""
        return hashlib.sha256(self._origin.fingerprint().encode()).hexdigest()

    @cached_property
    def model(self) -> Any:
        """The pyMOR InstationaryModel, with the controls as its input."""
        return self._origin.model()

    def __call__(self, x: ArrayLike) -> float:
        """j(x). Raises SolveError, with the time and the cause, if the simulation fails."""
        return self._simulate_one(x, states=False)[0]

    def evaluate(self, X: ArrayLike) -> Array:
        """j for each row of X, by time stepping; NaN where the simulation fails."""
        return values_or_nan(self.simulate(X))

    def simulate(self, X: ArrayLike, states: bool = False) -> list[Outcome]:
        """For each row of X, the pair (j, its states or None), or the SolveError of a failed simulation."""
        rows = control_rows(X, self._controls.start.size)
        if rows.shape == (0,):
            return []
        controls = np.ascontiguousarray(rows).reshape(len(rows), *self._controls.start.shape)
        finite = np.asarray(np.isfinite(controls).all(axis=1))
        usable = np.asarray(finite.all(axis=1))
        outcomes = iter(self._dynamics.simulate(self._cost, controls[usable], states))
        return [
            next(outcomes) if ok else step_failure(self.times[np.argmin(row)], "the control is not finite")
            for ok, row in zip(usable, finite, strict=True)
        ]

    def solve(self, x: ArrayLike) -> Any:
        """The trajectory as a pyMOR VectorArray, by a plain solve of `model`. `simulate` is much faster."""
        return self.model.solve(
            self._origin.parameters, input=input_function(self.times, self._by_control(x))
        )

    def cost(self, x: ArrayLike, states: ArrayLike) -> float:
        """The cost functional for any states. On the trajectory of x it equals j(x)."""
        effort = self._cost.of_controls(self._by_control(x))[0]
        return tracking_cost(self._cost, self._checked_states(states)) + effort

    def residuals(self, x: ArrayLike, states: ArrayLike) -> Array:
        """A vector r with cost(x, states) = |r|² / 2, for least-squares methods."""
        return self._cost.residuals(self._by_control(x), self._checked_states(states))

    def restrict_cost(self, states: ArrayLike, basis: ArrayLike) -> RestrictedCost:
        """The function (x, Z) ↦ (cost(x, states + Z @ basis), its gradient by x, its gradient by Z).

        `basis` is (r, nodes) and Z is (times, r). A call takes no longer on a finer mesh.
        """
        centre, vectors = self._checked_states(states), np.asarray(basis, dtype=float)
        if vectors.ndim != 2 or vectors.shape[1] != self._nodes:
            raise ProblemError(f"basis must have the shape (r, {self._nodes}), not {vectors.shape}")
        return self._cost.restrict(centre, vectors, tracking_cost(self._cost, centre))

    def value_and_gradient(self, x: ArrayLike) -> tuple[float, Array]:
        """j(x) and its exact gradient, by the discrete adjoint."""
        value, states = self._simulate_one(x, states=True)
        return value, self._dynamics.gradient(self._cost, self._by_control(x), states).ravel()

    def optimum(self) -> OptimizeResult:
        """The discrete optimum within the bounds, as `.x` and `.fun`; a local one for a nonlinear problem."""
        return OptimizeResult(self._optimum, x=self._optimum.x.copy())

    def describe(self) -> str:
        """The equation as it was understood, and the sizes, as plain text."""
        return self._origin.describe()

    def warnings(self) -> list[str]:
        """Reasons to distrust the discretisation, each with its remedy."""
        return self._origin.warnings()

    @cached_property
    def _optimum(self) -> OptimizeResult:
        return find_optimum(self.value_and_gradient, self.x0, self.bounds)

    def _simulate_one(self, x: ArrayLike, states: bool) -> tuple[float, Any]:
        (outcome,) = self.simulate(self._by_control(x).reshape(1, -1), states)
        if isinstance(outcome, SolveError):
            raise outcome
        return outcome

    def _by_control(self, x: ArrayLike) -> Array:
        values, (count, times) = np.array(x, dtype=float), self._controls.start.shape
        if values.shape != (count * times,):
            raise ProblemError(
                f"x must have {count * times} values, for {count} control(s) at {times} times, "
                f"not the shape {values.shape}"
            )
        return values.reshape(count, times)

    def _checked_states(self, states: ArrayLike) -> Array:
        array, shape = np.require(states, float, ["C", "A"]), (len(self._cost.times), self._nodes)
        if array.shape != shape:
            raise ProblemError(f"states must have the shape {shape}, one row a time, not {array.shape}")
        return array
