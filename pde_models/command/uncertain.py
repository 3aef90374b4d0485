"""A command problem with uncertain constants, which reach the command like any other constants."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds

from pde_models.arrays import Array
from pde_models.command.files import CommandSource
from pde_models.command.problem import CommandProblem, fingerprint
from pde_models.errors import ProblemError, blame
from pde_models.reading.tables import check_keys, plain
from pde_models.reading.uncertainty import Distribution, Scenario, Uncertainty


class UncertainCommandProblem:
    """Minimise the weighted mean of j(x, scenario). All scenarios share the times, bounds and start.

    Attributes:
        scenarios: The file's scenarios, each a dict from the uncertain constants to their values.
        weights: Their probabilities.
        name, times, hold, control_names, source: As for a `CommandProblem`.
    """

    vectorised = False

    def __init__(self, table: Mapping[str, Any], source: CommandSource, uncertainty: Uncertainty) -> None:
        self._table, self._uncertainty, self.source = table, uncertainty, source
        self.scenarios, self.weights = uncertainty.fixed_scenarios(), uncertainty.weights.copy()
        # The first scenario stands for all, because a mean of realisation numbers may name no file.
        self._first = first = self._build(self.scenarios[0])
        self.name, self.control_names = first.name, first.control_names
        self.times, self.hold = first.times, first.hold
        for scenario in self.scenarios[1:]:  # a bad one is refused now, not in the middle of a run
            self.at(scenario)

    def __repr__(self) -> str:
        return f"<UncertainCommandProblem {self.name!r}: {len(self.scenarios)} scenarios>"

    def __reduce__(self) -> tuple[Any, ...]:
        return UncertainCommandProblem, (self._table, self.source, self._uncertainty)

    @property
    def x0(self) -> Array:
        return self._first.x0

    @property
    def bounds(self) -> Bounds:
        return self._first.bounds

    @cached_property
    def nominal(self) -> CommandProblem:
        """The ordinary problem at the mean of each list and the median of each distribution."""
        return self.at(self._uncertainty.nominal())

    @cached_property
    def fingerprint(self) -> str:
        return fingerprint(self._table, self.source)

    def __call__(self, x: ArrayLike, scenario: Mapping[str, float]) -> float:
        """j(x) in one scenario: one run of the command."""
        return self.at(scenario)(x)

    def at(self, scenario: Mapping[str, float]) -> CommandProblem:
        """The ordinary problem for any values of the uncertain constants."""
        values = plain(check_keys(scenario, "scenario", self._uncertainty.constants))
        with blame("for " + ", ".join(f"{name} = {value}" for name, value in values.items())):
            problem = self._build(values)
            if not all(map(np.array_equal, _shared(problem), _shared(self._first))):
                raise ProblemError("the times, bounds and start must not depend on an uncertain constant")
        return problem

    def draw_scenarios(self, count: int, rng: np.random.Generator) -> tuple[Scenario, ...]:
        """Fresh, equally likely scenarios: from the distributions, and from the lists by their weights."""
        if count < 0:
            raise ProblemError(f"count must be zero or positive, not {count}")
        return self._uncertainty.draw(count, rng)

    def describe(self) -> str:
        """The first scenario as plain text, followed by what is uncertain. Nothing is run."""
        lines = [f"Uncertain constants, in {len(self.scenarios)} scenarios (the first one stands above)"]
        for name, law in self._uncertainty.constants.items():
            values = [scenario[name] for scenario in self.scenarios]
            kind = law if isinstance(law, Distribution) else "listed"
            lines.append(f"  {name}: {kind}, from {min(values):.6g} to {max(values):.6g}")
        return "\n".join([self._first.describe(), *lines])

    def warnings(self) -> list[str]:
        """Each warning of any scenario, once."""
        found = (warning for scenario in self.scenarios for warning in self.at(scenario).warnings())
        return list(dict.fromkeys(found))

    def _build(self, scenario: Mapping[str, float]) -> CommandProblem:
        fixed = {f"constants.{name}": value for name, value in scenario.items()}
        others = {key: value for key, value in self.source.overrides.items() if key not in fixed}
        table = {**self._table, "constants": {**self._table["constants"], **scenario}}
        return CommandProblem(table, replace(self.source, overrides=others | fixed))


def _shared(problem: CommandProblem) -> list[Any]:
    return [problem.times, problem.bounds.lb, problem.bounds.ub, problem.x0]
