"""Scenario reduction by forward selection (Heitsch and Römisch 2003)."""

import numpy as np

from aml_enopt.core.arrays import Array
from aml_enopt.scenarios.base import Sample


def representatives(sample: Sample, features: Array, count: int) -> Sample:
    """`count` scenarios, each with the weight of all that lie nearest to it.

    They are chosen one by one, for the least mean distance from a scenario to its representative.
    `features` has a row for each scenario. Where those do not tell scenarios apart, a fixed shuffle decides:
    the list may be sorted by a parameter, and a resumed run must choose as it did before.
    """
    products = features @ features.T
    squares = products.diagonal()
    distances = np.sqrt(np.maximum(squares[:, None] + squares - 2 * products, 0.0))
    candidates, chosen = list(np.random.default_rng(0).permutation(len(features))), []
    to_nearest = np.full(len(features), np.inf)
    for _ in range(count):
        mean_distances = np.minimum(distances[candidates], to_nearest) @ sample.weights
        chosen.append(candidates.pop(int(mean_distances.argmin())))
        to_nearest = np.minimum(to_nearest, distances[chosen[-1]])
    chosen.sort()
    is_nearest = distances[chosen] == to_nearest
    return Sample(
        tuple(sample.keys[i] for i in chosen), is_nearest @ (sample.weights / is_nearest.sum(axis=0))
    )
