"""Learns the quadratic model of one scenario from its trajectories."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from aml_enopt.arrays import Array
from aml_enopt.evaluation.costs import StateCost
from aml_enopt.evaluation.space import ControlSpace
from aml_enopt.surrogates.network_settings import NetworkSettings
from aml_enopt.surrogates.state.archive import Archive, Pairs
from aml_enopt.surrogates.state.dynamics import Dynamics, Linearisation
from aml_enopt.surrogates.state.inputs import StepInputs
from aml_enopt.surrogates.state.local_cost import Quadratic, local_cost
from aml_enopt.surrogates.state.local_law import LocalLaw
from aml_enopt.surrogates.state.secants import correct
from aml_enopt.surrogates.state.step_regression import Prior

if TYPE_CHECKING:
    from aml_enopt.surrogates.training import Fit

# A map that varies less than this needs no network.
_CONSTANT_MAP = 1e-8


class Surprise(NamedTuple):
    """What a new solve shows of the model: the error in j's slope along it, and the states' relative error."""

    slope: float
    states: float


class Learner:
    """From the archive to the time step, through its roll-out and the cost to a quadratic in the controls."""

    def __init__(self, cost: StateCost, space: ControlSpace, archive: Archive, modes: int) -> None:
        self.archive = archive
        self._cost, self._space, self._modes = cost, space, modes
        self._inputs = StepInputs(space, len(archive.states) - 1)
        self._prior = self._prior_with_law = Prior()
        self._law: LocalLaw | None = None
        self._curvature_helps = False

    @property
    def uses_network(self) -> bool:
        return self._law is not None

    def adapt(
        self, x: Array, noisy: bool, network: NetworkSettings | None, rng: np.random.Generator
    ) -> "Fit | None":
        """Tune the prior, and keep a newly trained network if it makes the solves likelier."""
        if noisy and not self._prior.noise:
            self._prior = self._prior_with_law = Prior(noise=1e-4)
        pairs, self._law = self.archive.pairs(self._modes), None
        if not pairs.dz.any():
            return None
        plain = Dynamics(pairs, self._inputs).regression.tune(self._prior)
        self._prior = plain.prior
        if network is None or max(plain.prior.smooth, plain.prior.stepwise) < _CONSTANT_MAP:
            return None
        law, centre = LocalLaw(self.archive, pairs, self._inputs, rng), x / self._space.scale
        fit = law.train(pairs, centre, network, rng)
        if fit is not None:
            rival = Dynamics(pairs, self._inputs, law.reaction(pairs, centre)).regression.tune(
                self._prior_with_law
            )
            self._prior_with_law = rival.prior
            self._law = law if rival.misfit < plain.misfit else None
        return fit

    def fit(self, x: Array, radius: float, spacing: float) -> None:
        """Update `model`. `spacing` is the step for the differences of the cost."""
        free = self._space.free
        pairs = self.archive.pairs(self._modes)
        self._tests, (self._response, curvature) = pairs.tests, self._linearise(pairs, x)
        self._local = local_cost(self._cost, self._space, x, self.archive.states, pairs.modes, spacing)
        self._linearised = self._local.quadratic(self._response)
        directions = pairs.dx[:, free] / pairs.sizes[:, None]
        misses = self._local.slopes(pairs.dz / pairs.sizes[:, None] - directions @ self._response)
        offsets, bend = pairs.x[:, free], np.zeros_like(self._linearised.hessian)
        if curvature is not None:
            bend = curvature(self._local.state_gradient())
            misses -= np.sum((directions @ bend) * offsets, axis=1)
        corrected = correct(self._linearised, radius, directions, offsets, pairs.sizes, misses)
        self._gauss_newton = Quadratic(corrected.gradient, self._linearised.hessian)
        self._newton = Quadratic(corrected.gradient, corrected.hessian + bend)

    @property
    def model(self) -> Quadratic:
        return self._newton if self._curvature_helps else self._gauss_newton

    @property
    def convex_model(self) -> Quadratic:
        """Gauss-Newton, with the mean of the dynamics' curvature, which is all there is to a linear cost."""
        plain = self._gauss_newton
        extra = max(np.mean(self._newton.hessian.diagonal() - plain.hessian.diagonal()), 0.0)
        lacking = max(extra - plain.hessian.diagonal().mean(), 0.0)
        return Quadratic(plain.gradient, plain.hessian + lacking * np.eye(len(plain.hessian)))

    def judge_curvature(self, step: Array, change: float) -> None:
        """Far from the optimum the dynamics' curvature misleads. Use it next if it predicts this step better."""
        without, with_it = (abs(model(step)[0] - change) for model in (self._gauss_newton, self._newton))
        self._curvature_helps = with_it < without

    def response_to(self, step: Array) -> Array:
        """The predicted change of the states, in POD coordinates, for a step of the free controls."""
        return step @ self._response

    def surprise(self, step: Array, states: Array) -> Surprise:
        change = (states - self.archive.states) @ self._tests.T
        error = change - self.response_to(step)
        slope = (
            self._local.slopes(error[:, None])[0] - (self.model.gradient - self._linearised.gradient) @ step
        )
        return Surprise(float(slope), float(np.linalg.norm(error) / (np.linalg.norm(change) or 1.0)))

    def _linearise(self, pairs: Pairs, x: Array) -> Linearisation:
        units = np.eye(self._space.size)[self._space.free]
        if not pairs.dz.any():
            return Linearisation(np.zeros((len(pairs.dz), len(units), len(pairs.modes))), None)
        reaction = None if self._law is None else self._law.reaction(pairs, x / self._space.scale)
        prior = self._prior if reaction is None else self._prior_with_law
        return Dynamics(pairs, self._inputs, reaction).linearise(prior, units)
