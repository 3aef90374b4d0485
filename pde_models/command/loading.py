"""From the tables of a problem file with a [command] to a problem."""

from collections.abc import Mapping
from typing import Any

from pde_models.command.description import KEYS, section
from pde_models.command.files import CommandSource, read_files
from pde_models.command.problem import CommandProblem
from pde_models.command.uncertain import UncertainCommandProblem
from pde_models.reading.source import Source
from pde_models.reading.tables import check_keys
from pde_models.reading.uncertainty import read_uncertainty


def load_command_problem(
    table: Mapping[str, Any], source: Source
) -> CommandProblem | UncertainCommandProblem:
    """`table` is the parsed `source`, with its overrides applied. Loading runs nothing."""
    check_keys(table, "", *KEYS[""])
    files, templates = read_files(section(table, "command"), source.path.parent)
    whole = CommandSource(source.path, source.text, source.overrides, files=files, templates=templates)
    uncertainty = read_uncertainty(table)
    return UncertainCommandProblem(table, whole, uncertainty) if uncertainty else CommandProblem(table, whole)
