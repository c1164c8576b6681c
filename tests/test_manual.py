"""The manual's lists agree with the code, and its links lead somewhere."""

import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

import doubleml_pce
from doubleml_pce import datasets, learners
from doubleml_pce.core import acceptance
from doubleml_pce.data import advice

ROOT = Path(__file__).parents[1]
declared = SimpleNamespace(**runpy.run_path(ROOT / "docs/_ext/declared.py"))


def read(name):
    return (ROOT / name).read_text(encoding="utf-8")


def section(heading):
    return read("docs/refusals.md").split(f"# {heading}\n")[1].split("\n#")[0]


@pytest.mark.parametrize("page", declared.PAGES, ids=lambda page: page.stem)
def test_the_declared_lists_are_current(page):
    assert read(page) == declared.current(page), "Run python docs/_ext/declared.py."


def test_codes_are_found_however_they_are_raised():
    direct, through_a_helper, one_of_two, of_a_type = "not_binary", "row_number", "named_twice", "needs_classifier"
    assert {direct, through_a_helper, one_of_two, of_a_type, "missing_code"} <= declared.refusal_codes()


def test_every_warning_is_explained():
    rows = re.findall(r"^\| ([^|]+) \| `(\w+)` \|", section("Warnings"), re.M)
    assert rows == sorted((heading, code) for code, heading in declared.symptoms() if heading)


def test_every_refusal_that_can_be_overruled_is_explained():
    assert declared.explained(section("By `DoubleMLPCEData`")) == set(advice._JUDGEMENTS)
    assert declared.explained(section("By `DoubleMLPCE`")) == {each.code for each in acceptance._JUDGEMENTS}


def test_every_explained_code_exists():
    existing = declared.refusal_codes() | {code for code, _ in declared.symptoms()}
    assert declared.explained(read("docs/refusals.md")) - existing == set()


def test_every_public_name_is_in_the_reference():
    listed = set(re.findall(r"^   (\w+)$", read("docs/api.md"), re.M))
    assert {*doubleml_pce.__all__, *datasets.__all__, *learners.__all__} - listed == set()


@pytest.mark.parametrize("name", ["README.md", "CHANGELOG.md"])
def test_the_links_that_sphinx_does_not_check(name):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", read(name)):
        assert (ROOT / path).exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", read(path), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_version_is_the_same_everywhere():
    version = doubleml_pce.__version__
    assert f"\n## {version}\n" in read("CHANGELOG.md")
    assert f"\nversion: {version}\n" in read("CITATION.cff")
