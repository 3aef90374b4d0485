from dataclasses import dataclass
from pathlib import Path

import pytest

from aml_enopt.cli.main import main

BAR = """
[domain]
size = [1.0]
intervals = 8
[time]
end = 1.0
steps = 4
[equation]
diffusion = 0.05
[boundary]
all = { flux = 0 }
[[control]]
name = "[red]heat"
shape = "x"
lower = -5
upper = 5
[objective]
target = "t * x"
alpha = 1e-2
"""


@dataclass
class Answer:
    code: int
    out: str
    err: str


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command line in an empty folder that holds the small problem bar.toml."""
    monkeypatch.chdir(tmp_path)
    Path("bar.toml").write_text(BAR)

    def call(line, *more):
        try:
            code = main([*line.split(), *more])
        except SystemExit as stop:
            code = stop.code
        return Answer(code, *capsys.readouterr())

    return call
