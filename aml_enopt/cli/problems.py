"""Loads the problem that a command names, and again the one that a folder stored."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from aml_enopt.cli.arguments import assignments
from aml_enopt.cli.folders import PROBLEM_COPY
from aml_enopt.reporting.documents import ProblemFacts, strict
from pde_models import Problem, UncertainProblem, builtin_problems, load_problem, read_control_csv


def load(source: str | Path, overrides: Sequence[str]) -> Any:
    return load_problem(source, assignments(overrides))


def runs_command(problem: Any) -> bool:
    """Whether a solve starts an outside program. Whatever is not our own solver is taken to."""
    return not isinstance(problem, Problem | UncertainProblem)


def search_arguments(problem: Any, arguments: Namespace) -> dict[str, Any]:
    """The arguments of `minimize` that `run` and `compare` take from the same flags."""
    if arguments.vtk and runs_command(problem):
        raise ValueError("--vtk needs a mesh, and a problem that runs a command has none")
    if arguments.risk != "mean" and not hasattr(problem, "scenarios"):
        raise ValueError(f"--risk needs a problem with uncertain constants, and {problem.name} has none")
    start = None if arguments.start is None else read_control_csv(problem, arguments.start)
    return {"x0": start, "risk": arguments.risk, "batch_size": arguments.batch_size, **placement(arguments)}


def placement(arguments: Namespace) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in ("workers", "scheduler", "timeout")}


def store(problem: Any, arguments: Namespace, start: Any, folder: Path) -> ProblemFacts:
    """Keep a copy of the problem in the folder, and gather what reports say of it."""
    copy, needed = problem.source.save(folder / PROBLEM_COPY)
    mesh = [f"domain.mesh={needed['domain.mesh']}"] if "domain.mesh" in needed else []
    facts = {
        "name": problem.name,
        "description": problem.describe(),
        "warnings": problem.warnings(),
        "source": arguments.problem if arguments.problem in builtin_problems() else str(problem.source.path),
        "overrides": arguments.set,
        "stored_file": copy.relative_to(folder).as_posix(),
        "stored_overrides": arguments.set + mesh,
        "fingerprint": problem.fingerprint,
        "runs_command": runs_command(problem),
        "times": problem.times,
        "hold": getattr(problem, "hold", False),
        "control_names": problem.control_names,
        "start": problem.x0 if start is None else start,
        "lower": problem.bounds.lb,
        "upper": problem.bounds.ub,
        "exact_control": None if runs_command(problem) else problem.drawing.exact_control,
        "weights": [w for w in problem.weights if w > 0] if hasattr(problem, "scenarios") else None,
    }
    return ProblemFacts.model_validate(strict(facts))


def stored_problem(facts: ProblemFacts, folder: Path) -> Any:
    """The problem from the folder's own copy. Loading it runs no command."""
    if facts.stored_file is None:
        raise ValueError(f"The run in {folder} was started from Python, so its problem is not stored")
    problem = load(folder / facts.stored_file, facts.stored_overrides)
    if problem.fingerprint != facts.fingerprint:
        raise ValueError(f"The problem in {folder / facts.stored_file} has changed since the run began")
    return problem


def problem_to_resume(facts: ProblemFacts, folder: Path, as_stored: bool) -> Any:
    """The user's own file if it is still there, since whoever edits it expects that to count."""
    source = facts.source
    if as_stored or source is None or source in builtin_problems() or not Path(source).exists():
        return stored_problem(facts, folder)
    try:
        problem = load(source, facts.overrides)
        if problem.fingerprint == facts.fingerprint:
            return problem
        how = ""
    except ValueError as error:
        how = f" ({error})"
    raise ValueError(
        f"The problem has changed since the run began: {source} is no longer what it was{how}. "
        "Restore it, or start a new run, or add --as-stored to carry on with the run's own copy."
    )
