"""Ensemble and surrogate optimisers for objectives that are expensive to evaluate."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from aml_enopt.ask_tell import AskTell
    from aml_enopt.comparison import compare, solves_to_gap
    from aml_enopt.evaluation.record.format import read_record
    from aml_enopt.optimize import minimize
    from aml_enopt.result import Interrupted
    from aml_enopt.resuming import resume
    from aml_enopt.scipy_adapter import scipy_method
    from aml_enopt.simulator import Simulator

__all__ = [
    "AskTell",
    "Interrupted",
    "Simulator",
    "compare",
    "minimize",
    "read_record",
    "resume",
    "scipy_method",
    "solves_to_gap",
]

# Each name is imported on first use, because every worker imports this package and needs no SciPy.
_MODULES = {
    "AskTell": "ask_tell",
    "Interrupted": "result",
    "Simulator": "simulator",
    "compare": "comparison",
    "minimize": "optimize",
    "read_record": "evaluation.record.format",
    "resume": "resuming",
    "scipy_method": "scipy_adapter",
    "solves_to_gap": "comparison",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
