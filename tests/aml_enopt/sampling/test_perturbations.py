import itertools

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from scipy.stats import qmc

from aml_enopt.sampling import draw_perturbations, hadamard
from aml_enopt.sampling.covariance import Covariance
from aml_enopt.sampling.samplers import SAMPLERS

RANDOM = ["gaussian", "uniform", "sobol", "lhs"]
DESIGNS = ["ue-m1", "ue-m2", "ue-m3"]


def off_diagonal_squares(gram):
    return np.sum(gram**2) - np.sum(np.diag(gram) ** 2)


@pytest.mark.parametrize("sampler", RANDOM)
def test_rows_have_the_requested_covariance(sampler):
    sigma = np.array([1.0, 2.0, 3.0, 0.5, 0.5, 0.5])
    rows = draw_perturbations(20_000, 6, sampler=sampler, sigma=sigma, correlation=0.8, series=2, seed=0)
    block = scipy.linalg.toeplitz(0.8 ** np.arange(3))
    assert_allclose(rows.mean(axis=0) / sigma, 0, atol=0.03)
    assert_allclose(np.cov((rows / sigma).T), scipy.linalg.block_diag(block, block), atol=0.04)


def test_covariance_products_match_the_dense_matrix():
    sigma = np.linspace(0.5, 2, 8)
    block = scipy.linalg.toeplitz((-0.6) ** np.arange(4))
    dense = sigma[:, None] * scipy.linalg.block_diag(block, block) * sigma
    covariance = Covariance.of_series(8, sigma, -0.6, series=2)
    assert_allclose(covariance.times(np.eye(8)), dense, atol=1e-12)
    assert_allclose(covariance.solve(dense), np.eye(8), atol=1e-12)


@pytest.mark.parametrize("sampler", ["lhs", "sobol"])
def test_stratified_samplers_put_one_point_in_each_slice(sampler):
    unit = draw_perturbations(32, 7, sampler=sampler, seed=1) / np.sqrt(12) + 0.5
    assert np.array_equal(np.sort(np.floor(32 * unit), axis=0), np.tile(np.arange(32), (7, 1)).T)


def test_sobol_fills_space_more_evenly_than_uniform():
    def discrepancy(sampler):
        return qmc.discrepancy(draw_perturbations(100, 3, sampler=sampler, seed=2) / np.sqrt(12) + 0.5)

    assert discrepancy("sobol") < discrepancy("uniform") / 5


@pytest.mark.parametrize("sampler", DESIGNS)
@pytest.mark.parametrize("dimension", [20, 21, 22, 23, 320])
@pytest.mark.parametrize("count", [2, 7, 10, 19])
def test_ue_designs_reach_the_lower_bound_for_every_remainder(sampler, dimension, count):
    design = draw_perturbations(count, dimension, sampler=sampler, seed=3)
    assert np.all(np.abs(design) == 1)
    # Products of rows of odd length are odd. At remainder 2, no three rows are mutually orthogonal, so
    # the rows fall into two classes within which products are at least 2.
    halves = (count // 2, count - count // 2)
    odd = count * (count - 1)
    bound = [0, odd, 4 * sum(half * (half - 1) for half in halves), odd][dimension % 4]
    assert off_diagonal_squares(design @ design.T) == bound


@pytest.mark.parametrize("dimension", [4, 5, 6, 7])
def test_no_design_of_three_rows_has_smaller_ue(dimension):
    rows = np.array(list(itertools.product([-1, 1], repeat=dimension)))
    designs = (np.array([rows[0], a, b]) for a, b in itertools.combinations(rows, 2))
    ours = draw_perturbations(3, dimension, sampler="ue-m1", seed=0)
    assert off_diagonal_squares(ours.T @ ours) == min(off_diagonal_squares(d.T @ d) for d in designs)


def test_variants_differ_in_how_they_pick_rows():
    def draws(sampler):
        return [draw_perturbations(5, 24, sampler=sampler, seed=seed) for seed in range(20)]

    def has_ones(design):
        return bool(np.all(design == 1, axis=1).any())

    assert not all(map(has_ones, draws("ue-m1")))
    assert all(map(has_ones, draws("ue-m2")))
    assert len({design.tobytes() for design in draws("ue-m2")}) > 10
    assert all(np.array_equal(design, hadamard(24)[:5]) for design in draws("ue-m3"))


@pytest.mark.parametrize("dimension", [91, 92, 93, 94])
def test_a_missing_hadamard_order_gives_a_nearly_orthogonal_design(dimension):
    design = draw_perturbations(40, dimension, sampler="ue-m2", seed=0)
    assert np.abs(design @ design.T - dimension * np.eye(40)).max() <= 96 - dimension
    assert np.linalg.matrix_rank(design) == 40


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_centring_mirroring_and_seeds(sampler):
    def draw(**options):
        return draw_perturbations(6, 9, sampler=sampler, correlation=0.5, seed=4, **options)

    assert_allclose(draw(centre=True).sum(axis=0), 0, atol=1e-12)
    assert np.array_equal(draw(mirror=True)[::2], -draw(mirror=True)[1::2])
    assert np.array_equal(draw(), draw())


@pytest.mark.parametrize(
    ("count", "options", "cause"),
    [
        (4, {"sampler": "halton"}, "Unknown sampler 'halton'.*gaussian"),
        (0, {}, "at least 1"),
        (2.5, {}, "whole number"),
        (1, {"centre": True}, "centring needs at least 2"),
        (3, {"mirror": True}, "even number"),
        (5, {"sampler": "ue-m2"}, "at most 4 perturbations of 6 controls"),
        (4, {"correlation": 1.0}, "strictly between"),
        (4, {"sigma": -1.0}, "sigma must be"),
        (4, {"sigma": [1.0, 2.0]}, "sigma must be"),
        (4, {"series": 4}, "do not split into 4 series"),
    ],
)
def test_bad_input_is_refused(count, options, cause):
    with pytest.raises(ValueError, match=cause):
        draw_perturbations(count, 6, **options)
