"""Runs OPM Flow in an evaluation's folder, and turns its output into result.json.

The trajectory has a row for each report step: the field's cumulative oil, produced water and injected water,
then the same for each well, and with --saturations the water saturation of each cell.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

import resfo

COLUMNS = ("FOPT", "FWPT", "FWIT", "WOPT", "WWPT", "WWIT")


def read_totals(case):
    header = {key.strip(): values for key, values in resfo.read(case.with_suffix(".SMSPEC"))}
    names = [name.decode().strip() for name in header["KEYWORDS"]]
    columns = [index for wanted in COLUMNS for index, name in enumerate(names) if name == wanted]
    rows = [[0.0] * len(columns)]
    for key, values in resfo.read(case.with_suffix(".UNSMRY")):
        if key.strip() == "SEQHDR":
            rows.append(None)
        elif key.strip() == "PARAMS":  # Of the time steps within a report step, the last one stays.
            rows[-1] = values[columns].tolist()
    return rows


def read_saturations(case):
    entries = resfo.lazy_read(case.with_suffix(".UNRST"))
    return [entry.read_array().tolist() for entry in entries if entry.read_keyword().strip() == "SWAT"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--saturations", action="store_true")
    parser.add_argument("deck", type=Path)
    parser.add_argument("options", nargs=argparse.REMAINDER, help="passed on to flow")
    arguments = parser.parse_args()
    try:
        code = subprocess.call(["flow", arguments.deck, *arguments.options])
    except FileNotFoundError:
        sys.exit("flow is not on the PATH; on Debian, install libopm-simulators-bin")
    if code:
        sys.exit(f"flow ended with code {code}; see stdout.txt")
    rows = read_totals(arguments.deck)
    if arguments.saturations:
        rows = [totals + cells for totals, cells in zip(rows, read_saturations(arguments.deck), strict=True)]
    Path("result.json").write_text(json.dumps({"trajectory": rows}))


if __name__ == "__main__":
    main()
