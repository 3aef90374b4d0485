"""Each formula against its equation in Raanes et al. (2023), written with dense inverses."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from aml_enopt.gradients import formulas

rng = np.random.default_rng(0)
OFFSETS, VALUES = rng.standard_normal((12, 3)), rng.standard_normal(12)
GROUPS, GROUP_VALUES = OFFSETS.reshape(4, 3, 3), VALUES.reshape(4, 3)


def covariances(offsets, values):
    joint = np.cov(np.column_stack([values, offsets]).T)
    return joint[0, 1:], joint[1:, 1:]


@pytest.mark.parametrize("count", [2, 3, 12])
def test_lls_is_cross_covariance_over_covariance(count):
    offsets, values = OFFSETS[:count], VALUES[:count]
    cross, covariance = covariances(offsets, values)
    assert_allclose(formulas.lls(offsets, values), cross @ np.linalg.pinv(covariance, 1e-10))
    assert_allclose(formulas.lls(offsets, values, formulas.cross_covariance), cross)


def test_tikhonov_solves_the_ridge_equations():
    ridge = (0.3 * np.linalg.norm(OFFSETS, 2)) ** 2
    expected = np.linalg.solve(OFFSETS.T @ OFFSETS + ridge * np.eye(3), OFFSETS.T @ VALUES)
    assert_allclose(formulas.regression(OFFSETS, VALUES, regularisation=0.3), expected)


def test_truncation_drops_the_small_singular_values():
    rows = OFFSETS * [1, 1, 1e-3]
    found = formulas.regression(rows, VALUES, regularisation=0.01, inverse="truncated")
    assert_allclose(found, np.linalg.pinv(rows, 0.01) @ VALUES)
    assert abs(found[2]) < 1e-3 * abs(formulas.regression(rows, VALUES)[2])


def test_the_grouped_formulas():
    crosses, owns = zip(*map(covariances, GROUPS, GROUP_VALUES), strict=True)
    each = [cross @ np.linalg.pinv(own, 1e-10) for cross, own in zip(crosses, owns, strict=True)]
    assert_allclose(formulas.average_lls(GROUPS, GROUP_VALUES), np.mean(each, axis=0))
    assert_allclose(
        formulas.generalised_stosag(GROUPS, GROUP_VALUES), np.linalg.solve(sum(owns), sum(crosses))
    )
    assert_allclose(
        formulas.hybrid(GROUPS, GROUP_VALUES), np.linalg.solve(np.cov(OFFSETS.T), sum(crosses) / 4)
    )


@pytest.mark.parametrize("fit", [formulas.regression, formulas.cross_covariance])
def test_two_sided_is_generalised_stosag_with_two_points(fit):
    grouped = formulas.generalised_stosag(OFFSETS.reshape(6, 2, 3), VALUES.reshape(6, 2), fit)
    assert_allclose(formulas.two_sided(OFFSETS, VALUES, fit), grouped)


def test_decorrelating_keeps_means_and_variances():
    changed = formulas.decorrelate(OFFSETS, VALUES)
    assert_allclose(covariances(changed, VALUES)[0], 0, atol=1e-14)
    assert_allclose(changed.mean(axis=0), OFFSETS.mean(axis=0))
    assert_allclose(changed.std(axis=0), OFFSETS.std(axis=0))
    assert_allclose(formulas.decorrelate(OFFSETS, np.full(12, 0.1)), OFFSETS)


@pytest.mark.parametrize("formula", [formulas.lls, formulas.simplex, formulas.two_sided])
@pytest.mark.parametrize("fit", [formulas.cross_covariance, partial(formulas.regression, regularisation=0.2)])
def test_a_failed_row_is_as_if_never_drawn(formula, fit):
    values = np.append([np.nan, np.nan], VALUES[2:])
    assert_allclose(formula(OFFSETS, values, fit), formula(OFFSETS[2:], VALUES[2:], fit))
    assert not formula(OFFSETS, np.full(12, np.nan), fit).any()


@pytest.mark.parametrize("formula", [formulas.average_lls, formulas.generalised_stosag, formulas.hybrid])
def test_a_failed_scenario_is_as_if_never_drawn(formula):
    values = np.vstack([np.full(3, np.nan), GROUP_VALUES[1:]])
    assert_allclose(formula(GROUPS, values), formula(GROUPS[1:], GROUP_VALUES[1:]))


def test_leading_axes_are_batches():
    strengths = [0.0, 0.1, 0.5]
    fit = partial(formulas.regression, regularisation=np.array(strengths)[:, None])
    batch = formulas.lls(GROUPS, GROUP_VALUES, fit)
    for row, strength in zip(batch, strengths, strict=True):
        single = partial(formulas.regression, regularisation=strength)
        assert_allclose(row, [formulas.lls(u, j, single) for u, j in zip(GROUPS, GROUP_VALUES, strict=True)])
