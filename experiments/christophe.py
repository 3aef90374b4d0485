"""Tables 1 and 2 of Christophe, Decock, Liu and Teytaud (2015): pairing and strata in a noisy search.

A self-adaptive (μ/μ, λ) evolution strategy minimises ‖x‖² + α w′ + 20 (1 − α) w″·x with 10,000
evaluations. Each cell is the mean of log ‖x‖² / log 10,000, so lower is better. The paper repeats each
cell 9,999 times. It gives neither start, first step size nor learning rate: here they are a unit
vector, --first-step and 1/√(2d). A generation that the budget does not cover is not run.
"""

import argparse
import itertools
from pathlib import Path

import numpy as np

from aml_enopt.scenarios import RandomScenarios, StratifiedScenarios

BUDGET = 10_000
ALPHAS = np.array([0.0, 0.4, 0.8, 1.0])
BETAS = (1.0, 1.16, 1.35, 1.57, 1.82, 2.12, 2.46)
CASES = ("continuous", "discrete", "stratified")
CORNERS = np.array(list(itertools.product([-1.0, 1.0], repeat=2)))


def draw_noise(case, dimension, strata, rng):
    """A row (w′, w″) for each entry of `strata`. A stratum fixes the first two components of w″."""
    if case == "continuous":
        return rng.standard_normal((len(strata), 1 + dimension))
    noise = rng.integers(2, size=(len(strata), 1 + dimension)).astype(float)
    noise[:, 1:] = 2 * noise[:, 1:] - 1
    if case == "stratified":
        noise[:, 1:3] = CORNERS[strata]
    return noise


def make_source(case, dimension):
    draws = [lambda rng, s=stratum: draw_noise(case, dimension, [s], rng)[0] for stratum in range(4)]
    return StratifiedScenarios(draws, [0.25] * 4, 4) if case == "stratified" else RandomScenarios(draws[0], 1)


def mean_noise(source, case, dimension, members, resamplings, beta, rng):
    """Each member's weighted mean of w over its scenarios, which is all that the objective depends on."""
    keys, weights = source.pair(members, max(resamplings, source.size), rng, pairing=beta)
    distinct, places = np.unique(keys, return_inverse=True)
    # Drawing a generation's scenarios at once is far quicker than `source.scenario` key by key.
    return weights @ draw_noise(case, dimension, distinct % 4, rng)[places.reshape(keys.shape)]


def search(source, case, dimension, beta, first_step, rng):
    """Run the strategy for all α at once, on the same random numbers, and return their scores."""
    offspring = 8 * dimension**2
    parents = min(2 * dimension, offspring // 4)
    alphas, each = ALPHAS[:, None], np.arange(len(ALPHAS))[:, None]
    x, sigma = np.tile(np.eye(dimension)[0], (len(ALPHAS), 1)), np.full(len(ALPHAS), first_step)
    spent = 0
    for generation in itertools.count(1):
        resamplings = generation**dimension
        spent += offspring * max(resamplings, source.size)
        if spent > BUDGET:
            break
        sigmas = sigma[:, None] * np.exp(rng.standard_normal(offspring) / np.sqrt(2 * dimension))
        points = x[:, None] + sigmas[..., None] * rng.standard_normal((offspring, dimension))
        noise = mean_noise(source, case, dimension, offspring, resamplings, beta, rng)
        values = np.sum(points**2 + 20 * (1 - alphas[..., None]) * noise[:, 1:] * points, axis=2)
        best = np.argsort(values + alphas * noise[:, 0], axis=1)[:, :parents]
        x, sigma = points[each, best].mean(axis=1), np.exp(np.log(sigmas[each, best]).mean(axis=1))
    return np.log(np.sum(x**2, axis=1)) / np.log(BUDGET)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repetitions", type=int, default=200)
    parser.add_argument("--dimensions", type=int, nargs="+", default=[2, 3])
    parser.add_argument("--first-step", type=float, default=1.0)
    parser.add_argument("--out", type=Path, default=Path("runs/christophe"))
    arguments = parser.parse_args()

    rng = np.random.default_rng(0)
    lines = ["| Noise | d | α | " + " | ".join(f"β = {beta}" for beta in BETAS) + " | ± |", "|---" * 11 + "|"]
    for case, dimension in itertools.product(CASES, arguments.dimensions):
        source = make_source(case, dimension)
        scores = np.array(
            [
                [
                    search(source, case, dimension, beta, arguments.first_step, rng)
                    for _ in range(arguments.repetitions)
                ]
                for beta in BETAS
            ]
        )
        for alpha, own in zip(ALPHAS, scores.transpose(2, 0, 1), strict=True):
            error = own.std(axis=1).max() / np.sqrt(arguments.repetitions)
            cells = " | ".join(f"{mean:.3f}" for mean in [*own.mean(axis=1), error])
            lines.append(f"| {case} | {dimension} | {alpha:g} | {cells} |")
    arguments.out.mkdir(parents=True, exist_ok=True)
    (arguments.out / "tables.md").write_text("\n".join(lines) + "\n", encoding="utf-8")
    print("\n".join(lines))


if __name__ == "__main__":
    main()
