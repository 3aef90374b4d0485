"""The surrogate of `aml-value`, which learns from values of the objective alone."""
