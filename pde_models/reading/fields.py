"""Quantities that vary in space and time, and the reader of single values."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from pymor.analyticalproblems.functions import Function

from pde_models.arrays import Array
from pde_models.errors import ProblemError, blame
from pde_models.reading.expressions import Expression
from pde_models.reading.functions import PythonFunction, wrap_callable, wrap_pymor_function
from pde_models.reading.parser import number_expression, parse_expression
from pde_models.reading.tables import brief, require_table

Range = Literal["finite", "positive", "zero or positive", "a number"]
_IN_RANGE: dict[Range, Callable[[Any], Any]] = {
    "finite": np.isfinite,
    "positive": lambda values: np.isfinite(values) & (values > 0),
    "zero or positive": lambda values: np.isfinite(values) & (values >= 0),
    "a number": lambda values: ~np.isnan(values),
}
VARIABLES = ("x", "y", "t", "u")


@dataclass(frozen=True)
class Field:
    """A formula, the key that it was given under, and the range that its values must lie in."""

    key: str
    formula: Expression | PythonFunction
    must_be: Range = "finite"

    def __str__(self) -> str:
        return self.formula.text

    @property
    def varies_in_time(self) -> bool:
        return "t" in self.formula.names

    def on(self, points: Array) -> Callable[..., Array]:
        """The function from a time to the checked values at `points`, an array (count, dimension)."""
        coordinates = dict(zip("xyz", np.ascontiguousarray(points.T), strict=False))
        formula = self.formula.bind(**coordinates)

        def values_at(t: float = 0.0, **state: Array) -> Array:
            values = np.empty(len(points))
            try:
                values[:] = formula(t=np.float64(t), **state)
            except Exception as error:
                raise ProblemError(f"{self.key}: the function failed: {error}") from error
            valid = _IN_RANGE[self.must_be](values)
            if not valid.all():
                worst = int(np.argmin(valid))
                place = {name: array[worst] for name, array in (coordinates | state).items()} | {"t": t}
                where = ", ".join(f"{n} = {v:.6g}" for n, v in place.items() if n in self.formula.names)
                need = self.must_be if np.isfinite(values[worst]) or self.must_be == "a number" else "finite"
                raise ProblemError(
                    f"{self.key}: must be {need}, but is {values[worst]:.6g}" + (where and f" at {where}")
                )
            return values

        return values_at

    def over(self, times: Array) -> Array:
        """The checked values of a function of time alone."""
        values_at = self.on(np.empty((1, 0)))
        if not self.varies_in_time:
            return np.full(len(times), values_at()[0])
        return np.array([values_at(t)[0] for t in times])


class Scope:
    """Reads values that may use a problem's constants."""

    def __init__(self, constants: object = None, axes: tuple[str, ...] = ()) -> None:
        self.axes = axes
        self.constants: dict[str, Expression] = {}
        for name, value in require_table({} if constants is None else constants, "constants").items():
            with blame(f"constants.{name}"):
                if not name.isidentifier() or name in ("and", "or", "not", "if", "else"):
                    raise ProblemError(
                        "is not a valid name; use letters, digits and _, starting with a letter"
                    )
                if name in (*VARIABLES, "pi"):
                    raise ProblemError("this name is taken; choose another")
                constant = self._expression(value, VARIABLES)
                if not constant.names and not np.isfinite(constant()):
                    raise ProblemError(f"must be finite, but is {constant()}")
                self.constants[name] = constant

    def field(self, value: object, key: str, variables: Collection[str], must_be: Range = "finite") -> Field:
        """A number, expression, callable or pyMOR function of the `variables`."""
        formula: Expression | PythonFunction
        with blame(key):
            if isinstance(value, PythonFunction):
                formula = value
            elif isinstance(value, Function):
                formula = wrap_pymor_function(value, self.axes)
            elif callable(value):
                formula = wrap_callable(value, variables)
            else:
                formula = self._expression(value, {*VARIABLES, *variables})
            if extra := formula.names - set(variables):
                allowed = f"may depend on {', '.join(variables)} only" if variables else "must be a constant"
                raise ProblemError(f"{allowed}, but uses {', '.join(sorted(extra))}")
        return Field(key, formula, must_be)

    def number(self, value: object, key: str, must_be: Range = "finite") -> float:
        return float(self.field(value, key, (), must_be).over(np.zeros(1))[0])

    def integer(self, value: object, key: str, minimum: int = 1) -> int:
        number = value if type(value) is int else self.number(value, key)
        if number < minimum or abs(number - round(number)) > 1e-9:
            raise ProblemError(f"{key}: must be a whole number of at least {minimum}, not {brief(number)}")
        return round(number)

    def _expression(self, value: object, variables: Collection[str]) -> Expression:
        if isinstance(value, Expression):
            return value
        if isinstance(value, str):
            return parse_expression(value, sorted(variables), self.constants)
        if isinstance(value, bool) or not isinstance(value, int | float):
            hint = "; uncertain values belong in [constants]" if isinstance(value, Mapping) else ""
            raise ProblemError(f"must be a number or an expression in quotes, not {brief(value)}{hint}")
        return number_expression(value if not abs(value) > 1e308 else np.inf if value > 0 else -np.inf)
