import json
import pickle

import numpy as np
import pytest
from scipy import stats

from pde_models import ProblemError, load_problem


@pytest.fixture
def uncertain(small):
    def make(k, scenarios=None, **tables):
        defaults = {"equation": {"diffusion": 0.1, "source": "k * x", "initial": "twice"}}
        return small(constants={"k": k, "twice": "2 * k"}, scenarios=scenarios, **(defaults | tables))

    return make


def test_a_scenario_is_the_problem_with_its_values_filled_in(uncertain):
    problem = uncertain([1, "1 + 1", 5], {"weights": [2, 1, 1]})
    assert problem.scenarios == ({"k": 1}, {"k": 2}, {"k": 5})
    assert problem.weights.tolist() == [0.5, 0.25, 0.25]
    x = np.linspace(0, 1, 9)
    assert problem(x, problem.scenarios[2]) == problem.at({"k": 5})(x) == uncertain(5)(x)
    assert problem.nominal(x) == uncertain(2.25)(x)
    assert not hasattr(problem.nominal, "scenarios")
    assert json.loads(json.dumps(problem.scenarios)) == list(problem.scenarios)


def test_the_optimum_of_the_mean_is_the_nominal_one_where_uncertainty_only_adds(uncertain):
    problem = uncertain([1, 2, 5], {"weights": [2, 1, 1]})
    best = problem.optimum()
    assert best.x == pytest.approx(problem.nominal.optimum().x, abs=1e-4)
    assert best.fun == pytest.approx(problem.weights @ [problem(best.x, s) for s in problem.scenarios])


@pytest.mark.parametrize(
    ("table", "law"),
    [
        ({"distribution": "normal", "mean": 1, "std": 2}, stats.norm(1, 2)),
        ({"distribution": "lognormal", "median": 3, "sigma": 0.5}, stats.lognorm(0.5, scale=3)),
        ({"distribution": "uniform", "low": -1, "high": 3}, stats.uniform(-1, 4)),
        ({"distribution": "loguniform", "low": 0.1, "high": 10}, stats.loguniform(0.1, 10)),
    ],
)
def test_distributions_agree_with_scipy(uncertain, table, law):
    problem = uncertain(table, {"count": 5})
    fresh = [scenario["k"] for scenario in problem.draw_scenarios(2000, np.random.default_rng(0))]
    assert stats.kstest(fresh, law.cdf).pvalue > 0.01
    assert sorted(int(5 * law.cdf(scenario["k"])) for scenario in problem.scenarios) == [0, 1, 2, 3, 4]
    assert problem.nominal(problem.x0) == pytest.approx(uncertain(law.median())(problem.x0))


def test_lists_stay_paired_and_are_drawn_by_their_weights(small):
    problem = small(constants={"a": [1, 2], "b": [10, 20]}, scenarios={"weights": [3, 1]})
    fresh = problem.draw_scenarios(2000, np.random.default_rng(0))
    assert set(fresh) == set(problem.scenarios)
    assert np.mean([scenario["a"] == 1 for scenario in fresh]) == pytest.approx(0.75, abs=0.03)


def test_the_seed_decides_the_scenarios_and_the_fingerprint(uncertain):
    table = {"distribution": "normal", "mean": 0, "std": 1}
    first, same, other = (uncertain(table, {"count": 3, "seed": seed}) for seed in (0, 0, 1))
    assert first.scenarios == same.scenarios != other.scenarios
    assert first.fingerprint == same.fingerprint != other.fingerprint


def test_uncertain_problems_and_their_scenarios_pickle(uncertain):
    problem = uncertain([1, 2])
    scenario = problem.scenarios[1]
    copy, one = pickle.loads(pickle.dumps((problem, problem.at(scenario))))
    assert copy(problem.x0, scenario) == one(problem.x0) == problem(problem.x0, scenario)
    assert one is copy.at(scenario)


@pytest.mark.parametrize(
    ("k", "scenarios", "tables", "message"),
    [
        ([], None, {}, "constants.k: must be a list with a number"),
        ([1, 2], {"weights": [1, -1]}, {}, "scenarios.weights.1: must be zero or positive"),
        ([1, 2], {"weights": [0, 0]}, {}, "at least one must be positive"),
        ([1, 2], {"weights": [1]}, {}, "scenarios.weights: gives 1 scenarios, but constants.k gives 2"),
        ([1, 2], {"cuont": 2}, {}, "did you mean 'count'"),
        ({"distribution": "normal", "mean": 0, "std": 1}, None, {}, "scenarios.count: is missing"),
        ({"distribution": "normal", "mean": 0, "std": 1}, {"count": 10**9}, {}, "exceed the limit"),
        ({"distribution": "normal", "mean": 0}, {"count": 2}, {}, "constants.k.std: is missing"),
        ({"distribution": "nromal"}, {"count": 2}, {}, "did you mean 'normal'"),
        ({"distribution": "uniform", "low": 1, "high": 0}, {"count": 2}, {}, "low must be less than high"),
        ([3, -1], None, {"equation": {"diffusion": "k"}}, "for k = -1: equation.diffusion: must be positive"),
        ([1, 2], None, {"time": {"end": "k", "steps": 4}}, "must not depend on an uncertain constant"),
        ([1, 2], None, {"control": [{"upper": "k"}]}, "must not depend on an uncertain constant"),
    ],
)
def test_bad_declarations_are_refused_on_loading(uncertain, k, scenarios, tables, message):
    with pytest.raises(ProblemError, match=message):
        uncertain(k, scenarios, **tables)


def test_a_distribution_cannot_depend_on_another_uncertain_constant(small):
    with pytest.raises(ProblemError, match=r"constants.b.mean: must be a constant, but uses a"):
        small(constants={"a": [1, 2], "b": {"distribution": "normal", "mean": "2*a", "std": 1}})


def test_a_scenario_with_a_misspelt_name_is_refused(uncertain):
    with pytest.raises(ProblemError, match="did you mean 'k'"):
        uncertain([1, 2]).at({"K": 1})


def test_overrides_can_make_the_plume_certain():
    problem = load_problem("plume", {"constants.kappa": 0.035, "constants.speed": 0.6, "constants.angle": 0})
    assert problem(problem.x0) == pytest.approx(load_problem("plume").nominal(problem.x0))


def test_the_robust_plume_control_beats_the_nominal_one_on_fresh_scenarios():
    problem = load_problem("plume")
    assert len(problem.scenarios) == 20
    assert problem.warnings() == []
    controls = [problem.optimum().x, problem.nominal.optimum().x]
    fresh = problem.draw_scenarios(60, np.random.default_rng(1))
    robust, nominal = np.transpose([problem.at(scenario).evaluate(controls) for scenario in fresh])
    assert robust.mean() < 0.8 * nominal.mean()
    assert robust.max() < 0.7 * nominal.max()
