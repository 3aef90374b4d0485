"""Python callables and pyMOR functions, made to behave as parsed expressions do."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from pymor.analyticalproblems.functions import Function
from pymor.parameters.base import Mu

from pde_models.errors import ProblemError

_DIFFERENCE_STEP = 6e-6  # the cube root of the rounding unit, which is best for central differences


@dataclass(frozen=True, eq=False)
class PythonFunction:
    """A callable that takes its `names` as keywords, each a flat array, except for the number `t`."""

    text: str
    function: Callable[..., Any]
    names: frozenset[str]
    bound: Mapping[str, Any] = field(default_factory=dict)

    def __call__(self, **values: Any) -> Any:
        given = {name: value for name, value in {**self.bound, **values}.items() if name in self.names}
        shape = np.broadcast_shapes(*map(np.shape, given.values()))
        # Copies, so that a function that works in place cannot harm the mesh or the state.
        flat = {n: np.broadcast_to(v, shape).flatten() if np.ndim(v) else v for n, v in given.items()}
        with np.errstate(all="ignore"):
            try:
                result = self.function(**flat)
            except (TypeError, ValueError):  # written for single numbers, with `math` or `if`
                result = np.vectorize(self.function, otypes=[float])(**flat)
        if result is None or np.iscomplexobj(result):
            raise ValueError("it must return real numbers")
        values_out = np.asarray(result, dtype=float)
        return values_out if values_out.ndim == 0 else values_out.reshape(shape)

    def bind(self, **values: Any) -> PythonFunction:
        return replace(self, bound={**self.bound, **values})

    def slope(self, variable: str, **values: Any) -> Any:
        """The derivative by central differences."""
        at = values.pop(variable)
        step = _DIFFERENCE_STEP * np.maximum(np.abs(at), 1e-2 * np.abs(at).max(axis=0))
        step = np.where(step > 0, step, _DIFFERENCE_STEP)
        return (self(**values, **{variable: at + step}) - self(**values, **{variable: at - step})) / (
            2 * step
        )

    def polynomial(self, variable: str) -> None:
        return None


def wrap_callable(function: Callable[..., Any], variables: Collection[str]) -> PythonFunction:
    """The names of the arguments say which variables a callable takes."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        parameters = None
    if parameters is None or any(p.kind in (p.POSITIONAL_ONLY, p.VAR_POSITIONAL) for p in parameters):
        raise ProblemError("the function's arguments have no names; wrap it, as in lambda x: f(x)")
    for parameter in parameters:
        is_required = parameter.default is parameter.empty and parameter.kind != parameter.VAR_KEYWORD
        if is_required and parameter.name not in variables:
            raise ProblemError(
                f"the function's argument '{parameter.name}' is not one of {', '.join(variables)}"
            )
    names = [parameter.name for parameter in parameters if parameter.name in variables]
    label = getattr(function, "__name__", "function").replace("<lambda>", "function")
    return PythonFunction(f"{label}({', '.join(names)})", function, frozenset(names))


def wrap_pymor_function(
    function: Function, axes: tuple[str, ...], index: int | None = None
) -> PythonFunction:
    """A pyMOR function of the coordinates and, as its parameter `t`, of time; or one component of it."""
    if function.dim_domain != len(axes):
        raise ProblemError(f"the pyMOR function has {function.dim_domain} coordinates, not {len(axes)}")
    if others := set(function.parameters) - {"t"}:
        raise ProblemError(f"the pyMOR function has parameters without values: {', '.join(sorted(others))}")
    if index is None and function.shape_range not in ((), (1,)):
        raise ProblemError(f"the pyMOR function must give one number a point, not {function.shape_range}")

    def evaluate(t: float | None = None, **coordinates: Any) -> Any:
        points = np.stack([coordinates[axis] for axis in axes], axis=-1)
        values = function.evaluate(points, mu=None if t is None else Mu(t=t))
        return values if index is None else values[..., index]

    return PythonFunction(function.name, evaluate, frozenset([*axes, *function.parameters]))
