"""Controls on a grid of times, and their shapes on a mesh."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pde_models.arrays import Array, Indices, Sparse
from pde_models.discrete.boundaries import control_facets
from pde_models.discrete.mesh import Mesh
from pde_models.errors import ProblemError
from pde_models.reading.description import Control, Description


@dataclass(frozen=True, eq=False)
class ControlSpace:
    """Names, bounds and start of the controls. Each array is (controls, times)."""

    names: tuple[str, ...]
    lower: Array
    upper: Array
    start: Array


@dataclass(frozen=True, eq=False)
class Actuators:
    """What each control does to the mesh.

    `shapes` holds nodal values, (controls, nodes). `loads` and `rates` are (nodes, controls): the loads
    of source and flux controls, and the nodal values of reaction controls. ‖q‖² is q · `gram` q.
    """

    shapes: Array
    loads: Sparse
    rates: Sparse
    gram: Array


def control_space(controls: Sequence[Control], times: Array) -> ControlSpace:
    lower = np.array([control.lower.over(times) for control in controls])
    upper = np.array([control.upper.over(times) for control in controls])
    start = np.clip(0.0, lower, upper)
    for control, low, high, first in zip(controls, lower, upper, start, strict=True):
        if control.start is not None:
            first[:] = control.start.over(times)
        require_feasible(control.key, low, high, first)
    return ControlSpace(tuple(control.name for control in controls), lower, upper, start)


def require_feasible(key: str, lower: Array, upper: Array, start: Array) -> None:
    """Check one control's bounds and start at all times."""
    crossed = ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)
    if crossed.any():
        m = np.argmax(crossed)
        raise ProblemError(f"{key}: no value lies between lower = {lower[m]:g} and upper = {upper[m]:g}")
    outside = (start < lower) | (start > upper)
    if outside.any():
        m = np.argmax(outside)
        raise ProblemError(f"{key}.start: {start[m]:g} lies outside the bounds {lower[m]:g} to {upper[m]:g}")


def assemble_actuators(description: Description, mesh: Mesh, conditions: dict[str, Indices]) -> Actuators:
    controls = description.controls
    acts = np.array([control.acts for control in controls])
    shapes, loads = np.zeros((2, len(controls), len(mesh.nodes)))
    on_facet = np.zeros((len(controls), len(mesh.facets)), dtype=bool)
    for index, control in enumerate(controls):
        region = mesh.cells
        nodes: Indices | slice = slice(None)
        if control.acts == "flux":
            facets = control_facets(control, description, mesh, conditions)
            on_facet[index, facets] = True
            region = mesh.boundary(facets)
            nodes = np.unique(region.corners)
        shapes[index, nodes] = control.shape.on(mesh.nodes[nodes])()
        if control.acts != "reaction":
            loads[index] = region.load(control.shape.on(region.centroids)())

    gram = np.zeros((len(controls), len(controls)))
    for kind in ("source", "reaction"):
        chosen = np.flatnonzero(acts == kind)
        gram[np.ix_(chosen, chosen)] = _products(shapes[chosen], mesh.unit_mass)
    # Flux controls add up on the facets that they share, so facets are grouped by who acts on them.
    patterns, pattern_of_facet = np.unique(on_facet, axis=1, return_inverse=True)
    for number, pattern in enumerate(patterns.T):
        if pattern.any():
            mass = mesh.boundary(np.flatnonzero(pattern_of_facet.ravel() == number)).mass()
            gram[np.ix_(pattern, pattern)] += _products(shapes[pattern], mass)
    rates = shapes * (acts == "reaction")[:, None]
    return Actuators(shapes, sparse.csr_array(loads.T), sparse.csr_array(rates.T), gram)


def _products(vectors: Array, mass: Sparse) -> Array:
    # Unlike BLAS, einsum rounds the same way with any number of threads.
    return np.einsum("in,jn->ij", vectors, np.ascontiguousarray((mass @ vectors.T).T))
