"""Writes files so that a reader, a kill or a full disk never leaves half of one."""

import csv
import io
import math
import os
from collections.abc import Iterable, Sequence
from pathlib import Path


def write_whole(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A missing or infinite number is an empty cell, and text never becomes a spreadsheet's formula."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows([map(_cell, row) for row in (header, *rows)])
    text = buffer.getvalue()
    # Excel needs the mark to recognise UTF-8.
    write_whole(path, text.encode("ascii" if text.isascii() else "utf-8-sig", errors="replace"))


def _cell(value: object) -> object:
    if isinstance(value, str):
        line = " ".join(value.split())
        return f"'{line}" if line.startswith(("=", "+", "-", "@")) else line
    return None if isinstance(value, float) and not math.isfinite(value) else value
