"""The models of one scenario: from its trajectories to coordinates, to a model of those, and to the cost."""

import copy
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from aml_enopt.core.arrays import Array
from aml_enopt.core.objective import StateCost
from aml_enopt.core.trajectory import Trajectory
from aml_enopt.search.region import Region
from aml_enopt.surrogates.state.coordinates import Compression, Coordinates, StateBasis
from aml_enopt.surrogates.state.examples import Differences
from aml_enopt.surrogates.state.forecast import Forecast, ReducedCost
from aml_enopt.surrogates.state.interpolation import Interpolant, smoothed
from aml_enopt.surrogates.state.kept_solves import ScenarioSolve
from aml_enopt.surrogates.state.roll_out import DirectModel, StateModel
from aml_enopt.surrogates.state.saturation import room_to_saturate
from aml_enopt.surrogates.state.settings import StateSettings
from aml_enopt.surrogates.state.stepping import StepLearner
from aml_enopt.surrogates.state.survey import Survey


class Rival(Enum):
    """The learned time step, the same with a moving mode, and direct interpolation."""

    STEP = auto()
    PHASE_STEP = auto()
    DIRECT = auto()


class Miss(NamedTuple):
    """A model's error in what the cost and the limits read, over the true change; and its error in j."""

    outputs: float
    cost: float


@dataclass(frozen=True, eq=False)
class Reduced:
    """Some solves in coordinates, with all that leads from a change of those to the cost."""

    region: Region
    coordinates: Coordinates
    solves: Differences
    cost: ReducedCost
    remainder: Interpolant


@dataclass(frozen=True, eq=False)
class ScenarioModel:
    reduced: Reduced
    states: StateModel

    def forecast(self, step: Array) -> Forecast:
        reduced = self.reduced
        return Forecast(reduced.cost, reduced.remainder, reduced.region, step, self.states(step))


class ScenarioLearner:
    """Fits the rival models of one scenario, and scores them on solves that they have not seen."""

    def __init__(
        self,
        cost: StateCost,
        survey: Survey,
        first: Trajectory,
        settings: StateSettings,
        rng: np.random.Generator,
    ) -> None:
        self._cost, self.survey, self._settings, self._rng = cost, survey, settings, rng
        masses = None if cost.product is None else np.abs(cost.product.diagonal())
        masses = masses if masses is not None and masses.size == survey.erratic.size else None
        fields = survey.table.fields(first)
        self.compression = Compression(
            fields, survey.read.columns, survey.erratic, survey.dormant, survey.noise, masses, settings.modes
        )
        self.step_learners: dict[Rival, StepLearner] = {}
        self.models: dict[Rival, ScenarioModel] = {}

    def fit(
        self, region: Region, solves: Sequence[ScenarioSolve], rivals: Collection[Rival], *, tune: bool
    ) -> None:
        """The first solve is the centre's, and the others follow by their distance."""
        self._centre = self.survey.table.of(solves[0].trajectory)
        read = (self.survey.table.of(solve.trajectory)[:, self.survey.read.index] for solve in solves)
        self._room = room_to_saturate(list(read))
        fixed = self._reduce(region, solves)
        models = {Rival.DIRECT: ScenarioModel(fixed, DirectModel(fixed.solves, region.space.layout))}
        if Rival.STEP in rivals:
            models[Rival.STEP] = self._stepping(Rival.STEP, fixed, tune) or models[Rival.DIRECT]
        if Rival.PHASE_STEP in rivals:
            moving = self._reduce(region, solves, phase=True)
            models[Rival.PHASE_STEP] = self._stepping(Rival.PHASE_STEP, moving, tune) or models[Rival.DIRECT]
        self.models = models

    def misses(self, solve: ScenarioSolve) -> dict[Rival, Miss]:
        """How each model misses a solve. One that changes no output proves nothing, and counts as 1."""
        columns, reduced = self.survey.read.index, self.models[Rival.DIRECT].reduced
        weights, step = reduced.coordinates.weights[columns], reduced.region.steps(solve.x)
        change = (self.survey.table.of(solve.trajectory) - self._centre)[:, columns]
        size = np.linalg.norm(change * weights)

        def miss(model: ScenarioModel) -> Miss:
            forecast = model.forecast(step)
            predicted = model.reduced.cost.decoded(forecast.response.change)
            of_outputs = float(np.linalg.norm((predicted - change) * weights) / size) if size else 1.0
            return Miss(of_outputs, abs(forecast.value - solve.cost))

        return {rival: miss(model) for rival, model in self.models.items()}

    def _reduce(self, region: Region, solves: Sequence[ScenarioSolve], *, phase: bool = False) -> Reduced:
        centre, others = solves[0], solves[1:]
        steps = region.steps(np.array([solve.x for solve in others]))
        tables = [self.survey.table.of(solve.trajectory) for solve in others]
        coordinates = self.compression.fit(
            self._centre, tables, np.sqrt(np.mean(steps**2, axis=1)), self._rng, phase=phase
        )
        z = replace(coordinates, basis=StateBasis(coordinates.basis.fixed)).of(self._centre)
        dz = np.stack([coordinates.of(table - self._centre) for table in tables], axis=1)
        cost = ReducedCost(
            self._cost,
            self.survey,
            centre.trajectory,
            coordinates.basis,
            float(np.abs(z).max(initial=0)),
            self._room,
        )
        unexplained = [solve.cost - cost.value(solve.x, dz[:, index]) for index, solve in enumerate(others)]
        remainder = Interpolant(steps, smoothed(steps, region.space.layout), np.nan_to_num(unexplained))
        differences = Differences(region.centre / region.space.scale, z, steps, dz, coordinates.singles)
        return Reduced(region, coordinates, differences, cost, remainder)

    def _stepping(self, rival: Rival, reduced: Reduced, tune: bool) -> ScenarioModel | None:
        """None if the solves show no time step, or no stable one."""
        if not reduced.solves.dz[1:].any():
            return None
        if not self.step_learners:
            self.step_learners[rival] = StepLearner(
                reduced.region.space.layout,
                self.survey.table,
                self.survey.alignments,
                reduced.solves,
                allow_nonlinear=self._settings.learns_nonlinear_part,
            )
        elif rival not in self.step_learners:
            self.step_learners[rival] = copy.deepcopy(next(iter(self.step_learners.values())))
        stepping = self.step_learners[rival].fit(reduced.solves, self._rng, tune=tune)
        return None if stepping is None else ScenarioModel(reduced, stepping)
