"""Perturbation designs for ensemble gradients."""

from aml_enopt.sampling.hadamard_matrices import hadamard
from aml_enopt.sampling.perturbations import draw_perturbations

__all__ = ["draw_perturbations", "hadamard"]
