"""`aml-state`: learns the simulator's time step from its trajectories, and optimises on the roll-out."""

from dataclasses import replace

import numpy as np

from aml_enopt.core.predictor import Predictor
from aml_enopt.core.stopping import Stop
from aml_enopt.evaluation.evaluator import Evaluator, Point
from aml_enopt.methods.base import Method
from aml_enopt.methods.few_scenarios import choose_few, search_few
from aml_enopt.search.region import Region
from aml_enopt.search.rules import Rules
from aml_enopt.search.run import HandOver, Run
from aml_enopt.search.trust_region import TrustRegion
from aml_enopt.surrogates.state import constants
from aml_enopt.surrogates.state.first_probes import FirstProbes
from aml_enopt.surrogates.state.settings import WIDEST_BATCH, StateSettings


def aml_state(run: Run, settings: StateSettings) -> Stop:
    evaluator = run.evaluator
    if not evaluator.offers_states:
        raise ValueError(
            "aml-state needs an objective that hands out its states, such as a problem or a Simulator. "
            "Use aml-value for a plain function."
        )
    # Reading the settings must not import torch.
    from aml_enopt.surrogates.state.final import StatePredictor
    from aml_enopt.surrogates.state.surrogate import StateSurrogate

    start, probes = _first_round(run)
    if start.trajectory is not None and start.trajectory.steady:
        raise HandOver("aml-value", "The outputs have no time axis, so aml-value took over.")
    few = choose_few(run, start)
    surrogate = StateSurrogate(few or evaluator, settings, run.rng)
    run.offer(lambda: StatePredictor(evaluator, settings, run.rng, surrogate.committee))
    try:
        if few is not None:
            found = search_few(few, run, _rules(few, run.batch_size, settings), surrogate, start)
            surrogate.widen(evaluator)
            run = replace(run, earlier=[*(run.earlier or [start]), found])
            start = found if found.value < start.value else start
        rules = _rules(evaluator, run.batch_size, settings)
        ending = TrustRegion(run, rules, surrogate).search(start, probes)
    finally:
        for note in surrogate.committee.notes:
            run.note(note)
    if isinstance(ending, HandOver):
        evaluator.keep_single_solves(surrogate.committee.solves)
        raise ending
    return ending


def refit(evaluator: Evaluator, settings: StateSettings, rng: np.random.Generator) -> Predictor:
    from aml_enopt.surrogates.state.final import StatePredictor

    return StatePredictor(evaluator, settings, rng)


def _rules(evaluator: Evaluator, batch_size: int, settings: StateSettings) -> Rules:
    return Rules(
        tolerance=settings.tolerance,
        first_radius=settings.radius,
        wanted="states",
        batch=max(settings.probes, _controls_a_round(evaluator, batch_size)),
        poor_steps_before_probe=constants.POOR_STEPS_BEFORE_PROBE,
        spot_checks=4,
        patience_in_noise=10,
        # At an optimum the model still predicts about 2e-9 of j, which the usual tolerance must then cover.
        warm_start=0.1,
        seeks_jumps=True,
        has_slow_subproblem=True,
        fallback="aml-value",
    )


def _controls_a_round(evaluator: Evaluator, batch_size: int) -> int:
    return min(batch_size // len(evaluator.sample.keys), WIDEST_BATCH)


def _first_round(run: Run) -> tuple[Point, list[Point]]:
    """The start, and probes beside it if there are workers to spare and the scales need no trial first."""
    evaluator, space = run.evaluator, run.evaluator.space
    spare = _controls_a_round(evaluator, run.batch_size) - 1
    has_solves = evaluator.count > 0 or evaluator.best is not None
    if spare < 1 or has_solves or space.has_doubtful_scale.any():
        return evaluator.begin("states"), []
    region = Region(space, space.start, 1.0)
    steps = FirstProbes.at_start(space).steps(region, [space.start], spare, run.rng)
    return evaluator.begin_with(region.controls(steps), "states")


METHOD = Method(
    StateSettings,
    aml_state,
    keeps_limits=True,
    learns=True,
    refit=refit,
    wanted="states",
    fallback="aml-value",
)
