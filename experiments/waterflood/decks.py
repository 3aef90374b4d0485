"""Prepares an Eclipse-format deck to take its injection rates and time steps from an included file."""

import fnmatch
import re
from pathlib import Path

SCHEDULE = "RATES.INC"
FIELD_VECTORS = ("FOPT", "FWPT", "FWIT")
WELL_VECTORS = ("WOPT", "WWPT", "WWIT")

_INCLUDE = re.compile(r"^[ \t]*INCLUDE\s+(?:'([^']+)'|(\S+?)(?=\s|/\s))\s*/.*", re.MULTILINE)
_MOST_NESTED_INCLUDES = 20
_RESTARTS = "RPTRST\nBASIC=2 /"  # the cells' state, at the start and at every report step


def read_deck(path):
    """The deck as one text, without comments. Includes are relative to the deck itself, as in Flow."""

    def text_of(file, depth):
        if depth > _MOST_NESTED_INCLUDES:
            raise ValueError(f"{file} includes itself")
        text = re.sub(r"('[^'\n]*')|--.*", r"\1", file.read_text(encoding="utf-8-sig", errors="replace"))
        return _INCLUDE.sub(lambda found: text_of(path.parent / (found[1] or found[2]), depth + 1), text)

    return text_of(Path(path), 0)


def controlled(deck):
    """The deck up to its first time step, with our own output and schedule."""
    if not _keyword("SCHEDULE").search(deck):
        raise ValueError("the deck has no SCHEDULE section")
    model, schedule = _keyword("SCHEDULE").split(deck, maxsplit=1)
    model = _keyword("FMTOUT|UNIFOUT").sub("", _keyword("SUMMARY").split(model)[0])
    model = _keyword("RUNSPEC").sub("RUNSPEC\nUNIFOUT", model)
    wells = _keyword("TSTEP|DATES|END").split(schedule)[0]
    vectors = "\n".join([*FIELD_VECTORS, *(f"{name}\n/" for name in WELL_VECTORS)])
    parts = [model, _RESTARTS, "SUMMARY", vectors, "SCHEDULE", wells, _RESTARTS]
    return "\n".join([*parts, f"INCLUDE\n'{SCHEDULE}' /\nEND\n"])


def injectors(deck):
    """The wells that inject water at a given rate."""
    patterns = [
        record[0]
        for record in _records(deck, "WCONINJE")
        if record[1:2] in (["WATER"], ["WAT"]) and record[2:4] in (["OPEN", "RATE"], ["1*", "RATE"])
    ]
    wells = dict.fromkeys(record[0] for record in _records(deck, "WELSPECS"))
    found = [well for well in wells if any(fnmatch.fnmatchcase(well, pattern) for pattern in patterns)]
    if not found:
        raise ValueError("before its first time step, the deck opens no water injector by WCONINJE with RATE")
    return found


def _keyword(names):
    return re.compile(rf"^[ \t]*(?:{names})[ \t=]*$", re.MULTILINE)


def _records(deck, name):
    for rest in _keyword(name).split(deck)[1:]:
        # What follows a slash on its line is a comment, and an empty record ends the keyword.
        for record in re.split(r"/.*", rest):
            if not record.strip():
                break
            yield [item.strip("'") for item in re.findall(r"'[^']*'|\S+", record)]
