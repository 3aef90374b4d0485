"""What the runs of one method on one case come to, and the file in which that is stored."""

import json
import math
from collections import Counter
from dataclasses import asdict
from pathlib import Path
from statistics import median
from typing import Annotated

from pydantic import AfterValidator, ConfigDict, StringConstraints
from pydantic.dataclasses import dataclass

STORED = Path(__file__).with_name("stored_counts.jsonl")


def power(number):
    """As in 2e-4 or 1.5e-3."""
    return f"{number:.1e}".replace(".0e", "e").replace("e-0", "e-") if number else "0"


def _widest_gap_first(counts):
    return {gap: counts[gap] for gap in sorted(counts, key=float, reverse=True)}


Count = Annotated[str, StringConstraints(pattern=r"^>?[0-9]+(\.5)?$")]


@dataclass(frozen=True, config=ConfigDict(extra="forbid", allow_inf_nan=False))
class Summary:
    """Medians over the seeds. A figure is None if it was not measured.

    Attributes:
        counts: For each gap, as text: the solves to it, or ">n" if it was not reached in n. With a
            `batch_size` they are rounds.
        solves: How many the runs made in all.
        reasons: How many runs stopped for each reason.
        to_its_end: Whether the runs went on past the last gap.
        own_seconds: The CPU time outside the simulator, for each solve.
    """

    case: str
    method: str
    controls: int
    seeds: list[int]
    counts: Annotated[dict[str, Count | None], AfterValidator(_widest_gap_first)]
    batch_size: int | None = None
    final_gap: float | None = None
    solves: float | None = None
    reasons: dict[str, int] | None = None
    to_its_end: bool = False
    own_seconds: float | None = None

    @property
    def key(self):
        return self.case, self.method, self.batch_size

    def count_range(self, gap):
        """The least and the most that the count to this gap can be."""
        count = self.counts.get(gap)
        if count is None:
            return 0, math.inf
        return (float(count[1:]) + 1, math.inf) if count.startswith(">") else (float(count), float(count))

    def needs_more_than(self, other, allowed=lambda count: count):
        """Whether, for some gap, this count is surely above what `allowed` makes of the other's."""
        return any(self.count_range(gap)[0] > allowed(other.count_range(gap)[1]) for gap in self.counts)


def _count(runs, optimum, gap):
    efforts = [run.effort_to_gap(optimum, gap) for run in runs]
    if math.isfinite(median(efforts)):
        return f"{median(efforts):g}"
    misses = [run for run, effort in zip(runs, efforts, strict=True) if math.isinf(effort)]
    return f">{min(run.effort(run.solves) for run in misses)}"


def _stop_word(run, trial, case):
    if run.is_false_success:
        return "false success"
    if run.reason == "callback":
        return "last gap" if not trial.to_its_end and run.gap(case.optimum) <= min(case.gaps) else "time"
    return run.reason


def _rounded(number):
    return float(f"{number:.2g}") if math.isfinite(number) else None


def summarise(case, runs):
    """`runs` maps trials that differ only in their seeds to their runs."""
    first, finished = next(iter(runs)), list(runs.values())
    own_seconds = [run.own_seconds / run.solves for run in finished if run.own_seconds is not None]
    has_optimum = math.isfinite(case.optimum)
    return Summary(
        first.case,
        first.method,
        case.x0.size,
        seeds=[trial.seed for trial in runs],
        counts={
            power(gap): _count(finished, case.optimum, gap) if has_optimum else None for gap in case.gaps
        },
        batch_size=first.batch_size,
        final_gap=_rounded(median(run.gap(case.optimum) for run in finished)),
        solves=median(run.solves for run in finished),
        reasons=dict(Counter(_stop_word(run, trial, case) for trial, run in runs.items())),
        to_its_end=first.to_its_end,
        own_seconds=_rounded(median(own_seconds)) if own_seconds else None,
    )


def read_stored(path=STORED):
    """The summaries by their keys. The file has one on each line, as JSON."""
    summaries = {}
    lines = path.read_text("utf-8-sig", errors="replace").splitlines() if path.exists() else []
    for number, line in enumerate(lines, 1):
        if line.strip():
            try:
                summary = Summary(**json.loads(line))
            except (ValueError, TypeError) as error:
                raise ValueError(f"Line {number} of {path} holds no counts as UTF-8 JSON: {error}") from None
            summaries[summary.key] = summary
    return summaries


def store(summaries, path=STORED):
    """Replace the stored summaries that have the same keys, and keep the others."""
    merged = read_stored(path) | {summary.key: summary for summary in summaries}
    lines = [
        json.dumps({name: value for name, value in asdict(summary).items() if value is not None}) + "\n"
        for summary in merged.values()
    ]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(sorted(lines)), "utf-8")
