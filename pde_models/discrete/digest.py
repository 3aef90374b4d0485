"""A hash of a discretised problem, for those that have no text to hash."""

import hashlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from pde_models.discrete.controls import ControlSpace
from pde_models.discrete.cost import Cost
from pde_models.discrete.series import Series
from pde_models.discrete.system import System


def digest(cost: Cost, controls: ControlSpace, equation: System | Iterable[Any]) -> str:
    """`equation` is a system, or any arrays that characterise it."""
    hashed = hashlib.sha256()
    groups: tuple[Iterable[Any], ...] = (
        (cost.times, cost.control_gram, controls.lower, controls.upper, controls.start),
        _values(cost.target),
        (part for term in cost.terms for part in (term.first, term.last, term.weight)),
        _system_arrays(equation) if isinstance(equation, System) else equation,
    )
    for arrays in groups:
        for array in arrays:
            for part in (array.indptr, array.indices, array.data) if sparse.issparse(array) else (array,):
                # Single precision hides the last bits, in which one machine's sine differs from another's.
                mantissas, exponents = np.frexp(np.asarray(part, dtype=float))
                hashed.update(np.ldexp(mantissas.astype(np.float32).astype(float), exponents).tobytes())
    return hashed.hexdigest()


def _values(series: Series[Any]) -> Iterator[Any]:
    return (series[index] for index in range(len(series.points) if series.varies else 1))


def _system_arrays(system: System) -> Iterator[Any]:
    yield from (system.implicitness, system.initial, system.actuation, system.fixed)
    for series in (system.mass, system.stiffness, system.load, system.fixed_values):
        yield from _values(series)
    if system.reaction:
        yield system.reaction.shapes
        # A reaction is known by its values around the initial state.
        sweep = (1 + np.abs(system.initial).max()) * np.linspace(-2, 2, len(system.initial))
        no_control = np.zeros(system.actuation.shape[1])
        for time in system.times:
            yield np.nan_to_num(system.reaction.values(system.initial + sweep, no_control, time))
