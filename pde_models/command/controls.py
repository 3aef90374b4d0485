"""A command's controls: numbers, or functions of time."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pde_models import limits
from pde_models.arrays import Array
from pde_models.errors import ProblemError, blame
from pde_models.reading.fields import Scope
from pde_models.reading.tables import as_list, brief, check_keys, require_text

TIME_KEYS = ("end",), ("steps", "hold")
CONTROL_KEYS = (), ("name", "lower", "upper", "start")


@dataclass(frozen=True)
class Horizon:
    """The time from 0 to `end`. With `steps`, the controls are functions of it.

    They are joined by lines between the steps' ends, or else each value `hold`s for one step.
    """

    end: float
    steps: int | None
    hold: bool

    @property
    def times(self) -> Array | None:
        """The time of each value of a control."""
        if self.steps is None:
            return None
        ends = np.linspace(0, self.end, self.steps + 1)
        return ends[:-1] if self.hold else ends


@dataclass(frozen=True, eq=False)
class Controls:
    """The arrays have a row for each control and a column for each time, or a single column."""

    names: tuple[str, ...]
    lower: Array
    upper: Array
    start: Array


def read_horizon(value: object, scope: Scope) -> Horizon:
    table = check_keys(value, "time", *TIME_KEYS)
    steps = scope.integer(table["steps"], "time.steps") if "steps" in table else None
    with blame("time.steps"):
        limits.require_at_most(steps or 0, limits.STEPS, "steps")
    hold = require_flag(table.get("hold", False), "time.hold")
    if hold and steps is None:
        raise ProblemError(
            "time.steps: is missing; without it the controls are numbers, with nothing to hold"
        )
    return Horizon(scope.number(table["end"], "time.end", "positive"), steps, hold)


def read_controls(value: object, times: Array | None, scope: Scope) -> Controls:
    tables = as_list(value)
    if not tables:
        raise ProblemError("control: at least one control is needed")
    with blame("control"):
        limits.require_at_most(len(tables), limits.CONTROLS, "controls")
        count = len(tables) * (1 if times is None else len(times))
        limits.require_at_most(count, limits.CONTROL_VALUES, "control values (controls × times)")
    names: list[str] = []
    rows = []
    for index, given in enumerate(tables):
        table = check_keys(given, key := f"control.{index}", *CONTROL_KEYS)
        names.append(fresh_name(table.get("name", f"q{index}"), f"{key}.name", [*scope.constants, *names]))
        rows.append(_bounds_and_start(table, key, times, scope))
    return Controls(tuple(names), *np.swapaxes(rows, 0, 1))


def fresh_name(value: object, key: str, taken: Collection[str]) -> str:
    """A name for expressions and templates to use."""
    name = require_text(value, key).strip()
    if not name.isidentifier() or name in ("and", "or", "not", "if", "else"):
        raise ProblemError(
            f"{key}: {brief(name)} is no valid name; use letters, digits and _, a letter first"
        )
    if name in taken or name in ("t", "pi"):
        raise ProblemError(f"{key}: the name '{name}' is taken; choose another")
    return name


def require_flag(value: object, key: str) -> bool:
    if not isinstance(value, bool):
        raise ProblemError(f"{key}: must be true or false, without quotes, not {brief(value)}")
    return value


def _bounds_and_start(table: Mapping[str, Any], key: str, times: Array | None, scope: Scope) -> list[Array]:
    variables, grid = ((), np.zeros(1)) if times is None else (("t",), times)
    lower, upper = (
        scope.field(table.get(name, default), f"{key}.{name}", variables, "a number").over(grid)
        for name, default in (("lower", -np.inf), ("upper", np.inf))
    )
    start = np.clip(0.0, lower, upper)
    if "start" in table:
        start = scope.field(table["start"], f"{key}.start", variables).over(grid)
    faults = {
        "{key}: no number lies between the bounds {lower:g} and {upper:g}": (lower > upper) | np.isinf(start),
        "{key}.start: {start:g} is outside the bounds {lower:g} to {upper:g}": (start < lower)
        | (start > upper),
    }
    for message, wrong in faults.items():
        if wrong.any():
            first = np.argmax(wrong)
            when = "" if times is None else f" at t = {times[first]:g}"
            raise ProblemError(
                message.format(key=key, lower=lower[first], upper=upper[first], start=start[first]) + when
            )
    return [lower, upper, start]
