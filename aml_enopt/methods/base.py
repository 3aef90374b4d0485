"""What a method is given, and what it reports."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from aml_enopt.evaluation.evaluator import Evaluator
from aml_enopt.settings import Settings
from aml_enopt.stopping import Stop


@dataclass(frozen=True)
class Iteration:
    """One outer iteration. A field is None where the method has no such thing."""

    value: float
    surrogate_value: float | None = None
    radius: float | None = None
    ratio: float | None = None
    accepted: bool | None = None
    remaining_decrease: float | None = None
    inner_iterations: int = 0
    surrogate_evaluations: int = 0
    training_time: float = 0.0
    training_loss: float | None = None
    validation_loss: float | None = None
    network_used: bool = False


@dataclass(frozen=True)
class Run:
    """All that a method may touch.

    `report` takes each finished iteration, and raises `Stop` at the limit or for the callback.
    `width` is the number of solves that the user wants in a batch, to fill a cluster; it is 1
    unless asked for.
    """

    evaluator: Evaluator
    rng: np.random.Generator
    report: Callable[[Iteration], None]
    width: int = 1


S = TypeVar("S", bound=Settings)


@dataclass(frozen=True)
class Method(Generic[S]):
    """An optimiser. `run` returns or raises its `Stop`, and raises ValueError only before it solves."""

    settings: type[S]
    run: Callable[[Run, S], Stop]
