"""The command line: the one place where the optimisers and the PDE models meet."""
