"""Measures the noise in a simulator's states, and what it does to the cost."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aml_enopt.arrays import Array

# The second solve goes this share of the first probe's way, where a smooth simulator is linear.
_SHORT = 1e-4
_NEGLIGIBLE = 1e-9


@dataclass(frozen=True, eq=False)
class Noise:
    """`sample` is one trajectory's noise. `level` and `response` are sizes of one state: that of
    the noise, and that of the change when the controls move by their whole scale."""

    response: float
    level: float = 0.0
    sample: Array | None = None

    def in_cost(self, cost: Callable[[Array], float], states: Array, rng: np.random.Generator) -> float:
        """The standard deviation of the cost at these states."""
        if self.sample is None:
            return 0.0
        signs = rng.choice([-1.0, 1.0], (6, len(states), 1))
        return float(np.std([cost(states + sign * self.sample) for sign in signs], ddof=1))


def measure_noise(change_at: Callable[[float], Array], probed: Array, size: float, weights: Array) -> Noise:
    """Look along a probe of this `size`, which changed the states by `probed`.

    `change_at` solves at a share of the probe's way. It is called once for a linear simulator and
    twice for any other, since only a second difference tells noise from curvature.
    """

    def typical(trajectory: Array) -> float:
        return float(np.linalg.norm(trajectory * weights) / np.sqrt(len(trajectory)))

    response = typical(probed) / size
    near = change_at(_SHORT)
    if typical(near - _SHORT * probed) > _NEGLIGIBLE * response:
        sample = (change_at(2 * _SHORT) - 2 * near) / np.sqrt(6)
        if typical(sample) > _NEGLIGIBLE * response:
            return Noise(response, typical(sample), sample)
    return Noise(response)
