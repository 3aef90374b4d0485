"""The first search of `aml-state` on a mean over many scenarios, which pays for only a few of them."""

import math
from dataclasses import replace

import numpy as np

from aml_enopt.core.arrays import Array
from aml_enopt.core.result import Iteration
from aml_enopt.core.stopping import Reason, Stop
from aml_enopt.evaluation.evaluator import Point
from aml_enopt.evaluation.subsample import Subsample
from aml_enopt.scenarios.reduction import representatives
from aml_enopt.scenarios.risk import Mean
from aml_enopt.search.rules import Rules
from aml_enopt.search.run import Run
from aml_enopt.search.surrogate import Surrogate
from aml_enopt.search.trust_region import TrustRegion
from aml_enopt.surrogates.state import constants


def choose_few(run: Run, start: Point) -> Subsample | None:
    """√N of the N scenarios, if the search should begin on those alone.

    A few scenarios can stand for a mean, but not for a tail or for limits that must hold in all. They save
    nothing if there is a worker for each scenario, or if earlier solves have taught all of them already.
    """
    evaluator, count = run.evaluator, len(start.solves)
    # A run that is resumed must choose the scenarios that it chose before.
    first = run.earlier[0] if run.earlier else start
    is_a_mean = isinstance(evaluator.risk, Mean) and not evaluator.has_limits
    has_states = all(solve.trajectory is not None for solve in (*first.solves, *start.solves))
    are_many = count >= constants.MANY_SCENARIOS and count > run.batch_size
    if not (is_a_mean and has_states and are_many and len(run.earlier) <= constants.FIRST_PROBES):
        return None
    evaluator.keep_states([start])
    sample = representatives(evaluator.sample, _features(first), math.ceil(math.sqrt(count)))
    run.note(f"The search began on {len(sample.keys)} of the {count} scenarios.")
    return Subsample(evaluator, sample)


def search_few(few: Subsample, run: Run, rules: Rules, surrogate: Surrogate, start: Point) -> Point:
    """Optimise over a few scenarios as far as these can tell, and solve the result in all."""

    def report(iteration: Iteration) -> None:
        """The history holds true values alone."""
        run.report(
            replace(iteration, value=start.value, surrogate_value=None, remaining_decrease=None, steps=[])
        )

    run_on_few = replace(run, evaluator=few, report=report, earlier=few.earlier())
    rules = replace(
        rules,
        tolerance=max(rules.tolerance, constants.SAMPLING_ERROR / len(few.sample.keys)),
        # Its result only starts another search, and so needs no proof.
        spot_checks=0,
        patience=constants.PATIENCE_ON_FEW,
        patience_share=0.0,
        seeks_jumps=False,
        polls_at_end=False,
    )
    try:
        TrustRegion(run_on_few, rules, surrogate).search(few.begin("states"))
    except Stop as stop:
        if stop.reason is Reason.ITERATIONS:
            few.best_in_all_scenarios()
        if stop.reason is not Reason.BUDGET:
            raise
    run.evaluator.space = few.space  # The surrogate's models belong to these scales.
    return few.best_in_all_scenarios()


def _features(start: Point) -> Array:
    """Each scenario's states at the start, less their mean, with each column in units of its spread.

    Where the scenarios' tables differ in shape, their values stand in.
    """
    tables = [solve.trajectory.values for solve in start.solves if solve.trajectory is not None]
    if len({table.shape for table in tables}) > 1:
        tables = [np.full((1, 1), solve.value) for solve in start.solves]
    states = np.array(tables)
    spreads = states.std(axis=(0, 1))
    return ((states - states.mean(axis=0)) / np.where(spreads > 0, spreads, 1.0)).reshape(len(states), -1)
