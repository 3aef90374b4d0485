"""Runs OPM Flow in an evaluation's folder, and turns its summary into result.json.

The trajectory has a row for each report step: the field's cumulative oil, produced water and injected water,
and then the same for each well.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

import resfo

COLUMNS = ("FOPT", "FWPT", "FWIT", "WOPT", "WWPT", "WWIT")


def read_trajectory(case):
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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("deck", type=Path)
    parser.add_argument("options", nargs=argparse.REMAINDER, help="passed on to flow")
    arguments = parser.parse_args()
    try:
        code = subprocess.call(["flow", arguments.deck, *arguments.options])
    except FileNotFoundError:
        sys.exit("flow is not on the PATH; on Debian, install libopm-simulators-bin")
    if code:
        sys.exit(f"flow ended with code {code}; see stdout.txt")
    Path("result.json").write_text(json.dumps({"trajectory": read_trajectory(arguments.deck)}))


if __name__ == "__main__":
    main()
