"""The parts of the learned time step, against closed forms and differences."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from aml_enopt import Trajectory
from aml_enopt.core.layout import Block, Layout
from aml_enopt.surrogates.state import constants, kernel
from aml_enopt.surrogates.state.alignment import Alignment
from aml_enopt.surrogates.state.coordinates import Compression
from aml_enopt.surrogates.state.examples import Differences, Examples
from aml_enopt.surrogates.state.grid import TimeGrid
from aml_enopt.surrogates.state.hyperparameters import HyperparameterFit
from aml_enopt.surrogates.state.inputs import StepInputs
from aml_enopt.surrogates.state.outliers import outlier_noise
from aml_enopt.surrogates.state.roll_out import DirectModel
from aml_enopt.surrogates.state.saturation import room_to_saturate
from aml_enopt.surrogates.state.stepping import StepLearner
from aml_enopt.surrogates.state.table import StateTable

HELD = Alignment(hold=True)
STEPS = 15
GRID = TimeGrid(np.linspace(0, 1, STEPS + 1) ** 1.3, known=True)
LAYOUT = Layout(
    (Block("q", slice(0, STEPS), GRID.times[:-1], hold=True), Block("k", slice(STEPS, STEPS + 1))),
    (STEPS + 1,),
)


def pendulum(x):
    rows = [np.array([1 + x[-1], 0.0])]
    for push, length in zip(x[:-1], 3 * np.diff(GRID.times), strict=True):
        angle, speed = rows[-1]
        rows.append(rows[-1] + length * np.array([speed, push - np.sin(2 * angle)]))
    return np.array(rows)


def differences(simulator, count, size, seed=0):
    steps = size * np.random.default_rng(seed).standard_normal((count, STEPS + 1))
    centre = np.zeros(STEPS + 1)
    changes = np.stack([simulator(step) - simulator(centre) for step in steps], axis=1)
    return Differences(centre, simulator(centre), steps, changes, singles=2)


def learned(solves, *, nonlinear=True):
    learner = StepLearner(LAYOUT, StateTable(GRID, STEPS + 1), [HELD], solves, allow_nonlinear=nonlinear)
    return learner.fit(solves, np.random.default_rng(0), tune=True)


def examples_of(solves):
    return Examples.of(solves, StepInputs(LAYOUT, GRID.times, HELD), GRID.lengths, LAYOUT)


@pytest.mark.parametrize("kind", ["stepped", "direct"])
def test_the_derivatives_are_those_of_the_prediction(kind):
    solves, rng = differences(pendulum, 6, 0.3), np.random.default_rng(1)
    model = learned(solves) if kind == "stepped" else DirectModel(solves, LAYOUT)
    step, cotangent = 0.2 * rng.standard_normal(STEPS + 1), rng.standard_normal((STEPS + 1, 2))
    moves = 1e-3 * np.eye(STEPS + 1)
    central = np.array([model(step + move).change - model(step - move).change for move in moves]) / 2e-3
    assert model(step).jacobian() == pytest.approx(central, abs=1e-4)
    assert model(step).pull_back(cotangent) == pytest.approx(np.tensordot(central, cotangent, 2), abs=1e-3)


def test_an_unseen_solve_is_predicted_better_with_the_nonlinear_part():
    solves, step = differences(pendulum, 10, 0.3), 0.3 * np.random.default_rng(2).standard_normal(STEPS + 1)
    step[-1] = 0.2
    truth = pendulum(step) - pendulum(0 * step)
    errors = [
        np.linalg.norm(learned(solves, nonlinear=on)(step).change - truth) / np.linalg.norm(truth)
        for on in (True, False)
    ]
    assert errors[0] < min(0.05, errors[1] / 2)


def test_steps_that_the_shared_part_leaves_out_are_still_predicted(monkeypatch):
    monkeypatch.setattr(constants, "SHARED_EXAMPLES", (120, 8))
    solves, step = differences(pendulum, 12, 0.1), 0.1 * np.random.default_rng(2).standard_normal(STEPS + 1)
    truth = pendulum(step) - pendulum(0 * step)
    assert np.linalg.norm(learned(solves)(step).change - truth) < 0.1 * np.linalg.norm(truth)


def test_the_likelihoods_gradient_is_that_of_its_value():
    examples, rng = examples_of(differences(pendulum, 3, 0.3)), np.random.default_rng(0)
    fit = HyperparameterFit(examples.groups, examples.recalled)
    here, direction = 0.3 * rng.standard_normal((2, fit._effects.size))
    given = examples, torch.tensor(1e-3 * rng.random(3 * STEPS))
    ahead, behind = (fit._misfit(here + sign * 1e-4 * direction, *given)[0] for sign in (1, -1))
    assert fit._misfit(here, *given)[1] @ direction == pytest.approx((ahead - behind) / 2e-4, rel=1e-4)
    assert torch.linalg.eigvalsh(kernel.covariance(fit.values, examples)).min() > 0


def test_the_nonlinear_term_is_the_double_difference_of_the_logarithmic_kernel():
    examples = examples_of(differences(pendulum, 2, 0.3))
    values = HyperparameterFit(examples.groups, examples.recalled).values
    values = values._replace(linear=0 * values.linear)
    centres = kernel.centre_sites(values, examples).numpy()[:, None]
    moved = centres + np.pad(examples.changes * values.inverse_lengths.numpy(), ((0, 0), (0, 0), (0, 2)))

    def logarithmic(left, right):
        return -np.log1p(np.sum((left[:, :, None, None] - right) ** 2, axis=-1) / 2)

    expected = logarithmic(moved, moved) - logarithmic(moved, centres)
    expected -= logarithmic(centres, moved) - logarithmic(centres, centres)
    found = kernel.shared_covariance(values, examples, examples) / values.nonlinear
    assert found.numpy() == pytest.approx(expected, abs=1e-10)


# The time step's posterior is too sure of itself: its ratio is about 4, and from 1 to 15 with the data.
@pytest.mark.parametrize(("kind", "most"), [("stepped", 20), ("direct", 5)])
def test_the_sampled_error_is_of_the_order_of_the_true_miss(kind, most):
    def typical_ratio(solves):
        model = learned(solves) if kind == "stepped" else DirectModel(solves, LAYOUT)
        steps = 0.2 * rng.standard_normal((12, STEPS + 1))
        samples = model.sample(steps, 30, rng)
        truths = np.array([pendulum(step) - pendulum(0 * step) for step in steps])
        misses = np.linalg.norm(samples[:, 0] - truths, axis=(1, 2))
        spreads = np.linalg.norm(samples[:, 1:] - samples[:, :1], axis=(2, 3)).mean(axis=1)
        return np.median(misses / spreads)

    rng = np.random.default_rng(3)
    ratios = [typical_ratio(differences(pendulum, 8, 0.2, seed=seed)) for seed in range(5)]
    assert 0.2 < np.median(ratios) < most


def test_a_corrupted_example_alone_is_taken_for_noise():
    places = np.linspace(0, 3, 40)
    covariance = np.exp(-(np.subtract.outer(places, places) ** 2)) + 1e-6 * np.eye(40)
    values = np.sin(2 * places) + 1e-3 * np.random.default_rng(0).standard_normal(40)
    values[17] += 1
    noise = outlier_noise(covariance, values[:, None])
    fitted = covariance @ np.linalg.solve(covariance + np.diag(noise), values)
    assert noise.argmax() == 17
    assert fitted == pytest.approx(np.sin(2 * places), abs=0.02)


def test_a_spill_cannot_fall_below_zero_and_a_level_is_free():
    levels = np.outer([1.0, 0.9, 1.1, 2.0], np.linspace(0, 1, 6))
    falls, rises = room_to_saturate(
        [np.column_stack([level, np.maximum(level - 1.5, 0)]) for level in levels]
    )
    assert np.isinf(falls[:, 0]).all()
    assert not falls[:, 1].any()
    assert np.isinf(rises).all()
    assert room_to_saturate([level[:, None] for level in levels]) is None


def test_a_steps_inputs_are_the_mean_and_slope_of_the_control():
    times = np.linspace(0, 1, 4)
    layout = Layout((Block("q", slice(0, 4), times, hold=False),), (4,))
    inputs = StepInputs(layout, np.linspace(0, 1, 7), Alignment(hold=False))
    assert inputs(2 * times)[:, 0] == pytest.approx((np.arange(6) + 0.5) / 3)
    assert inputs(2 * times)[:, 1] == pytest.approx(np.full(6, 1 / 6))
    assert inputs.onsets.tolist() == [0, 0, 2, 4]


def test_own_times_are_resampled_there_and_back():
    rng = np.random.default_rng(0)
    times = [np.r_[0, np.sort(rng.random(count)), 1] for count in (40, 55)]
    first, second = (Trajectory(own, np.sin(3 * own)) for own in times)
    grid = TimeGrid.common_to([first, second], Layout((Block("k", slice(0, 1)),), (1,)))
    assert grid.table(second)[:, 0] == pytest.approx(np.sin(3 * grid.times), abs=1e-3)
    assert grid.to_rows_of(first) @ np.sin(3 * grid.times) == pytest.approx(first.values[:, 0], abs=1e-5)


def test_a_small_quantity_in_an_unnamed_table_keeps_its_modes():
    rng = np.random.default_rng(0)

    def table():
        return np.hstack([300 + 50 * rng.random((20, 12)) @ rng.random((12, 90)), rng.random((20, 1)) * 1e-3])

    centre, other = table(), table()
    none = np.zeros(91, bool)
    found = Compression([slice(0, 91)], [], none, none, np.zeros(91), None, 26).fit(
        centre, [other], np.ones(1), rng
    )
    change = other - centre
    assert found.basis(found.of(change))[:, -1] == pytest.approx(change[:, -1], abs=1e-6)
    assert np.abs(found.of(change * (np.arange(91) == 90))).max() > 0.01


def test_the_steps_before_a_late_probe_acts_do_not_pull_the_hyperparameters():
    examples = examples_of(differences(pendulum, 3, 0.3))
    rates, changes = examples.rates.copy(), examples.changes.copy()
    rates[:, 2] = changes[:, 2] = 0.0
    with_idle = replace(examples, rates=rates, changes=changes)
    fit = HyperparameterFit(examples.groups, examples.recalled)
    gradients = [
        fit._misfit(fit._effects, some, torch.zeros(some.rates[..., 0].size))[1]
        for some in (with_idle, examples.subset(slice(None), 2))
    ]
    assert gradients[0] == pytest.approx(gradients[1], abs=1e-4)
