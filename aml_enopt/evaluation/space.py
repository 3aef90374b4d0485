"""The set of admissible controls, with their scale and their layout in time."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from aml_enopt.core.arrays import Array
from aml_enopt.core.boundary import as_list
from aml_enopt.core.controls import Controls, read_controls
from aml_enopt.core.layout import Layout
from aml_enopt.evaluation.bounds import read_bounds, read_scale
from aml_enopt.evaluation.constraint_forms import on_flat_controls
from aml_enopt.evaluation.constraints import Constraints

# Fortran habits write "no bound" as 1e20.
_UNBOUNDED = 1e19
# A guessed scale that is this many times the start's size probably comes from a bound meant as "no limit".
_DOUBTFUL_RATIO = 1e3
# A start below this fraction of the guessed scale counts as zero, and says nothing about the scale.
_ZERO = 1e-13
# With a start of zero, a range between the bounds is doubted from this size on.
_DOUBTFUL_RANGE = 1e4
# The scale of a logarithm that has no upper bound: four decades.
_OPEN_LOG_RANGE = float(np.log(1e4))
# If the start cannot be projected onto the constraints, random points this many scales away are tried.
_OTHER_GUESSES = (0.1, 0.1, 0.5, 0.5, 1.0, 1.0, 10.0, 1e3, 1e6)


@dataclass(frozen=True, eq=False)
class ControlSpace:
    """Where a method may search, in the user's own units, or in their logarithms where the `layout` says so.

    `scale` is the size of a large change in each control, and is positive even where the bounds
    are equal. Searches may change it. Where it is a guess that dwarfs the start, as a bound that means
    "no limit" does, `cautious_scale` is a size like the start's. Elsewhere it is the scale.
    """

    start: Array
    lower: Array
    upper: Array
    scale: Array
    cautious_scale: Array
    layout: Layout
    constraints: Constraints | None = None

    @property
    def size(self) -> int:
        return self.start.size

    @property
    def free(self) -> NDArray[np.bool_]:
        return self.lower < self.upper

    @property
    def has_doubtful_scale(self) -> NDArray[np.bool_]:
        """Marks the free controls whose scale is a guess that dwarfs the start."""
        return (self.cautious_scale < self.scale) & self.free

    @property
    def times(self) -> Array | None:
        """The times that all controls share, if they do."""
        return self.layout.times

    def clip(self, x: Array) -> Array:
        """Move a control, or each row, into the bounds. That is all that a probe needs."""
        return np.clip(x, self.lower, self.upper)

    def feasible(self, x: Array) -> bool:
        return self.constraints is None or self.constraints.hold_at(x)

    def project(self, x: Array) -> Array:
        """The nearest control that keeps the bounds and, as far as they can be met, the constraints."""
        clipped = self.clip(x)
        if self.constraints is None or self.constraints.hold_at(clipped):
            return clipped
        return self.constraints.project(x, self.lower, self.upper)

    def rescaled(self, scale: Array) -> "ControlSpace":
        constraints = self.constraints
        if constraints is not None:
            constraints = constraints.rescaled(self.start, self.lower, self.upper, scale)
        return replace(self, scale=scale, cautious_scale=scale, constraints=constraints)

    def around(self, centre: Array, half_widths: Array) -> "ControlSpace":
        """The part of this space inside a box, starting at the box's centre."""
        return replace(
            self,
            start=centre,
            lower=np.maximum(self.lower, centre - half_widths),
            upper=np.minimum(self.upper, centre + half_widths),
        )


def control_space(
    x0: object, bounds: object = None, times: object = None, scale: object = None, constraints: object = None
) -> ControlSpace:
    """Check the arguments of `minimize` that describe the controls. A start outside is moved in.

    `x0` may be the `Controls` of an objective, which have their times.
    """
    controls = x0 if isinstance(x0, Controls) else read_controls(x0, times)
    lower, upper = read_bounds(bounds, controls)
    layout, values = controls.layout, np.clip(controls.start, lower, upper)
    lower, upper = _searched_bounds(lower, upper, layout)
    start = np.clip(layout.from_values(values), lower, upper)
    start_sizes = _sizes_of_start(start, layout)
    guess = _guess_scale(start_sizes, lower, upper)
    # The size of a logarithm depends on the unit, so it says nothing of the scale.
    widths = (upper - lower)[layout.logarithms]
    guess[layout.logarithms] = np.where((widths > 0) & np.isfinite(widths), widths, _OPEN_LOG_RANGE)
    start_sizes[layout.logarithms] = guess[layout.logarithms]
    to_values = layout.derivatives(start)  # a scale that the user gives is a change of the value
    sizes = read_scale(scale, controls, guess * to_values) / to_values
    is_nonzero = start_sizes > _ZERO * guess
    dwarfs_start = guess > _DOUBTFUL_RATIO * start_sizes
    is_wide_range = upper - lower == np.fmax(guess, _DOUBTFUL_RANGE)
    is_doubtful = np.where(is_nonzero, dwarfs_start, is_wide_range)
    like_start = np.where(is_nonzero, start_sizes, 1.0)
    cautious_scale = (
        read_scale(scale, controls, np.where(is_doubtful, like_start, guess) * to_values) / to_values
    )
    space = ControlSpace(start, lower, upper, sizes, cautious_scale, layout)
    if constraints is None or (isinstance(constraints, list | tuple) and not constraints):
        return space
    flat = [on_flat_controls(constraint, layout) for constraint in as_list(constraints)]
    space = replace(space, constraints=Constraints(flat, start, lower, upper, cautious_scale))
    return replace(space, start=_feasible_start(space))


def _searched_bounds(lower: Array, upper: Array, layout: Layout) -> tuple[Array, Array]:
    """Those of the methods' vector. A logarithm is rounded inwards, so that its value keeps the bound."""
    low, high = layout.from_values(lower), layout.from_values(upper)
    while (is_below := (layout.to_values(low) < lower) & (low < high)).any():
        low[is_below] += np.spacing(np.abs(low[is_below]) + 1)
    while (is_above := (layout.to_values(high) > upper) & (low < high)).any():
        high[is_above] -= np.spacing(np.abs(high[is_above]) + 1)
    return low, np.maximum(low, high)


def _feasible_start(space: ControlSpace) -> Array:
    rng = np.random.default_rng(0)
    for distance in (0.0, *_OTHER_GUESSES):
        guess = space.start + distance * space.cautious_scale * rng.uniform(-1, 1, space.size)
        if space.feasible(start := space.project(space.clip(guess))):
            return start
    raise ValueError("No control near x0 meets both the bounds and the constraints: are they at odds?")


def _sizes_of_start(start: Array, layout: Layout) -> Array:
    start_sizes = np.abs(start)
    for block in layout.blocks:
        if block.times is not None:
            start_sizes[block.slice] = start_sizes[block.slice].max()
    return start_sizes


def _guess_scale(start_sizes: Array, lower: Array, upper: Array) -> Array:
    """The range of a bounded control, else the size of the start, else of any bound, else one."""
    limits = np.abs(np.concatenate([lower, upper]))
    largest = start_sizes.max() or limits[limits < _UNBOUNDED].max(initial=0.0) or 1.0
    # A start far below the others hints at another unit, unless it is as good as zero.
    unbounded = np.where(start_sizes > 1e-6 * largest, np.minimum(100 * start_sizes, largest), largest)
    width = upper - lower
    return np.where((width > 0) & (width < _UNBOUNDED), width, unbounded)
