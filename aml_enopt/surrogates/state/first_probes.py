"""The probes that each scenario needs before its model can be fitted."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from aml_enopt.core.arrays import Array
from aml_enopt.evaluation.space import ControlSpace
from aml_enopt.search.region import Region
from aml_enopt.surrogates.state import constants
from aml_enopt.surrogates.state.probes import smooth_probes, timing_probe


@dataclass(frozen=True)
class FirstProbes:
    """How many, and how long.

    Attributes:
        solves: So many must be known in a scenario, the centre's included.
        size: A probe's root mean square, in scales.
        share_at_bounds: A control that lies on a bound moves by this share of that.
    """

    solves: int
    size: float
    share_at_bounds: float = 1.0

    @classmethod
    def at_start(cls, space: ControlSpace) -> Self:
        free = int(space.free.sum())
        if space.layout.is_static and free <= constants.MOST_SPANNED:
            return cls(1 + free, constants.SPANNING_SIZE)
        return cls(1 + constants.FIRST_PROBES, constants.FIRST_PROBE_SIZE)

    @classmethod
    def to_catch_up(cls, solves_of_others: int) -> Self:
        """For a scenario that joins near the optimum, with the start and the centre as its only solves.

        It needs more probes, the more solves the search has taken so far, and at least the timing probe.
        """
        solves = max(round(constants.CATCH_UP_SHARE * solves_of_others), 3)
        return cls(solves, constants.SPANNING_SIZE, constants.SHARE_AT_BOUNDS)

    def shortened(self) -> Self:
        """For the next round, which is needed only if probes of this one fail."""
        return replace(self, size=constants.RETREAT * self.size)

    def steps(self, region: Region, solved: list[Array], count: int, rng: np.random.Generator) -> Array:
        """The next `count` probes of a scenario in which these controls are `solved`."""
        space, centre = region.space, region.centre
        known = region.steps(np.reshape(solved, (-1, space.size)))
        steps = smooth_probes(region, known[known.any(axis=1)], count, self.size, rng)
        steps[:, (centre <= space.lower) | (centre >= space.upper)] *= self.share_at_bounds
        # The survey sees only the first few solves, so the timing probe must be the last of those.
        timing = min(self.solves, 1 + constants.FIRST_PROBES) - len(solved) - 1
        if not space.layout.is_static and 0 <= timing < count:
            steps[timing] = timing_probe(region, steps[timing])
        return steps
