"""Markdown tables of summaries: one for the terminal, and those of the manual."""

import re
from pathlib import Path

from markdown_tables import markdown
from simulators import GROUPS, HELD_OUT, listing
from simulators.disguises import DISGUISES

from benchmarking.profiles import draw_profiles
from benchmarking.summary import power

ROOT = Path(__file__).parents[2]
PAGES = (ROOT / "README.md", ROOT / "docs/benchmarks.md", ROOT / "docs/benchmark-tables.md")
# A page asks for a table with these two comments, and all between them is replaced.
PLACE = re.compile(r"(<!-- table: ([\w-]+) -->\n).*?(<!-- end of table -->)", re.DOTALL)
SIMULATORS = (*GROUPS["outside"], *GROUPS["literature"], *HELD_OUT, *GROUPS["made-here"])
PEERS = {
    "aml-value": "`aml-value` (sees j)",
    "dfo-ls": "DFO-LS (sees misfits)",
    "cobyqa": "COBYQA (sees j)",
    "lbfgsb": "L-BFGS-B, differences",
    "slsqp": "SLSQP, differences",
}


def counts_cell(summary):
    return " / ".join(count or "?" for count in summary.counts.values()) if summary else ""


def _label(summary):
    last_gap = list(summary.counts)[-1]
    return f"`{summary.case}`" + ("" if last_gap == "1e-4" else f", to {last_gap}")


def _gap_cell(summary):
    return "" if summary.final_gap is None else power(summary.final_gap)


def _stop_cell(summary):
    reasons = summary.reasons or {}
    return ", ".join(f"{runs} {reason}" if len(reasons) > 1 else reason for reason, runs in reasons.items())


def _figure(number, form="g"):
    return "" if number is None else format(number, form)


def beside_stored(summaries, stored):
    """This command's results, each beside the stored counts."""
    unit = "Rounds" if any(summary.batch_size for summary in summaries) else "Solves"
    header = [
        "Case",
        "Method",
        f"{unit} to 1e-2 / 1e-4",
        "Stored (seeds)",
        "Adjoint",
        "Final gap",
        "Stopped by",
    ]
    rows = [
        [
            _label(summary),
            summary.method,
            counts_cell(summary),
            f"{counts_cell(pinned)} ({len(pinned.seeds)})" if (pinned := stored.get(summary.key)) else "",
            counts_cell(stored.get((summary.case, "adjoint", summary.batch_size))),
            _gap_cell(summary),
            _stop_cell(summary),
            _figure(summary.solves),
            _figure(summary.own_seconds, ".2f"),
        ]
        for summary in summaries
    ]
    return markdown([*header, "After solves", "Own CPU s a solve"], rows, aligned=True)


def _manual_cell(summary):
    """The counts, with the final gap if even the last is missed."""
    if summary is None:
        return ""
    words = [counts_cell(summary)]
    if ">" in words[0] and summary.final_gap is not None:
        words.append(f"({_gap_cell(summary)})")
    return " ".join(words)


def _of_auto(stored, names):
    return [stored[name, "auto", None] for name in names if (name, "auto", None) in stored]


def _against_adjoint(stored, names, adjoint_title="Adjoint (derived)"):
    rows = []
    for ours in _of_auto(stored, names):
        adjoint = stored.get((ours.case, "adjoint", None))
        is_loss = adjoint is not None and ours.needs_more_than(adjoint)
        rows.append(
            [
                _label(ours),
                listing(ours.case).subject,
                str(ours.controls),
                "yes" if listing(ours.case).shaped_method else "no",
                str(len(ours.seeds)),
                _manual_cell(ours),
                f"**{counts_cell(adjoint)}**" if is_loss else counts_cell(adjoint),
            ]
        )
    return markdown(
        ["Case", "What it is", "Controls", "Shaped the method", "Seeds", "`auto`", adjoint_title], rows
    )


def _peers(stored):
    rows = []
    for name in (*SIMULATORS, *GROUPS["parts"]):
        summaries = [stored.get((name, method, None)) for method in PEERS]
        if any(summaries):
            rows.append([_label(next(filter(None, summaries))), *map(_manual_cell, summaries)])
    return markdown(["Case", *PEERS.values()], rows)


def _disguises(stored):
    def cell(summary):
        return "" if summary is None else summary.counts["1e-3"]

    names = dict.fromkeys(name.partition("+")[0] for name in GROUPS["disguised"])
    rows = [
        [f"`{disguise}`", *(cell(stored.get((f"{name}+{disguise}", "auto", None))) for name in names)]
        for disguise in DISGUISES
    ]
    return markdown(["Disguise", *(f"`{name}`" for name in names)], rows)


def _rounds(stored):
    rows = [
        [_label(summary), str(summary.batch_size), str(len(summary.seeds)), _manual_cell(summary)]
        for summary in stored.values()
        if summary.batch_size and summary.method == "auto"
    ]
    return markdown(["Case", "Batch size", "Seeds", "Rounds of `auto`"], rows)


def _stopping(stored):
    rows = [
        [
            f"`{summary.case}`",
            _stop_cell(summary),
            _figure(summary.solves),
            _gap_cell(summary),
            _figure(summary.own_seconds, ".2f"),
        ]
        for summary in _of_auto(stored, (*SIMULATORS, *GROUPS["heat"], *GROUPS["parts"]))
        if summary.to_its_end or "false success" in (summary.reasons or ())
    ]
    return markdown(["Case", "Stopped by", "After solves", "Final gap", "Own CPU seconds a solve"], rows)


def _score(stored):
    """On how many cases `auto` reaches each gap, and in at most all or half of the adjoint's solves."""
    groups = {
        "Other people's simulators": GROUPS["outside"],
        "Problems from the literature": (*GROUPS["literature"], *HELD_OUT),
        "Simulators written for this benchmark": GROUPS["made-here"],
        "Problem files": (*GROUPS["heat"], *GROUPS["parts"]),
        "Of all these, those that did not shape the method": [
            name for name in (*SIMULATORS, *GROUPS["heat"]) if not listing(name).shaped_method
        ],
    }
    rows = []
    for title, names in groups.items():
        summaries = _of_auto(stored, names)
        tallies = [_tally(stored, summaries, which_gap) for which_gap in (0, -1)]
        cells = [f"{first} / {last}" for first, last in zip(*tallies, strict=True)]
        rows.append([title, str(len(summaries)), *cells])
    header = ["Cases", "Number", "Gap reached", "No more solves than an adjoint", "At most half as many"]
    everything = _of_auto(stored, (*SIMULATORS, *GROUPS["heat"], *GROUPS["parts"]))
    (_, to_first_gap, _), (_, to_last_gap, _) = (
        _tally(stored, everything, which_gap) for which_gap in (0, -1)
    )
    headline = (
        f"**Of {len(everything)} cases, `auto` needs no more solves than an adjoint on {to_first_gap} "
        f"to reach a gap of 1e-2, and on {to_last_gap} to reach the last gap.**"
    )
    return f"{headline}\n\n{markdown(header, rows)}"


def _tally(stored, summaries, which_gap):
    reached = no_more = half = 0
    for ours in summaries:
        gap, adjoint = list(ours.counts)[which_gap], stored.get((ours.case, "adjoint", None))
        most_of_ours = ours.count_range(gap)[1]
        least_of_adjoint = adjoint.count_range(gap)[0] if adjoint else 0
        reached += most_of_ours < float("inf")
        no_more += most_of_ours <= least_of_adjoint
        half += 2 * most_of_ours <= least_of_adjoint
    return reached, no_more, half


def manual_tables(stored):
    """By the names with which the pages ask for them."""
    return {
        "score": _score(stored),
        "outside": _against_adjoint(stored, GROUPS["outside"]),
        "simulators": _against_adjoint(stored, SIMULATORS),
        "written-here": _against_adjoint(stored, SIMULATORS[len(GROUPS["outside"]) :]),
        "problem-files": _against_adjoint(stored, (*GROUPS["heat"], *GROUPS["parts"]), "Adjoint"),
        "scenarios": _against_adjoint(stored, GROUPS["scenarios"]),
        "peers": _peers(stored),
        "disguises": _disguises(stored),
        "rounds": _rounds(stored),
        "stopping": _stopping(stored),
    }


def refilled(text, tables):
    """The text of a page, with each table that it asks for."""

    def filled(place):
        opening, name, closing = place.groups()
        if name not in tables:
            raise ValueError(f"A page asks for the table {name!r}. The tables are: {', '.join(tables)}")
        return f"{opening}\n{tables[name]}\n\n{closing}"

    return PLACE.sub(filled, text)


def refill_pages(stored):
    tables = manual_tables(stored)
    for page in PAGES:
        page.write_text(refilled(page.read_text("utf-8"), tables), "utf-8")
    draw_profiles(stored, SIMULATORS, ROOT / "docs/figures/data-profiles.png")
