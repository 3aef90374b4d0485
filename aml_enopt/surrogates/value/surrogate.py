"""The surrogate of `aml-value`, as the trust-region loop sees it."""

import math
from dataclasses import dataclass

import numpy as np

from aml_enopt.core.arrays import Array
from aml_enopt.core.result import Iteration
from aml_enopt.core.stopping import Reason
from aml_enopt.evaluation.evaluator import Evaluator, Point
from aml_enopt.search.prediction import Proposal
from aml_enopt.search.quadratic import Quadratic
from aml_enopt.search.region import Region
from aml_enopt.search.state import SearchState
from aml_enopt.search.subproblem import SubproblemSolution
from aml_enopt.search.surrogate import ModelUncertainty, NoModel, Probe, no_errors
from aml_enopt.surrogates.value.archive import ValueArchive
from aml_enopt.surrogates.value.correction import NetworkCorrection
from aml_enopt.surrogates.value.final import ValuePredictor
from aml_enopt.surrogates.value.fitter import TrendFitter
from aml_enopt.surrogates.value.limited_model import LimitedModel
from aml_enopt.surrogates.value.priors import choose_prior
from aml_enopt.surrogates.value.probing import (
    FIRST_COUNT,
    FIRST_SIZES,
    first_probes,
    next_probes,
    probe_count,
    typical_slope,
)
from aml_enopt.surrogates.value.remaining import convexified, estimate_remaining, is_kinked
from aml_enopt.surrogates.value.trend import Trend

_ROUNDING = float(np.finfo(float).eps)
# A new fitter that starts with more than a few values fits them so many times, to settle its variances.
_FEW_VALUES = 10
_WARM_UP_FITS = 6
# In a corner between failing regions, a probe and its mirror image both fail. Probes then get shorter, down
# to this share of their usual length.
_SHORTEST_PROBES = 1e-3
# Solves beyond so many scales were made under a wrong guess of them, and would only mislead.
_FARTHEST = 100.0


@dataclass(frozen=True, eq=False)
class ValueModel:
    """A `LocalModel`: the trend's quadratic of the Lagrangian, and those of the limits' rows.

    Attributes:
        unit: The values of `trend` and `quadratic` are in multiples of this.
        offsets, changes: The steps to all solves, and the changes of the Lagrangian there.
        region, probe_count: Where the next probes go, and how many.
        probe_length: Their length, as a share of the usual one.
    """

    trend: Trend
    quadratic: Quadratic
    subproblem: LimitedModel
    unit: float
    offsets: Array
    changes: Array
    variation: float
    region: Region
    probe_count: int
    probe_length: float
    rng: np.random.Generator
    knows_each_control = False

    @property
    def noise(self) -> float:
        return math.sqrt(self.trend.errors.noise) * self.unit

    def minimise(self, region: Region) -> SubproblemSolution:
        return self.subproblem.minimize(region)

    def merit_change(self, step: Array, penalty_weight: float) -> float:
        prediction = self.subproblem(step)
        return prediction.values[0] + penalty_weight * prediction.limits.excess.max(initial=0.0)

    def errors(self, steps: Array, proposal: Proposal) -> Array:
        """Zeros, because the convexified Hessian already keeps steps short where data are lacking."""
        return no_errors(steps)

    def uncertainty(
        self, solution: SubproblemSolution, reduction: float, negligible: float
    ) -> ModelUncertainty:
        remaining = estimate_remaining(self.quadratic, self.trend, solution, reduction, self.unit)
        total = remaining.total * self.unit
        predictions = self.quadratic.values(self.offsets) * self.unit
        kinked = is_kinked(self.changes, predictions, max(total, 2 * self.noise), negligible)

        def probes() -> Probe:
            steps = next_probes(self.trend, remaining, self.region, self.probe_count, self.rng)
            return Probe(self.probe_length * steps)

        can_probe = remaining.inactive.any() and total > 0
        return ModelUncertainty(remaining.overlooked * self.unit, not kinked, probes if can_probe else None)


class ValueSurrogate:
    """Fits the trend anew after each step, and only conditions it on the probes between two steps."""

    _archive: ValueArchive
    _fitter: TrendFitter
    _correction: NetworkCorrection

    def __init__(self, evaluator: Evaluator, width: int, rng: np.random.Generator, *, network: bool) -> None:
        self._evaluator, self._width, self._rng, self._wants_network = evaluator, width, rng, network
        self._scale: Array | None = None
        self._model: ValueModel | None = None
        self._start: Point | None = None
        self._unit = self._noise = 0.0
        self._first_rounds = 0
        self._fitted_in = -1
        self._limit_changes = self._multipliers = np.empty(0)

    def fit(self, state: SearchState) -> ValueModel | Probe | NoModel:
        if self._scale is not state.space.scale:
            self._begin(state)
        self._noise = state.noise.measured
        added = self._archive.add([*state.new_solves, state.centre], self._noise)
        if not self._unit and (without_unit := self._find_unit(state, added)):
            return without_unit
        try:
            has_just_probed = self._fitted_in == state.iteration and state.probe_rounds == 1
            if self._model is not None and has_just_probed and self._model.region.centre is state.centre.x:
                self._model = self._conditioned(self._model, state, added)
            else:
                self._model = self._refitted(state)
        except np.linalg.LinAlgError as error:
            return NoModel(f"The values cannot be modelled: {error}.")
        return self._model

    def account(self, iteration: Iteration) -> Iteration:
        return self._correction.account(iteration)

    def final(self) -> ValuePredictor:
        if self._scale is not self._evaluator.space.scale or self._model is None:
            return ValuePredictor(self._evaluator, noise=self._noise)
        return ValuePredictor(self._evaluator, self._fitter, self._unit, self._noise)

    def _begin(self, state: SearchState) -> None:
        """Start to learn, at first and whenever the scales have changed."""
        if self._scale is None:
            self._archive, self._multipliers = ValueArchive(state.limits), np.zeros(state.limits.ranges.size)
            # A run that goes on from earlier solves has left its start already.
            self._start = None if self._evaluator.earlier() and len(state.new_solves) > 1 else state.centre
        self._scale, self._model, self._unit, self._first_rounds = state.space.scale, None, 0.0, 0
        self._correction = NetworkCorrection(self._rng)
        self._fitter = TrendFitter(choose_prior(state.space), int(state.space.free.sum()))

    def _find_unit(self, state: SearchState, added: list[Point]) -> Probe | NoModel | None:
        """Take a typical slope of j as the unit of the values. Without one, return probes or an ending."""
        region, metric, centre = state.wide_region, self._fitter.metric, state.centre
        changed = [point for point in added if point.value != centre.value]
        if self._first_rounds:
            has_enough = bool(changed)
        else:
            has_enough = self._start is None and state.iteration == 0 and len(changed) >= FIRST_COUNT
        if has_enough:
            offsets = region.steps(np.array([point.x for point in changed]))
            self._unit = typical_slope(metric, offsets, np.array([p.value for p in changed]) - centre.value)
        elif self._first_rounds < len(FIRST_SIZES):
            size, count = FIRST_SIZES[self._first_rounds], max(FIRST_COUNT, self._width)
            self._first_rounds += 1
            return Probe(first_probes(metric, region, size, count, self._rng))
        elif not state.probed:
            return NoModel("Every solve near the start failed", Reason.FAILED)
        elif centre.violation.kept:
            return NoModel("The objective is constant around the start.", Reason.CONVERGED)
        else:
            self._unit = abs(centre.value) or 1.0
        return None

    def _refitted(self, state: SearchState) -> ValueModel:
        """Fit the Lagrangian around the centre, with the last step's multipliers and new hyperparameters."""
        if state.last_trial is not None:
            self._multipliers = np.zeros_like(self._multipliers)
            self._multipliers[state.last_trial.proposal.rows] = state.last_trial.proposal.multipliers
        controls, outputs, noises = self._archive.around(state.centre, self._noise, state.ceiling)
        offsets = state.wide_region.steps(controls)
        is_near = np.abs(offsets).max(axis=1) <= _FARTHEST * max(state.radius, 1.0)
        offsets, outputs = offsets[is_near], outputs[is_near] / np.append(1.0, state.limits.ranges)
        changes = outputs @ np.append(1.0, self._multipliers)
        noise = max(self._noise, _ROUNDING * abs(state.centre.value)) / self._unit
        noises = np.maximum(noises[is_near] / self._unit, noise)
        is_new = self._model is None and len(changes) - len(state.probed) > _FEW_VALUES
        for _ in range(_WARM_UP_FITS if is_new else 1):
            near = self._fitter.nearest(offsets)
            moved = state.centre is not self._start
            trend = self._fitter.fit(
                offsets[near], changes[near] / self._unit, noises[near], noise, moved=moved
            )
            if self._wants_network:
                self._correction.train(trend, self._fitter.nonlinearity)
            self._limit_changes = outputs[near, 1:]
            probe_length = 1.0 if self._model is None else self._model.probe_length
            model = self._modelled(trend, state, offsets, changes, probe_length)
            self._fitter.follow(model.quadratic.hessian)
        self._fitted_in = state.iteration
        return model

    def _conditioned(self, model: ValueModel, state: SearchState, probes: list[Point]) -> ValueModel:
        """Add the probes' values to the model, and keep its hyperparameters."""
        mostly_failed = 2 * len(probes) < model.probe_count
        length = np.clip(model.probe_length * (0.25 if mostly_failed else 2.0), _SHORTEST_PROBES, 1.0)
        trend = model.trend
        if probes:
            outputs = np.array([self._archive.outputs(point) for point in probes])
            outputs = (outputs - self._archive.outputs(state.centre)) / np.append(1.0, state.limits.ranges)
            offsets = state.region.steps(np.array([point.x for point in probes]))
            trend = trend.conditioned_on(offsets, outputs @ np.append(1.0, self._multipliers) / self._unit)
            self._limit_changes = np.vstack([self._limit_changes, outputs[:, 1:]])[: len(trend.changes)]
            self._correction.validate(trend, len(model.trend.changes))
        return self._modelled(trend, state, model.offsets, model.changes, float(length))

    def _modelled(
        self, trend: Trend, state: SearchState, offsets: Array, changes: Array, probe_length: float
    ) -> ValueModel:
        quadratic = convexified(self._correction.quadratic(trend), trend, state.space.free)
        lagrangian = Quadratic(self._unit * quadratic.gradient, self._unit * quadratic.hessian)
        seen = min(len(trend.changes), self._evaluator.count)
        return ValueModel(
            trend,
            quadratic,
            LimitedModel(lagrangian, trend, state.limits.at_centre, self._limit_changes, self._multipliers),
            self._unit,
            offsets,
            changes,
            state.first_change,
            state.region,
            max(probe_count(int(state.space.free.sum()), seen), self._width),
            probe_length,
            self._rng,
        )
