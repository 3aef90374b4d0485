"""The study of Wert (2024), chapter 5: FOM-EnOpt against Adaptive-ML-EnOpt, with the thesis's settings.

Writes the chapter's tables with our figures, and the effect of the ensemble size and the network's
width, as Markdown and as LaTeX.
"""

import argparse
import math
from pathlib import Path

from aml_enopt import compare, minimize
from pde_models import load_problem

GAP = 1e-2
ENSEMBLE = {"ensemble_size": 100, "step": 1.0, "contraction": 0.5, "step_trials": 10}
ENSEMBLE_BY_STEPS = {
    10: {"sigma": 0.1, "correlation": 0.9, "covariance_step": 0.1, "tolerance": 1e-8},
    50: {"sigma": 0.01, "correlation": 0.99, "covariance_step": 0.001, "tolerance": 1e-14},
}
NETWORK = {
    "hidden_layers": (25, 25),
    "activation": "tanh",
    "epochs": 1000,
    "patience": 15,
    "training_share": 0.8,
    "learning_rate": 0.01,
    "radius": 100,
    "attempts": 5,
}
RESTARTS_BY_STEPS = {10: 2, 50: 10}


def thesis_options(steps, ensemble=None, network=None):
    both = ENSEMBLE | ENSEMBLE_BY_STEPS[steps] | (ensemble or {})
    return {
        "fom-enopt": both,
        "aml-enopt": both | NETWORK | {"restarts": RESTARTS_BY_STEPS[steps]} | (network or {}),
    }


def number(value, form):
    return "–" if value is None or math.isinf(value) else format(value, form)


def chapter_tables(problem, steps, budget):
    """The first iterations, and the whole runs, for seed 0."""
    runs = {
        method: minimize(problem, method=method, seed=0, options=options, max_evaluations=budget)
        for method, options in thesis_options(steps).items()
    }
    first = [["Method", "Iteration", "FOM value", "Surrogate value"]] + [
        [method, str(row["iteration"]), number(row["value"], ".6f"), number(row["surrogate_value"], ".6f")]
        for method, run in runs.items()
        for row in run.history[:5]
    ]
    whole = [
        [
            *("Method", "FOM value", "Surrogate value", "Outer iterations", "Inner iterations"),
            *("FOM evaluations", "Surrogate evaluations", "Training, s", "Total, s", "Stopped by"),
        ]
    ]
    for method, run in runs.items():
        values = [number(run.fun, ".6f"), number(run.history[-1]["surrogate_value"], ".6f")]
        work = [run.nit, run.inner_iterations, run.nfev, run.surrogate_evaluations]
        times = [f"{run.training_time:.1f}", f"{run.total_time:.1f}"]
        whole.append([method, *values, *(str(count or "–") for count in work), *times, run.reason])
    return {"first-iterations": first, "whole-runs": whole}


def variations(steps, brief):
    yield "Thesis settings", thesis_options(steps)
    yield "Default options", {"fom-enopt": {}, "aml-enopt": {}}
    if brief:
        return
    for size in (25, 50, 200):
        yield f"Ensemble size {size}", thesis_options(steps, ensemble={"ensemble_size": size})
    changes = {f"Layer width {width}": {"hidden_layers": (width, width)} for width in (10, 50)}
    for label, change in (changes | {"Kaiming initialisation": {"initialisation": "kaiming"}}).items():
        yield label, {"aml-enopt": thesis_options(steps, network=change)["aml-enopt"]}


def solves_table(problem, arguments):
    rows = [["Solves to close 99 % of the gap", "fom-enopt", "aml-enopt"]]
    for label, options in variations(arguments.steps, arguments.brief):
        found = compare(
            problem,
            methods=list(options),
            seeds=arguments.seeds,
            options=options,
            gaps=[GAP],
            max_evaluations=arguments.budget,
        )
        cells = {method: found.solves(method, GAP) for method in options}
        texts = {
            method: f"{number(cell.median, '.0f')} ({number(cell.low, '.0f')} to {number(cell.high, '.0f')})"
            for method, cell in cells.items()
        }
        rows.append([label, texts.get("fom-enopt", ""), texts["aml-enopt"]])
        print(*rows[-1], sep=", ", flush=True)
    return rows


def markdown(rows):
    return "".join(f"| {' | '.join(row)} |\n" for row in [rows[0], ["---"] * len(rows[0]), *rows[1:]])


def latex(rows):
    lines = [" & ".join(row).replace("%", r"\%").replace("–", "--") + r" \\" for row in rows]
    begin = rf"\begin{{tabular}}{{l{'r' * (len(rows[0]) - 1)}}}"
    return "\n".join([begin, r"\hline", lines[0], r"\hline", *lines[1:], r"\hline", r"\end{tabular}", ""])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, choices=ENSEMBLE_BY_STEPS, default=10, help="time steps")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--budget", type=int, default=15_000, help="most solves in one run")
    parser.add_argument("--brief", action="store_true", help="leave out ensemble size and network width")
    parser.add_argument("--out", type=Path, default=Path("runs/thesis-study"))
    arguments = parser.parse_args()
    problem = load_problem("thesis", overrides={"time.steps": arguments.steps})
    tables = chapter_tables(problem, arguments.steps, arguments.budget) | {
        "solves": solves_table(problem, arguments)
    }
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name, rows in tables.items():
        (arguments.out / f"{name}-{arguments.steps}.md").write_text(markdown(rows), encoding="utf-8")
        (arguments.out / f"{name}-{arguments.steps}.tex").write_text(latex(rows), encoding="utf-8")
        print(f"\n{markdown(rows)}", end="")


if __name__ == "__main__":
    main()
