"""What the vector x stands for: named blocks, each of static numbers or one function of time."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from aml_enopt.core.arrays import Array, real_array
from aml_enopt.core.foreign import Foreign
from aml_enopt.core.labels import row_labels

Form = Sequence[int] | Mapping[str, Sequence[int]]
"""How the user writes x: the shape of an array, or the shape of each entry of a dict."""

Presented = Array | dict[str, Array | float]
"""An x in the user's form."""


@dataclass(frozen=True, eq=False)
class Block:
    """A part of x.

    Attributes:
        slice: Its place in x.
        times: The time of each of its values, or None for static numbers.
        hold: True if a value holds from its time to the next, and the last to the end. False if
            the values are joined by lines. None if the user did not say.
        end: The end of the last stage of a held control, if the user gave it.
        is_logarithmic: Whether methods see the logarithms of its values.
    """

    name: str
    slice: slice
    times: Array | None = None
    hold: bool | None = None
    end: float | None = None
    is_logarithmic: bool = False

    @property
    def size(self) -> int:
        return self.slice.stop - self.slice.start


@dataclass(frozen=True, eq=False)
class Layout:
    """The blocks of x in order. Methods see a flat vector, and the user sees it in its `form`.

    For a logarithmic block, the methods' vector holds the logarithms of the user's values.
    """

    blocks: tuple[Block, ...]
    form: Form

    @property
    def size(self) -> int:
        return self.blocks[-1].slice.stop

    @property
    def is_static(self) -> bool:
        """Whether no control is a function of time."""
        return all(block.times is None for block in self.blocks)

    @property
    def times(self) -> Array | None:
        """The times that all blocks share. None if one is static, or has times of its own."""
        first = self.blocks[0].times
        if first is None or any(b.times is None or not np.array_equal(b.times, first) for b in self.blocks):
            return None
        return first

    @property
    def grid(self) -> tuple[int, int]:
        """x as a table of channels by shared times. Without shared times, each number is a channel."""
        times = self.times
        count = 1 if times is None else times.size
        return self.size // count, count

    @cached_property
    def logarithms(self) -> list[int]:
        """The entries of the methods' vector that are logarithms."""
        return [i for b in self.blocks if b.is_logarithmic for i in range(b.slice.start, b.slice.stop)]

    def present(self, x: Array) -> Presented:
        return presented(self.to_values(x), self.form)

    def to_values(self, x: Array) -> Array:
        """The user's values for the methods' vector x, or for each row of a table."""
        return exponentiated(x, self.logarithms)

    def from_values(self, values: Array) -> Array:
        """The inverse of `to_values`."""
        if (values[self.logarithms] <= 0).any():
            raise ValueError("A value on a logarithmic scale, and its lower bound, must be positive")
        x = values.copy()
        x[self.logarithms] = np.log(values[self.logarithms])
        return x

    def derivatives(self, x: Array) -> Array:
        """d value / dx for each entry: the factor that the chain rule puts on a derivative by the values."""
        factors = np.ones(self.size)
        factors[self.logarithms] = np.exp(x[self.logarithms])
        return factors

    def flatten(self, name: str, given: object) -> Array:
        """A vector from something in the form of x, such as a gradient. What a dict leaves out is zero."""
        if isinstance(self.form, Mapping) and set(row_labels(given) or ()) & self.form.keys():
            given = dict(cast(Foreign, given))
        if not isinstance(given, Mapping):
            flat = real_array(name, given)
            if flat.ndim and flat.size != self.size:
                raise ValueError(f"{name} has {flat.size} entries, but x has {self.size}")
            return np.full(self.size, flat.ravel())
        if unknown := given.keys() - {block.name for block in self.blocks}:
            raise ValueError(f"{name} has the entry {unknown.pop()!r}, which x has not")
        parts = []
        for block in self.blocks:
            part = real_array(name, given.get(block.name, 0.0)).ravel()
            if part.size not in (1, block.size):
                raise ValueError(f"{name}[{block.name!r}] has {part.size} entries, but needs {block.size}")
            parts.append(np.full(block.size, part))
        return np.concatenate(parts)


def exponentiated(x: Array, entries: Sequence[int]) -> Array:
    """x with exp applied to some entries of its last axis."""
    if not entries:
        return x
    values = x.copy()
    with np.errstate(over="ignore"):
        values[..., entries] = np.exp(x[..., entries])
    return values


def presented(x: Array, form: Form) -> Presented:
    """A copy of the flat `x` in the user's form."""
    if not isinstance(form, Mapping):
        return x.reshape(form).copy()
    parts = np.split(x.copy(), np.cumsum([math.prod(shape) for shape in form.values()])[:-1])
    return {
        name: part.reshape(shape) if shape else float(part[0])
        for (name, shape), part in zip(form.items(), parts, strict=True)
    }
