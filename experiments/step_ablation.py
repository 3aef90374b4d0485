"""Which parts of aml-state earn their keep? Each is switched off in turn, and all else stays.

A cell has the digits of the gap, −log₁₀ of it up to 4, as a mean over the solves of the budget and over
the seeds. More is better. One variant lets a network learn the nonlinear part of the time step.
"""

import argparse
import math
from contextlib import nullcontext
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import quick_mode
import torch
from simulators import CATALOGUE, load

from aml_enopt import minimize
from aml_enopt.comparison.gaps import relative_gap
from aml_enopt.search import constants as loop
from aml_enopt.surrogates.state import constants as model
from aml_enopt.surrogates.state import stepping
from aml_enopt.surrogates.state.time_step import PosteriorStep

CASES = ("park_ramirez", "waterflood", "relief", "pulse", "ponds", "pumps")
DIGITS = 4
WIDTH, ITERATIONS, DECAY = 32, 200, 1e-5


class NetworkStep(PosteriorStep):
    """The linear Gaussian process, fitted to what a tanh network leaves of the rates."""

    def __init__(self, values, examples, ridge):
        self._inner, self._at_centre, self._outer = trained(examples, np.random.default_rng(0))
        learned = [self._network(step, changes) for step, changes in enumerate(examples.changes)]
        super().__init__(values, replace(examples, rates=examples.rates - learned), ridge)

    def __call__(self, step, change):
        return super().__call__(step, change) + self._network(step, change)

    def pull_back(self, step, change, cotangents=None):
        slopes = 1 - np.tanh(self._at_centre[step] + change @ self._inner) ** 2
        outer = self._outer if cotangents is None else self._outer @ cotangents
        return super().pull_back(step, change, cotangents) + (self._inner * slopes) @ outer

    def _network(self, step, change):
        centre = self._at_centre[step]
        return (np.tanh(centre + change @ self._inner) - np.tanh(centre)) @ self._outer


def trained(examples, rng):
    """One hidden layer beside a linear map, on differences from the centre that are divided by their size."""
    centre = torch.tensor(
        np.column_stack([examples.centre, examples.clock[:, 0], np.ones(len(examples.clock))])
    )
    changes, rates = torch.tensor(examples.changes), torch.tensor(examples.rates)
    features, outputs = changes.shape[2], rates.shape[2]
    sizes = rates.square().sum(2).mean(0).sqrt()[:, None]
    unit = float((sizes[:, 0] / changes.square().sum(2).mean(0).sqrt()).median())
    shapes = [(features + 2, WIDTH), (WIDTH, outputs), (features, outputs)]
    inner, outer, linear = weights = [
        torch.tensor(spread * rng.standard_normal(shape), requires_grad=True)
        for spread, shape in zip((1.0, 0.01, 0.0), shapes, strict=True)
    ]
    optimiser = torch.optim.LBFGS(
        weights, max_iter=ITERATIONS, history_size=10, line_search_fn="strong_wolfe"
    )

    def loss():
        optimiser.zero_grad()
        at_centre = (centre @ inner)[:, None]
        hidden = torch.tanh(at_centre + changes @ inner[:features]) - torch.tanh(at_centre)
        misses = (unit * (hidden @ outer + changes @ linear) - rates) / sizes
        value = (misses.square().sum(2).mean() + DECAY * sum(layer.square().sum() for layer in weights)).log()
        value.backward()
        return value

    optimiser.step(loss)
    return [layer.detach().numpy() for layer in (inner[:features], centre @ inner, unit * outer)]


# For each variant, what to replace, and by what.
VARIANTS = {
    "whole": None,
    "linear": None,
    "network": (stepping, "PosteriorStep", NetworkStep),
    "no-outliers": (model, "OUTLIER_PASSES", 0),
    "no-moving-mode": (model, "FRONT_ERROR", math.inf),
    "no-stability-test": (model, "STEEPEST_ROLL_OUT", math.inf),
    "no-saturation": (model, "SATURATED_SOLVES", math.inf),
    "no-probes": (model, "POOR_STEPS_BEFORE_PROBE", math.inf),
    "random-probes": (model, "PROBE_CANDIDATES", 1),
    "no-halving": (loop, "MOST_HALVINGS", 0),
}


def mean_digits(case, variant, seed, budget):
    def gap(value):
        return relative_gap(value, start, case.optimum)

    start = case.simulator(case.x0)
    with patch.object(*VARIANTS[variant]) if VARIANTS[variant] else nullcontext():
        result = minimize(
            case.simulator,
            **case.arguments,
            seed=seed,
            max_evaluations=budget,
            options={"nonlinear": variant not in ("linear", "network")},
            callback=lambda so_far: bool(gap(so_far.fun) <= 10**-DIGITS),
        )
    gaps = np.ones(budget)
    for solves, value in result.improvements:
        gaps[solves - 1 :] = np.clip(gap(value), 10**-DIGITS, 1)
    return -np.log10(gaps).mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CATALOGUE, default=CASES)
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=list(VARIANTS))
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--budget", type=int, default=24, help="most solves in one run")
    arguments = quick_mode.parse(parser, only=["catalyst"], variants=["whole", "network"], budget=7)
    cases, seeds = [load(name) for name in arguments.only], range(arguments.seeds)
    print(f"| Variant | {' | '.join(f'`{name}`' for name in arguments.only)} | Mean |")
    print("|---" * (len(cases) + 2) + "|")
    for variant in arguments.variants:
        digits = [
            np.mean([mean_digits(case, variant, seed, arguments.budget) for seed in seeds]) for case in cases
        ]
        print(
            f"| `{variant}` | {' | '.join(f'{cell:.2f}' for cell in [*digits, np.mean(digits)])} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
