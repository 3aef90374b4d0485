"""Uncertain models: which scenarios are solved, and how their values combine."""

from aml_enopt.scenarios.sources import RandomScenarios, StratifiedScenarios

__all__ = ["RandomScenarios", "StratifiedScenarios"]
