import numpy as np
import pytest
from scipy.optimize import curve_fit, leastsq

from pde_models import ProblemError, load_problem
from pde_models.posing.sensitivities import derivative

EVERY_5_S = np.arange(0, 601, 5.0)
AS_DATA = {
    "measurement": None,
    "data": {"logged": {"file": "log.csv", "column": "T"}},
    "objective": {"running": "(probe - logged)^2"},
}
TIMES = np.linspace(0, 1, 41)
LOGGED = 2 * np.exp(-1.5 * TIMES) + 0.01 * np.random.default_rng(0).standard_normal(len(TIMES))


@pytest.fixture
def decay(small, tmp_path):
    np.savetxt(tmp_path / "log.csv", np.c_[TIMES, LOGGED], delimiter=",", header="t,u", comments="")

    def fit(rate, names, upper=10):
        problem = small(
            time={"end": 1, "steps": 40},
            measurement={"of": "probe", "file": tmp_path / "log.csv", "column": "u"},
            equation={"diffusion": "k" if "k" in names else 1, "reaction": f"({rate}) * u", "initial": "a"},
            control=None,
            parameter=[{"name": name, "lower": 0.1, "upper": upper, "start": 1} for name in names],
            sensor=[{"name": "probe", "at": [0.5]}],
            objective=None,
        )
        return problem.calibration(problem.optimum().x)

    return fit


def test_standard_errors_and_correlations_are_those_of_scipys_curve_fit(decay):
    values, covariance = curve_fit(lambda t, a, b: a * np.exp(-b * t), TIMES, LOGGED)
    found, errors = decay("b", "ab"), np.sqrt(np.diag(covariance))
    assert found.values == pytest.approx(values, abs=errors.min() / 2)
    assert found.standard_errors == pytest.approx(errors, rel=0.01)
    assert found.correlations == pytest.approx(covariance / np.outer(errors, errors), abs=0.005)
    assert (found.warnings, found.observations, found.solves) == ([], 41, 5)


@pytest.mark.parametrize(
    ("rate", "names", "determined", "cause"),
    [
        ("b * c", "abc", (True, False, False), "a change of 'c' makes up for it"),
        ("b + c^2", "abc", (True, False, False), "a change of 'c' makes up for it"),
        ("b", "abk", (True, True, False), "no sensor responds to it"),
    ],
)
def test_parameters_that_the_data_do_not_determine_are_named(decay, rate, names, determined, cause):
    found = decay(rate, names)
    assert found.is_determined == determined
    assert cause in found.warnings[0]
    assert found.standard_errors[0] == pytest.approx(decay("b", "ab").standard_errors[0], rel=0.03)


def test_rounding_that_grows_with_a_parameter_is_no_response_to_it():
    def residuals(k):
        return np.full(3, 0.01 + 1e-12 * (k - 1) + 1e-13 * abs(k - 1))

    assert not derivative(residuals, 1.0, residuals(1.0), (0.1, 10), 1.0, 3).any()


def test_a_parameter_on_its_bound_is_named(decay):
    assert "'a' ends on its bound 1.9" in decay("b", "ab", upper=1.9).warnings[0]


def test_the_wall_gives_back_what_its_data_were_made_with():
    problem = load_problem("wall")
    found = problem.calibration(problem.optimum().x)
    assert found.values == pytest.approx([0.8, 0.25, 12], rel=5e-4)
    assert found.warnings == []


def test_a_control_problem_is_no_calibration():
    problem = load_problem("rod")
    assert not problem.is_calibration
    with pytest.raises(ProblemError, match="a calibration needs"):
        problem.calibration(problem.x0)


def noise(count, size):
    return size * np.random.default_rng(0).standard_normal(count)


def by_rate(times, k=0.01, air=20):
    """The derivative of the cooling curve by k."""
    return -(90 - air) * times * np.exp(-k * times)


def fitted(problem):
    return problem.calibration(problem.optimum().x)


def test_the_drying_slab_gives_back_what_its_readings_were_made_with():
    problem, truth = load_problem("drying"), np.array([4e-10, 30, 5e-7])

    def residuals(factors):
        x, cases = truth * factors, map(problem.at, problem.experiments)
        return np.hstack([case.residuals(x, case.simulate([x], states=True)[0][1]) for case in cases])

    found = problem.calibration(truth * leastsq(residuals, np.ones(3), epsfcn=1e-10, ftol=1e-4)[0])
    assert np.all(np.abs(found.values - truth) < 3 * found.standard_errors)
    assert (found.warnings, problem.warnings(found.values)) == ([], [])
    assert (found.observations, found.solves) == (33, 2 * 7)
    assert not problem.at("hot").calibration(found.values).is_determined[1]


def test_experiments_pool_their_information_and_count_a_prior_once(cooling, cooled, write_log):
    write_log("time,T,hot", EVERY_5_S, cooled(EVERY_5_S), cooled(EVERY_5_S, air=80))
    problem = cooling(
        measurement=[
            {"of": "probe", "file": "log.csv", "column": "T", "sigma": 2},
            {"of": "probe", "file": "log.csv", "column": "hot", "sigma": 0.3, "experiment": "hot"},
        ],
        experiment={"hot": {"constants": {"air": 80}}},
        objective={"terminal": "((k - 0.01) / 1e-4)^2 / 2"},
    )
    information = np.sum((by_rate(EVERY_5_S) / 2) ** 2 + (by_rate(EVERY_5_S, air=80) / 0.3) ** 2) + 1e8
    found = fitted(problem)
    assert found.standard_errors == pytest.approx([information**-0.5], rel=2e-3)
    assert [series.name for series in found.residuals] == ["default: probe", "hot: probe"]


def test_an_input_that_is_fitted_too_widens_the_error(cooling, cooled, write_log):
    write_log("time,T", EVERY_5_S, cooled(EVERY_5_S, air=30))
    found = fitted(
        cooling(
            {"sigma": 0.2},
            equation={"diffusion": 1, "reaction": "k * (u - air)", "initial": 90, "source": "heat"},
            control=[{"name": "heat", "steps": 1, "hold": True}],
        )
    )
    # With the heat q, the body tends to air + q / k.
    by_final_temperature = 1 - np.exp(-0.01 * EVERY_5_S)
    jacobian = np.c_[by_rate(EVERY_5_S, air=30), by_final_temperature] / 0.2
    assert found.standard_errors == pytest.approx(
        [np.linalg.inv(jacobian.T @ jacobian)[0, 0] ** 0.5], rel=2e-3
    )


def test_an_equality_ties_two_parameters_together(cooling, cooled, write_log):
    write_log("time,T", EVERY_5_S, cooled(EVERY_5_S))
    tables = {
        "equation": {"diffusion": 1, "reaction": "(a + b) * (u - air)", "initial": 90},
        "parameter": [{"name": name, "lower": 1e-3, "upper": 0.1} for name in "ab"],
    }
    tied = cooling({"sigma": 0.2}, **tables, constraint=[{"of": "3 * a - b", "lower": 0, "upper": 0}])
    found, of_the_sum = tied.calibration([0.0025, 0.0075]), 0.2 / np.linalg.norm(by_rate(EVERY_5_S))
    assert found.standard_errors == pytest.approx(of_the_sum * np.array([1, 3]) / 4, rel=2e-3)
    assert found.warnings == []
    limited = cooling({"sigma": 0.2}, **tables, constraint=[{"of": "a", "upper": 0.0025, "name": "cap"}])
    assert any("'cap' holds the fit back" in text for text in limited.calibration([0.0025, 0.0075]).warnings)


@pytest.mark.parametrize("offset", [0, 1e-15, 1e-7])
def test_the_errors_depend_neither_on_far_bounds_nor_on_a_value_near_zero(cooling, cooled, write_log, offset):
    write_log("time,T", EVERY_5_S, cooled(EVERY_5_S))
    parameters = [{"name": "k", "lower": 0, "upper": 1e9}, {"name": "offset", "lower": -1e9, "upper": 1e9}]
    found = cooling({"of": "probe + offset", "sigma": 1}, parameter=parameters).calibration([0.01, offset])
    jacobian = np.c_[by_rate(EVERY_5_S), np.ones(121)]
    assert found.standard_errors == pytest.approx(
        np.diag(np.linalg.inv(jacobian.T @ jacobian)) ** 0.5, rel=0.01
    )


def test_a_fit_to_data_has_the_error_of_its_own_weights(cooling, cooled, write_log):
    times = np.r_[np.arange(0, 100, 0.5), np.arange(100, 601, 10.0)]
    errors = noise(len(times), 1)
    write_log("time,T", times, cooled(times) + errors)
    weights = np.gradient(times) * np.r_[0.5, np.ones(len(times) - 2), 0.5]
    gain = weights * by_rate(times) / np.sum(weights * by_rate(times) ** 2)
    found = cooling(**AS_DATA).calibration([0.01])
    assert found.standard_errors == pytest.approx([np.linalg.norm(gain) * errors.std()], rel=0.02)


def test_a_fit_to_sparse_data_is_told_of_its_bias_and_the_cure(cooling, cooled, write_log):
    write_log("time,T", times := [0, 60, 120, 300, 600], cooled(times))
    problem = cooling(**AS_DATA)
    found = fitted(problem)
    assert found.values[0] < 0.0095
    for warnings in (found.warnings, problem.warnings(), problem.warnings(found.values)):
        assert any("log.csv" in text and "biased" in text and "[[measurement]]" in text for text in warnings)


@pytest.mark.parametrize(
    ("errors", "tables", "cause"),
    [
        (np.convolve(noise(130, 0.1), np.ones(10), "valid"), {}, "the residuals are correlated"),
        (noise(121, 0.05) + 2 * (np.arange(121) == 3), {}, "log.csv, line 5: the misfit is far above"),
        (noise(121, 0.2), {"logged": {"sigma": 0.05}}, "times as large as sigma"),
        (noise(121, 0.2), {"objective": {"terminal": "((k - 0.02) / 1e-3)^2"}}, "as a prior it is missed"),
        (noise(121, 0.05), {"objective": {"terminal": "((k - 0.01) / 1e-4)^2"}}, "mostly from a prior"),
        (noise(121, 0.2), {"objective": {"terminal": "abs(k)"}}, "no sum of squares"),
        (noise(121, 0.2), {"time": {"end": 600, "steps": 10}}, "Take more time steps"),
    ],
)
def test_what_the_errors_assume_is_checked(cooling, cooled, write_log, errors, tables, cause):
    write_log("time,T", EVERY_5_S, cooled(EVERY_5_S) + errors)
    assert any(cause in text for text in fitted(cooling(**tables)).warnings)


def test_values_short_of_the_best_fit_are_named(cooling, cooled, write_log):
    write_log("time,T", EVERY_5_S, cooled(EVERY_5_S) + noise(121, 0.2))
    assert "not yet the best fit" in cooling().calibration([0.0102]).warnings[0]


def test_as_many_readings_as_parameters_need_a_sigma(cooling, cooled, write_log):
    write_log("time,T", [100], cooled([100]))
    assert "too few readings" in fitted(cooling()).warnings[0]
    assert fitted(cooling({"sigma": 1})).standard_errors == pytest.approx([-1 / by_rate(100)], rel=1e-3)
