"""Learned models of the objective, their trainer, and the trust-region loop that checks them."""
