"""Where to perturb the controls. Steps are rows, in scales."""

from collections.abc import Callable

import numpy as np

from aml_enopt.core.arrays import Array
from aml_enopt.search.region import Region
from aml_enopt.search.subproblem import SubproblemSolution
from aml_enopt.surrogates.state import constants
from aml_enopt.surrogates.state.interpolation import smoothed


def smooth_probes(region: Region, known: Array, count: int, size: float, rng: np.random.Generator) -> Array:
    """Smooth in time to move the slow modes, partly rough for the fast ones, and away from `known` steps."""
    free = region.space.free
    drawn = smoothed(rng.standard_normal((count, free.size)), region.space.layout, root=True) * free
    if len(known) + count <= free.sum():
        drawn = np.linalg.qr(np.vstack([known, drawn]).T)[0].T[len(known) :] * free
    return region.turned_inwards(_of_size(drawn, size, region))


def timing_probe(region: Region, probe: Array) -> Array:
    """A probe made short and late, so that `survey` can tell noise from states, and see when controls act."""
    late = np.zeros_like(probe)
    for block in region.space.layout.blocks:
        if block.times is not None:
            first = block.slice.start + int(constants.TIMING_PROBE_DELAY * block.size)
            late[first : block.slice.stop] = probe[first : block.slice.stop]
    return constants.TIMING_PROBE_SIZE * (late if late.any() else probe)


def random_probes(solution: SubproblemSolution, count: int, size: float, rng: np.random.Generator) -> Array:
    """In directions from N(0, H⁻¹), along which an error of the gradient costs most."""
    region = solution.region
    return region.turned_inwards(_of_size(solution.directions(count, rng), size, region))


def informative_probes(
    solution: SubproblemSolution,
    errors_at: Callable[[Array], Array],
    count: int,
    size: float,
    rng: np.random.Generator,
) -> Array:
    """In the directions in which the error of the model's gradient hides most of the decrease.

    These are the leading eigenvectors of H⁻¹Σ, for the gradient's covariance Σ. They are sought among
    mixtures of draws from N(0, H⁻¹). `errors_at` gives joint samples of the error at steps.
    """
    region = solution.region
    candidates = _of_size(solution.directions(max(constants.PROBE_CANDIDATES, count), rng), size, region)
    if (
        constants.PROBE_CANDIDATES > 1
        and np.isfinite(errors := errors_at(region.turned_inwards(candidates))).all()
    ):
        candidates = np.linalg.svd(errors)[0].T @ region.turned_inwards(candidates)
    return region.turned_inwards(_of_size(candidates[:count], size, region))


def _of_size(directions: Array, size: float, region: Region) -> Array:
    """With this root mean square over the free controls."""
    lengths = np.linalg.norm(directions, axis=1, keepdims=True) / np.sqrt(region.space.free.sum())
    return size * directions / np.where(lengths > 0, lengths, 1.0)
