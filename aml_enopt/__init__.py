"""Ensemble and surrogate optimisers for objectives that are expensive to evaluate."""

from aml_enopt.optimize import minimize
from aml_enopt.scipy_adapter import scipy_method
from aml_enopt.simulator import Simulator

__all__ = ["Simulator", "minimize", "scipy_method"]
