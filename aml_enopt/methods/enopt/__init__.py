"""The method `enopt`, whose sampler, gradient estimator and scenario handling are chosen by name."""

from aml_enopt.methods.enopt.method import METHOD

__all__ = ["METHOD"]
