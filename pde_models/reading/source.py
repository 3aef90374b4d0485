"""A problem file as it was read, with all that is needed to read it again elsewhere."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pde_models.errors import ProblemError

_KEPT_MESH = "mesh.msh"


@dataclass(frozen=True)
class Source:
    """The file's absolute `path`, its decoded `text`, the `overrides`, and the bytes of its `mesh` if any."""

    path: Path
    text: str
    overrides: Mapping[str, Any]
    mesh: bytes | None = None

    def save(self, folder: str | Path) -> tuple[Path, dict[str, Any]]:
        """Write a copy that needs no other file, and return its path and the overrides to load it with.

        `load_problem(path, overrides)` then gives a problem of the same name and fingerprint, also after the
        folder has moved. A file that is already there with other content is not overwritten.
        """
        path, overrides = Path(folder) / f"{self.path.stem}.toml", dict(self.overrides)
        path.parent.mkdir(parents=True, exist_ok=True)
        _write_once(path, self.text.encode())
        if self.mesh is not None:
            _write_once(path.parent / _KEPT_MESH, self.mesh)
            overrides.pop("domain.mesh", None)  # so that it comes last, after any override of the whole table
            overrides["domain.mesh"] = _KEPT_MESH
        return path, overrides


def _write_once(path: Path, content: bytes) -> None:
    if not path.exists():
        path.write_bytes(content)
    elif path.read_bytes() != content:
        raise ProblemError(f"{path}: exists already, with other content")
