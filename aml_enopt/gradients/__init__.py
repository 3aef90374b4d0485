"""Gradient estimates from values alone: ensemble gradients, and schemes for noisy functions."""

from aml_enopt.gradients import formulas
from aml_enopt.gradients.at_point import estimate_gradient, estimate_noise
from aml_enopt.gradients.schemes import Scheme

__all__ = ["Scheme", "estimate_gradient", "estimate_noise", "formulas"]
