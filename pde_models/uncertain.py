"""A problem with uncertain constants: one ordinary problem for each scenario."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult

from pde_models.arrays import Array
from pde_models.building import Definition, build_problem
from pde_models.errors import ProblemError, blame
from pde_models.pickling import reduce_to_recipe
from pde_models.problem import Problem
from pde_models.reading.fields import Scope
from pde_models.reading.tables import check_keys
from pde_models.reading.uncertainty import Distribution, Scenario, Uncertainty
from pde_models.solving.optimum import find_optimum

_KEPT_BYTES = 1_000_000_000  # for the scenarios that stay assembled
_MATRIX_BYTES_FOR_A_NODE = 1_200
_KEPT_FRESH_SCENARIOS = 256


class UncertainProblem:
    """Minimise the weighted mean of j(x, scenario). All scenarios share the mesh, times, bounds and start.

    Attributes:
        scenarios: The file's scenarios, each a dict from the uncertain constants to their values.
        weights: Their probabilities.
        nominal: The ordinary problem at the mean of each list and the median of each distribution.
        name, times, control_names, drawing, source: As for the nominal `Problem`.
    """

    def __init__(self, definition: Definition, uncertainty: Uncertainty) -> None:
        self._definition, self._uncertainty = definition, uncertainty
        self.scenarios = uncertainty.fixed_scenarios()
        self.weights = uncertainty.weights.copy()
        self.nominal = build_problem(self._with(uncertainty.nominal()))
        self.name, self.source = definition.name, definition.source
        self.times, self.control_names = self.nominal.times, self.nominal.control_names
        self.drawing = self.nominal.drawing
        size = self.nominal.state_product.shape[0] * (_MATRIX_BYTES_FOR_A_NODE + 8 * len(self.times))
        room = max(1, _KEPT_BYTES // size)
        self._problem_at = lru_cache(min(room, len(self.scenarios) + _KEPT_FRESH_SCENARIOS))(self._build)
        for scenario in self.scenarios:  # a bad one is refused now, not in the middle of a run
            self.at(scenario)

    def __repr__(self) -> str:
        return f"<UncertainProblem {self.name!r}: {len(self.scenarios)} scenarios>"

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce_to_recipe(partial(UncertainProblem, self._definition, self._uncertainty))

    @property
    def x0(self) -> Array:
        return self.nominal.x0

    @property
    def bounds(self) -> Bounds:
        return self.nominal.bounds

    @cached_property
    def fingerprint(self) -> str:
        """A hash that changes when the problem or its scenarios do."""
        parts = [self._definition.canonical(), self.nominal.fingerprint]
        return hashlib.sha256("".join(parts).encode()).hexdigest()

    def __call__(self, x: ArrayLike, scenario: Mapping[str, float]) -> float:
        """j(x) in one scenario: one solve."""
        return self.at(scenario)(x)

    def at(self, scenario: Mapping[str, float]) -> Problem:
        """The ordinary problem for any values of the uncertain constants."""
        if not (isinstance(scenario, Scenario) and scenario.keys() == self._uncertainty.constants.keys()):
            names, scope = self._uncertainty.constants, Scope()
            check_keys(scenario, "scenario", names)
            values = {name: np.asarray(scenario[name]).tolist() for name in names}
            scenario = Scenario((name, scope.number(values[name], f"scenario.{name}")) for name in names)
        return self._problem_at(scenario)

    def draw_scenarios(self, count: int, rng: np.random.Generator) -> tuple[Scenario, ...]:
        """Fresh, equally likely scenarios: from the distributions, and from the lists by their weights."""
        if count < 0:
            raise ProblemError(f"count must be zero or positive, not {count}")
        return self._uncertainty.draw(count, rng)

    def value_and_gradient(self, x: ArrayLike) -> tuple[float, Array]:
        """The weighted mean of j over `scenarios` and its gradient, by one adjoint for each."""
        value, gradient = 0.0, np.zeros(len(self.x0))
        for scenario, weight in zip(self.scenarios, self._uncertainty.weights, strict=True):
            if weight > 0:
                own_value, own_gradient = self.at(scenario).value_and_gradient(x)
                value, gradient = value + weight * own_value, gradient + weight * own_gradient
        return float(value), gradient

    def optimum(self) -> OptimizeResult:
        """The optimum of the weighted mean, as `.x` and `.fun`."""
        return OptimizeResult(self._optimum, x=self._optimum.x.copy())

    def describe(self) -> str:
        """The nominal problem as plain text, followed by what is uncertain."""
        lines = [
            f"{name}: {law if isinstance(law, Distribution) else 'listed'}, "
            f"from {min(s[name] for s in self.scenarios):.6g} to {max(s[name] for s in self.scenarios):.6g}"
            for name, law in self._uncertainty.constants.items()
        ]
        title = f"Uncertain constants, in {len(self.scenarios)} scenarios (their nominal values stand above)"
        return "\n".join([self.nominal.describe(), "\n  ".join([title, *lines])])

    def warnings(self) -> list[str]:
        """Each kind of warning once, for the first scenario that has it."""
        by_kind: dict[str, list[str]] = {}
        for scenario in self.scenarios:
            for warning in self.at(scenario).warnings():
                by_kind.setdefault(warning.split(":")[0], []).append(f"for {_label(scenario)}: {warning}")
        return [
            f"In {len(found)} of {len(self.scenarios)} scenarios, first {found[0]}"
            for found in by_kind.values()
        ]

    @cached_property
    def _optimum(self) -> OptimizeResult:
        return find_optimum(self.value_and_gradient, self.x0, self.bounds)

    def _with(self, scenario: Scenario) -> Definition:
        table, source = self._definition.table, self._definition.source
        if source:
            fixed = {f"constants.{name}": value for name, value in scenario.items()}
            others = {key: value for key, value in source.overrides.items() if key not in fixed}
            source = replace(source, overrides=others | fixed)
        table = {**table, "constants": {**table["constants"], **scenario}}
        return replace(self._definition, table=table, source=source)

    def _build(self, scenario: Scenario) -> Problem:
        with blame(f"for {_label(scenario)}"):
            problem = build_problem(self._with(scenario), partial(UncertainProblem.at, self, scenario))
            for (key, own), nominal in zip(
                _shared(problem).items(), _shared(self.nominal).values(), strict=True
            ):
                if not np.array_equal(own, nominal):
                    raise ProblemError(f"{key} must not depend on an uncertain constant")
        return problem


def _shared(problem: Problem) -> dict[str, Any]:
    bounds = problem.bounds
    return {
        "the domain": problem.drawing.nodes,
        "the end time and the steps": problem.times,
        "a control's bounds and start": [bounds.lb, bounds.ub, problem.x0],
    }


def _label(scenario: Scenario) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in scenario.items())
