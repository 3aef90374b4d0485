"""The optimisers, one a module. `registry` finds them by name."""
