"""The tables of a problem, checked and parsed but not yet discretised."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymor.analyticalproblems.functions import Function

from pde_models import limits
from pde_models.errors import ProblemError, blame
from pde_models.reading.fields import Field, Range, Scope
from pde_models.reading.functions import wrap_pymor_function
from pde_models.reading.tables import as_list, check_keys, require_table, require_text

# For each table, its required and its optional keys.
KEYS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "": (
        ("domain", "time", "equation", "boundary", "control", "objective"),
        ("constants", "exact", "scenarios"),
    ),
    "domain": ((), ("size", "intervals", "mesh")),
    "time": (("end", "steps"), ()),
    "equation": (("diffusion",), ("capacity", "advection", "reaction", "source", "initial")),
    "boundary": ((), ("value", "flux", "transfer", "ambient")),
    "control": ((), ("shape", "acts", "on", "lower", "upper", "start", "name")),
    "objective": (("target", "alpha"), ("weight", "terminal_weight")),
    "exact": ((), ("control", "state")),
}


@dataclass(frozen=True)
class Box:
    """An interval or a rectangle from the origin, divided evenly."""

    size: tuple[float, ...]
    intervals: tuple[int, ...]

    @property
    def node_count(self) -> int:
        if len(self.size) == 1:
            return self.intervals[0] + 1
        across, up = self.intervals
        return (across + 1) * (up + 1) + across * up


@dataclass(frozen=True)
class Equation:
    capacity: Field
    diffusion: Field
    advection: tuple[Field, ...]
    reaction: Field | None
    source: Field
    initial: Field


@dataclass(frozen=True)
class Control:
    key: str
    name: str
    shape: Field
    acts: str
    on: str | None
    lower: Field
    upper: Field
    start: Field | None


@dataclass(frozen=True)
class Objective:
    target: Field
    alpha: float
    weight: Field
    terminal_weight: Field


@dataclass(frozen=True)
class Description:
    """A whole problem. `box` is None for a mesh file; a boundary maps its keys, such as "flux", to fields."""

    scope: Scope
    box: Box | None
    end: float
    steps: int
    equation: Equation
    boundaries: dict[str, dict[str, Field]]
    controls: tuple[Control, ...]
    objective: Objective
    exact_control: tuple[Field, ...] | None
    exact_state: Field | None


def read_description(table: Mapping[str, Any]) -> Description:
    check_keys(table, "", *KEYS[""])
    scope = Scope(table.get("constants"))
    box = _box(_section(table, "domain"), scope)
    scope.axes = ("x",) if box and len(box.size) == 1 else ("x", "y")
    time = _section(table, "time")
    steps = scope.integer(time["steps"], "time.steps")
    with blame("time.steps"):
        limits.require_at_most(steps, limits.STEPS, "steps")
    controls = _controls(table["control"], scope)
    if box:
        with blame("domain.intervals"):
            limits.require_solvable_size(box.node_count, steps, len(controls))
    exact = _section(table, "exact")
    return Description(
        scope=scope,
        box=box,
        end=scope.number(time["end"], "time.end", "positive"),
        steps=steps,
        equation=_equation(_section(table, "equation"), scope),
        boundaries={
            name: _boundary(condition, f"boundary.{name}", scope)
            for name, condition in require_table(table["boundary"], "boundary").items()
        },
        controls=controls,
        objective=_objective(_section(table, "objective"), scope),
        exact_control=_exact_control(exact.get("control"), len(controls), scope),
        exact_state=_space_time(scope, exact["state"], "exact.state") if "state" in exact else None,
    )


def _section(table: Mapping[str, Any], name: str) -> Mapping[str, Any]:
    return check_keys(table.get(name, {}), name, *KEYS[name])


def _space_time(scope: Scope, value: object, key: str, must_be: Range = "finite") -> Field:
    return scope.field(value, key, (*scope.axes, "t"), must_be)


def _box(domain: Mapping[str, Any], scope: Scope) -> Box | None:
    if set(domain) == {"mesh"}:
        return None
    if "mesh" in domain or not domain:
        raise ProblemError("domain: give either size and intervals, or mesh")
    check_keys(domain, "domain", ("size", "intervals"))
    size = tuple(scope.number(length, "domain.size", "positive") for length in as_list(domain["size"]))
    if len(size) not in (1, 2):
        raise ProblemError(
            f"domain.size: needs one or two lengths, not {len(size)}; for 3D, pass a pyMOR model"
        )
    intervals = tuple(scope.integer(count, "domain.intervals") for count in as_list(domain["intervals"]))
    if len(intervals) not in (1, len(size)):
        raise ProblemError("domain.intervals: needs one number, or one for each length in size")
    return Box(size, intervals * (len(size) // len(intervals)))


def _equation(table: Mapping[str, Any], scope: Scope) -> Equation:
    reaction = None
    if "reaction" in table:
        reaction = scope.field(table["reaction"], "equation.reaction", (*scope.axes, "t", "u"))
    return Equation(
        capacity=_space_time(scope, table.get("capacity", 1), "equation.capacity", "positive"),
        diffusion=_space_time(scope, table["diffusion"], "equation.diffusion", "positive"),
        advection=_advection(table["advection"], scope) if "advection" in table else (),
        reaction=reaction,
        source=_space_time(scope, table.get("source", 0), "equation.source"),
        initial=_space_time(scope, table.get("initial", 0), "equation.initial"),
    )


def _advection(value: object, scope: Scope) -> tuple[Field, ...]:
    key, dimension = "equation.advection", len(scope.axes)
    components = as_list(value)
    if isinstance(value, Function) and value.shape_range == (dimension,):
        with blame(key):
            components = [wrap_pymor_function(value, scope.axes, index) for index in range(dimension)]
    if len(components) != dimension:
        raise ProblemError(f"{key}: needs a list with one velocity for each of {', '.join(scope.axes)}")
    return tuple(_space_time(scope, item, f"{key}.{index}") for index, item in enumerate(components))


def _boundary(value: object, key: str, scope: Scope) -> dict[str, Field]:
    table = check_keys(value, key, *KEYS["boundary"])
    if set(table) not in ({"value"}, {"flux"}, {"transfer", "ambient"}):
        raise ProblemError(f"{key}: give either value, or flux, or both transfer and ambient")
    return {
        name: _space_time(
            scope, item, f"{key}.{name}", "zero or positive" if name == "transfer" else "finite"
        )
        for name, item in table.items()
    }


def _controls(value: object, scope: Scope) -> tuple[Control, ...]:
    tables = as_list(value)
    if not tables:
        raise ProblemError("control: at least one control is needed")
    with blame("control"):
        limits.require_at_most(len(tables), limits.CONTROLS, "controls")
    controls = tuple(_control(table, index, scope) for index, table in enumerate(tables))
    names = [control.name for control in controls]
    for index, name in enumerate(names):
        if name in names[:index]:
            raise ProblemError(f"control.{index}.name: '{name}' is already the name of another control")
    return controls


def _control(value: object, index: int, scope: Scope) -> Control:
    key = f"control.{index}"
    table = check_keys(value, key, *KEYS["control"])
    acts = require_text(table.get("acts", "source"), f"{key}.acts", ("source", "reaction", "flux"))
    if acts == "flux" and "on" not in table:
        raise ProblemError(f"{key}.on: is missing; a flux control needs the name of its boundary")
    if acts != "flux" and "on" in table:
        raise ProblemError(f'{key}.on: only a control with acts = "flux" has a boundary')
    return Control(
        key=key,
        name=" ".join(require_text(table.get("name", f"q{index}"), f"{key}.name").split()),
        shape=scope.field(table.get("shape", 1), f"{key}.shape", scope.axes),
        acts=acts,
        on=require_text(table["on"], f"{key}.on") if "on" in table else None,
        lower=scope.field(table.get("lower", -np.inf), f"{key}.lower", ("t",), "a number"),
        upper=scope.field(table.get("upper", np.inf), f"{key}.upper", ("t",), "a number"),
        start=scope.field(table["start"], f"{key}.start", ("t",)) if "start" in table else None,
    )


def _objective(table: Mapping[str, Any], scope: Scope) -> Objective:
    return Objective(
        target=_space_time(scope, table["target"], "objective.target"),
        alpha=scope.number(table["alpha"], "objective.alpha", "zero or positive"),
        weight=_space_time(scope, table.get("weight", 1), "objective.weight", "zero or positive"),
        terminal_weight=_space_time(
            scope, table.get("terminal_weight", 0), "objective.terminal_weight", "zero or positive"
        ),
    )


def _exact_control(value: object, count: int, scope: Scope) -> tuple[Field, ...] | None:
    if value is None:
        return None
    if len(as_list(value)) != count:
        raise ProblemError(f"exact.control: needs one expression for each of the {count} control(s)")
    return tuple(scope.field(item, f"exact.control.{i}", ("t",)) for i, item in enumerate(as_list(value)))
