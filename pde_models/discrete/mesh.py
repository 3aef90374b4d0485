"""Meshes of intervals or triangles, and linear finite elements on them."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from pymor.analyticalproblems.functions import GenericFunction
from pymor.discretizers.builtin.cg import AdvectionOperatorP1, DiffusionOperatorP1, L2ProductP1
from pymor.discretizers.builtin.grids.boundaryinfos import EmptyBoundaryInfo
from pymor.discretizers.builtin.grids.oned import OnedGrid
from pymor.discretizers.builtin.grids.tria import TriaGrid
from scipy import sparse

from pde_models.arrays import Array, Indices, Sparse
from pde_models.reading.description import Box


@dataclass(frozen=True, eq=False)
class Simplices:
    """Points, segments or triangles, each a row of `corners` that indexes `nodes`."""

    nodes: Array
    corners: Indices

    @cached_property
    def centroids(self) -> Array:
        return sum(self.nodes[corner] for corner in self.corners.T) / np.float64(self.corners.shape[1])

    @cached_property
    def measures(self) -> Array:
        """Areas or lengths; a point counts as 1."""
        edges = [self.nodes[corner] - self.nodes[self.corners[:, 0]] for corner in self.corners.T[1:]]
        if len(edges) == 2:
            return np.abs(edges[0][:, 0] * edges[1][:, 1] - edges[0][:, 1] * edges[1][:, 0]) / 2
        return np.linalg.norm(edges[0], axis=1) if edges else np.ones(len(self.corners))

    def load(self, values: Array) -> Array:
        """∫ f φᵢ by the centroid rule, from the values of f at the centroids."""
        count = self.corners.shape[1]
        shares = np.repeat(values * self.measures / count, count)
        return np.bincount(self.corners.ravel(), shares, len(self.nodes)).astype(float, copy=False)

    def mass(self, coefficient: Array | float = 1.0) -> Sparse:
        """∫ c φᵢ φⱼ, exact for a coefficient that is constant on each simplex."""
        count = self.corners.shape[1]
        local = (1 + np.eye(count)) / (count * (count + 1))
        entries = np.outer(coefficient * self.measures, local).ravel()
        rows, columns = np.repeat(self.corners, count, axis=1), np.tile(self.corners, count)
        return sparse.csr_array((entries, (rows.ravel(), columns.ravel())), shape=(len(self.nodes),) * 2)


@dataclass(frozen=True, eq=False)
class Mesh:
    """A pyMOR grid with its nodes and named boundaries.

    `facets` are the end points or edges that a condition can hold on. `groups` gives the facets of each name,
    and `outer` those that make up the rim of the domain. Coefficients are given by their values at centroids.
    """

    grid: Any
    nodes: Array
    facets: Indices
    groups: dict[str, Indices]
    outer: Indices

    @cached_property
    def cells(self) -> Simplices:
        return Simplices(self.nodes, self.grid.subentities(0, self.grid.dim))

    def boundary(self, facets: Indices) -> Simplices:
        return Simplices(self.nodes, self.facets[facets])

    @cached_property
    def unit_mass(self) -> Sparse:
        return self._assemble(L2ProductP1)

    def mass(self, coefficient: Array) -> Sparse:
        """∫ c φᵢ φⱼ."""
        if (coefficient == coefficient[0]).all():
            return self.unit_mass if coefficient[0] == 1 else coefficient[0] * self.unit_mass
        return self._assemble(L2ProductP1, coefficient_function=coefficient)

    def diffusion(self, coefficient: Array) -> Sparse:
        """∫ κ ∇φᵢ·∇φⱼ."""
        return self._assemble(DiffusionOperatorP1, diffusion_function=coefficient)

    def advection(self, velocity: Array) -> Sparse:
        """∫ φᵢ b·∇φⱼ. pyMOR assembles −∫ φⱼ b·∇φᵢ, the weak form of ∇·(bu): the negative transpose."""
        return -self._assemble(AdvectionOperatorP1, advection_function=velocity).T.tocsr()

    def _assemble(self, operator_type: type, **coefficients: Array) -> Sparse:
        functions = {
            name: GenericFunction(lambda _, values=values: values, self.grid.dim, values.shape[1:])
            for name, values in coefficients.items()
        }
        operator = operator_type(self.grid, EmptyBoundaryInfo(self.grid), **functions)
        operator.disable_logging()
        return sparse.csr_array(operator.assemble().matrix)


@lru_cache(maxsize=1)  # the scenarios of an uncertain problem share their mesh
def box_mesh(box: Box) -> Mesh:
    """pyMOR's interval grid, or its grid of four triangles to a square.

    The nodes are computed here, in pyMOR's order: its own are off by rounding, and x = −1e-17 breaks sqrt(x).
    """
    axes = [
        np.arange(count + 1) / count * length for length, count in zip(box.size, box.intervals, strict=True)
    ]
    if len(axes) == 1:
        grid = OnedGrid((0.0, box.size[0]), box.intervals[0])
        nodes = axes[0][:, None]
        sides = {"left": np.array([[0]]), "right": np.array([[box.intervals[0]]])}
    else:
        grid = TriaGrid(box.intervals, ([0.0, 0.0], list(box.size)))
        nodes = np.vstack([_lattice(axes), _lattice([(axis[1:] + axis[:-1]) / 2 for axis in axes])])
        numbers = np.arange(len(axes[0]) * len(axes[1])).reshape(len(axes[1]), -1)
        lines = {"left": numbers[:, 0], "right": numbers[:, -1], "bottom": numbers[0], "top": numbers[-1]}
        sides = {name: np.column_stack([line[:-1], line[1:]]) for name, line in lines.items()}
    facets = np.vstack(list(sides.values()))
    outer = np.arange(len(facets))
    groups = np.split(outer, np.cumsum([len(side) for side in sides.values()])[:-1])
    return Mesh(grid, nodes, facets, dict(zip(sides, groups, strict=True)), outer)


def _lattice(axes: list[Array]) -> Array:
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
