"""Linear finite elements for a description, by chapter 2 of Wert (2024).

Mass matrices are consistent. Loads and coefficients use the centroid rule. The initial state, the target,
reactions and ‖q‖² use nodal values.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pde_models.arrays import Array, Indices, Sparse
from pde_models.discrete.boundaries import boundary_facets
from pde_models.discrete.controls import Actuators, ControlSpace, assemble_actuators, control_space
from pde_models.discrete.cost import Cost, Term
from pde_models.discrete.mesh import Mesh, Simplices
from pde_models.discrete.series import Series
from pde_models.discrete.system import Reaction, System, midpoints
from pde_models.errors import ProblemError
from pde_models.reading.description import Description, Equation, Objective
from pde_models.reading.fields import Field
from pde_models.reading.parser import number_expression

Boundaries = list[tuple[Simplices, dict[str, Field]]]


@dataclass(frozen=True, eq=False)
class Discretisation:
    system: System
    cost: Cost
    controls: ControlSpace
    actuators: Actuators


def discretise(description: Description, mesh: Mesh) -> Discretisation:
    equation = description.equation
    times = np.linspace(0.0, description.end, description.steps + 1)
    controls = control_space(description.controls, times)
    conditions = boundary_facets(description, mesh)
    boundaries = [
        (mesh.boundary(facets), description.boundaries[name]) for name, facets in conditions.items()
    ]
    actuators = assemble_actuators(description, mesh, conditions)
    fixed, fixed_values = _fixed_nodes(boundaries, mesh, times)
    if len(fixed) == len(mesh.nodes):
        raise ProblemError("domain: every node has a fixed value; use a finer mesh")
    initial = equation.initial.on(mesh.nodes)()
    initial[fixed] = fixed_values[0]
    system = System(
        times=times,
        initial=initial,
        mass=_weighted_mass(equation.capacity, mesh, midpoints(times)).checked(),
        stiffness=_stiffness(equation, boundaries, mesh, times).checked(),
        load=_load(equation.source, boundaries, mesh, times).checked(),
        actuation=actuators.loads,
        fixed=fixed,
        fixed_values=fixed_values,
        reaction=_reaction(equation.reaction, actuators.rates, mesh, initial),
    )
    return Discretisation(
        system, _cost(description.objective, actuators.gram, mesh, times), controls, actuators
    )


def nodal_series(field: Field, nodes: Array, times: Array) -> Series[Array]:
    return Series(field.on(nodes), times, field.varies_in_time).checked()


def _weighted_mass(field: Field, mesh: Mesh, times: Array) -> Series[Sparse]:
    coefficient = field.on(mesh.cells.centroids)
    return Series(lambda t: mesh.mass(coefficient(t)), times, field.varies_in_time)


def _stiffness(equation: Equation, boundaries: Boundaries, mesh: Mesh, times: Array) -> Series[Sparse]:
    diffusion = equation.diffusion.on(mesh.cells.centroids)
    velocity = [component.on(mesh.cells.centroids) for component in equation.advection]
    transfers = [(part, fields["transfer"]) for part, fields in boundaries if "transfer" in fields]

    def assemble(t: float) -> Sparse:
        matrix = mesh.diffusion(diffusion(t))
        if velocity:
            matrix = matrix + mesh.advection(np.column_stack([component(t) for component in velocity]))
        for part, transfer in transfers:
            matrix = matrix + part.mass(transfer.on(part.centroids)(t))
        return matrix

    fields = [equation.diffusion, *equation.advection, *(transfer for _, transfer in transfers)]
    return Series(assemble, times, any(field.varies_in_time for field in fields))


def _load(source: Field, boundaries: Boundaries, mesh: Mesh, times: Array) -> Series[Array]:
    # Each density is a product of fields: the source, a flux, or transfer times ambient.
    densities = [(mesh.cells, [source])]
    densities += [(part, list(fields.values())) for part, fields in boundaries if "value" not in fields]
    sampled = [(part, [field.on(part.centroids) for field in fields]) for part, fields in densities]

    def assemble(t: float) -> Array:
        loads = [part.load(np.prod([factor(t) for factor in factors], axis=0)) for part, factors in sampled]
        return np.sum(loads, axis=0)

    return Series(assemble, times, any(field.varies_in_time for _, fields in densities for field in fields))


def _fixed_nodes(boundaries: Boundaries, mesh: Mesh, times: Array) -> tuple[Indices, Series[Array]]:
    parts = [(np.unique(part.corners), fields["value"]) for part, fields in boundaries if "value" in fields]
    fixed = np.unique(np.concatenate([np.empty(0, dtype=int), *(nodes for nodes, _ in parts)]))
    sampled = [(np.searchsorted(fixed, nodes), field.on(mesh.nodes[nodes])) for nodes, field in parts]

    def assemble(t: float) -> Array:
        values = np.empty(len(fixed))
        for positions, value in sampled:  # at a shared corner, the later boundary wins
            values[positions] = value(t)
        return values

    return fixed, Series(assemble, times, any(field.varies_in_time for _, field in parts)).checked()


def _reaction(field: Field | None, rates: Sparse, mesh: Mesh, initial: Array) -> Reaction | None:
    if field is None:
        return Reaction(mesh.unit_mass, number_expression(0.0), rates) if rates.nnz else None
    field.on(mesh.nodes)(u=initial)
    columns = {axis: values[:, None] for axis, values in zip("xy", mesh.nodes.T, strict=False)}
    return Reaction(mesh.unit_mass, field.formula.bind(**columns), rates)


def _cost(objective: Objective, gram: Array, mesh: Mesh, times: Array) -> Cost:
    steps, step_size = len(times) - 1, float(times[1])
    weights = _weighted_mass(objective.weight, mesh, midpoints(times))
    weight = objective.weight.on(mesh.cells.centroids)
    starts = _changes(weight, midpoints(times)) if objective.weight.varies_in_time else [0]
    terms = [
        Term(first, last, step_size, weights)
        for first, last in zip(starts, [*starts[1:], steps], strict=True)
        if weight(weights.points[first]).any()
    ]
    terminal = objective.terminal_weight.on(mesh.cells.centroids)(times[-1])
    if terminal.any():
        terms.append(Term(steps, steps, step_size, Series(lambda _: mesh.mass(terminal), times, False)))
    return Cost(times, nodal_series(objective.target, mesh.nodes, times), terms, objective.alpha * gram)


def _changes(function: Callable[[float], Array], times: Array) -> list[int]:
    """The positions at which a function's values differ from those at the time before."""
    changes, previous = [], None
    for index, time in enumerate(times):
        values = function(time)
        if previous is None or not np.array_equal(values, previous):
            changes.append(index)
        previous = values
    return changes
