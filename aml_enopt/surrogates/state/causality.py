"""What the first probes tell of a table of states, since an effect never comes before its cause.

A `response` is a probe's table less the start's. Arrays of them have the shape (probes, rows, columns).
"""

import numpy as np
from numpy.typing import NDArray

from aml_enopt.core.arrays import Array
from aml_enopt.surrogates.state import constants


def erratic_columns(start: Array, responses: Array, lengths: Array) -> NDArray[np.bool_]:
    """The columns whose response does not shrink with the probe's length, as round-off and timers do not.

    There is no verdict unless the shortest probe is a tenth of the longest, or if all columns seem erratic.
    """
    jumps = np.diff(responses, axis=1, prepend=0.0)
    sizes = np.abs(jumps).mean(axis=1)
    shortest = int(lengths.argmin())
    noise = np.abs(responses[shortest]).max(axis=0)
    erratic = sizes[shortest] > constants.ERRATIC_RESPONSE * sizes.max(axis=0)
    erratic &= noise > constants.TOLERABLE_NOISE * np.ptp(start, axis=0)
    can_tell = _has_short_probe(lengths) and sizes[:, ~erratic].any()
    return erratic & can_tell


def noise_in_columns(responses: Array, lengths: Array) -> Array:
    """The root mean square of each column's noise in a response, or zeros if the probes show none.

    It is what the shortest probe changes before its response begins. If noise drowns that beginning, it
    is all that this probe changes.
    """
    shortest = int(lengths.argmin())
    slopes = np.linalg.norm(responses, axis=1) / lengths[:, None]
    usual_slopes = np.delete(slopes, shortest, axis=0).max(axis=0, initial=0.0)
    is_drowned = np.mean(slopes[shortest] > constants.DROWNED_RESPONSE * usual_slopes) > 0.5
    if is_drowned and _has_short_probe(lengths):
        quiet_rows = responses.shape[1]
    else:
        quiet_rows = first_moved_rows(responses, lengths)[shortest]
    return np.linalg.norm(responses[shortest, :quiet_rows], axis=0) / np.sqrt(max(quiet_rows, 1))


def first_moved_rows(responses: Array, lengths: Array) -> NDArray[np.intp]:
    """For each probe, the row in which its response begins, out of zero or out of the noise.

    It is 0 if the response shows no such beginning.
    """
    slopes = np.abs(responses) / lengths[:, None, None]
    largest = slopes.max(axis=(0, 1))
    sizes = np.linalg.norm(slopes / np.where(largest > 0, largest, np.inf), axis=2)
    so_far = np.maximum.accumulate(sizes, axis=1) + constants.ROUNDING
    growth = so_far[:, 1:] / so_far[:, :-1]
    return np.where(growth.max(axis=1) > constants.ONSET_JUMP, growth.argmax(axis=1) + 1, 0)


def first_row_is_noise(responses: Array, lengths: Array) -> bool:
    """Whether no probe changes the first row much more than the late one, which cannot have caused that."""
    sizes = np.linalg.norm(responses[:, 0], axis=1)
    noise = sizes[lengths.argmin()]
    return _has_short_probe(lengths) and bool(sizes.max() < constants.ONSET_JUMP * noise)


def delay_of(probe: int, start: Array, responses: Array, lengths: Array) -> float:
    """By what share of the rows this probe's response begins after the earliest.

    Along time, a late probe has a delay. Along any other axis it has next to none.
    """
    smooth = ~erratic_columns(start, responses, lengths)
    # Seen across the columns, a single one of noise makes nearly every time look erratic.
    if smooth.mean() < 0.5:
        return 0.0
    rows = first_moved_rows(responses[..., smooth], lengths)
    # Noise can also look like a beginning, but then the probe is not quiet before it.
    slopes_before = np.linalg.norm(responses[:, : rows[probe], smooth], axis=(1, 2)) / lengths
    is_quiet = constants.ONSET_JUMP**2 * slopes_before[probe] <= slopes_before.max()
    return float(rows[probe] - rows.min()) / len(start) if is_quiet else 0.0


def _has_short_probe(lengths: Array) -> bool:
    return bool(10 * lengths.min() <= lengths.max())
