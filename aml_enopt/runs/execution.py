"""Carries out a plan: starts the workers, keeps the record, runs the method and ends them all."""

import math
from collections.abc import Iterable
from contextlib import AbstractContextManager, ExitStack
from dataclasses import asdict
from typing import Protocol

import numpy as np
from scipy.optimize import OptimizeResult

from aml_enopt.core.outcome import Output
from aml_enopt.core.predictor import FinalFit
from aml_enopt.core.result import Callback, Interrupted, Iteration, MethodError, Progress
from aml_enopt.core.stopping import Reason, Stop
from aml_enopt.evaluation.evaluator import Evaluator
from aml_enopt.evaluation.machine import changes_since
from aml_enopt.evaluation.record.entries import Entry, RecordError
from aml_enopt.evaluation.record.format import Contents, Restart, load
from aml_enopt.evaluation.record.replay import Replay
from aml_enopt.evaluation.record.writer import Writer, fact_rows
from aml_enopt.evaluation.runners import Runner
from aml_enopt.evaluation.simulation import Simulation
from aml_enopt.methods.registry import check_limits, fallback_of, load_method
from aml_enopt.runs.history import History
from aml_enopt.runs.learning import gather, record_sources, recorded_sources
from aml_enopt.runs.plan import Plan
from aml_enopt.runs.recording import Opened, plan_facts
from aml_enopt.runs.rounds import RoundCounter, first_rounds
from aml_enopt.runs.surrogate import learned_model
from aml_enopt.runs.unexpected import TRACEBACK_FILE, StopOnError, UnexpectedError, can_be_refusal
from aml_enopt.runs.verification import DifferentSimulator, verify
from aml_enopt.search.run import HandOver, Run

# Version 0.1 did not record open requests. A leap longer than any batch keeps new ids apart from theirs.
_ID_LEAP = 100_000


class Backend(Protocol):
    """Where solves happen. One that `hands_out_ids` may be told their outcomes in a later sitting."""

    @property
    def timeout(self) -> float | None: ...

    @property
    def hands_out_ids(self) -> bool: ...

    def runner(self, simulation: Simulation, *, recorded: bool) -> AbstractContextManager[Runner]: ...


class Execution:
    """One sitting of a run. The workers and the record last as long as `stack`.

    A method that does not retrace its record is restarted with all recorded solves. The record notes
    where, so that the next sitting can retrace the run from there.
    """

    def __init__(
        self, stack: ExitStack, plan: Plan, backend: Backend, callback: Callback | None, record: Opened | None
    ) -> None:
        if callback is not None and not callable(callback):
            raise ValueError(f"callback must be a function, not {type(callback).__name__}")
        self._plan, self._backend, self._callback = plan, backend, callback
        self._runner = stack.enter_context(backend.runner(plan.simulation, recorded=record is not None))
        self._writer = None if record is None else record[0]
        contents = None if record is None else record[1]
        # A record's arguments name the method that `auto` stood for, so the choice is a fact of its own.
        recorded_auto = contents is not None and contents.facts.get("auto", False)
        self._is_auto = plan.given.method == "auto" or recorded_auto
        self._facts = {} if record is None else {**plan_facts(plan, backend.timeout), "auto": self._is_auto}
        self._set_up(contents, None if contents is None else contents.restart)

    def run(self) -> OptimizeResult:
        try:
            stop = self._search()
            if self._writer is not None and self._replay is not None and self._replay.diverged(stop):
                stop = self._search_from_record(self._writer)
            result = self._finish(stop)
        except KeyboardInterrupt:
            advice = "" if self._writer is None else f" The run can be resumed from {self._writer.folder}."
            raise Interrupted(self._finish(Stop(Reason.INTERRUPTED, f"Interrupted.{advice}"))) from None
        if isinstance(stop, StopOnError):
            raise MethodError(result) from stop.error
        return result

    def result(self, stop: Stop) -> OptimizeResult:
        """The result as it stands."""
        if self._writer is not None and self._replay is not None and self._replay.behind:
            return load(self._writer.folder).result(stop)  # The record knows more than the replay yet.
        result = self._history.progress().result(stop)
        result.update(seed=self._plan.seed)
        return result

    def _set_up(self, contents: Contents | None, restart: Restart | None) -> None:
        """Bring the run to where its method begins: at the start, or at a `restart`."""
        plan, first = self._plan, 0 if restart is None else restart.number
        self._contents, self._restart, self._replay = contents, restart, None
        self._fits: list[FinalFit] = []
        self._errors: list[UnexpectedError] = []
        round_sizes: list[int] = []
        if self._writer is not None and contents is not None:
            self._replay = Replay(
                *(self._writer, contents, self._facts, self._runner, self._progress, plan.space.feasible),
                first=first,
                keeps_requests=self._backend.hands_out_ids,
            )
        self._evaluator = evaluator = Evaluator(
            plan.simulation,
            plan.space,
            risk=plan.risk,
            budget=plan.budget,
            runner=RoundCounter(self._replay or self._runner, round_sizes),
        )
        recorded = None if contents is None else contents.progress
        self._history = History(
            evaluator, round_sizes, plan.name, plan.settings.max_iterations, self._callback, recorded
        )
        if contents is not None and restart is not None:
            self._history.keep(restart.iterations, restart.notes)
            self._adopt(contents.learned.values())
            self._adopt((entry for n, entry in contents.entries.items() if n < first), counted=True)
            evaluator.next_number = first
            round_sizes += first_rounds(contents.facts.get("round_sizes", []), evaluator.count)
            if not math.isnan(contents.progress.start_value):
                evaluator.start_value = evaluator.sign * contents.progress.start_value

    def _adopt(self, entries: Iterable[Entry], *, counted: bool = False) -> None:
        sign = self._evaluator.sign
        solves = ((entry.task, entry.outcome(deferred=True).signed(sign)) for entry in entries)
        self._evaluator.adopt(solves, counted=counted)

    def _search(self) -> Stop:
        self._solves_before_method = self._evaluator.count
        try:
            if self._restart is None and self._plan.learn_from:
                self._learn()
                self._solves_before_method = self._evaluator.count
            if self._plan.space.free.any():
                return self._run_methods()
            self._evaluator.begin()
            return Stop(Reason.CONVERGED, "The bounds fix every control.", remaining_decrease=0.0)
        except Stop as stop:
            return stop
        except Exception as error:
            if self._belongs_to_caller(error):
                raise
            unexpected = self._keep_error(error)
            return StopOnError(f"{unexpected.summary}.{self._traceback_place()}", error)

    def _run_methods(self) -> Stop:
        """Run the plan's method, and any that it hands over to or that goes on after its error."""
        plan, evaluator, history = self._plan, self._evaluator, self._history
        # The first path's random numbers would lead to the first path's probes again.
        rng = np.random.default_rng(plan.seed if self._restart is None else [plan.seed, self._restart.number])
        method, settings = plan.method, plan.settings
        while True:
            earlier_fits = len(self._fits)
            try:
                evaluator.move_start_to_best()
                earlier = evaluator.earlier() if method.learns else ()
                return method.run(
                    Run(
                        evaluator,
                        rng,
                        self._report,
                        plan.batch_size,
                        earlier,
                        history.note,
                        self._fits.append,
                    ),
                    settings,
                )
            except HandOver as hand_over:
                history.note(hand_over.why)
                history.method = hand_over.method
            except Stop:
                raise
            except Exception as error:
                del self._fits[earlier_fits:]  # The error may have left the method's surrogate half changed.
                fallback = self._fallback()
                if fallback is None or self._belongs_to_caller(error):
                    raise
                summary = self._keep_error(error).summary
                history.note(f"{summary}, so {fallback} went on.{self._traceback_place()}")
                history.method = fallback
            method = load_method(history.method)
            check_limits(history.method, method, evaluator)
            settings = method.settings.parse(method.settings.accepted(plan.given.options or {}))
            history.max_iterations = settings.max_iterations

    def _fallback(self) -> str | None:
        """The method to go on with after an error of the present one. None is tried twice."""
        name = fallback_of(self._history.method, self._evaluator) if self._is_auto else None
        return None if any(error.method == name for error in self._errors) else name

    def _belongs_to_caller(self, error: Exception) -> bool:
        """Whether the error is the callback's, or names a fault in the arguments or in a record."""
        if error is self._history.callback_error or isinstance(error, RecordError):
            return True
        is_first_method = self._history.method == self._plan.name
        has_solved = self._evaluator.count > self._solves_before_method
        return can_be_refusal(error) and is_first_method and not has_solved

    def _keep_error(self, error: Exception) -> UnexpectedError:
        unexpected = UnexpectedError(self._history.method, self._evaluator.count, error)
        self._errors.append(unexpected)
        if self._writer is not None:
            unexpected.save(self._writer.folder)
        return unexpected

    def _traceback_place(self) -> str:
        return "" if self._writer is None else f" The traceback is in {TRACEBACK_FILE} in the run's folder."

    def _learn(self) -> None:
        """Take in the solves of the runs in `learn_from`, and then try the caller's own start."""
        evaluator, writer = self._evaluator, self._writer
        sources = None if self._contents is None else recorded_sources(self._contents)
        if sources is None:
            sources = gather(self._plan, evaluator)
            if writer is not None and record_sources(writer, sources):
                sources = recorded_sources(load(writer.folder)) or sources
        wanted: Output = self._plan.method.wanted if evaluator.offers_states else "value"
        try:
            for source in sources:
                verify(source, evaluator, wanted)
        except DifferentSimulator as error:
            if writer is None:
                raise
            self._restart_record(writer, "It went on without the runs in learn_from, which did not fit.")
            raise DifferentSimulator(f"{error} Resuming {writer.folder} goes on without it.") from None
        if writer is not None:
            writer.write([fact_rows({"sources_verified": True})])
        self._adopt(entry for source in sources for entry in source.entries)
        for source in sources:
            self._history.note(source.note)
        if math.isnan(evaluator.start_value):
            evaluator.keep_states(evaluator.assess(evaluator.space.start[None], wanted))

    def _search_from_record(self, writer: Writer) -> Stop:
        contents = load(writer.folder)
        if self._backend.hands_out_ids and contents.requests.keys() - contents.entries.keys():
            # Their simulations may be running, so the open requests stay open.
            self._set_up(contents, _at(contents, min(contents.requests)))
            try:
                self._evaluator.solve(list(contents.requests.values()), fresh=True)
            except Stop as stop:
                return stop
            contents = load(writer.folder)
        how = "took them in and went on" if self._plan.method.learns else "began again"
        changes = changes_since(contents.facts["environment"])
        self._restart_record(
            writer,
            f"The run was resumed on another path after {len(contents.entries)} solves: the method did not "
            f"retrace them{changes and f' ({changes})'}, so it {how} from the best.",
        )
        return self._search()

    def _restart_record(self, writer: Writer, note: str) -> None:
        contents = load(writer.folder)
        number = max(contents.entries, default=-1) + 1
        if self._backend.hands_out_ids and "requests" not in contents.facts:
            number += _ID_LEAP
        restart = _at(contents, number, note)
        writer.write([fact_rows({**self._facts, "restart": asdict(restart), "requests": []})])
        self._set_up(load(writer.folder), restart)

    def _progress(self) -> Progress:
        return self._history.progress()

    def _report(self, iteration: Iteration) -> None:
        try:
            self._history.add(iteration)
        finally:
            if self._replay is not None:
                self._replay.checkpoint()

    def _finish(self, stop: Stop) -> OptimizeResult:
        if self._writer is not None and self._replay is not None:
            self._replay.finish(stop)
            if not self._replay.behind:
                self._writer.write([fact_rows({"round_sizes": self._progress().round_sizes})])
        result = self.result(stop)
        vars(result)["surrogate"] = learned_model(self._fits, self._evaluator)
        vars(result)["tracebacks"] = tuple(error.traceback for error in self._errors)
        return result


def _at(contents: Contents, number: int, *notes: str) -> Restart:
    return Restart(number, len(contents.progress.history), [*contents.progress.notes, *notes])
