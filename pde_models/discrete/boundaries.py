"""Match the names in a problem to the facets of its mesh."""

import numpy as np

from pde_models.arrays import Indices
from pde_models.discrete.mesh import Mesh
from pde_models.errors import ProblemError
from pde_models.reading.description import Control, Description
from pde_models.reading.tables import suggestion


def boundary_facets(description: Description, mesh: Mesh) -> dict[str, Indices]:
    """The facets of each condition, with `all` first. Every outer facet has exactly one condition."""
    named: dict[str, Indices] = {}
    covered = np.zeros(len(mesh.facets), dtype=bool)
    for name in description.boundaries:
        if name == "all":
            continue
        facets = _group(mesh, name, f"boundary.{name}")
        if covered[facets].any():
            other = next(other for other in named if np.isin(facets, named[other]).any())
            raise ProblemError(f"boundary.{name}: shares edges with '{other}', which has a condition too")
        named[name], covered[facets] = facets, True
    rest = mesh.outer[~covered[mesh.outer]]
    if "all" in description.boundaries:
        return {"all": rest, **named}
    if len(rest):
        names = [name for name, facets in mesh.groups.items() if np.isin(facets, rest).any()]
        missing = ", ".join(names) or f"{len(rest)} edges that belong to no named group"
        raise ProblemError(f"boundary: no condition covers {missing}; add one for each, or one for 'all'")
    return named


def control_facets(
    control: Control, description: Description, mesh: Mesh, conditions: dict[str, Indices]
) -> Indices:
    """The facets that a flux control acts on."""
    key = f"{control.key}.on"
    if control.on == "all":
        facets = conditions.get("all", mesh.outer)
        if not len(facets):
            raise ProblemError(f"{key}: 'all' covers nothing, because every boundary is named")
    else:
        facets = _group(mesh, str(control.on), key)
    for name, covered in conditions.items():
        if "value" in description.boundaries[name] and np.isin(facets, covered).any():
            raise ProblemError(
                f"{key}: boundary.{name} fixes the value on '{control.on}', so a flux has no effect there; "
                "give it a flux or transfer condition"
            )
    return facets


def _group(mesh: Mesh, name: str, key: str) -> Indices:
    if name not in mesh.groups:
        raise ProblemError(f"{key}: unknown boundary '{name}'; {suggestion(name, [*mesh.groups, 'all'])}")
    return mesh.groups[name]
