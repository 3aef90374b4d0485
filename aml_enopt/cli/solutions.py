"""Finds out what a control's solution shows: from the run's record where it can, and else by solving."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from aml_enopt.cli.problems import AnyProblem, OwnProblem, nominal
from aml_enopt.core.arrays import Array
from aml_enopt.core.layout import Layout, exponentiated, presented
from aml_enopt.core.limits import TOLERANCE
from aml_enopt.core.simulator import Simulator
from aml_enopt.core.stopping import Reason
from aml_enopt.evaluation.record.entries import Entry, RecordError
from aml_enopt.evaluation.record.format import load
from aml_enopt.reporting.analysis import Analysis
from aml_enopt.reporting.documents import LimitRow, StoredResult
from aml_enopt.reporting.json_files import strict
from aml_enopt.reporting.solution import FittedParameters, LimitTrace, Reference, SensorTrace, Solution
from aml_enopt.runs.calibrating import calibration
from pde_models import SolveError
from pde_models.external.problem import ExternalProblem
from pde_models.external.states import TimedStates
from pde_models.posing.calibration import Calibration
from pde_models.posing.problem import PosedProblem
from pde_models.posing.readings import LimitReading, read_limit
from pde_models.posing.scenarios import ScenarioProblem

_SET_POINT = "set point"
# The range of a limited quantity counts as at least this share of its size.
_LEAST_RANGE = 0.01
# A run that ends for any other reason was told to stop solving, or has not finished its fit.
_FITTED = (Reason.CONVERGED, Reason.STALLED, "gap")


class Examiner:
    """Examines the solution for one x. It counts its `solves`, and `notes` what it has to leave out."""

    def __init__(self, problem: AnyProblem, x: ArrayLike, record: Path | None = None) -> None:
        self.problem, self.x, self.solves = problem, np.array(x), 0
        self.notes: list[str] = []
        self._is_equation = isinstance(problem, OwnProblem)
        self._cases: dict[int | None, PosedProblem] = (
            {
                n: problem.at(scenario)
                for n, scenario in enumerate(problem.scenarios)
                if problem.weights[n] > 0
            }
            if isinstance(problem, ScenarioProblem)
            else {None: problem}
        )
        self._shown: PosedProblem = (
            nominal(problem) if self._is_equation else next(iter(self._cases.values()))
        )
        self._experiments = problem.experiments if isinstance(problem, ScenarioProblem) else ()
        if self._experiments:
            self._shown = self._cases[0]
        self._record, self._known_states = record, dict[tuple[PosedProblem, bytes], Array]()

    @contextmanager
    def part(self, subject: str) -> Iterator[None]:
        try:
            yield
        except (SolveError, ValueError) as error:
            self.notes.append(f"Left out {subject}: {error}")

    def solution(self, run: StoredResult, *, may_run_command: bool) -> Solution:
        warnings, sensors, limits, fit = [], [], [], None
        with self.part("the solution's warnings"):
            warnings = self._warnings()
        with self.part("the sensors"):
            sensors = self.sensors()
        with self.part("the limits' figure"):
            limits = self.limits(run.limits)
        if self._shown.is_calibration:
            with self.part("the parameters' standard errors"):
                fit = self._calibration(run, may_run_command)
        experiments = list(self._experiments)
        return Solution(
            warnings=warnings, sensors=sensors, limits=limits, calibration=fit, experiments=experiments
        )

    def states(self, x: Array) -> Array:
        """Of the nominal problem; or of the first experiment, or an outside simulator's first scenario."""
        return self._states_in(self._shown, x)

    def limits(self, verdicts: Sequence[LimitRow] = ()) -> list[LimitTrace]:
        """Each in the scenario that leaves the least room. The run's `verdicts` give the tolerances."""
        by_scenario = []
        for number, case in self._cases.items():
            if case.state_constraints:
                is_kept = case is self._shown or self._experiments
                states = self._states_in(case, self.x) if is_kept else self._solve(case, self.x)
                readings = case.limit_readings(self.x, states)[: len(case.state_constraints)]
                rows: Sequence[LimitRow | None] = verdicts or [None] * len(readings)
                by_scenario.append(
                    [_trace(*pair, number, on_states=True) for pair in zip(readings, rows, strict=True)]
                )
        tightest = [
            max(traces, key=lambda trace: np.fmax.reduce(trace.excess))
            for traces in zip(*by_scenario, strict=True)
        ]
        on_controls = (read_limit(limit, self.x, None) for limit in self.problem.control_constraints)
        return tightest + [_trace(reading, None, None, on_states=False) for reading in on_controls]

    def sensors(self) -> list[SensorTrace]:
        """Those of the problem that is shown, or of each experiment."""
        if isinstance(self._shown, ExternalProblem) and not self._shown.fields:
            return []
        prefixes = [f"{name}: " for name in self._experiments]
        cases = zip(prefixes, self._cases.values(), strict=True) if prefixes else [("", self._shown)]
        return [
            SensorTrace(
                name=prefix + reading.name,
                times=reading.times.tolist(),
                values=reading.values.tolist(),
                references=[
                    Reference(**strict(vars(reference)), is_data=reference.name != _SET_POINT)
                    for reference in reading.references
                ],
            )
            for prefix, case in cases
            for reading in case.sensor_readings(self.x, self._states_in(case, self.x))
        ]

    def _warnings(self) -> list[str]:
        if isinstance(self.problem, ScenarioProblem):
            self.solves += len(self.problem.scenarios) if self._is_equation else 0
            return self.problem.warnings(self.x)
        if self._is_equation or self._entries:
            return self.problem.warnings(self.x, self.states(self.x))
        return self.problem.warnings(self.x)

    def _calibration(self, run: StoredResult, may_run_command: bool) -> FittedParameters:
        if not (self._is_equation or (may_run_command and run.reason in _FITTED)):
            solves = (1 + 2 * self.x.size) * max(len(self._experiments), 1)
            raise ValueError(
                f"they take {solves} more runs of the simulator, which only run, resume and compare make: "
                "after a finished fit, and without --no-report or --scheduler."
            )
        found = self.problem.calibration(self.x)
        self.solves += found.solves
        warnings = list(found.warnings)
        if run.reason not in _FITTED:
            warnings.append("The run has not converged, so these may not be the best fit.")
        if isinstance(self.problem, ScenarioProblem) and not self._experiments:
            which = "nominal" if self._is_equation else "first"
            warnings.append(
                f"The errors are those of the {which} scenario, and leave out the others' spread."
            )
        return _fit(found, warnings)

    def _states_in(self, case: PosedProblem, x: Array) -> Array:
        if (key := (case, x.tobytes())) not in self._known_states:
            self._known_states[key] = self._solve(case, x)
        return self._known_states[key]

    def _solve(self, case: PosedProblem, x: Array) -> Array:
        if not self._is_equation:
            return self._recorded(next(n for n, candidate in self._cases.items() if candidate is case) or 0)
        self.solves += 1
        (outcome,) = case.simulate(x[None], states=True)
        if isinstance(outcome, SolveError):
            raise outcome
        return np.asarray(outcome[1])

    def _recorded(self, scenario: int) -> Array:
        with suppress(RecordError):
            for entry in self._entries:
                if entry.task.scenario == scenario:
                    states = entry.states()
                    return TimedStates.of(states.values, states.times if states.own_times else None)
        raise ValueError("the record has no states of this control, and a report does not run the simulator.")

    @cached_property
    def _entries(self) -> list[Entry]:
        if self._record is None:
            return []
        contents = load(self._record)
        entries = [*contents.entries.values(), *contents.learned.values()]
        logarithms = contents.progress.logarithms
        return [
            entry
            for entry in entries
            if entry.has_states and np.array_equal(exponentiated(entry.task.control, logarithms), self.x)
        ]


def with_calibration(analysis: Analysis, simulator: object, layout: Layout, run: StoredResult) -> Analysis:
    """With the standard errors, if the run has fitted the static numbers of a `Simulator` with residuals."""
    is_fit = layout.is_static and run.reason in _FITTED
    if not (is_fit and isinstance(simulator, Simulator) and simulator.residuals is not None):
        return analysis
    try:
        found = calibration(simulator, presented(np.array(run.x), layout.form))
    except (SolveError, ValueError) as error:
        note = f"Left out the parameters' standard errors: {error}"
        return analysis.model_copy(update={"notes": [*analysis.notes, note]})
    solution = (analysis.solution or Solution()).model_copy(
        update={"calibration": _fit(found, found.warnings)}
    )
    return analysis.model_copy(update={"solution": solution, "solves": analysis.solves + found.solves})


def _fit(found: Calibration, warnings: list[str]) -> FittedParameters:
    residuals = [vars(series) for series in found.residuals]
    return FittedParameters.model_validate(
        strict(vars(found) | {"warnings": warnings, "residuals": residuals})
    )


def _trace(
    reading: LimitReading, row: LimitRow | None, scenario: int | None, *, on_states: bool
) -> LimitTrace:
    numbers = np.hstack([reading.lowest, reading.highest, reading.lower, reading.upper])
    numbers = numbers[np.isfinite(numbers)]
    size = row.range if row else float(np.ptp(numbers))
    # One number that sits on its limit shows no range.
    size = max(size, _LEAST_RANGE * float(np.abs(numbers).max()))
    tolerance = row.tolerance if row else TOLERANCE * size
    return LimitTrace(
        **strict(vars(reading)), range=size, tolerance=tolerance, scenario=scenario, on_states=on_states
    )
