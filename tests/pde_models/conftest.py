from pathlib import Path
from typing import get_args

import numpy as np
import pytest

from pde_models import define_problem
from pde_models.language.schema import Table


@pytest.fixture
def keys_of():
    """Lists each table of a file's model with each of its keys."""

    def tables_in(annotation):
        if isinstance(annotation, type) and issubclass(annotation, Table):
            return [annotation]
        return [table for part in get_args(annotation) for table in tables_in(part)]

    return lambda model: {
        (name, key)
        for name, field in model.model_fields.items()
        for table in tables_in(field.annotation)
        for key in table.model_fields
    }


@pytest.fixture
def data():
    return Path(__file__).parent / "data"


@pytest.fixture
def small():
    """Makes a small problem on an interval, with the given tables replaced."""

    def make(**tables):
        defaults = {
            "domain": {"size": [1], "intervals": 10},
            "time": {"end": 1, "steps": 8},
            "equation": {"diffusion": 0.1},
            "boundary": {"all": {"flux": 0}},
            "control": [{}],
            "objective": {"target": 1, "alpha": 0.01},
        }
        return define_problem(**(defaults | tables))

    return make


@pytest.fixture
def everything():
    """Makes a problem with every term, boundary and kind of control, all of them depending on time."""

    def make(reaction="sin(u) * (1 + x*t)", steady=False, source="cos(3*t) * x", **tables):
        equation = {
            "capacity": "2 + x*s",
            "diffusion": "0.3 + 0.1*y*(1 + s)",
            "advection": ["y + s", "-x"],
            "reaction": reaction,
            "source": source,
            "initial": "1 + x*y",
        }
        controls = [
            {"shape": "exp(-x)", "lower": -1, "upper": 2, "start": 0.5},
            {"acts": "flux", "on": "top", "shape": "1 + x", "lower": -1, "upper": 1},
            {"acts": "flux", "on": "right"},
            {"acts": "reaction", "shape": "y", "lower": 0, "upper": 3, "start": 1},
        ]
        return define_problem(
            constants={"s": 0.5 if steady else "t"},
            domain={"size": [1, 2], "intervals": [3, 4]},
            time={"end": 1, "steps": 6},
            equation=equation,
            boundary={
                "left": {"value": "1 + t*y"},
                "right": {"transfer": "1 + s", "ambient": "y - t"},
                "all": {"flux": "x*t"},
            },
            control=controls if reaction else controls[:3],
            objective={
                "target": "x + t*y",
                "weight": "(x > 0.4) * (s > 0.2) * (1 + min(s, 0.7))",
                "terminal_weight": "y",
                "alpha": 0.05,
            },
            **tables,
        )

    return make


@pytest.fixture
def controls_near_start():
    def draw(problem, count, spread=1.0):
        noise = np.random.default_rng(0).standard_normal((count, len(problem.x0)))
        return np.clip(problem.x0 + spread * noise, problem.bounds.lb, problem.bounds.ub)

    return draw


@pytest.fixture
def taylor_order():
    """The order at which j(x + hd) − j(x) − h ∇j·d vanishes: 2 for the true gradient, 1 for any other."""

    def order(problem, x, function=None):
        # Along a single direction, the curvature may be too small by chance to outweigh the cubic term.
        directions = np.random.default_rng(1).standard_normal((3, len(x)))
        value, gradient = problem.value_and_gradient(x)
        steps = np.array([1e-2, 1e-3, 1e-4])
        values = np.array([[(function or problem)(x + h * d) for h in steps] for d in directions])
        remainders = np.abs(values - value - np.outer(directions @ gradient, steps)).sum(axis=0)
        return np.polyfit(np.log(steps), np.log(remainders), 1)[0]

    return order
