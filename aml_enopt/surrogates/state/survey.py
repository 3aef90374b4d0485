"""Works out from the first solves how a simulator hands out its states."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from aml_enopt.core.arrays import Array
from aml_enopt.core.layout import Layout
from aml_enopt.core.objective import StateCost
from aml_enopt.core.trajectory import Trajectory
from aml_enopt.surrogates.state.alignment import Alignment, candidate_alignments, latest_probe
from aml_enopt.surrogates.state.causality import (
    delay_of,
    erratic_columns,
    first_moved_rows,
    first_row_is_noise,
    noise_in_columns,
)
from aml_enopt.surrogates.state.read_columns import ReadPart, find_read_part, is_read, readers_of
from aml_enopt.surrogates.state.table import StateTable


@dataclass(frozen=True, eq=False)
class Survey:
    """How to model one scenario's trajectories.

    Attributes:
        table: Takes them to tables with a row for each time.
        read: The columns of those that the cost and the limits read.
        erratic: The columns that hold only noise, and that nothing singles out.
        dormant: The columns that have not moved so far or are mere outputs, and that nothing singles out.
        noise: The size of the noise in each column.
        alignments: How the controls' times may relate to the rows. The likelihood decides.
    """

    table: StateTable
    read: ReadPart
    erratic: NDArray[np.bool_]
    dormant: NDArray[np.bool_]
    noise: Array
    alignments: list[Alignment]

    @property
    def notes(self) -> list[str]:
        """What a user may not expect to have been inferred."""
        notes = []
        if self.table.period is not None:
            notes.append("The probes show that time runs along the last axis of the states, not the first.")
        if count := int(self.erratic.sum()):
            notes.append(
                f"{count} of the states' {self.erratic.size} columns change erratically with the controls, "
                "like round-off or a timer, and were left out of the model."
            )
        return notes


def survey(
    cost: StateCost,
    layout: Layout,
    x: Array,
    steps: Array,
    trajectories: Sequence[Trajectory],
    rng: np.random.Generator,
    *,
    all_rows: bool = False,
) -> Survey:
    """From the trajectory at x, and then those at the `steps` from it.

    Rows after the last that is read cannot affect j, and are left out unless `all_rows` are asked for.
    """
    first, lengths = trajectories[0], np.linalg.norm(steps, axis=1)
    table = _with_time_down_the_rows(layout, steps, trajectories)
    start, responses = _responses(table, trajectories)
    readers = readers_of(cost, x, lambda values: table.changed(first, values - start))
    read = find_read_part(readers, start, rng)
    erratic = erratic_columns(start, responses, lengths)
    moved_rows = first_moved_rows(responses[..., ~erratic], lengths)
    if first_row_is_noise(responses[..., ~erratic], lengths):
        moved_rows = np.maximum(moved_rows, 1)
    alignments = candidate_alignments(layout, table.grid, steps, moved_rows)
    dormant = ~responses.any(axis=(0, 1)) & (np.ptp(start, axis=0) == 0)
    # No state can answer a function of time in no time, so a column that does is a mere output. Where
    # most columns are such, as in a pipe network, they are all that shows the state.
    at_once, moving = responses[:, 0].any(axis=0), responses.any(axis=(0, 1))
    if 2 * at_once.sum() < moving.sum() and all(block.times is not None for block in layout.blocks):
        dormant |= at_once & ~erratic
    erratic[read.columns] = dormant[read.columns] = False
    # States that j depends on are noisy, but no mere noise.
    if erratic.any() and is_read(readers, start, responses[lengths.argmax()], erratic):
        erratic[:] = False
    noise = np.zeros(erratic.size)
    noise[~erratic] = noise_in_columns(responses[..., ~erratic], lengths)
    return Survey(
        table if all_rows else replace(table, rows=max(read.rows, 2)),
        read,
        erratic,
        dormant,
        noise,
        alignments,
    )


def _with_time_down_the_rows(layout: Layout, steps: Array, trajectories: Sequence[Trajectory]) -> StateTable:
    """The rows are times, unless a late probe's response begins late along the last axis instead."""
    as_given = StateTable.common_to(trajectories, layout)
    transposed, late = StateTable.transposing(trajectories[0]), latest_probe(layout, steps)
    if transposed is None or late is None:
        return as_given
    lengths = np.linalg.norm(steps, axis=1)
    down, across = (
        delay_of(late, *_responses(table, trajectories), lengths) for table in (as_given, transposed)
    )
    return transposed if across > 2 * down else as_given


def _responses(table: StateTable, trajectories: Sequence[Trajectory]) -> tuple[Array, Array]:
    start, *probes = map(table.of, trajectories)
    return start, np.array(probes) - start
