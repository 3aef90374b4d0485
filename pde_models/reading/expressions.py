"""Expressions as postfix programs over whitelisted operations. Users' text is parsed, never executed."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.polynomial import Polynomial

from pde_models.arrays import Array
from pde_models.reading.operations import Operation

# An operation pops its arguments, a name pushes that variable, and anything else pushes itself.
Instruction: TypeAlias = Operation | str | np.float64 | Array

_FOLDED_VALUES = 100_000_000
_MAX_DEGREE = 5
_POLYNOMIAL_OPERATORS: dict[str, Callable[..., Any]] = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mult": operator.mul,
    "USub": operator.neg,
    "UAdd": operator.pos,
}


@dataclass(frozen=True, eq=False)
class Expression:
    """A parsed expression. Call it with a number or an array for each of its `names`."""

    text: str
    program: tuple[Instruction, ...]

    @cached_property
    def names(self) -> frozenset[str]:
        """The variables that it depends on."""
        return frozenset(item for item in self.program if isinstance(item, str))

    def __call__(self, **values: Any) -> Any:
        stack: list[Any] = []
        with np.errstate(all="ignore"):
            for item in self.program:
                if isinstance(item, Operation):
                    stack.append(item.apply(*_pop(stack, item.arity)))
                else:
                    stack.append(values[item] if isinstance(item, str) else item)
        return stack[0]

    def bind(self, **values: Any) -> Expression:
        """Fix some variables, and work out once whatever depends on no other."""
        program = tuple(values.get(item, item) if isinstance(item, str) else item for item in self.program)
        # Folding keeps an array for each part of a long sum, which on a fine mesh would fill the memory.
        affordable = len(program) * max(map(np.size, values.values()), default=0) <= _FOLDED_VALUES
        return Expression(self.text, fold(program) if affordable else program)

    def slope(self, variable: str, **values: Any) -> Any:
        """The derivative by one variable, by the chain rule in forward mode."""
        stack: list[tuple[Any, Any]] = []
        with np.errstate(all="ignore"):
            for item in self.program:
                if isinstance(item, Operation):
                    arguments, slopes = zip(*_pop(stack, item.arity), strict=True)
                    terms = [
                        _chain(partial(*arguments), slope)
                        for partial, slope in zip(item.partials, slopes, strict=True)
                        if slope is not None
                    ]
                    stack.append((item.apply(*arguments), sum(terms) if terms else None))
                elif isinstance(item, str):
                    stack.append((values[item], 1.0 if item == variable else None))
                else:
                    stack.append((item, None))
        return 0.0 if stack[0][1] is None else stack[0][1]

    def polynomial(self, variable: str) -> Array | None:
        """Its coefficients, lowest first, if it is a polynomial of low degree in `variable` alone."""
        stack: list[Polynomial] = []
        for item in self.program:
            if isinstance(item, Operation):
                result = _polynomial_operation(item.name, _pop(stack, item.arity))
            elif isinstance(item, str):
                result = Polynomial([0.0, 1.0]) if item == variable else None
            else:
                result = Polynomial([item]) if np.ndim(item) == 0 else None
            if result is None or result.degree() > _MAX_DEGREE:
                return None
            stack.append(result)
        return np.array(stack[0].coef, dtype=float)


def fold(program: Iterable[Instruction]) -> tuple[Instruction, ...]:
    """The same program, with each operation on known values replaced by its result."""
    folded: list[Any] = []
    with np.errstate(all="ignore"):
        for item in program:
            if isinstance(item, Operation) and not any(
                isinstance(argument, Operation | str) for argument in folded[-item.arity :]
            ):
                item = item.apply(*_pop(folded, item.arity))
            folded.append(item)
    return tuple(folded)


def _pop(stack: list[Any], count: int) -> list[Any]:
    arguments = stack[-count:]
    del stack[-count:]
    return arguments


def _chain(outer: Any, inner: Any) -> Any:
    """The product, but zero wherever a factor is: a branch not taken may have an infinite slope."""
    product = outer * inner
    return np.where((outer == 0) | (inner == 0), 0.0, product) if np.isnan(product).any() else product


def _polynomial_operation(name: str, arguments: list[Polynomial]) -> Polynomial | None:
    with np.errstate(all="ignore"):
        if name in _POLYNOMIAL_OPERATORS:
            return _POLYNOMIAL_OPERATORS[name](*arguments)
        if arguments[-1].degree() > 0:
            return None
        number = arguments[-1].coef[0]
        if name == "Div":
            return Polynomial(arguments[0].coef / number)
        return arguments[0] ** int(number) if name == "pow" and number in range(_MAX_DEGREE + 1) else None
