"""The surrogate of `aml-state`: the time step, learned from differences of trajectories."""
