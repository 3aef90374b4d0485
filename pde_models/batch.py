"""A batch of controls going into a problem, and its values coming out."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from pde_models.arrays import Array
from pde_models.errors import ProblemError, SolveError


def control_rows(X: ArrayLike, size: int) -> Array:
    """X as a table with `size` columns. An empty list is a table without rows."""
    rows = np.asarray(X, dtype=float)
    if rows.shape != (0,) and rows.shape[1:] != (size,):
        raise ProblemError(f"X must have the shape (count, {size}), one control a row, not {rows.shape}")
    return rows


def values_or_nan(outcomes: Iterable[tuple[float, Array | None] | SolveError]) -> Array:
    return np.array([np.nan if isinstance(row, SolveError) else row[0] for row in outcomes])
