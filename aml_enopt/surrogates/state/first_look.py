"""The first probes of `aml-state`: they set the states' scales, measure the noise and start the archives."""

import numpy as np

from aml_enopt.arrays import Array
from aml_enopt.evaluation.costs import StateCost
from aml_enopt.evaluation.evaluator import Point
from aml_enopt.evaluation.simulation import Solve, Task
from aml_enopt.methods.base import Run
from aml_enopt.stopping import Reason, Stop
from aml_enopt.surrogates.state.archive import Archive, rms
from aml_enopt.surrogates.state.learner import Learner
from aml_enopt.surrogates.state.noise import Noise, measure_noise
from aml_enopt.surrogates.state.probing import first_directions, probe_points
from aml_enopt.threads import single_threaded

_FIRST_PROBE = 0.04


def first_look(run: Run, start: Point, radius: float, count: int, modes: int) -> tuple[list[Learner], Noise]:
    """A learner for each scenario, and the noise, which is measured in the first scenario alone."""
    evaluator, space = run.evaluator, run.evaluator.space
    probes = _first_probes(run, start, _FIRST_PROBE * radius, count)
    steps = [(probe.x - start.x) / space.scale for probe in probes]
    size = float(rms(steps[0]))
    learners = []
    for index, key in enumerate(evaluator.sample.keys):
        centre, cost = states_of(start.solves[index]), evaluator.cost(key)
        probed = [states_of(probe.solves[index], centre) for probe in probes]
        weights = _weights(cost, centre, (probed[0] - centre) / size)
        if index == 0:
            noise = _noise(run, start, probes[0], centre, size, weights)
        archive = Archive(centre, weights, space.size)
        with single_threaded():
            for step, states in zip(steps, probed, strict=True):
                archive.add(step, states, noise.level, move=False)
        learners.append(Learner(cost, space, archive, modes, noisy=noise.level > 0))
    return learners, noise


def states_of(solve: Solve, like: Array | None = None) -> Array:
    """A solve's trajectory, one row a time, which must have the shape of the earlier ones."""
    if solve.output is None:
        raise Stop(Reason.FAILED, "The objective returned no states. Use the method aml-value.")
    states = solve.output.reshape(len(solve.output), -1)
    if like is not None and states.shape != like.shape:
        message = (
            f"The trajectory changed its shape from {like.shape} to {states.shape}. Return it at fixed times."
        )
        raise Stop(Reason.FAILED, message)
    return states


def _first_probes(run: Run, start: Point, size: float, count: int) -> list[Point]:
    """Try until enough succeed. The evaluator ends the run if none do."""
    space = run.evaluator.space
    probes: list[Point] = []
    while len(probes) < count:
        steps = size * first_directions(space, count - len(probes), run.rng)
        points = run.evaluator.assess(probe_points(space, start.x, steps), "states")
        probes += [point for point in points if not point.failed]
        size /= 1.3
    return probes


def _noise(run: Run, start: Point, probe: Point, centre: Array, size: float, weights: Array) -> Noise:
    def change_at(share: float) -> Array:
        task = Task(start.x + share * (probe.x - start.x), run.evaluator.sample.keys[0], "states")
        while (solve := run.evaluator.solve([task])[0]).error is not None:
            # A simulator that fails by chance may also fail again for the very same control.
            task = Task(np.nextafter(task.control, probe.x), task.scenario, "states")
        return states_of(solve, centre) - centre

    return measure_noise(change_at, states_of(probe.solves[0]) - centre, size, weights)


def _weights(cost: StateCost, states: Array, response: Array) -> Array:
    """The lumped L² norm where there is one. Otherwise each component counts by how far it can move."""
    if cost.product is not None:
        sizes = np.abs(cost.product.diagonal())
        return np.sqrt(np.maximum(sizes, 1e-6 * sizes.max()))
    reach = np.ptp(states, axis=0) + np.abs(response).max(axis=0) + 1e-6 * np.abs(states).max(axis=0)
    if not reach.any():
        return np.ones_like(reach)
    # The floor keeps the far tails of a field, which hardly move, from counting as much as the rest.
    return 1 / np.maximum(reach, np.quantile(reach[reach > 0], 0.25, method="lower"))
