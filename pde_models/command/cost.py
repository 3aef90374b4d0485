"""The cost of a trajectory, as a problem file states it."""

import unicodedata
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pde_models.arrays import Array, Indices
from pde_models.command.controls import Horizon, fresh_name
from pde_models.errors import ProblemError
from pde_models.reading.fields import Field, Scope
from pde_models.reading.tables import as_list, check_keys

OBJECTIVE_KEYS = ("columns",), ("running", "terminal", "rows")


@dataclass(frozen=True)
class TrajectoryCost:
    """j = ∫ running dt + terminal at the end time, of t, the controls and a trajectory's first `columns`.

    The integral is the trapezoidal rule between all times of rows and of controls. Between its rows, the
    trajectory counts as linear.
    """

    horizon: Horizon
    columns: tuple[str, ...]
    variables: tuple[str, ...]  # the columns and the controls, as the parser spells them
    running: Field
    terminal: Field
    rows: int | None  # if the file says how many a whole trajectory has

    def __call__(self, controls: Array, states: Array) -> float:
        """`controls` has a row for each control, and `states` a row for each of equally spaced times."""
        rule = _rule(self.horizon, len(states) - 1)
        samples = np.concatenate([rule.of_rows(states[:, : len(self.columns)].T), rule.of_controls(controls)])
        running = self.running.formula(t=rule.times, **dict(zip(self.variables, samples, strict=True)))
        last = dict(zip(self.variables, samples[:, -1], strict=True))
        with np.errstate(all="ignore"):
            return float(np.sum(rule.weights * running) + self.terminal.formula(t=rule.times[-1], **last))


def read_cost(
    value: object, horizon: Horizon | None, controls: tuple[str, ...], scope: Scope
) -> TrajectoryCost:
    table = check_keys(value, "objective", *OBJECTIVE_KEYS)
    if horizon is None:
        raise ProblemError("time.end: is missing; the cost of a trajectory needs the time that it spans")
    if "running" not in table and "terminal" not in table:
        raise ProblemError("objective: give running, terminal or both")
    columns: list[str] = []
    for index, name in enumerate(as_list(table["columns"])):
        columns.append(
            fresh_name(name, f"objective.columns.{index}", [*scope.constants, *controls, *columns])
        )
    variables = tuple(unicodedata.normalize("NFKC", name) for name in (*columns, *controls))
    running, terminal = (
        scope.field(table.get(name, 0), f"objective.{name}", (*variables, "t"))
        for name in ("running", "terminal")
    )
    rows = scope.integer(table["rows"], "objective.rows", minimum=2) if "rows" in table else None
    return TrajectoryCost(horizon, tuple(columns), variables, running, terminal, rows)


@dataclass(frozen=True, eq=False)
class _Interpolation:
    """Reads each row of a table at fixed places, each a `share` of the way from one column to another."""

    before: Indices
    after: Indices
    share: Array | float

    def __call__(self, table: Array) -> Array:
        return table[:, self.before] * (1 - self.share) + table[:, self.after] * self.share


@dataclass(frozen=True, eq=False)
class _Rule:
    times: Array
    weights: Array
    of_rows: _Interpolation
    of_controls: _Interpolation


@lru_cache(maxsize=16)
def _rule(horizon: Horizon, intervals: int) -> _Rule:
    """Each piece has both its ends to itself, because a held control jumps from one piece to the next."""
    steps = horizon.steps or 1
    # In these ticks, all times of rows and of controls are whole numbers.
    edges = np.union1d(np.arange(intervals + 1) * steps, np.arange(steps + 1) * intervals)
    ticks, starts = np.concatenate([edges[:-1], edges[1:]]), np.tile(edges[:-1], 2)
    row, step = starts // steps, starts // intervals
    joined = horizon.steps is not None and not horizon.hold
    return _Rule(
        times=horizon.end * (ticks / edges[-1]),
        weights=horizon.end * np.tile(np.diff(edges), 2) / (2 * edges[-1]),
        of_rows=_Interpolation(row, row + 1, ticks / steps - row),
        of_controls=_Interpolation(step, step + joined, ticks / intervals - step if joined else 0.0),
    )
