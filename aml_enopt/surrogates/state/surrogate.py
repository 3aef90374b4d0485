"""The models of all scenarios as one surrogate, which probes until it can be trusted."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from pydantic import Field, PositiveInt

from aml_enopt.arrays import Array
from aml_enopt.evaluation.evaluator import Point
from aml_enopt.methods.base import Iteration, Run
from aml_enopt.stopping import Reason, Stop
from aml_enopt.surrogates.network_settings import NetworkSettings
from aml_enopt.surrogates.state.archive import rms
from aml_enopt.surrogates.state.first_look import first_look, states_of
from aml_enopt.surrogates.state.local_cost import Quadratic, UndefinedCost
from aml_enopt.surrogates.state.probing import Probing, probe_points
from aml_enopt.surrogates.state.termination import Termination
from aml_enopt.surrogates.subproblem import minimize_in_box
from aml_enopt.surrogates.trust_region import Proposal, Step
from aml_enopt.threads import single_threaded

# A model that predicts a step's states this well is as good as exact, and needs no new probes.
_EXACT = 1e-3
# Probing ends when the gradient's error costs no more than this share of the promised decrease.
_TRUSTED = 0.3
_MOST_PROBE_ROUNDS = 4
_WIDEST_BATCH = 32
_SMALL_PROBE = 1e-4
# With fewer pairs than this, each new one changes the picture enough to tune and train again.
_FEW_PAIRS = 10


class StateSettings(NetworkSettings):
    tolerance: float = Field(1e-7, ge=0, description="Stop when this share of the decrease so far remains")
    radius: float = Field(0.25, gt=0, description="Half width of the first box, in scales")
    probes: int = Field(2, ge=1, le=_WIDEST_BATCH, description="Perturbed solves in a batch")
    modes: int = Field(36, ge=1, le=100, description="Most POD modes")
    network: bool = Field(True, description="Learn the local nonlinearity with a network")
    hidden_layers: tuple[PositiveInt, ...] = Field(
        (16,), min_length=1, description="Neurons in each hidden layer"
    )
    restarts: int = Field(0, ge=0, description="Networks trained after the first; the best is kept")
    epochs: int = Field(15, ge=1, description="Most epochs, of 20 L-BFGS iterations each")
    patience: int = Field(4, ge=1, description="Epochs without a better validation loss before stopping")


class StateSurrogate:
    def __init__(self, run: Run, settings: StateSettings, start: Point) -> None:
        self._run, self._settings, self._space = run, settings, run.evaluator.space
        self._batch = min(max(settings.probes, run.width // len(start.solves)), _WIDEST_BATCH)
        self._learners, self._noise = first_look(run, start, settings.radius, self._batch, settings.modes)
        self._termination = Termination(start.value, settings.tolerance)
        self._work = Iteration(start.value)
        self._last_length = settings.radius
        self._exact, self._stepped = True, False
        self._loss: float | None = None

    def refresh(self, centre: Point, radius: float) -> Point:
        with _modelling():
            if not (self._exact and self._stepped):
                self._adapt(centre)
            self._fit(centre, radius)
            noise = self._noise_of_j(centre)
        negligible = self._termination.negligible(centre.value, noise)
        if not self._exact or self._proposal.decrease <= 10 * negligible:
            for _ in range(_MOST_PROBE_ROUNDS):
                if self._loss is not None and self._loss <= max(
                    _TRUSTED * self._proposal.decrease, negligible / 3
                ):
                    break
                self._probe(centre, radius)
        with _modelling():
            widest = (
                self._proposal
                if self._proposal.reach < 0.999
                else self._minimise(centre, max(4 * radius, 1.0))
            )
        remaining = max(widest.decrease, self._proposal.decrease) + (self._loss or 0.0)
        self._work = replace(self._work, remaining_decrease=remaining)
        if self._loss is not None:
            self._termination.check(centre.value, remaining, self._proposal.decrease, noise, radius)
        return centre

    def propose(self, centre: Point, radius: float) -> Proposal:
        return self._proposal

    def learn(self, step: Step) -> None:
        self._termination.observe(step)
        self._exact, self._stepped = False, True
        if step.candidate.failed or np.array_equal(step.candidate.x, step.centre.x):
            return
        dx = (step.candidate.x - step.centre.x) / self._space.scale
        with _modelling():
            errors = []
            for learner, old, solve in zip(
                self._learners, step.centre.solves, step.candidate.solves, strict=True
            ):
                learner.judge_curvature(dx[self._space.free], solve.value - old.value)
                states = states_of(solve, learner.archive.states)
                errors.append(learner.surprise(dx[self._space.free], states).states)
                learner.archive.add(dx, states, self._noise.level, move=step.accepted)
        self._exact, self._last_length = max(errors) < _EXACT and step.ratio > 0.5, float(np.abs(dx).max())
        self._loss = None

    def account(self, iteration: Iteration) -> Iteration:
        names = ("value", "surrogate_value", "radius", "ratio", "accepted")
        done = replace(self._work, **{name: getattr(iteration, name) for name in names})
        self._work = Iteration(iteration.value)
        return replace(done, network_used=any(learner.uses_network for learner in self._learners))

    def _adapt(self, centre: Point) -> None:
        # Before any step there is nothing to tell a nonlinear simulator from a linear one.
        network = self._settings if self._settings.network and self._stepped else None
        for learner in self._learners:
            if fit := learner.adapt(centre.x, network, self._run.rng):
                self._work = replace(
                    self._work,
                    training_time=self._work.training_time + fit.seconds,
                    training_loss=fit.training_loss,
                    validation_loss=fit.validation_loss,
                )

    def _fit(self, centre: Point, radius: float) -> None:
        spacing = min(radius, max(self._last_length, 1e-3)) / 2
        for learner in self._learners:
            learner.fit(centre.x, radius, spacing)
        self._proposal = self._minimise(centre, radius)

    def _minimise(self, centre: Point, radius: float) -> Proposal:
        space, evaluator = self._space, self._run.evaluator
        values = np.array([solve.value for solve in centre.solves]) - centre.value
        calls = 0

        def model(x: Array) -> tuple[float, Array]:
            nonlocal calls
            calls += 1
            changes, slopes = zip(
                *(learner.model(self._step(centre, x)) for learner in self._learners), strict=True
            )
            shares = evaluator.risk.sensitivities(values + changes, evaluator.sample.weights)
            gradient = np.zeros(space.size)
            gradient[space.free] = shares @ np.array(slopes)
            return float(shares @ (values + changes)), gradient / space.scale

        proposal = minimize_in_box(model, space, centre.x, radius, max_iterations=500, tolerance=1e-12)
        self._work = replace(
            self._work,
            inner_iterations=self._work.inner_iterations + 1,
            surrogate_evaluations=self._work.surrogate_evaluations + calls,
        )
        return proposal

    def _probe(self, centre: Point, radius: float) -> None:
        """Test the model on a batch of new solves, which sets `_loss`, and then learn from them."""
        space, evaluator = self._space, self._run.evaluator
        values = np.array([solve.value for solve in centre.solves])
        shares = np.abs(evaluator.risk.sensitivities(values, evaluator.sample.weights))
        with _modelling():
            planned, box = self._proposal.x, space.around(centre.x, 0.999 * radius * space.scale)
            gradient = sum(
                share * learner.model.gradient for share, learner in zip(shares, self._learners, strict=True)
            )
            hessian = sum(
                share * learner.linearised.hessian
                for share, learner in zip(shares, self._learners, strict=True)
            )
            at_limit = ((planned <= box.lower) | (planned >= box.upper))[space.free]
            probing = Probing(Quadratic(gradient, hessian), self._step(centre, planned), at_limit)
            directions = probing.directions(self._batch, self._run.rng)
            steps = np.array([self._probe_size(direction, radius) * direction for direction in directions])
        points = evaluator.assess(probe_points(space, centre.x, steps), "states")
        points = [point for point in points if not point.failed and not np.array_equal(point.x, centre.x)]
        if not points:
            return
        with _modelling():
            losses = []
            for point in points:
                step, missed = self._step(centre, point.x), 0.0
                for share, learner, solve in zip(shares, self._learners, point.solves, strict=True):
                    states = states_of(solve, learner.archive.states)
                    missed += share * learner.surprise(step, states).slope
                    learner.archive.add(
                        (point.x - centre.x) / space.scale, states, self._noise.level, move=False
                    )
                losses.append(probing.loss(step, missed))
            self._loss = float(np.mean(losses))
            if len(self._learners[0].archive) < _FEW_PAIRS and not self._exact:
                self._adapt(centre)
            self._fit(centre, radius)

    def _probe_size(self, direction: Array, radius: float) -> float:
        """Small, unless noise needs more: the size at which noise and curvature do equal harm."""
        size = _SMALL_PROBE * min(max(self._last_length, 0.01), 10 * radius)
        if self._noise.level:
            response = float(rms(np.linalg.norm(self._learners[0].response_to(direction), axis=1)))
            wanted = 3 * math.sqrt(self._noise.level * self._noise.response)
            size = max(size, wanted / max(response, wanted / 0.3))
        return size

    def _noise_of_j(self, centre: Point) -> float:
        cost = self._run.evaluator.cost(self._run.evaluator.sample.keys[0]).value
        return self._noise.in_cost(
            lambda states: cost(centre.x, states), self._learners[0].archive.states, self._run.rng
        )

    def _step(self, centre: Point, x: Array) -> Array:
        return ((x - centre.x) / self._space.scale)[self._space.free]


@contextmanager
def _modelling() -> Iterator[None]:
    """Surrounds the optimiser's own work, and never a solve."""
    try:
        with single_threaded():
            yield
    except UndefinedCost as error:
        message = f"The cost must be defined near the true trajectories, but on a predicted one {error}."
        raise Stop(Reason.FAILED, message) from error
