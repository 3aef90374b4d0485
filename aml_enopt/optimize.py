"""The entry point: checks the arguments, builds the evaluator and runs a method."""

import operator
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from aml_enopt.evaluation.evaluator import Evaluator
from aml_enopt.evaluation.simulation import Simulation
from aml_enopt.evaluation.space import ControlSpace, control_space
from aml_enopt.methods.base import Method, Run
from aml_enopt.methods.registry import load_method, resolve_name
from aml_enopt.result import Callback, History
from aml_enopt.scenarios.base import Scenarios, as_scenarios
from aml_enopt.scenarios.risk import Risk, as_risk
from aml_enopt.settings import Settings
from aml_enopt.stopping import Reason, Stop


def minimize(
    objective: Any,
    x0: ArrayLike | None = None,
    *,
    method: str = "auto",
    bounds: Any = None,
    constraints: Any = None,
    times: ArrayLike | None = None,
    scale: ArrayLike | None = None,
    scenarios: Any = None,
    weights: ArrayLike | None = None,
    risk: Risk | str = "mean",
    seed: int | None = None,
    max_evaluations: int | None = None,
    callback: Callback | None = None,
    options: Mapping[str, Any] | None = None,
) -> OptimizeResult:
    """Minimise an expensive objective with few evaluations.

    Args:
        objective: A problem from `pde_models`, a `Simulator`, or any function of a vector.
            A problem supplies `x0`, `bounds`, `times` and any scenarios that are not given here.
        x0: The start. It is moved into the bounds and onto the constraints if it lies outside.
        method: "auto", "aml-state", "aml-value", "enopt", "aml-enopt" or "fom-enopt".
        bounds: `scipy.optimize.Bounds`, or a (lower, upper) pair a control, with None for no
            bound. The objective is never called outside them.
        constraints: One or several `LinearConstraint` or `NonlinearConstraint` on the controls.
            Probes may break them; the reported point never does.
        times: The times of the control values, if `x0` lists one function of time after another.
        scale: The size of a large change in each control. By default its range, or its start.
        scenarios: A list, or a random source, of second arguments for `objective(x, scenario)`.
        weights: The scenarios' probabilities, in any unit. Equal by default.
        risk: How the scenarios combine: "mean", "mean-std:MULTIPLE" or "cvar:LEVEL".
        seed: Makes the run repeat exactly. If None, one is drawn and returned as `result.seed`.
        max_evaluations: The budget of full-order solves, which is never exceeded.
        callback: Gets the result so far after each iteration, and stops the run by returning
            True or raising StopIteration.
        options: The method's settings.

    Returns:
        An `OptimizeResult` whose `fun` is a true evaluation at `x`, the best feasible control.

    Raises:
        ValueError: For bad arguments, always before the first solve.
    """
    if not callable(objective):
        raise ValueError(f"The objective must be a function or a problem, not {type(objective).__name__}")
    if callback is not None and not callable(callback):
        raise ValueError(f"callback must be a function, not {type(callback).__name__}")
    seed = int(np.random.default_rng().integers(2**32)) if seed is None else whole_number("seed", seed, 0)
    space = _space(objective, x0, bounds, times, scale, constraints)
    simulation = Simulation(objective, _scenarios(objective, scenarios, weights, seed))
    if simulation.scenarios is None and risk != "mean":
        raise ValueError("risk needs scenarios to measure: give some, or leave it out")
    if max_evaluations is not None:
        # The start alone takes one solve in each scenario.
        least = 1 if simulation.scenarios is None else len(simulation.scenarios.reference().keys)
        max_evaluations = whole_number("max_evaluations", max_evaluations, least)
    evaluator = Evaluator(simulation, space, risk=as_risk(risk), budget=max_evaluations)
    name = resolve_name(method, evaluator)
    chosen = load_method(name)
    settings = chosen.settings.parse(options)
    history = History(evaluator, settings.max_iterations, callback)
    stop = _run(chosen, Run(evaluator, np.random.default_rng(seed), history.add), settings)
    result = history.result(stop)
    result.update(method=name, seed=seed)
    return result


def whole_number(name: str, given: Any, least: int) -> int:
    try:
        number = int(given) if isinstance(given, float) and given.is_integer() else operator.index(given)
    except TypeError:
        raise ValueError(f"{name} must be a whole number, not {given!r}") from None
    if number < least:
        raise ValueError(f"{name} must be at least {least}, not {number}")
    return number


def _run(method: Method[Any], run: Run, settings: Settings) -> Stop:
    try:
        if run.evaluator.space.free.any():
            return method.run(run, settings)
        run.evaluator.begin()
        return Stop(Reason.CONVERGED, "The bounds fix every control.", remaining_decrease=0.0)
    except Stop as stop:
        return stop


def _space(objective: Any, x0: Any, bounds: Any, times: Any, scale: Any, constraints: Any) -> ControlSpace:
    own_start = getattr(objective, "x0", None)
    if x0 is None and own_start is None:
        raise ValueError("x0 is missing: a plain function needs a start")
    if x0 is not None and own_start is not None and np.shape(x0) != np.shape(own_start):
        raise ValueError(f"x0 has shape {np.shape(x0)}, but the problem has {np.size(own_start)} controls")
    return control_space(
        own_start if x0 is None else x0,
        getattr(objective, "bounds", None) if bounds is None else bounds,
        getattr(objective, "times", None) if times is None else times,
        scale,
        constraints,
    )


def _scenarios(objective: Any, scenarios: Any, weights: Any, seed: int) -> Scenarios | None:
    if scenarios is None:
        scenarios = getattr(objective, "scenarios", None)
        if scenarios is not None and weights is None:
            weights = getattr(objective, "weights", None)
    if scenarios is not None:
        return as_scenarios(scenarios, weights).seeded(seed)
    if weights is not None:
        raise ValueError("weights need scenarios to weigh")
    return None
