"""Uncertain models: which scenarios are solved, and how their values combine."""
