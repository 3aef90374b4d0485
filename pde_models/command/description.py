"""The tables of a command problem, checked and parsed."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pde_models.arrays import Array
from pde_models.command.controls import (
    CONTROL_KEYS,
    TIME_KEYS,
    Controls,
    Horizon,
    read_controls,
    read_horizon,
    require_flag,
)
from pde_models.command.cost import OBJECTIVE_KEYS, TrajectoryCost, read_cost
from pde_models.command.files import CommandSource, inner_name, plain_text
from pde_models.errors import ProblemError
from pde_models.reading.fields import Scope
from pde_models.reading.tables import brief, check_keys, require_table

# For each table, its required and its optional keys.
KEYS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "": (("command", "control"), ("time", "objective", "constants", "scenarios")),
    "command": (("arguments",), ("files", "templates", "environment", "result", "timeout", "folder", "keep")),
    "time": TIME_KEYS,
    "control": CONTROL_KEYS,
    "objective": OBJECTIVE_KEYS,
}
INPUT, STDOUT, STDERR = "controls.json", "stdout.txt", "stderr.txt"


@dataclass(frozen=True)
class Command:
    """What to run, and where. The `arguments` and the `environment` still hold their placeholders."""

    arguments: tuple[str, ...]
    environment: Mapping[str, str]
    result: str
    timeout: float | None
    folder: Path | None
    keep: bool


@dataclass(frozen=True)
class Description:
    """A whole command problem. Of the constants it keeps those that are numbers."""

    source: CommandSource
    command: Command
    constants: Mapping[str, float]
    horizon: Horizon | None
    controls: Controls
    cost: TrajectoryCost | None

    @property
    def times(self) -> Array | None:
        return None if self.horizon is None else self.horizon.times


def read_description(table: Mapping[str, Any], source: CommandSource) -> Description:
    scope = Scope(table.get("constants"))
    command = _command(section(table, "command"), source.path.parent, scope)
    _check_clashes(command, source)
    horizon = read_horizon(table["time"], scope) if "time" in table else None
    controls = read_controls(table["control"], None if horizon is None else horizon.times, scope)
    cost = read_cost(table["objective"], horizon, controls.names, scope) if "objective" in table else None
    numbers = {name: _whole(float(value())) for name, value in scope.constants.items() if not value.names}
    return Description(source, command, numbers, horizon, controls, cost)


def section(table: Mapping[str, Any], name: str) -> Mapping[str, Any]:
    return check_keys(table[name], name, *KEYS[name])


def _command(table: Mapping[str, Any], home: Path, scope: Scope) -> Command:
    arguments = table["arguments"]
    if not isinstance(arguments, list) or not arguments:
        raise ProblemError(
            'command.arguments: must list the program and each argument, as in ["flow", "CASE.DATA"], '
            f"not {brief(arguments)}; no shell splits or expands it"
        )
    plain_text(arguments[0], "command.arguments.0")
    environment = {}
    for name, value in require_table(table.get("environment", {}), "command.environment").items():
        if "=" in plain_text(name, "command.environment"):
            raise ProblemError(f"command.environment: the name {brief(name)} must not hold an equals sign")
        environment[name] = _word(value, f"command.environment.{name}")
    folder = None
    if "folder" in table:
        # Path's own expanduser raises on unknown users.
        folder = home / os.path.expanduser(plain_text(table["folder"], "command.folder"))  # noqa: PTH111
    return Command(
        arguments=tuple(_word(value, f"command.arguments.{index}") for index, value in enumerate(arguments)),
        environment=environment,
        result=inner_name(table.get("result", "result.json"), "command.result"),
        timeout=scope.number(table["timeout"], "command.timeout", "positive") if "timeout" in table else None,
        folder=folder,
        keep=require_flag(table.get("keep", False), "command.keep"),
    )


def _word(value: object, key: str) -> str:
    is_blank = isinstance(value, str) and not value.strip()
    return str(value) if is_blank or type(value) in (int, float) else plain_text(value, key)


def _check_clashes(command: Command, source: CommandSource) -> None:
    """Above all, a result that is there from the start would pass for that of every control."""
    if command.result == INPUT:
        raise ProblemError(f"command.result: {INPUT} is the command's input; choose another name")
    for key, names in (("command.files", source.files), ("command.templates", source.templates)):
        for name in (command.result, INPUT, STDOUT, STDERR):
            if name in names:
                raise ProblemError(f"{key}: {name} is written anew in each evaluation; leave it out")


def _whole(number: float) -> float:
    """Written as 3 and not 3.0, a constant can be a count or a part of a file's name."""
    return int(number) if number.is_integer() and abs(number) < 2**53 else number
