"""What a method is given."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from aml_enopt.core.predictor import FinalFit
from aml_enopt.core.result import Iteration
from aml_enopt.evaluation.evaluator import Evaluator, Point


@dataclass(frozen=True)
class Run:
    """All that a method may touch.

    `report` takes each finished iteration, and raises `Stop` at the limit or for the callback.
    `batch_size` is the number of solves that the user wants in a batch, to fill a cluster; it is 1
    unless asked for. `earlier` are finished solves of this problem, to learn from at no cost.
    They may lie outside the bounds, and lack trajectories. `note` adds a sentence to the result.
    `offer` takes the fit that gives `result.surrogate`, however the run ends.
    """

    evaluator: Evaluator
    rng: np.random.Generator
    report: Callable[[Iteration], None]
    batch_size: int = 1
    earlier: Sequence[Point] = ()
    note: Callable[[str], None] = lambda text: None
    offer: Callable[[FinalFit], None] = lambda fit: None


class HandOver(Exception):
    """Raised by a method to let another go on with all solves so far. The result gets the sentence `why`.

    The evaluator keeps only the best point's trajectory, unless the method has it keep more.
    """

    def __init__(self, method: str, why: str) -> None:
        super().__init__(why)
        self.method, self.why = method, why
