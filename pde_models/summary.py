"""A description as text, and the warnings about its discretisation."""

import numpy as np

from pde_models.discrete.controls import Actuators
from pde_models.discrete.mesh import Mesh
from pde_models.discrete.system import System
from pde_models.errors import SolveError
from pde_models.reading.description import Control, Description
from pde_models.reading.fields import Field
from pde_models.solving.scheme import Scheme

_RINGING_SHARE = 0.02
_SAMPLED_TIMES = 11


def describe(name: str, description: Description, mesh: Mesh) -> str:
    equation, objective, controls = description.equation, description.objective, description.controls
    acts = {control.acts for control in controls}
    left = ["capacity * du/dt - div(diffusion * grad u)"]
    left += ["advection . grad u"] * bool(equation.advection)
    left += ["reaction"] * bool(equation.reaction) + ["q_reaction * u"] * ("reaction" in acts)
    advection = f"({', '.join(map(str, equation.advection))})" if equation.advection else None
    is_nonlinear = "reaction" in acts or (equation.reaction and "u" in equation.reaction.formula.names)
    sections = {
        "Constants": [
            f"{key} = {value.text if value.names else format(float(value()), '.12g')}"
            for key, value in description.scope.constants.items()
        ],
        "Equation": [
            " + ".join(left) + " = source" + " + q_source" * ("source" in acts),
            *_assignments(capacity=equation.capacity, diffusion=equation.diffusion, advection=advection),
            *_assignments(reaction=equation.reaction, source=equation.source, initial=equation.initial),
        ],
        "Boundary": [
            *(f"{key}: {_condition(fields)}" for key, fields in description.boundaries.items()),
            *(f"{control.name} adds to the inflow on {control.on}" for control in controls if control.on),
        ],
        "Controls": [_control(control) for control in controls],
        "Cost": [
            "j = 1/2 int_t int_x weight * (u - target)^2 + 1/2 alpha * int_t |q|^2",
            "    + 1/2 int_x terminal_weight * (u - target)^2 at the end time",
            *_assignments(target=objective.target, weight=objective.weight),
            *_assignments(terminal_weight=objective.terminal_weight, alpha=f"{objective.alpha:.12g}"),
        ],
        "Sizes": [
            f"{len(mesh.nodes)} nodes and {len(mesh.cells.corners)} "
            f"{'triangles' if mesh.grid.dim == 2 else 'intervals'} on "
            + " x ".join(f"[{axis.min():.6g}, {axis.max():.6g}]" for axis in mesh.nodes.T),
            f"{description.steps} Crank-Nicolson steps from t = 0 to {description.end:.6g}, "
            + ("each solved by iteration" if is_nonlinear else "each a linear solve"),
            control_sizes(len(controls), description.steps),
        ],
    }
    return format_sections(name, sections)


def format_sections(name: str, sections: dict[str, list[str]]) -> str:
    blocks = ["\n  ".join([title, *lines]) for title, lines in sections.items() if lines]
    return "\n".join([f"Problem {name}", *blocks])


def control_sizes(count: int, steps: int) -> str:
    return f"{count * (steps + 1)} control values: {count} control(s) at {steps + 1} times"


def _assignments(**values: object) -> list[str]:
    return [f"{key} = {value}" for key, value in values.items() if value is not None]


def _condition(fields: dict[str, Field]) -> str:
    if "value" in fields:
        return f"u = {fields['value']}"
    inflow = fields["flux"] if "flux" in fields else f"({fields['transfer']}) * (({fields['ambient']}) - u)"
    return f"inflow diffusion * du/dn = {inflow}"


def _control(control: Control) -> str:
    where = f" on {control.on}" if control.on else ""
    start = "nearest to 0" if control.start is None else control.start
    return (
        f"{control.name}: {control.acts}{where}, shape = {control.shape}, "
        f"from {control.lower} to {control.upper}, start {start}"
    )


def unseen_warnings(description: Description, mesh: Mesh, actuators: Actuators, system: System) -> list[str]:
    """A narrow shape or weight can fall between the points where it is sampled, or on fixed nodes."""
    warnings = []
    effects = (abs(actuators.loads) + abs(actuators.rates))[system.free].sum(axis=0)
    for control, effect, price in zip(description.controls, effects, np.diag(actuators.gram), strict=True):
        remedy = f"Widen or move {control.key}.shape, or refine the grid."
        if effect == 0:
            warnings.append(f"The control '{control.name}' has no effect: the grid misses it. {remedy}")
        elif price == 0 and description.objective.alpha > 0:
            warnings.append(f"The control '{control.name}' costs nothing: it is 0 at every node. {remedy}")
    objective, points = description.objective, mesh.cells.centroids
    weight = objective.weight.on(points)
    if not (
        objective.terminal_weight.on(points)(description.end).any()
        or any(weight(time).any() for time in (system.times[:-1] + system.times[1:]) / 2)
    ):
        warnings.append(
            "The target has no effect: objective.weight is 0 in the middle of every cell and step. "
            "Widen it, or refine the grid."
        )
    return warnings


def advection_warnings(description: Description, mesh: Mesh) -> list[str]:
    """Galerkin elements oscillate where the cell Péclet number |b| h / (2 κ) exceeds 1."""
    equation, cells = description.equation, mesh.cells
    if not equation.advection:
        return []
    corners = mesh.nodes[cells.corners]
    diffusion = equation.diffusion.on(cells.centroids)
    velocity = [component.on(cells.centroids) for component in equation.advection]
    worst = 0.0
    for time in np.linspace(0, description.end, min(description.steps + 1, _SAMPLED_TIMES)):
        flow = np.column_stack([component(time) for component in velocity])
        # The spread of b·x over the corners is |b| times the cell's length along the flow.
        peclet = np.ptp(np.einsum("ecd,ed->ec", corners, flow), axis=1) / (2 * diffusion(time))
        worst = max(worst, peclet.max())
    if worst <= 1 + 1e-9:
        return []
    remedy = f"make the cells {worst:.3g} times smaller"
    if description.box:
        needed = [int(np.ceil(count * worst - 1e-6)) for count in description.box.intervals]
        remedy = f"set domain.intervals to {needed[0] if len(set(needed)) == 1 else needed} or more"
    return [
        f"The grid is too coarse for the advection: the cell Peclet number reaches {worst:.3g}, "
        f"and above 1 the state can oscillate in space. To avoid it, {remedy}."
    ]


def ringing_warnings(system: System) -> list[str]:
    """Crank-Nicolson multiplies a mode by g = (1 − λΔt/2) / (1 + λΔt/2), which is near −1 if λΔt is large.

    The filter (g (g − 1) / 2)² keeps such modes of the first step's change, and removes the resolved ones.
    """
    if system.implicitness != 0.5:
        return []
    scheme = Scheme(system)
    try:
        step = scheme.steps[0]
    except SolveError as error:
        return [f"No control can be evaluated: {error}."]
    right = step.explicit @ system.initial
    right[step.solver.equations] += scheme.offset(0, step)
    change = step.solver.solve(right)
    change[system.free] -= system.initial[system.free]
    ringing = change / 2  # a mode that flips its sign changes by twice its size
    for _ in range(2):
        once = step.solver.solve(step.explicit @ ringing)
        ringing = (step.solver.solve(step.explicit @ once) - once) / 2
    spread = np.ptp(system.initial)
    share = np.abs(ringing).max() / max(spread, np.abs(change).max() / 2, np.finfo(float).tiny)
    if share <= _RINGING_SHARE or spread <= 1e-9 * np.abs(system.initial).max():
        return []
    return [
        "Crank-Nicolson will ring: the initial state is rough, or differs from the boundary values, and "
        f"a part as large as {share:.0%} of its range flips its sign at every step instead of decaying. "
        "Smooth equation.initial, match it to the boundary, or raise time.steps."
    ]
