"""The one path from a method to the objective: counting, bounds, budget, failures and workers."""
