"""The state as a time series for ParaView."""

import os
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import ArrayLike

from pde_models.errors import ProblemError, SolveError

_CELL_TYPES = {(1, 2): "line", (2, 3): "triangle", (2, 4): "quad", (3, 4): "tetra", (3, 8): "hexahedron"}


def write_vtk(problem: Any, x: ArrayLike, folder: str | os.PathLike[str]) -> Path:
    """Solve once for the control x, and write `state.pvd` with one .vtu file a time. Returns the .pvd's path.

    Each file holds the fields state, target and misfit. An uncertain problem gives its nominal state.
    """
    import meshio

    problem = getattr(problem, "nominal", problem)
    drawing = problem.drawing
    if drawing.nodes is None or drawing.cells is None:
        raise ProblemError(f"{problem.name}: VTK needs a mesh; pass nodes and cells to problem_from_model")
    dimension, corners = drawing.nodes.shape[1], drawing.cells.shape[1]
    if (dimension, corners) not in _CELL_TYPES:
        raise ProblemError(f"{problem.name}: cannot write cells of {corners} nodes in {dimension} dimensions")
    (outcome,) = problem.simulate([x], states=True)
    if isinstance(outcome, SolveError):
        raise outcome

    index = Path(folder) / "state.pvd"
    index.parent.mkdir(parents=True, exist_ok=True)
    points = np.pad(drawing.nodes, ((0, 0), (0, 3 - dimension)))
    cells = [(_CELL_TYPES[dimension, corners], drawing.cells)]
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for level, (time, state, target) in enumerate(
        zip(problem.times, outcome[1], drawing.target, strict=True)
    ):
        name = f"state_{level:06d}.vtu"
        fields = {"state": state, "target": target, "misfit": state - target}
        meshio.write(index.with_name(name), meshio.Mesh(points, cells, point_data=fields))
        ElementTree.SubElement(collection, "DataSet", timestep=f"{time:.15g}", file=name)
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(index, encoding="utf-8", xml_declaration=True)
    return index
