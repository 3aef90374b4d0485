"""Turns results into JSON, CSV, figures and pages. It solves nothing and knows no PDE."""
