"""The problem object that optimisers see when the simulator is an outside program."""

import hashlib
import json
import os
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds

from pde_models.arrays import Array
from pde_models.batch import control_rows, values_or_nan
from pde_models.command import summary
from pde_models.command.description import read_description
from pde_models.command.evaluation import evaluate, prepare
from pde_models.command.files import CommandSource
from pde_models.errors import ProblemError, SolveError

# These change no value, so a run may be resumed with others.
_HOUSEKEEPING = ("timeout", "folder", "keep")


class CommandProblem:
    """Minimise the value that a command reports, or the cost of the trajectory that it reports.

    A control vector x lists all values of control 0, then those of control 1, and so on.

    Attributes:
        name: The file's name.
        times: The times of a control's values, or None if the controls are numbers.
        hold: Whether each value holds until the next time, rather than being joined to the next by a line.
        control_names: One name for each control.
        source: The problem file, with the files that it lists.
    """

    vectorised = False

    def __init__(self, table: Mapping[str, Any], source: CommandSource) -> None:
        self._table, self._description = table, read_description(table, source)
        self._controls = self._description.controls
        self.name, self.source = source.path.stem, source
        self.times, self.control_names = self._description.times, self._controls.names
        self.hold = self._description.horizon is not None and self._description.horizon.hold
        # Both raise now what would otherwise come up in the middle of a run.
        prepare(self._description, self._controls.start)
        _canonical(table)

    def __repr__(self) -> str:
        return f"<CommandProblem {self.name!r}: {self._controls.start.size} control values>"

    def __reduce__(self) -> tuple[Any, ...]:
        return CommandProblem, (self._table, self.source)

    @property
    def x0(self) -> Array:
        return self._controls.start.flatten()

    @property
    def bounds(self) -> Bounds:
        return Bounds(self._controls.lower.flatten(), self._controls.upper.flatten())

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the tables, files and templates. It cannot see a change in an installed program."""
        return fingerprint(self._table, self.source)

    @property
    def cost(self) -> Callable[[ArrayLike, ArrayLike], float] | None:
        """The function (x, states) ↦ j, which runs no command. None if the file has no [objective]."""
        return None if self._description.cost is None else self._cost

    def __call__(self, x: ArrayLike) -> float:
        """j(x). Raises SolveError, with the cause and the folder that was kept, if the command fails."""
        return self._run(x, states=False)[0]

    def evaluate(self, X: ArrayLike) -> Array:
        """j for each row of X, one command after another; NaN where it fails."""
        return values_or_nan(self.simulate(X))

    def simulate(self, X: ArrayLike, states: bool = False) -> list[tuple[float, Array | None] | SolveError]:
        """For each row of X, the pair (j, its trajectory or None), or the SolveError of a failed command."""
        outcomes: list[tuple[float, Array | None] | SolveError] = []
        for x in control_rows(X, self._controls.start.size):
            try:
                outcomes.append(self._run(x, states))
            except SolveError as error:
                outcomes.append(error)
        return outcomes

    def describe(self) -> str:
        """The command, its files, the controls and the cost, as plain text. Nothing is run."""
        return summary.describe(self.name, self._description)

    def warnings(self) -> list[str]:
        """Reasons why the command may not do what was meant, each with its remedy."""
        return summary.warnings(self._description)

    def _run(self, x: ArrayLike, states: bool) -> tuple[float, Array | None]:
        controls = self._by_control(x)
        if not np.isfinite(controls).all():
            raise SolveError("the control is not finite, so the command was not run")
        return evaluate(self._description, controls, states)

    def _cost(self, x: ArrayLike, states: ArrayLike) -> float:
        cost, rows = self._description.cost, np.asarray(states, dtype=float)
        assert cost is not None
        if rows.ndim != 2 or len(rows) < 2 or rows.shape[1] < len(cost.columns):
            raise ProblemError(
                f"states must have two or more rows of at least {len(cost.columns)} entries, "
                f"not the shape {rows.shape}"
            )
        return cost(self._by_control(x), rows)

    def _by_control(self, x: ArrayLike) -> Array:
        values, start = np.asarray(x, dtype=float), self._controls.start
        if values.shape != (start.size,):
            raise ProblemError(f"x must have {start.size} values, not the shape {values.shape}")
        return values.reshape(start.shape)


def fingerprint(table: Mapping[str, Any], source: CommandSource) -> str:
    contents = {name: file.content or b"" for name, file in source.files.items()}
    contents |= {name: template.text.encode() for name, template in source.templates.items()}
    digests = {name: hashlib.sha256(content).hexdigest() for name, content in contents.items()}
    command = {key: value for key, value in table["command"].items() if key not in _HOUSEKEEPING}
    return hashlib.sha256(_canonical([{**table, "command": command}, digests]).encode()).hexdigest()


def _canonical(value: Any) -> str:
    def as_text(item: object) -> str:
        if isinstance(item, os.PathLike):
            return os.fspath(item)
        raise ProblemError(f"a command problem takes numbers and text, not a {type(item).__name__}")

    return json.dumps(value, sort_keys=True, default=as_text)
