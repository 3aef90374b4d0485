"""Other people's optimisers, run through our evaluator so that their solves count the same."""
