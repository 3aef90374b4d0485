"""The two ways to give a problem's tables: in a file, and in Python."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pde_models import limits
from pde_models.building import Definition, build_problem
from pde_models.command import load_command_problem
from pde_models.errors import ProblemError, blame
from pde_models.reading.description import KEYS
from pde_models.reading.source import Source
from pde_models.reading.tables import apply_overrides, check_keys, plain, require_text, suggestion
from pde_models.reading.text import decode, parse_toml, read_bytes
from pde_models.reading.uncertainty import read_uncertainty
from pde_models.uncertain import UncertainProblem

_BUILTIN_FOLDER = Path(__file__).parent / "builtin"


def builtin_problems() -> dict[str, str]:
    """The name of each built-in problem, with a line about it."""
    return {
        path.stem: path.read_text(encoding="utf-8").partition("\n")[0].removeprefix("# ")
        for path in sorted(_BUILTIN_FOLDER.glob("*.toml"))
    }


def load_problem(name_or_path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Any:
    """Read a built-in problem or a problem file.

    `overrides` replaces values by dotted key, as in {"time.steps": 10, "control.0.upper": 5}. A value may be
    anything that the file could hold, a Python function, or None to remove the key.

    Returns a `Problem`, or an `UncertainProblem` if a constant is uncertain. Raises ProblemError, which names
    the file, the key and the cause.
    """
    path = _find(name_or_path)
    overrides = {} if overrides is None else overrides
    with blame(name_or_path):
        text = decode(read_bytes(path, limits.FILE_BYTES))
        table = apply_overrides(parse_toml(text), overrides)
        mesh = _mesh_content(table, path.parent)
        source = Source(path, text, {key: plain(value) for key, value in overrides.items()}, mesh)
        if "command" in table:
            return load_command_problem(table, source)
        return _build(Definition(path.stem, table, mesh, source))


def define_problem(
    *,
    domain: Mapping[str, Any],
    time: Mapping[str, Any],
    equation: Mapping[str, Any],
    boundary: Mapping[str, Mapping[str, Any]],
    control: Sequence[Mapping[str, Any]] | Mapping[str, Any],
    objective: Mapping[str, Any],
    constants: Mapping[str, Any] | None = None,
    exact: Mapping[str, Any] | None = None,
    scenarios: Mapping[str, Any] | None = None,
    name: str = "problem",
) -> Any:
    """A problem from the tables of a problem file, given as dicts.

    Wherever the file takes an expression, a pyMOR function or a callable will do. A callable names the
    variables that it needs, in any order, as in `lambda x, t: ...`.
    """
    required = {"domain": domain, "time": time, "equation": equation, "boundary": boundary}
    optional = {"constants": constants, "exact": exact, "scenarios": scenarios}
    table = plain({**required, "control": control, "objective": objective, **optional})
    return _build(Definition(name, table, _mesh_content(table, Path())))


def _find(name_or_path: str | os.PathLike[str]) -> Path:
    """A built-in's name wins over a file of that name, which "./name" still reaches."""
    if not isinstance(name_or_path, str | os.PathLike):
        raise ProblemError(f"a problem is a built-in's name or a path, not {type(name_or_path).__name__}")
    builtins = builtin_problems()
    if isinstance(name_or_path, str) and name_or_path in builtins:
        return _BUILTIN_FOLDER / f"{name_or_path}.toml"
    path = Path(os.path.expanduser(name_or_path)).absolute()  # noqa: PTH111  (Path's raises on unknown users)
    if not os.path.exists(path):  # noqa: PTH110  (Path's raises on names that are too long)
        hint = suggestion(name_or_path, [*builtins, *(file.name for file in Path().glob("*.toml"))])
        raise ProblemError(f"{name_or_path}: no such file or built-in problem; {hint}")
    return path


def _mesh_content(table: Mapping[str, Any], folder: Path) -> bytes | None:
    domain = table.get("domain")
    if not isinstance(domain, dict) or set(domain) != {"mesh"}:
        return None
    name = os.fspath(domain["mesh"]) if isinstance(domain["mesh"], os.PathLike) else domain["mesh"]
    path = folder / require_text(name, "domain.mesh").replace("\\", "/")
    with blame(f"domain.mesh: {path}"):
        return read_bytes(path, limits.MESH_BYTES)


def _build(definition: Definition) -> Any:
    required, optional = KEYS[""]
    # A file with a command went elsewhere, but one that misspells it should get the hint.
    check_keys(definition.table, "", required, (*optional, "command"))
    uncertainty = read_uncertainty(definition.table)
    return UncertainProblem(definition, uncertainty) if uncertainty else build_problem(definition)
