"""Which sample of a random source each iteration works on (Christophe et al. 2015, section 2)."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class SampleSchedule:
    """Iteration k = 1, 2, ... takes ⌈first · k^growth⌉ scenarios, nested in the next or `fresh`.

    A growing sample stays as it is once it has reached the `largest` size, so that the run can converge.
    """

    first: int
    largest: int
    growth: float
    fresh: bool

    def size(self, iteration: int) -> int:
        logarithm = min(self.growth * math.log(iteration), math.log(self.largest))
        return min(math.ceil(self.first * math.exp(logarithm) - 1e-9), self.largest)

    def is_final(self, iteration: int) -> bool:
        """Whether the sample of this iteration serves all later ones."""
        return self.size(iteration) == self.largest if self.growth else not self.fresh
