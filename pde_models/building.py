"""From the tables of a problem, given in a file or in Python, to a Problem."""

import hashlib
import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pde_models import limits, summary
from pde_models.discrete.assembly import Discretisation, discretise
from pde_models.discrete.digest import digest
from pde_models.discrete.gmsh import gmsh_mesh
from pde_models.discrete.mesh import Mesh, box_mesh
from pde_models.discrete.series import Series
from pde_models.drawing import Drawing
from pde_models.errors import blame
from pde_models.problem import Origin, Problem
from pde_models.pymor_bridge.to_model import to_model
from pde_models.reading.description import Description, read_description
from pde_models.reading.source import Source
from pde_models.solving.dynamics import MatrixDynamics


@dataclass(frozen=True)
class Definition:
    """A problem's tables, with the content of its mesh file and the file that they came from, if any."""

    name: str
    table: Mapping[str, Any]
    mesh: bytes | None = None
    source: Source | None = None

    def canonical(self) -> str:
        """The same text for the same tables and mesh. It does not tell Python functions apart."""
        table = dict(self.table)
        if self.mesh is not None:
            table["domain"] = hashlib.sha256(self.mesh).hexdigest()
        # The order of the boundaries decides the value at a shared corner.
        return json.dumps([table, list(table["boundary"])], sort_keys=True, default=lambda _: "function")

    @property
    def has_functions(self) -> bool:
        return any(map(callable, _leaves(self.table)))


def build_problem(definition: Definition, rebuild: Callable[[], Problem] | None = None) -> Problem:
    description = read_description(definition.table)
    mesh = _mesh(definition, description)
    discrete = discretise(description, mesh)
    system, cost = discrete.system, discrete.cost
    origin = Origin(
        name=definition.name,
        source=definition.source,
        rebuild=rebuild or partial(build_problem, definition),
        fingerprint=lambda: (
            definition.canonical()
            + (digest(cost, discrete.controls, system) if definition.has_functions else "")
        ),
        model=partial(to_model, system, mesh.unit_mass, definition.name),
        describe=partial(summary.describe, definition.name, description, mesh),
        warnings=lambda: [
            *summary.unseen_warnings(description, mesh, discrete.actuators, system),
            *summary.advection_warnings(description, mesh),
            *summary.ringing_warnings(system),
        ],
        drawing=_drawing(description, mesh, discrete),
    )
    return Problem(origin, MatrixDynamics(system), cost, discrete.controls, mesh.unit_mass)


def _mesh(definition: Definition, description: Description) -> Mesh:
    if description.box:
        return box_mesh(description.box)
    with blame(f"domain.mesh: {definition.table['domain']['mesh']}"):
        mesh = gmsh_mesh(definition.mesh)
        limits.require_solvable_size(len(mesh.nodes), description.steps, len(description.controls))
    return mesh


def _drawing(description: Description, mesh: Mesh, discrete: Discretisation) -> Drawing:
    times, control, state = discrete.system.times, description.exact_control, description.exact_state
    exact_state = None
    if state:  # checked now, but not kept: few runs ask for it
        exact_state = Series(state.on(mesh.nodes), times, state.varies_in_time, budget=0).checked()
    return Drawing(
        mesh.nodes.copy(),
        mesh.cells.corners.copy(),
        discrete.actuators.shapes,
        tuple(control.acts for control in description.controls),
        np.concatenate([field.over(times) for field in control]) if control else None,
        discrete.cost.target,
        exact_state,
    )


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, Mapping | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _leaves(item)
    else:
        yield value
