"""The README and the manual's pages on the methods say what the code does."""

import re
from pathlib import Path

import pytest

from aml_enopt.methods.registry import load_method

ROOT = Path(__file__).parents[2]


def page(name):
    return (ROOT / name).read_text(encoding="utf-8")


def option_rows(text):
    return dict(re.findall(r"^\| `(\w+)` \| ([^|]+) \|", text, re.MULTILINE))


@pytest.mark.parametrize("name", ["README.md", "docs/minimize.md"])
def test_the_examples_run(name):
    names = {}
    for code in re.findall(r"```python\n(.*?)```", page(name), re.DOTALL):
        exec(code, names)
        assert names["result"].success


@pytest.mark.parametrize(
    ("method", "name", "heading"),
    [
        ("aml-enopt", "thesis-methods.md", "## Options"),
        ("aml-state", "surrogate-methods.md", "### Options of aml-state"),
        ("aml-value", "surrogate-methods.md", "### Options of aml-value"),
    ],
)
def test_the_options_tables(method, name, heading):
    rows = option_rows(page(f"docs/{name}").split(heading)[1].split("\n#")[0])
    fields = load_method(method).settings.model_fields
    assert rows.keys() == fields.keys()
    for option, text in rows.items():
        default = fields[option].default
        if default is None:
            assert text == "derived"
        else:
            assert (float(text) if isinstance(default, float) else text.strip("`")) in (default, str(default))


def test_every_link_leads_somewhere():
    for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)", page(path)):
            linked = path.parent / target if target else path
            assert linked.exists(), f"{path.name}: {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", page(linked), re.MULTILINE)
                slugs = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
                assert anchor in slugs, f"{path.name}: {target}#{anchor}"
