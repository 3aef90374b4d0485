"""How do aml-state's solves, time and memory grow with the scenarios, and what do other risk measures cost?

The problem is `plume`. Each optimum is SciPy's, with the adjoint's gradients. A run stops at the last gap.
"""

import argparse
import math
import time
from concurrent.futures import ProcessPoolExecutor
from functools import lru_cache
from multiprocessing import get_context

import numpy as np
import quick_mode
from scaling import peak_megabytes
from scipy import optimize

from aml_enopt import minimize, solves_to_gap
from aml_enopt.comparison.gaps import relative_gap
from aml_enopt.scenarios.risk import CVaR, as_risk, risk_value
from pde_models import load_problem

GAPS = (1e-2, 1e-3)
BUDGET_A_SCENARIO = 20
TINY = {"domain.intervals": 4, "time.steps": 4}


def start_and_optimum(problem, risk):
    """The risk at the start, and its least value."""
    members, weights = list(map(problem.at, problem.scenarios)), problem.weights
    width, count = problem.x0.size, len(members)

    @lru_cache(1)
    def solved(controls):
        pairs = (member.value_and_gradient(np.array(controls)) for member in members)
        return tuple(map(np.array, zip(*pairs, strict=True)))

    start = risk_value(risk, solved(tuple(problem.x0))[0], weights)

    def values(z):
        return solved(tuple(z[:width]))[0] / start

    def gradients(z):
        return solved(tuple(z[:width]))[1] / start

    def risk_and_gradient(x):
        shares = risk.sensitivities(values(x), weights)
        return shares @ values(x), shares @ gradients(x)

    if not isinstance(risk, CVaR):
        found = optimize.minimize(risk_and_gradient, problem.x0, jac=True, bounds=problem.bounds, tol=1e-8)
        return start, start * found.fun

    # CVaR is the least t + E[u] / (1 − level) with u ≥ max(j − t, 0). The variables are x, t and u.
    prices = np.concatenate([np.zeros(width), [1.0], weights / (1 - risk.level)])
    excesses = {
        "type": "ineq",
        "fun": lambda z: z[width] + z[width + 1 :] - values(z),
        "jac": lambda z: np.column_stack([-gradients(z), np.ones(count), np.eye(count)]),
    }
    found = optimize.minimize(
        lambda z: (prices @ z, prices),
        np.concatenate([problem.x0, [1.0], np.ones(count)]),
        jac=True,
        method="SLSQP",
        bounds=[*zip(problem.bounds.lb, problem.bounds.ub, strict=True), (None, None), *[(0, None)] * count],
        constraints=excesses,
        options={"ftol": 1e-9, "maxiter": 500},
    )
    return start, start * risk_and_gradient(found.x[:width])[0]


def measured_row(count, risk, overrides):
    problem = load_problem("plume", overrides={"scenarios.count": count, **overrides})
    start, optimum = start_and_optimum(problem, as_risk(risk))
    minimize(load_problem("rod", overrides=TINY), max_evaluations=6)  # Loads torch, which is not measured.
    loaded, began = peak_megabytes(), time.process_time()
    result = minimize(
        problem,
        risk=risk,
        seed=0,
        max_evaluations=BUDGET_A_SCENARIO * count,
        callback=lambda so_far: bool(relative_gap(so_far.fun, start, optimum) <= min(GAPS)),
    )
    seconds, megabytes = time.process_time() - began, peak_megabytes() - loaded
    solves = (solves_to_gap(result, optimum, gap) for gap in GAPS)
    cell = " / ".join("–" if math.isinf(number) else f"{number:.0f}" for number in solves)
    return f"| `{risk}` | {count} | {cell} | {seconds:.0f} | {megabytes:.0f} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--counts", nargs="+", type=int, default=[20, 60, 200], help="of scenarios, for the mean"
    )
    parser.add_argument("--risks", nargs="*", default=["mean-std:1", "cvar:0.8"], help="with the first count")
    arguments = quick_mode.parse(parser, counts=[3], risks=["cvar:0.5"])
    rows = [(count, "mean") for count in arguments.counts]
    rows += [(arguments.counts[0], risk) for risk in arguments.risks]
    print("| Risk | Scenarios | Solves | CPU seconds | Memory, MB |\n|---|---|---|---|---|")
    if arguments.quick:
        print(*(measured_row(*row, TINY) for row in rows), sep="\n")
        return
    # A process for each row makes the peak memory that row's own.
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for row in rows:
            print(pool.submit(measured_row, *row, {}).result(), flush=True)


if __name__ == "__main__":
    main()
